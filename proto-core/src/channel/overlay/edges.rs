//! Making and parting edges: walks, reservations, requests and handovers.
//!
//! This is the mechanism. When to use it, and with whom, is decided above.

use alloc::vec::Vec;
use core::time::Duration;

use rand::seq::IteratorRandom;
use tracing::debug;

use super::{
    action::{Action, Actions},
    diameter,
    join::{handover::Handover, pinning::Pinning},
    offers::{Choosing, Offer, Taste},
    participant_link::Company,
    repair::{
        eclipse::Siege,
        lost_neighbours::{Failure, Lost},
        pairing,
    },
    slots::{Neighbour, REQUEST_LIFE, Slots},
};
use crate::{
    base::{
        contact::Contact,
        identity::PeerId,
        nat_kind::NatKind,
        random::Rng,
        time::{Instant, earliest},
    },
    link::Remote,
    model::{channel_rules::NeighbourRules, ranking::Ranking},
    wire::{
        overlay::{EdgeMessage, Walk},
        packet::LinkId,
    },
};

/// Enough to find the last free edge of a small channel.
const SPARE_STEPS: u8 = 48;
/// Each costs a newcomer about 50 ms.
const PICKY_STEPS: u8 = 12;
/// A member gives up one edge to force in this time. Further askers get a walk.
const FORCE_INTERVAL: Duration = Duration::from_secs(1);

/// A change of neighbours.
pub enum Change {
    Gained(Remote),
    /// `partner` has lost an edge too, and is the first to ask.
    Lost {
        partner: Option<Contact>,
    },
    Left(PeerId),
}

pub struct Edges {
    me: PeerId,
    pub rules: NeighbourRules,
    pub taste: Taste,
    rng: Rng,
    /// Whether this node has founded the channel or ever been connected to it.
    pub is_member: bool,
    pub slots: Slots,
    pub lost: Lost,
    pub company: Company,
    pub siege: Siege,
    /// Edges that a newcomer's first walks should bring. Their slots are not given to others, which
    /// would leave single holes that no edge can fill.
    pub expected: usize,
    /// The length of the walks that start here.
    pub walk_length: u8,
    /// Until then, one edge is taken even without room, and others are shed to make up for it.
    pub stretch_until: Instant,
    unforced_until: Instant,
    choosing: Choosing,
    pinning: Pinning,
    handover: Handover,
    pub actions: Actions,
    pub changes: Vec<Change>,
}

impl Edges {
    pub fn new(me: PeerId, rules: NeighbourRules, ranking: Ranking, rng: Rng) -> Self {
        Self {
            me,
            rules,
            taste: Taste { own: NatKind::Unknown, ranking },
            rng,
            is_member: false,
            slots: Slots::default(),
            lost: Lost::default(),
            company: Company::default(),
            siege: Siege::default(),
            expected: 0,
            walk_length: 0,
            stretch_until: Instant::ZERO,
            unforced_until: Instant::ZERO,
            choosing: Choosing::new(rules.rule),
            pinning: Pinning::default(),
            handover: Handover::default(),
            actions: Actions::default(),
            changes: Vec::new(),
        }
    }

    pub fn is_alone(&self) -> bool {
        self.slots.neighbours.is_empty()
    }

    fn taken(&self) -> usize {
        self.slots.taken() + self.pinning.promised(&self.slots)
    }

    /// Slots that are neither filled, asked for nor promised.
    pub fn holes(&self) -> usize {
        self.rules.degree.saturating_sub(self.taken())
    }

    /// Whether a stranger may have a hole.
    pub fn has_room(&self) -> bool {
        (self.is_member || !self.is_alone()) && self.holes() > 2 * self.expected
    }

    /// Whether nothing stands in the way of a new edge to `peer`.
    pub fn is_stranger(&self, now: Instant, peer: PeerId) -> bool {
        let is_known = self.slots.involves(peer) || self.handover.involves(peer);
        // A member that has lost everyone has more reason to blame itself.
        let is_shunned = !self.is_alone() && self.lost.is_cooling(now, peer);
        !(is_known || is_shunned || peer == self.me || self.pinning.awaits(peer))
    }

    fn is_welcome(&self, now: Instant, remote: Remote) -> bool {
        self.is_stranger(now, remote.peer()) && remote.rtt <= self.rules.ceiling
    }

    /// Whether the edge to `remote` may be given to another, or shed.
    fn can_spare(&self, now: Instant, remote: Remote) -> bool {
        let is_oldest = self.slots.remotes().next().is_some_and(|it| it.link == remote.link);
        !(self.pinning.holds_edge(remote.peer())
            || self.company.is_last(&self.slots, remote.peer())
            || (is_oldest && self.siege.is_on(now, self.rules.degree)))
    }

    /// Whether the link carries the channel's traffic.
    pub fn uses(&self, remote: Remote) -> bool {
        self.slots.is_neighbour(remote.link) || self.handover.involves(remote.peer())
    }

    /// Has `through` start walks for as many edges as our holes can take.
    pub fn search(&mut self, through: Remote) {
        for _ in 0..self.choosing.to_ask_for(self.holes() / 2) {
            self.actions.tell(through, EdgeMessage::Search);
        }
    }

    /// Asks `through` for an edge that we take whether or not we have room.
    pub fn stretch(&mut self, now: Instant, through: Remote, ask: EdgeMessage) {
        if self.stretch_until <= now {
            self.stretch_until = now + REQUEST_LIFE;
            self.actions.tell(through, ask);
        }
    }

    /// Looks for an edge that needs no relay, for which the two worst neighbours will be shed.
    pub fn trade_up(&mut self, now: Instant) {
        if let Some(through) = self.slots.remotes().choose(&mut self.rng) {
            self.stretch_until = now + REQUEST_LIFE;
            self.actions.tell(through, EdgeMessage::Trade);
        }
    }

    /// Notes that `from` has a hole to offer.
    pub fn consider(&mut self, now: Instant, from: Remote) {
        self.choosing.add(now, Offer { from, other: None }, self.taste);
    }

    /// Dials a member that has a hole, and asks for it.
    pub fn call(&mut self, now: Instant, contact: Contact) {
        if self.has_room() && self.is_stranger(now, contact.peer) {
            self.slots.call(now, contact, None, &mut self.actions);
        }
    }

    pub fn handle(&mut self, now: Instant, from: Remote, message: EdgeMessage) {
        match message {
            EdgeMessage::Search | EdgeMessage::Force | EdgeMessage::Trade => {
                let may_force = self.rules.may_be_forced && self.unforced_until <= now;
                let picky = if message == EdgeMessage::Trade { u8::MAX } else { PICKY_STEPS };
                let mut walk = Walk {
                    seeker: from.contact,
                    distance: self.walk_length,
                    spare: SPARE_STEPS,
                    picky,
                };
                if may_force && message == EdgeMessage::Force {
                    (walk.distance, walk.picky, self.unforced_until) = (0, 0, now + FORCE_INTERVAL);
                }
                self.step(now, walk, from.link);
            }
            EdgeMessage::Walk { walk } if self.uses(from) => self.step(now, walk, from.link),
            EdgeMessage::Walk { .. } => {}
            EdgeMessage::Reserve { seeker } => {
                let is_free = self.slots.is_neighbour(from.link) && self.can_spare(now, from);
                if is_free && self.is_stranger(now, seeker) {
                    self.pinning.second(now, from, seeker, &mut self.actions);
                } else {
                    self.actions.tell(from, EdgeMessage::Release { seeker });
                }
            }
            EdgeMessage::Reserved { seeker } => {
                self.pinning.on_reserved(from, seeker, &mut self.actions)
            }
            EdgeMessage::Release { seeker } => {
                let walk = self.pinning.on_release(from.peer(), seeker);
                walk.into_iter().for_each(|walk| self.pass_on(walk, from.link));
            }
            EdgeMessage::Decline { other, again } => {
                let walk = self.pinning.on_decline(other, from.peer(), &mut self.actions);
                walk.filter(|_| again).into_iter().for_each(|walk| self.pass_on(walk, from.link));
            }
            EdgeMessage::Offer { other } => {
                self.choosing.add(now, Offer { from, other: Some(other) }, self.taste)
            }
            EdgeMessage::Request { replacing } => self.on_request(now, from, replacing),
            EdgeMessage::Accept => self.on_accept(now, from),
            EdgeMessage::Refuse => self.on_refuse(from),
            EdgeMessage::Retire { partner } => {
                if self.retire(now, from.link) && !self.pinning.holds_edge(from.peer()) {
                    self.changes.push(Change::Lost { partner });
                }
            }
            EdgeMessage::Unlink => {
                self.handover.on_unlink(from.link, &mut self.actions);
                self.detach(from.link, None);
            }
            EdgeMessage::Goodbye { partner } => {
                self.handover.on_link_closed(from.link, &mut self.actions);
                self.detach(from.link, partner);
                self.slots.forget(from.peer());
                self.changes.push(Change::Left(from.peer()));
            }
        }
    }

    /// What a node that is not in the channel answers, so that nobody waits for it.
    pub fn answer_as_outsider(message: &EdgeMessage) -> Option<EdgeMessage> {
        Some(match *message {
            EdgeMessage::Offer { other } => {
                EdgeMessage::Decline { other: other.peer, again: false }
            }
            EdgeMessage::Reserve { seeker } => EdgeMessage::Release { seeker },
            EdgeMessage::Request { .. } => EdgeMessage::Refuse,
            EdgeMessage::Accept => EdgeMessage::Unlink,
            _ => return None,
        })
    }

    /// A walk has reached this member, which ends it or passes it on.
    fn step(&mut self, now: Instant, walk: Walk, came_by: LinkId) {
        let seeker = walk.seeker.peer;
        let edges = self.slots.neighbours.iter().filter(|it| !it.knows(seeker)).map(|it| it.remote);
        let free: Vec<_> =
            edges.filter(|&it| walk.distance == 0 && self.can_spare(now, it)).collect();
        if walk.distance == 0
            && self.is_stranger(now, seeker)
            && let Some(other) = self.taste.edge_for(walk, free.into_iter(), &mut self.rng)
        {
            return self.pinning.propose(now, other, walk, &mut self.actions);
        }
        self.pass_on(walk, came_by);
    }

    fn pass_on(&mut self, walk: Walk, came_by: LinkId) {
        let walk = match (walk.distance.min(2 * diameter::CAP), walk.spare.min(SPARE_STEPS)) {
            (0, 0) => return,
            (0, spare) => Walk { spare: spare - 1, picky: walk.picky.saturating_sub(1), ..walk },
            (distance, _) => Walk { distance: distance - 1, ..walk },
        };
        if let Some(next) = self.slots.onward(came_by, Some(walk.seeker.peer), &mut self.rng) {
            self.actions.tell(next, EdgeMessage::Walk { walk });
        }
    }

    fn answer(&mut self, now: Instant, Offer { from, other }: Offer) {
        let is_welcome = self.is_welcome(now, from);
        let Some(other) = other else {
            if is_welcome && self.holes() > 2 * self.expected {
                self.slots.ask(now, from, None, &mut self.actions);
            }
            return;
        };
        let is_wanted = self.holes() >= 2 || now < self.stretch_until;
        if is_wanted && is_welcome && other.peer != from.peer() && self.is_stranger(now, other.peer)
        {
            (self.expected, self.stretch_until) = (self.expected.saturating_sub(1), now);
            self.slots.call(now, other, Some(from), &mut self.actions);
        } else {
            self.actions.tell(from, EdgeMessage::Decline { other: other.peer, again: is_wanted });
        }
    }

    fn on_request(&mut self, now: Instant, from: Remote, replacing: Option<PeerId>) {
        // When two ask each other at once, the request of the lower id stands.
        let crossed =
            (from.peer() < self.me).then(|| self.slots.take_request(from.peer())).flatten();
        let replaced = replacing.and_then(|other| self.pinning.redeem(other, from.peer()));
        let has_slot = crossed.is_some()
            || replaced.is_some()
            || self.has_room()
            || self.company.welcomes(&self.slots, from.peer(), self.rules.degree);
        crossed.into_iter().for_each(|request| request.roll_back(&mut self.actions));
        if !(has_slot && self.is_welcome(now, from)) {
            return self.actions.tell(from, EdgeMessage::Refuse);
        }
        if let Some(old) = replaced.filter(|old| self.retire(now, old.link)) {
            self.actions.tell(old, EdgeMessage::Retire { partner: None });
        }
        if replaced.is_some() {
            self.siege.on_given(now, self.rules.degree);
        }
        self.actions.tell(from, EdgeMessage::Accept);
        self.attach(from);
    }

    fn on_accept(&mut self, now: Instant, from: Remote) {
        let Some(request) = self.slots.take_request(from.peer()) else {
            // We have given up on it, and may have filled the slot.
            self.actions.tell(from, EdgeMessage::Unlink);
            return self.detach(from.link, None);
        };
        self.attach(from);
        if let Some(offerer) = request.offerer {
            self.slots.ask(now, offerer, Some(from.peer()), &mut self.actions);
        }
    }

    fn on_refuse(&mut self, from: Remote) {
        let Some(request) = self.slots.take_request(from.peer()) else { return };
        if request.offerer.is_none() && self.slots.taken() == 0 {
            // It filled up after it answered, but it can still show us the way in.
            self.expected = self.holes() / 2;
            self.search(from);
        }
        request.roll_back(&mut self.actions);
    }

    fn attach(&mut self, remote: Remote) {
        debug!(peer = ?remote.peer(), rtt = ?remote.rtt, "neighbour gained");
        self.lost.on_found(remote.peer());
        self.slots.add(remote);
        self.actions.push(Action::Attach(remote));
        self.changes.push(Change::Gained(remote));
    }

    fn detach(&mut self, link: LinkId, partner: Option<Contact>) {
        if let Some(old) = self.slots.remove(link) {
            debug!(peer = ?old.remote.peer(), "neighbour lost");
            self.pinning.on_edge_lost(old.remote.peer());
            self.actions.push(Action::Detach(link));
            self.changes.push(Change::Lost { partner });
        }
    }

    /// Returns whether the link was a neighbour's.
    fn retire(&mut self, now: Instant, link: LinkId) -> bool {
        let old = self.slots.remove(link);
        old.map(|old| self.handover.begin(now, old.remote, &mut self.actions)).is_some()
    }

    /// Parts from a neighbour, gently.
    pub fn cut(&mut self, now: Instant, remote: Remote, partner: Option<Contact>) {
        if !self.pinning.holds_edge(remote.peer()) && self.retire(now, remote.link) {
            debug!(peer = ?remote.peer(), "neighbour shed");
            self.actions.tell(remote, EdgeMessage::Retire { partner });
            self.changes.push(Change::Lost { partner: None });
        }
    }

    pub fn on_link_closed(&mut self, now: Instant, link: LinkId, failure: Option<Failure>) {
        self.handover.on_link_closed(link, &mut self.actions);
        let Some(gone) = self.slots.get_mut(link) else { return };
        let (remote, partner) = (gone.remote, pairing::partner_of(self.me, gone.circle.as_deref()));
        if let Some(failure) = failure {
            self.lost.add(now, remote, failure);
        }
        self.detach(link, partner);
    }

    /// Parts from neighbours that answer too slowly, and shuns them.
    pub fn drop_slow(&mut self, now: Instant, rtt: impl Fn(LinkId) -> Option<Duration>) {
        let is_slow = |remote: &Remote| rtt(remote.link) > Some(self.rules.ceiling);
        for remote in self.slots.remotes().filter(is_slow).collect::<Vec<_>>() {
            self.lost.add(now, remote, Failure::Fault);
            self.cut(now, remote, None);
        }
    }

    /// Leaves, pairing the neighbours off so that each knows who can fill its hole.
    pub fn leave(&mut self) {
        self.handover.close_all(&mut self.actions);
        for (remote, partner) in pairing::pair_off(self.slots.neighbours.iter(), self.taste.ranking)
        {
            self.actions.tell(remote, EdgeMessage::Goodbye { partner });
            self.detach(remote.link, None);
        }
    }

    /// Answers the offers that are due, and sheds neighbours beyond the degree.
    pub fn settle(&mut self, now: Instant) {
        for offer in self.choosing.take_due(now, self.taste, &mut self.rng) {
            self.answer(now, offer);
        }
        let excess = self.slots.neighbours.len().saturating_sub(self.rules.degree);
        if excess > 0 && self.slots.taken() == self.slots.neighbours.len() {
            // Those behind a relay go, and then the oldest, since the newest are what we stretched for.
            let is_free = |it: &&Neighbour| self.can_spare(now, it.remote);
            let mut free: Vec<_> = self.slots.neighbours.iter().filter(is_free).collect();
            free.sort_by_key(|it| {
                (
                    self.company.fellows.contains(&it.remote.peer()),
                    !self.taste.shuns(it.remote.contact.kind),
                )
            });
            for (remote, partner) in
                pairing::pair_off(free.into_iter(), self.taste.ranking).into_iter().take(excess)
            {
                self.cut(now, remote, partner);
            }
        }
    }

    pub fn deadline(&self) -> Option<Instant> {
        earliest([
            self.slots.deadline(),
            self.pinning.deadline(),
            self.handover.deadline(),
            self.choosing.deadline(),
        ])
    }

    /// `settled` says whether every neighbour can supply all that the relay lacks.
    pub fn handle_timeout(&mut self, now: Instant, settled: impl Fn() -> bool) {
        self.pinning.handle_timeout(now);
        self.handover.handle_timeout(now, settled, &mut self.actions);
        while let Some(request) = self.slots.take_expired(now) {
            request.roll_back(&mut self.actions);
        }
    }
}
