//! What a cheat signs and sends by hand, and owned channels to do it in.

use relaygrid_sim::{
    internals::{
        Lane, Letter,
        broadcast::BroadcastMessage,
        bundle::{Content, Header, LatestHeader, Origin, SignedHeader, body_hash},
        codec::{Reader, Writer},
        guard::{Evidence, GuardMessage, Notice},
        message::{Envelope, Part},
        ring::{Heading, RingMessage},
    },
    *,
};

use crate::net::*;

/// The key of the first member.
pub fn owner() -> Identity {
    identity(1)
}

pub fn owned_lobby(edit: impl FnOnce(&mut Terms)) -> ChannelSpec {
    let mut terms = Terms::default();
    edit(&mut terms);
    lobby().owned(&owner(), terms).unwrap()
}

pub fn origin(number: u16, epoch: u64) -> Origin {
    Origin { peer: identity(number).peer_id(), epoch: Reader(&epoch.to_be_bytes()).last().unwrap() }
}

/// One epoch of the key with this number, in which each bundle has one message.
#[derive(Clone)]
pub struct Story {
    pub origin: Origin,
    key: Identity,
    channel: ChannelId,
    pub index: u64,
    previous: [u8; 32],
}

impl Story {
    pub fn new(channel: ChannelId, number: u16, epoch: u64) -> Self {
        Self {
            origin: origin(number, epoch),
            key: identity(number),
            channel,
            index: 0,
            previous: [0; 32],
        }
    }

    pub fn sign(&mut self, payload: &[u8]) -> (SignedHeader, Bytes) {
        let mut body = Vec::new();
        body.put(&payload.len()).bytes(payload);
        let header = Header {
            origin: self.origin,
            index: self.index,
            first: self.index + 1,
            content: Content::Whole { count: 1 },
            body_hash: body_hash(&body),
            previous: self.previous,
        };
        (self.index, self.previous) = (self.index + 1, header.hash(self.channel));
        (
            SignedHeader { header, signature: internals::sign(&self.key, &self.previous) },
            body.into(),
        )
    }

    pub fn bundle(&mut self, payload: &[u8]) -> (Part, Bytes) {
        let (header, body) = self.sign(payload);
        (Part::Relay { message: BroadcastMessage::Bundle { hops: 1, header } }, body)
    }

    pub fn value(&self, seq: u64, payload: &[u8]) -> (Part, Bytes) {
        let header = LatestHeader { origin: self.origin, seq };
        let signature = internals::sign(&self.key, &header.hash(self.channel, payload));
        let message = BroadcastMessage::Latest { hops: 1, header, signature };
        (Part::Relay { message }, Bytes::copy_from_slice(payload))
    }

    /// A proof that it has forked at its next bundle.
    pub fn fork(&self) -> (Part, Bytes) {
        let [earlier, later] = [b"one", b"two"].map(|text| self.clone().sign(text).0);
        let notice = Notice::Proof { evidence: Evidence::Fork { earlier, later }.into() };
        (Part::Guard { message: GuardMessage::Notice { notice } }, Bytes::new())
    }
}

impl Net {
    /// A channel in which each member has a ticket for its own key.
    pub fn invited(seed: u64, network: Network, spec: ChannelSpec, members: usize) -> Self {
        let mut net = Net::new(seed, network, spec);
        for _ in 0..members {
            net.join_invited(&owner());
        }
        net.wait("everyone", |net| net.members.iter().all(|&host| net.status(host).is_connected()));
        net.run_for(secs(10));
        net
    }

    pub fn join_invited(&mut self, issuer: &Identity) -> Host {
        let (host, portals) = (self.add_behind(None), self.members.first().copied());
        self.spec =
            Invitation::new(&self.spec).for_peer(issuer, self.id(host), None).unwrap().spec();
        self.enter(host, portals.as_slice());
        host
    }

    /// Has a member send something to its neighbours at these places in its list.
    pub fn tell(
        &mut self,
        member: Host,
        places: std::ops::Range<usize>,
        (part, body): (Part, Bytes),
    ) {
        let channel = self.channel;
        self.call(member, |node, now| {
            let neighbours = internals::neighbours(node, channel).into_iter();
            for (link, _) in neighbours.take(places.end).skip(places.start) {
                let letter =
                    Letter { link, lane: Lane::Bulk, part: part.clone(), body: body.clone() };
                internals::send(node, now, channel, letter);
            }
        });
    }

    pub fn tell_all(&mut self, member: Host, message: (Part, Bytes)) {
        self.tell(member, 0..usize::MAX, message);
    }

    /// Has a node that is in no channel of ours send `to` a message of the ring.
    pub fn tell_ring(&mut self, to: Host, message: RingMessage) {
        let (stranger, to) = (self.add_host(), Contact::new(self.id(to), self.addr(to)));
        let own = self.join(stranger, ChannelSpec::new("test", "a stranger's")).unwrap();
        let link = self.call(stranger, |node, now| internals::connect(node, now, own, to)).unwrap();
        self.run_for(secs(1));
        let heading = Heading { token: None, time: self.wall_time().as_millis() as u64 };
        let bytes = Envelope::Ring { heading, message }.encode(Bytes::new()).head.to_vec().into();
        self.call(stranger, |node, now| {
            internals::send_bytes(node, now, own, (link, Lane::Bulk), bytes)
        });
    }

    /// The messages and values of `peer` that each member has been given since its events were last taken.
    pub fn words_of(&mut self, peer: PeerId) -> Vec<Vec<Bytes>> {
        let word = |event| match event {
            Event::Message(word) | Event::Latest(word) if word.origin == peer => Some(word.payload),
            _ => None,
        };
        let members = self.members.clone().into_iter();
        members.map(|host| self.events(host).into_iter().filter_map(word).collect()).collect()
    }

    #[track_caller]
    pub fn assert_all_heard(&mut self, peer: PeerId, expected: &[&[u8]]) {
        for (words, host) in self.words_of(peer).into_iter().zip(self.members.clone()) {
            if self.id(host) != peer {
                assert_eq!(words, expected, "at {host:?}");
            }
        }
    }
}
