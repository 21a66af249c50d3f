//! The core's notion of time, and a table of deadlines.

use alloc::collections::{BTreeMap, BTreeSet};
use core::{ops, time::Duration};

use smallvec::SmallVec;

/// A point on the caller's monotonic clock, counted from any start that the caller likes.
///
/// Arithmetic saturates, so no value can cause a panic.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Instant {
    nanos: u64,
}

impl Instant {
    /// The start of the clock.
    pub const ZERO: Self = Self { nanos: 0 };
}

impl ops::Add<Duration> for Instant {
    type Output = Self;

    fn add(self, duration: Duration) -> Self {
        let nanos = u64::try_from(duration.as_nanos()).unwrap_or(u64::MAX);
        Self { nanos: self.nanos.saturating_add(nanos) }
    }
}

impl ops::AddAssign<Duration> for Instant {
    fn add_assign(&mut self, duration: Duration) {
        *self = *self + duration;
    }
}

impl ops::Sub for Instant {
    type Output = Duration;

    fn sub(self, earlier: Self) -> Duration {
        Duration::from_nanos(self.nanos.saturating_sub(earlier.nanos))
    }
}

/// The first of some optional deadlines.
pub(crate) fn earliest(deadlines: impl IntoIterator<Item = Option<Instant>>) -> Option<Instant> {
    deadlines.into_iter().flatten().min()
}

/// At most one deadline for each key, with the first found without a scan.
pub(crate) struct Deadlines<K> {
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
