//! Gets a node that has no neighbour into the channel, or has it found the channel.
//!
//! A node founds the channel only when nothing suggests that the channel is running already: its
//! portals and the ring have named no member, nobody has barred it, and its *hold* is over. A hold is
//! the time that remembered members or a directory have to answer.

use core::{net::SocketAddr, time::Duration};

use tracing::debug;

use super::{
    action::{Action, Target},
    join::{
        bootstrap::{AnswerOutcome, Bootstrap, Portal},
        ring_listing::RingListing,
    },
    view::View,
};
use crate::{
    base::{
        contact::Contact,
        identity::PeerId,
        random::Rng,
        time::{Instant, earliest},
    },
    link::{Obstacle, Remote},
    model::{channel_spec::ChannelSpec, event::Seeking},
    wire::overlay::{OverlayMessage, Standing},
};

/// How long known members have to answer before a node with no portal founds the channel.
const HOLD_FOR_MEMBERS: Duration = Duration::from_secs(6);
/// How long a directory has to name some members.
const HOLD_FOR_DIRECTORY: Duration = Duration::from_secs(2);
/// From this round on, the status says that the remembered members do not answer.
const NO_ANSWER_ROUND: u32 = 4;

pub struct Joiner {
    pub bootstrap: Bootstrap,
    pub listing: RingListing,
    /// Until then, this node does not found the channel.
    hold: Option<Instant>,
    /// Whether we have just come in by a portal's hole, and so should link to all its neighbours.
    pub links_to_listed: bool,
    has_had_neighbour: bool,
    /// Whether a member has turned us away since we last had a neighbour.
    is_barred: bool,
}

impl Joiner {
    pub fn new(me: PeerId, spec: &ChannelSpec, rng: &mut Rng) -> Self {
        Self {
            bootstrap: Bootstrap::new(me, spec, rng),
            listing: RingListing::new(spec),
            hold: None,
            links_to_listed: false,
            has_had_neighbour: false,
            is_barred: false,
        }
    }

    /// Turns to the ways in that `spec` gives beside its portals.
    pub fn start(&mut self, now: Instant, spec: &ChannelSpec, view: &mut View) {
        view.sample.top_up(&spec.known_members);
        if spec.parent.is_some() || !view.sample.is_empty() {
            self.start_hold(now, HOLD_FOR_MEMBERS, "known members may answer");
            view.rounds.on_loss(now);
        } else if spec.chosen_directory().is_some() {
            self.start_hold(now, HOLD_FOR_DIRECTORY, "the directory may name members");
        }
        if spec.secret.is_some() {
            self.listing.ask(None, &mut view.edges.actions);
        }
    }

    fn start_hold(&mut self, now: Instant, length: Duration, reason: &'static str) {
        debug!(?length, reason, "holding off founding the channel");
        self.hold = Some(now + length);
    }

    /// Changes when the hold ends, if there is one.
    pub fn move_hold(&mut self, until: Instant) {
        if self.hold.is_some() {
            debug!(?until, "moved the end of the hold on founding");
            self.hold = Some(until);
        }
    }

    /// Why a node that has no neighbour is not in, or `None` if it knows of nobody to wait for.
    pub fn obstacle(&self, view: &View) -> Option<Seeking> {
        if self.is_barred {
            return Some(Seeking::Barred);
        }
        if let Some(obstacle) = self.bootstrap.obstacle().or_else(|| self.listing.obstacle()) {
            return Some(obstacle);
        }
        if self.hold.is_some() {
            return Some(Seeking::Contacting);
        }
        if !self.has_had_neighbour || view.sample.is_empty() {
            return None;
        }
        if view.rounds.number() < NO_ANSWER_ROUND {
            Some(Seeking::Contacting)
        } else {
            Some(Seeking::NoAnswer)
        }
    }

    pub fn on_neighbour_gained(&mut self) {
        self.has_had_neighbour = true;
        self.is_barred = false;
    }

    pub fn on_unreachable(&mut self, addr: SocketAddr, obstacle: Obstacle) {
        debug!(%addr, ?obstacle, "an address is unreachable");
        self.bootstrap.on_unreachable(addr, obstacle);
    }

    /// Takes an answer to the `Hello` that we sent to the portal with this `number`.
    pub fn on_portal_answer(
        &mut self,
        now: Instant,
        from: Remote,
        number: u8,
        standing: Standing,
        view: &mut View,
    ) {
        let outcome = match from.addr {
            Some(addr) => self.bootstrap.on_answer(now, Portal { number, addr }, standing),
            None => AnswerOutcome::NotOurPortal,
        };
        if outcome == AnswerOutcome::NotOurPortal {
            debug!(from = ?from.peer(), addr = ?from.addr, "dropped an answer: not from our portal");
            return;
        }
        debug!(peer = ?from.peer(), addr = ?from.addr, ?standing, ?outcome, "a portal answered");
        let Standing::Member { has_room, .. } = standing else {
            if standing == Standing::Absent && !view.edges.is_member {
                // The portal is not in the channel, but it is a way into the ring.
                self.listing.ask(from.addr, &mut view.edges.actions);
            }
            self.on_answer_without_member(from, standing, view);
            return;
        };
        view.sample.refresh(from.contact);
        if outcome == AnswerOutcome::Enter {
            self.links_to_listed = has_room;
            if has_room {
                view.edges.expected_edges = 0;
                view.edges.on_hole_offered(now, from);
            } else {
                view.edges.expected_edges = view.edges.holes() / 2;
                view.edges.search(from);
            }
        }
    }

    /// Takes the answer of a node that is no member, or that will not have us.
    pub fn on_answer_without_member(&mut self, from: Remote, standing: Standing, view: &mut View) {
        match standing {
            Standing::Barred if view.edges.is_alone() => {
                debug!(by = ?from.peer(), "barred from the channel");
                self.is_barred = true;
            }
            Standing::Absent => {
                view.sample.forget(from.peer());
                view.edges.lost.stop_looking_for(from.peer());
            }
            _ => {}
        }
    }

    /// Has a node that is still outside call the `members` that the ring lists.
    pub fn on_ring_members(&mut self, now: Instant, members: &[Contact], view: &mut View) {
        view.sample.top_up(members);
        if self.hold.is_none() {
            self.start_hold(now, HOLD_FOR_MEMBERS, "the ring lists members");
        }
        view.rounds.on_loss(now);
    }

    /// Has a node that is still outside call the `members` that the directory knows of.
    pub fn on_directory_members(&mut self, now: Instant, members: &[Contact], view: &mut View) {
        debug!(members = members.len(), "the directory answered");
        if !members.is_empty() {
            view.sample.top_up(members);
            self.start_hold(now, HOLD_FOR_MEMBERS, "the directory named members");
            view.rounds.on_loss(now);
        }
        if view.sample.is_empty() {
            self.end_hold("there is no member to wait for");
        }
    }

    fn end_hold(&mut self, reason: &'static str) {
        if self.hold.is_some() {
            debug!(reason, "the hold on founding is over");
            self.hold = None;
        }
    }

    /// Asks the portals that are due, and founds the channel if there is nothing left to wait for.
    pub fn settle(&mut self, now: Instant, view: &mut View) {
        let edges = &mut view.edges;
        self.bootstrap.set_active(now, edges.is_alone());
        for Portal { number, addr } in self.bootstrap.take_due(now) {
            debug!(%addr, "asking a portal");
            let hello = OverlayMessage::Hello { portal: Some(number), is_member: edges.is_member };
            edges.actions.send(Target::Address(addr), hello);
        }
        if !edges.is_alone() {
            self.end_hold("we have a neighbour");
            self.listing.stop_waiting();
        } else if self.hold.is_some_and(|until| until <= now) {
            self.end_hold("no member has linked us in");
        }
        if edges.is_outside() && self.may_found() {
            debug!("founding the channel");
            edges.is_member = true;
            edges.actions.push(Action::Found);
            self.listing.list_and_fetch(&mut edges.actions);
        }
    }

    fn may_found(&self) -> bool {
        self.hold.is_none()
            && !self.is_barred
            && self.listing.obstacle().is_none()
            && self.bootstrap.obstacle().is_none()
    }

    pub fn deadline(&self) -> Option<Instant> {
        earliest([self.bootstrap.deadline(), self.hold])
    }
}
