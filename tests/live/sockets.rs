//! Real traffic between the first host and the last.

use std::io::{Read, Write};
use std::net::{Shutdown, SocketAddr, TcpListener, TcpStream, UdpSocket};
use std::time::Duration;

use crate::support::network::Network;

pub const UDP_PORT: u16 = 5001;
pub const TCP_PORT: u16 = 5002;

/// A UDP flow of each address family, both ways.
pub struct Datagrams([[UdpSocket; 2]; 2]);

fn servers(network: &Network, port: u16) -> [SocketAddr; 2] {
    let link = network.last() - 1;
    [
        format!("10.9.{link}.2:{port}"),
        format!("[fd00:9:{link}::2]:{port}"),
    ]
    .map(|it| it.parse().unwrap())
}

impl Datagrams {
    pub fn between_ends(network: &Network) -> Datagrams {
        Datagrams(servers(network, UDP_PORT).map(|address| {
            let server = network.inside(network.last(), || UdpSocket::bind(address).unwrap());
            let client = network.inside(0, || {
                UdpSocket::bind(if address.is_ipv4() {
                    "0.0.0.0:0"
                } else {
                    "[::]:0"
                })
                .unwrap()
            });
            client.connect(address).unwrap();
            server.connect(client.local_addr().unwrap()).unwrap();
            [client, server]
        }))
    }

    /// Sends `count` packets each way, a few thousand a second.
    pub fn send(&self, count: usize) {
        for index in 0..count {
            self.0[index % 2]
                .iter()
                .for_each(|socket| send_unique(socket, 100 + index % 700));
            if index % 4 == 0 {
                std::thread::sleep(Duration::from_millis(1));
            }
        }
    }

    /// Sends `count` IPv4 packets forward, as fast as it can.
    pub fn flood(&self, count: usize, size: usize) {
        (0..count).for_each(|_| send_unique(&self.0[0][0], size));
    }
}

fn send_unique(socket: &UdpSocket, size: usize) {
    let mut payload = vec![0; size];
    fastrand::fill(&mut payload[..8]);
    // Some tests take the link away.
    _ = socket.send(&payload);
}

/// Sends `bytes` over TCP and back again, in each address family.
pub fn echo_over_tcp(network: &Network, bytes: usize) {
    for address in servers(network, TCP_PORT) {
        let listener = network.inside(network.last(), || TcpListener::bind(address).unwrap());
        let mut client = network.inside(0, || TcpStream::connect(address).unwrap());
        let mut sent = vec![0; bytes];
        fastrand::Rng::with_seed(1).fill(&mut sent);
        std::thread::scope(|scope| {
            scope.spawn(|| {
                let (mut server, mut received) = (listener.accept().unwrap().0, Vec::new());
                server.read_to_end(&mut received).unwrap();
                server.write_all(&received).unwrap();
            });
            let mut echoed = Vec::new();
            client.write_all(&sent).unwrap();
            client.shutdown(Shutdown::Write).unwrap();
            client.read_to_end(&mut echoed).unwrap();
            assert!(echoed == sent);
        });
    }
}
