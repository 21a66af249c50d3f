//! Whom a member takes and keeps as a neighbour.

use std::time::Duration;

use relaygrid_sim::*;

use crate::net::*;

fn round_trips(net: &Net, host: Host) -> Vec<Duration> {
    let neighbours = net.node(host).neighbours(net.channel);
    let links = net.node(host).link_stats().into_iter();
    links.filter(|link| neighbours.contains(&link.contact.peer())).map(|link| link.rtt).collect()
}

#[test]
fn members_that_spread_their_choice_still_form_a_regular_graph_and_heal_it() {
    let spec = lobby().connection_rule(ConnectionRule::Spread);
    let mut net = Net::new(1, Network::default(), spec).with_channel_of(30);
    net.heal_to(6);
    net.members.clone().into_iter().take(12).for_each(|host| net.crash(host));
    net.heal_to(6);
}

#[test]
fn a_ceiling_keeps_slow_peers_from_becoming_neighbours() {
    let mut net = Net::seeded(1).with_channel_of(50);
    net.spec = lobby().response_ceiling(millis(100));
    let picky = net.join_through(&[net.members[0]]);
    net.wait("its neighbours", |net| net.status(picky) == Status::FullyConnected);
    net.run_for(secs(120));
    let round_trips = round_trips(&net, picky);
    assert!(
        round_trips.len() >= 5 && round_trips.iter().all(|&rtt| rtt <= millis(100)),
        "{round_trips:?}"
    );
}

#[test]
fn a_neighbour_that_turns_slow_is_dropped_and_taken_back_when_it_is_quick_again() {
    let mut net =
        Net::new(1, Network::default(), lobby().response_ceiling(millis(500))).with_channel_of(2);
    let first = net.members[0];
    net.set_network(Network::default().latency(millis(600)..=millis(600)));
    net.wait("the parting", |net| net.neighbours(first).is_empty());
    net.run_for(secs(5));
    assert_eq!(net.disturbed_during(|net| net.run_for(secs(60))), []);
    net.set_network(Network::default());
    net.heal_to(6);
}

#[test]
fn a_slow_neighbour_cools_off_unless_it_has_restarted_and_a_silent_one_does_not() {
    // A member that is alone takes the first that comes, so it takes two to show a cool-off.
    let time_to_relink = |were_slow: bool, restart: bool| {
        let mut net = Net::seeded(1).with_channel_of(3);
        let (portal, flaky) = (net.members[0], [net.members[1], net.members[2]]);
        net.spec = lobby().response_ceiling(millis(500));
        let watcher = net.join_through(&[portal]);
        net.heal_to(6);
        let linked =
            |net: &Net| flaky.iter().filter(|host| net.neighbours(watcher).contains(host)).count();
        if were_slow {
            net.set_network(Network::default().latency(millis(400)..=millis(400)));
        } else {
            net.block(flaky[0], watcher);
            net.block(flaky[1], watcher);
        }
        net.wait("the failures", |net| linked(net) == 0);
        net.set_network(Network::default());
        net.heal();
        if restart {
            net.restart_through(flaky[0], &[portal]);
            net.restart_through(flaky[1], &[portal]);
        }
        let began = net.now();
        net.wait("the links", |net| linked(net) == 2);
        net.now() - began
    };
    assert!(time_to_relink(true, false) > secs(9));
    assert!(time_to_relink(true, true) < secs(3));
    assert!(time_to_relink(false, false) < secs(3));
}

/// A member that comes back with only one other's address, and the edges that this other gave up.
fn edges_taken_by_force(seed: u64, spec: ChannelSpec) -> usize {
    let mut net = Net::new(seed, Network::default(), spec).with_channel_of(60);
    let (asked, before) = (net.members[30], net.neighbours(net.members[30]));
    net.spec = lobby().known_members([Contact::new(net.id(asked), net.addr(asked))]);
    let newcomer = net.join_through(&[]);
    net.heal_to(6);
    let displaced: Vec<_> =
        before.into_iter().filter(|it| !net.neighbours(asked).contains(it)).collect();
    assert!(
        displaced.iter().all(|it| net.neighbours(newcomer).contains(it)),
        "they are handed to it"
    );
    displaced.len()
}

#[test]
fn a_forced_member_hands_a_neighbour_to_the_newcomer_unless_it_refuses() {
    assert!((1..=3).all(|seed| edges_taken_by_force(seed, lobby()) >= 1));
    // A walk may end at one of its edges by chance.
    let taken: Vec<_> =
        (1..=8).map(|seed| edges_taken_by_force(seed, lobby().forced_connections(false))).collect();
    assert!(taken.iter().sum::<usize>() <= 3, "{taken:?}");
}

#[test]
fn only_a_member_below_its_least_degree_forces_a_connection_for_a_single_hole() {
    for (floor, neighbours) in [(0, 4), (5, 5)] {
        let mut net = Net::new(1, Network::default(), lobby().degree(4)).with_channel_of(20);
        net.spec = lobby().degree(5).min_degree(floor);
        let odd = net.join_through(&[net.members[0]]);
        net.run_for(secs(60));
        assert_eq!(net.neighbours(odd).len(), neighbours);
    }
}

#[test]
fn one_members_degree_rises_and_falls_while_the_others_keep_theirs() {
    let mut net = Net::new(1, Network::default(), lobby().degree(4)).with_channel_of(30);
    let (hub, talker, channel) = (net.members[5], net.members[6], net.channel);
    for degree in [12, 6, 4] {
        net.set_degree(hub, channel, degree).unwrap();
        net.chatter(talker, secs(1));
        let wanted = |host| if host == hub { degree } else { 4 };
        net.wait("the new degree", |net| {
            net.members.iter().all(|&it| net.neighbours(it).len() == wanted(it))
        });
    }
    net.assert_all_delivered();
    assert!(net.set_degree(hub, channel, 33).is_err());
}

#[test]
fn a_hole_that_no_graph_can_fill_comes_to_rest() {
    let mixed = [vec![lobby(); 6], vec![lobby().degree(3)]].concat();
    for specs in [mixed, vec![lobby().degree(5).min_degree(5); 11]] {
        let mut net = Net::seeded(1);
        for spec in specs {
            net.spec = spec;
            net.join_through(&Vec::from_iter(net.members.first().copied()));
        }
        net.run_for(secs(7200));
        let quiet_minutes =
            (0..30).filter(|_| net.disturbed_during(|net| net.run_for(secs(60))).is_empty());
        assert!(quiet_minutes.count() >= 24);
    }
}
