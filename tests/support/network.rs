//! A row of hosts in network namespaces, joined by veth pairs.

use std::fs::File;
use std::os::fd::AsRawFd;
use std::process::Command;
use std::sync::atomic::{AtomicUsize, Ordering};

use nix::sched::{CloneFlags, setns};

use super::harness::{has_program, require, succeed};

/// Host `i` has the interface `right` on 10.9.i.0/24 and fd00:9:i::/64, where it is 1, and host
/// `i + 1` has `left` there, where it is 2. Offloads are off.
pub struct Network {
    names: Vec<String>,
    /// The hosts of the row. Any others hang on it by [`Network::branch`].
    row: usize,
}

impl Network {
    /// `None`, with a word, without root or the tools.
    pub fn of(hosts: usize) -> Option<Network> {
        let is_root = require(nix::unistd::Uid::effective().is_root(), "root");
        if !(is_root && ["ip", "nft", "ethtool"].into_iter().all(has_program)) {
            return None;
        }
        let mut network = Network {
            names: Vec::new(),
            row: hosts,
        };
        (0..hosts).for_each(|_| _ = network.add_host());
        (0..hosts - 1).for_each(|link| network.connect(link));
        Some(network)
    }

    fn add_host(&mut self) -> usize {
        static MADE: AtomicUsize = AtomicUsize::new(0);
        let (host, number) = (self.names.len(), MADE.fetch_add(1, Ordering::Relaxed));
        let name = format!("tapdiff-{}-{number}", std::process::id());
        succeed(Command::new("ip").args(["netns", "add", &name]));
        self.names.push(name);
        self.run(host, "ip link set lo up");
        self.inside(host, || {
            for (setting, value) in [
                ("ipv4/ip_forward", "1"),
                ("ipv6/conf/all/forwarding", "1"),
                ("ipv6/conf/default/accept_dad", "0"),
            ] {
                std::fs::write(format!("/proc/sys/net/{setting}"), value).unwrap();
            }
        });
        host
    }

    /// Adds a host with this `address` and `gateway`, behind a new interface `side` of `router`.
    pub fn branch(&mut self, router: usize, address: &str, gateway: &str) -> usize {
        let host = self.add_host();
        let name = &self.names[host];
        let link = format!("ip link add side up type veth peer name left netns {name}");
        self.run(router, &link);
        let script = format!(
            "ip address add {address}/24 dev left; ip link set left up
             ip route add default via {gateway}"
        );
        self.run(host, &script);
        host
    }

    /// Makes the link between host `link` and the next.
    pub fn connect(&self, link: usize) {
        let mac = |end: usize| format!("02:00:00:00:{link:02x}:{end:02x}");
        self.run(
            link,
            &format!(
                "ip link add right address {} type veth peer name left address {} netns {}",
                mac(1),
                mac(2),
                self.names[link + 1]
            ),
        );
        for (host, interface, own, other) in [(link, "right", 1, 2), (link + 1, "left", 2, 1)] {
            let mut script = format!(
                "ethtool -K {interface} tso off gso off gro off tx off >/dev/null
                 ip address add 10.9.{link}.{own}/24 dev {interface}
                 ip address add fd00:9:{link}::{own}/64 dev {interface} nodad
                 ip link set {interface} up\n"
            );
            // A packet that waits for its next hop's address may be dropped, and no rule counts it.
            for peer in [
                format!("10.9.{link}.{other}"),
                format!("fd00:9:{link}::{other}"),
            ] {
                script += &format!(
                    "ip neighbour add {peer} lladdr {} dev {interface}\n",
                    mac(other)
                );
            }
            for far in if host == link {
                link + 1..self.row
            } else {
                0..link
            } {
                script += &format!("ip route add 10.9.{far}.0/24 via 10.9.{link}.{other}\n");
                script += &format!("ip route add fd00:9:{far}::/64 via fd00:9:{link}::{other}\n");
            }
            self.run(host, &script);
        }
    }

    pub fn last(&self) -> usize {
        self.row - 1
    }

    pub fn command(&self, host: usize, program: &str) -> Command {
        let mut command = Command::new("ip");
        command.args(["netns", "exec", &self.names[host], program]);
        command
    }

    /// Runs a shell script on a host, and returns its output.
    #[track_caller]
    pub fn run(&self, host: usize, script: &str) -> String {
        succeed(self.command(host, "sh").args(["-ec", script]))
    }

    /// What a thread enters to be on a host.
    pub fn namespace(&self, host: usize) -> File {
        File::open(format!("/run/netns/{}", self.names[host])).unwrap()
    }

    /// Does `work` on a host. Sockets that it opens stay there.
    pub fn inside<T: Send>(&self, host: usize, work: impl FnOnce() -> T + Send) -> T {
        let namespace = self.namespace(host);
        let enter_and_work = || {
            setns(namespace, CloneFlags::CLONE_NEWNET).unwrap();
            work()
        };
        std::thread::scope(|scope| scope.spawn(enter_and_work).join().unwrap())
    }

    /// Copies a host's `ingress`, `egress` or both at `interface` to a new interface `tap` beside it.
    pub fn mirror(&self, host: usize, interface: &str, ways: &str, tap: &str) {
        self.run(host, &format!(
            "ip link add {tap} type veth peer name {tap}-feed
             for it in {tap} {tap}-feed; do
                 echo 1 >/proc/sys/net/ipv6/conf/$it/disable_ipv6; ip link set $it up
             done
             tc qdisc show dev {interface} | grep -q clsact || tc qdisc add dev {interface} clsact
             for way in {ways}; do
                 tc filter add dev {interface} $way u32 match u32 0 0 action mirred egress mirror dev {tap}-feed
             done"
        ));
    }

    /// Makes an interface that has no link header. It lasts as long as the file is open.
    #[allow(unsafe_code)]
    pub fn tun(&self, host: usize, name: &str) -> File {
        let open = || File::options().read(true).write(true).open("/dev/net/tun");
        let file = self.inside(host, open).unwrap();
        let mut request = [0u8; size_of::<libc::ifreq>()];
        request[..name.len()].copy_from_slice(name.as_bytes());
        request[libc::IFNAMSIZ..][..2].copy_from_slice(&(libc::IFF_TUN as u16).to_ne_bytes());
        // SAFETY: the request reads and writes one `ifreq`, whose size `request` has.
        let status = unsafe { libc::ioctl(file.as_raw_fd(), libc::TUNSETIFF, &raw mut request) };
        assert_eq!(status, 0);
        self.run(host, &format!("ip link set {name} up"));
        file
    }

    /// Has a router drop what matches `rule`, and count it by the direction it travelled in.
    pub fn drop_at(&self, host: usize, rule: &str) {
        self.drop_in("inet", host, rule);
    }

    /// The same in a family of tables, such as `bridge`. What comes out of an interface `tunnel`
    /// travels in reverse.
    pub fn drop_in(&self, family: &str, host: usize, rule: &str) {
        self.run(host, &format!(
            "nft 'add table {family} loss; add chain {family} loss hop {{ type filter hook forward priority 0; }}
                  add counter {family} loss left; add counter {family} loss right
                  add rule {family} loss hop {rule} counter name iifname map {{ left: left, right: right, tunnel: right }} drop'"
        ));
    }

    /// The kernel's own count of those drops: packets and bytes, each forward and in reverse.
    pub fn drops_at(&self, host: usize) -> [[u64; 2]; 2] {
        let listed: serde_json::Value =
            serde_json::from_str(&self.run(host, "nft -j list counters")).unwrap();
        let counter = |name| {
            listed["nftables"]
                .as_array()
                .unwrap()
                .iter()
                .map(|it| &it["counter"])
                .find(|it| it["name"] == name)
                .unwrap()
        };
        ["packets", "bytes"]
            .map(|unit| ["left", "right"].map(|name| counter(name)[unit].as_u64().unwrap()))
    }
}

impl Drop for Network {
    fn drop(&mut self) {
        for name in &self.names {
            _ = Command::new("ip").args(["netns", "delete", name]).status();
        }
    }
}
