//! What one member knows of the overlay: the state that joining, repair and the search for islands
//! share.

use alloc::vec::Vec;
use core::time::Duration;

use tracing::debug;

use super::{
    action::Target, edges::Edges, greetings::Greetings, repair::rounds::Rounds,
    root_route::RootRoute, sample::Sample,
};
use crate::{
    base::{contact::Contact, identity::PeerId, random::Rng},
    wire::{overlay::OverlayMessage, packet::LinkId},
};

/// How many members hear of us in each upkeep interval.
pub const RUMOUR_STEPS: u8 = 6;
/// After a failure, a small group may be a fragment. The sample is tried for this many rounds.
const ROUNDS_AFTER_FAILURE: u32 = 6;

pub struct View {
    pub me: PeerId,
    pub rng: Rng,
    /// Whether the channel must not be named to whoever happens to be at an address.
    is_private: bool,
    pub edges: Edges,
    pub sample: Sample,
    pub root_route: RootRoute,
    pub rounds: Rounds,
    pub greetings: Greetings,
    /// Whether a neighbour's link has failed since we last had enough neighbours. A few members that
    /// all link to each other may then be a fragment, and not the whole channel.
    pub has_recent_failure: bool,
    /// The round trip of the link by which the last message came.
    pub last_round_trip: Option<Duration>,
}

impl View {
    pub fn new(
        me: PeerId,
        is_private: bool,
        edges: Edges,
        root_route: RootRoute,
        rng: Rng,
    ) -> Self {
        Self {
            me,
            rng,
            is_private,
            edges,
            sample: Sample::new(me),
            root_route,
            rounds: Rounds::default(),
            greetings: Greetings::default(),
            has_recent_failure: false,
            last_round_trip: None,
        }
    }

    /// The neighbours, and then the sample from the freshest.
    pub fn known_members(&self) -> Vec<Contact> {
        let slots = &self.edges.slots;
        let others = self.sample.iter().rev().filter(|contact| slots.find(contact.peer).is_none());
        slots.remotes().map(|remote| remote.contact).chain(others).collect()
    }

    /// Forgets a failure once the holes are filled, or the sample has been tried for long enough.
    pub fn review_recent_failure(&mut self) {
        let is_full = self.edges.neighbour_count() >= self.edges.rules.degree;
        if is_full || self.rounds.number() > ROUNDS_AFTER_FAILURE {
            self.has_recent_failure = false;
        }
    }

    /// How soon members answer, unless a link has failed: then they may not answer at all.
    pub fn round_trip(&self) -> Option<Duration> {
        if self.has_recent_failure {
            return None;
        }
        let slowest = self.edges.slots.remotes().map(|remote| remote.rtt).max();
        slowest.max(self.last_round_trip)
    }

    /// Whether this member lacks neighbours, and has reason to think that there are more to find.
    pub fn wants_more(&self) -> bool {
        if self.edges.is_alone() {
            return !self.sample.is_empty();
        }
        self.edges.neighbour_count() < self.edges.rules.degree
            && (!self.edges.slots.reach_everyone(self.me) || self.may_be_fragment())
    }

    /// Whether a failure may have cut us and our neighbours off from members of the sample.
    fn may_be_fragment(&self) -> bool {
        let is_elsewhere = |contact: Contact| {
            !self.edges.slots.involves(contact.peer) && !self.edges.lost.is_missing(contact.peer)
        };
        self.has_recent_failure && self.sample.iter().any(is_elsewhere)
    }

    /// Lets the members that answer our greetings be forced for as many edges as our holes can take.
    pub fn allow_forcing(&mut self) {
        self.rounds.forces_left = self.edges.holes() / 2;
    }

    /// Asks a node what it is to the channel, and remembers to believe the answer.
    pub fn greet(&mut self, to: Target) {
        debug!(?to, "greeting a possible neighbour");
        self.greetings.add(to);
        let hello = OverlayMessage::Hello { portal: None, is_member: self.edges.is_member };
        self.edges.actions.send(to, hello);
    }

    /// Whoever is now at a remembered address is as good a way back in, if it can be called there.
    pub fn whoever_is_at(&self, contact: Contact) -> Target {
        if self.is_private || !contact.relays.is_empty() {
            Target::Contact(contact)
        } else {
            Target::Address(contact.addr)
        }
    }

    /// Passes word of `member`, or else of ourselves, to a random neighbour if `steps` are left.
    pub fn spread_rumour(&mut self, member: Option<Contact>, steps: u8, came_by: LinkId) {
        let about = member.map(|member| member.peer);
        let next = self.edges.slots.next_step(came_by, about, &mut self.rng);
        if steps > 0
            && let Some(next) = next
        {
            self.edges.actions.tell(next, OverlayMessage::Rumour { member, steps });
        }
    }
}
