//! The files in `captures/`.

use super::chain::View;
use super::files::Format;
use super::oracle::Outcome;
use super::packet::{Packet, UDP};
use super::path::{Path, Trace};
use super::talks::{Conversation, Journey, Route, Talk, by_chance, mixed};
use super::traffic::Traffic;
use super::{MS, SECOND, START};

pub const NAMES: [&str; 2] = ["firewall", "nat"];
pub const POINTS: [&str; 3] = ["client", "firewall", "server"];

/// Each file's path in the folder, and its bytes.
pub fn files() -> Vec<(String, Vec<u8>)> {
    let format = Format {
        snaplen: 128,
        ..Format::default()
    };
    let mut files = Vec::new();
    for (name, trace) in NAMES.into_iter().zip([firewall(), nat()]) {
        for (point, packets) in ["upstream", "downstream"].iter().zip(&trace.points) {
            files.push((
                format!("{name}/{point}.pcap"),
                format.pcap(&format.link.frames(packets)),
            ));
        }
        let answer = serde_json::to_string_pretty(&Outcome::losing(&trace.lost)).unwrap() + "\n";
        files.push((format!("{name}/answer.json"), answer.into_bytes()));
    }
    let journey = path();
    let server = View {
        is_past_nat: true,
        clock_offset: 37 * SECOND,
        ..View::default()
    };
    let captures = journey.files(&[View::default(), View::default(), server], 96);
    files.extend(
        POINTS
            .iter()
            .zip(captures)
            .map(|(name, bytes)| (format!("path/{name}.pcap"), bytes)),
    );
    let hops: Vec<_> = journey.lost.iter().map(Outcome::losing).collect();
    let answer = serde_json::to_string_pretty(&hops).unwrap() + "\n";
    files.push(("path/answer.json".to_owned(), answer.into_bytes()));
    files
}

/// The second hop loses 2% of the forward packets. The capture before it misses a few others.
fn path() -> Journey {
    let talk = Talk::Stream {
        count: 60,
        gap: 100 * MS,
        is_echoed: true,
    };
    let clock = Conversation::new(0, "10.0.0.1:123", "198.51.100.1:123", talk);
    let mut chance = by_chance(1, 0.02);
    let route = Route {
        hops: 2,
        ..Route::default()
    };
    let mut journey = route.carry(&[mixed(1, 24), vec![clock]].concat(), |hop, it| {
        (hop, it.direction) == (1, 0) && chance(hop, it)
    });
    let lost = journey.lost[1].clone();
    journey.miss(1, |_, it| {
        (1500..1520).contains(&((it.time - START) / MS)) && !lost.contains(it)
    });
    journey
}

/// Forward, an MTU of 1,360 bytes, and a policer of 2 Mbit/s that an upload exceeds for three seconds.
fn firewall() -> Trace {
    const RATE: f64 = 250_000.0;
    const BURST: f64 = 20_000.0;
    let traffic = Traffic {
        packets: 3000,
        per_second: 150,
        flows: 4,
        flows_per_client: 2,
        ..Traffic::default()
    };
    let mut packets: Vec<_> = traffic.generate().collect();
    let is_forward = |it: &&Packet| it.direction == 0 && it.src.is_ipv4();
    let first = *packets.iter().find(is_forward).expect("a forward packet");
    let mut rng = fastrand::Rng::with_seed(7);
    packets.extend((0..800).map(|number| Packet {
        time: START + 11 * SECOND + rng.i64(0..3 * SECOND),
        protocol: UDP,
        src: (first.src.ip(), 40_000).into(),
        dst: (first.dst.ip(), 4500).into(),
        id: number,
        payload: 1200,
        ..first
    }));
    packets.sort_by_key(|it| it.time);
    let (mut tokens, mut filled) = (BURST, START);
    let (dropped, passed): (Vec<Packet>, Vec<Packet>) = packets.into_iter().partition(|it| {
        if it.direction == 1 || it.ip_len() > 1360 {
            return it.direction == 0;
        }
        tokens = BURST.min(tokens + RATE * (it.time - filled) as f64 / SECOND as f64);
        filled = it.time;
        let is_policed = tokens < it.ip_len() as f64;
        tokens -= if is_policed { 0.0 } else { it.ip_len() as f64 };
        is_policed
    });
    let path = Path {
        loss: 0.0,
        jitter: MS,
        ..Path::default()
    };
    let mut trace = path.trace_of(&passed);
    trace.add(0, dropped.iter().copied());
    trace.lost = dropped;
    trace
}

/// Source NAT, 20 ms of delay, and a downstream clock that is 37 seconds ahead.
fn nat() -> Trace {
    let traffic = Traffic {
        seed: 3,
        packets: 1500,
        per_second: 200,
        flows: 6,
        ..Traffic::default()
    };
    let mut trace = Path {
        delay: 20 * MS,
        ..Path::default()
    }
    .trace(traffic);
    trace.translate(true, false);
    trace.rewrite(1, |packet| packet.time += 37 * SECOND);
    trace
}
