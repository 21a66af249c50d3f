//! The ring, with nodes that strangers cannot reach.

use std::collections::BTreeSet;

use relaygrid_sim::{NatKind::*, *};

use crate::{homes::router, net::*, ring::*};

/// A ring of open nodes, and guests that have joined it through the first two.
fn with_guests(open: usize, count: usize) -> (Cloud, Vec<Host>) {
    let mut cloud = Cloud::of(open);
    let portals: Vec<_> = cloud.nodes.iter().take(2).map(|&it| cloud.addr(it)).collect();
    let mut joins = Vec::new();
    for n in 0..count {
        let router = router(&mut cloud, [Symmetric, PortRestricted, Restricted][n % 3]);
        let guest = cloud.add_host_behind(router, identity(1000 + n as u16), Config::default());
        portals.iter().for_each(|&addr| cloud.ring(guest).add_portal(addr));
        joins.push((guest, cloud.ring(guest).join().unwrap()));
    }
    assert!(cloud.answers(&joins).into_iter().all(|it| it == Ok(RingAnswer::Published)));
    (cloud, joins.into_iter().map(|(guest, _)| guest).collect())
}

#[test]
fn guests_resolve_at_their_own_addresses_as_soon_as_published_and_carry_nobodys_traffic() {
    for open in [1, 12] {
        let (mut cloud, guests) = with_guests(open, 60);
        assert_eq!(cloud.resolve_each(&guests, Name::peer).0, 1.0);
        let sent = |cloud: &Cloud| {
            guests.iter().map(|&it| cloud.node(it).ring_stats().requests_sent).sum::<u64>()
        };
        cloud.run_for(secs(60));
        let (asker, before) = (cloud.nodes[0], sent(&cloud));
        assert_eq!(cloud.resolve_each(&cloud.nodes.clone(), Name::peer).0, 1.0);
        assert_eq!(cloud.holder(asker, &friendly("nobody")), Err(RingError::NotFound));
        assert_eq!(sent(&cloud), before);
        for &guest in &guests[..12] {
            let found = cloud.resolve(asker, &Name::peer(cloud.id(guest)), 1).unwrap();
            assert_eq!(found[0].addrs, cloud.node(guest).nat().outside);
        }
        assert!(cloud.nodes.iter().all(|&it| cloud.node(it).ring_stats().cached < open));
        let kept: usize = cloud.nodes.iter().map(|&it| cloud.node(it).ring_stats().guests).sum();
        assert_eq!(kept, 60 * open.min(3));
    }
}

#[test]
fn every_holder_of_a_name_is_found_whether_it_routes_or_not() {
    let ((mut cloud, guests), team) = (with_guests(8, 90), friendly("team"));
    let publish = |cloud: &mut Cloud, hosts: &[Host]| {
        let queries: Vec<_> = hosts
            .iter()
            .map(|&it| (it, cloud.ring(it).publish(team.clone(), None).unwrap()))
            .collect();
        assert!(cloud.answers(&queries).iter().all(Result::is_ok));
    };
    let mut holders = BTreeSet::new();
    for more in [guests[1..].to_vec(), cloud.nodes[..2].to_vec()] {
        publish(&mut cloud, &more);
        holders.extend(more.iter().map(|&it| cloud.id(it)));
        for asker in [guests[0], guests[1]].into_iter().chain(cloud.nodes.clone()) {
            let found = cloud.resolve(asker, &team, usize::MAX).unwrap();
            let found: BTreeSet<_> = found.iter().map(|it| it.peer).collect();
            assert_eq!(&found ^ &holders, BTreeSet::new(), "{asker:?}");
        }
    }
}

#[test]
fn a_guest_that_withdraws_closes_or_crashes_is_no_longer_found_and_one_that_moves_is() {
    let (mut cloud, guests) = with_guests(8, 5);
    let names = ["withdraws", "closes", "crashes", "moves"].map(friendly);
    guests.iter().zip(&names).for_each(|(&guest, name)| cloud.publish(guest, name));
    cloud.run_for(secs(10));
    cloud.ring(guests[0]).withdraw(&names[0]);
    cloud.close(guests[1]);
    cloud.crash(guests[2]);
    cloud.change_address(guests[3]);
    cloud.run_for(secs(8));
    for (name, limit) in names.iter().zip([2, 2, 15]) {
        let began = cloud.now();
        assert_eq!(cloud.holder(guests[4], name), Err(RingError::NotFound));
        assert!(cloud.now() - began < secs(limit), "{name}");
    }
    let found = cloud.resolve(guests[4], &names[3], 1).unwrap();
    assert_eq!(found[0].addrs, cloud.node(guests[3]).nat().outside);
}

#[test]
fn guests_outlast_their_certificates_their_keepers_and_their_portals() {
    let (mut cloud, guests) = with_guests(6, 12);
    cloud.run_for(secs(30));
    for gone in cloud.nodes.clone().into_iter().take(4) {
        cloud.crash(gone);
        cloud.run_for(secs(300));
    }
    cloud.run_for(secs(3600));
    assert_eq!(cloud.resolve_each(&guests, Name::peer).0, 1.0);
}

#[test]
fn a_guest_sends_a_list_to_guests_and_finds_their_keys() {
    let (mut cloud, guests) = with_guests(10, 30);
    let mut peers: Vec<_> = guests[1..].iter().map(|&it| cloud.id(it)).collect();
    peers.sort();
    let sent = cloud.ask(guests[0], |ring| ring.send_to_all(&peers, "hi", Splitting::default()));
    assert!(matches!(sent, Ok(RingAnswer::Sent(receipt)) if receipt.reached == peers));
    assert!(guests[1..].iter().all(|&it| cloud.take_deliveries(it).len() == 1));

    let keys: Vec<_> = (1..9).map(|n| [n]).collect();
    for key in &keys {
        assert_eq!(
            cloud.ask(guests[usize::from(key[0])], |ring| ring.publish_key(key)),
            Ok(RingAnswer::Published)
        );
    }
    let Ok(RingAnswer::Keys(found)) =
        cloud.ask(guests[0], |ring| ring.find_keys(&keys, Splitting::default()))
    else {
        panic!("no keys")
    };
    assert!(
        found
            .into_iter()
            .map(|it| it.unwrap()[0].peer)
            .eq(guests[1..9].iter().map(|&it| cloud.id(it)))
    );
}

#[test]
fn a_full_cone_starts_as_a_guest_and_routes_once_it_knows_what_it_is() {
    let mut cloud = Cloud::of(4);
    let (router, portal) = (router(&mut cloud, FullCone), cloud.nodes[0]);
    let (host, addr) =
        (cloud.add_host_behind(router, identity(99), Config::default()), cloud.addr(portal));
    cloud.ring(host).add_portal(addr);
    cloud.publish(host, &friendly("cone"));
    assert!(!cloud.node(host).nat().is_reachable);
    cloud.run_for(secs(20));
    assert_eq!(
        (cloud.node(host).nat().kind, cloud.node(portal).ring_stats().cached),
        (FullCone, 5)
    );
    assert_eq!(cloud.holder(portal, &friendly("cone")), Ok(cloud.id(host)));
}

#[test]
fn guests_are_found_again_soon_after_their_only_portal_restarts() {
    for is_clean in [true, false] {
        let (mut cloud, guests) = with_guests(1, 4);
        let portal = cloud.nodes[0];
        cloud.run_for(secs(50));
        is_clean.then(|| cloud.close(portal));
        cloud.run_for(secs(1));
        cloud.restart(portal);
        cloud.run_for(secs(if is_clean { 6 } else { 14 }));
        assert_eq!(cloud.resolve_each(&guests, Name::peer).0, 1.0);
    }
}
