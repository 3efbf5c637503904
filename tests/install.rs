//! Each way to install tapdiff gives a program that does the main job outside the checkout.

pub mod support;

use std::path::Path;
use std::process::Command;

use support::harness::{has_program, program, project_file, succeed, tapdiff};
use support::oracle::Outcome;
use support::report::Report;
use support::traffic::Traffic;

fn run(folder: &Path, words: &[&str]) -> String {
    succeed(Command::new(words[0]).args(&words[1..]).current_dir(folder))
}

fn assert_finds_loss(program: &Path) {
    let trace = support::path::Path::default().trace(Traffic::default());
    let pair = support::report::Pair::of(&trace);
    let mut command = Command::new(program);
    command
        .args(["replay", "up", "down"])
        .current_dir(pair.path("."));
    Report::of(&mut command)
        .outcome()
        .assert_is(&Outcome::losing(&trace.lost), program);
}

#[test]
fn cargo_installs_it_from_git_and_from_the_crate() {
    if !has_program("git") {
        return;
    }
    let scratch = tempfile::tempdir().unwrap();
    let (folder, project) = (scratch.path(), project_file(""));
    let build = Path::new(env!("CARGO_TARGET_TMPDIR")).join("install");
    let cargo = |folder: &Path, arguments: &[&str]| {
        let mut command = Command::new(env!("CARGO"));
        command.args(arguments).arg("--locked").current_dir(folder);
        succeed(
            command
                .env("CARGO_TARGET_DIR", &build)
                .env("CARGO_PROFILE_DEV_OPT_LEVEL", "0"),
        )
    };

    // A repository of the files as they are now, committed or not.
    let git = [
        "git",
        "--git-dir=copy.git",
        "--work-tree",
        project.to_str().unwrap(),
        "-c",
        "user.name=test",
        "-c",
        "user.email=test@example.org",
    ];
    run(folder, &["git", "init", "--bare", "copy.git"]);
    run(folder, &[&git[..], &["add", "--all"]].concat());
    run(
        folder,
        &[&git[..], &["commit", "--no-gpg-sign", "--message=copy"]].concat(),
    );
    let url = format!("file://{}/copy.git", folder.display());
    cargo(
        folder,
        &["install", "--debug", "--root=from-git", "--git", &url],
    );
    assert_finds_loss(&folder.join("from-git/bin/tapdiff"));

    run(folder, &["git", "clone", "copy.git", "clone"]);
    cargo(&folder.join("clone"), &["package", "--no-verify"]);
    let name = concat!("tapdiff-", env!("CARGO_PKG_VERSION"));
    run(
        folder,
        &[
            "tar",
            "xf",
            &format!("{}/package/{name}.crate", build.display()),
        ],
    );
    cargo(
        folder,
        &["install", "--debug", "--root=from-crate", "--path", name],
    );
    assert_finds_loss(&folder.join("from-crate/bin/tapdiff"));
}

#[test]
fn the_debian_package_is_complete_and_its_unit_is_hardened() {
    if !["dpkg-shlibdeps", "lintian", "systemd-analyze"]
        .into_iter()
        .all(has_program)
    {
        return;
    }
    let scratch = tempfile::tempdir().unwrap();
    let folder = scratch.path();
    let package = run(
        folder,
        &[
            project_file("packaging/build-deb").to_str().unwrap(),
            program(),
            ".",
        ],
    );
    assert!(run(folder, &["dpkg-deb", "--field", package.trim(), "Depends"]).contains("libpcap"));
    run(
        folder,
        &["lintian", "--fail-on", "error,warning", package.trim()],
    );
    run(folder, &["dpkg-deb", "--extract", package.trim(), "."]);
    assert_finds_loss(&folder.join("usr/bin/tapdiff"));
    for file in [
        "etc/tapdiff/tapdiff.toml",
        "usr/share/man/man1/tapdiff.1.gz",
        "usr/share/man/man1/tapdiff-watch.1.gz",
        "usr/share/bash-completion/completions/tapdiff",
        "usr/share/zsh/vendor-completions/_tapdiff",
        "usr/share/tapdiff/dashboards/overview.json",
        "usr/share/tapdiff/dashboards/alerts.yml",
    ] {
        assert!(folder.join(file).metadata().unwrap().len() > 100, "{file}");
    }

    let unit = std::fs::read_to_string(folder.join("lib/systemd/system/tapdiff@.service")).unwrap();
    let unpacked = unit.replace("/usr/bin/", &format!("{}/usr/bin/", folder.display()));
    std::fs::write(folder.join("tapdiff@watch.service"), unpacked).unwrap();
    run(
        folder,
        &[
            "systemd-analyze",
            "verify",
            "--man=no",
            "./tapdiff@watch.service",
        ],
    );
    // Out of 100; an ordinary service scores 96.
    run(
        folder,
        &[
            "systemd-analyze",
            "security",
            "--offline=yes",
            "--threshold=25",
            "./tapdiff@watch.service",
        ],
    );
}

#[test]
fn the_package_restarts_and_stops_its_services_through_debians_helper() {
    let scratch = tempfile::tempdir().unwrap();
    let folder = scratch.path();
    for tool in ["adduser", "systemctl", "deb-systemd-invoke"] {
        std::fs::write(
            folder.join(tool),
            format!("#!/bin/sh\necho {tool} \"$@\" >> calls\n"),
        )
        .unwrap();
        run(folder, &["chmod", "+x", tool]);
    }
    // Each script runs in the scratch folder, as if that were a system with systemd.
    let calls = |script: &str, arguments: &str| {
        let text = std::fs::read_to_string(project_file("packaging").join(script)).unwrap();
        let text = text
            .replace("/run/systemd/system", ".")
            .replace("\"${DPKG_ROOT:-}\"/etc", "etc");
        let text = format!("PATH=.:$PATH; : > calls; set -- {arguments}\n{text}");
        run(folder, &["sh", "-c", &text]);
        std::fs::read_to_string(folder.join("calls")).unwrap()
    };
    let units = "tapdiff@watch.service tapdiff@probe.service tapdiff@collect.service";
    let first = calls("postinst", "configure");
    assert!(
        first.starts_with("adduser") && first.ends_with("daemon-reload\n"),
        "{first}"
    );
    let upgrade = format!("{first}deb-systemd-invoke try-restart {units}\n");
    assert_eq!(calls("postinst", "configure 0.1.0"), upgrade);
    assert_eq!(calls("prerm", "upgrade 0.2.0"), "");
    assert_eq!(
        calls("prerm", "remove"),
        format!("deb-systemd-invoke stop {units}\n")
    );

    let wants = folder.join("etc/systemd/system/multi-user.target.wants");
    std::fs::create_dir_all(&wants).unwrap();
    let enabled = ["tapdiff@watch.service", "other.service"].map(|unit| wants.join(unit));
    enabled
        .iter()
        .for_each(|unit| std::fs::write(unit, "").unwrap());
    for (action, is_kept) in [("remove", true), ("purge", false)] {
        calls("postrm", action);
        assert_eq!(enabled.each_ref().map(|it| it.exists()), [is_kept, true]);
    }
}

#[test]
fn every_command_shows_examples() {
    for command in ["replay", "watch", "probe", "collect", "keygen", "schemes"] {
        let help = succeed(&mut tapdiff(&[command, "--help"]));
        let (_, examples) = help.split_once("Example").unwrap_or_default();
        assert!(
            examples.contains(&format!("tapdiff {command} ")),
            "{command}"
        );
    }
}
