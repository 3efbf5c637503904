//! A collector's connection to one probe.

use std::io::{self, ErrorKind};
use std::net::{TcpStream, ToSocketAddrs};
use std::time::Duration;

use super::channel::{Channel, LinkError, Role};
use super::message::{Body, Request};
use super::{Key, Terms, Version};
use crate::engine::{Answer, MAX_QUERY_BYTES, Query, max_answer_bytes};
use crate::packet::ProbeLinks;

const CONNECT: Duration = Duration::from_secs(2);
const ANSWER: Duration = Duration::from_secs(4);

/// An open connection. After an error it is of no more use.
pub struct Client {
    channel: Channel,
    terms: Terms,
    links_told: usize,
}

impl Client {
    /// Connects to `address`, a host and port. Each end tells the other of the `links`
    /// that it knows, which this one then joins.
    pub fn connect(address: &str, key: &Key, links: &mut ProbeLinks) -> Result<Client, LinkError> {
        // A probe of an earlier release names its version and hangs up.
        Client::offer(Version::LATEST, address, key, links).or_else(|error| match error {
            LinkError::Version(number) => {
                Client::offer(Version::of(number).ok_or(error)?, address, key, links)
            }
            _ => Err(error),
        })
    }

    fn offer(
        version: Version,
        address: &str,
        key: &Key,
        links: &mut ProbeLinks,
    ) -> Result<Client, LinkError> {
        let mut stream = Err(io::Error::new(
            ErrorKind::NotFound,
            "the host has no address",
        ));
        for address in address.to_socket_addrs()?.take(4) {
            stream = stream.or_else(|_| TcpStream::connect_timeout(&address, CONNECT));
        }
        let stream = stream?;
        let peer = stream.peer_addr()?;
        let channel = Channel::open(stream, Role::Collector(version), key, ANSWER)?;
        links.extend([peer.into()]);
        let mut client = Client {
            channel,
            terms: Terms::default(),
            links_told: 0,
        };
        match client.exchange(None, links, MAX_QUERY_BYTES)? {
            Body::Terms(terms) if terms.is_sane() => Ok(Client { terms, ..client }),
            _ => Err(LinkError::BadMessage),
        }
    }

    /// The version that both ends speak.
    pub fn version(&self) -> Version {
        self.channel.version
    }

    /// How the probe measures.
    pub fn terms(&self) -> &Terms {
        &self.terms
    }

    /// Asks, and waits a bounded time for the answer.
    pub fn ask(&mut self, query: &Query, links: &mut ProbeLinks) -> Result<Answer, LinkError> {
        match self.exchange(
            Some(query.clone()),
            links,
            max_answer_bytes(self.terms.settings.capacity),
        )? {
            Body::Answer(answer) => Ok(answer),
            Body::Terms(_) => Err(LinkError::BadMessage),
        }
    }

    /// The bytes that passed either way since the last call, without TCP and IP headers.
    pub fn take_bytes(&mut self) -> u64 {
        self.channel.take_bytes()
    }

    fn exchange(
        &mut self,
        query: Option<Query>,
        links: &mut ProbeLinks,
        longest: usize,
    ) -> Result<Body, LinkError> {
        self.channel.wait_at_most(ANSWER);
        let (version, news) = (self.version(), links.news(&mut self.links_told));
        let request = version.write_request(Request { links: news, query });
        self.channel
            .send(&request.ok_or(LinkError::Version(version as u8))?)?;
        let response = version
            .read_response(&self.channel.receive(longest)?)
            .ok_or(LinkError::BadMessage)?;
        links.extend(response.links.ends());
        Ok(response.body)
    }
}
