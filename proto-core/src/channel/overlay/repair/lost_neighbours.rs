//! Neighbours whose links failed.
//!
//! Each is shunned for a while, so that a bad link is not made again and again. One whose link merely
//! fell silent is taken back as soon as it is heard from, since its line has then come back. Each is
//! also looked for, often at first, since it may be on the far side of a partition.

use alloc::collections::VecDeque;
use core::time::Duration;

use rand::seq::IteratorRandom;
use tracing::debug;

use crate::{
    base::{contact::Contact, identity::PeerId, random::Rng, time::Instant},
    link::Remote,
    model::channel_rules::MAX_DEGREE,
};

/// It doubles each time that the same run of a peer is at fault again.
const COOL_OFF: Duration = Duration::from_secs(10);
const MAX_DOUBLINGS: u32 = 5;
/// For so long, a silent neighbour is looked for often, even by a member that has others.
const JUST_NOW: Duration = Duration::from_secs(60);
const RECENT: Duration = Duration::from_secs(15 * 60);
const FORGOTTEN: Duration = Duration::from_secs(7 * 86_400);

/// Why a neighbour was lost.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Failure {
    /// Its link stopped answering, which may be the fault of either end's line.
    Silence,
    /// It answered too slowly, or broke the protocol.
    Fault,
}

struct Loss {
    remote: Remote,
    failure: Failure,
    at: Instant,
    doublings: u32,
    shunned_until: Instant,
    is_missing: bool,
}

/// The oldest first.
#[derive(Default)]
pub struct Lost(VecDeque<Loss>);

impl Lost {
    pub fn add(&mut self, now: Instant, remote: Remote, failure: Failure) {
        let place = self.0.iter().position(|loss| loss.remote.peer() == remote.peer());
        let doublings = match place.and_then(|place| self.0.remove(place)) {
            Some(earlier)
                if (earlier.failure, failure) == (Failure::Fault, Failure::Fault)
                    && now - earlier.at < RECENT =>
            {
                MAX_DOUBLINGS.min(earlier.doublings + 1)
            }
            _ => 0,
        };
        if self.0.len() == MAX_DEGREE {
            self.0.pop_front();
        }
        let cool_off = COOL_OFF * (1 << doublings);
        debug!(peer = ?remote.peer(), ?failure, ?cool_off, "shunning a lost neighbour");
        self.0.push_back(Loss {
            remote,
            failure,
            at: now,
            doublings,
            shunned_until: now + cool_off,
            is_missing: true,
        });
    }

    pub fn on_heard(&mut self, now: Instant, from: Remote) {
        // A peer that has restarted starts with a clean slate.
        self.0.retain(|loss| loss.remote.peer() != from.peer() || loss.remote.run == from.run);
        for loss in &mut self.0 {
            if loss.remote.peer() == from.peer() && loss.failure == Failure::Silence {
                loss.shunned_until = loss.shunned_until.min(now);
            }
        }
    }

    pub fn is_cooling(&self, now: Instant, peer: PeerId) -> bool {
        self.0.iter().any(|loss| loss.remote.peer() == peer && now < loss.shunned_until)
    }

    pub fn is_missing(&self, peer: PeerId) -> bool {
        self.0.iter().any(|loss| loss.remote.peer() == peer && loss.is_missing)
    }

    /// Stops looking for `peer`. Returns whether we were.
    pub fn on_found(&mut self, peer: PeerId) -> bool {
        let loss = self.0.iter_mut().find(|loss| loss.remote.peer() == peer);
        loss.is_some_and(|loss| core::mem::take(&mut loss.is_missing))
    }

    /// Those to look for often. A member that is alone has nothing better to do for longer.
    pub fn lately_silent(&self, now: Instant, is_alone: bool) -> impl Iterator<Item = Contact> {
        let limit = if is_alone { RECENT } else { JUST_NOW };
        let silent =
            self.0.iter().filter(|loss| loss.is_missing && loss.failure == Failure::Silence);
        silent.filter(move |loss| now - loss.at < limit).map(|loss| loss.remote.contact)
    }

    /// One to look for: among those lost lately, or with `long_ago` among all.
    pub fn choose(&self, now: Instant, long_ago: bool, rng: &mut Rng) -> Option<Contact> {
        let limit = if long_ago { FORGOTTEN } else { RECENT };
        let missing = self.0.iter().filter(|loss| loss.is_missing && now - loss.at < limit);
        missing.map(|it| it.remote.contact).filter(|it| !self.is_cooling(now, it.peer)).choose(rng)
    }
}
