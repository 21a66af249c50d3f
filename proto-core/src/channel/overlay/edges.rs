//! Making and parting edges: walks, reservations, requests and handovers.
//!
//! This is the mechanism. The owner of [`Edges`] decides when to use it, and with whom.
//!
//! A hole is filled by `Request` and `Accept`. A seeker *pins* the edge between A and B, and so
//! becomes the neighbour of both in place of the other, like this:
//!
//! 1. The seeker sends `Search` to any member, which starts a `Walk`. The walk ends at A.
//! 2. A sends `Reserve` to B, gets `Reserved`, and sends the seeker an `Offer`.
//! 3. The seeker sends `Request` to B and then to A. Each answers `Accept`.
//! 4. The old edge is retired. It carries data until both A and B have sent `Unlink`.

use alloc::vec::Vec;
use core::time::Duration;

use rand::seq::IteratorRandom;
use tracing::debug;

use super::{
    action::{Action, Actions},
    join::{handover::Handover, pinning::Pinning},
    offers::{Offer, Offers, Preference},
    participant_link::ParticipantLink,
    repair::{
        eclipse::EclipseDetector,
        lost_neighbours::{Failure, LostNeighbours},
        pairing,
    },
    slots::{Neighbour, REQUEST_LIFE, Slots},
    walks::{self, Walks},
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

/// A change of neighbours.
pub enum Change {
    Gained(Remote),
    /// `partner` has lost an edge too, and is the first to ask.
    Lost {
        partner: Option<Contact>,
    },
    /// The peer has said that it is leaving the channel.
    Left(PeerId),
}

pub struct Edges {
    me: PeerId,
    pub rules: NeighbourRules,
    pub preference: Preference,
    rng: Rng,
    /// Whether this node has founded the channel or ever been connected to it.
    pub is_member: bool,
    pub slots: Slots,
    pub lost: LostNeighbours,
    pub participant_link: ParticipantLink,
    pub eclipse: EclipseDetector,
    /// Edges that a newcomer's first walks should bring. Their slots are not given to others, which
    /// would leave single holes that no edge can fill.
    pub expected_edges: usize,
    pub walks: Walks,
    /// Until then, one edge is taken even without room, and others are shed to make up for it.
    pub extra_edge_until: Instant,
    offers: Offers,
    pinning: Pinning,
    handover: Handover,
    pub actions: Actions,
    /// The changes that the owner has yet to act on.
    pub changes: Vec<Change>,
}

impl Edges {
    pub fn new(me: PeerId, rules: NeighbourRules, ranking: Ranking, rng: Rng) -> Self {
        Self {
            me,
            rules,
            preference: Preference { own_nat: NatKind::Unknown, ranking },
            rng,
            is_member: false,
            slots: Slots::default(),
            lost: LostNeighbours::default(),
            participant_link: ParticipantLink::default(),
            eclipse: EclipseDetector::default(),
            expected_edges: 0,
            walks: Walks::default(),
            extra_edge_until: Instant::ZERO,
            offers: Offers::new(rules.rule),
            pinning: Pinning::default(),
            handover: Handover::default(),
            actions: Actions::default(),
            changes: Vec::new(),
        }
    }

    pub fn neighbour_count(&self) -> usize {
        self.slots.neighbours.len()
    }

    pub fn is_alone(&self) -> bool {
        self.slots.neighbours.is_empty()
    }

    /// Whether this node has yet to get into the channel, and has no neighbour.
    pub fn is_outside(&self) -> bool {
        !self.is_member && self.is_alone()
    }

    /// Slots that are neither filled, asked for nor promised.
    pub fn holes(&self) -> usize {
        let taken = self.slots.taken() + self.pinning.promised(&self.slots);
        self.rules.degree.saturating_sub(taken)
    }

    /// Whether there is a hole beyond those that are kept for expected edges.
    fn has_spare_hole(&self) -> bool {
        self.holes() > 2 * self.expected_edges
    }

    /// Whether a stranger may have a hole.
    pub fn has_room(&self) -> bool {
        !self.is_outside() && self.has_spare_hole()
    }

    /// Whether nothing stands in the way of a new edge to `peer`.
    pub fn is_stranger(&self, now: Instant, peer: PeerId) -> bool {
        let is_known = self.slots.involves(peer) || self.handover.involves(peer);
        // A member that has lost everyone has more reason to blame itself.
        let is_shunned = !self.is_alone() && self.lost.is_shunned(now, peer);
        !(is_known || is_shunned || peer == self.me || self.pinning.awaits(peer))
    }

    /// Whether `remote` is a stranger, and answers quickly enough to be a neighbour.
    fn is_welcome(&self, now: Instant, remote: Remote) -> bool {
        self.is_stranger(now, remote.peer()) && remote.least_rtt <= self.rules.ceiling
    }

    /// Whether the edge to `remote` may be given to another, or shed.
    fn can_spare(&self, now: Instant, remote: Remote) -> bool {
        let is_oldest = self.slots.remotes().next().is_some_and(|first| first.link == remote.link);
        !(self.pinning.holds_edge(remote.peer())
            || self.participant_link.is_last(&self.slots, remote.peer())
            || (is_oldest && self.eclipse.is_suspected(now, self.rules.degree)))
    }

    /// Whether the link to `remote` carries the channel's traffic.
    pub fn is_attached(&self, remote: Remote) -> bool {
        self.slots.is_neighbour(remote.link) || self.handover.involves(remote.peer())
    }

    /// Has `through` start walks for as many edges as our holes can take.
    pub fn search(&mut self, through: Remote) {
        let walks = self.offers.to_ask_for(self.holes() / 2);
        if walks > 0 {
            debug!(through = ?through.peer(), walks, "searching for edges to pin");
        }
        for _ in 0..walks {
            self.actions.tell(through, EdgeMessage::Search);
        }
    }

    /// Sends `ask` for an edge that we take whether or not we have room, unless one is awaited.
    pub fn ask_for_extra_edge(&mut self, now: Instant, through: Remote, ask: EdgeMessage) {
        if self.extra_edge_until <= now {
            debug!(through = ?through.peer(), ?ask, "asking for an edge beyond the degree");
            self.extra_edge_until = now + REQUEST_LIFE;
            self.actions.tell(through, ask);
        }
    }

    /// Looks for an edge that needs no relay, for which the two worst neighbours will be shed.
    pub fn seek_direct_edge(&mut self, now: Instant) {
        if let Some(through) = self.slots.remotes().choose(&mut self.rng) {
            debug!(through = ?through.peer(), "searching for an edge that needs no relay");
            self.extra_edge_until = now + REQUEST_LIFE;
            self.actions.tell(through, EdgeMessage::Trade);
        }
    }

    /// Notes that `from` has a hole to offer.
    pub fn on_hole_offered(&mut self, now: Instant, from: Remote) {
        self.offers.add(now, Offer { from, other: None }, self.preference);
    }

    /// Dials a member that may have a hole, and asks for the hole.
    pub fn ask_for_hole(&mut self, now: Instant, contact: Contact) {
        if self.has_room() && self.is_stranger(now, contact.peer) {
            self.slots.dial_and_ask(now, contact, None, &mut self.actions);
        }
    }

    pub fn handle(&mut self, now: Instant, from: Remote, message: EdgeMessage) {
        match message {
            EdgeMessage::Force if self.rules.may_be_forced => {
                let walk = self.walks.force(now, from.contact);
                self.on_walk(now, walk, from.link);
            }
            EdgeMessage::Search | EdgeMessage::Force => {
                self.on_walk(now, self.walks.search(from.contact), from.link);
            }
            EdgeMessage::Trade => self.on_walk(now, self.walks.trade(from.contact), from.link),
            EdgeMessage::Walk { walk } if self.is_attached(from) => {
                self.on_walk(now, walk, from.link);
            }
            EdgeMessage::Walk { .. } => {
                debug!(from = ?from.peer(), "dropped a walk: not from a neighbour");
            }
            EdgeMessage::Reserve { seeker } => self.on_reserve(now, from, seeker),
            EdgeMessage::Reserved { seeker } => {
                self.pinning.on_reserved(from, seeker, &mut self.actions);
            }
            EdgeMessage::Release { seeker } => {
                if let Some(walk) = self.pinning.on_release(from.peer(), seeker) {
                    self.pass_on(walk, from.link);
                }
            }
            EdgeMessage::Decline { other, again } => {
                let walk = self.pinning.on_decline(other, from.peer(), &mut self.actions);
                if again && let Some(walk) = walk {
                    self.pass_on(walk, from.link);
                }
            }
            EdgeMessage::Offer { other } => {
                self.offers.add(now, Offer { from, other: Some(other) }, self.preference);
            }
            EdgeMessage::Request { replacing } => self.on_request(now, from, replacing),
            EdgeMessage::Accept => self.on_accept(now, from),
            EdgeMessage::Refuse => self.on_refuse(from),
            EdgeMessage::Retire { partner } => {
                let was_neighbour = self.retire(now, from.link);
                // The slot of a reserved edge is no hole, since its seeker is on the way.
                if was_neighbour && !self.pinning.holds_edge(from.peer()) {
                    self.changes.push(Change::Lost { partner });
                }
            }
            EdgeMessage::Unlink => {
                self.handover.on_unlink(from.link, &mut self.actions);
                self.detach(from.link, None, "it unlinked");
            }
            EdgeMessage::Goodbye { partner } => {
                self.handover.on_link_closed(from.link, &mut self.actions);
                self.detach(from.link, partner, "it left the channel");
                self.slots.forget(from.peer());
                self.changes.push(Change::Left(from.peer()));
            }
        }
    }

    /// A walk has reached this member, which ends the walk at one of its edges or passes it on.
    fn on_walk(&mut self, now: Instant, walk: Walk, came_by: LinkId) {
        match self.edge_to_offer(now, walk) {
            Some(other) => self.pinning.propose(now, other, walk, &mut self.actions),
            None => self.pass_on(walk, came_by),
        }
    }

    fn edge_to_offer(&mut self, now: Instant, walk: Walk) -> Option<Remote> {
        let seeker = walk.seeker.peer;
        if walk.distance > 0 || !self.is_stranger(now, seeker) {
            return None;
        }
        let is_free = |neighbour: &&Neighbour| {
            !neighbour.knows(seeker) && self.can_spare(now, neighbour.remote)
        };
        let free = self.slots.neighbours.iter().filter(is_free);
        let free = free.map(|neighbour| neighbour.remote).collect();
        self.preference.edge_for(walk, free, &mut self.rng)
    }

    fn pass_on(&mut self, walk: Walk, came_by: LinkId) {
        let seeker = walk.seeker.peer;
        let Some(walk) = walks::after_step(walk) else {
            debug!(?seeker, "dropped a walk: it found no free edge");
            return;
        };
        match self.slots.next_step(came_by, Some(seeker), &mut self.rng) {
            Some(next) => self.actions.tell(next, EdgeMessage::Walk { walk }),
            None => debug!(?seeker, "dropped a walk: no neighbour to pass it to"),
        }
    }

    fn on_reserve(&mut self, now: Instant, from: Remote, seeker: PeerId) {
        let is_free = self.slots.is_neighbour(from.link) && self.can_spare(now, from);
        if is_free && self.is_stranger(now, seeker) {
            self.pinning.agree(now, from, seeker, &mut self.actions);
        } else {
            debug!(other = ?from.peer(), ?seeker, is_free, "refused to reserve an edge");
            self.actions.tell(from, EdgeMessage::Release { seeker });
        }
    }

    fn answer_offered_hole(&mut self, now: Instant, from: Remote) {
        let is_welcome = self.is_welcome(now, from);
        if is_welcome && self.has_spare_hole() {
            self.slots.ask(now, from, None, &mut self.actions);
        } else {
            debug!(from = ?from.peer(), is_welcome, rtt = ?from.rtt, "passed over an offered hole");
        }
    }

    fn answer_offered_edge(&mut self, now: Instant, from: Remote, other: Contact) {
        let is_wanted = self.holes() >= 2 || now < self.extra_edge_until;
        let are_ends_welcome = self.is_welcome(now, from)
            && other.peer != from.peer()
            && self.is_stranger(now, other.peer);
        if is_wanted && are_ends_welcome {
            self.expected_edges = self.expected_edges.saturating_sub(1);
            self.extra_edge_until = now;
            self.slots.dial_and_ask(now, other, Some(from), &mut self.actions);
        } else {
            let rtt = from.rtt;
            debug!(from = ?from.peer(), is_wanted, are_ends_welcome, ?rtt, "declined an edge");
            self.actions.tell(from, EdgeMessage::Decline { other: other.peer, again: is_wanted });
        }
    }

    fn on_request(&mut self, now: Instant, from: Remote, replacing: Option<PeerId>) {
        let peer = from.peer();
        // When two ask each other at once, the request of the lower id stands.
        let own_request = if peer < self.me { self.slots.take_request(peer) } else { None };
        let replaced = replacing.and_then(|other| self.pinning.redeem(other, peer));
        let has_slot = own_request.is_some()
            || replaced.is_some()
            || self.has_room()
            || self.participant_link.welcomes(&self.slots, peer, self.rules.degree);
        if let Some(request) = own_request {
            request.roll_back(&mut self.actions);
        }
        if !has_slot || !self.is_welcome(now, from) {
            let is_stranger = self.is_stranger(now, peer);
            debug!(?peer, has_slot, is_stranger, rtt = ?from.rtt, "refused to be neighbours");
            self.actions.tell(from, EdgeMessage::Refuse);
            return;
        }
        if let Some(old) = replaced {
            let was_neighbour = self.retire(now, old.link);
            if was_neighbour {
                self.actions.tell(old, EdgeMessage::Retire { partner: None });
            }
            self.eclipse.on_edge_given(now, self.rules.degree);
        }
        self.actions.tell(from, EdgeMessage::Accept);
        self.attach(from);
    }

    fn on_accept(&mut self, now: Instant, from: Remote) {
        let Some(request) = self.slots.take_request(from.peer()) else {
            // We have given up on the request, and may have filled the slot.
            debug!(peer = ?from.peer(), "turned down an acceptance: no request is open");
            self.actions.tell(from, EdgeMessage::Unlink);
            self.detach(from.link, None, "it accepted unasked");
            return;
        };
        self.attach(from);
        if let Some(offerer) = request.offerer {
            self.slots.ask(now, offerer, Some(from.peer()), &mut self.actions);
        }
    }

    fn on_refuse(&mut self, from: Remote) {
        let Some(request) = self.slots.take_request(from.peer()) else { return };
        debug!(peer = ?from.peer(), "our request to be neighbours was refused");
        if request.offerer.is_none() && self.slots.taken() == 0 {
            // The member filled up after it answered, but it can still show us the way in.
            self.expected_edges = self.holes() / 2;
            self.search(from);
        }
        request.roll_back(&mut self.actions);
    }

    fn attach(&mut self, remote: Remote) {
        debug!(peer = ?remote.peer(), rtt = ?remote.rtt, "neighbour gained");
        self.lost.stop_looking_for(remote.peer());
        self.slots.add(remote);
        self.actions.push(Action::Attach(remote));
        self.changes.push(Change::Gained(remote));
    }

    /// Ends the edge on `link` at once, if there is one. `reason` is for the log.
    fn detach(&mut self, link: LinkId, partner: Option<Contact>, reason: &'static str) {
        if let Some(old) = self.slots.remove(link) {
            debug!(peer = ?old.remote.peer(), reason, "neighbour lost");
            self.pinning.on_edge_lost(old.remote.peer());
            self.actions.push(Action::Detach(link));
            self.changes.push(Change::Lost { partner });
        }
    }

    /// Frees a neighbour's slot, and starts the handover. Returns whether `link` was a neighbour's.
    fn retire(&mut self, now: Instant, link: LinkId) -> bool {
        let Some(old) = self.slots.remove(link) else { return false };
        self.handover.begin(now, old.remote, &mut self.actions);
        true
    }

    /// Parts from a neighbour with a handover, unless the edge is reserved for a seeker.
    pub fn shed(&mut self, now: Instant, remote: Remote, partner: Option<Contact>) {
        if self.pinning.holds_edge(remote.peer()) {
            return;
        }
        let was_neighbour = self.retire(now, remote.link);
        if was_neighbour {
            debug!(peer = ?remote.peer(), "neighbour shed");
            self.actions.tell(remote, EdgeMessage::Retire { partner });
            self.changes.push(Change::Lost { partner: None });
        }
    }

    pub fn on_link_closed(&mut self, now: Instant, link: LinkId, failure: Option<Failure>) {
        self.handover.on_link_closed(link, &mut self.actions);
        let Some(gone) = self.slots.get_mut(link) else { return };
        let partner = gone.listed.as_ref().and_then(|listed| pairing::partner_of(self.me, listed));
        if let Some(failure) = failure {
            self.lost.add(now, gone.remote, failure);
        }
        self.detach(link, partner, "its link closed");
    }

    /// Parts from neighbours that answer too slowly, and shuns them.
    pub fn shed_slow(&mut self, now: Instant, rtt: impl Fn(LinkId) -> Option<Duration>) {
        let ceiling = self.rules.ceiling;
        let is_slow = |remote: &Remote| rtt(remote.link).is_some_and(|rtt| rtt > ceiling);
        let slow: Vec<_> = self.slots.remotes().filter(is_slow).collect();
        for remote in slow {
            debug!(peer = ?remote.peer(), ?ceiling, "a neighbour answers too slowly");
            self.lost.add(now, remote, Failure::Fault);
            self.shed(now, remote, None);
        }
    }

    /// Leaves, pairing the neighbours off so that each knows who can fill its hole.
    pub fn leave(&mut self) {
        self.handover.close_all(&mut self.actions);
        for pairing in pairing::pair_off(&self.slots.neighbours, self.preference.ranking) {
            self.actions.tell(pairing.neighbour, EdgeMessage::Goodbye { partner: pairing.partner });
            self.detach(pairing.neighbour.link, None, "we are leaving");
        }
    }

    /// Answers the offers that are due, and sheds neighbours beyond the degree.
    pub fn settle(&mut self, now: Instant) {
        for offer in self.offers.take_due(now, self.preference, &mut self.rng) {
            match offer.other {
                Some(other) => self.answer_offered_edge(now, offer.from, other),
                None => self.answer_offered_hole(now, offer.from),
            }
        }
        self.shed_excess(now);
    }

    /// Sheds the neighbours beyond the degree, once no request is open.
    fn shed_excess(&mut self, now: Instant) {
        let excess = self.neighbour_count().saturating_sub(self.rules.degree);
        if excess == 0 || self.slots.taken() != self.neighbour_count() {
            return;
        }
        let is_free = |neighbour: &&Neighbour| self.can_spare(now, neighbour.remote);
        let mut free: Vec<_> = self.slots.neighbours.iter().filter(is_free).collect();
        // Spectators go before participants. Among each, those behind a relay go first, and then
        // the oldest, since the newest are the extra edge that we asked for.
        free.sort_by_key(|neighbour| {
            let contact = neighbour.remote.contact;
            let is_participant = self.participant_link.participants.contains(&contact.peer);
            let is_direct = !self.preference.avoids(contact.kind);
            (is_participant, is_direct)
        });
        let pairings = pairing::pair_off(free, self.preference.ranking);
        for pairing in pairings.into_iter().take(excess) {
            self.shed(now, pairing.neighbour, pairing.partner);
        }
    }

    pub fn deadline(&self) -> Option<Instant> {
        earliest([
            self.slots.deadline(),
            self.pinning.deadline(),
            self.handover.deadline(),
            self.offers.deadline(),
        ])
    }

    /// `is_settled` says whether the neighbours can supply all that the broadcast lacks.
    pub fn handle_timeout(&mut self, now: Instant, is_settled: impl Fn() -> bool) {
        self.pinning.handle_timeout(now);
        self.handover.handle_timeout(now, is_settled, &mut self.actions);
        self.slots.handle_timeout(now, &mut self.actions);
    }
}
