//! The JSON report and the table of schemes.

use std::collections::BTreeSet;

use serde_json::Value;

use crate::support::harness::{succeed, tapdiff};
use crate::{read, replay};

pub fn parse(text: &str) -> Value {
    serde_json::from_str(text).unwrap()
}

/// Adds each field's path and type.
fn describe(path: &str, value: &Value, fields: &mut BTreeSet<String>) {
    let kind = match value {
        Value::Null => "present",
        Value::Bool(_) => "boolean",
        Value::Number(number) if number.is_f64() => "real",
        Value::Number(_) => "integer",
        Value::String(_) => "text",
        Value::Array(items) => {
            for item in items {
                describe(&format!("{path}[]"), item, fields);
            }
            "array"
        }
        Value::Object(members) => {
            for (name, member) in members {
                describe(&format!("{path}.{name}"), member, fields);
            }
            "object"
        }
    };
    fields.extend([kind, "present"].map(|kind| format!("{path}: {kind}")));
}

#[track_caller]
pub fn assert_has_fields(now: &Value, released: &Value) {
    let [now, released] = [now, released].map(|value| {
        let mut fields = BTreeSet::new();
        describe("", value, &mut fields);
        fields
    });
    let missing: Vec<_> = released.difference(&now).collect();
    assert!(missing.is_empty(), "{missing:#?}");
}

/// Whether `now` is `released` with fields added.
fn extends(now: &Value, released: &Value) -> bool {
    match (now, released) {
        (Value::Object(_), Value::Object(members)) => {
            members.iter().all(|(name, it)| extends(&now[name], it))
        }
        (Value::Array(now), Value::Array(items)) => {
            now.len() == items.len() && now.iter().zip(items).all(|(now, it)| extends(now, it))
        }
        _ => now == released,
    }
}

#[test]
fn the_report_keeps_its_fields_and_what_they_mean() {
    let now = parse(&succeed(&mut replay(&["--json", "--packets"])));
    let released = parse(&read("report.json"));
    assert_has_fields(&now, &released);
    for name in ["schema", "directions", "flows", "packets", "captures"] {
        assert!(extends(&now[name], &released[name]), "{}", now[name]);
    }
    for (list, key) in [
        ("warnings", "code"),
        ("detected", "code"),
        ("unconfirmed", "reason"),
    ] {
        let codes = |report: &Value| -> BTreeSet<String> {
            let items = report[list].as_array().unwrap();
            items.iter().map(|it| it[key].to_string()).collect()
        };
        assert!(codes(&now).is_superset(&codes(&released)), "{}", now[list]);
    }
}

#[test]
fn the_table_of_schemes_keeps_its_fields() {
    let flags = ["schemes", "--json", "--measure", "--universe-bits", "8"];
    assert_has_fields(
        &parse(&succeed(&mut tapdiff(&flags))),
        &parse(&read("schemes.json")),
    );
}
