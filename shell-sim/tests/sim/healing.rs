//! Back to one regular graph, with no server.

use relaygrid_sim::*;

use crate::net::*;

fn of_degree(seed: u64, degree: usize, members: usize) -> Net {
    let mut net =
        Net::new(seed, Network::default(), lobby().degree(degree)).with_channel_of(members);
    net.heal_to(degree);
    net
}

#[test]
fn a_leaver_pairs_its_neighbours_off_and_disturbs_nobody_else() {
    for degree in [4, 6] {
        let mut net = of_degree(1, degree, 50);
        let leaver = net.members[20];
        let neighbours = net.neighbours(leaver);
        let disturbed = net.disturbed_during(|net| {
            net.leave(leaver);
            assert!(net.heal_to(degree) < secs(1));
        });
        assert_eq!(disturbed, neighbours);
    }
}

#[test]
fn survivors_of_a_mass_crash_become_one_regular_graph_and_miss_nothing() {
    for (degree, crashes, limit) in [(4, 25, 30), (6, 25, 30), (4, 40, 60), (6, 40, 60)] {
        let mut net = of_degree(2, degree, 50);
        let talker = net.members[49];
        net.members.clone().into_iter().take(crashes).for_each(|host| net.crash(host));
        net.chatter(talker, secs(2));
        assert!(net.heal_to(degree) < secs(limit - 2));
        net.assert_all_delivered();
    }
}

#[test]
fn a_channel_shrinks_member_by_member_into_the_small_regime() {
    // Near the end, those with holes are often neighbours already, and cannot just link up.
    for (seed, degree) in (0..6).zip([3, 4, 6].into_iter().cycle()) {
        let mut net = of_degree(seed, degree, 14);
        while let [_, _, .., last] = net.members[..] {
            if seed < 3 {
                net.crash(last)
            } else {
                net.leave(last)
            }
            assert!(net.heal_to(degree) < secs(30));
        }
    }
}

#[test]
fn the_diameter_estimate_is_reset_in_the_small_regime() {
    let mut net = of_degree(1, 3, 60);
    let last = net.members[59];
    net.members.clone().into_iter().take(10).for_each(|host| net.say(host, "x"));
    net.assert_all_delivered();
    assert!(net.stats(last).diameter > 6);
    net.members.clone().into_iter().take(57).for_each(|host| net.leave(host));
    assert!(net.heal_to(3) < secs(30));
    net.run_for(secs(1));
    assert_eq!(net.stats(last).diameter, 4);
}

#[test]
fn the_one_hole_of_an_odd_degree_is_left_in_peace_until_a_newcomer_can_fill_it() {
    let mut net = of_degree(1, 5, 21);
    let short = *net.members.iter().find(|&&it| net.neighbours(it).len() == 4).unwrap();
    assert_eq!(net.status(short), Status::FullyConnected);
    assert_eq!(net.disturbed_during(|net| net.run_for(secs(600))), []);
    let before: Vec<_> = net.members.iter().map(|&it| net.stats(it).bytes_sent).collect();
    net.run_for(secs(600));
    let spent = |at: usize| net.stats(net.members[at]).bytes_sent - before[at];
    let (own, all) =
        (spent(net.members.iter().position(|&it| it == short).unwrap()), (0..21).map(spent));
    assert!(own < 3 * all.sum::<u64>() / 21 / 2);

    net.join_through(&[net.members[0]]);
    assert!(net.heal_to(5) < secs(10));
}

#[test]
fn halves_that_were_apart_for_five_minutes_merge_and_catch_up() {
    for (degree, members, apart) in [(4, 40, 20), (6, 40, 20), (6, 40, 7), (6, 4, 2), (4, 2, 1)] {
        let mut net = of_degree(3, degree, members);
        // The portal goes, so that the members must find each other.
        let portal = net.join_through(&[net.members[0]]);
        net.heal_to(degree);
        let founder = net.members[0];
        net.leave(founder);
        net.heal_to(degree);
        let (left, side) = (net.members[0], net.members[..apart].to_vec());
        net.partition(&side);
        for _ in 0..30 {
            [left, portal].into_iter().for_each(|talker| net.say(talker, "from my side"));
            net.run_for(secs(10));
        }
        assert_eq!(net.graph(net.channel).islands(), 2);
        net.heal();
        assert!(net.heal_to(degree) < secs(60));
        net.assert_all_delivered();
    }
}

#[test]
fn a_founder_that_restarts_with_no_portal_is_found_again() {
    let mut net = of_degree(1, 6, 20);
    let founder = net.members[0];
    net.restart(founder);
    net.enter(founder, &[]);
    assert!(net.heal_to(6) < secs(45));
}

#[test]
fn a_frozen_member_costs_the_others_three_seconds_at_most_and_then_accounts_for_everything() {
    let mut net = Net::new(1, Network::default().latency(millis(1)..=millis(5)), lobby())
        .with_short_logs()
        .with_channel_of(10);
    let (sender, started) = (net.members[0], net.now());
    let frozen = net.neighbours(sender)[0];
    net.stall(frozen, secs(20));
    // Each round would take 100 ms with nobody in the way.
    for _ in 0..100 {
        net.say(sender, vec![0; 60_000]);
        net.run_for(millis(100));
    }
    net.wait("the others", |net| net.audit().delivered >= 8 * 100);
    assert!(net.now() - started < secs(10 + 3));
    assert!(net.assert_accounted_for().in_gaps > 0);
}
