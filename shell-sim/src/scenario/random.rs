//! A scenario drawn from a seed.

use rand::{RngExt, SeedableRng, seq::IndexedRandom};

use super::{
    event::{Event, Kind},
    plan::{Conditions, Count, Expect, Gaps, Nats, Plan, Traffic, UpTo},
};
use crate::Rng;

const KINDS: [Kind; 12] = {
    use Kind::*;
    [Join, Leave, Crash, Restart, Move, Skew, Churn, Partition, OneWay, Stall, Sleep, Throttle]
};

pub fn draw(seed: u64) -> Plan {
    let rng = &mut Rng::seed_from_u64(seed);
    let one_of = |rng: &mut Rng, values: &[f64]| values.choose(rng).copied().unwrap_or_default();
    let (peers, secs) = (rng.random_range(2..=50), rng.random_range(10..40));
    let mut events: Vec<_> = (0..rng.random_range(1..=6))
        .map(|_| {
            let kind = KINDS[rng.random_range(0..KINDS.len())];
            // Members that all move at once have no address left at which to meet.
            let most = if kind == Kind::Move { 1 } else { usize::div_ceil(peers, 2) };
            let at = UpTo(f64::from(rng.random_range(0..10 * secs)) / 10.0);
            let count = rng.random_range(1..=most);
            Event {
                secs: kind.lasts().then(|| UpTo(one_of(rng, &[1.0, 5.0, 9.0, 15.0, 40.0]))),
                ..Event::new(at, kind, count)
            }
        })
        .collect();
    events.sort_by(|a, b| a.at.0.total_cmp(&b.at.0));
    let gaps = events.iter().map(|event| match event.kind {
        // A clock that jumps an hour ages its logs out.
        Kind::Skew => 1.0,
        // One that was away may come back among newcomers, which never had what it missed.
        Kind::Join | Kind::Restart | Kind::Churn => 0.02,
        _ => 0.0,
    });
    let expect = Expect { gaps: Gaps::UpTo(UpTo(gaps.fold(0.0, f64::max))), ..Expect::default() };
    Plan {
        name: format!("Random faults from seed {seed}"),
        seed,
        peers: Count(peers),
        degree: Count(one_of(rng, &[3.0, 4.0, 4.0, 4.0, 5.0, 6.0, 6.0, 6.0]) as usize),
        redundancy_lists: rng.random_bool(0.9),
        secs: UpTo(secs.into()),
        network: Conditions {
            jitter_ms: UpTo(one_of(rng, &[0.0, 5.0, 30.0])),
            loss: UpTo(one_of(rng, &[0.0, 0.0, 0.02, 0.1])),
            duplication: UpTo(one_of(rng, &[0.0, 0.05])),
            reordering: UpTo(one_of(rng, &[0.0, 0.05])),
            ..Conditions::default()
        },
        traffic: Traffic {
            senders: Count(rng.random_range(1..=8)),
            per_sec: UpTo(2.0),
            size: Count(one_of(rng, &[0.0, 64.0, 64.0, 3000.0]) as usize),
        },
        // Drawn last, and for one seed in three.
        nat: match rng.random_range(0..6) {
            0 => Nats { port_restricted: UpTo(0.6), symmetric: UpTo(0.4), ..Nats::default() },
            1 => Nats {
                full_cone: UpTo(0.1),
                restricted: UpTo(0.15),
                port_restricted: UpTo(0.45),
                symmetric: UpTo(0.2),
                nested: UpTo(0.2),
                ..Nats::default()
            },
            _ => Nats::default(),
        },
        expect,
        events,
        ..Plan::default()
    }
}
