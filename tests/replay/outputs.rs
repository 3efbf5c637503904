//! What a replay writes for people.

use std::fs;
use std::process::Command;

use crate::small;
use crate::support::frames::Link;
use crate::support::harness::{fail, has_program, project_file, succeed, tapdiff};
use crate::support::oracle::Outcome;
use crate::support::path::Trace;
use crate::support::report::{Pair, Report};
use crate::support::samples;

#[test]
fn the_sample_captures_can_be_made_again_and_give_their_answers() {
    for (name, bytes) in samples::files() {
        assert!(
            fs::read(project_file("captures").join(&name)).unwrap() == bytes,
            "{name}: run `make captures`"
        );
    }
    for name in samples::NAMES {
        let file = |file| project_file(&format!("captures/{name}/{file}"));
        let answer: Outcome =
            serde_json::from_slice(&fs::read(file("answer.json")).unwrap()).unwrap();
        Report::of_files(&file("upstream.pcap"), &file("downstream.pcap"), &[])
            .outcome()
            .assert_is(&answer, name);
    }
}

#[test]
fn the_readme_shows_the_demos_real_output() {
    let mut demo = tapdiff(&["replay", "upstream.pcap", "downstream.pcap"]);
    let output = succeed(demo.current_dir(project_file("captures/firewall")));
    assert!(output.contains("an MTU limit") && output.contains("a steady 2 Mbit/s"));
    assert!(
        fs::read_to_string(project_file("README.md"))
            .unwrap()
            .contains(&output),
        "{output}"
    );
}

#[test]
fn loss_fails_the_run_only_on_request() {
    let pair = Pair::of(&small());
    let status = |arguments: &[&str]| pair.command(arguments).output().unwrap().status.code();
    assert_eq!(status(&["up", "down"]), Some(0));
    assert_eq!(status(&["up", "down", "--fail-on-loss"]), Some(1));
    assert_eq!(status(&["up", "up", "--fail-on-loss"]), Some(0));
}

#[test]
fn tcpdump_reads_the_lost_packets_of_both_directions() {
    if !has_program("tcpdump") {
        return;
    }
    let trace = small();
    let mut lost = Trace::default();
    lost.points[0] = trace.lost.clone();
    lost.points[0].sort_by_key(|packet| packet.direction);
    let (pair, truth) = (Pair::of(&trace), Pair::of(&lost));
    succeed(&mut pair.command(&["up", "down", "--write-lost", "lost"]));
    let dump = |path| {
        succeed(
            Command::new("tcpdump")
                .args(["-nSxttr", "-"])
                .stdin(fs::File::open(path).unwrap()),
        )
    };
    assert_eq!(dump(pair.path("lost")), dump(truth.path("up")));
}

#[test]
fn no_output_overwrites_an_input() {
    let pair = Pair::on_links(&small(), [Link::Ethernet, Link::Raw]);
    let before = fs::read(pair.path("down")).unwrap();
    std::os::unix::fs::symlink("down", pair.path("soft")).unwrap();
    fs::hard_link(pair.path("down"), pair.path("hard")).unwrap();
    for flag in ["--write-lost", "--html", "--openmetrics"] {
        for name in ["./down", "soft", "hard"] {
            assert!(
                fail(&mut pair.command(&["up", "down", flag, name])).contains("it is an input")
            );
        }
    }
    assert!(fs::read(pair.path("down")).unwrap() == before);
}

#[test]
fn a_browser_shows_the_page_and_keeps_names_as_text() {
    if !has_program("chromium") {
        return;
    }
    let (trace, name) = (small(), "<img src=x>&");
    let pair = Pair::of(&trace);
    fs::rename(pair.path("up"), pair.path(name)).unwrap();
    succeed(&mut pair.command(&[name, "down", "--html", "page.html"]));
    let mut browser = Command::new("chromium");
    browser.args([
        "--headless",
        "--disable-gpu",
        "--disable-quic",
        "--no-first-run",
        "--disable-sync",
    ]);
    browser.args([
        "--disable-background-networking",
        "--disable-component-update",
        "--dump-dom",
    ]);
    browser.args(
        nix::unistd::Uid::effective()
            .is_root()
            .then_some("--no-sandbox"),
    );
    browser.arg(format!(
        "--user-data-dir={}",
        pair.path("profile").display()
    ));
    let page = succeed(browser.arg(pair.path("page.html")));
    assert!(page.contains(&format!("{} lost", Outcome::losing(&trace.lost).lost[0])));
    assert!(page.contains("&lt;img src=x&gt;&amp;") && page.matches("<svg").count() >= 2);
    for outside in ["<img", "<script", "<link", "url(", "@import"] {
        assert!(!page.contains(outside), "{outside}");
    }
}
