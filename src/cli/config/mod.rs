//! The configuration file.

#[cfg(test)]
mod tests;

use std::collections::BTreeMap;
use std::fs::File;
use std::io::Read;
use std::ops::Range;
use std::path::{Path, PathBuf};

use anyhow::{Context, anyhow, bail};
use serde::Deserialize;
use toml::Spanned;

use super::groups::{Capture, Measure, Output};
use super::values::{History, InterfaceNames, Listen, MaxDelay, Name, Peer};

/// Every setting, commented out and explained.
pub(super) const SAMPLE: &str = include_str!("sample.toml");
const VERSION: i64 = 1;
const LARGEST_FILE: u64 = 4 << 20;

#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(super) struct Config {
    #[serde(rename = "version")]
    _version: i64,
    pub user: Option<String>,
    pub key_file: Option<PathBuf>,
    pub measure: Measure,
    pub capture: Capture,
    pub output: Output,
    pub watch: Watch,
    pub probe: Probe,
    pub points: BTreeMap<String, Peer>,
    pub segments: Vec<Segment>,
}

#[derive(Default, Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct Watch {
    pub upstream: Option<InterfaceNames>,
    pub downstream: Option<InterfaceNames>,
}

#[derive(Default, Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct Probe {
    pub interface: Option<InterfaceNames>,
    pub listen: Option<Listen>,
    pub history: Option<History>,
}

/// Its ends are keys of [`Config::points`].
#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct Segment {
    pub name: Spanned<Name>,
    pub upstream: Spanned<String>,
    pub downstream: Spanned<String>,
    pub max_delay: Option<MaxDelay>,
}

/// Read first, since a later version's keys would only be called unknown.
#[derive(Deserialize)]
struct Versioned {
    version: Option<Spanned<i64>>,
}

impl Config {
    pub fn load(path: &Path) -> anyhow::Result<Config> {
        let read = || {
            let mut bytes = Vec::new();
            File::open(path)?
                .take(LARGEST_FILE + 1)
                .read_to_end(&mut bytes)?;
            if bytes.len() as u64 > LARGEST_FILE {
                bail!("too large for a configuration file");
            }
            Config::parse(&decode(&bytes)?)
        };
        let mut config = read().with_context(|| path.display().to_string())?;
        config.key_file = config
            .key_file
            .map(|key| path.parent().unwrap_or(path).join(key));
        Ok(config)
    }

    fn parse(text: &str) -> anyhow::Result<Config> {
        let at = |span: Range<usize>, problem: &str| {
            let number = text
                .bytes()
                .take(span.start)
                .filter(|&byte| byte == b'\n')
                .count();
            let line: String = text
                .lines()
                .nth(number)
                .unwrap_or_default()
                .trim()
                .chars()
                .take(80)
                .collect();
            anyhow!("line {} ({line}): {problem}", number + 1)
        };
        let explain =
            |error: toml::de::Error| at(error.span().unwrap_or_default(), error.message().trim());
        let Versioned { version } = toml::from_str(text).map_err(explain)?;
        if let Some(version) = version.filter(|it| *it.get_ref() != VERSION) {
            return Err(at(
                version.span(),
                &format!("this tapdiff reads version {VERSION}"),
            ));
        }
        let config: Config = toml::from_str(text).map_err(explain)?;
        let mut names = std::collections::BTreeSet::new();
        for Segment {
            name,
            upstream,
            downstream,
            ..
        } in &config.segments
        {
            if !names.insert(&name.get_ref().0) {
                return Err(at(name.span(), "another segment has this name"));
            }
            if let Some(end) = [upstream, downstream]
                .iter()
                .find(|it| !config.points.contains_key(it.get_ref()))
            {
                return Err(at(end.span(), "[points] has no point of this name"));
            }
            if upstream == downstream {
                return Err(at(
                    downstream.span(),
                    "a segment needs two different points",
                ));
            }
        }
        Ok(config)
    }
}

/// Windows editors add a byte-order mark, and may save as UTF-16.
fn decode(bytes: &[u8]) -> anyhow::Result<String> {
    let utf16 = |rest: &[u8], unit: fn([u8; 2]) -> u16| {
        let units: Vec<u16> = rest.as_chunks().0.iter().copied().map(unit).collect();
        String::from_utf16(&units).context("not valid UTF-16")
    };
    match bytes {
        [0xff, 0xfe, rest @ ..] => utf16(rest, u16::from_le_bytes),
        [0xfe, 0xff, rest @ ..] => utf16(rest, u16::from_be_bytes),
        [0xef, 0xbb, 0xbf, rest @ ..] | rest => {
            str::from_utf8(rest).map(str::to_owned).map_err(|error| {
                let line = rest[..error.valid_up_to()]
                    .split(|&byte| byte == b'\n')
                    .count();
                anyhow!("line {line} is not UTF-8; save the file in that encoding")
            })
        }
    }
}
