//! A probe's side of the link: a thread for each peer, and bounds on their number and time.

use std::collections::VecDeque;
use std::net::{Shutdown, SocketAddr, TcpListener, TcpStream};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::thread;
use std::time::Duration;

use super::channel::{Channel, LinkError, Role};
use super::message::{Body, Response};
use super::{Key, Terms};
use crate::engine::{Answer, MAX_QUERY_BYTES, Query};
use crate::packet::{ProbeEnd, ProbeLinks};

/// Peers that have not proved the key, and peers that have. Each kind only displaces its own.
pub(super) const MAX_STRANGERS: usize = 128;
const MAX_COLLECTORS: usize = 256;
const HANDSHAKE: Duration = Duration::from_secs(5);
const ANSWER: Duration = Duration::from_secs(10);
const IDLE: Duration = Duration::from_secs(30);

/// What a probe offers.
pub trait Served: Send + Sync + 'static {
    /// How it measures.
    fn terms(&self) -> Terms;
    /// Answers from its history.
    fn answer(&self, query: &Query) -> Answer;
    /// Adds links to those that it skips, and gives them all.
    fn share_links(&self, links: &ProbeLinks) -> ProbeLinks;
    /// Hears of a peer that failed to prove the key.
    fn refused(&self, peer: SocketAddr, why: &LinkError);
}

/// Connections, oldest first, with the means to end them.
#[derive(Default)]
struct Room(Mutex<VecDeque<(u64, TcpStream)>>);

impl Room {
    fn lock(&self) -> MutexGuard<'_, VecDeque<(u64, TcpStream)>> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn admit(&self, number: u64, stream: TcpStream, seats: usize) {
        let mut room = self.lock();
        if room.len() >= seats {
            room.pop_front()
                .map(|(_, oldest)| oldest.shutdown(Shutdown::Both));
        }
        room.push_back((number, stream));
    }

    fn leave(&self, number: u64) -> Option<TcpStream> {
        let mut room = self.lock();
        let place = room.iter().position(|seat| seat.0 == number)?;
        room.remove(place).map(|seat| seat.1)
    }
}

struct Server<S> {
    served: Arc<S>,
    key: Key,
    strangers: Room,
    collectors: Room,
}

/// Serves `listener` on other threads until the process ends.
pub fn serve(listener: TcpListener, key: Key, served: Arc<impl Served>) {
    let server = Arc::new(Server {
        served,
        key,
        strangers: Room::default(),
        collectors: Room::default(),
    });
    thread::spawn(move || {
        for number in 0.. {
            let accepted = listener.accept().and_then(|(stream, peer)| {
                server
                    .strangers
                    .admit(number, stream.try_clone()?, MAX_STRANGERS);
                let server = server.clone();
                thread::Builder::new().spawn(move || server.attend(number, stream, peer))
            });
            if accepted.is_err() {
                // Out of descriptors or threads, for now.
                server.strangers.leave(number);
                thread::sleep(Duration::from_millis(50));
            }
        }
    });
}

impl<S: Served> Server<S> {
    fn attend(&self, number: u64, stream: TcpStream, peer: SocketAddr) {
        // Behind a NAT, only the probe knows this form of its address.
        let own_end = stream.local_addr().ok().map(ProbeEnd::from);
        let proved = Channel::open(stream, Role::Probe, &self.key, HANDSHAKE)
            .and_then(|mut channel| Ok((channel.receive(MAX_QUERY_BYTES)?, channel)));
        match (proved, self.strangers.leave(number)) {
            (Ok((request, channel)), Some(handle)) => {
                self.collectors.admit(number, handle, MAX_COLLECTORS);
                // Collectors come and go, and say for themselves what went wrong.
                _ = self.converse(channel, request, own_end);
                self.collectors.leave(number);
            }
            (Err(error), _) => self.served.refused(peer, &error),
            (Ok(_), None) => {}
        }
    }

    fn converse(
        &self,
        mut channel: Channel,
        mut heard: Vec<u8>,
        mut own_end: Option<ProbeEnd>,
    ) -> Result<(), LinkError> {
        let mut links_told = 0;
        loop {
            let mut request = channel
                .version
                .read_request(&heard)
                .ok_or(LinkError::BadMessage)?;
            request.links.extend(own_end.take());
            let response = Response {
                links: self
                    .served
                    .share_links(&request.links)
                    .news(&mut links_told),
                body: match &request.query {
                    Some(query) => Body::Answer(self.served.answer(query)),
                    None => Body::Terms(self.served.terms()),
                },
            };
            channel.wait_at_most(ANSWER);
            channel.send(&channel.version.write_response(response))?;
            channel.wait_at_most(IDLE);
            heard = channel.receive(MAX_QUERY_BYTES)?;
        }
    }
}
