//! A member that misbehaves. It is a real node, whose broadcast messages pass through a `Cheater`.

use std::{collections::VecDeque, time::Duration};

use rand::{RngExt, SeedableRng, seq::IndexedRandom};
use relaygrid_core::{
    Bytes, ChannelId, Contact, Identity, Instant, Node, PeerId, Violation,
    internals::{
        self, Lane, Letter,
        broadcast::BroadcastMessage,
        bundle::{Content, Header, Origin, SignedHeader, body_hash},
        guard::{Accusation, Evidence, GuardMessage, Notice, Signed, Statement},
        message::{Envelope, Part},
        overlay::EdgeMessage,
        packet::LinkId,
    },
};

use crate::{
    cheat::Cheat,
    rng::Rng,
    spam::{SpamMessage, Spammer, View},
};

/// How often a cheater that does not wait for traffic acts.
const INTERVAL: Duration = Duration::from_millis(500);
/// A flooder acts no more often, and makes up for that by sending several things at once.
const SPAM_INTERVAL: Duration = Duration::from_millis(10);

struct Delayed {
    until: Instant,
    letter: Letter,
}

pub(crate) struct Cheater {
    pub channel: ChannelId,
    cheat: Cheat,
    identity: Identity,
    rng: Rng,
    /// When it next acts of its own accord.
    next_action: Option<Instant>,
    has_forked: bool,
    delayed: VecDeque<Delayed>,
    /// The last header of another origin that it has forwarded, and the one before that.
    last_header: Option<SignedHeader>,
    earlier_header: Option<SignedHeader>,
    spammer: Option<Spammer>,
}

fn control(link: LinkId, part: Part) -> Letter {
    Letter { link, lane: Lane::Control, part, body: Bytes::new() }
}

fn notice(notice: Notice) -> Part {
    Part::Guard { message: GuardMessage::Notice { notice } }
}

/// `body` with one bit changed.
fn altered(body: &[u8]) -> Bytes {
    let mut body = body.to_vec();
    if let Some(last) = body.last_mut() {
        *last ^= 1;
    }
    Bytes::from(body)
}

impl Cheater {
    pub fn new(
        now: Instant,
        channel: ChannelId,
        cheat: Cheat,
        identity: Identity,
        seed: u64,
    ) -> Self {
        let acts_unprompted = matches!(
            cheat,
            Cheat::Flood
                | Cheat::Accuse
                | Cheat::Frame
                | Cheat::Surround(_)
                | Cheat::Heckle
                | Cheat::Spam(..)
        );
        let mut rng = Rng::seed_from_u64(seed);
        let spammer = match cheat {
            Cheat::Spam(kind, _) => Some(Spammer::new(kind, channel, identity.clone(), &mut rng)),
            _ => None,
        };
        Self {
            channel,
            cheat,
            identity,
            rng,
            next_action: if acts_unprompted { Some(now) } else { None },
            has_forked: false,
            delayed: VecDeque::new(),
            last_header: None,
            earlier_header: None,
            spammer,
        }
    }

    /// The keys that it may sign with, beside its own.
    pub fn made_up_keys(&self) -> impl Iterator<Item = PeerId> {
        self.spammer.iter().flat_map(|spammer| &spammer.made_up).map(Identity::peer_id)
    }

    pub fn deadline(&self) -> Option<Instant> {
        self.next_action.into_iter().chain(self.delayed.front().map(|delayed| delayed.until)).min()
    }

    /// Passes on what the node wants to send, tampered with, and adds what is due of its own.
    /// Returns whether it has sent anything.
    pub fn act(&mut self, now: Instant, node: &mut Node) -> bool {
        let mut letters = Vec::new();
        for letter in internals::intercept(node, self.channel) {
            self.tamper(now, node, letter, &mut letters);
        }
        while let Some(due) = self.delayed.pop_front_if(|delayed| delayed.until <= now) {
            letters.push(due.letter);
        }
        let mut has_spammed = false;
        if self.next_action.is_some_and(|at| at <= now) {
            self.next_action = Some(now + INTERVAL);
            letters.extend(self.initiate(now, node));
            has_spammed = self.spam(now, node);
        }
        let has_sent = has_spammed || !letters.is_empty();
        for letter in letters {
            internals::send(node, now, self.channel, letter);
        }
        has_sent
    }

    /// Returns whether it has sent anything.
    fn spam(&mut self, now: Instant, node: &mut Node) -> bool {
        let (Cheat::Spam(kind, per_sec), Some(spammer)) = (self.cheat, &mut self.spammer) else {
            return false;
        };
        let interval = SPAM_INTERVAL.max(Duration::from_secs(1) / per_sec.max(1));
        self.next_action = Some(now + interval);
        let channel = self.channel;
        let neighbours = internals::neighbours(node, channel);
        let wall_ms = node.wall_time(now).as_millis() as u64;
        let lane = kind.lane();
        let forwarded = self.last_header.as_ref().map(|signed| signed.header.origin);
        let rounds = (interval.as_secs_f64() * f64::from(per_sec)).round() as u32;
        let mut has_sent = false;
        for _ in 0..rounds {
            // Each neighbour gets all of it, since a chain with a bundle missing would be refused.
            if !neighbours.iter().all(|&(link, _)| internals::has_room(node, channel, link, lane)) {
                break;
            }
            let mut message = None;
            for (index, &(link, target)) in neighbours.iter().enumerate() {
                if message.is_none() || spammer.is_aimed() {
                    let (_, bystander) = neighbours[(index + 1) % neighbours.len()];
                    let view = View { wall_ms, target, bystander, forwarded };
                    message = spammer.next(&view, &mut self.rng);
                }
                match message.clone() {
                    Some(SpamMessage { envelope: Envelope::Channel { part, .. }, body }) => {
                        internals::send(node, now, channel, Letter { link, lane, part, body })
                    }
                    Some(SpamMessage { envelope, body }) => {
                        let bytes = Bytes::copy_from_slice(&envelope.encode(body).head);
                        internals::send_bytes(node, now, channel, (link, lane), bytes);
                    }
                    None => continue,
                }
                has_sent = true;
            }
        }
        has_sent
    }

    fn sign(&self, header: Header) -> SignedHeader {
        SignedHeader {
            signature: internals::sign(&self.identity, &header.hash(self.channel)),
            header,
        }
    }

    /// Whether the neighbour on `link` is to get no bundles, and to hear of none.
    fn withholds_from(&self, node: &mut Node, link: LinkId) -> bool {
        match self.cheat {
            Cheat::Withhold => true,
            Cheat::Surround(victim) => {
                internals::neighbours(node, self.channel).contains(&(link, victim.peer()))
            }
            _ => false,
        }
    }

    /// Puts in `out` what is to be sent now in place of `letter`.
    fn tamper(&mut self, now: Instant, node: &mut Node, mut letter: Letter, out: &mut Vec<Letter>) {
        let is_withheld = self.withholds_from(node, letter.link);
        let (hops, header) = match &mut letter.part {
            Part::Relay { message: BroadcastMessage::Bundle { hops, header } } => (hops, header),
            Part::Relay { message: BroadcastMessage::Digests { digests, .. } } if is_withheld => {
                digests.clear();
                return out.push(letter);
            }
            _ => return out.push(letter),
        };
        let is_own = header.header.origin.peer == self.identity.peer_id();
        if !is_own && self.last_header.as_ref() != Some(header) {
            self.earlier_header = self.last_header.replace(header.clone());
        }
        match self.cheat {
            _ if is_withheld => return,
            Cheat::Fork if is_own && !self.has_forked => {
                self.has_forked = true;
                letter.body = altered(&letter.body);
                *header = self
                    .sign(Header { body_hash: body_hash(&letter.body), ..header.header.clone() });
            }
            Cheat::Missign if is_own && self.rng.random_ratio(1, 3) => header.signature[0] ^= 1,
            Cheat::Alter => letter.body = altered(&letter.body),
            Cheat::Drop => return,
            Cheat::Delay(by) => return self.delayed.push_back(Delayed { until: now + by, letter }),
            Cheat::Replay => out.extend(std::iter::repeat_n(letter.clone(), 99)),
            Cheat::Hops(claimed) => *hops = claimed,
            _ => {}
        }
        out.push(letter);
    }

    /// What the cheater sends of its own accord, apart from spam.
    fn initiate(&mut self, now: Instant, node: &mut Node) -> Vec<Letter> {
        let neighbours = internals::neighbours(node, self.channel);
        let to_all = |part: Part| -> Vec<Letter> {
            neighbours.iter().map(|&(link, _)| control(link, part.clone())).collect()
        };
        match self.cheat {
            Cheat::Flood => {
                let question = Part::Relay { message: BroadcastMessage::AskStarts };
                std::iter::repeat_n(to_all(question), 1000).flatten().collect()
            }
            Cheat::Accuse => {
                let known = node.known_members(self.channel);
                let accused = known.choose(&mut self.rng).map(Contact::peer);
                // Few enough that each is taken, so that all of them flood the channel.
                self.next_action = Some(now + Duration::from_secs(self.rng.random_range(5..15)));
                let Some(accused) = accused else { return Vec::new() };
                to_all(self.accusation(accused))
            }
            Cheat::Frame => self.false_proof().map(to_all).unwrap_or_default(),
            Cheat::Surround(victim)
                if neighbours.iter().all(|&(_, peer)| peer != victim.peer()) =>
            {
                internals::stretch(node, now, self.channel);
                let Some(link) = internals::connect(node, now, self.channel, victim) else {
                    return Vec::new();
                };
                vec![control(link, Part::Overlay { message: EdgeMessage::Force.into() })]
            }
            Cheat::Heckle => {
                let Some(epoch) = node.epoch(self.channel) else { return Vec::new() };
                self.next_action = None;
                let body = Bytes::from_static(b"\x03boo");
                let header = self.sign(Header {
                    origin: Origin { peer: node.peer_id(), epoch },
                    index: 0,
                    first: 1,
                    content: Content::Whole { count: 1 },
                    body_hash: body_hash(&body),
                    previous: [0; 32],
                });
                let mut letters =
                    to_all(Part::Relay { message: BroadcastMessage::Bundle { hops: 1, header } });
                for letter in &mut letters {
                    letter.lane = Lane::Bulk;
                    letter.body = body.clone();
                }
                letters
            }
            _ => Vec::new(),
        }
    }

    /// A "fork" made of two honest headers, or of one and an altered copy of it.
    fn false_proof(&mut self) -> Option<Part> {
        let mut later = self.last_header.clone()?;
        let earlier = match &self.earlier_header {
            Some(earlier) if self.rng.random() => earlier.clone(),
            _ => {
                let honest = later.clone();
                later.header.body_hash = self.rng.random();
                honest
            }
        };
        Some(notice(Notice::Proof { evidence: Evidence::Fork { earlier, later }.into() }))
    }

    fn accusation(&self, accused: PeerId) -> Part {
        let witness = self.identity.peer_id();
        let violation = Some(Violation::Forgery);
        let content = Accusation { witness, accused, violation, note: String::new(), pass: None };
        let signature = internals::sign(&self.identity, &content.hash(self.channel));
        notice(Notice::Alert { accusation: Signed { content, signature }.into() })
    }
}
