use super::*;

#[test]
fn every_kernel_agrees_with_the_definition() {
    let mut rng = fastrand::Rng::with_seed(1);
    for length in (0..=70).chain([127, 128, 129, 255, 256, 257, 1100]) {
        for words in [NARROW, WIDE] {
            let mut word = || match rng.u8(..16) {
                0 => 0,
                1 => u64::MAX,
                _ => rng.u64(..),
            };
            let entries: Vec<Entry> = (0..length)
                .map(|_| {
                    Entry::from_words(std::array::from_fn(|i| if i < words { word() } else { 0 }))
                })
                .collect();
            let mut start = GuaranteeRows::default();
            start.insert(&Entry::new(1, length, [1, 2, 0, 0, length % 2]));
            let mut expected = start.clone();
            entries.iter().for_each(|entry| expected.insert(entry));
            for (index, kernel) in Kernel::supported().enumerate() {
                let mut rows = start.clone();
                rows.insert_with(kernel, &entries);
                assert!(
                    rows == expected,
                    "kernel {index}, {length} entries of {words} words"
                );
            }
        }
    }
}
