//! Edges reserved for a seeker, which will take the place of each end at the other.
//!
//! An edge is reserved at both ends before it is offered, and for one seeker at a time.

use alloc::vec::Vec;
use core::time::Duration;

use tracing::debug;

use crate::{
    base::{identity::PeerId, time::Instant},
    channel::overlay::{
        action::{Actions, Target},
        slots::{REQUEST_LIFE, Slots},
    },
    link::Remote,
    wire::overlay::{EdgeMessage, Walk},
};

/// Outlasts the seeker's request to the far end, so that it is the seeker that gives up.
const RESERVATION_LIFE: Duration = REQUEST_LIFE.saturating_add(Duration::from_secs(5));
/// A declined offer has cost a handshake, so it takes this many of a walk's spare steps.
const DECLINE_COST: u8 = 3;

struct Reservation {
    /// The other end of the edge.
    other: Remote,
    seeker: PeerId,
    /// At the end that offers the edge: the walk, which goes on if the offer comes to nothing.
    walk: Option<Walk>,
    expires_at: Instant,
}

impl Reservation {
    fn is_for(&self, other: PeerId, seeker: PeerId) -> bool {
        self.other.peer() == other && self.seeker == seeker
    }
}

#[derive(Default)]
pub struct Pinning {
    reservations: Vec<Reservation>,
}

impl Pinning {
    /// Whether our edge to `other` is reserved.
    pub fn holds_edge(&self, other: PeerId) -> bool {
        self.reservations.iter().any(|held| held.other.peer() == other)
    }

    /// Whether an edge is reserved for `seeker`.
    pub fn awaits(&self, seeker: PeerId) -> bool {
        self.reservations.iter().any(|held| held.seeker == seeker)
    }

    /// Slots that look empty, because the far end has already given its half, but are not.
    pub fn promised(&self, slots: &Slots) -> usize {
        self.reservations.iter().filter(|held| !slots.is_neighbour(held.other.link)).count()
    }

    /// Reserves the edge to `other` here, and asks `other` to reserve it too.
    pub fn propose(&mut self, now: Instant, other: Remote, walk: Walk, actions: &mut Actions) {
        let seeker = walk.seeker.peer;
        self.reserve(now, other, seeker, Some(walk));
        actions.tell(other, EdgeMessage::Reserve { seeker });
    }

    /// Agrees to the proposal of `other`.
    pub fn agree(&mut self, now: Instant, other: Remote, seeker: PeerId, actions: &mut Actions) {
        self.reserve(now, other, seeker, None);
        actions.tell(other, EdgeMessage::Reserved { seeker });
    }

    fn reserve(&mut self, now: Instant, other: Remote, seeker: PeerId, walk: Option<Walk>) {
        debug!(other = ?other.peer(), ?seeker, "reserved an edge");
        let expires_at = now + RESERVATION_LIFE;
        self.reservations.push(Reservation { other, seeker, walk, expires_at });
    }

    /// `other` has agreed to our proposal, so the seeker is offered the edge.
    pub fn on_reserved(&mut self, other: Remote, seeker: PeerId, actions: &mut Actions) {
        let held = self.reservations.iter().find(|held| held.is_for(other.peer(), seeker));
        let Some(walk) = held.and_then(|held| held.walk) else {
            debug!(other = ?other.peer(), ?seeker, "dropped an agreement: no proposal is open");
            return;
        };
        debug!(other = ?other.peer(), ?seeker, "offering an edge");
        actions.send(Target::Contact(walk.seeker), EdgeMessage::Offer { other: other.contact });
    }

    /// `other` has refused or ended a reservation. Returns the walk to go on with.
    pub fn on_release(&mut self, other: PeerId, seeker: PeerId) -> Option<Walk> {
        let held = self.take(other, seeker)?;
        debug!(?other, ?seeker, "freed a reserved edge: its other end released it");
        held.walk
    }

    /// The seeker has turned the edge down. Returns the walk to go on with.
    pub fn on_decline(
        &mut self,
        other: PeerId,
        seeker: PeerId,
        actions: &mut Actions,
    ) -> Option<Walk> {
        let held = self.take(other, seeker)?;
        debug!(?other, ?seeker, "freed a reserved edge: the seeker declined it");
        actions.tell(held.other, EdgeMessage::Release { seeker });
        let walk = held.walk?;
        Some(Walk { spare: walk.spare.saturating_sub(DECLINE_COST), ..walk })
    }

    /// An edge that has broken is no longer promised to anyone.
    pub fn on_edge_lost(&mut self, other: PeerId) {
        self.reservations.retain(|held| held.other.peer() != other);
    }

    /// Ends a reservation because its seeker has come. Returns the end that the seeker replaces.
    pub fn redeem(&mut self, other: PeerId, seeker: PeerId) -> Option<Remote> {
        self.take(other, seeker).map(|held| held.other)
    }

    fn take(&mut self, other: PeerId, seeker: PeerId) -> Option<Reservation> {
        self.reservations.extract_if(.., |held| held.is_for(other, seeker)).next()
    }

    pub fn deadline(&self) -> Option<Instant> {
        self.reservations.iter().map(|held| held.expires_at).min()
    }

    pub fn handle_timeout(&mut self, now: Instant) {
        for held in self.reservations.extract_if(.., |held| held.expires_at <= now) {
            let seeker = held.seeker;
            debug!(other = ?held.other.peer(), ?seeker, "freed a reserved edge: nobody came");
        }
    }
}
