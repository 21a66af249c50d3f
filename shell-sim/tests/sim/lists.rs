//! One payload for many peers, and one question for many keys.

use relaygrid_sim::*;

use crate::{net::*, ring::*};

/// Runs `act`, and returns how much of what `count` counts the first node and the busiest sent.
fn load(
    cloud: &mut Cloud,
    count: fn(RingStats) -> u64,
    act: impl FnOnce(&mut Cloud),
) -> (u64, u64) {
    let counts = |cloud: &Cloud| {
        cloud.nodes.iter().map(|&it| count(cloud.node(it).ring_stats())).collect::<Vec<_>>()
    };
    let before = counts(cloud);
    act(cloud);
    let sent: Vec<_> =
        counts(cloud).into_iter().zip(before).map(|(after, before)| after - before).collect();
    (sent[0], sent.into_iter().max().unwrap())
}

fn send(cloud: &mut Cloud, to: &[Host], how: Splitting) -> Receipt {
    let peers: Vec<_> = to.iter().map(|&node| cloud.id(node)).collect();
    let Ok(RingAnswer::Sent(receipt)) =
        cloud.ask(cloud.nodes[0], |ring| ring.send_to_all(&peers, "news", how))
    else {
        panic!("no receipt")
    };
    receipt
}

#[track_caller]
fn assert_got_it_once(cloud: &mut Cloud, recipients: &[Host]) {
    for node in cloud.nodes.clone() {
        let got: Vec<_> =
            cloud.take_deliveries(node).into_iter().map(|it| (it.origin, it.payload)).collect();
        assert_eq!(
            got,
            Vec::from_iter(
                recipients.contains(&node).then(|| (cloud.id(cloud.nodes[0]), "news".into()))
            )
        );
    }
}

#[test]
fn a_list_reaches_each_recipient_once_and_loads_no_node_as_single_sends_would() {
    let mut cloud = Cloud::of(size(300));
    let (origin, count) = (cloud.nodes[0], (cloud.nodes.len() / 5).max(150));
    let mut by_place = cloud.nodes[1..].to_vec();
    by_place.sort_by_key(|&node| Name::peer(cloud.id(node)).ring_id());
    let (shares, routed) =
        (|stats: RingStats| stats.shares_sent, Splitting::default().direct(false));
    for (kind, recipients) in
        [("spread out", cloud.nodes[1..=count].to_vec()), ("clustered", by_place[..count].to_vec())]
    {
        let (own, busiest) = load(&mut cloud, shares, |cloud| {
            assert_eq!(send(cloud, &recipients, routed).missed, [])
        });
        assert_got_it_once(&mut cloud, &recipients);
        let (_, alone) = load(&mut cloud, shares, |cloud| {
            let peers: Vec<_> = recipients.iter().map(|&node| cloud.id(node)).collect();
            let sends: Vec<_> = peers
                .iter()
                .map(|&it| (origin, cloud.ring(origin).send_to_all(&[it], "news", routed).unwrap()))
                .collect();
            cloud.answers(&sends);
        });
        assert_got_it_once(&mut cloud, &recipients);
        println!(
            "{count} recipients, {kind}: the origin sent {own}, the busiest {busiest}, and one by one {alone}"
        );
        assert!(own == 2 && busiest * 10 < alone);

        assert_eq!(send(&mut cloud, &recipients, Splitting::default()).reached.len(), count);
        assert_got_it_once(&mut cloud, &recipients);
    }
    let (own, _) = load(&mut cloud, shares, |cloud| {
        _ = send(cloud, &by_place[..50], routed.parts(5).unwrap())
    });
    assert_eq!(own, 5);
}

#[test]
fn a_list_of_keys_finds_their_holders_and_loads_no_node_as_single_lookups_would() {
    let mut cloud = Cloud::of(size(200));
    let (nodes, count) = (cloud.nodes.clone(), (cloud.nodes.len() / 5).max(200));
    let (keys, holder) =
        (Vec::from_iter((0..count).map(|n| format!("file-{n}"))), |n: usize| nodes[1 + n % 20]);
    let stores: Vec<_> = (1..count)
        .map(|n| (holder(n), cloud.ring(holder(n)).publish_key(keys[n].as_bytes()).unwrap()))
        .collect();
    assert!(cloud.answers(&stores).iter().all(Result::is_ok));
    let (shares, how) = (|stats: RingStats| stats.shares_sent, Splitting::default());
    let (own, busiest) = load(&mut cloud, shares, |cloud| {
        let Ok(RingAnswer::Keys(found)) = cloud.ask(nodes[0], |ring| ring.find_keys(&keys, how))
        else {
            panic!("no keys")
        };
        let found = found
            .into_iter()
            .map(|all| all.map(|all| all.into_iter().map(|it| (it.peer, it.addrs)).collect()));
        let expected = (0..count).map(|n| {
            Some(Vec::from_iter(
                (n > 0).then(|| (cloud.id(holder(n)), vec![cloud.addr(holder(n))])),
            ))
        });
        assert_eq!(found.collect::<Vec<_>>(), expected.collect::<Vec<_>>());
    });
    let (_, alone) = load(&mut cloud, shares, |cloud| {
        let lookups: Vec<_> = keys
            .iter()
            .map(|key| (nodes[0], cloud.ring(nodes[0]).find_keys(&[key], how).unwrap()))
            .collect();
        cloud.answers(&lookups);
    });
    println!("{count} keys: the origin sent {own}, the busiest {busiest}, and one by one {alone}");
    assert!(own == 2 && busiest * 10 < alone);
}

#[test]
fn dead_forwarders_are_routed_around_and_the_receipt_says_who_was_reached() {
    // The second time they die with the list in their hands.
    for delay in [0, 500] {
        let mut cloud = Cloud::of(80);
        let (nodes, peers) = (
            cloud.nodes.clone(),
            Vec::from_iter(cloud.nodes[1..60].iter().map(|&it| cloud.id(it))),
        );
        let query = cloud
            .ring(nodes[0])
            .send_to_all(&peers, "news", Splitting::default().direct(false))
            .unwrap();
        cloud.run_for(millis(delay));
        nodes[55..].iter().for_each(|&node| cloud.crash(node));
        let [Ok(RingAnswer::Sent(receipt))] = &cloud.answers(&[(nodes[0], query)])[..] else {
            panic!("no receipt")
        };
        for (&node, peer) in nodes[1..55].iter().zip(&peers) {
            assert_eq!(
                (cloud.take_deliveries(node).len(), receipt.reached.contains(peer)),
                (1, true)
            );
        }
        assert!(delay > 0 || receipt.missed.len() == 5);
    }
}

#[test]
fn a_node_that_restricts_senders_neither_takes_nor_forwards_a_strangers_list() {
    let mut cloud = Cloud::of(40);
    let (nodes, friend) = (cloud.nodes.clone(), cloud.id(cloud.nodes[39]));
    nodes[30..].iter().for_each(|&node| cloud.ring(node).restrict_senders(Some(vec![friend])));
    let receipt = send(&mut cloud, &nodes[1..], Splitting::default());
    assert_eq!((receipt.reached.len(), receipt.missed.len()), (29, 10));
    assert_got_it_once(&mut cloud, &nodes[1..30]);
    assert!(nodes[30..].iter().all(|&node| cloud.node(node).ring_stats().shares_sent == 0));
}

#[test]
fn a_pointer_outlives_its_keepers_and_its_lifetime_but_not_its_withdrawal() {
    let mut cloud = Cloud::of(5);
    let (holder, asker) = (cloud.nodes[0], cloud.nodes[1]);
    let holders = |cloud: &mut Cloud| match cloud
        .ask(asker, |ring| ring.find_keys(&["key"], Splitting::default()))
    {
        Ok(RingAnswer::Keys(found)) => found[0].as_ref().map(Vec::len),
        other => panic!("{other:?}"),
    };
    assert_eq!(cloud.ask(holder, |ring| ring.publish_key(b"key")), Ok(RingAnswer::Published));
    for _ in 0..30 {
        let newcomer = cloud.add(Some(holder));
        cloud.ask(newcomer, |ring| ring.join()).unwrap();
    }
    for at in 2..5 {
        let node = cloud.nodes[at];
        cloud.crash(node);
    }
    assert_eq!(holders(&mut cloud), Some(1));
    cloud.run_for(secs(4000));
    assert_eq!(holders(&mut cloud), Some(1));
    cloud.ring(holder).withdraw_key(b"key");
    cloud.run_for(secs(5));
    assert_eq!(holders(&mut cloud), Some(0));
}

#[test]
fn a_list_that_cannot_be_sent_is_refused_with_the_reason() {
    let mut cloud = Cloud::of(2);
    let (inside, outside, how) = (cloud.nodes[0], cloud.add(None), Splitting::default());
    let peers = vec![cloud.id(inside); MAX_LIST_LEN + 1];
    assert_eq!(cloud.ring(outside).send_to_all(&peers[..1], "x", how), Err(RingError::NotInRing));
    assert!(matches!(
        cloud.ring(inside).send_to_all(&peers, "x", how),
        Err(RingError::TooLarge { .. })
    ));
    assert_eq!(
        cloud.ask(inside, |ring| ring.send_to_all(&[], "x", how)),
        Ok(RingAnswer::Sent(Receipt::default()))
    );

    // The largest list and payload fit the links, even when none of it can be split off.
    let strangers: Vec<_> =
        (0..MAX_LIST_LEN as u16).map(|n| identity(1000 + n).peer_id()).collect();
    let answer =
        cloud.ask(inside, |ring| ring.send_to_all(&strangers, vec![0; MAX_SPLIT_PAYLOAD], how));
    assert!(
        matches!(answer, Ok(RingAnswer::Sent(receipt)) if receipt.missed.len() == MAX_LIST_LEN)
    );
    assert_eq!(cloud.node(cloud.nodes[1]).stats().violations, 0);
}

#[test]
fn a_node_that_is_cut_off_does_not_say_that_keys_have_no_holder() {
    let mut cloud = Cloud::of(20);
    let (asker, keys) = (cloud.nodes[3], ["a", "b"]);
    cloud.partition(&[asker]);
    let answer = cloud.ask(asker, |ring| ring.find_keys(&keys, Splitting::default()));
    assert_eq!(answer, Ok(RingAnswer::Keys(vec![None; 2])));
}
