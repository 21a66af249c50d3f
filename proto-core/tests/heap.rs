//! What the core asks of a counting allocator. `--nocapture` prints the figures.

#[path = "../benches/core/rig.rs"]
mod rig;

use std::time::Duration;

use allocation_counter::measure;
use relaygrid_core::Bytes;

use self::rig::Rig;

const PAUSE: Duration = Duration::from_millis(1);

/// What is left is per slab of the log, per bundle of many datagrams, or per round of digests.
#[test]
fn relaying_costs_no_allocation_per_datagram() {
    for (count, size, rounds) in [(1, 64, 1000), (1, 1024, 1000), (63, 1024, 50), (0, 64, 1000)] {
        let (mut rig, payload) = (Rig::of(16), Bytes::from(vec![7; size]));
        let run = |rig: &mut Rig| {
            for _ in 0..rounds {
                if count == 0 {
                    rig.nodes[0].publish_latest(rig.channel, payload.clone()).unwrap();
                }
                rig.broadcast(count, &payload, PAUSE);
            }
        };
        run(&mut rig);
        (rig.datagrams, rig.deliveries) = (0, 0);
        let allocations = measure(|| run(&mut rig)).count_total;
        let what = if count == 0 { "latest values".into() } else { format!("bundles of {count}") };
        println!("{what} of {size} B: {allocations} allocations for {} datagrams", rig.datagrams);
        assert_eq!(rig.deliveries, 15 * rounds * count.max(1) as u64);
        assert!(allocations < rig.datagrams / 8);
    }
}

#[test]
fn a_member_holds_no_more_after_ten_times_the_messages() {
    let heap_after = |bundles| {
        let (mut rig, payload) = (Rig::of(2), Bytes::from(vec![7; 1024]));
        (0..bundles).for_each(|_| rig.broadcast(63, &payload, PAUSE));
        assert_eq!(rig.deliveries, 10 + 63 * bundles);
        -measure(|| drop(rig.nodes.pop())).bytes_current >> 10
    };
    let (once, tenfold) = (heap_after(300), heap_after(3000));
    println!("{once} KiB after 18,900 messages of 1 KiB, and {tenfold} KiB after 189,000");
    assert!(tenfold < once + once / 100);
}
