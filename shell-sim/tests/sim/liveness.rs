//! Silence, sleep and wrong clocks.

use std::collections::HashMap;

use relaygrid_sim::*;

use crate::net::*;

#[test]
fn after_an_idle_hour_behind_a_router_that_forgets_the_next_message_is_prompt() {
    for config in [Config::default(), Config::low_power()] {
        let mut net = Net::seeded(1);
        net.config = config;
        let mut net = net.with_channel_of(4);
        let (inside, mut mappings) = (net.addr(net.members[3]), HashMap::new());
        net.set_filter(move |Datagram { from, to, at, .. }| {
            if *from == inside {
                mappings.insert(*to, *at);
            }
            *to != inside || *at - *mappings.entry(*from).or_insert(*at) < secs(30)
        });
        assert_eq!(net.disturbed_during(|net| net.run_for(secs(3600))), []);
        net.say(net.members[0], "still there?");
        net.run_for(millis(200));
        assert_eq!(net.audit().delivered, 3);
    }
}

#[test]
fn an_idle_member_sends_little_and_a_low_power_one_far_less() {
    for (config, limit) in [(Config::default(), 500), (Config::low_power(), 60)] {
        let mut net = Net::seeded(1);
        net.config = config;
        let mut net = net.with_channel_of(20);
        net.run_for(secs(60));
        let before: Vec<_> = net.members.iter().map(|&it| net.bytes_sent(it)).collect();
        net.run_for(secs(1200));
        let most =
            net.members.iter().zip(before).map(|(&it, before)| net.bytes_sent(it) - before).max();
        assert!(most.unwrap() / 1200 <= limit, "{}", most.unwrap() / 1200);
    }
}

#[test]
fn a_partition_longer_than_every_timeout_ends_in_one_channel_and_a_reported_gap() {
    let mut net = Net::seeded(1).with_channel_of(6);
    let (talker, side) = (net.members[5], net.members[3..].to_vec());
    net.partition(&side);
    net.say(talker, "too old by then");
    net.run_for(secs(3600));
    net.say(talker, "still held");
    net.heal();
    net.heal_to(6);
    assert_eq!(net.assert_accounted_for().in_gaps, 3);
    assert_eq!(net.received(net.members[0]), ["still held"]);
}

#[test]
fn a_member_with_one_working_link_or_with_one_way_links_does_not_make_the_others_flap() {
    for is_one_way in [false, true] {
        let mut net = Net::seeded(1).with_channel_of(20);
        let (sick, talker) = (net.members[19], net.members[1]);
        let lifeline = net.neighbours(sick)[0];
        for other in net.members.clone().into_iter().filter(|&it| it != lifeline) {
            net.block(sick, other);
            if !is_one_way {
                net.block(other, sick);
            }
        }
        net.run_for(secs(60));
        assert_eq!(net.disturbed_during(|net| net.run_for(secs(300))), []);
        assert_eq!(
            (net.neighbours(sick), net.status(sick)),
            (vec![lifeline], Status::PartlyConnected)
        );
        net.say(talker, "x");
        net.assert_all_delivered();
    }
}

#[test]
fn two_members_that_are_starved_of_cpu_evict_nobody() {
    let mut net = Net::seeded(1).with_channel_of(10);
    let (talker, starved) = (net.members[0], [net.members[1], net.neighbours(net.members[1])[1]]);
    let disturbed = net.disturbed_during(|net| {
        for round in 0..40 {
            starved
                .into_iter()
                .zip(0..)
                .for_each(|(it, n)| net.stall(it, millis(1500 + (round + n) % 3 * 700)));
            net.chatter(talker, millis(500));
            net.run_for(millis(2450));
        }
    });
    assert_eq!(disturbed, []);
    net.assert_all_delivered();
}

#[test]
fn two_thousand_identities_come_and_go_and_state_stays_bounded() {
    let mut net =
        Net::new(1, Network::default().latency(millis(10)..=millis(20)), lobby().degree(4));
    net.config = Config::default().max_origins(400).unwrap().log_age(secs(10)).unwrap();
    let mut net = net.with_channel_of(2);
    let portal = net.members[0];
    net.set_keeps_events(false);
    for number in 0..2000 {
        let visitor = net.join_through(&[portal]);
        net.wait("the join", |net| net.status(visitor).is_connected());
        if number % 100 == 0 {
            net.say(visitor, "hello");
        }
        net.run_for(millis(100));
        net.leave(visitor);
        net.run_for(millis(50));
        net.crash(visitor);
    }
    net.run_for(secs(60));
    let (node, stats) = (net.node(portal), net.stats(portal));
    assert!(node.stats().links <= 3 && node.known_members(net.channel).len() <= 52);
    assert_eq!((stats.origins, stats.log_bytes), (21, 0));
    net.assert_all_delivered();
}

#[test]
fn a_laptop_that_sleeps_for_fifteen_minutes_says_so_and_recovers() {
    for clock_runs in [true, false] {
        let mut net = Net::seeded(1).with_channel_of(12);
        let (laptop, talker) = (net.members[11], net.members[1]);
        net.say(laptop, "closing the lid");
        net.run_for(millis(5));
        net.events(laptop);
        net.sleep(laptop, secs(900), clock_runs);
        net.run_for(secs(800));
        net.say(talker, "while you slept");
        net.run_for(secs(100 + 11));
        let is_seeking = |event: &Event| matches!(event, Event::Status(Status::Seeking(_)));
        assert!(net.events(laptop).iter().any(is_seeking));
        assert!(net.heal_to(6) < secs(15));
        net.say(laptop, "awake");
        net.assert_all_delivered();
    }
}

#[test]
fn a_laptop_that_wakes_with_no_network_stops_saying_that_it_is_connected_at_once() {
    for clock_runs in [true, false] {
        let mut net = Net::seeded(1).with_channel_of(5);
        let laptop = net.members[4];
        net.sleep(laptop, secs(60), clock_runs);
        net.partition(&[laptop]);
        net.run_for(secs(60) + millis(1200));
        assert!(!net.status(laptop).is_connected());
        net.heal();
        assert!(net.heal_to(6) < secs(3));
    }
}

#[test]
fn a_line_that_drops_out_again_and_again_costs_no_more_than_the_time_that_it_is_down() {
    // The members, how many of them share the line, and for how many seconds it is down and up.
    for (members, cut_off, down, up) in
        [(3, 1, 12, 360), (7, 1, 12, 8), (12, 1, 12, 20), (4, 2, 12, 30), (2, 1, 200, 30)]
    {
        let mut net = Net::seeded(1).with_channel_of(members);
        let (talker, flaky) = (net.members[0], net.members[members - cut_off..].to_vec());
        for _ in 0..6 {
            net.partition(&flaky);
            net.say(talker, "are you there?");
            net.run_for(secs(down));
            net.heal();
            net.run_for(secs(4));
            assert_eq!(net.audit().missing, 0, "among {members}");
            net.run_for(secs(up - 4));
        }
        net.assert_all_delivered();
    }
}

#[test]
fn clocks_that_are_an_hour_apart_drift_and_jump_do_not_affect_the_broadcast() {
    let mut net = Net::seeded(1).with_channel_of(10);
    let disturbed = net.disturbed_during(|net| {
        for (host, rate) in net.members.clone().into_iter().zip([0.9, 1.0, 1.1].into_iter().cycle())
        {
            net.chatter(host, millis(500));
            net.skew(host, secs(3600), rate);
            net.chatter(host, millis(500));
        }
        net.run_for(secs(60));
    });
    assert_eq!(disturbed, []);
    net.assert_all_delivered();
    assert!(net.audit().mean_latency < millis(200));
}
