//! Getting into a channel, and the graph that results.

use relaygrid_sim::*;

use crate::net::*;

fn statuses(net: &mut Net, host: Host) -> Vec<Status> {
    let status = |event| if let Event::Status(it) = event { Some(it) } else { None };
    net.events(host).into_iter().filter_map(status).collect()
}

#[test]
fn a_small_channel_links_everyone_to_everyone() {
    for members in 2..=7 {
        let net = Net::seeded(members as u64).with_channel_of(members);
        for &host in &net.members {
            assert_eq!(
                (net.neighbours(host).len(), net.status(host)),
                (members - 1, Status::FullyConnected)
            );
        }
    }
}

#[test]
fn newcomers_that_arrive_together_make_a_regular_graph() {
    for (seed, (degree, members)) in
        (0..).zip([(4, 6), (4, 7), (4, 40), (6, 8), (6, 9), (6, 40), (32, 36)])
    {
        let mut net =
            Net::new(seed, Network::default(), lobby().degree(degree)).with_channel_of(members);
        net.wait("a regular graph", |net| {
            net.members.iter().all(|&it| net.neighbours(it).len() == degree)
        });
        for &host in &net.members {
            assert!(net.neighbours(host).into_iter().all(|it| net.neighbours(it).contains(&host)));
        }
    }
}

#[test]
fn a_newcomer_is_seeking_then_partly_then_fully_connected() {
    let mut net = Net::seeded(1).with_channel_of(20);
    let newcomer = net.join_through(&[net.members[3]]);
    net.run_for(secs(10));
    let seen =
        [Status::Seeking(Seeking::Contacting), Status::PartlyConnected, Status::FullyConnected];
    assert_eq!(statuses(&mut net, newcomer), seen);
}

#[test]
fn nobody_sees_a_gap_while_edges_are_pinned() {
    for seed in 0..4 {
        let mut net = Net::new(seed, Network::default(), lobby().degree(4)).with_channel_of(5);
        let talker = net.members[1];
        for _ in 0..25 {
            net.join_through(&[net.members[0]]);
            net.chatter(talker, millis(100));
        }
        net.chatter(talker, secs(5));
        net.assert_all_delivered();
    }
}

#[test]
fn a_newcomer_is_not_given_what_came_before_it() {
    let mut net = Net::seeded(1).with_channel_of(3);
    net.say(net.members[0], "before");
    net.assert_all_delivered();
    let newcomer = net.join_through(&[net.members[1]]);
    net.wait("the newcomer", |net| net.status(newcomer).is_connected());
    net.say(net.members[0], "after");
    net.assert_all_delivered();
    assert_eq!(net.received(newcomer), ["after"]);
}

#[test]
fn what_a_founder_publishes_alone_goes_to_the_first_who_joins() {
    let mut net = Net::seeded(1);
    let founder = net.join_through(&[]);
    net.say(founder, "anyone there?");
    net.run_for(secs(3600));
    assert_eq!((net.status(founder), net.node(founder).handed_on(net.channel)), (Status::Alone, 0));
    let first = net.join_through(&[founder]);
    net.wait("the flush", |net| net.node(founder).handed_on(net.channel) == 1);
    assert_eq!(net.received(first), ["anyone there?"]);
}

#[test]
fn a_seeker_says_so_until_a_portal_that_is_five_minutes_late_starts() {
    let mut net = Net::seeded(1);
    let portal = net.add_host();
    net.crash(portal);
    let seeker = net.join_through(&[portal]);
    net.say(seeker, "early");
    net.run_for(secs(300));
    let seen = [Seeking::Contacting, Seeking::NoAnswer].map(Status::Seeking);
    assert_eq!(statuses(&mut net, seeker), seen);

    net.restart(portal);
    net.enter(portal, &[]);
    net.run_for(secs(10));
    assert_eq!(net.status(seeker), Status::FullyConnected);
    assert_eq!(net.received(portal), ["early"]);
}

#[test]
fn once_the_founder_has_gone_only_a_second_portal_lets_a_newcomer_in() {
    let mut net = Net::seeded(1).with_channel_of(4);
    let (founder, other) = (net.members[0], net.members[1]);
    net.leave(founder);
    net.run_for(secs(1));
    net.crash(founder);
    let (unlucky, lucky) = (net.join_through(&[founder]), net.join_through(&[founder, other]));
    net.run_for(secs(10));
    assert_eq!(net.status(unlucky), Status::Seeking(Seeking::NoAnswer));
    assert_eq!(net.status(lucky), Status::FullyConnected);
}

#[test]
fn a_seeker_founds_the_channel_if_its_portal_is_not_in_it_and_joins_the_portal_later() {
    let mut net = Net::seeded(1);
    let portal = net.add_host();
    let seeker = net.join_through(&[portal]);
    net.run_for(secs(1));
    assert_eq!(net.status(seeker), Status::Alone);
    net.enter(portal, &[]);
    net.wait("the two to meet", |net| net.neighbours(seeker) == [portal]);
}

#[test]
fn seekers_that_are_portals_to_each_other_or_themselves_make_one_channel() {
    for (seed, count) in (0..).zip([1, 2, 3, 5]) {
        let mut net = Net::seeded(seed);
        let hosts: Vec<_> = (0..count).map(|_| net.add_host()).collect();
        (0..count).for_each(|i| net.enter(hosts[i], &[hosts[i], hosts[(i + 1) % count]]));
        net.wait("one channel", |net| {
            let is_seeking = |host| matches!(net.status(host), Status::Seeking(_));
            hosts.iter().all(|&it| net.neighbours(it).len() == count - 1 && !is_seeking(it))
        });
    }
}

#[test]
fn channels_of_one_node_stay_apart_and_share_their_link() {
    let mut net = Net::seeded(1).with_channel_of(2);
    let (a, b) = (net.members[0], net.members[1]);
    let other = net.join(a, ChannelSpec::new("another-game", "lobby")).unwrap();
    let spec = ChannelSpec::new("another-game", "lobby").portal(net.addr(a));
    net.join(b, spec).unwrap();
    net.publish(a, other, "there").unwrap();
    net.run_for(secs(5));
    let is_message = |(_, event): &(_, Event)| matches!(event, Event::Message(_));
    let channels: Vec<_> =
        net.take_events(b).into_iter().filter(is_message).map(|it| it.0).collect();
    assert_eq!((channels, net.node(b).stats().links), (vec![other], 1));
}

#[test]
fn members_that_have_moved_are_introduced_at_their_new_addresses() {
    let mut net = Net::seeded(1).with_channel_of(4);
    for host in net.members.clone().into_iter().skip(1) {
        net.change_address(host);
        net.run_for(secs(5));
    }
    net.join_through(&[net.members[0]]);
    assert!(net.heal_to(6) < secs(2));
}

#[test]
fn seekers_that_start_together_at_different_portals_end_in_one_channel() {
    let mut net = Net::seeded(1);
    let founders = [(); 3].map(|()| net.join_through(&[]));
    for number in 0..27 {
        net.join_through(&[founders[number % 3], founders[(number + 1) % 3]]);
    }
    net.heal_to(6);
}

#[test]
fn a_portal_that_is_known_only_by_its_host_is_found_on_the_channels_ports() {
    let mut net = Net::seeded(1);
    let (portal, silent, seeker) = (net.add_host(), net.add_host(), net.add_host());
    let spec = lobby().portal_host(net.addr(silent).ip()).portal_host(net.addr(portal).ip());
    net.set_port(portal, spec.ports()[11]);
    net.enter(portal, &[]);
    net.join(seeker, spec).unwrap();
    assert!(net.heal_to(6) < secs(3));
}

#[test]
fn known_members_let_a_node_back_in_without_any_portal() {
    let mut net = Net::seeded(1).with_channel_of(20);
    let (founder, phoenix) = (net.members[0], net.members[19]);
    let known = net.node(phoenix).known_members(net.channel);
    assert_eq!(known.len(), 19);
    net.crash(founder);
    net.restart(phoenix);
    net.spec = lobby().known_members(known);
    net.enter(phoenix, &[]);
    net.wait("its return", |net| net.status(phoenix).is_connected());
    net.heal_to(6);
}

#[test]
fn a_node_whose_known_members_are_all_gone_founds_the_channel() {
    let mut net = Net::seeded(1).with_channel_of(2);
    let (gone, phoenix) = (net.members[0], net.members[1]);
    let spec = lobby().known_members(net.node(phoenix).known_members(net.channel));
    net.crash(gone);
    net.restart(phoenix);
    net.join(phoenix, spec).unwrap();
    net.run_for(secs(10));
    assert_eq!(net.status(phoenix), Status::Alone);
    net.join_through(&[phoenix]);
    assert!(net.heal_to(6) < secs(2));
}

#[test]
fn members_that_start_together_on_a_lan_are_one_regular_graph_within_a_second() {
    for members in [3, 7, 8, 9, 12, 16, 50] {
        let mut times = Vec::new();
        for seed in 1..=10 {
            let mut sim = Sim::new(seed, Network::default().latency(millis(1) / 5..=millis(1)));
            let (_, channel) = sim.add_channel(members, &lobby()).unwrap();
            assert!(sim.run_until(secs(60), |sim| sim.graph(channel).is_regular(6)));
            times.push(sim.now() - Instant::ZERO);
        }
        times.sort();
        println!("{members} members: {:?} in the middle, and {:?} at worst", times[5], times[9]);
        assert!(times[9] <= secs(1));
    }
}
