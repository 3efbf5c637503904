//! How the files that a replay writes come to be.

use std::fs;
use std::io::Write;
use std::os::unix::fs::{MetadataExt, PermissionsExt, symlink};
use std::process::{Command, Stdio};

use nix::sys::signal::Signal;

use crate::small;
use crate::support::harness::{Running, fail, program, succeed};
use crate::support::report::Pair;

/// Runs a shell command in the pair's folder, with tapdiff as `$0`.
fn shell(pair: &Pair, script: &str) -> String {
    succeed(
        Command::new("sh")
            .args(["-c", script, program()])
            .current_dir(pair.path("")),
    )
}

fn files(pair: &Pair) -> usize {
    fs::read_dir(pair.path("")).unwrap().count()
}

#[test]
fn an_overwritten_file_keeps_its_mode_and_a_new_one_follows_the_umask() {
    let pair = Pair::of(&small());
    for (name, mode) in [("private", 0o600), ("open", 0o666)] {
        fs::write(pair.path(name), "old").unwrap();
        fs::set_permissions(pair.path(name), fs::Permissions::from_mode(mode)).unwrap();
    }
    shell(
        &pair,
        "umask 027; $0 replay up down --write-lost private --html open --openmetrics new",
    );
    for (name, mode) in [("private", 0o600), ("open", 0o666), ("new", 0o640)] {
        let file = pair.path(name).metadata().unwrap();
        assert_eq!(
            (file.mode() & 0o7777, file.len() > 1000),
            (mode, true),
            "{name}"
        );
    }
    assert_eq!(files(&pair), 5);
}

#[test]
fn a_link_stays_a_link() {
    let pair = Pair::of(&small());
    symlink("not-there-yet", pair.path("link")).unwrap();
    succeed(&mut pair.command(&["up", "down", "--html", "link"]));
    assert!(pair.path("link").is_symlink() && pair.path("not-there-yet").is_file());
    symlink("loop", pair.path("loop")).unwrap();
    assert!(fail(&mut pair.command(&["up", "down", "--html", "loop"])).contains("loop"));
}

#[test]
fn an_interrupt_leaves_the_folder_as_it_was() {
    let pair = Pair::of(&small());
    fs::write(pair.path("old"), "old").unwrap();
    for signal in [Signal::SIGTERM, Signal::SIGKILL] {
        let mut replay = pair.command(&["-", "down", "--html", "old", "--write-lost", "new"]);
        let mut replay = Running::start(replay.stdin(Stdio::piped()));
        // More than a pipe holds, so tapdiff has prepared its outputs and begun to read.
        let capture = fs::read(pair.path("up")).unwrap();
        replay
            .0
            .stdin
            .as_ref()
            .unwrap()
            .write_all(&capture)
            .unwrap();
        replay.signal(signal);
        assert!(!replay.wait().success());
        assert_eq!(
            (files(&pair), fs::read(pair.path("old")).unwrap()),
            (3, b"old".into())
        );
    }
}

#[test]
fn a_descriptor_is_written_to_and_not_replaced() {
    let pair = Pair::of(&small());
    for (script, has_summary) in [
        (
            "{ echo before; $0 replay up down --html /dev/stdout; echo after; } > log",
            true,
        ),
        (
            "{ echo before; $0 replay up down --html /dev/stdout; echo after; } | cat > log",
            true,
        ),
        (
            "echo before > log; { $0 replay up down --html /dev/fd/3; echo after >&3; } 3>> log",
            false,
        ),
    ] {
        shell(&pair, script);
        let log = fs::read_to_string(pair.path("log")).unwrap();
        let (page, rest) = log.split_once("</html>").unwrap();
        assert!(
            page.starts_with("before\n<!") && rest.ends_with("after\n"),
            "{script}"
        );
        assert_eq!(rest.contains("forward: "), has_summary, "{script}");
    }
}

#[test]
fn packets_on_standard_output_are_followed_by_no_text() {
    let pair = Pair::of(&small());
    let report = succeed(&mut pair.command(&["up", "down", "--write-lost", "lost"]));
    for name in ["-", "/dev/stdout"] {
        let output = pair
            .command(&["up", "down", "--write-lost", name])
            .output()
            .unwrap();
        assert!(output.stdout == fs::read(pair.path("lost")).unwrap());
        assert_eq!(String::from_utf8_lossy(&output.stderr), report);
    }
}
