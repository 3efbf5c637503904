//! `tapdiff schemes`.

use serde_json::{Value, json};

use crate::support::harness::{fail, project_file, succeed, tapdiff};

fn schemes(arguments: &[&str]) -> Value {
    serde_json::from_str(&succeed(tapdiff(&["schemes", "--json"]).args(arguments))).unwrap()
}

#[test]
fn json_gives_each_size_beside_the_bound() {
    let printed = schemes(&["--universe-bits", "32", "--d", "4"]);
    assert_eq!(printed["lower_bound_bits"], 120.0);
    let rows = printed["schemes"].as_array().unwrap();
    let row = |name: &str| {
        let row = rows.iter().find(|it| it["name"] == name).unwrap();
        json!(["family", "d", "k", "cells", "table_bits"].map(|field| &row[field]))
    };
    assert_eq!(row("bch"), json!(["general", 4, 4, 4, 128]));
    assert_eq!(
        row("two-bit-d4"),
        json!(["standard-indel", 4, null, 65, 2210])
    );
    assert_eq!(row("bit-pairs"), json!(["standard", 4, 64, 128, 8192]));
    assert!(
        rows.iter()
            .all(|it| it["d"].as_u64() >= Some(4) && it["table_bits"].as_u64() >= Some(120))
    );
}

#[test]
fn measuring_times_every_scheme_that_fits() {
    let printed = schemes(&["--universe-bits", "12", "--d", "6", "--measure"]);
    let rows = printed["schemes"].as_array().unwrap();
    assert!(
        rows.len() > 5
            && rows
                .iter()
                .all(|it| it["insert_ns"].is_f64() && it["list_ns"].is_f64())
    );
}

#[test]
fn extremes_are_answered_or_refused() {
    for (bits, d) in [
        ("1", "1"),
        ("1", "2"),
        ("2", "4"),
        ("64", "1"),
        ("64", "128"),
    ] {
        assert!(schemes(&["--universe-bits", bits, "--d", d])["schemes"][0].is_object());
    }
    assert!(fail(&mut tapdiff(&["schemes", "--universe-bits", "65"])).contains("--universe-bits"));
    assert!(
        fail(&mut tapdiff(&[
            "schemes",
            "--universe-bits",
            "2",
            "--d",
            "5"
        ]))
        .contains("--d 5")
    );
}

#[test]
fn the_manual_has_the_table_that_is_printed() {
    let manual = std::fs::read_to_string(project_file("docs/schemes.md")).unwrap();
    assert!(manual.contains(&succeed(&mut tapdiff(&[
        "schemes",
        "--universe-bits",
        "32",
        "--d",
        "3"
    ]))));
}
