//! What the host says of a packet: its class at the capture, and its way by the routing table.

use std::net::{IpAddr, UdpSocket};
use std::time::Duration;

use tapdiff::internals::{
    ByPoint, CaptureOptions, Decoder, Flow, Interfaces, Point, Routes, Routing, Time, Way, class,
    protocol,
};

use crate::support::harness::wait_for;
use crate::support::network::Network;

const ROUTER: usize = 1;
/// A third interface of the router.
const DMZ: &str = "ip link add dmz type veth peer name far; ip link set dmz up; ip link set far up
    ip address add 10.8.0.1/24 dev dmz; ip address add fd00:8::1/64 dev dmz nodad";

/// Checks lines of class, source, destination and way, for packets at the upstream point.
#[track_caller]
fn assert_ways(network: &Network, points: [&str; 2], cases: &[(u16, &str, &str, Way)]) {
    let names = ByPoint::from(points).map(|it| it.split(',').map(str::to_owned).collect());
    let address = |text: &str| text.parse::<IpAddr>().unwrap().into();
    let mut routes = Routes::new(names);
    for &(class, src, dst, expected) in cases {
        let flow = Flow::new(address(src), address(dst), protocol::UDP, Some((1000, 53)));
        let way = network.inside(ROUTER, || routes.way(Point::Upstream, class, &flow));
        assert_eq!(way, expected, "class {class}, {src} > {dst}");
    }
}

#[test]
fn a_router_tells_what_crosses_from_what_goes_elsewhere() {
    use class::{INCOMING, OUTGOING};
    let Some(network) = Network::of(3) else {
        return;
    };
    network.run(ROUTER, DMZ);
    network.run(
        ROUTER,
        "ip route add blackhole 10.7.0.0/24
         ip route add 10.6.0.0/24 nexthop via 10.9.1.2 nexthop via 10.8.0.2",
    );
    let overheard = class::of_sender([2, 0, 0, 0, 0, 1]);
    assert_ways(
        &network,
        ["left", "right"],
        &[
            (INCOMING, "10.9.0.1", "10.9.1.77", Way::Across),
            (INCOMING, "fd00:9::1", "fd00:9:1::77", Way::Across),
            (INCOMING, "10.9.0.1", "10.8.0.2", Way::Elsewhere),
            (INCOMING, "fd00:9::1", "fd00:8::2", Way::Elsewhere),
            (INCOMING, "10.9.0.1", "10.9.0.3", Way::Elsewhere),
            (INCOMING, "10.9.0.1", "10.9.1.1", Way::Local),
            (INCOMING, "fd00:9::1", "fd00:9:1::1", Way::Local),
            (INCOMING, "10.9.0.1", "10.7.0.1", Way::Unknown),
            (INCOMING, "10.9.0.1", "10.6.0.1", Way::Unknown),
            (OUTGOING, "10.9.1.2", "10.9.0.1", Way::Across),
            (OUTGOING, "10.8.0.2", "10.9.0.1", Way::Elsewhere),
            (OUTGOING, "10.9.0.2", "10.9.0.1", Way::Local),
            (OUTGOING, "fd00:9::2", "fd00:9::1", Way::Local),
            (overheard, "10.9.0.1", "10.9.1.77", Way::Unknown),
        ],
    );
}

#[test]
fn policy_routing_is_followed_and_a_mark_leaves_the_way_open() {
    let Some(network) = Network::of(3) else {
        return;
    };
    network.run(ROUTER, DMZ);
    network.run(
        ROUTER,
        "ip route add default via 10.8.0.2 table 7
         ip rule add from 10.9.0.5 table 7
         ip rule add from 10.9.0.6 ipproto udp dport 53 table 7
         ip rule add from 10.9.0.7 fwmark 3 table 7",
    );
    let from = |src, way| (class::INCOMING, src, "10.9.1.2", way);
    let cases = [
        from("10.9.0.4", Way::Across),
        from("10.9.0.5", Way::Elsewhere),
        from("10.9.0.6", Way::Elsewhere),
        from("10.9.0.7", Way::Unknown),
    ];
    assert_ways(&network, ["left", "right"], &cases);
}

#[test]
fn a_bridge_goes_by_its_ports_and_a_tap_has_no_say() {
    let Some(network) = Network::of(3) else {
        return;
    };
    let to = |dst, way| [(class::INCOMING, "10.9.0.1", dst, way)];
    let ports = ["left", "right"];
    network.run(ROUTER, DMZ);
    network.run(
        ROUTER,
        "ip address flush dev left; ip address flush dev right; ip route add default via 10.8.0.2",
    );
    assert_ways(&network, ports, &to("10.9.0.9", Way::Unknown));
    network.run(
        ROUTER,
        "ip link add lan up type bridge; ip link set left master lan; ip link set right master lan",
    );
    assert_ways(&network, ports, &to("10.9.0.9", Way::Across));
    network.run(ROUTER, "ip address add 10.9.0.2/24 dev lan");
    assert_ways(&network, ports, &to("10.9.0.9", Way::Across));
    assert_ways(&network, ports, &to("10.9.0.2", Way::Local));
    assert_ways(&network, ports, &to("192.0.2.1", Way::Unknown));
    assert_ways(&network, ["left", "dmz"], &to("192.0.2.1", Way::Across));
    assert_ways(&network, ["left", "dmz"], &to("10.9.0.9", Way::Elsewhere));
    network.run(ROUTER, "ip link set far master lan");
    assert_ways(&network, ports, &to("10.9.0.9", Way::Unknown));
}

/// The classes of one datagram from the first host to the last, at these interfaces of the router.
fn classes(network: &Network, interfaces: &[&str], count: usize) -> Vec<u16> {
    let options = CaptureOptions {
        filter: Some("udp port 9".to_owned()),
        dedup: false,
        mtu: None,
        buffer_mib: 1,
        promiscuous: true,
        waits: false,
    };
    let names: Vec<_> = interfaces.iter().map(|it| it.to_string()).collect();
    let open = || Interfaces::open(&names, &options, Decoder::default(), Time(0)).unwrap();
    let mut capture = network.inside(ROUTER, open);
    let client = network.inside(0, || UdpSocket::bind("0.0.0.0:0").unwrap());
    client.send_to(b"classified", "10.9.1.2:9").unwrap();
    let mut classes = Vec::new();
    wait_for("the frames", || {
        capture.wait(Duration::from_millis(20));
        let now = Time(std::time::UNIX_EPOCH.elapsed().unwrap().as_nanos() as i64);
        capture.read(now, |frame, class| {
            let is_ours = |packet: &[u8]| packet.ends_with(b"classified") && packet.len() == 38;
            if Decoder::default()
                .find(&frame)
                .is_ok_and(|it| is_ours(it.bytes))
            {
                classes.push(class);
            }
        });
        (classes.len() >= count).then_some(())
    });
    classes
}

#[test]
fn frames_have_their_class_and_come_in_order_of_time() {
    let Some(network) = Network::of(3) else {
        return;
    };
    let both = [class::INCOMING, class::OUTGOING];
    assert_eq!(classes(&network, &["right", "left"], 2), both);
    assert_eq!(classes(&network, &["any"], 2), both);
    network.mirror(ROUTER, "left", "ingress", "tap0");
    let sender = class::of_sender([2, 0, 0, 0, 0, 1]);
    assert_eq!(classes(&network, &["tap0"], 1), [sender]);
    network.run(
        ROUTER,
        "ip link set left address 02:00:00:00:00:77; ip link add lan up type bridge
         ip link set left master lan",
    );
    assert_eq!(classes(&network, &["left"], 1), [class::INCOMING]);
}
