//! Flags, exit statuses, and the files that users keep.

use tapdiff::internals::Key;

use crate::support::harness::{fail, succeed, tapdiff};
use crate::{file, read, replay};

#[test]
fn every_flag_is_still_offered_with_or_without_its_value() {
    for line in read("flags.txt").lines() {
        let words: Vec<_> = line.split(' ').collect();
        let help = succeed(&mut tapdiff(&[words[0], "--help"]));
        let takes_value = help.lines().find_map(|line| {
            let mut rest = line.trim_start().trim_start_matches("-h, ").split(' ');
            (rest.next() == Some(words[1]))
                .then(|| rest.next().is_some_and(|it| it.starts_with('<')))
        });
        assert_eq!(takes_value, Some(words.len() == 3), "{line}");
    }
}

#[test]
fn a_replay_takes_every_measurement_and_output_flag_at_once() {
    let folder = tempfile::tempdir().unwrap();
    let flags = "--strict --upstream-net 10.0.0.0/8 --upstream-net 2001:db8::1 --filter udp \
        --max-delay 500ms --interval 2s --capacity 100 --nat --ignore-tcp-seq --ignore-ip-id \
        --decap --multicast --dedup --mtu 1400 --segment wan --max-flows 0 --packets";
    let mut command = replay(&flags.split(' ').collect::<Vec<_>>());
    let outputs = ["--write-lost", "--html", "--openmetrics"];
    for flag in outputs {
        command.arg(flag).arg(folder.path().join(flag));
    }
    succeed(&mut command);
    for flag in outputs {
        assert!(folder.path().join(flag).metadata().unwrap().len() > 0);
    }
}

#[test]
fn the_small_commands_take_their_arguments() {
    let folder = tempfile::tempdir().unwrap();
    assert!(succeed(&mut tapdiff(&["-V"])).starts_with("tapdiff "));
    assert!(succeed(&mut tapdiff(&["sample-config"])).contains("\nversion = "));
    for shell in ["bash", "elvish", "fish", "powershell", "zsh"] {
        assert!(succeed(&mut tapdiff(&["completions", shell])).contains("replay"));
    }
    succeed(tapdiff(&["man"]).arg(folder.path()));
    assert!(folder.path().join("tapdiff-replay.1").exists());
}

#[test]
fn the_exit_status_is_0_when_finished_1_for_loss_and_2_for_an_error() {
    let status = |flags| replay(flags).output().unwrap().status.code();
    assert_eq!(status(&[]), Some(0));
    assert_eq!(status(&["--fail-on-loss"]), Some(1));
    assert_eq!(status(&["--no-such-flag"]), Some(2));
    assert_eq!(status(&["--capacity", "0"]), Some(2));
    let lossless = ["replay", "down.pcap", "down.pcap", "--fail-on-loss"];
    succeed(tapdiff(&lossless).current_dir(file("")));
    fail(tapdiff(&["replay", "up.pcap", "missing.pcap"]).current_dir(file("")));
    for command in ["watch", "probe", "collect"] {
        assert!(fail(&mut tapdiff(&[command])).contains("required"));
    }
}

#[test]
fn configuration_files_open() {
    for name in ["sample.toml", "every-key.toml"] {
        succeed(&mut replay(&["--config", name]));
    }
}

#[test]
fn a_key_file_opens_and_keys_the_same_fingerprints() {
    let (key, _) = Key::read(&file("link.key")).unwrap();
    assert_eq!(key.seed(), 0x9829_adbe_eff7_bf16);
}

#[test]
fn a_new_key_is_one_that_released_probes_read() {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("key");
    succeed(tapdiff(&["keygen"]).arg(&path));
    let form = |text: String| {
        let (prefix, digits) = text.split_once(':').unwrap();
        let digits = digits.replace(|it: char| it.is_ascii_hexdigit(), "0");
        format!("{prefix}:{digits}")
    };
    assert_eq!(
        form(std::fs::read_to_string(&path).unwrap()),
        form(read("link.key"))
    );
}
