//! Values that a flag and the configuration file check in the same way.

use std::net::{IpAddr, SocketAddr, ToSocketAddrs};
use std::str::FromStr;
use std::time::Duration;

use ipnet::IpNet;
use serde::Deserialize;

use crate::time::{MILLISECOND, Nanos, nanos};

/// Lets serde read a type from a string, as clap does.
macro_rules! from_string {
    ($([$($generics:tt)*])? $type:ident $(<$($parameter:ident),*>)?) => {
        impl$(<$($generics)*>)? TryFrom<String> for $type$(<$($parameter),*>)? {
            type Error = String;
            fn try_from(text: String) -> Result<Self, String> {
                text.parse()
            }
        }
    };
}

/// A length of time within bounds, which are in milliseconds.
#[derive(Clone, Copy, Debug, Deserialize)]
#[serde(try_from = "String")]
pub(super) struct Period<const LEAST: u64, const MOST: u64>(pub Nanos);

impl<const LEAST: u64, const MOST: u64> FromStr for Period<LEAST, MOST> {
    type Err = String;
    fn from_str(text: &str) -> Result<Self, String> {
        let span = humantime::parse_duration(text)
            .map_err(|_| "expected a time with its unit, such as 500ms or 2s")?;
        if !(LEAST as Nanos * MILLISECOND..=MOST as Nanos * MILLISECOND).contains(&nanos(span)) {
            let [least, most] =
                [LEAST, MOST].map(|it| humantime::format_duration(Duration::from_millis(it)));
            return Err(format!("must be from {least} to {most}"));
        }
        Ok(Period(nanos(span)))
    }
}
from_string!([const LEAST: u64, const MOST: u64] Period<LEAST, MOST>);

pub(super) type Interval = Period<10, 600_000>;
pub(super) type MaxDelay = Period<1, 600_000>;
pub(super) type History = Period<1000, 86_400_000>;

/// A whole number within bounds.
#[derive(Clone, Copy, Debug, Deserialize)]
#[serde(try_from = "i64")]
pub(super) struct Number<const LEAST: u32, const MOST: u32>(pub u32);

impl<const LEAST: u32, const MOST: u32> TryFrom<i64> for Number<LEAST, MOST> {
    type Error = String;
    fn try_from(number: i64) -> Result<Self, String> {
        let fitting = u32::try_from(number)
            .ok()
            .filter(|it| (LEAST..=MOST).contains(it));
        fitting
            .map(Number)
            .ok_or_else(|| format!("must be a whole number from {LEAST} to {MOST}"))
    }
}

impl<const LEAST: u32, const MOST: u32> FromStr for Number<LEAST, MOST> {
    type Err = String;
    fn from_str(text: &str) -> Result<Self, String> {
        text.parse::<i64>().unwrap_or(-1).try_into()
    }
}

/// A network, or one address.
#[derive(Clone, Copy, Debug, Deserialize)]
#[serde(try_from = "String")]
pub(super) struct Net(pub IpNet);

impl FromStr for Net {
    type Err = String;
    fn from_str(text: &str) -> Result<Net, String> {
        let net = text
            .parse::<IpNet>()
            .ok()
            .or_else(|| text.parse::<IpAddr>().ok().map(IpNet::from));
        net.map(|net| Net(net.trunc()))
            .ok_or_else(|| "expected a network such as 192.0.2.0/24 or 2001:db8::/32".to_owned())
    }
}
from_string!(Net);

/// An address to listen on.
#[derive(Clone, Copy, Debug, Deserialize)]
#[serde(try_from = "String")]
pub(super) struct Listen(pub SocketAddr);

impl FromStr for Listen {
    type Err = String;
    fn from_str(text: &str) -> Result<Listen, String> {
        let address = text.to_socket_addrs().ok().and_then(|all| all.min());
        address.map(Listen).ok_or_else(|| {
            "expected an address and port, such as 127.0.0.1:19464 or [::]:19464".to_owned()
        })
    }
}
from_string!(Listen);

/// A probe's host and port. The host is looked up at each connection.
#[derive(Clone, Debug, Deserialize)]
#[serde(try_from = "String")]
pub(super) struct Peer(pub String);

impl FromStr for Peer {
    type Err = String;
    fn from_str(text: &str) -> Result<Peer, String> {
        match text
            .rsplit_once(':')
            .map(|(host, port)| (host.is_empty(), port.parse::<u16>()))
        {
            Some((false, Ok(1..))) => Ok(Peer(text.to_owned())),
            _ => Err("expected a host and port, such as 192.0.2.1:19465".to_owned()),
        }
    }
}
from_string!(Peer);

/// The interfaces of one point. A file has a list, or one text with commas.
#[derive(Clone, Debug, Deserialize)]
#[serde(try_from = "toml::Value")]
pub(super) struct InterfaceNames(pub Vec<String>);

impl InterfaceNames {
    /// Each has a capture buffer of its own.
    const MOST: usize = 64;

    /// All that a repeated flag names, each once; `None` if it was not given.
    pub fn join(lists: Vec<InterfaceNames>) -> Result<Option<InterfaceNames>, String> {
        let names: Vec<_> = lists.into_iter().flat_map(|it| it.0).collect();
        let is_given = !names.is_empty();
        is_given.then(|| names.join(",").parse()).transpose()
    }
}

impl FromStr for InterfaceNames {
    type Err = String;
    fn from_str(text: &str) -> Result<InterfaceNames, String> {
        let mut names = Vec::new();
        for name in text.split(',').map(|it| it.trim().to_owned()) {
            if name.is_empty() {
                return Err("expected interface names, such as eth0 or tap0,tap1".to_owned());
            } else if !names.contains(&name) {
                names.push(name);
            }
            if names.len() > Self::MOST {
                return Err(format!("a point has at most {} interfaces", Self::MOST));
            }
        }
        Ok(InterfaceNames(names))
    }
}

impl TryFrom<toml::Value> for InterfaceNames {
    type Error = String;
    fn try_from(value: toml::Value) -> Result<InterfaceNames, String> {
        let items = value
            .as_array()
            .map_or(std::slice::from_ref(&value), |it| it);
        let names: Option<Vec<_>> = items.iter().map(toml::Value::as_str).collect();
        let names = names.ok_or("expected an interface's name in quotes, or a list of them")?;
        names.join(",").parse()
    }
}

/// A segment's name.
#[derive(Clone, Debug, Deserialize)]
#[serde(try_from = "String")]
pub(super) struct Name(pub String);

impl FromStr for Name {
    type Err = String;
    fn from_str(text: &str) -> Result<Name, String> {
        match text.len() {
            1..=256 => Ok(Name(text.to_owned())),
            _ => Err("a name has 1 to 256 bytes".to_owned()),
        }
    }
}
from_string!(Name);

pub(super) fn speed(text: &str) -> Result<f64, String> {
    let speed = text.parse().ok().filter(|it| (1e-3..=1e9).contains(it));
    speed.ok_or_else(|| "expected a factor of at least 0.001, such as 0.5 or 10".to_owned())
}
