//! Making one ring of those that a node's portals are on, when it has no place to do that from.

use alloc::vec::Vec;
use core::time::Duration;

use rand::seq::IteratorRandom;

use super::{
    registrations::Need,
    router::{Router, Target},
};
use crate::base::time::Instant;

/// In seconds. A portal that comes up later than the last is not looked for.
const PAUSES: [u64; 5] = [1, 2, 8, 64, 512];
const PORTALS_A_ROUND: usize = 3;

#[derive(Default)]
pub struct Matchmaking {
    next: Option<(Instant, usize)>,
}

impl Matchmaking {
    pub fn begin(&mut self, now: Instant) {
        self.next = Some((now + Duration::from_secs(PAUSES[0]), 1));
    }

    pub fn deadline(&self) -> Option<Instant> {
        self.next.map(|(at, _)| at)
    }

    /// Searches that each show one portal a node that was learnt of elsewhere.
    pub fn take_due(&mut self, now: Instant, router: &mut Router) -> Vec<Need> {
        let Some((_, round)) = self.next.take_if(|(at, _)| *at <= now) else { return Vec::new() };
        if router.is_keeper() || router.portals.len() < 2 {
            return Vec::new();
        }
        self.next = PAUSES.get(round).map(|&secs| (now + Duration::from_secs(secs), round + 1));
        let portals = router.portals.iter().copied().sample(&mut router.rng, PORTALS_A_ROUND);
        let introduce = |addr| {
            let others = router.cache.iter().filter(|(_, it)| !it.claim.addrs.contains(&addr));
            Some(Need::Introduce(others.choose(&mut router.rng)?.0, Target::Address(addr)))
        };
        portals.into_iter().filter_map(introduce).collect()
    }
}
