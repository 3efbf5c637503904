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

/// A little loss throughout, and for three seconds a policer that drops a third of the forward UDP.
fn firewall() -> Trace {
    let traffic = Traffic {
        packets: 4000,
        per_second: 200,
        flows: 8,
        flows_per_client: 2,
        v6: 0.2,
        ..Traffic::default()
    };
    let mut rng = fastrand::Rng::with_seed(7);
    let (policed, passed): (Vec<Packet>, Vec<Packet>) = traffic.generate().partition(|it| {
        (11..14).contains(&((it.time - START) / SECOND))
            && (it.direction, it.protocol) == (0, UDP)
            && rng.usize(..3) == 0
    });
    let mut trace = Path {
        loss: 0.003,
        jitter: MS,
        ..Path::default()
    }
    .trace_of(&passed);
    trace.add(0, policed.iter().copied());
    trace.lost.extend(policed);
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
