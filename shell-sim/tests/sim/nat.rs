//! Finding out the NAT, punching through it, and going round it.

use std::{
    collections::HashMap,
    net::SocketAddr,
    sync::{Arc, Mutex},
};

use relaygrid_sim::{NatKind::*, *};

use crate::{homes::*, net::*};

#[test]
fn every_kind_is_told_apart_whatever_it_does_with_ports_and_the_stricter_of_two_routers_counts() {
    let mut net = Net::new(1, Network::default().loss(0.05), lobby()).with_portals(2);
    let mut expected = vec![(net.join_as(Open), Open, None)];
    for kind in [FullCone, Restricted, PortRestricted, Symmetric] {
        for (preserves_ports, outer) in
            [(true, None), (false, None), (true, Some(FullCone)), (false, Some(Restricted))]
        {
            let outer = outer.map(|it| (it, net.add_router(Nat::new(it), None)));
            let inner = net
                .add_router(Nat::new(kind).preserves_ports(preserves_ports), outer.map(|it| it.1));
            let (strictest, last) =
                outer.map_or((kind, inner), |(other, it)| (kind.max(other), it));
            expected.push((net.join_behind(Some(inner)), strictest, Some(net.outside_ip(last))));
        }
    }
    net.run_for(secs(10));
    for (host, kind, ip) in expected {
        let status = net.node(host).nat();
        assert_eq!((status.kind, status.is_settled), (kind, true));
        assert_eq!(status.outside[0].ip(), ip.unwrap_or(net.addr(host).ip()));
        assert_eq!(
            (status.is_reachable, status.relays.len()),
            (kind <= FullCone, if kind == Open { 0 } else { 2 })
        );
        assert_eq!(net.node(host).extra_sockets().count(), 0);
    }
    net.heal_to(6);
    net.everyone_speaks();
}

#[test]
fn thirteen_pairs_of_kinds_end_up_direct_and_two_work_by_relay() {
    for (at, one) in NatKind::KNOWN.into_iter().enumerate() {
        for other in NatKind::KNOWN.into_iter().skip(at) {
            for (kinds, portals) in [([one, other], 2), ([other, one], 2), ([one, other], 1)] {
                let mut net = Net::seeded(at as u64).with_portals(portals);
                let [first, second] = kinds.map(|kind| net.join_as(kind));
                net.run_for(secs(4));
                let is_hopeless = one >= PortRestricted && other == Symmetric;
                assert_eq!(net.is_relayed(first, second), is_hopeless, "{kinds:?}");
                net.say(first, vec![7; 100_000]);
                net.everyone_speaks();
                let relayed: u64 =
                    net.portals.iter().map(|&it| net.node(it).stats().bytes_relayed).sum();
                assert_eq!(relayed > 100_000, is_hopeless, "{kinds:?}");
            }
        }
    }
}

#[test]
fn one_portal_is_too_few_to_tell_the_kind_and_enough_for_a_channel_of_hosts_behind_nats() {
    let mut net = Net::seeded(2).with_portals(1);
    for kind in [Symmetric, PortRestricted, Restricted, FullCone].repeat(4) {
        net.join_as(kind);
    }
    net.heal_to(6);
    net.run_for(secs(10));
    let is_unknown =
        |status: &NatStatus| status.kind == Unknown && status.is_settled && !status.is_reachable;
    assert!(net.members.iter().all(|&it| is_unknown(net.node(it).nat())));
    net.everyone_speaks();

    net.join_as(Open);
    net.wait("a second helper to be found", |net| {
        net.members[..16].iter().all(|&it| net.kind(it) != Unknown)
    });
}

#[test]
fn a_link_starts_relayed_turns_direct_and_says_so() {
    let mut net = Net::seeded(3).with_portals(2);
    let [first, second] = [PortRestricted; 2].map(|kind| net.join_as(kind));
    net.run_for(secs(5));
    // Both routers forget, so that neither can reach the other until they have punched again.
    net.events(first);
    [first, second].into_iter().for_each(|host| net.change_address(host));
    net.chatter(first, secs(15));
    let relayed = |event| if let Event::Relayed(peers) = event { Some(peers) } else { None };
    let told: Vec<_> = net.events(first).into_iter().filter_map(relayed).collect();
    assert_eq!(told, [vec![net.id(second)], vec![]]);
    net.assert_all_delivered();
}

#[test]
fn a_link_survives_the_loss_of_its_relay_and_then_of_the_next() {
    let mut net = Net::seeded(4).with_portals(3);
    let [first, second] = [Symmetric; 2].map(|kind| net.join_as(kind));
    net.run_for(secs(5));
    let disturbed = net.disturbed_during(|net| {
        for _ in 0..2 {
            let relay = net.link(first, second).relay.unwrap();
            let portal = net.portals.iter().copied().find(|&it| net.addr(it) == relay).unwrap();
            net.crash(portal);
            net.chatter(second, secs(30));
            assert_ne!(net.link(first, second).relay, Some(relay));
        }
    });
    assert_eq!(disturbed, []);
    net.assert_all_delivered();
}

#[test]
fn routers_that_rebind_or_move_cost_no_neighbour_and_the_node_looks_again() {
    for kind in [FullCone, Restricted, PortRestricted, Symmetric] {
        let mut net = Net::seeded(5).with_portals(2);
        NatKind::KNOWN.into_iter().for_each(|other| _ = net.join_as(other));
        let router = router(&mut net, kind).unwrap();
        let host = net.join_behind(Some(router));
        net.run_for(secs(10));
        for moves in [false, true] {
            let before = net.node(host).nat().outside.clone();
            let disturbed = net.disturbed_during(|net| {
                net.rebind_router(router, moves);
                net.chatter(host, secs(20));
            });
            assert_eq!((disturbed, net.kind(host)), (vec![], kind));
            let after = &net.node(host).nat().outside;
            assert!(
                after[0].ip() == net.outside_ip(router) && (*after != before || kind == Symmetric)
            );
            for (&other, its) in net.members.iter().zip(NatKind::KNOWN) {
                assert_eq!(net.is_relayed(host, other), kind.needs_relay_to(its), "{kind} {its}");
            }
        }
        net.assert_all_delivered();
    }
}

#[test]
fn after_an_idle_hour_behind_routers_that_forget_in_thirty_seconds_a_message_is_prompt() {
    for config in [Config::default(), Config::low_power()] {
        let mut net = Net::seeded(6).with_portals(2);
        net.config = config;
        let hosts = [PortRestricted, PortRestricted, Symmetric].map(|kind| net.join_as(kind));
        net.run_for(secs(30));
        assert_eq!(net.disturbed_during(|net| net.run_for(secs(3600))), []);
        net.say(hosts[0], "still there?");
        net.run_for(millis(250));
        assert_eq!([1, 2].map(|at| net.received(hosts[at]).len()), [1, 1]);
        assert!(!net.is_relayed(hosts[0], hosts[1]));
        net.join_as(Symmetric);
        assert!(net.heal_to(6) < secs(5));
    }
}

#[test]
fn a_port_restricted_node_that_has_written_to_all_its_helpers_is_never_taken_for_open() {
    let mut net = Net::seeded(7).with_portals(2);
    (0..5).for_each(|_| _ = net.join_as(Open));
    let router = router(&mut net, PortRestricted).unwrap();
    let host = net.join_behind(Some(router));
    for second in 0..120 {
        if second % 20 == 19 {
            net.rebind_router(router, second % 40 == 39);
        }
        let is_wrong = |sim: &mut Sim| {
            sim.node(host).nat().kind < PortRestricted || sim.node(host).nat().is_reachable
        };
        assert!(!net.run_until(secs(1), is_wrong));
    }
    net.wait("the kind", |net| net.kind(host) == PortRestricted);
}

#[test]
fn hosts_behind_one_router_with_no_hairpin_link_locally_or_else_by_relay() {
    for kind in [FullCone, PortRestricted, Symmetric] {
        for (is_nested, hairpins) in [(false, false), (true, false), (true, true)] {
            let mut net = Net::seeded(8).with_portals(2);
            let shared = net.add_router(Nat::new(kind).hairpins(hairpins), None);
            let [first, second] = [(); 2].map(|()| {
                let own = is_nested.then(|| net.add_router(Nat::new(FullCone), Some(shared)));
                let host = net.join_behind(own.or(Some(shared)));
                net.run_for(secs(5));
                host
            });
            let is_hopeless = is_nested && (!hairpins || kind == Symmetric);
            assert_eq!(net.is_relayed(first, second), is_hopeless, "{kind} {is_nested} {hairpins}");
            net.everyone_speaks();
        }
    }
}

#[test]
fn two_symmetric_nats_are_passed_by_over_ipv6() {
    let mut net = Net::seeded(9).with_portals(2);
    let [first, second] = [Symmetric; 2].map(|kind| net.join_as(kind));
    net.add_ipv6(first);
    net.run_for(secs(10));
    assert!(net.is_relayed(first, second));
    net.add_ipv6(second);
    net.run_for(secs(2));
    assert!(!net.is_relayed(first, second));
    net.everyone_speaks();
}

#[test]
fn a_relay_keeps_to_its_quotas_and_everything_still_arrives() {
    let rate = 50_000;
    for config in [Config::portal().relay_rate(rate), Config::portal().relay_rate_per_link(rate)] {
        let mut net = Net::seeded(10).with_portals_of(1, config);
        let [first, _] = [Symmetric; 2].map(|kind| net.join_as(kind));
        net.say(first, vec![0; 1_000_000]);
        net.run_for(secs(10));
        let stats = net.node(net.portals[0]).stats();
        assert!(
            (5 * rate..11 * rate).contains(&stats.bytes_relayed) && stats.not_relayed > 0,
            "{stats:?}"
        );
        net.assert_all_delivered();
    }
}

#[test]
fn a_portal_that_will_not_relay_is_not_asked_to() {
    let mut net = Net::seeded(11).with_portals_of(2, Config::portal().relay_rate(0));
    let open = net.join_as(Open);
    let [first, second] = [Symmetric; 2].map(|kind| net.join_as(kind));
    net.heal_to(6);
    assert_eq!(net.link(first, second).relay, Some(net.addr(open)));
    net.everyone_speaks();
}

/// How many datagrams each member sends to `addr`'s host in ten minutes, after one has named it as
/// 48 members and half of the channel has crashed.
fn sent_to(addr: &str, config: Config) -> Vec<usize> {
    let victim: SocketAddr = addr.parse().unwrap();
    let mut net = Net::seeded(12);
    net.config = config;
    net = net.with_channel_of(5);
    let ghost = |n: u16| Contact::new(identity(1000 + n).peer_id(), (victim.ip(), 1 + n).into());
    let (liar, spec) = (net.add_host(), lobby().portal(net.addr(net.members[0])));
    net.join(liar, spec.known_members((0..48).map(ghost))).unwrap();
    let (counts, liars) = (Arc::new(Mutex::new(HashMap::new())), net.addr(liar));
    let tally = counts.clone();
    net.set_filter(move |it| {
        if it.to.ip() == victim.ip() && it.from != liars {
            assert!(it.bytes.len() <= 128);
            *tally.lock().unwrap().entry(it.from).or_default() += 1;
        }
        true
    });
    net.run_for(secs(10));
    (0..3).for_each(|_| net.crash(net.members[0]));
    net.run_for(secs(600));
    counts.lock().unwrap().values().copied().collect()
}

#[test]
fn an_address_that_never_answers_gets_a_few_small_probes_however_often_it_is_named() {
    let counts = sent_to("203.0.113.9:1", Config::default());
    assert!(!counts.is_empty() && counts.iter().all(|&count| count <= 17), "{counts:?}");
}

#[test]
fn a_public_node_dials_no_private_or_loopback_address_unless_it_is_told_to() {
    for addr in ["10.1.2.3:1", "192.168.0.1:1", "100.64.0.1:1", "127.0.0.1:1"] {
        assert_eq!(sent_to(addr, Config::default()), [0; 0], "{addr}");
    }
    assert_ne!(sent_to("10.1.2.3:1", Config::default().dial_private(true)), [0; 0]);
}

#[test]
fn every_member_ranks_the_open_player_with_the_best_line_as_the_host() {
    let mut net =
        Net::new(13, Network::default().latency(millis(20)..=millis(20)), lobby()).with_portals(2);
    [Symmetric, PortRestricted, Open].into_iter().for_each(|kind| _ = net.join_as(kind));
    net.config = Config::default().capacity_kbit(500_000);
    let best = net.join_as(Open);
    net.run_for(secs(600));
    for &host in &net.members {
        let ranked = net.node(host).rank_hosts(net.channel);
        let kinds: Vec<_> = ranked.iter().map(|it| it.nat).collect();
        assert_eq!(
            (ranked[0].peer, kinds),
            (net.id(best), vec![Open, Open, PortRestricted, Symmetric])
        );
        assert!(ranked.iter().all(|it| (599..620).contains(&it.uptime.as_secs())));
    }
}

#[test]
fn ranking_at_least_halves_the_relayed_links() {
    let scenario = Scenario::from_toml(include_str!("../../scenarios/nat.toml")).unwrap();
    let [ranked, blind] = [true, false].map(|ranking| {
        let report =
            scenario.clone().set("peers", 80).unwrap().set("nat.ranking", ranking).unwrap().run();
        assert_eq!((report.failures(), report.names_resolved), (vec![], Some(80)));
        report.relayed_links
    });
    assert!(blind > 20 && 2 * ranked <= blind, "{ranked} of {blind}");
}

#[test]
fn a_relayed_link_outlasts_a_crash_and_restart_of_its_only_relay() {
    let mut net = Net::seeded(14).with_portals(1);
    let ([first, _], portal) = ([Symmetric; 2].map(|kind| net.join_as(kind)), net.portals[0]);
    net.run_for(secs(5));
    let disturbed = net.disturbed_during(|net| {
        net.crash(portal);
        net.run_for(secs(1));
        net.restart(portal);
        net.chatter(first, secs(20));
    });
    assert_eq!(disturbed, []);
    net.assert_all_delivered();
}

#[test]
fn a_member_that_reaches_its_portals_by_ipv6_can_be_called_by_one_that_has_only_ipv4() {
    let mut net = Net::seeded(15).with_portals(2);
    let by_v6: Vec<_> =
        net.portals.clone().into_iter().map(|it| (net.add_ipv6(it), 4100).into()).collect();
    let router = router(&mut net, PortRestricted);
    let both = net.add_behind(router);
    net.add_ipv6(both);
    let spec = lobby().portals(by_v6).portals(net.portals.iter().map(|&it| net.addr(it)));
    net.join(both, spec).unwrap();
    net.run_for(secs(10));
    let relays = &net.node(both).nat().relays;
    assert!(relays.len() == 2 && relays[0].is_ipv4(), "{relays:?}");
    let newcomer = net.join_as(PortRestricted);
    assert_eq!(net.node(newcomer).neighbours(net.channel), [net.id(both)]);
}

#[test]
fn stun_servers_that_are_dead_or_have_one_address_take_no_portals_place() {
    let mut net = Net::seeded(16).with_portals(2);
    let plain = [(); 2].map(|()| net.add_host()).map(|host| net.addr(host));
    let dead = ["203.0.113.1:3478", "203.0.113.2:3478"].map(|it| it.parse().unwrap());
    for servers in [plain, dead] {
        let router = router(&mut net, Restricted);
        let host = net.add_behind(router);
        servers
            .into_iter()
            .for_each(|addr| net.call(host, |node, now| node.add_stun_server(now, addr)));
        net.enter(host, &net.portals.clone());
        net.wait("an answer", |net| net.node(host).nat().is_settled);
        assert_eq!(net.kind(host), Restricted);
    }
}

#[test]
fn a_member_that_names_two_portals_makes_one_ring_of_them() {
    let mut net = Net::seeded(17);
    net.portals = [(); 2].map(|()| net.add_host()).into();
    let first = net.join_as(Symmetric);
    net.run_for(secs(5));
    for portal in net.portals.clone() {
        net.portals = vec![portal];
        let newcomer = net.join_as(PortRestricted);
        net.run_for(secs(3));
        assert!(net.neighbours(newcomer).contains(&first));
    }
}
