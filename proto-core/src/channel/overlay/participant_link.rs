//! A participant's link to another participant, in a channel where most are spectators.
//!
//! One that has none hails the channel, ever more rarely. Those that hear it say hello, and it asks the
//! first. Both ends shed a spectator if they must, and neither gives the last such edge away.

use alloc::collections::BTreeSet;
use core::time::Duration;

use rand::RngExt;

use super::slots::Slots;
use crate::base::{identity::PeerId, random::Rng, time::Instant};

const FIRST_PAUSE: Duration = Duration::from_secs(2);
const MAX_DOUBLINGS: u32 = 8;

#[derive(Default)]
pub struct Company {
    /// The other participants. It is empty for a spectator.
    pub fellows: BTreeSet<PeerId>,
    /// When to hail next, and how often that has been done in vain.
    next: Option<(Instant, u32)>,
}

impl Company {
    pub fn count(&self, slots: &Slots) -> usize {
        slots.remotes().filter(|it| self.fellows.contains(&it.peer())).count()
    }

    /// Whether `peer` is the only participant among the neighbours.
    pub fn is_last(&self, slots: &Slots, peer: PeerId) -> bool {
        self.fellows.contains(&peer) && self.count(slots) == 1
    }

    /// Whether `peer` should be asked, with or without room.
    pub fn wants(&self, slots: &Slots, peer: PeerId) -> bool {
        self.fellows.contains(&peer) && !self.fellows.iter().any(|&it| slots.involves(it))
    }

    /// Whether `peer` should be let in, with or without room. Spectators keep half of the edges.
    pub fn welcomes(&self, slots: &Slots, peer: PeerId, degree: usize) -> bool {
        self.fellows.contains(&peer) && self.count(slots) < (degree / 2).max(2)
    }

    pub fn settle(&mut self, now: Instant, slots: &Slots, rng: &mut Rng) {
        if self.fellows.is_empty() || slots.neighbours.is_empty() || self.count(slots) > 0 {
            self.next = None;
        } else if self.next.is_none() {
            self.next = Some((now + FIRST_PAUSE * rng.random_range(32..64) / 64, 0));
        }
    }

    pub fn deadline(&self) -> Option<Instant> {
        self.next.map(|(at, _)| at)
    }

    pub fn take_hail(&mut self, now: Instant) -> bool {
        let Some((_, tries)) = self.next.filter(|&(at, _)| at <= now) else { return false };
        self.next = Some((now + FIRST_PAUSE * (2 << tries), MAX_DOUBLINGS.min(tries + 1)));
        true
    }
}
