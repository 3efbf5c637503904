use super::*;

/// The sample with every setting switched on.
fn everything() -> String {
    let is_prose = |line: &str| line.starts_with("# ");
    let lines = SAMPLE.lines().map(|line| {
        if is_prose(line) {
            line
        } else {
            line.trim_start_matches('#')
        }
    });
    lines.flat_map(|line| [line, "\n"]).collect()
}

#[test]
fn the_sample_parses_and_shows_the_real_defaults() {
    assert!(Config::parse(SAMPLE).unwrap().segments.is_empty());
    let config = Config::parse(&everything()).unwrap();
    let (shown, usual) = (config.measure.settings(), Measure::default());
    assert_eq!(shown.upstream_nets.len(), 2);
    assert_eq!(
        crate::engine::Settings {
            upstream_nets: Vec::new(),
            ..shown
        },
        usual.settings()
    );
    assert_eq!(config.measure.max_delay(), usual.max_delay());
    assert_eq!(config.output.options(), Output::default().options());
    assert_eq!(
        config.points[config.segments[1].downstream.get_ref()].0,
        "203.0.113.1:19465"
    );
}

#[test]
fn it_reads_the_same_as_windows_saves_it() {
    let windows = format!("\u{feff}{}", everything().replace('\n', "\r\n"));
    let utf16: Vec<u8> = windows.encode_utf16().flat_map(u16::to_le_bytes).collect();
    for bytes in [windows.as_bytes(), &utf16] {
        let config = Config::parse(&decode(bytes).unwrap()).unwrap();
        assert_eq!(
            (config.user.as_deref(), config.segments.len()),
            (Some("tapdiff"), 2)
        );
    }
}

#[test]
fn a_point_is_one_interface_or_several() {
    for (value, expected) in [
        ("'eth0'", &["eth0"][..]),
        ("'a, b'", &["a", "b"]),
        ("['a', 'b', 'a']", &["a", "b"]),
    ] {
        let config = Config::parse(&format!("[watch]\nupstream = {value}")).unwrap();
        assert_eq!(config.watch.upstream.unwrap().0, expected);
    }
}

#[test]
fn mistakes_are_named_with_their_line() {
    let segment = "[points]\na = 'h:1'\nb = 'h:2'\n[[segments]]\nname = 'x'\nupstream = 'a'\n";
    for (text, expected) in [
        (
            "\n[measure]\nintervall = '1s'",
            "line 3 (intervall = '1s'): unknown field `intervall`",
        ),
        (
            "[measure]\r\ninterval = '1'",
            "line 2 (interval = '1'): expected a time",
        ),
        (
            "[measure]\ncapacity = 0",
            "line 2 (capacity = 0): must be a whole number from 1",
        ),
        (
            "[measure]\nupstream_nets = [\n'10.0.0.0/33']",
            "expected a network",
        ),
        (
            "[points]\na = 'nowhere'",
            "line 2 (a = 'nowhere'): expected a host and port",
        ),
        (
            "[probe]\ninterface = []",
            "line 2 (interface = []): expected interface names",
        ),
        ("[probe]\ninterface = [0]", "name in quotes"),
        (
            "new = 1\nversion = 2",
            "line 2 (version = 2): this tapdiff reads version 1",
        ),
        (
            &format!("{segment}downstream = 'c'"),
            "line 7 (downstream = 'c'): [points] has no point",
        ),
        (
            &format!("{segment}downstream = 'a'"),
            "two different points",
        ),
    ] {
        let message = Config::parse(text).err().unwrap().to_string();
        assert!(message.contains(expected), "{message}");
    }
}
