//! Joins, departures and traffic drawn from a seed, on a bad network.

use rand::{RngExt, SeedableRng, seq::IndexedRandom};
use relaygrid_sim::*;

use crate::net::*;

fn run(seed: u64) {
    let mut rng = rand_chacha::ChaCha8Rng::seed_from_u64(seed);
    let network = Network::default()
        .loss(*[0.0, 0.02, 0.1].choose(&mut rng).unwrap())
        .duplication(0.02)
        .reordering(0.02)
        .jitter(millis(rng.random_range(0..20)));
    let spec = lobby().degree(rng.random_range(4..=6)).redundancy_lists(rng.random_bool(0.8));
    let mut net = Net::new(seed, network, spec).with_channel_of(rng.random_range(2..12));
    let portal = net.members[0];
    for _ in 0..150 {
        let (host, channel) = (*net.members.choose(&mut rng).unwrap(), net.channel);
        let may_go = host != portal && net.members.len() > 2;
        match rng.random_range(0..100) {
            0..8 => _ = net.join_through(&[portal]),
            8 if may_go => net.leave(host),
            9 if may_go => net.crash(host),
            10 if may_go => {
                net.restart(host);
                net.enter(host, &[portal]);
            }
            11 if may_go => net.change_address(host),
            12..14 => _ = net.publish(host, channel, vec![1; rng.random_range(0..100_000)]),
            14..30 => {
                net.publish_latest(host, channel, vec![2; rng.random_range(0..3000)]).unwrap()
            }
            _ => _ = net.publish(host, channel, vec![3; rng.random_range(0..200)]),
        }
        net.run_for(millis(rng.random_range(0..150)));
    }
    net.wait("everyone to connect", |net| {
        net.members.iter().all(|&it| net.status(it).is_connected())
    });
    net.assert_all_delivered();
}

/// Set `SEEDS=FIRST..END` to try others.
#[test]
fn the_promise_holds_whatever_members_do() {
    let seeds = std::env::var("SEEDS").unwrap_or("0..12".into());
    let (first, end) = seeds.split_once("..").expect("SEEDS is FIRST..END");
    let seeds = first.parse().unwrap()..end.parse().unwrap();
    let failed: Vec<u64> =
        seeds.filter(|&seed| std::panic::catch_unwind(|| run(seed)).is_err()).collect();
    assert!(failed.is_empty(), "these seeds fail: {failed:?}");
}
