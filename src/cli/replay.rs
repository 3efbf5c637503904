//! `tapdiff replay`.

use std::io::{self, Write};
use std::path::{Path, PathBuf};

use anyhow::{bail, ensure};
use indicatif::{ProgressBar, ProgressStyle};

use super::groups::{ConfigFile, Measure, Output};
use super::output_file::OutputFile;
use super::{Ending, print, values};
use crate::export::{Server, play, write_openmetrics};
use crate::packet::Filter;
use crate::replay::{Comparison, MAX_POINTS, Options, Source, compare};
use crate::report::{printable, write_html, write_json, write_lost, write_text};

/// Smaller captures are done before a bar could be read.
const LONG_CAPTURES: u64 = 64 << 20;

pub(super) const EXAMPLES: &str = "Examples:
  tapdiff replay inside.pcap outside.pcap
  tapdiff replay a.pcap.gz b.pcapng --html report.html --write-lost lost.pcapng
  tapdiff replay a.pcap b.pcap c.pcap --names client,firewall,server
  tapdiff replay 'site-a/*.pcap' site-b/ --filter 'host 192.0.2.7' --json
  tapdiff replay both.pcapng both.pcapng --upstream-interface eth0 --downstream-interface eth1";

#[derive(clap::Args)]
pub(super) struct Args {
    /// The capture from the upstream point: a file, a pipe or -, or a rotated set as a folder, a
    /// quoted pattern or a list with commas
    upstream: PathBuf,
    /// The capture from the downstream point, or those of up to 15 further points in the path's order
    #[arg(required = true)]
    downstream: Vec<PathBuf>,
    /// A name for each point, with commas between them
    #[arg(long, value_name = "NAMES", value_delimiter = ',')]
    names: Vec<String>,
    /// Both captures cover the same time and traffic, so what one lacks is lost or unexpected
    #[arg(long)]
    strict: bool,
    /// Every capture ran throughout, so silence is loss; all other evidence still counts
    #[arg(long)]
    same_time: bool,
    /// Take only this interface of a pcapng file as the upstream point, by name or number
    #[arg(long, value_name = "IFACE")]
    upstream_interface: Option<String>,
    /// The same for the downstream point, or the last of a path
    #[arg(long, value_name = "IFACE")]
    downstream_interface: Option<String>,
    /// The same for each point, with commas between them; an empty one takes the whole capture
    #[arg(long, value_name = "IFACES", value_delimiter = ',', conflicts_with_all = ["upstream_interface", "downstream_interface"])]
    interfaces: Vec<String>,
    #[command(flatten)]
    config: ConfigFile,
    #[command(flatten)]
    measure: Measure,
    #[command(flatten)]
    output: Output,
    /// With --listen, play at this multiple of the capture's pace
    #[arg(long, value_name = "FACTOR", default_value = "1", value_parser = values::speed, requires = "listen")]
    speed: f64,
    /// List each lost packet
    #[arg(long)]
    packets: bool,
    /// Save the lost packets as pcapng, for Wireshark; with -, the report goes to standard error
    #[arg(long, value_name = "FILE")]
    write_lost: Option<PathBuf>,
    /// Save a self-contained report with plots
    #[arg(long, value_name = "FILE")]
    html: Option<PathBuf>,
    /// Save the time series, for promtool's backfill
    #[arg(long, value_name = "FILE")]
    openmetrics: Option<PathBuf>,
    /// Exit with status 1 if any packet was lost
    #[arg(long)]
    fail_on_loss: bool,
}

impl Args {
    fn sources(&self) -> anyhow::Result<Vec<Source>> {
        let count = 1 + self.downstream.len();
        ensure!(
            count <= MAX_POINTS,
            "{count} captures, but a path has at most {MAX_POINTS} points; to read several files as one point, \
             quote their pattern or join them with commas"
        );
        for (what, given) in [
            ("names", self.names.len()),
            ("interfaces", self.interfaces.len()),
        ] {
            ensure!(
                given == 0 || given == count,
                "--{what} has {given} {what} for {count} captures"
            );
        }
        for (index, name) in self.names.iter().enumerate() {
            ensure!(!name.trim().is_empty(), "--names has an empty name");
            ensure!(
                !self.names[..index].contains(name),
                "--names has {name:?} twice"
            );
        }
        let source = |(index, path): (usize, &PathBuf)| {
            let of_end = match index {
                0 => self.upstream_interface.as_ref(),
                _ => self
                    .downstream_interface
                    .as_ref()
                    .filter(|_| index + 1 == count),
            };
            Source {
                path: path.clone(),
                interface: of_end
                    .or(self.interfaces.get(index).filter(|it| !it.is_empty()))
                    .cloned(),
                name: self.names.get(index).map(|it| it.trim().to_owned()),
            }
        };
        Ok([&self.upstream]
            .into_iter()
            .chain(&self.downstream)
            .enumerate()
            .map(source)
            .collect())
    }
}

pub(super) fn run(args: Args) -> anyhow::Result<Ending> {
    let sources = args.sources()?;
    // The file's output table is for the live commands.
    let measure = args.measure.or(args.config.load()?.measure);
    let server = args
        .output
        .listen
        .map(|address| Server::bind(address.0))
        .transpose()?;
    let [lost, html, series] = [args.write_lost, args.html, args.openmetrics]
        .map(|it| it.as_deref().map(OutputFile::prepare).transpose());
    let files = [lost?, html?, series?];
    refuse_to_overwrite(&files, sources.iter().map(|it| it.path.as_path()))?;
    let options = Options {
        settings: measure.settings(),
        max_delay: measure.max_delay(),
        strict: args.strict,
        same_time: args.same_time,
        dedup: measure.dedup,
        filter: measure.filter.as_deref().map(Filter::new).transpose()?,
        mtu: measure.mtu.map(|it| it.0),
        keep_packets: args.packets || server.is_some() || files[0].is_some() || files[2].is_some(),
    };
    let Comparison { findings, inputs } = compare_with_progress(&sources, &options)?;
    refuse_to_overwrite(&files, inputs.iter().flat_map(|input| input.paths()))?;
    for warning in &findings.warnings {
        _ = writeln!(io::stderr(), "warning: {}", printable(&warning.message));
    }

    let (segment, max_flows) = (args.output.segment(), args.output.options().max_flows);
    let [lost, html, series] = files;
    // Text after the packets would spoil them for the program that reads them.
    let is_output_taken = lost.as_ref().is_some_and(OutputFile::is_standard_output);
    lost.map_or(Ok(()), |file| {
        file.write(|out| write_lost(&findings, &inputs, out))
    })?;
    html.map_or(Ok(()), |file| {
        file.write(|out| Ok(write_html(&findings, options.max_delay, out)?))
    })?;
    series.map_or(Ok(()), |file| {
        file.write(|out| Ok(write_openmetrics(&findings, &segment, max_flows, out)?))
    })?;
    let write = |mut out: &mut dyn Write| match args.output.json {
        true => write_json(&findings, args.packets, &mut out),
        false => write_text(&findings, args.packets, &mut out),
    };
    let report = || match is_output_taken {
        true => Ok(write(&mut io::BufWriter::new(io::stderr()))?),
        false => print(|out| write(out)),
    };
    match server {
        Some(server) => {
            _ = writeln!(
                io::stderr(),
                "metrics on http://{}/metrics until Ctrl-C",
                server.local_addr()
            );
            play(&findings, server, &segment, max_flows, args.speed, report)?;
        }
        None => report()?,
    }
    Ok(
        if args.fail_on_loss && findings.with_hops().any(|it| it.lossy_flows > 0) {
            Ending::Loss
        } else {
            Ending::Finished
        },
    )
}

fn refuse_to_overwrite<'a>(
    files: &[Option<OutputFile>],
    inputs: impl Iterator<Item = &'a Path>,
) -> anyhow::Result<()> {
    let files: Vec<_> = files.iter().flatten().collect();
    for input in inputs {
        let input = if input == Path::new("-") {
            Path::new("/dev/stdin")
        } else {
            input
        };
        if let Some(file) = files.iter().find(|file| file.is(input)) {
            bail!(
                "will not overwrite {}: it is an input",
                file.path().display()
            );
        }
    }
    match files
        .iter()
        .enumerate()
        .find(|(index, file)| files[..*index].iter().any(|it| it.is(file.path())))
    {
        Some((_, file)) => bail!("{} is named for two outputs", file.path().display()),
        None => Ok(()),
    }
}

fn compare_with_progress(sources: &[Source], options: &Options) -> anyhow::Result<Comparison> {
    let style = ProgressStyle::with_template("{wide_bar} {bytes} of {total_bytes}, {eta} left")?;
    let mut bar = None;
    let findings = compare(sources, options, &mut |read, size| {
        if size >= LONG_CAPTURES {
            let bar = bar.get_or_insert_with(|| ProgressBar::new(size).with_style(style.clone()));
            bar.set_length(size);
            bar.set_position(read);
        }
    });
    bar.inspect(ProgressBar::finish_and_clear);
    findings
}
