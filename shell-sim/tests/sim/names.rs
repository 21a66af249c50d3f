//! Publishing and resolving names, and finding channels by theirs.

use relaygrid_sim::*;

use crate::{net::*, ring::*};

#[test]
fn every_node_is_resolved_in_a_few_hops_from_a_small_cache() {
    let mut cloud = Cloud::of(size(150));
    let nodes = cloud.nodes.clone();
    let (share, hops) = cloud.resolve_each(&nodes, Name::peer);
    let most = nodes.iter().map(|&node| cloud.node(node).ring_stats().cached).max().unwrap();
    println!(
        "{} nodes: {share} resolved in {hops:.2} hops, with at most {most} entries",
        nodes.len()
    );
    assert!(share == 1.0 && hops <= if nodes.len() > 1000 { 4.2 } else { 3.2 } && most <= 100);
}

#[test]
fn a_node_holds_many_names_and_each_is_resolved() {
    let mut cloud = Cloud::of(size(40));
    let (nodes, name) = (cloud.nodes.clone(), |peer| friendly(&format!("player-{peer:.10}")));
    let mut queries = Vec::new();
    for &node in &nodes {
        let own = name(cloud.id(node));
        queries.push((node, cloud.ring(node).publish(own, None).unwrap()));
        cloud.run_for(millis(5));
    }
    let many: Vec<_> = (0..20).map(|n| friendly(&format!("shop-{n}"))).collect();
    queries.extend(
        many.iter().map(|it| (nodes[7], cloud.ring(nodes[7]).publish(it.clone(), None).unwrap())),
    );
    assert!(cloud.answers(&queries).iter().all(Result::is_ok));
    let (share, hops) = cloud.resolve_each(&nodes, name);
    println!("{} nodes with a friendly name each: {share} resolved in {hops:.2} hops", nodes.len());
    assert!(share == 1.0 && hops <= 3.2);
    assert!(many.iter().all(|name| cloud.holder(nodes[20], name) == Ok(cloud.id(nodes[7]))));
}

#[test]
fn the_names_of_survivors_resolve_soon_after_a_mass_crash() {
    let mut cloud = Cloud::of(size(100));
    let (dead, alive) = cloud.nodes.split_at(cloud.nodes.len() * 3 / 10);
    let (dead, alive, crashed) = (dead.to_vec(), alive.to_vec(), cloud.now());
    dead.iter().for_each(|&node| cloud.crash(node));
    cloud.run_for(secs(10));
    let (early, _) = cloud.resolve_each(&alive, Name::peer);
    let (took, rest) = (cloud.now() - crashed - secs(10), crashed + secs(60) - cloud.now());
    cloud.run_for(rest);
    let (late, _) = cloud.resolve_each(&alive, Name::peer);
    println!("{early} resolved after 10 s, the slowest in {took:.1?}, and {late} after 60 s");
    assert!(early >= 0.99 && late == 1.0);
}

#[test]
fn two_rings_that_meet_become_one() {
    let mut cloud = Cloud::new(1);
    let [left, right] = [(); 2].map(|()| cloud.grow(size(100) / 2));
    cloud.run_for(secs(30));
    let (far, portal, met) = (Name::peer(cloud.id(right[3])), cloud.addr(right[9]), cloud.now());
    assert_eq!(cloud.holder(left[3], &far), Err(RingError::NotFound));
    cloud.ring(left[5]).add_portal(portal);
    let nodes = cloud.nodes.clone();
    while cloud.resolve_each(&nodes, Name::peer).0 < 1.0 {
        assert!(cloud.now() - met < secs(120));
        cloud.run_for(secs(10));
    }
    println!("{} nodes were one ring within {:.0?}", nodes.len(), cloud.now() - met);
}

#[test]
fn a_ring_that_was_split_becomes_one_again() {
    let mut cloud = Cloud::of(30);
    let nodes = cloud.nodes.clone();
    cloud.partition(&nodes[..15]);
    cloud.run_for(secs(2400));
    assert_eq!(cloud.resolve_each(&nodes, Name::peer).0, 0.0);
    cloud.heal();
    cloud.run_for(secs(180));
    assert_eq!(cloud.resolve_each(&nodes, Name::peer).0, 1.0);
}

#[test]
fn one_instance_or_all_are_found_in_a_large_group() {
    let members = size(80);
    let mut cloud = Cloud::of(members + 20);
    let (guardian, nodes) = (identity(60_000), cloud.nodes.clone());
    let (group, mut queries) = (Name::group(guardian.peer_id()), Vec::new());
    for &node in &nodes[20..] {
        let voucher =
            Voucher::issue(&guardian, &group, cloud.id(node), cloud.wall_time() + secs(3600))
                .unwrap();
        queries.push((node, cloud.ring(node).publish(group.clone(), Some(voucher)).unwrap()));
        cloud.run_for(millis(10));
    }
    assert!(cloud.answers(&queries).iter().all(Result::is_ok));
    cloud.run_for(secs(15));
    cloud.crash(nodes[20]);
    let mut expected: Vec<_> = nodes[21..].iter().map(|&node| cloud.id(node)).collect();
    expected.sort_unstable();
    assert!(expected.contains(&cloud.holder(nodes[1], &group).unwrap()));
    assert_eq!(cloud.resolve(nodes[2], &group, 10).unwrap().len(), 10);
    let started = cloud.now();
    for asker in [nodes[3], nodes[30]] {
        let found: Vec<_> =
            cloud.resolve(asker, &group, usize::MAX).unwrap().iter().map(|it| it.peer).collect();
        assert_eq!((found.len(), found == expected), (members - 1, true));
    }
    println!("all {} instances were found in {:.1?}", members - 1, (cloud.now() - started) / 2);
    assert_eq!(cloud.resolve_each(&nodes[21..], Name::peer).0, 1.0);
}

#[test]
fn only_the_entitled_hold_a_keys_a_groups_or_a_users_name_and_only_while_they_are() {
    let mut cloud = Cloud::of(10);
    let (authority, alice, thief, asker) =
        (identity(60_000), cloud.nodes[1], cloud.nodes[2], cloud.nodes[3]);
    let name = Name::user(authority.peer_id(), "Alice@example.org").unwrap();
    let voucher =
        Voucher::issue(&authority, &name, cloud.id(alice), cloud.wall_time() + secs(100)).unwrap();
    for (name, voucher) in [
        (name.clone(), None),
        (name.clone(), Some(voucher.clone())),
        (Name::peer(cloud.id(alice)), None),
    ] {
        assert_eq!(cloud.ring(thief).publish(name, voucher), Err(RingError::NotEntitled));
    }
    assert_eq!(
        cloud.ask(alice, |ring| ring.publish(name.clone(), Some(voucher))),
        Ok(RingAnswer::Published)
    );
    assert_eq!(
        cloud.holder(asker, &Name::user(authority.peer_id(), "alice@EXAMPLE.org").unwrap()),
        Ok(cloud.id(alice))
    );
    cloud.run_for(secs(100));
    assert_eq!(cloud.take_ring_events(alice), [RingEvent::Lapsed(name.clone())]);
    assert_eq!(cloud.holder(asker, &name), Err(RingError::NotFound));
}

#[test]
fn a_timeout_is_told_apart_from_a_name_that_nobody_has() {
    let mut cloud = Cloud::of(30);
    let (portal, holder, name) = (cloud.nodes[0], cloud.nodes[5], friendly("alice"));
    let asker = cloud.add(Some(portal));
    assert_eq!(cloud.holder(asker, &name), Err(RingError::NotFound));
    cloud.publish(holder, &name);
    assert_eq!(cloud.resolve(asker, &name, 1).unwrap()[0].addrs, [cloud.addr(holder)]);
    assert_eq!(cloud.node(asker).ring_stats().ids, 0, "asking takes no place in the ring");
    cloud.partition(&[asker]);
    assert_eq!(cloud.holder(asker, &name), Err(RingError::TimedOut));
    let router = cloud.nodes[9];
    cloud.partition(&[router]);
    assert_eq!(cloud.holder(router, &name), Err(RingError::TimedOut));
    cloud.heal();
    cloud.close(holder);
    cloud.run_for(secs(2));
    cloud.crash(holder);
    assert_eq!(cloud.holder(asker, &name), Err(RingError::NotFound));
}

#[test]
fn the_newest_certificate_wins_at_caches_that_were_offline_when_the_name_moved() {
    let mut cloud = Cloud::of(30);
    let (holder, name, offline) = (cloud.nodes[5], friendly("alice"), cloud.nodes[15..].to_vec());
    cloud.publish(holder, &name);
    offline.iter().for_each(|&node| _ = cloud.holder(node, &name).unwrap());
    offline.iter().for_each(|&node| cloud.sleep(node, secs(20), true));
    cloud.restart(holder);
    cloud.change_address(holder);
    let portal = cloud.addr(cloud.nodes[0]);
    cloud.ring(holder).add_portal(portal);
    cloud.publish(holder, &name);
    cloud.run_for(secs(30));
    for node in offline {
        assert_eq!(cloud.resolve(node, &name, 1).unwrap()[0].addrs, [cloud.addr(holder)]);
    }
}

#[test]
fn an_unchanged_name_resolves_throughout_three_lifetimes() {
    let mut cloud = Cloud::of(25);
    let (nodes, name) = (cloud.nodes.clone(), friendly("alice"));
    cloud.publish(nodes[5], &name);
    for asker in nodes.iter().cycle().take(90) {
        cloud.run_for(secs(61));
        assert_eq!(cloud.holder(*asker, &name), Ok(cloud.id(nodes[5])));
    }
    let before = cloud.node(nodes[7]).stats();
    cloud.run_for(secs(1800));
    let after = cloud.node(nodes[7]).stats();
    let rate = (after.bytes_sent - before.bytes_sent
        + 28 * (after.datagrams_sent - before.datagrams_sent))
        / 1800;
    println!("an idle node of the ring sends {rate} B/s");
    assert!(rate < 250);
}

#[test]
fn with_a_wall_clock_that_is_an_hour_off_the_error_names_the_clock_until_it_is_set_right() {
    for ahead in [true, false] {
        let mut cloud = Cloud::of(10);
        let (other, name) = (Name::peer(cloud.id(cloud.nodes[4])), friendly("alice"));
        let node = cloud.add(Some(cloud.nodes[0]));
        let wrong =
            if ahead { cloud.wall_time() + secs(3600) } else { cloud.wall_time() - secs(3600) };
        cloud.set_wall_time(node, wrong);
        let is_clock = |error| matches!(error, Some(RingError::Clock { ahead_secs }) if (ahead_secs > 0) == ahead && ahead_secs.abs().abs_diff(3600) < 2);
        assert!(is_clock(cloud.holder(node, &other).err()));
        assert!(is_clock(cloud.ask(node, |ring| ring.publish(name.clone(), None)).err()));
        assert!(cloud.holder(cloud.nodes[2], &other).is_ok(), "the others are not affected");

        let right = cloud.wall_time();
        cloud.set_wall_time(node, right);
        cloud.run_for(secs(30));
        assert_eq!(cloud.holder(cloud.nodes[3], &name), Ok(cloud.id(node)));
    }
}

fn enter(cloud: &mut Cloud, spec: &ChannelSpec, portal: usize) -> Host {
    let (member, portal) = (cloud.add(None), cloud.addr(cloud.nodes[portal]));
    cloud.join(member, spec.clone().portal(portal)).unwrap();
    member
}

#[test]
fn any_portal_leads_to_any_channel_even_for_seekers_that_start_together() {
    let mut cloud = Cloud::of(20);
    for spec in [lobby(), ChannelSpec::new("test", "other"), lobby().secret(&[7; 16])] {
        (0..12).for_each(|portal| _ = enter(&mut cloud, &spec, portal));
        assert!(cloud.run_until(secs(20), |sim| sim.graph(spec.id()).is_regular(6)));
        cloud.run_for(secs(300));
        let late = enter(&mut cloud, &spec, 19);
        assert!(
            cloud.run_until(secs(4), |sim| sim
                .node(late)
                .status(spec.id())
                .unwrap()
                .is_connected())
        );
        assert!(!cloud.take_events(late).contains(&(spec.id(), Event::Status(Status::Alone))));
    }
}

#[test]
fn islands_that_have_never_met_find_each_other_in_the_ring() {
    let mut cloud = Cloud::new(1);
    (0..2).for_each(|_| _ = cloud.grow(5));
    (0..20).for_each(|number| _ = enter(&mut cloud, &lobby(), number % 10));
    cloud.run_for(secs(60));
    assert_eq!(cloud.graph(lobby().id()).islands(), 2);
    let (one, other) = (cloud.nodes[0], cloud.addr(cloud.nodes[5]));
    cloud.ring(one).add_portal(other);
    assert!(cloud.run_until(secs(90), |sim| sim.graph(lobby().id()).is_regular(6)));
}

#[test]
fn a_private_channel_is_not_found_without_its_secret() {
    let mut cloud = Cloud::of(5);
    let specs = [lobby().secret(&[1; 16]), lobby().secret(&[2; 16]), lobby()];
    let members = specs.each_ref().map(|spec| enter(&mut cloud, spec, 0));
    cloud.run_for(secs(60));
    assert!(
        members
            .iter()
            .zip(&specs)
            .all(|(&it, spec)| cloud.node(it).status(spec.id()) == Some(Status::Alone))
    );
    assert_eq!(cloud.join(members[0], lobby().secret(&[1; 15])), Err(JoinError::Secret));
}

#[test]
fn a_portal_that_has_not_found_the_ring_denies_no_name() {
    let mut cloud = Cloud::of(2);
    let (first, holder, name) = (cloud.nodes[0], cloud.nodes[1], friendly("erin"));
    cloud.publish(holder, &name);
    cloud.partition(&[first]);
    let second = cloud.add(Some(first));
    let asker = cloud.add(Some(second));
    assert_eq!(cloud.holder(asker, &name), Err(RingError::TimedOut));
}

#[test]
fn a_portal_that_restarts_is_soon_in_the_ring_again() {
    for size in [2, 30] {
        let mut cloud = Cloud::of(size);
        let (portal, holder, name) = (cloud.nodes[0], cloud.nodes[1], friendly("carol"));
        cloud.publish(holder, &name);
        cloud.run_for(secs(45));
        cloud.close(portal);
        cloud.run_for(secs(2));
        cloud.restart(portal);
        cloud.run_for(secs(10));
        assert_eq!(cloud.holder(portal, &name), Ok(cloud.id(holder)));
    }
}

#[test]
fn the_last_node_of_a_ring_comes_to_say_that_nobody_has_a_name() {
    let mut cloud = Cloud::of(2);
    let (last, other) = (cloud.nodes[0], cloud.nodes[1]);
    cloud.crash(other);
    assert_eq!(cloud.holder(last, &friendly("bob")), Err(RingError::TimedOut));
    assert_eq!(cloud.holder(last, &friendly("bob")), Err(RingError::NotFound));
}

#[test]
fn an_asker_with_a_wrong_clock_does_not_mislead_a_lone_portal() {
    let mut cloud = Cloud::of(1);
    let portal = cloud.nodes[0];
    let (asker, wrong) = (cloud.add(Some(portal)), cloud.wall_time() + secs(3600));
    cloud.set_wall_time(asker, wrong);
    assert!(matches!(cloud.holder(asker, &friendly("bob")), Err(RingError::Clock { .. })));
    assert_eq!(cloud.holder(portal, &friendly("bob")), Err(RingError::NotFound));
}

#[test]
fn a_withdrawn_names_old_certificate_is_refused_by_a_node_that_has_seen_the_withdrawal() {
    use relaygrid_sim::internals::ring::{Claim, NameKey, RingMessage};

    let mut net = Net::seeded(1).with_channel_of(6);
    for host in net.members.clone() {
        net.ring(host).join().unwrap();
    }
    net.run_for(secs(20));
    let (gone, issued) = (identity(77), net.wall_time().as_millis() as u64);
    let holder = net.add_host_with(gone.clone(), Config::default());
    let claim = Claim {
        name: NameKey::Peer { peer: gone.peer_id() },
        peer: gone.peer_id(),
        addrs: vec![net.addr(holder)],
        relays: Default::default(),
        routes: true,
        traits: Default::default(),
        issued,
        expires: issued + 600_000,
        endorsement: None,
    };
    let withdrawal = Claim { addrs: Vec::new(), issued: issued + 1, ..claim.clone() };
    let witness = net.members[1];
    for claim in [withdrawal, claim] {
        let certificate = internals::certify(&gone, claim).into();
        net.tell_ring(witness, RingMessage::Flood { certificate, flooded: Vec::new() });
        net.run_for(secs(1));
    }
    assert_eq!(net.node(witness).ring_stats().expired, 1);
}

#[test]
fn a_query_in_a_hurry_is_answered_in_time_although_a_holder_has_crashed() {
    let mut cloud = Cloud::of(12);
    let (asker, holders) = (cloud.nodes[0], [cloud.nodes[5], cloud.nodes[7], cloud.nodes[9]]);
    cloud.publish(holders[0], &friendly("lone"));
    cloud.publish(holders[1], &friendly("pair"));
    cloud.publish(holders[2], &friendly("pair"));
    cloud.run_for(secs(5));
    cloud.crash(holders[0]);
    cloud.crash(holders[1]);
    for (name, expected) in
        [("lone", Err(RingError::NotFound)), ("pair", Ok(vec![cloud.id(holders[2])]))]
    {
        let began = cloud.now();
        let answer = cloud.ask(asker, |ring| {
            let query = ring.resolve(&friendly(name), 64)?;
            ring.hurry(query, secs(3));
            Ok(query)
        });
        let peers = answer.map(|answer| match answer {
            RingAnswer::Resolved(found) => {
                found.instances.iter().map(|holder| holder.peer).collect()
            }
            _ => Vec::new(),
        });
        assert_eq!(peers, expected);
        assert!(cloud.now() - began <= millis(3100));
    }
}
