//! Meeting those who are not neighbours: portals, sampled members, and members of other islands.

use alloc::vec::Vec;
use core::time::Duration;

use rand::{RngExt, seq::IteratorRandom};
use tracing::debug;

use crate::{
    base::{contact::Contact, identity::PeerId, time::Instant, token_bucket::Rate},
    channel::overlay::{Action, BENEFIT_OF_DOUBT, Overlay, RUMOUR_STEPS, Target},
    link::Remote,
    wire::{
        overlay::{EdgeMessage, OverlayMessage, Standing},
        packet::LinkId,
    },
};

/// More than a sweep of every portal and a round of probes.
const MAX_GREETED: usize = 256;
/// By default that is one every 2 s, and a dial lasts 5 s.
const RECALLS_PER_UPKEEP: u32 = 10;
/// A directory must not be able to make its members flood a third party.
const REUNIONS: Rate = Rate { burst: 4, interval: Duration::from_secs(2) };

impl Overlay {
    pub(in crate::channel::overlay) fn hello(&mut self, to: Target, portal: Option<u8>) {
        if portal.is_none() {
            self.greeted.retain(|&other| other != to);
            self.greeted.truncate(MAX_GREETED - 1);
            self.greeted.push_front(to);
        }
        self.edges
            .actions
            .send(to, OverlayMessage::Hello { portal, is_member: self.edges.is_member });
    }

    /// Whoever is now at a remembered address is as good a way back in, if it can be called there.
    pub(in crate::channel::overlay) fn whoever_is_at(&self, contact: Contact) -> Target {
        if self.is_private || !contact.relays.is_empty() {
            Target::Contact(contact)
        } else {
            Target::Address(contact.addr)
        }
    }

    /// `contact`, with the neighbours that we share with it as its relays, unless it has its own.
    pub fn with_common_neighbours(&self, contact: Contact) -> Contact {
        if !contact.relays.is_empty() {
            return contact;
        }
        let neighbours = self.edges.slots.neighbours.iter();
        let common = neighbours.filter(|neighbour| neighbour.knows(contact.peer));
        Contact {
            relays: common.filter_map(|neighbour| neighbour.remote.addr).collect(),
            ..contact
        }
    }

    pub(in crate::channel::overlay) fn on_hello(
        &mut self,
        now: Instant,
        from: Remote,
        portal: Option<u8>,
        is_member: bool,
    ) {
        let standing = match self.edges.is_member {
            true => Standing::Member { has_room: self.edges.has_room(), root: self.bearing.root },
            false => self.seeker.standing(),
        };
        self.edges.actions.tell(from, OverlayMessage::Answer { portal, standing });
        if is_member
            && self.edges.company.wants(&self.edges.slots, from.peer())
            && self.edges.is_stranger(now, from.peer())
            && !self.edges.is_alone()
        {
            self.edges.slots.ask(now, from, None, &mut self.edges.actions);
        }
        if is_member && self.edges.is_alone() {
            self.introduce(now, from.contact);
        }
    }

    /// Takes the members that were found in the ring, or `None` if that did not answer.
    pub fn on_ring(&mut self, now: Instant, members: Option<Vec<Contact>>) {
        let Some(mut members) = members else {
            return self.listing.on_silence(&mut self.edges.actions);
        };
        self.listing.stop_waiting();
        members.retain(|contact| self.edges.is_stranger(now, contact.peer));
        if !self.edges.is_member && self.edges.is_alone() && !members.is_empty() {
            self.sample.top_up(&members);
            self.hold.get_or_insert(now + BENEFIT_OF_DOUBT);
            self.filling.on_loss(now);
        } else if self.bearing.toward.is_none() && self.edges.rules.seeks_islands {
            // Each island's root and its neighbours are listed, so any other is likely to be apart.
            self.filling.forces = self.edges.holes() / 2;
            let some = members.into_iter().sample(&mut self.rng, 3);
            some.into_iter().for_each(|contact| self.hello(Target::Contact(contact), None));
        }
        self.settle(now);
    }

    /// Takes the members that the directory knows of.
    pub fn on_introduced(&mut self, now: Instant, members: &[Contact]) {
        if !self.edges.is_member && self.edges.is_alone() {
            if !members.is_empty() {
                self.sample.top_up(members);
                self.hold = Some(now + BENEFIT_OF_DOUBT);
                self.filling.on_loss(now);
            }
            self.hold.take_if(|_| self.sample.iter().len() == 0);
            self.settle(now);
        }
    }

    /// The directory cannot reach a lost neighbour either.
    pub fn on_gone(&mut self, peer: PeerId) {
        self.sample.forget(peer);
    }

    /// Calls a member that the directory takes to be on another island. Its answer shows whether it is.
    pub fn reunite(&mut self, now: Instant, contact: Contact) {
        if self.edges.is_stranger(now, contact.peer) && self.reunions.take(now, REUNIONS) {
            self.foreigner = Some(contact.peer);
            self.hello(Target::Contact(contact), None);
        }
    }

    /// A participant lacks another for a neighbour.
    pub fn on_hail(&mut self, now: Instant, contact: Contact) {
        let edges = &self.edges;
        if edges.company.welcomes(&edges.slots, contact.peer, edges.rules.degree)
            && edges.is_stranger(now, contact.peer)
        {
            self.hello(Target::Contact(contact), None);
        }
    }

    /// Hears of a member from outside the overlay.
    pub fn introduce(&mut self, now: Instant, contact: Contact) {
        let is_new = self.sample.refresh(contact);
        // One meeting is enough to join two islands, so it is left to the root.
        if is_new && self.bearing.toward.is_none() && self.edges.is_stranger(now, contact.peer) {
            self.filling.forces = self.edges.holes() / 2;
            self.hello(Target::Contact(contact), None);
        }
        self.settle(now);
    }

    pub(in crate::channel::overlay) fn on_answer(
        &mut self,
        now: Instant,
        from: Remote,
        portal: Option<u8>,
        standing: Standing,
    ) {
        let numbered = portal.zip(from.addr);
        let may_enter = numbered.is_some_and(|it| self.seeker.on_answer(now, it, standing));
        let is_it = |to: &Target| {
            matches!(*to, Target::Contact(it) if it.peer == from.peer())
                || Some(*to) == from.addr.map(Target::Address)
        };
        let greeting = self.greeted.iter().position(is_it).filter(|_| portal.is_none());
        let is_portal = numbered.is_some_and(|it| self.seeker.has(it));
        if greeting.and_then(|at| self.greeted.remove(at)).is_none() && !is_portal {
            return;
        }
        let Standing::Member { has_room, root } = standing else {
            self.is_barred |= standing == Standing::Barred && self.edges.is_alone();
            if standing == Standing::Absent {
                if portal.is_some() && !self.edges.is_member {
                    self.listing.ask(from.addr, &mut self.edges.actions);
                }
                self.sample.forget(from.peer());
                self.edges.lost.on_found(from.peer());
            }
            return;
        };
        self.sample.refresh(from.contact);
        let holes = self.edges.holes();
        if may_enter {
            self.is_being_introduced = has_room;
            self.edges.expected = if has_room { 0 } else { holes / 2 };
            return if has_room { self.edges.consider(now, from) } else { self.edges.search(from) };
        }
        if portal.is_some() || !self.edges.is_stranger(now, from.peer()) {
            return;
        }
        // After a partition, one meeting would leave the halves joined by two edges only.
        let is_reunion =
            self.edges.lost.on_found(from.peer()) && self.bearing.is_new(now) && self.rng.random();
        let is_below_least = self.neighbours().count() < self.edges.rules.min_degree;
        let is_foreign =
            self.foreigner.take_if(|it| *it == from.peer()).is_some() && root != self.bearing.root;
        if has_room && holes > 0 {
            self.edges.consider(now, from);
        } else if is_foreign {
            self.edges.stretch(now, from, EdgeMessage::Force);
        } else if holes >= 2 && self.filling.forces > 0 {
            self.filling.forces -= 1;
            self.edges.actions.tell(from, EdgeMessage::Force);
        } else if holes == 1 && is_below_least && self.restraint.allow(now) {
            self.edges.stretch(now, from, EdgeMessage::Force);
        } else if !self.edges.rules.seeks_islands {
            // Whether it is apart from us is left to the directory.
        } else if is_reunion || self.bearing.is_apart_from(now, root) {
            self.bridge(now, from);
        } else if !self.wants_more() {
            self.edges.actions.push(Action::Compare(from));
        }
    }

    /// Pins an edge near `through`, and sheds two of ours if that makes too many.
    pub fn bridge(&mut self, now: Instant, through: Remote) {
        debug!(peer = ?through.peer(), "met a member that is apart from us");
        self.edges.stretch(now, through, EdgeMessage::Search);
    }

    pub(in crate::channel::overlay) fn recall_interval(&self) -> Duration {
        self.upkeep_interval / RECALLS_PER_UPKEEP
    }

    /// Calls one of the neighbours that have lately fallen silent. Most such silences are a line that
    /// is down for some seconds, and a dial is then under way when it comes back.
    pub(in crate::channel::overlay) fn recall(&mut self, now: Instant) {
        let is_alone = self.edges.is_alone();
        let silent = self.edges.lost.lately_silent(now, is_alone).choose(&mut self.rng);
        if let Some(contact) = silent.filter(|_| is_alone || self.edges.rules.seeks_islands) {
            self.filling.forces = self.edges.holes() / 2;
            self.hello(self.whoever_is_at(contact), None);
            self.next_recall = Some(now + self.recall_interval());
        }
    }

    /// Keeps samples fresh, and meets members that may be on another island.
    pub(in crate::channel::overlay) fn keep_up(&mut self, now: Instant) {
        self.spread_rumour(None, RUMOUR_STEPS, LinkId(0));
        if self.edges.is_member {
            self.listing.keep_up(self.bearing.distance, &mut self.edges.actions);
        }
        if !self.edges.rules.seeks_islands {
            return;
        }
        // There are about three times as many members at each step from the root, so a portal
        // gets a few visits from each island, whatever its size.
        let odds = 3u32.saturating_pow(self.bearing.distance.into());
        let rng = &mut self.rng;
        let portal = self.seeker.choose(rng).filter(|_| rng.random_ratio(1, odds));
        let portal =
            portal.filter(|&addr| self.edges.slots.remotes().all(|it| it.addr != Some(addr)));
        let lost = self.edges.lost.choose(now, rng.random_ratio(1, 4), rng);
        let strangers = self.sample.iter().filter(|it| self.edges.is_stranger(now, it.peer));
        let is_besieged = self.edges.siege.is_on(now, self.edges.rules.degree);
        let sampled = strangers
            .choose(rng)
            .filter(|_| rng.random_ratio(1, odds.min(if is_besieged { 2 } else { 8 })));
        let lost = lost.map(|it| self.whoever_is_at(it));
        let targets = [portal.map(Target::Address), lost, sampled.map(Target::Contact)];
        targets.into_iter().flatten().for_each(|target| self.hello(target, None));
    }
}
