//! Names, keys, lists and the DNS gateway, on real sockets.

use std::{
    io::{ErrorKind, Read, Write},
    net::{Ipv4Addr, TcpStream, UdpSocket},
    time::{Duration, Instant},
};

use relaygrid_conformance::{PATIENCE, shells::Executor};
use relaygrid_mio::{Driver, RingAnswer, RingEvent};
use relaygrid_tokio::*;

use crate::{
    AsyncStd,
    handles::{lobby, loopback, next_message, on_both_shells},
};

fn wait<T>(future: impl Future<Output = T>) -> T {
    AsyncStd.wait(future)
}

fn name(text: &str) -> Name {
    text.parse().unwrap()
}

fn ring_of<const N: usize>(spawn: &dyn Fn(Setup) -> Node) -> [Node; N] {
    let nodes = [(); N].map(|()| spawn(loopback()));
    nodes[1..].iter().for_each(|node| node.ring().add_portal(nodes[0].local_addr()));
    nodes.iter().for_each(|node| wait(node.ring().join()).unwrap());
    nodes
}

fn holders(asker: &Node, name: &Name) -> Result<Vec<PeerId>, RingError> {
    let found = wait(asker.ring().resolve(name, usize::MAX))?;
    Ok(sorted(found.instances.iter().map(|it| it.peer)))
}

fn sorted(peers: impl IntoIterator<Item = PeerId>) -> Vec<PeerId> {
    let mut peers: Vec<_> = peers.into_iter().collect();
    peers.sort_unstable();
    peers
}

#[test]
fn a_name_leads_to_its_holders_until_they_withdraw_it_or_close() {
    on_both_shells(|spawn| {
        let [asker, a, b, _others @ ..] = ring_of::<8>(spawn);
        assert_eq!(holders(&asker, &name("shared")), Err(RingError::NotFound));
        for holder in [&a, &b] {
            wait(holder.ring().publish(name("Shared"), None)).unwrap();
        }
        assert_eq!(holders(&asker, &name("shared")), Ok(sorted([a.peer_id(), b.peer_id()])));
        let found = wait(asker.ring().resolve(&Name::peer(a.peer_id()), 1)).unwrap();
        assert_eq!(found.instances[0].addrs, [a.local_addr()]);

        a.ring().withdraw(&name("shared"));
        assert_eq!(holders(&asker, &name("shared")), Ok([b.peer_id()].into()));
        b.close_blocking().unwrap();
        assert_eq!(holders(&asker, &name("shared")), Err(RingError::NotFound));
        assert_eq!(holders(&b, &name("shared")), Err(RingError::Stopped));
    });
}

#[test]
fn a_groups_name_needs_its_voucher() {
    on_both_shells(|spawn| {
        let ([asker, member, thief], key) = (ring_of(spawn), generate_identity().unwrap());
        let (group, forever) = (Name::group(key.peer_id()), Duration::from_secs(1 << 36));
        let voucher = Voucher::issue(&key, &group, member.peer_id(), forever).ok();
        let stolen = wait(thief.ring().publish(group.clone(), voucher.clone()));
        assert_eq!(stolen, Err(RingError::NotEntitled));
        wait(member.ring().publish(group.clone(), voucher)).unwrap();
        assert_eq!(holders(&asker, &group), Ok([member.peer_id()].into()));
    });
}

#[test]
fn a_payload_reaches_each_peer_on_its_list_that_will_have_it() {
    on_both_shells(|spawn| {
        let [origin, shy, others @ ..] = ring_of::<12>(spawn);
        shy.ring().restrict_senders(Some(Vec::new()));
        let (reached, absent) =
            (sorted(others.iter().map(Node::peer_id)), generate_identity().unwrap().peer_id());
        let missed = sorted([shy.peer_id(), absent]);
        for direct in [false, true] {
            let (list, payload) =
                ([&reached[..], &missed].concat(), vec![u8::from(direct); MAX_SPLIT_PAYLOAD]);
            let how = Splitting::default().direct(direct);
            let receipt = wait(origin.ring().send_to_all(&list, payload.clone(), how)).unwrap();
            assert_eq!((&receipt.reached, &receipt.missed), (&reached, &missed));
            for node in &others {
                let delivery = wait(node.ring().recv()).unwrap();
                assert!(delivery.origin == origin.peer_id() && delivery.payload == payload);
            }
        }
    });
}

#[test]
fn a_list_of_keys_finds_their_holders() {
    on_both_shells(|spawn| {
        let ([asker, holders @ ..], keys) = (ring_of::<5>(spawn), ["a", "b", "c", "d", "absent"]);
        for (holder, key) in holders.iter().zip(keys) {
            wait(holder.ring().publish_key(key.as_bytes())).unwrap();
        }
        let found = wait(asker.ring().find_keys(&keys, Splitting::default())).unwrap();
        let found = found.into_iter().map(|it| it.unwrap().first().map(|holder| holder.peer));
        assert!(found.eq(holders.iter().map(|it| Some(it.peer_id())).chain([None])));
    });
}

#[test]
fn a_portal_that_is_in_no_channel_leads_to_open_and_private_ones() {
    on_both_shells(|spawn| {
        let [first, second] = ring_of(spawn);
        for spec in [lobby(), lobby().secret(&[7; 16])] {
            let [(channel, _), (_other, mut events)] = [&first, &second]
                .map(|it| spawn(loopback()).join(spec.clone().portal(it.local_addr())).unwrap());
            wait(channel.connected()).unwrap();
            channel.try_publish("found").unwrap();
            assert_eq!(next_message(&mut events).payload, "found");
        }
    });
}

#[test]
fn a_driver_publishes_resolves_and_is_sent_a_list() {
    let [other] = ring_of(&|setup| AsyncStd.spawn(setup));
    let (mut driver, started) = (Driver::bind(loopback()).unwrap(), Instant::now());
    let answer = |driver: &mut Driver, query| loop {
        assert!(started.elapsed() < PATIENCE);
        driver.poll().unwrap();
        if let Some(RingEvent::Answered(id, answer)) = driver.poll_ring_event() {
            assert_eq!(id, query);
            break answer.unwrap();
        }
    };
    driver.ring().add_portal(other.local_addr());
    let query = driver.ring().publish(name("game"), None).unwrap();
    assert_eq!(answer(&mut driver, query), RingAnswer::Published);
    let query = driver.ring().resolve(&Name::peer(other.peer_id()), 1).unwrap();
    let RingAnswer::Resolved(found) = answer(&mut driver, query) else { panic!("another answer") };
    assert_eq!(found.instances[0].addrs, [other.local_addr()]);

    let list = [driver.node().peer_id()];
    let sender = std::thread::spawn(move || {
        wait(other.ring().send_to_all(&list, "news", Splitting::default())).unwrap()
    });
    while !sender.is_finished() {
        driver.poll().unwrap();
    }
    assert_eq!(sender.join().unwrap().reached, list);
    assert_eq!(driver.poll_delivery().unwrap().payload, "news");
}

#[test]
fn a_gateway_gives_seeds_and_counts_junk() {
    on_both_shells(|spawn| {
        let (nodes, zone) = (ring_of::<3>(spawn), Zone::new("p2p", None).unwrap());
        let gateway = DnsGateway::bind(nodes[0].ring(), (Ipv4Addr::LOCALHOST, 0).into(), zone);
        let gateway = gateway.unwrap();
        let (addr, client) = (gateway.local_addr(), UdpSocket::bind("127.0.0.1:0").unwrap());
        for junk in [&[0; 3][..], &[0; 4000]] {
            client.send_to(junk, addr).unwrap();
        }
        let [seed] = dns_seeds(addr, "p2p").unwrap()[..] else { panic!("not one seed") };
        assert!(nodes.iter().any(|node| node.local_addr() == seed));
        assert_eq!(dns_seeds(addr, "elsewhere").unwrap_err().kind(), ErrorKind::NotFound);

        let mut stream = TcpStream::connect(addr).unwrap();
        stream.write_all(&[0, 1, 0]).unwrap();
        assert_eq!(stream.read(&mut [0]).unwrap(), 0);
        assert_eq!(gateway.dropped(), 3);
    });
}

/// A query over TCP for the address of `label` in the zone `p2p`.
fn tcp_query(id: u8, label: &str) -> Vec<u8> {
    let header = [0, id, 0, 0, 0, 1, 0, 0, 0, 0, 0, 0];
    let query =
        [&header[..], &[label.len() as u8], label.as_bytes(), b"\x03p2p\0\0\x01\0\x01"].concat();
    [&[0, query.len() as u8], &query[..]].concat()
}

/// The id and the response code of the next reply.
fn tcp_reply(stream: &mut TcpStream) -> (u8, u8) {
    let mut len = [0; 2];
    stream.read_exact(&mut len).unwrap();
    let mut reply = vec![0; u16::from_be_bytes(len).into()];
    stream.read_exact(&mut reply).unwrap();
    (reply[1], reply[3] & 0xf)
}

#[test]
fn a_gateway_answers_a_query_ahead_of_a_slow_one_and_beside_idle_connections() {
    const SERVER_FAILURE: u8 = 2;
    on_both_shells(|spawn| {
        // Its only portal is silent, so no name can be resolved.
        let ([node], silent) = (ring_of::<1>(spawn), UdpSocket::bind("127.0.0.1:0").unwrap());
        node.ring().add_portal(silent.local_addr().unwrap());
        let zone = Zone::new("p2p", None).unwrap();
        let gateway = DnsGateway::bind(node.ring(), (Ipv4Addr::LOCALHOST, 0).into(), zone).unwrap();
        let connect = || TcpStream::connect(gateway.local_addr()).unwrap();
        let mut idle: Vec<_> = (0..128).map(|_| connect()).collect();

        let mut stream = connect();
        stream.write_all(&[tcp_query(1, "alice"), tcp_query(2, "_ns")].concat()).unwrap();
        assert_eq!([tcp_reply(&mut stream), tcp_reply(&mut stream)], [(2, 0), (1, SERVER_FAILURE)]);
        assert_eq!(idle[0].read(&mut [0]).unwrap(), 0);
    });
}
