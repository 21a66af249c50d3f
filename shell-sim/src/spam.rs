//! What a flooding cheat sends. All of it is well formed and well signed.

use rand::RngExt;
use relaygrid_core::{
    Bytes, ChannelId, Epoch, Identity, PeerId,
    internals::{
        self, Lane,
        broadcast::{BroadcastMessage, Digest, FlowRequest},
        bundle::{Content, Header, LatestHeader, Origin, SignedHeader, body_hash},
        codec::{Reader, Writer},
        guard::{Accusation, Evidence, GuardMessage, Notice, Signed},
        message::{DirectMessage, Envelope, Part},
        ring::{Heading, Id, Record, Response, RingMessage},
        roster::{Note, RosterMessage},
    },
};
use serde::{Deserialize, Serialize};

use crate::rng::Rng;

/// How many made-up keys publish, or prove themselves cheats. The audit must know them beforehand.
const MADE_UP_KEYS: usize = 1024;

/// What a [flooder](crate::Cheat::Spam) sends.
#[derive(Clone, Copy, Debug, Deserialize, Serialize, PartialEq, Eq)]
#[serde(rename_all = "kebab-case")]
#[non_exhaustive]
pub enum Spam {
    /// Messages of 100 bytes.
    Messages,
    /// Messages of 60,000 bytes.
    LargeMessages,
    /// Latest values of 1,000 bytes.
    Values,
    /// Messages that are each in a new epoch of its key.
    Epochs,
    /// Messages of made-up keys.
    Keys,
    /// The largest roster notes of its own.
    Notes,
    /// Roster notes of made-up keys.
    Members,
    /// Alerts of made-up keys.
    Alerts,
    /// True proofs against made-up keys.
    Proofs,
    /// Requests to be sent an origin again from its start.
    Rewinds,
    /// The largest direct messages.
    Directs,
    /// Responses of the ring that are too large to be passed on, and addressed on to another member.
    Responses,
}

impl Spam {
    /// Every kind.
    pub const ALL: &[Self] = {
        use Spam::*;
        &[
            Messages,
            LargeMessages,
            Values,
            Epochs,
            Keys,
            Notes,
            Members,
            Alerts,
            Proofs,
            Rewinds,
            Directs,
            Responses,
        ]
    };

    pub(crate) fn lane(self) -> Lane {
        match self {
            Self::Values => Lane::Unreliable,
            Self::Rewinds => Lane::Control,
            _ => Lane::Bulk,
        }
    }
}

pub(crate) struct Spammer {
    pub kind: Spam,
    channel: ChannelId,
    identity: Identity,
    pub made_up: Vec<Identity>,
    /// Not the epoch in which the cheater's node publishes.
    epoch: Epoch,
    /// How many messages it has made.
    count: u64,
    /// The hash of its last bundle.
    previous: [u8; 32],
    /// What fills a response. They are signed once, and sent again and again.
    pointers: Vec<internals::ring::Pointer>,
}

/// What the cheat has seen of the channel.
pub(crate) struct View {
    pub wall_ms: u64,
    /// The neighbour that is sent to, and another.
    pub target: PeerId,
    pub bystander: PeerId,
    /// An origin that the cheater has forwarded.
    pub forwarded: Option<Origin>,
}

#[derive(Clone)]
pub(crate) struct SpamMessage {
    pub envelope: Envelope,
    pub body: Bytes,
}

struct Bundle {
    signed: SignedHeader,
    body: Bytes,
}

fn random_epoch(rng: &mut Rng) -> Epoch {
    Reader(&rng.random::<[u8; 8]>()).last().expect("any 8 bytes")
}

fn random_key(rng: &mut Rng) -> Identity {
    Identity::from_secret(rng.random())
}

impl Spammer {
    pub fn new(kind: Spam, channel: ChannelId, identity: Identity, rng: &mut Rng) -> Self {
        let keys = if matches!(kind, Spam::Keys | Spam::Proofs) { MADE_UP_KEYS } else { 0 };
        Self {
            kind,
            channel,
            identity,
            made_up: (0..keys).map(|_| random_key(rng)).collect(),
            epoch: random_epoch(rng),
            count: 0,
            previous: [0; 32],
            pointers: Vec::new(),
        }
    }

    /// A bundle of one message, in an epoch in which each bundle has one.
    fn bundle(&self, author: &Identity, epoch: Epoch, index: u64, size: usize) -> Bundle {
        let mut body = Vec::new();
        body.put(&size).bytes(&vec![0; size]);
        let header = Header {
            origin: Origin { peer: author.peer_id(), epoch },
            index,
            first: index + 1,
            content: Content::Whole { count: 1 },
            body_hash: body_hash(&body),
            previous: if index == 0 { [0; 32] } else { self.previous },
        };
        let signature = internals::sign(author, &header.hash(self.channel));
        Bundle { signed: SignedHeader { header, signature }, body: body.into() }
    }

    fn note(&self, author: &Identity, sub_channels: Vec<String>) -> Part {
        let origin = Origin { peer: author.peer_id(), epoch: self.epoch };
        let note = Note { origin, version: self.count, is_listed: true, sub_channels };
        let signature = internals::sign(author, &note.hash(self.channel));
        let message = RosterMessage::Note { note, signature, author: None, life_ms: u32::MAX };
        Part::Roster { message }
    }

    fn response(&mut self, view: &View, rng: &mut Rng) -> Envelope {
        while self.pointers.len() < 64 {
            let signer = random_key(rng);
            let record = Record {
                key: Id([1; 32]),
                signer: signer.peer_id(),
                issued: view.wall_ms,
                expires: view.wall_ms + 86_000_000,
                value: vec![0; 128].into(),
            };
            self.pointers.push(internals::sign_pointer(&signer, record));
        }
        let response = Response {
            query: 1,
            best: None,
            pointers: self.pointers.clone(),
            is_sure: true,
            hops: 2,
            relays: vec![view.bystander, view.target],
        };
        let heading = Heading { token: None, time: view.wall_ms };
        Envelope::Ring { heading, message: RingMessage::Response { response: response.into() } }
    }

    /// Whether each neighbour is sent a message of its own.
    pub fn is_aimed(&self) -> bool {
        self.kind == Spam::Responses
    }

    /// The next message, unless there is nothing yet to make it of.
    pub fn next(&mut self, view: &View, rng: &mut Rng) -> Option<SpamMessage> {
        let index = self.count;
        self.count += 1;
        let broadcast = |message| Part::Relay { message };
        let notice =
            |notice| (Part::Guard { message: GuardMessage::Notice { notice } }, Bytes::new());
        let carry = |Bundle { signed, body }| {
            (broadcast(BroadcastMessage::Bundle { hops: 1, header: signed }), body)
        };
        let (part, body) = match self.kind {
            Spam::Messages | Spam::LargeMessages => {
                let size = if self.kind == Spam::Messages { 100 } else { 60_000 };
                let bundle = self.bundle(&self.identity, self.epoch, index, size);
                self.previous = bundle.signed.header.hash(self.channel);
                carry(bundle)
            }
            Spam::Values => {
                let origin = Origin { peer: self.identity.peer_id(), epoch: self.epoch };
                let header = LatestHeader { origin, seq: self.count };
                let payload = vec![0; 1000];
                let signature =
                    internals::sign(&self.identity, &header.hash(self.channel, &payload));
                (broadcast(BroadcastMessage::Latest { hops: 1, header, signature }), payload.into())
            }
            Spam::Epochs => carry(self.bundle(&self.identity, random_epoch(rng), 0, 100)),
            Spam::Keys => {
                let author = &self.made_up[index as usize % MADE_UP_KEYS];
                carry(self.bundle(author, random_epoch(rng), 0, 100))
            }
            Spam::Notes => {
                let names = (0..16).map(|name| format!("{:255}", 16 * index + name)).collect();
                (self.note(&self.identity, names), Bytes::new())
            }
            Spam::Members => (self.note(&random_key(rng), Vec::new()), Bytes::new()),
            Spam::Alerts => {
                let witness = random_key(rng);
                let accusation = Accusation {
                    witness: witness.peer_id(),
                    accused: view.target,
                    violation: None,
                    note: "!".repeat(200),
                    pass: None,
                };
                notice(Notice::Alert {
                    accusation: Signed::new(self.channel, accusation, &witness).into(),
                })
            }
            Spam::Proofs => {
                let forker = &self.made_up[index as usize % MADE_UP_KEYS];
                let [earlier, later] =
                    [1, 2].map(|size| self.bundle(forker, self.epoch, 0, size).signed);
                notice(Notice::Proof { evidence: Evidence::Fork { earlier, later }.into() })
            }
            Spam::Rewinds => {
                let digest = Digest {
                    origin: view.forwarded?,
                    next: 0,
                    since: 0,
                    chain: [0; 16],
                    released: 0,
                    latest: 0,
                    flow: FlowRequest::Rewind,
                };
                (
                    broadcast(BroadcastMessage::Digests {
                        digests: vec![digest].into(),
                        complete: true,
                    }),
                    Bytes::new(),
                )
            }
            Spam::Directs => (
                Part::Direct { message: DirectMessage::Data },
                vec![0; relaygrid_core::MAX_DIRECT_SIZE].into(),
            ),
            Spam::Responses => {
                return Some(SpamMessage {
                    envelope: self.response(view, rng),
                    body: Bytes::new(),
                });
            }
        };
        Some(SpamMessage { envelope: Envelope::Channel { channel: self.channel, part }, body })
    }
}
