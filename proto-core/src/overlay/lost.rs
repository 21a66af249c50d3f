//! Neighbours whose links failed.
//!
//! Each is shunned for a while, so that a bad link is not made again and again. Each is also looked
//! for now and then, since it may be on the far side of a partition.

use alloc::collections::VecDeque;
use core::time::Duration;

use rand::seq::IteratorRandom;

use crate::{Contact, Instant, PeerId, Rng, channel::MAX_DEGREE, link::Remote};

/// It doubles each time that the same run of a peer fails again.
const COOL_OFF: Duration = Duration::from_secs(10);
const MAX_DOUBLINGS: u32 = 5;
const RECENT: Duration = Duration::from_secs(15 * 60);
const FORGOTTEN: Duration = Duration::from_secs(7 * 86_400);

struct Loss {
    remote: Remote,
    at: Instant,
    doublings: u32,
    is_missing: bool,
}

/// The oldest first.
#[derive(Default)]
pub struct Lost(VecDeque<Loss>);

impl Lost {
    pub fn add(&mut self, at: Instant, remote: Remote) {
        let earlier = self.0.iter().position(|loss| loss.remote.peer() == remote.peer());
        let earlier = earlier.and_then(|it| self.0.remove(it)).filter(|it| at - it.at < RECENT);
        let doublings = earlier.map_or(0, |it| MAX_DOUBLINGS.min(it.doublings + 1));
        if self.0.len() == MAX_DEGREE {
            self.0.pop_front();
        }
        self.0.push_back(Loss { remote, at, doublings, is_missing: true });
    }

    /// A peer that has restarted starts with a clean slate.
    pub fn on_heard(&mut self, from: Remote) {
        self.0.retain(|loss| loss.remote.peer() != from.peer() || loss.remote.run == from.run);
    }

    pub fn is_cooling(&self, now: Instant, peer: PeerId) -> bool {
        let is_cooling = |loss: &Loss| now < loss.at + COOL_OFF * (1 << loss.doublings);
        self.0.iter().any(|loss| loss.remote.peer() == peer && is_cooling(loss))
    }

    pub fn is_missing(&self, peer: PeerId) -> bool {
        self.0.iter().any(|loss| loss.remote.peer() == peer && loss.is_missing)
    }

    /// Stops looking for `peer`. Returns whether we were.
    pub fn on_found(&mut self, peer: PeerId) -> bool {
        let loss = self.0.iter_mut().find(|loss| loss.remote.peer() == peer);
        loss.is_some_and(|loss| core::mem::take(&mut loss.is_missing))
    }

    /// One to look for: among those lost lately, or with `long_ago` among all.
    pub fn choose(&self, now: Instant, long_ago: bool, rng: &mut Rng) -> Option<Contact> {
        let limit = if long_ago { FORGOTTEN } else { RECENT };
        let missing = self.0.iter().filter(|loss| loss.is_missing && now - loss.at < limit);
        missing.map(|it| it.remote.contact).filter(|it| !self.is_cooling(now, it.peer)).choose(rng)
    }
}
