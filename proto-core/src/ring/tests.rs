//! One node of the ring with a peer that lies to it, and then a small ring of honest nodes.

use alloc::{boxed::Box, vec, vec::Vec};

use rand::SeedableRng;

use super::{certificates::millis, *};
use crate::{
    link::Remote,
    model::channel_spec::ChannelSpec,
    wire::{codec::Writer, ring::*},
};

const WALL: Duration = Duration::from_secs(1_800_000_000);
const NOW: Instant = Instant::ZERO;

fn identity(number: u8) -> Identity {
    Identity::from_secret([number; 32])
}

fn node() -> Ring {
    let mut ring = Ring::new(NOW, &Config::default(), identity(1), Rng::seed_from_u64(1));
    ring.set_wall(NOW, WALL);
    let addrs = vec![Remote::numbered(1).contact.addr];
    ring.set_reachability(
        NOW,
        NatKind::Unknown,
        Some(Reachability { addrs, is_reachable: true, ..Reachability::default() }),
    );
    ring.publish(NOW, Name::peer(identity(1).peer_id()), None).unwrap();
    ring.poll_event();
    ring
}

/// Returns what the node sends in turn.
fn hear(ring: &mut Ring, message: RingMessage, body: Bytes) -> Vec<RingMessage> {
    let heading = Heading { token: None, time: millis(WALL) };
    ring.handle(NOW, &|_| None, Remote::numbered(9).contact, heading, message, body);
    core::iter::from_fn(|| ring.poll_outgoing()).map(|outgoing| outgoing.message).collect()
}

fn claim(name: NameKey) -> Claim {
    let issued = millis(WALL);
    let addrs = vec![Remote::numbered(2).contact.addr];
    Claim {
        name,
        peer: identity(2).peer_id(),
        addrs,
        relays: Default::default(),
        routes: true,
        traits: Default::default(),
        issued,
        expires: issued + 60_000,
        endorsement: None,
    }
}

fn flood(ring: &mut Ring, claim: Claim) {
    let certificate = Certificate::sign(claim, &identity(2)).into();
    hear(ring, RingMessage::Flood { certificate, flooded: vec![] }, Bytes::new());
}

#[test]
fn a_false_expired_or_oversized_certificate_is_counted_and_never_cached_relayed_or_returned() {
    let victim = identity(3).peer_id();
    let guardian = identity(4);
    let me = identity(2);
    let alice = Name::friendly("alice").unwrap();
    let group = Name::group(guardian.peer_id());
    let vouched = |peer, until| Claim {
        endorsement: Some(Voucher::issue(&guardian, &group, peer, until).unwrap().0),
        ..claim(group.key)
    };
    let honest = claim(alice.key);
    let claims = [
        claim(NameKey::Peer { peer: victim }),
        Claim { peer: victim, ..honest.clone() },
        claim(group.key),
        vouched(victim, 2 * WALL),
        vouched(me.peer_id(), WALL + Duration::from_secs(1)),
        Claim { expires: honest.issued, ..honest.clone() },
        Claim {
            issued: honest.issued + 400_000,
            expires: honest.issued + 500_000,
            ..honest.clone()
        },
        Claim { addrs: honest.addrs.repeat(5), ..honest.clone() },
        Claim { expires: 2 * honest.issued, ..honest.clone() },
    ];
    let mut ring = node();
    for claim in claims {
        let bad = Some(Certificate::sign(claim.clone(), &me));
        let target = claim.name.id(claim.peer);
        let relays = vec![Hop { peer: victim, accepted: true }];
        let request = Request {
            query: 1,
            target,
            purpose: Purpose::Name,
            origin: None,
            best: bad.clone(),
            doubt: None,
            spare: 0,
            relays,
        };
        let response = Response {
            query: 1,
            best: bad.clone(),
            pointers: vec![],
            is_sure: true,
            hops: 1,
            relays: vec![victim, ring.parts.router.me],
        };
        for message in [
            RingMessage::Request { request: request.into() },
            RingMessage::Response { response: response.into() },
        ] {
            let [RingMessage::Response { response }] = &hear(&mut ring, message, Bytes::new())[..]
            else {
                panic!("no response")
            };
            assert_ne!(response.best, bad);
        }
        flood(&mut ring, claim);
    }
    let RingStats { cached, forged, expired, oversized, .. } = ring.stats();
    assert_eq!((cached, forged, expired, oversized), (0, 15, 6, 6));
    flood(&mut ring, honest);
    flood(&mut ring, vouched(me.peer_id(), 2 * WALL));
    assert_eq!(ring.stats().cached, 2);
}

#[test]
fn neither_an_older_certificate_nor_a_withdrawn_one_comes_back() {
    let mut ring = node();
    let old = claim(Name::friendly("alice").unwrap().key);
    let moved = Claim {
        issued: old.issued + 1,
        addrs: vec![Remote::numbered(7).contact.addr],
        ..old.clone()
    };
    flood(&mut ring, moved.clone());
    flood(&mut ring, old.clone());
    assert!(ring.parts.router.cache.iter().map(|(_, entry)| &entry.claim).eq([&moved]));
    flood(&mut ring, Claim { issued: old.issued + 2, addrs: vec![], ..old });
    flood(&mut ring, moved);
    assert_eq!(ring.stats().cached, 0);
}

fn request(relays: usize) -> Box<Request> {
    let relays = (0..relays).map(|n| Hop { peer: PeerId([n as u8; 32]), accepted: true }).collect();
    Box::new(Request {
        query: 1,
        target: Id([5; 32]),
        purpose: Purpose::Name,
        origin: None,
        best: None,
        doubt: None,
        spare: 2,
        relays,
    })
}

#[test]
fn a_dead_end_refuses_a_request_and_the_hop_limit_ends_one() {
    let mut ring = node();
    let mut ask =
        |relays| hear(&mut ring, RingMessage::Request { request: request(relays) }, Bytes::new());
    assert!(
        matches!(&ask(1)[..], [RingMessage::Refusal { request }] if !request.relays[1].accepted)
    );
    assert!(
        matches!(&ask(39)[..], [RingMessage::Response { response }] if !response.is_sure && response.best.is_some())
    );
    assert_eq!((ask(41), ring.stats().oversized), (vec![], 1));
}

#[test]
fn a_refused_request_goes_on_by_another_way() {
    let mut ring = node();
    flood(&mut ring, claim(NameKey::Peer { peer: identity(2).peer_id() }));
    let mut request = request(1);
    request.relays.extend([
        Hop { peer: ring.parts.router.me, accepted: true },
        Hop { peer: PeerId([9; 32]), accepted: false },
    ]);
    assert!(matches!(
        hear(&mut ring, RingMessage::Refusal { request }, Bytes::new())[..],
        [RingMessage::Request { .. }]
    ));
}

#[test]
fn a_forwarder_can_neither_change_a_payload_nor_add_a_recipient_nor_deliver_twice() {
    let mut origin = Ring::new(NOW, &Config::default(), identity(5), Rng::seed_from_u64(5));
    let mut ring = node();
    origin.set_wall(NOW, WALL);
    flood(&mut origin, claim(NameKey::Peer { peer: identity(2).peer_id() }));
    let mut share_for = |peer: PeerId| {
        origin
            .send_list(NOW, &|_| None, vec![peer.0], Some("real".into()), Splitting::default())
            .unwrap();
        let mut last_share = None;
        while let Some(outgoing) = origin.poll_outgoing() {
            if let RingMessage::Share { share } = outgoing.message {
                last_share = Some(share);
            }
        }
        last_share.unwrap()
    };
    let ours = share_for(ring.parts.router.me);
    let mut others = share_for(identity(6).peer_id());
    others.items = ours.items.clone();
    for (share, payload) in [(&ours, "fake"), (&others, "real"), (&ours, "real"), (&ours, "real")] {
        hear(&mut ring, RingMessage::Share { share: share.clone() }, payload.into());
    }
    let delivered: Vec<_> =
        core::iter::from_fn(|| ring.poll_delivery()).map(|delivery| delivery.payload).collect();
    assert_eq!((delivered, ring.stats().forged), (vec!["real".into()], 2));
}

#[test]
fn what_the_ring_keeps_of_a_private_channel_shows_neither_it_nor_its_member() {
    let mut ring = node();
    let spec = ChannelSpec::new("game", "lobby");
    let [right, wrong] = [1, 2].map(|n| spec.clone().secret(&[n; 16]).id());
    ring.visit(NOW, right, Duration::from_secs(60), true);
    let [pointer] = &ring.parts.stores.pointers.get(pointers::channel_key(right))[..] else {
        panic!("not one pointer")
    };
    let kept = Vec::new().put(pointer).clone();
    let member = Contact::new(ring.parts.router.me, Remote::numbered(1).contact.addr);
    for secret in [&right.0[..], &spec.id().0, &member.peer.0, &[192, 0, 2, 1]] {
        assert!(!kept.windows(secret.len()).any(|part| part == secret));
    }
    assert_eq!(
        [right, wrong, spec.id()].map(|id| pointers::open(id, pointer)),
        [Some(member), None, None]
    );
}

const ROUTERS: usize = 8;
const GUESTS: usize = 2;

struct Member {
    ring: Ring,
    contact: Contact,
    is_alive: bool,
}

/// A few nodes that pass their messages to each other at once, with no links.
struct Network {
    now: Instant,
    members: Vec<Member>,
}

impl Network {
    /// Every node has joined through the first. The last ones are guests.
    fn joined() -> Self {
        let mut network = Self { now: Instant::ZERO, members: Vec::new() };
        for index in 0..ROUTERS + GUESTS {
            network.join(index as u8 + 1, index < ROUTERS);
        }
        network
    }

    fn join(&mut self, number: u8, is_reachable: bool) {
        let identity = Identity::from_secret([number; 32]);
        let peer = identity.peer_id();
        let addr = Remote::numbered(number).contact.addr;
        let rng = Rng::seed_from_u64(number.into());
        let mut ring = Ring::new(self.now, &Config::default(), identity, rng);
        ring.set_wall(self.now, WALL + (self.now - Instant::ZERO));
        let reachability = Reachability { addrs: vec![addr], is_reachable, ..Default::default() };
        ring.set_reachability(self.now, NatKind::Unknown, Some(reachability));
        if let Some(portal) = self.members.first() {
            ring.add_portal(self.now, portal.contact.addr);
        }
        self.members.push(Member { ring, contact: Contact::new(peer, addr), is_alive: true });
        self.publish(self.members.len() - 1, Name::peer(peer));
    }

    fn publish(&mut self, index: usize, name: Name) {
        let answer = self.ask(index, |ring, now| ring.publish(now, name, None));
        assert_eq!(answer, RingAnswer::Published);
    }

    /// Has one node make a query, and runs the network until the answer has come.
    fn ask(
        &mut self,
        index: usize,
        query: impl FnOnce(&mut Ring, Instant) -> Result<QueryId, RingError>,
    ) -> RingAnswer {
        query(&mut self.members[index].ring, self.now).unwrap();
        loop {
            self.deliver_all();
            if let Some(RingEvent::Answered(_, answer)) = self.members[index].ring.poll_event() {
                return answer.unwrap();
            }
            let deadlines = self.alive().filter_map(|member| member.ring.deadline());
            let now = deadlines.min().unwrap().max(self.now);
            self.now = now;
            for member in self.alive() {
                member.ring.handle_timeout(now, &|_| None, &|_, _| false);
            }
        }
    }

    fn alive(&mut self) -> impl Iterator<Item = &mut Member> {
        self.members.iter_mut().filter(|member| member.is_alive)
    }

    fn next_message(&mut self) -> Option<(Contact, Outgoing)> {
        self.alive().find_map(|member| Some((member.contact, member.ring.poll_outgoing()?)))
    }

    fn deliver_all(&mut self) {
        let now = self.now;
        while let Some((from, Outgoing { to, token, message, body })) = self.next_message() {
            let receiver = self.alive().find(|member| match to {
                Target::Linked(peer) => member.contact.peer == peer,
                Target::Contact(contact) => member.contact.peer == contact.peer,
                Target::Address(addr) => member.contact.addr == addr,
            });
            if let Some(Member { ring, .. }) = receiver {
                let heading = Heading { token, time: ring.wall(now) };
                ring.handle(now, &|_| None, from, heading, message, body);
            }
        }
    }

    fn peers(&self, indices: impl IntoIterator<Item = usize>) -> Vec<PeerId> {
        let mut peers: Vec<_> =
            indices.into_iter().map(|index| self.members[index].contact.peer).collect();
        peers.sort_unstable();
        peers
    }
}

#[test]
fn a_list_reaches_each_live_peer_once_and_its_receipt_names_the_dead() {
    let mut network = Network::joined();
    network.members[3].is_alive = false;
    let everyone = network.peers(0..ROUTERS + GUESTS);
    for how in [Splitting::default().direct(false), Splitting::default().parts(3).unwrap()] {
        let list = everyone.iter().map(|peer| peer.0).collect();
        let answer = network
            .ask(1, |ring, now| ring.send_list(now, &|_| None, list, Some("hello".into()), how));
        let RingAnswer::Sent(receipt) = answer else { panic!("no receipt") };
        assert_eq!(receipt.missed, network.peers([3]));
        for member in network.alive() {
            assert_eq!(member.ring.poll_delivery().unwrap().payload, "hello");
            assert!(!member.ring.has_delivery());
        }
    }
}

#[test]
fn a_list_of_keys_gives_the_holders_of_each_in_the_order_asked() {
    let mut network = Network::joined();
    for (holder, key) in [(2, b"a"), (5, b"a"), (6, b"c")] {
        network.ask(holder, |ring, now| ring.publish_key(now, key));
    }
    let items = [b"c", b"b", b"a"].map(|key| Id::of_key(key).0).to_vec();
    let how = Splitting::default();
    let answer = network.ask(ROUTERS, |ring, now| ring.send_list(now, &|_| None, items, None, how));
    let RingAnswer::Keys(found) = answer else { panic!("no keys") };
    let counts: Vec<_> = found.iter().map(|holders| holders.as_ref().map(Vec::len)).collect();
    assert_eq!(counts, [Some(1), Some(0), Some(2)]);
}

#[test]
fn every_live_holder_of_a_name_is_found_whether_it_routes_or_is_a_guest() {
    let mut network = Network::joined();
    let name = Name::friendly("team").unwrap();
    let holders_found = |network: &mut Network| {
        let answer = network.ask(1, |ring, now| ring.resolve(now, Some(&name), 10));
        let RingAnswer::Resolved(resolution) = answer else { panic!("not resolved") };
        resolution.instances.iter().map(|instance| instance.peer).collect::<Vec<_>>()
    };
    for guest in [ROUTERS, ROUTERS + 1] {
        network.publish(guest, name.clone());
    }
    assert_eq!(holders_found(&mut network), network.peers([ROUTERS, ROUTERS + 1]));

    for router in [2, 4, 6] {
        network.publish(router, name.clone());
    }
    network.members[4].is_alive = false;
    assert_eq!(holders_found(&mut network), network.peers([2, 6, ROUTERS, ROUTERS + 1]));
}
