//! Bundles that are kept for one neighbour, because it has been told that it can go on with them.
//!
//! A neighbour takes seconds to accept a skip, and a busy log drops its oldest bundles meanwhile.
//! Without a reserve, the neighbour would be told to skip again and again, and get nothing.

use alloc::collections::VecDeque;
use core::time::Duration;

use super::{
    back_pressure::WINDOW,
    log::{Entry, Log, VerifiedHeader},
};
use crate::base::time::Instant;

/// While this much is reserved for a neighbour, a further origin's skip comes with no reserve.
pub const MAX_RESERVED: u64 = 4 * WINDOW;
/// How long a reserve is kept unused. It outlasts the neighbour's search for something older.
const LIFETIME: Duration = Duration::from_secs(120);

/// An unbroken run of bundles that outlives their place in the log.
pub struct Reserve {
    /// The header before the first entry.
    base: VerifiedHeader,
    /// Their bodies are shared with the log, for as long as that has them.
    entries: VecDeque<Entry>,
    cost: u64,
    pub expires: Instant,
}

impl Reserve {
    /// Takes a window of bundles from `position` on, and the rest of the message in which that
    /// ends.
    pub fn new(now: Instant, log: &Log, position: u64) -> Option<Self> {
        let base = log.before(position)?.clone();
        let mut reserve = Self { base, entries: VecDeque::new(), cost: 0, expires: now + LIFETIME };
        for entry in (position..).map_while(|index| log.get(index)) {
            reserve.entries.push_back(entry.clone());
            reserve.cost += entry.cost();
            if reserve.cost >= WINDOW && entry.header.unfinished().is_none() {
                break;
            }
        }
        if reserve.is_empty() { None } else { Some(reserve) }
    }

    pub fn base(&self) -> &VerifiedHeader {
        &self.base
    }

    pub fn cost(&self) -> u64 {
        self.cost
    }

    pub fn is_empty(&self) -> bool {
        self.entries.is_empty()
    }

    /// The bundle `index`, if it is the first.
    pub fn get(&self, index: u64) -> Option<&Entry> {
        self.entries.front().filter(|entry| entry.header.index == index)
    }

    /// Lets go of the bundles before `index`.
    pub fn advance_to(&mut self, now: Instant, index: u64) {
        while let Some(entry) = self.entries.pop_front_if(|entry| entry.header.index < index) {
            self.cost -= entry.cost();
            self.base = entry.header;
            self.expires = now + LIFETIME;
        }
    }
}
