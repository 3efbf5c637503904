//! Traffic that goes on beside a test, as a real host's does.

use std::io::{Read, Write};
use std::net::{SocketAddr, TcpListener, TcpStream, UdpSocket};
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread::{self, JoinHandle};
use std::time::Duration;

use crate::support::network::Network;

const TICK: Duration = Duration::from_millis(5);
const TICKS_A_SECOND: usize = 200;
/// No traffic outlasts this, whatever becomes of its test.
const MOST_TICKS: usize = 120 * TICKS_A_SECOND;

/// A client and its server. The client ends when this is dropped.
pub struct Background {
    is_over: Arc<AtomicBool>,
    client: Option<JoinHandle<()>>,
}

impl Background {
    fn start(mut tick: impl FnMut() + Send + 'static) -> Background {
        let is_over = Arc::new(AtomicBool::new(false));
        let flag = is_over.clone();
        let client = thread::spawn(move || {
            for _ in (0..MOST_TICKS).take_while(|_| !flag.load(Ordering::Relaxed)) {
                tick();
                thread::sleep(TICK);
            }
        });
        Background {
            is_over,
            client: Some(client),
        }
    }

    /// Up to 200 datagrams a second from `host` to `address`.
    pub fn monologue(network: &Network, host: usize, address: &str) -> Background {
        Background::datagrams(network, host, address, 40..600, 1)
    }

    /// So many times as many, of these sizes, to the second of `hosts`, which takes them in silence.
    pub fn stream(
        network: &Network,
        hosts: [usize; 2],
        address: &str,
        sizes: Range<usize>,
        times: usize,
    ) -> (Background, UdpSocket) {
        let server = network.inside(hosts[1], || UdpSocket::bind(address).unwrap());
        let client = Background::datagrams(network, hosts[0], address, sizes, times);
        (client, server)
    }

    fn datagrams(
        network: &Network,
        host: usize,
        address: &str,
        sizes: Range<usize>,
        each_tick: usize,
    ) -> Background {
        let address: SocketAddr = address.parse().unwrap();
        let any = ["[::]:0", "0.0.0.0:0"][usize::from(address.is_ipv4())];
        let socket = network.inside(host, || UdpSocket::bind(any).unwrap());
        Background::start(move || {
            for _ in 0..each_tick {
                let mut payload = vec![0; fastrand::usize(sizes.clone())];
                fastrand::fill(&mut payload);
                _ = socket.send_to(&payload, address);
            }
        })
    }

    /// A monologue from the first of `hosts`, which the second answers at `address`.
    pub fn chat(network: &Network, hosts: [usize; 2], address: &str) -> Background {
        let server = network.inside(hosts[1], || UdpSocket::bind(address).unwrap());
        server
            .set_read_timeout(Some(Duration::from_secs(20)))
            .unwrap();
        thread::spawn(move || {
            let mut buffer = [0; 1500];
            while let Ok((length, client)) = server.recv_from(&mut buffer) {
                buffer[..length].reverse();
                _ = server.send_to(&buffer[..length], client);
            }
        });
        Background::monologue(network, hosts[0], address)
    }

    /// Up to so many bytes a second over TCP, from the first of `hosts` to the second.
    pub fn upload(network: &Network, hosts: [usize; 2], address: &str, rate: usize) -> Background {
        let listener = network.inside(hosts[1], || TcpListener::bind(address).unwrap());
        let mut client = network.inside(hosts[0], || TcpStream::connect(address).unwrap());
        let mut server = listener.accept().unwrap().0;
        thread::spawn(move || {
            let mut buffer = vec![0; 1 << 16];
            while server.read(&mut buffer).is_ok_and(|length| length > 0) {}
        });
        let mut bytes = vec![0; rate / TICKS_A_SECOND];
        fastrand::fill(&mut bytes);
        client.set_write_timeout(Some(TICK)).unwrap();
        Background::start(move || _ = client.write(&bytes))
    }
}

impl Drop for Background {
    fn drop(&mut self) {
        self.is_over.store(true, Ordering::Relaxed);
        _ = self.client.take().map(JoinHandle::join);
    }
}
