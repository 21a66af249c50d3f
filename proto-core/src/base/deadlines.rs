//! A table of timers.

use alloc::collections::{BTreeMap, BTreeSet};

use smallvec::SmallVec;

use super::time::Instant;

/// At most one deadline for each key, with the first found without a scan.
pub struct Deadlines<K> {
    by_time: BTreeSet<(Instant, K)>,
    by_key: BTreeMap<K, Instant>,
}

impl<K: Copy + Ord> Deadlines<K> {
    pub fn new() -> Self {
        Self { by_time: BTreeSet::new(), by_key: BTreeMap::new() }
    }

    pub fn set(&mut self, key: K, deadline: Option<Instant>) {
        let old = match deadline {
            Some(at) => self.by_key.insert(key, at),
            None => self.by_key.remove(&key),
        };
        if old == deadline {
            return;
        }
        if let Some(at) = old {
            self.by_time.remove(&(at, key));
        }
        if let Some(at) = deadline {
            self.by_time.insert((at, key));
        }
    }

    pub fn contains(&self, key: K) -> bool {
        self.by_key.contains_key(&key)
    }

    pub fn count(&self) -> usize {
        self.by_key.len()
    }

    pub fn first(&self) -> Option<Instant> {
        self.by_time.first().map(|&(at, _)| at)
    }

    /// Every key, soonest first.
    pub fn keys(&self) -> impl DoubleEndedIterator<Item = K> {
        self.by_time.iter().map(|&(_, key)| key)
    }

    /// The keys that are due, each with its deadline.
    ///
    /// Taken all at once, so that a handler that sets a timer again cannot make its caller spin.
    pub fn take_due(&mut self, now: Instant) -> SmallVec<[(Instant, K); 4]> {
        let mut due = SmallVec::new();
        while let Some(&(at, key)) = self.by_time.first().filter(|(at, _)| *at <= now) {
            self.set(key, None);
            due.push((at, key));
        }
        due
    }
}
