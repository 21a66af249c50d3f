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
    base::{backoff::Backoff, contact::Contact, identity::PeerId, random::Rng, time::Instant},
    link::Remote,
    model::channel_rules::MAX_DEGREE,
};

/// How long a lost neighbour is shunned. The time doubles whenever the same run of a peer is at fault
/// again.
const COOL_OFF: Backoff = Backoff::new(Duration::from_secs(10), 5);
/// For so long, a silent neighbour is looked for often, even by a member that has others.
const JUST_NOW: Duration = Duration::from_secs(60);
/// For so long, a fault counts against a peer, and any upkeep may look for the peer.
const RECENT: Duration = Duration::from_secs(15 * 60);
/// After so long, a lost neighbour is not looked for at all.
const FORGOTTEN: Duration = Duration::from_secs(7 * 86_400);

/// Why a neighbour was lost.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Failure {
    /// The link stopped answering, which may be the fault of either end's line.
    Silence,
    /// The neighbour answered too slowly, or broke the protocol.
    Fault,
}

struct Loss {
    remote: Remote,
    failure: Failure,
    lost_at: Instant,
    cool_off: Backoff,
    shunned_until: Instant,
    /// Whether we are still looking for the peer.
    is_missing: bool,
}

impl Loss {
    fn is_recent_fault(&self, now: Instant) -> bool {
        self.failure == Failure::Fault && now - self.lost_at < RECENT
    }
}

#[derive(Default)]
pub struct LostNeighbours {
    /// At most one for each peer, the oldest first.
    losses: VecDeque<Loss>,
}

impl LostNeighbours {
    pub fn add(&mut self, now: Instant, remote: Remote, failure: Failure) {
        let cool_off = match self.remove(remote.peer()) {
            Some(earlier) if failure == Failure::Fault && earlier.is_recent_fault(now) => {
                earlier.cool_off.doubled()
            }
            _ => COOL_OFF,
        };
        if self.losses.len() == MAX_DEGREE {
            self.losses.pop_front();
        }
        debug!(peer = ?remote.peer(), ?failure, cool_off = ?cool_off.delay(), "shunning a lost neighbour");
        self.losses.push_back(Loss {
            remote,
            failure,
            lost_at: now,
            cool_off,
            shunned_until: now + cool_off.delay(),
            is_missing: true,
        });
    }

    fn remove(&mut self, peer: PeerId) -> Option<Loss> {
        let place = self.losses.iter().position(|loss| loss.remote.peer() == peer)?;
        self.losses.remove(place)
    }

    pub fn on_heard(&mut self, now: Instant, from: Remote) {
        // A peer that has restarted starts with a clean slate.
        self.losses.retain(|loss| loss.remote.peer() != from.peer() || loss.remote.run == from.run);
        for loss in &mut self.losses {
            if loss.remote.peer() == from.peer() && loss.failure == Failure::Silence {
                loss.shunned_until = loss.shunned_until.min(now);
            }
        }
    }

    pub fn is_shunned(&self, now: Instant, peer: PeerId) -> bool {
        self.losses.iter().any(|loss| loss.remote.peer() == peer && now < loss.shunned_until)
    }

    pub fn is_missing(&self, peer: PeerId) -> bool {
        self.losses.iter().any(|loss| loss.remote.peer() == peer && loss.is_missing)
    }

    /// Returns whether we were looking for `peer`.
    pub fn stop_looking_for(&mut self, peer: PeerId) -> bool {
        let loss = self.losses.iter_mut().find(|loss| loss.remote.peer() == peer);
        let Some(loss) = loss else { return false };
        let was_missing = loss.is_missing;
        loss.is_missing = false;
        was_missing
    }

    fn missing_for_less_than(&self, now: Instant, limit: Duration) -> impl Iterator<Item = &Loss> {
        self.losses.iter().filter(move |loss| loss.is_missing && now - loss.lost_at < limit)
    }

    /// Those to look for often. A member that is alone has nothing better to do for longer.
    pub fn lately_silent(&self, now: Instant, is_alone: bool) -> impl Iterator<Item = Contact> {
        let limit = if is_alone { RECENT } else { JUST_NOW };
        let missing = self.missing_for_less_than(now, limit);
        missing.filter(|loss| loss.failure == Failure::Silence).map(|loss| loss.remote.contact)
    }

    /// One to look for, among those that are no longer shunned.
    pub fn choose(&self, now: Instant, includes_long_lost: bool, rng: &mut Rng) -> Option<Contact> {
        let limit = if includes_long_lost { FORGOTTEN } else { RECENT };
        let missing = self.missing_for_less_than(now, limit).map(|loss| loss.remote.contact);
        missing.filter(|contact| !self.is_shunned(now, contact.peer)).choose(rng)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_peer_that_is_at_fault_again_is_shunned_twice_as_long_up_to_a_limit() {
        let remote = Remote::numbered(1);
        let mut lost = LostNeighbours::default();
        let mut now = Instant::ZERO;
        for secs in [10, 20, 40, 80, 160, 320, 320] {
            lost.add(now, remote, Failure::Fault);
            assert!(lost.is_shunned(now + Duration::from_secs(secs - 1), remote.peer()));
            now += Duration::from_secs(secs);
            assert!(!lost.is_shunned(now, remote.peer()));
        }
    }

    #[test]
    fn being_heard_pardons_silence_but_a_fault_needs_a_restart() {
        let now = Instant::ZERO;
        let silent = Remote::numbered(1);
        let faulty = Remote::numbered(2);
        let mut lost = LostNeighbours::default();
        lost.add(now, silent, Failure::Silence);
        lost.add(now, faulty, Failure::Fault);

        lost.on_heard(now, silent);
        lost.on_heard(now, faulty);
        assert!(!lost.is_shunned(now, silent.peer()));
        assert!(lost.is_shunned(now, faulty.peer()));

        lost.on_heard(now, Remote { run: [1; 8], ..faulty });
        assert!(!lost.is_shunned(now, faulty.peer()));
    }
}
