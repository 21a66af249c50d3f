//! Making one ring of those that a node's portals are on, when it has no place to do that from.

use alloc::vec::Vec;
use core::time::Duration;

use rand::seq::IteratorRandom;

use super::{outgoing::Target, router::Router, upkeep::UpkeepSearch};
use crate::base::time::Instant;

/// The pause before each round. A portal that comes up after the last round is not looked for.
const PAUSES_SECS: [u64; 5] = [1, 2, 8, 64, 512];
const PORTALS_PER_ROUND: usize = 3;

#[derive(Default)]
pub struct Merge {
    next_round_at: Option<Instant>,
    rounds_done: usize,
}

impl Merge {
    /// Starts the rounds afresh, since there is a new portal.
    pub fn begin(&mut self, now: Instant) {
        self.rounds_done = 0;
        self.schedule(now);
    }

    fn schedule(&mut self, now: Instant) {
        let pause = PAUSES_SECS.get(self.rounds_done);
        self.next_round_at = pause.map(|&secs| now + Duration::from_secs(secs));
    }

    pub fn deadline(&self) -> Option<Instant> {
        self.next_round_at
    }

    /// Returns searches that each show one portal a node that was learnt of elsewhere.
    pub fn handle_timeout(&mut self, now: Instant, router: &mut Router) -> Vec<UpkeepSearch> {
        if self.next_round_at.is_none_or(|at| now < at) {
            return Vec::new();
        }
        if router.is_keeper() || router.portals.len() < 2 {
            self.next_round_at = None;
            return Vec::new();
        }
        self.rounds_done += 1;
        self.schedule(now);

        let mut searches = Vec::new();
        for addr in router.portals.iter().copied().sample(&mut router.rng, PORTALS_PER_ROUND) {
            let others =
                router.cache.iter().filter(|(_, entry)| !entry.claim.addrs.contains(&addr));
            if let Some((id, _)) = others.choose(&mut router.rng) {
                searches.push(UpkeepSearch::Introduce { id, to: Target::Address(addr) });
            }
        }
        searches
    }
}
