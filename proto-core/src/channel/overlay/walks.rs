//! Random walks, which find an edge for a seeker to pin.
//!
//! A walk first takes `distance` steps, so that it ends anywhere in the channel. It then takes up to
//! `spare` steps more, until it reaches a member that has an edge to offer.

use core::time::Duration;

use super::diameter;
use crate::{
    base::{contact::Contact, time::Instant},
    wire::overlay::Walk,
};

/// Enough to find the last free edge of a small channel.
const SPARE_STEPS: u8 = 48;
/// The spare steps that pass over edges which would need a relay. Each costs a newcomer about 50 ms.
const PICKY_STEPS: u8 = 12;
/// A member gives up one edge to force in this time. Further askers get a walk.
const FORCE_INTERVAL: Duration = Duration::from_secs(1);

/// Starts the walks that others ask this member for.
#[derive(Default)]
pub struct Walks {
    /// The distance of the walks that start here.
    pub length: u8,
    next_force_at: Instant,
}

impl Walks {
    /// A walk to any edge of the channel.
    pub fn search(&self, seeker: Contact) -> Walk {
        Walk { seeker, distance: self.length, spare: SPARE_STEPS, picky: PICKY_STEPS }
    }

    /// A walk that ends only at an edge to whose ends the seeker needs no relay.
    pub fn trade(&self, seeker: Contact) -> Walk {
        Walk { picky: u8::MAX, ..self.search(seeker) }
    }

    /// A walk that ends at one of our own edges, or a search if another was forced just now.
    pub fn force(&mut self, now: Instant, seeker: Contact) -> Walk {
        if now < self.next_force_at {
            return self.search(seeker);
        }
        self.next_force_at = now + FORCE_INTERVAL;
        Walk { distance: 0, picky: 0, ..self.search(seeker) }
    }
}

/// The walk after one more step, or `None` if it has no step left. The counts come from a peer, so
/// they are capped.
pub fn after_step(walk: Walk) -> Option<Walk> {
    let distance = walk.distance.min(2 * diameter::CAP);
    if distance > 0 {
        return Some(Walk { distance: distance - 1, ..walk });
    }
    let spare = walk.spare.min(SPARE_STEPS).checked_sub(1)?;
    Some(Walk { spare, picky: walk.picky.saturating_sub(1), ..walk })
}
