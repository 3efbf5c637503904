use super::*;
use crate::packet::{Address, protocol};

fn key(number: u32) -> FlowKey {
    let flow = Flow::new(
        Address::v4(number),
        Address::v4(1),
        protocol::UDP,
        Some((1, 2)),
    );
    (Direction::Forward, flow)
}

fn loss(number: u32, packets: u64) -> FlowLoss {
    let (direction, flow) = key(number);
    FlowLoss {
        direction,
        flow,
        translated: None,
        packets,
        bytes: 100 * packets,
        exact: true,
        traffic: None,
    }
}

fn minute(minutes: i64) -> Time {
    Time(minutes * MINUTE)
}

/// The flows of a scrape, as their numbers and lost packets.
fn scrape(table: &mut FlowTable, now: Time) -> Vec<(u32, u64)> {
    let plain = |((_, flow), counts): (FlowKey, FlowCounts)| (flow.src.bits() as u32, counts.lost);
    table.publish(now).into_iter().map(plain).collect()
}

#[test]
fn first_losses_show_at_once_with_estimates_marked() {
    let mut table = FlowTable::new(50);
    table.add(&loss(1, 3), Time(0));
    table.add(
        &FlowLoss {
            exact: false,
            traffic: None,
            ..loss(1, 16)
        },
        Time(0),
    );
    assert_eq!(
        table.publish(Time(0)),
        [(
            key(1),
            FlowCounts {
                lost: 19,
                estimated: 16
            }
        )]
    );
}

#[test]
fn a_rising_flow_displaces_another_and_brings_its_whole_count() {
    let mut table = FlowTable::new(2);
    for (number, packets) in [(1, 9), (2, 5), (3, 4)] {
        table.add(&loss(number, packets), Time(0));
    }
    assert_eq!(scrape(&mut table, Time(0)), [(1, 9), (2, 5)]);
    table.add(&loss(3, 2), Time(1));
    assert_eq!(scrape(&mut table, Time(1)), [(1, 9), (3, 6)]);
}

#[test]
fn equal_flows_do_not_take_turns() {
    let mut table = FlowTable::new(1);
    table.add(&loss(2, 1), Time(0));
    assert_eq!(scrape(&mut table, Time(0)), [(2, 1)]);
    table.add(&loss(1, 1), Time(1));
    assert_eq!(scrape(&mut table, Time(1)), [(2, 1)]);
}

#[test]
fn a_quiet_flow_expires_then_resumes_or_restarts() {
    let mut table = FlowTable::new(50);
    table.add(&loss(1, 10), minute(0));
    assert_eq!(scrape(&mut table, minute(5)), [(1, 10)]);
    assert_eq!(scrape(&mut table, minute(6)), []);
    table.add(&loss(1, 1), minute(14));
    assert_eq!(scrape(&mut table, minute(14)), [(1, 11)]);
    assert_eq!(scrape(&mut table, minute(29)), []);
    table.add(&loss(1, 2), minute(30));
    assert_eq!(scrape(&mut table, minute(30)), [(1, 2)]);
    assert_eq!(scrape(&mut table, minute(60)), []);
    assert!(table.entries.is_empty());
}

#[test]
fn a_flow_long_displaced_does_not_publish_its_losses_twice() {
    let mut table = FlowTable::new(1);
    table.add(&loss(1, 100), minute(0));
    assert_eq!(scrape(&mut table, minute(0)), [(1, 100)]);
    for now in 1..=12 {
        table.add(&loss(1, 1), minute(now));
        table.add(&loss(2, 1000), minute(now));
        assert_eq!(scrape(&mut table, minute(now))[0].0, 2);
    }
    table.add(&loss(1, 50_000), minute(13));
    assert_eq!(scrape(&mut table, minute(13)), [(1, 50_012)]);
}

#[test]
fn old_losses_give_way_to_present_ones() {
    let mut table = FlowTable::new(1);
    table.add(&loss(1, 1_000_000), minute(0));
    (1..=120).for_each(|now| table.add(&loss(1, 1), minute(now)));
    assert_eq!(scrape(&mut table, minute(120)), [(1, 1_000_120)]);
    table.add(&loss(2, 100), minute(120));
    assert_eq!(scrape(&mut table, minute(120)), [(2, 100)]);
}

#[test]
fn heavy_flows_stand_out_of_a_million() {
    let (early, steady, late) = (2_000_000, 2_000_001, 2_000_002);
    let mut table = FlowTable::new(50);
    table.add(&loss(early, 20), Time(0));
    for number in 0..1_000_000 {
        let now = Time(number.into());
        table.add(&loss(number, 2), now);
        if number % 1000 == 0 {
            table.add(&loss(steady, 1), now);
        }
        if number % 1000 == 0 && number >= 900_000 {
            table.add(&loss(late, 1), now);
        }
        assert!(table.entries.capacity() < 8192);
    }
    let shown = scrape(&mut table, Time(SECOND));
    assert_eq!(shown.len(), 50);
    assert_eq!(shown[..3], [(steady, 1000), (late, 100), (early, 20)]);
}

#[test]
fn counts_never_fall_while_shown_nor_exceed_the_truth() {
    let mut random = fastrand::Rng::with_seed(5);
    let mut table = FlowTable::new(20);
    let (mut truth, mut previous) = (HashMap::default(), HashMap::default());
    for round in 0..200 {
        let now = Time(round * 15 * SECOND);
        for _ in 0..2000 {
            let bits = random.u32(1..24);
            let number = random.u32(..1 << bits) + round as u32 / 10 * 7;
            let packets = random.u64(1..4);
            *truth.entry(number).or_insert(0) += packets;
            table.add(&loss(number, packets), now);
        }
        let shown: HashMap<u32, u64> = scrape(&mut table, now).into_iter().collect();
        assert_eq!(shown.len(), 20);
        for (number, lost) in &shown {
            assert!(lost <= &truth[number]);
            assert!(lost >= previous.get(number).unwrap_or(&0));
        }
        previous = shown;
    }
}

#[test]
fn a_limit_of_zero_keeps_nothing() {
    let mut table = FlowTable::new(0);
    table.add(&loss(1, 1), Time(0));
    assert!(table.entries.is_empty());
}
