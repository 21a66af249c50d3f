//! Who a channel's neighbours are.
//!
//! Up to `degree + 1` members all link to each other. After that a newcomer takes the middle of
//! edges found by random walks, which leaves every other member's degree as it was.

mod action;
mod diameter;
mod filling;
mod handover;
mod pinning;
mod seeking;
mod slots;

use alloc::vec::Vec;
use core::net::SocketAddr;

use rand::seq::IteratorRandom;

pub use self::action::{Action, Target};
use self::{
    action::Actions,
    diameter::Diameter,
    filling::Filling,
    handover::Handover,
    pinning::Pinning,
    seeking::Seeker,
    slots::{Neighbour, Slots},
};
use crate::{
    ChannelSpec, Instant, PeerId, Rng, Seeking, Status,
    link::{Obstacle, Remote},
    time::earliest,
    wire::{
        overlay::{Contact, Goal, OverlayMessage, Standing, Walk},
        packet::LinkId,
    },
};

/// Enough to find the last free edge of a small channel, or a hole among some dozens of members.
const SPARE_STEPS: u8 = 64;

pub struct Overlay {
    me: PeerId,
    degree: usize,
    rng: Rng,
    /// Whether this node has founded the channel or ever been connected to it.
    is_member: bool,
    slots: Slots,
    seeker: Seeker,
    filling: Filling,
    pinning: Pinning,
    handover: Handover,
    pub diameter: Diameter,
    /// The neighbours that we last named to them all, if we then had room for more.
    announced: Option<Vec<Contact>>,
    actions: Actions,
}

impl Overlay {
    pub fn new(now: Instant, me: PeerId, spec: &ChannelSpec, rng: Rng) -> Self {
        let mut overlay = Self {
            me,
            degree: spec.degree,
            rng,
            is_member: false,
            slots: Slots::default(),
            seeker: Seeker::new(me, &spec.portals),
            filling: Filling::default(),
            pinning: Pinning::default(),
            handover: Handover::default(),
            diameter: Diameter::default(),
            announced: None,
            actions: Actions::default(),
        };
        overlay.settle(now);
        overlay
    }

    pub fn poll_action(&mut self) -> Option<Action> {
        self.actions.0.pop_front()
    }

    /// The relay knows where it stands, so this node may let others in.
    pub fn set_member(&mut self) {
        self.is_member = true;
    }

    pub fn neighbours(&self) -> impl Iterator<Item = PeerId> {
        self.slots.remotes().map(|remote| remote.peer())
    }

    /// `is_relaying` says whether messages can flow over the links that we have.
    pub fn status(&self, is_relaying: bool) -> Status {
        if self.is_alone() {
            self.seeker.status()
        } else if !is_relaying {
            Status::Seeking(Seeking::Contacting)
        } else if self.wants_more() && self.slots.neighbours.len() < self.degree & !1 {
            // At an odd degree, one member may be left with a hole that nobody can fill.
            Status::PartlyConnected
        } else {
            Status::FullyConnected
        }
    }

    fn is_alone(&self) -> bool {
        self.slots.neighbours.is_empty()
    }

    fn wants_more(&self) -> bool {
        self.slots.neighbours.len() < self.degree && !self.slots.is_small_and_whole(self.me)
    }

    /// Slots that are neither filled, asked for nor promised.
    fn holes(&self) -> usize {
        self.degree.saturating_sub(self.slots.taken() + self.pinning.promised(&self.slots))
    }

    /// Holes that anyone may have.
    fn free(&self) -> usize {
        let is_inside = self.is_member || !self.is_alone();
        if is_inside { self.holes().saturating_sub(2 * self.filling.expected_edges) } else { 0 }
    }

    /// Whether we have no dealings with `peer` that a new edge would collide with.
    fn is_stranger(&self, peer: PeerId) -> bool {
        let known = self.slots.involves(peer) || self.handover.involves(peer);
        !(known || peer == self.me || self.pinning.awaits(peer))
    }

    pub fn handle(&mut self, now: Instant, from: Remote, message: OverlayMessage) {
        let is_neighbour = self.slots.is_neighbour(from.link);
        match message {
            OverlayMessage::Hello { portal } => {
                let standing = self.standing();
                self.actions.tell(from, OverlayMessage::Answer { portal, standing });
            }
            OverlayMessage::Answer { portal, standing } => {
                if self.seeker.on_answer(now, portal, standing) {
                    self.enter(now, from, standing);
                }
            }
            OverlayMessage::Search { goal } => {
                let distance = 2 * self.diameter.estimate(now);
                let walk = Walk { seeker: from.contact, goal, distance, spare: SPARE_STEPS };
                self.step(now, walk, Some(from.link));
            }
            // An edge that is being handed over still passes on the walks that were on it.
            OverlayMessage::Walk { walk }
                if is_neighbour || self.handover.involves(from.peer()) =>
            {
                self.step(now, walk, Some(from.link));
            }
            OverlayMessage::Walk { .. } => {}
            OverlayMessage::Reserve { seeker } => {
                if is_neighbour && self.is_stranger(seeker) && !self.pinning.holds_edge(from.peer())
                {
                    self.pinning.second(now, from, seeker, &mut self.actions);
                } else {
                    self.actions.tell(from, OverlayMessage::Release { seeker });
                }
            }
            OverlayMessage::Reserved { seeker } => {
                self.pinning.on_reserved(from, seeker, &mut self.actions);
            }
            OverlayMessage::Release { seeker } => {
                let walk = self.pinning.on_release(from.peer(), seeker);
                walk.into_iter().for_each(|walk| self.pass_on(walk, None));
            }
            OverlayMessage::Decline { other, again } => {
                let walk = self.pinning.on_decline(other, from.peer(), &mut self.actions);
                walk.filter(|_| again).into_iter().for_each(|walk| self.pass_on(walk, None));
            }
            OverlayMessage::Offer { other } => self.on_offer(now, from, other),
            OverlayMessage::Request { replacing } => self.on_request(now, from, replacing),
            OverlayMessage::Accept => self.on_accept(now, from),
            OverlayMessage::Refuse => self.on_refuse(now, from),
            OverlayMessage::Neighbours { contacts, open } => {
                let mut neighbours = self.slots.neighbours.iter_mut();
                if let Some(neighbour) = neighbours.find(|it| it.remote.link == from.link) {
                    self.filling.introduce(&contacts);
                    neighbour.circle = open.then_some(contacts);
                }
            }
            OverlayMessage::Retire => _ = self.retire(now, from.link),
            OverlayMessage::Unlink => {
                self.handover.on_unlink(from.link, &mut self.actions);
                self.detach(from.link);
            }
        }
        self.settle(now);
    }

    /// What a node that is not in the channel answers, so that nobody waits for it.
    pub fn answer_as_outsider(message: &OverlayMessage) -> Option<OverlayMessage> {
        Some(match *message {
            OverlayMessage::Hello { portal } => {
                OverlayMessage::Answer { portal, standing: Standing::Absent }
            }
            OverlayMessage::Offer { other: Some(other) } => {
                OverlayMessage::Decline { other: other.peer, again: false }
            }
            OverlayMessage::Reserve { seeker } => OverlayMessage::Release { seeker },
            OverlayMessage::Request { .. } => OverlayMessage::Refuse,
            OverlayMessage::Accept => OverlayMessage::Unlink,
            _ => return None,
        })
    }

    fn standing(&self) -> Standing {
        if !self.is_member {
            self.seeker.standing()
        } else if self.free() > 0 {
            Standing::Open
        } else {
            Standing::Full
        }
    }

    fn enter(&mut self, now: Instant, portal: Remote, standing: Standing) {
        if standing == Standing::Full {
            self.filling.expected_edges = self.holes() / 2;
            self.search(portal);
        } else if self.holes() > 0 && self.is_stranger(portal.peer()) {
            self.filling.expected_edges = 0;
            self.slots.ask(now, portal, None, &mut self.actions);
        }
    }

    fn search(&mut self, through: Remote) {
        for goal in filling::goals(self.holes()) {
            self.actions.tell(through, OverlayMessage::Search { goal });
        }
    }

    /// A walk has reached this member, which ends it or passes it on.
    fn step(&mut self, now: Instant, walk: Walk, came_by: Option<LinkId>) {
        if self.is_stranger(walk.seeker.peer) {
            if walk.goal == Goal::Hole && self.free() > 0 {
                let offer = OverlayMessage::Offer { other: None };
                return self.actions.send(Target::Contact(walk.seeker), offer);
            }
            let edges = self.slots.remotes().filter(|it| !self.pinning.holds_edge(it.peer()));
            if walk.goal == Goal::Edge
                && walk.distance == 0
                && let Some(other) = edges.choose(&mut self.rng)
            {
                return self.pinning.propose(now, other, walk, &mut self.actions);
            }
        }
        self.pass_on(walk, came_by);
    }

    fn pass_on(&mut self, walk: Walk, came_by: Option<LinkId>) {
        let walk = match (walk.distance, walk.spare.min(SPARE_STEPS)) {
            (0, 0) => return,
            (0, spare) => Walk { spare: spare - 1, ..walk },
            (distance, _) => Walk { distance: distance.min(2 * diameter::CAP) - 1, ..walk },
        };
        // A walk that never turns back mixes sooner.
        let onward = self.slots.remotes().filter(|remote| Some(remote.link) != came_by);
        if let Some(next) = onward.choose(&mut self.rng).or(self.slots.remotes().next()) {
            self.actions.tell(next, OverlayMessage::Walk { walk });
        }
    }

    fn on_offer(&mut self, now: Instant, from: Remote, other: Option<Contact>) {
        let holes = self.holes();
        let usable = self.is_stranger(from.peer());
        match other {
            None if usable && holes > 0 => self.slots.ask(now, from, None, &mut self.actions),
            None => {}
            Some(other)
                if usable
                    && holes >= 2
                    && other.peer != from.peer()
                    && self.is_stranger(other.peer) =>
            {
                self.filling.expected_edges = self.filling.expected_edges.saturating_sub(1);
                self.slots.call(now, other, Some(from), &mut self.actions);
            }
            Some(other) => {
                let decline = OverlayMessage::Decline { other: other.peer, again: holes >= 2 };
                self.actions.tell(from, decline);
            }
        }
    }

    fn on_request(&mut self, now: Instant, from: Remote, replacing: Option<PeerId>) {
        // When two ask each other at once, the request of the lower id stands.
        let crossed =
            (from.peer() < self.me).then(|| self.slots.take_request(from.peer())).flatten();
        let replaced = replacing.and_then(|other| self.pinning.redeem(other, from.peer()));
        let has_slot = crossed.is_some() || replaced.is_some() || self.free() > 0;
        crossed.into_iter().for_each(|request| request.roll_back(&mut self.actions));
        if !(has_slot && self.is_stranger(from.peer())) {
            return self.actions.tell(from, OverlayMessage::Refuse);
        }
        if let Some(old) = replaced.filter(|old| self.retire(now, old.link)) {
            self.actions.tell(old, OverlayMessage::Retire);
        }
        self.actions.tell(from, OverlayMessage::Accept);
        self.attach(from);
    }

    fn on_accept(&mut self, now: Instant, from: Remote) {
        let Some(request) = self.slots.take_request(from.peer()) else {
            // We have given up on it, and may have filled the slot.
            self.actions.tell(from, OverlayMessage::Unlink);
            return self.detach(from.link);
        };
        self.attach(from);
        if let Some(offerer) = request.offerer {
            self.slots.ask(now, offerer, Some(from.peer()), &mut self.actions);
        }
    }

    fn on_refuse(&mut self, now: Instant, from: Remote) {
        let Some(request) = self.slots.take_request(from.peer()) else { return };
        if request.offerer.is_none() && self.slots.taken() == 0 {
            // The portal filled up after it answered.
            self.enter(now, from, Standing::Full);
        }
        request.roll_back(&mut self.actions);
    }

    fn attach(&mut self, remote: Remote) {
        self.slots.neighbours.push(Neighbour { remote, circle: None });
        self.actions.push(Action::Attach(remote));
    }

    fn detach(&mut self, link: LinkId) {
        if self.slots.remove(link).is_some() {
            self.actions.push(Action::Detach(link));
        }
    }

    /// Returns whether the link was a neighbour's.
    fn retire(&mut self, now: Instant, link: LinkId) -> bool {
        let old = self.slots.remove(link);
        old.inspect(|&old| self.handover.begin(now, old, &mut self.actions)).is_some()
    }

    pub fn on_link_closed(&mut self, now: Instant, link: LinkId) {
        self.handover.on_link_closed(link, &mut self.actions);
        self.detach(link);
        self.settle(now);
    }

    pub fn on_unreachable(&mut self, now: Instant, addr: SocketAddr, obstacle: Obstacle) {
        self.seeker.on_unreachable(addr, obstacle);
        self.settle(now);
    }

    /// Parts from every neighbour.
    pub fn unlink_all(&mut self) {
        self.handover.close_all(&mut self.actions);
        for Neighbour { remote, .. } in self.slots.neighbours.drain(..) {
            self.actions.tell(remote, OverlayMessage::Unlink);
            self.actions.push(Action::Detach(remote.link));
        }
    }

    /// Draws every consequence of a change.
    fn settle(&mut self, now: Instant) {
        self.seeker.set_active(now, self.is_alone(), &mut self.actions);
        if !self.is_member && self.is_alone() && self.seeker.should_found() {
            self.is_member = true;
            self.actions.push(Action::Found);
        }
        for contact in self.filling.take_introduced() {
            if self.free() > 0 && self.is_stranger(contact.peer) {
                self.slots.call(now, contact, None, &mut self.actions);
            }
        }
        self.filling.set_active(now, !self.is_alone() && self.wants_more(), &mut self.rng);
        self.announce();
    }

    /// While we have room, and once more when it is gone, neighbours hear of each change.
    fn announce(&mut self) {
        let has_holes = self.slots.neighbours.len() < self.degree;
        let is_changing = self.filling.expected_edges + self.pinning.promised(&self.slots) > 0;
        let open = has_holes && !is_changing && !self.slots.is_pinning();
        let contacts = || self.slots.remotes().map(|remote| remote.contact);
        let changed = |old: &Vec<Contact>| !open || !old.iter().copied().eq(contacts());
        if self.announced.as_ref().map_or(open, changed) {
            let contacts: Vec<_> = contacts().collect();
            for to in self.slots.remotes() {
                self.actions
                    .tell(to, OverlayMessage::Neighbours { contacts: contacts.clone(), open });
            }
            self.announced = open.then_some(contacts);
        }
    }

    pub fn deadline(&self) -> Option<Instant> {
        earliest([
            self.seeker.deadline(),
            self.filling.deadline(),
            self.slots.deadline(),
            self.pinning.deadline(),
            self.handover.deadline(),
        ])
    }

    /// `settled` says whether every neighbour can supply all that the relay lacks.
    pub fn handle_timeout(&mut self, now: Instant, settled: impl Fn() -> bool) {
        self.seeker.handle_timeout(now, &mut self.actions);
        self.pinning.handle_timeout(now);
        self.handover.handle_timeout(now, settled, &mut self.actions);
        while let Some(request) = self.slots.take_expired(now) {
            request.roll_back(&mut self.actions);
        }
        if self.filling.handle_timeout(now, &mut self.rng) {
            let circles = self.slots.neighbours.iter().filter_map(|it| it.circle.as_ref());
            circles.for_each(|circle| self.filling.introduce(circle));
            let through = self.slots.remotes().choose(&mut self.rng);
            through.into_iter().for_each(|through| self.search(through));
        }
        self.settle(now);
    }
}
