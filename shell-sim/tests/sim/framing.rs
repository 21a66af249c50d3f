//! Nothing that an outsider or a member can ask of an honest node gets that node accused.

use relaygrid_sim::{
    internals::ring::{Id, Pointer, Record, Response, RingMessage},
    *,
};

use crate::{forging::*, net::*};

/// Well signed, as large as may be, and of no use.
pub fn junk_pointers(key: Id, count: u16, issued: std::time::Duration) -> Vec<Pointer> {
    let issued = issued.as_millis() as u64;
    let sign = |number| {
        let signer = identity(5000 + number);
        let value = vec![0; 128].into();
        let record =
            Record { key, signer: signer.peer_id(), issued, expires: issued + 3_000_000, value };
        internals::sign_pointer(&signer, record)
    };
    (0..count).map(sign).collect()
}

#[test]
fn a_member_that_passes_on_an_outsiders_large_response_is_neither_accused_nor_outvoted() {
    let mut net = Net::invited(1, Network::default(), owned_lobby(|terms| terms.quorum = 2), 6);
    let forwarder = net.members[2];
    for neighbour in net.neighbours(forwarder) {
        let response = Response {
            query: 9,
            best: None,
            pointers: junk_pointers(Id([3; 32]), 64, net.wall_time()),
            is_sure: true,
            hops: 1,
            relays: vec![net.id(neighbour), net.id(forwarder)],
        };
        let before = net.node(neighbour).stats().bytes_received;
        net.tell_ring(forwarder, RingMessage::Response { response: response.into() });
        net.run_for(secs(2));
        assert!(net.node(neighbour).stats().bytes_received > before + 8000, "it was not passed on");
    }
    net.say(forwarder, "still here");
    net.assert_all_delivered();
}

#[test]
fn the_longest_list_with_the_largest_payload_reaches_everyone_on_it_and_blames_nobody() {
    let mut net = Net::seeded(1).with_channel_of(6);
    for host in net.members.clone() {
        net.ring(host).join().unwrap();
    }
    net.run_for(secs(30));
    let absent = (1000..).map(|number| identity(number).peer_id());
    let list: Vec<_> =
        net.members.iter().map(|&host| net.id(host)).chain(absent).take(MAX_LIST_LEN).collect();
    for sender in net.members.clone() {
        net.ring(sender)
            .send_to_all(&list, vec![1; MAX_SPLIT_PAYLOAD], Splitting::default())
            .unwrap();
        net.run_for(secs(35));
        for host in net.members.clone() {
            let stats = net.node(host).stats();
            assert_eq!(
                (net.take_deliveries(host).len(), stats.violations, stats.over_limit),
                (1, 0, 0)
            );
        }
    }
}

#[test]
fn with_half_of_the_members_cheating_in_every_way_nobody_honest_is_blamed_or_goes_without() {
    let peers = crate::cheats::setting("CHEAT_PEERS", 44);
    let spec = owned_lobby(|terms| {
        terms.is_invited_only = true;
        terms.rate_limit = Some(RateLimit::per_second(60, 8000));
    });
    let mut net = Net::invited(3, Network::default(), spec, peers);
    let victim = Contact::new(net.id(net.members[2]), net.addr(net.members[2]));
    let mut ways = vec![
        Cheat::Fork,
        Cheat::Alter,
        Cheat::Drop,
        Cheat::Withhold,
        Cheat::Delay(secs(20)),
        Cheat::Replay,
        Cheat::Flood,
        Cheat::Accuse,
        Cheat::Frame,
        Cheat::Hops(255),
        Cheat::Surround(victim),
    ];
    ways.extend(Spam::ALL.iter().map(|&kind| Cheat::Spam(kind, 2)));
    let cheats: Vec<_> = net.members.iter().copied().skip(1).step_by(2).collect();
    for (&host, &way) in cheats.iter().zip(ways.iter().cycle()) {
        net.turn(host, Some(way));
        net.say(host, "a cheat's word");
    }
    for turn in 0..40 {
        net.say(net.members[turn % 10], "honest");
        net.run_for(millis(250));
    }
    let began = net.now();
    while net.audit().missing > 0 && net.now() - began < secs(300) {
        net.run_for(secs(1));
    }
    let audit = net.audit();
    println!(
        "{} of {peers} cheat: {} of {} delivered, the last {:.0?} after the traffic",
        cheats.len(),
        audit.owed - audit.missing - audit.in_gaps,
        audit.owed,
        net.now() - began
    );
    assert_eq!((audit.check(), audit.in_gaps), (Ok(()), 0));
}
