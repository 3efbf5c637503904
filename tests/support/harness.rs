//! Running programs.

use std::io::{Read, Write};
use std::net::TcpStream;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, ExitStatus};
use std::time::{Duration, Instant};

use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;

const PATIENCE: Duration = Duration::from_secs(40);

/// Cargo gives the program's path to tests and benchmarks, but not to examples.
pub fn program() -> &'static str {
    option_env!("CARGO_BIN_EXE_tapdiff").unwrap_or("tapdiff")
}

pub fn tapdiff(arguments: &[&str]) -> Command {
    let mut command = Command::new(program());
    command.args(arguments);
    command
}

pub fn project_file(path: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join(path)
}

/// Passes on whether a test can run. If it cannot, says so, and in CI fails.
pub fn require(is_there: bool, what: &str) -> bool {
    if !is_there {
        assert!(
            std::env::var_os("TAPDIFF_NO_SKIP").is_none(),
            "this test needs {what}"
        );
        // The test runner would swallow `eprintln!`.
        let test = std::thread::current();
        _ = writeln!(
            std::io::stderr(),
            "SKIPPED {}: needs {what}",
            test.name().unwrap_or("a test")
        );
    }
    is_there
}

pub fn has_program(name: &str) -> bool {
    let path = std::env::var_os("PATH").unwrap_or_default();
    require(
        std::env::split_paths(&path).any(|folder| folder.join(name).exists()),
        name,
    )
}

/// The standard output of a command that must succeed.
#[track_caller]
pub fn succeed(command: &mut Command) -> String {
    let output = command.output().unwrap();
    let [out, errors] =
        [&output.stdout, &output.stderr].map(|it| String::from_utf8_lossy(it).into_owned());
    assert!(output.status.success(), "{command:?}: {errors}{out}");
    out
}

/// The message of a command that must exit with status 2.
#[track_caller]
pub fn fail(command: &mut Command) -> String {
    let output = command.output().unwrap();
    let errors = String::from_utf8_lossy(&output.stderr).into_owned();
    assert_eq!(output.status.code(), Some(2), "{command:?}: {errors}");
    errors
}

#[track_caller]
pub fn wait_for<T>(what: &str, mut look: impl FnMut() -> Option<T>) -> T {
    let started = Instant::now();
    loop {
        if let Some(found) = look() {
            return found;
        }
        assert!(started.elapsed() < PATIENCE, "waited in vain for {what}");
        std::thread::sleep(Duration::from_millis(50));
    }
}

/// The body of a page.
pub fn http_get(address: &str, path: &str) -> String {
    let mut stream = TcpStream::connect(address).unwrap();
    write!(
        stream,
        "GET {path} HTTP/1.1\r\nHost: test\r\nConnection: close\r\n\r\n"
    )
    .unwrap();
    let mut response = String::new();
    stream.read_to_string(&mut response).unwrap();
    response.split_once("\r\n\r\n").unwrap().1.to_owned()
}

/// The sum of a metric's series whose labels contain all of `labels`.
pub fn metric(scrape: &str, name: &str, labels: &[&str]) -> f64 {
    let series = scrape
        .lines()
        .filter_map(|line| line.strip_prefix(name)?.rsplit_once(' '));
    let own = series.filter(|(rest, _)| {
        (rest.is_empty() || rest.starts_with('{')) && labels.iter().all(|it| rest.contains(it))
    });
    own.map(|(_, value)| value.parse::<f64>().unwrap()).sum()
}

/// A process that is killed when this is dropped.
pub struct Running(pub Child);

impl Running {
    pub fn start(command: &mut Command) -> Running {
        Running(command.spawn().unwrap())
    }

    pub fn signal(&self, signal: Signal) {
        kill(Pid::from_raw(self.0.id() as i32), signal).unwrap();
    }

    pub fn wait(&mut self) -> ExitStatus {
        wait_for("a process to end", || self.0.try_wait().unwrap())
    }

    /// A line of its `/proc` status.
    pub fn status(&self, name: &str) -> String {
        let status = std::fs::read_to_string(format!("/proc/{}/status", self.0.id())).unwrap();
        status
            .lines()
            .find_map(|line| line.strip_prefix(name)?.strip_prefix(':'))
            .unwrap()
            .trim()
            .to_owned()
    }
}

impl Drop for Running {
    fn drop(&mut self) {
        _ = self.0.kill();
        _ = self.0.wait();
    }
}

/// A tapdiff that runs until it is stopped, with its two outputs in files.
pub struct Daemon {
    pub process: Running,
    folder: tempfile::TempDir,
}

impl Daemon {
    /// Returns once standard error holds `ready`.
    pub fn start(command: &mut Command, ready: &str) -> Daemon {
        let folder = tempfile::tempdir().unwrap();
        let file = |name| std::fs::File::create(folder.path().join(name)).unwrap();
        let mut daemon = Daemon {
            process: Running::start(command.stdout(file("out")).stderr(file("log"))),
            folder,
        };
        wait_for(ready, || {
            let has_ended = daemon.process.0.try_wait().unwrap().is_some();
            assert!(
                !has_ended || daemon.log().contains(ready),
                "{command:?}: {}",
                daemon.log()
            );
            daemon.log().contains(ready).then_some(())
        });
        daemon
    }

    pub fn log(&self) -> String {
        std::fs::read_to_string(self.folder.path().join("log")).unwrap()
    }

    pub fn output(&self) -> String {
        std::fs::read_to_string(self.folder.path().join("out")).unwrap()
    }

    pub fn metrics_address(&self) -> String {
        self.log()
            .split_once("http://")
            .unwrap()
            .1
            .split_once('/')
            .unwrap()
            .0
            .to_owned()
    }

    /// Ends it with SIGTERM, and returns its standard output.
    pub fn stop(mut self) -> String {
        self.process.signal(Signal::SIGTERM);
        assert!(self.process.wait().success(), "{}", self.log());
        self.output()
    }
}

impl Drop for Daemon {
    fn drop(&mut self) {
        if std::thread::panicking() {
            eprintln!("{}{}", self.log(), self.output());
        }
    }
}
