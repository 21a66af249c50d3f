//! Members that misbehave. Each is a real node, whose relay's messages pass through a rogue.

use std::{collections::VecDeque, time::Duration};

use rand::{RngExt, SeedableRng, seq::IndexedRandom};
use relaygrid_core::{
    Bytes, ChannelId, Contact, Identity, Instant, Node, PeerId, Violation,
    internals::{
        self, Lane, Letter,
        bundle::{Content, Header, Origin, SignedHeader, body_hash},
        guard::{Accusation, Evidence, GuardMessage, Notice, Signed, Statement},
        message::{Envelope, Part},
        overlay::EdgeMessage,
        packet::LinkId,
        relay::RelayMessage,
    },
};

use crate::{
    Rng, Spam,
    spam::{Spammer, View},
};

/// How often a rogue that does not wait for traffic acts.
const INTERVAL: Duration = Duration::from_millis(500);
/// A flooder acts no more often, and makes up for that by sending several things at once.
const SPAM_INTERVAL: Duration = Duration::from_millis(10);

/// A way to misbehave, for [`Sim::corrupt`](crate::Sim::corrupt).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Cheat {
    /// Shows one neighbour another version of its next bundle, once.
    Fork,
    /// Changes a byte of every bundle that it relays.
    Alter,
    /// Relays no bundle, and says that it has them all.
    Drop,
    /// Relays nothing and says nothing.
    Withhold,
    /// Relays each bundle this much later.
    Delay(Duration),
    /// Sends each bundle that it relays a hundred times.
    Replay,
    /// Asks its neighbours thousands of questions a second.
    Flood,
    /// Raises alerts against others.
    Accuse,
    /// Sends proofs made of others' honest bundles, or of altered ones.
    Frame,
    /// Says that everything has come this many hops.
    Hops(u8),
    /// Forces edges on a victim, and relays nothing to it.
    Surround(Contact),
    /// Signs and sends a first message, with or without the right to.
    Heckle,
    /// Sends its neighbours so many things a second, as far as its links have room.
    Spam(Spam, u32),
}

pub(crate) struct Rogue {
    pub channel: ChannelId,
    cheat: Cheat,
    identity: Identity,
    rng: Rng,
    /// When it next acts of its own accord.
    next: Option<Instant>,
    is_spent: bool,
    held: VecDeque<(Instant, Letter)>,
    /// The last two headers of others that it has relayed.
    seen: [Option<SignedHeader>; 2],
    spammer: Option<Spammer>,
}

fn control(link: LinkId, part: Part) -> Letter {
    Letter { link, lane: Lane::Control, part, body: Bytes::new() }
}

fn notice(notice: Notice) -> Part {
    Part::Guard { message: GuardMessage::Notice { notice } }
}

impl Rogue {
    pub fn new(
        now: Instant,
        channel: ChannelId,
        cheat: Cheat,
        identity: Identity,
        seed: u64,
    ) -> Self {
        let is_active = matches!(
            cheat,
            Cheat::Flood | Cheat::Accuse | Cheat::Frame | Cheat::Surround(_) | Cheat::Heckle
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
            next: (is_active || spammer.is_some()).then_some(now),
            is_spent: false,
            held: VecDeque::new(),
            seen: [None, None],
            spammer,
        }
    }

    /// The keys that it may sign with, beside its own.
    pub fn made_up_keys(&self) -> impl Iterator<Item = PeerId> {
        self.spammer.iter().flat_map(|spammer| &spammer.made_up).map(Identity::peer_id)
    }

    pub fn deadline(&self) -> Option<Instant> {
        self.next.into_iter().chain(self.held.front().map(|&(at, _)| at)).min()
    }

    /// Returns whether it has sent anything.
    pub fn act(&mut self, now: Instant, node: &mut Node) -> bool {
        let mut letters = Vec::new();
        for letter in internals::intercept(node, self.channel) {
            self.meddle(now, node, letter, &mut letters);
        }
        letters
            .extend(std::iter::from_fn(|| self.held.pop_front_if(|it| it.0 <= now)).map(|it| it.1));
        let is_due = self.next.is_some_and(|at| at <= now);
        if is_due {
            self.next = Some(now + INTERVAL);
            letters.extend(self.scheme(now, node));
        }
        let has_sent = (is_due && self.spam(now, node)) || !letters.is_empty();
        letters.into_iter().for_each(|letter| internals::send(node, now, self.channel, letter));
        has_sent
    }

    /// Returns whether it has sent anything.
    fn spam(&mut self, now: Instant, node: &mut Node) -> bool {
        let (Cheat::Spam(kind, per_sec), Some(spammer)) = (self.cheat, &mut self.spammer) else {
            return false;
        };
        let interval = SPAM_INTERVAL.max(Duration::from_secs(1) / per_sec.max(1));
        self.next = Some(now + interval);
        let (channel, neighbours) = (self.channel, internals::neighbours(node, self.channel));
        let (wall_ms, lane) = (node.wall_time(now).as_millis() as u64, kind.lane());
        let relayed = self.seen[0].as_ref().map(|signed| signed.header.origin);
        let mut has_sent = false;
        for _ in 0..(interval.as_secs_f64() * f64::from(per_sec)).round() as u32 {
            // Each neighbour gets all of it, since a chain with a bundle missing would be refused.
            if !neighbours.iter().all(|&(link, _)| internals::has_room(node, channel, link, lane)) {
                break;
            }
            let mut message = None;
            for (place, &(link, target)) in neighbours.iter().enumerate() {
                if message.is_none() || spammer.is_aimed() {
                    let (_, bystander) = neighbours[(place + 1) % neighbours.len()];
                    let view = View { wall_ms, target, bystander, relayed };
                    message = spammer.next(&view, &mut self.rng);
                }
                match message.clone() {
                    Some((Envelope::Channel { part, .. }, body)) => {
                        internals::send(node, now, channel, Letter { link, lane, part, body })
                    }
                    Some((envelope, body)) => {
                        let bytes = Bytes::copy_from_slice(&envelope.seal(body).head);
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

    fn meddle(&mut self, now: Instant, node: &mut Node, mut letter: Letter, out: &mut Vec<Letter>) {
        let is_victims = |victim: Contact| {
            internals::neighbours(node, self.channel).contains(&(letter.link, victim.peer()))
        };
        let is_starved = self.cheat == Cheat::Withhold
            || matches!(self.cheat, Cheat::Surround(it) if { is_victims }(it));
        let (hops, header) = match &mut letter.part {
            Part::Relay { message: RelayMessage::Bundle { hops, header } } => (hops, header),
            Part::Relay { message: RelayMessage::Digests { digests, .. } } if is_starved => {
                digests.clear();
                return out.push(letter);
            }
            _ => return out.push(letter),
        };
        let is_own = header.header.origin.peer == self.identity.peer_id();
        if !is_own && self.seen[0].as_ref() != Some(header) {
            self.seen = [Some(header.clone()), self.seen[0].take()];
        }
        let altered = || {
            let mut body = letter.body.to_vec();
            body.last_mut().into_iter().for_each(|byte| *byte ^= 1);
            Bytes::from(body)
        };
        match self.cheat {
            _ if is_starved => return,
            Cheat::Fork if is_own && !std::mem::replace(&mut self.is_spent, true) => {
                letter.body = altered();
                *header = self
                    .sign(Header { body_hash: body_hash(&letter.body), ..header.header.clone() });
            }
            Cheat::Alter => letter.body = altered(),
            Cheat::Drop => return,
            Cheat::Delay(by) => return self.held.push_back((now + by, letter)),
            Cheat::Replay => out.extend(std::iter::repeat_n(letter.clone(), 99)),
            Cheat::Hops(claimed) => *hops = claimed,
            _ => {}
        }
        out.push(letter);
    }

    fn scheme(&mut self, now: Instant, node: &mut Node) -> Vec<Letter> {
        let (channel, neighbours) = (self.channel, internals::neighbours(node, self.channel));
        let to_all = |part: Part| {
            neighbours.iter().map(|&(link, _)| control(link, part.clone())).collect::<Vec<_>>()
        };
        match (self.cheat, self.seen.clone()) {
            (Cheat::Flood, _) => {
                let question = Part::Relay { message: RelayMessage::AskStarts };
                std::iter::repeat_n(to_all(question), 1000).flatten().collect()
            }
            (Cheat::Accuse, _) => {
                let known = node.known_members(channel);
                let accused = known.choose(&mut self.rng).map(Contact::peer);
                // Few enough that each is taken, so that all of them flood the channel.
                self.next = Some(now + Duration::from_secs(self.rng.random_range(5..15)));
                accused.map(|accused| to_all(self.accusation(accused))).unwrap_or_default()
            }
            (Cheat::Frame, [Some(mut later), earlier]) => {
                let earlier = earlier.filter(|_| self.rng.random()).unwrap_or_else(|| {
                    let real = later.clone();
                    later.header.body_hash = self.rng.random();
                    real
                });
                to_all(notice(Notice::Proof { evidence: Evidence::Fork { earlier, later }.into() }))
            }
            (Cheat::Surround(victim), _) if neighbours.iter().all(|it| it.1 != victim.peer()) => {
                internals::stretch(node, now, channel);
                let force = Part::Overlay { message: EdgeMessage::Force.into() };
                internals::connect(node, now, channel, victim)
                    .map(|link| control(link, force))
                    .into_iter()
                    .collect()
            }
            (Cheat::Heckle, _) => {
                let Some(epoch) = node.epoch(channel) else { return Vec::new() };
                let (origin, body) =
                    (Origin { peer: node.peer_id(), epoch }, Bytes::from_static(b"\x03boo"));
                let content = Content::Whole { count: 1 };
                let header = self.sign(Header {
                    origin,
                    index: 0,
                    first: 1,
                    content,
                    body_hash: body_hash(&body),
                    previous: [0; 32],
                });
                self.next = None;
                let letters =
                    to_all(Part::Relay { message: RelayMessage::Bundle { hops: 1, header } });
                letters
                    .into_iter()
                    .map(|it| Letter { lane: Lane::Bulk, body: body.clone(), ..it })
                    .collect()
            }
            _ => Vec::new(),
        }
    }

    fn accusation(&self, accused: PeerId) -> Part {
        let (witness, violation) = (self.identity.peer_id(), Some(Violation::Forgery));
        let content = Accusation { witness, accused, violation, note: String::new(), pass: None };
        let signature = internals::sign(&self.identity, &content.hash(self.channel));
        notice(Notice::Alert { accusation: Signed { content, signature }.into() })
    }
}
