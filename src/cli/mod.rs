//! The command line, and the one place where errors become exit statuses.

mod config;
mod groups;
mod live;
mod output_file;
mod replay;
mod schemes;
mod values;

use std::io::{self, BufWriter, ErrorKind, StdoutLock, Write};
use std::path::PathBuf;
use std::process::ExitCode;

use anyhow::Context;
use clap::{CommandFactory, Parser, Subcommand};

use crate::report::printable;

const EXAMPLES: &str = "Examples:
  tapdiff replay inside.pcap outside.pcap
  tapdiff watch --upstream lan0 --downstream wan0 --upstream-net 192.0.2.0/24

Exit status: 0 when the run finished, 1 for loss under --fail-on-loss, 2 for an error.";

/// Names the packets that were lost between two capture points
#[derive(Parser)]
#[command(name = "tapdiff", version, after_help = EXAMPLES, max_term_width = 120)]
struct Cli {
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// Compare the capture files of two or more points
    #[command(after_help = replay::EXAMPLES)]
    Replay(replay::Args),
    /// Monitor two interfaces of this host
    #[command(after_help = live::WATCH_EXAMPLES)]
    Watch(live::Watch),
    /// Capture at one point, and serve its tables to collectors
    #[command(after_help = live::PROBE_EXAMPLES)]
    Probe(live::Probe),
    /// Monitor segments between probes
    #[command(after_help = live::COLLECT_EXAMPLES)]
    Collect(live::Collect),
    /// Write a new secret for probes and collectors
    #[command(after_help = "Example:\n  tapdiff keygen link.key")]
    Keygen {
        /// Where to write it; an existing file is never replaced
        file: PathBuf,
    },
    /// Compare the sizes of the IBLT schemes with listing guarantees
    #[command(after_help = schemes::EXAMPLES)]
    Schemes(schemes::Args),
    /// Print a commented configuration file
    SampleConfig,
    /// Print completions for a shell
    Completions {
        /// The shell
        shell: clap_complete::Shell,
    },
    /// Write the man pages into a folder
    Man {
        /// The folder
        folder: PathBuf,
    },
}

/// How a run that met no error ended.
enum Ending {
    Finished,
    Loss,
}

/// Runs the `tapdiff` command with the process's arguments.
pub fn run() -> ExitCode {
    match dispatch(Cli::parse().command) {
        Ok(Ending::Finished) => ExitCode::SUCCESS,
        Ok(Ending::Loss) => ExitCode::from(1),
        Err(error) => {
            _ = writeln!(
                io::stderr(),
                "tapdiff: {}",
                printable(&format!("{error:#}"))
            );
            ExitCode::from(2)
        }
    }
}

fn dispatch(command: Command) -> anyhow::Result<Ending> {
    match command {
        Command::Replay(args) => return replay::run(args),
        Command::Watch(args) => crate::live::watch(&args.options()?)?,
        Command::Probe(args) => crate::live::probe(&args.options()?)?,
        Command::Collect(args) => crate::live::collect(&args.options()?)?,
        Command::Keygen { file } => crate::link::Key::generate(&file)?,
        Command::Schemes(args) => schemes::run(&args)?,
        Command::SampleConfig => print(|out| out.write_all(config::SAMPLE.as_bytes()))?,
        Command::Completions { shell } => {
            // The generator panics if it cannot write.
            let mut script = Vec::new();
            clap_complete::generate(shell, &mut Cli::command(), "tapdiff", &mut script);
            print(|out| out.write_all(&script))?;
        }
        Command::Man { folder } => {
            clap_mangen::generate_to(Cli::command(), &folder)
                .with_context(|| format!("cannot write to {}", folder.display()))?;
        }
    }
    Ok(Ending::Finished)
}

/// Writes to standard output. A reader that has had enough is no error.
fn print(
    write: impl FnOnce(&mut BufWriter<StdoutLock<'static>>) -> io::Result<()>,
) -> anyhow::Result<()> {
    let mut out = BufWriter::with_capacity(1 << 16, io::stdout().lock());
    match write(&mut out).and_then(|()| out.flush()) {
        Err(error) if error.kind() == ErrorKind::BrokenPipe => Ok(()),
        outcome => outcome.context("cannot write the output"),
    }
}
