//! Routers, bridges, taps and end hosts, with no measurement flag.

use crate::background::Background;
use crate::monitor::Monitor;
use crate::probes::{ENDS, Site};
use crate::support::harness::program;
use crate::support::network::Network;
use crate::watch::{ROUTER, watch};

const CLIENT: usize = 0;
const SERVER: usize = 2;
const SERVERS: [&str; 2] = ["10.9.1.2:5001", "[fd00:9:1::2]:5001"];
/// Some datagrams, but none of the conversations that belong elsewhere.
pub const SOME: &str = "udp dport != 7001-7002 udp sport != 7001-7002 numgen random mod 100 < 8";
const MASQUERADE: &str = "nft 'add table ip nat
    add chain ip nat out { type nat hook postrouting priority 100; }
    add rule ip nat out oifname right masquerade random'";
const MEBIBYTE: usize = 1 << 20;

/// A conversation of each address family between the ends.
pub fn crossing(network: &Network) -> [Background; 2] {
    SERVERS.map(|address| Background::chat(network, [CLIENT, SERVER], address))
}

/// Waits until some seconds more of traffic have been compared both ways, none of it lost.
#[track_caller]
pub fn assert_learns(monitor: &Monitor<'_>) {
    let least = || monitor.packets("received").into_iter().min().unwrap();
    let before = least();
    monitor.wait_until("the path to be learned", || least() > before + 600);
    monitor.assert_no(&["lost"]);
}

/// Expects the router's drops as lost, once it has dropped a few each way and `traffic` has ended.
#[track_caller]
pub fn assert_counts_drops<T>(network: &Network, monitor: &Monitor<'_>, traffic: T) {
    let drops = || network.drops_at(ROUTER)[0];
    monitor.wait_until("some drops", || drops().iter().all(|&it| it > 15));
    drop(traffic);
    monitor.settle();
    assert_eq!(monitor.packets("lost"), drops());
    assert_eq!(monitor.packets("flow_lost"), drops());
    monitor.assert_no(&["unexpected"]);
}

/// No loss while nothing is dropped, and then exactly what is.
#[track_caller]
fn assert_measures<T>(network: &Network, monitor: &Monitor<'_>, traffic: T) {
    assert_learns(monitor);
    network.drop_at(ROUTER, SOME);
    assert_counts_drops(network, monitor, traffic);
}

/// Adds the host 10.8.0.2, on a third interface of the router.
fn add_third_host(network: &mut Network) -> usize {
    let third = network.branch(ROUTER, "10.8.0.2", "10.8.0.1");
    network.run(ROUTER, "ip address add 10.8.0.1/24 dev side");
    network.run(CLIENT, "ip route add 10.8.0.0/24 via 10.9.0.2");
    network.run(SERVER, "ip route add 10.8.0.0/24 via 10.9.1.1");
    third
}

fn watch_points<'a>(network: &'a Network, points: &[&str]) -> Monitor<'a> {
    let mut command = network.command(ROUTER, program());
    Monitor::start(network, ROUTER, command.arg("watch").args(points))
}

#[test]
fn a_router_with_a_download_of_its_own_and_a_third_interface() {
    let Some(mut network) = Network::of(3) else {
        return;
    };
    let third = add_third_host(&mut network);
    let (network, monitor) = (&network, watch(&network, &[]));
    let elsewhere = [
        Background::upload(network, [SERVER, ROUTER], "10.9.1.1:22", 8 * MEBIBYTE),
        Background::chat(network, [CLIENT, third], "10.8.0.2:7001"),
    ];
    assert_measures(network, &monitor, (crossing(network), elsewhere));
    let [received, _] = monitor.packets("received");
    assert!(received < 12_000, "{received} dilute the rate");
    monitor.assert_no(&["unattributed"]);
}

#[test]
fn a_masquerading_router_that_asks_for_names_itself() {
    let Some(network) = Network::of(3) else {
        return;
    };
    network.run(ROUTER, MASQUERADE);
    let monitor = watch(&network, &[]);
    let own = Background::chat(&network, [ROUTER, SERVER], "10.9.1.2:53");
    assert_measures(&network, &monitor, (crossing(&network), own));
    assert_eq!(monitor.daemon.log().matches("NAT").count(), 1);
}

#[test]
fn a_nat_that_is_turned_on_later_is_learned_then() {
    let Some(network) = Network::of(3) else {
        return;
    };
    let monitor = watch(&network, &[]);
    let before = crossing(&network);
    assert_learns(&monitor);
    drop(before);
    network.run(ROUTER, MASQUERADE);
    let after = Background::chat(&network, [CLIENT, SERVER], "10.9.1.2:5003");
    assert_learns(&monitor);
    assert_measures(&network, &monitor, after);
}

#[test]
fn a_bridge() {
    let Some(network) = Network::of(3) else {
        return;
    };
    network.run(
        ROUTER,
        "ip link add lan up type bridge
         for port in left right; do ip address flush dev $port; ip link set $port master lan; done",
    );
    network.run(
        SERVER,
        "ip address flush dev left; ip address add 10.9.0.3/24 dev left",
    );
    let monitor = watch(&network, &[]);
    let traffic = Background::chat(&network, [CLIENT, SERVER], "10.9.0.3:5001");
    assert_learns(&monitor);
    network.drop_in("bridge", ROUTER, SOME);
    assert_counts_drops(&network, &monitor, traffic);
}

#[test]
fn a_router_whose_lan_is_a_bridge_between_two_hosts() {
    let Some(mut network) = Network::of(3) else {
        return;
    };
    let neighbour = network.branch(ROUTER, "10.9.0.3", "10.9.0.2");
    network.run(
        ROUTER,
        "ip address flush dev left; ip link set left down; ip link set left name port
         ip link add left address 02:00:00:00:00:02 up type bridge
         for it in port side; do ip link set $it master left up; done
         ip address add 10.9.0.2/24 dev left; ip address add fd00:9::2/64 dev left nodad",
    );
    let monitor = watch(&network, &[]);
    let local = Background::chat(&network, [CLIENT, neighbour], "10.9.0.3:7001");
    assert_measures(&network, &monitor, (crossing(&network), local));
}

#[test]
fn a_tap_on_each_side() {
    let Some(network) = Network::of(3) else {
        return;
    };
    for (interface, tap) in [("left", "tap0"), ("right", "tap1")] {
        network.mirror(ROUTER, interface, "ingress egress", tap);
    }
    let monitor = watch_points(&network, &["--upstream", "tap0", "--downstream", "tap1"]);
    assert_measures(&network, &monitor, crossing(&network));
}

#[test]
fn a_tap_with_four_outputs_is_two_points() {
    let Some(network) = Network::of(3) else {
        return;
    };
    network.mirror(ROUTER, "left", "ingress", "tap0");
    network.mirror(ROUTER, "left", "egress", "tap1");
    network.mirror(ROUTER, "right", "ingress", "tap2");
    network.mirror(ROUTER, "right", "egress", "tap3");
    let points = [
        "--upstream=tap0,tap1",
        "--downstream=tap2",
        "--downstream=tap3",
    ];
    let monitor = watch_points(&network, &points);
    assert_measures(&network, &monitor, crossing(&network));
}

#[test]
fn a_router_that_sends_its_lan_through_a_tunnel() {
    let Some(network) = Network::of(3) else {
        return;
    };
    for (host, own, other) in [(ROUTER, 1, 2), (SERVER, 2, 1)] {
        let script = format!(
            "ip link add tunnel up type vxlan id 7 local 10.9.1.{own} remote 10.9.1.{other} dstport 4789
             ip address add 10.9.2.{own}/24 dev tunnel"
        );
        network.run(host, &script);
    }
    network.run(SERVER, "ip route replace 10.9.0.0/24 via 10.9.2.1");
    let monitor = watch(&network, &[]);
    let traffic = Background::chat(&network, [CLIENT, SERVER], "10.9.2.2:5001");
    assert_measures(&network, &monitor, traffic);
}

#[test]
fn offloaded_tcp_across_a_small_mtu() {
    let Some(network) = Network::of(3) else {
        return;
    };
    network.run(CLIENT, "ethtool -K right tx on tso on gso on");
    network.run(ROUTER, "ip link set right mtu 1420");
    let upload = Background::upload(&network, [CLIENT, SERVER], "10.9.1.2:5002", 3 * MEBIBYTE);
    let monitor = watch(&network, &[]);
    assert_measures(&network, &monitor, (crossing(&network), upload));
}

#[test]
fn a_host_that_is_blocked_from_the_start_is_lost_where_the_routes_send_it_across() {
    let Some(network) = Network::of(3) else {
        return;
    };
    network.drop_at(ROUTER, "ip daddr 10.9.1.77");
    let monitor = watch(&network, &[]);
    let _traffic = crossing(&network);
    assert_learns(&monitor);
    let blocked = Background::monologue(&network, CLIENT, "10.9.1.77:5001");
    monitor.wait_until("the loss", || monitor.packets("lost")[0] > 100);
    drop(blocked);
    monitor.wait_for_packets("lost", || network.drops_at(ROUTER)[0]);
}

#[test]
fn probes_on_hosts_that_also_talk_to_a_third() {
    let Some(mut site) = Site::of(3) else { return };
    let third = add_third_host(&mut site.network);
    let network = &site.network;
    let _probes = [CLIENT, SERVER].map(|host| site.unaided_probe(host, &[]));
    let monitor = site.collect(&ENDS);
    let elsewhere = [
        Background::chat(network, [CLIENT, third], "10.8.0.2:7001"),
        Background::chat(network, [SERVER, third], "10.8.0.2:7002"),
    ];
    assert_measures(network, &monitor, (crossing(network), elsewhere));
    assert!(!monitor.daemon.log().contains("NAT"));
}

#[test]
fn probes_that_are_younger_than_a_clamped_connection() {
    let Some(site) = Site::of(3) else { return };
    let network = &site.network;
    network.run(CLIENT, "ethtool -K right tx on tso on gso on");
    network.run(
        ROUTER,
        "nft 'add table inet clamp; add chain inet clamp hop { type filter hook forward priority 0; }
              add rule inet clamp hop tcp flags syn tcp option maxseg size set 1400'",
    );
    let upload = Background::upload(network, [CLIENT, SERVER], "10.9.1.2:5002", 6 * MEBIBYTE);
    let _probes = [CLIENT, SERVER].map(|host| site.unaided_probe(host, &[]));
    let monitor = site.collect(&ENDS);
    assert_measures(network, &monitor, (crossing(network), upload));
}
