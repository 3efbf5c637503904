//! The bytes of each protocol version.
//!
//! The types in here are encoded with postcard, so their fields and variants, in order, *are* the
//! protocol. They mirror the engine's, which is free to change under them.

mod v1;
mod v2;

use serde::Serialize;
use serde::de::DeserializeOwned;

use super::{Request, Response};

/// A version of the protocol.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Version {
    /// That of the first release.
    One = 1,
    /// The same with learning and evidence.
    Two = 2,
}

impl Version {
    /// The one that is offered first.
    pub const LATEST: Version = Version::Two;

    /// The version of this number, if it is spoken.
    pub fn of(number: u8) -> Option<Version> {
        [Version::One, Version::Two]
            .into_iter()
            .find(|&it| it as u8 == number)
    }

    /// The bytes of a request; `None` if this version does not have its query.
    pub fn write_request(self, request: Request) -> Option<Vec<u8>> {
        Some(match self {
            Version::One => encode(&v1::Request::of(request)?),
            Version::Two => encode(&v2::Request::from(request)),
        })
    }

    /// `None` unless `bytes` are exactly one request.
    pub fn read_request(self, bytes: &[u8]) -> Option<Request> {
        match self {
            Version::One => decode::<v1::Request>(bytes).map(Request::from),
            Version::Two => decode::<v2::Request>(bytes).map(Request::from),
        }
    }

    /// The bytes of a response.
    pub fn write_response(self, response: Response) -> Vec<u8> {
        match self {
            Version::One => encode(&v1::Response::from(response)),
            Version::Two => encode(&v2::Response::from(response)),
        }
    }

    /// `None` unless `bytes` are exactly one response.
    pub fn read_response(self, bytes: &[u8]) -> Option<Response> {
        match self {
            Version::One => decode::<v1::Response>(bytes).map(Response::from),
            Version::Two => decode::<v2::Response>(bytes).map(Response::from),
        }
    }
}

fn encode(message: &impl Serialize) -> Vec<u8> {
    postcard::to_stdvec(message).expect("every wire type has a known length")
}

fn decode<T: DeserializeOwned>(bytes: &[u8]) -> Option<T> {
    let (message, rest) = postcard::take_from_bytes(bytes).ok()?;
    rest.is_empty().then_some(message)
}

fn convert<A, B: From<A>>(items: Vec<A>) -> Vec<B> {
    items.into_iter().map(B::from).collect()
}
