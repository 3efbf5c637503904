//! A probe as its collector sees it: connected, or out of reach and tried again.

use std::cell::RefCell;

use super::clock;
use crate::engine::{Query, Reply, Source};
use crate::link::{Client, Key, LinkError, Terms, Version};
use crate::packet::ProbeLinks;
use crate::time::{MILLISECOND, Nanos, Time};

const RETRY: Nanos = 400 * MILLISECOND;

pub(super) struct Remote<'a> {
    pub address: &'a str,
    key: &'a Key,
    links: &'a RefCell<ProbeLinks>,
    client: Option<Client>,
    next_try: Time,
    /// Why it was last out of reach.
    pub failure: Option<LinkError>,
    /// Whether its terms are those that its answers will be read by.
    pub is_accepted: bool,
    /// Bytes that have not been counted in the metrics yet.
    pub bytes: u64,
}

impl<'a> Remote<'a> {
    pub fn new(address: &'a str, key: &'a Key, links: &'a RefCell<ProbeLinks>) -> Remote<'a> {
        Remote {
            address,
            key,
            links,
            client: None,
            next_try: Time::MIN,
            failure: None,
            is_accepted: false,
            bytes: 0,
        }
    }

    /// Connects, unless it is connected or has only just tried.
    pub fn connect(&mut self) {
        if self.client.is_some() || clock::now() < self.next_try {
            return;
        }
        match Client::connect(self.address, self.key, &mut self.links.borrow_mut()) {
            Ok(client) => (self.client, self.failure) = (Some(client), None),
            Err(error) => self.failure = Some(error),
        }
        self.next_try = clock::now() + RETRY;
    }

    /// Hangs up, so that the probe's next run is noticed.
    pub fn disconnect(&mut self) {
        self.client = None;
        self.is_accepted = false;
    }

    pub fn version(&self) -> Option<Version> {
        self.client.as_ref().map(Client::version)
    }

    pub fn terms(&self) -> Option<&Terms> {
        self.client.as_ref().map(Client::terms)
    }
}

impl Source for Remote<'_> {
    fn ask(&mut self, query: &Query) -> Option<Reply> {
        let client = self.client.as_mut().filter(|_| self.is_accepted)?;
        let asked = clock::now();
        let answer = client.ask(query, &mut self.links.borrow_mut());
        self.bytes += client.take_bytes();
        match answer {
            Ok(answer) => Some(Reply {
                answer,
                asked,
                answered: clock::now(),
            }),
            Err(error) => {
                self.failure = Some(error);
                self.disconnect();
                None
            }
        }
    }
}
