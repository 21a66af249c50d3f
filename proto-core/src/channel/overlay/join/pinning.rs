//! Edges held for a newcomer, which will take the place of each end at the other.
//!
//! An edge is held at both ends before it is offered, and for one newcomer at a time.

use alloc::vec::Vec;
use core::time::Duration;

use crate::{
    base::{identity::PeerId, time::Instant},
    channel::overlay::{
        action::{Actions, Target},
        slots::{REQUEST_LIFE, Slots},
    },
    link::Remote,
    wire::overlay::{EdgeMessage, Walk},
};

/// Outlasts the newcomer's request to the far end, so that it is the newcomer that gives up.
const RESERVATION_LIFE: Duration = REQUEST_LIFE.saturating_add(Duration::from_secs(5));
/// A declined offer has cost a handshake, so it takes this many of a walk's spare steps.
const DECLINE_COST: u8 = 3;

struct Reservation {
    /// The other end of the edge.
    other: Remote,
    seeker: PeerId,
    /// At the end that offers the edge: the walk, which goes on if this comes to nothing.
    walk: Option<Walk>,
    until: Instant,
}

#[derive(Default)]
pub struct Pinning(Vec<Reservation>);

impl Pinning {
    pub fn holds_edge(&self, other: PeerId) -> bool {
        self.0.iter().any(|held| held.other.peer() == other)
    }

    pub fn awaits(&self, seeker: PeerId) -> bool {
        self.0.iter().any(|held| held.seeker == seeker)
    }

    /// Slots that look empty, because the far end has already given its half, but are not.
    pub fn promised(&self, slots: &Slots) -> usize {
        self.0.iter().filter(|held| !slots.is_neighbour(held.other.link)).count()
    }

    /// Holds the edge to `other` here, and asks `other` to hold it too.
    pub fn propose(&mut self, now: Instant, other: Remote, walk: Walk, actions: &mut Actions) {
        let (seeker, until) = (walk.seeker.peer, now + RESERVATION_LIFE);
        self.0.push(Reservation { other, seeker, walk: Some(walk), until });
        actions.tell(other, EdgeMessage::Reserve { seeker });
    }

    /// Agrees to the proposal of `other`.
    pub fn second(&mut self, now: Instant, other: Remote, seeker: PeerId, actions: &mut Actions) {
        self.0.push(Reservation { other, seeker, walk: None, until: now + RESERVATION_LIFE });
        actions.tell(other, EdgeMessage::Reserved { seeker });
    }

    pub fn on_reserved(&mut self, other: Remote, seeker: PeerId, actions: &mut Actions) {
        let held = self.0.iter().find(|held| held.is(other.peer(), seeker));
        if let Some(walk) = held.and_then(|held| held.walk) {
            let offer = EdgeMessage::Offer { other: other.contact };
            actions.send(Target::Contact(walk.seeker), offer);
        }
    }

    /// Returns the walk to go on with.
    pub fn on_release(&mut self, other: PeerId, seeker: PeerId) -> Option<Walk> {
        self.take(other, seeker)?.walk
    }

    /// Returns the walk to go on with.
    pub fn on_decline(&mut self, other: PeerId, seeker: PeerId, out: &mut Actions) -> Option<Walk> {
        let held = self.take(other, seeker)?;
        out.tell(held.other, EdgeMessage::Release { seeker });
        held.walk.map(|walk| Walk { spare: walk.spare.saturating_sub(DECLINE_COST), ..walk })
    }

    /// An edge that has broken is no longer promised to anyone.
    pub fn on_edge_lost(&mut self, other: PeerId) {
        self.0.retain(|held| held.other.peer() != other);
    }

    /// Ends a reservation because its newcomer has come. Returns the end that it replaces.
    pub fn redeem(&mut self, other: PeerId, seeker: PeerId) -> Option<Remote> {
        self.take(other, seeker).map(|held| held.other)
    }

    fn take(&mut self, other: PeerId, seeker: PeerId) -> Option<Reservation> {
        self.0.extract_if(.., |held| held.is(other, seeker)).next()
    }

    pub fn deadline(&self) -> Option<Instant> {
        self.0.iter().map(|held| held.until).min()
    }

    pub fn handle_timeout(&mut self, now: Instant) {
        self.0.retain(|held| now < held.until);
    }
}

impl Reservation {
    fn is(&self, other: PeerId, seeker: PeerId) -> bool {
        (self.other.peer(), self.seeker) == (other, seeker)
    }
}
