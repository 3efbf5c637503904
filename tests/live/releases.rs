//! Probes and collectors of this release and of the first, in any mix.
//!
//! A gate before a probe greets as the first release does, and lets only protocol 1 through. The
//! collector then takes that probe for an old one, and the probe takes the collector for one.
//! `tests/simulation` pins the bytes that they exchange.

use std::io::{self, Read, Write};
use std::net::{Shutdown, TcpListener, TcpStream};
use std::thread;

use nix::sched::{CloneFlags, setns};

use crate::monitor::Monitor;
use crate::probes::Site;
use crate::support::network::Network;
use crate::unaided::{SOME, assert_counts_drops, crossing};
use crate::watch::ROUTER;

const GREETING: &[u8; 8] = b"TAPDIFF\x01";
/// The upstream and the downstream probe, and their gates.
const PROBES: [&str; 2] = ["10.9.0.1:19465", "10.9.1.2:19465"];
const GATES: [&str; 2] = ["10.9.0.1:19466", "10.9.1.2:19466"];

fn open_gate(network: &Network, host: usize) {
    let listener = network.inside(host, || TcpListener::bind("0.0.0.0:19466").unwrap());
    let namespace = network.namespace(host);
    thread::spawn(move || {
        setns(namespace, CloneFlags::CLONE_NEWNET).unwrap();
        for collector in listener.incoming().flatten() {
            thread::spawn(|| admit(collector));
        }
    });
}

fn admit(mut collector: TcpStream) -> io::Result<()> {
    let mut greeting = [0; GREETING.len()];
    collector.read_exact(&mut greeting)?;
    if greeting != *GREETING {
        return collector.write_all(GREETING);
    }
    let mut probe = TcpStream::connect("127.0.0.1:19465")?;
    probe.write_all(GREETING)?;
    let pass = |mut from: &TcpStream, mut to: &TcpStream| {
        to.set_nodelay(true)?;
        let mut buffer = [0; 4096];
        while let length @ 1.. = from.read(&mut buffer)? {
            to.write_all(&buffer[..length])?;
        }
        to.shutdown(Shutdown::Write)
    };
    thread::scope(|scope| {
        scope.spawn(|| pass(&probe, &collector));
        pass(&collector, &probe)
    })
}

#[test]
fn the_same_probes_serve_old_and_new_collectors_at_once() {
    let Some(site) = Site::of(3) else { return };
    let network = &site.network;
    let _probes = [0, 2].map(|host| {
        open_gate(network, host);
        site.probe(host, &[])
    });
    let collect = |[up, down]: [&str; 2]| site.collect(&["--upstream", up, "--downstream", down]);
    let mixes = [GATES, [GATES[0], PROBES[1]], [PROBES[0], GATES[1]], PROBES];
    let monitors: [Monitor<'_>; 4] = thread::scope(|scope| {
        let started = mixes.map(|ends| scope.spawn(move || collect(ends)));
        started.map(|it| it.join().unwrap())
    });
    network.drop_at(ROUTER, SOME);
    assert_counts_drops(network, &monitors[0], crossing(network));
    for monitor in &monitors {
        monitor.wait_for_packets("flow_lost", || network.drops_at(ROUTER)[0]);
        assert_eq!(monitor.packets("lost"), network.drops_at(ROUTER)[0]);
        monitor.assert_no(&["unexpected", "suspect"]);
    }
}
