//! Whether an origin that is our neighbour is also the fastest source of its own messages.
//!
//! A copy that is late by no more than the two links' delays differ shows a shorter path, and the link
//! is given up at once. A later one shows only a loss or a queue, so the link must then keep losing for a while.
//! Either way it is tried again.

use core::time::Duration;

use super::neighbour_index::NeighbourIndex;
use crate::base::{backoff::Backoff, time::Instant};

/// A copy that comes within this time of the first is as fast as that one.
const MARGIN: Duration = Duration::from_millis(10);
/// For how long the link must lose every race, if a loss or a queue has held it up.
const TRIAL: Duration = Duration::from_secs(1);
const BETWEEN_TRIALS: Backoff = Backoff::new(Duration::from_secs(5), 6);
/// A shorter path is likely to stay so. The next trial is put off as if so many had failed.
const SHORTER_PATH_DOUBLINGS: u32 = 4;
/// A link that has served for this long since it was last tried starts its back-off afresh.
const LONG_SERVICE: Duration = Duration::from_secs(60);

/// A copy of a bundle or value that we already had.
#[derive(Clone, Copy)]
pub struct LateCopy {
    /// How long after the first copy it came.
    pub lag: Duration,
    /// Whether further copies would cost too much for a trial.
    pub is_large: bool,
}

impl LateCopy {
    /// A copy of something that is no longer kept.
    pub const STALE: Self = Self { lag: Duration::MAX, is_large: false };
}

/// How the origin's link compares with the source that beat it.
#[derive(Debug, PartialEq, Eq)]
pub enum Verdict {
    AsFast,
    Undecided,
    Slower,
}

pub struct OriginLink {
    pub neighbour: NeighbourIndex,
    /// Since when the link has lost every race.
    behind_since: Option<Instant>,
    /// When the link is tried again, while it is not in use.
    retry_at: Option<Instant>,
    retried_at: Instant,
    backoff: Backoff,
}

impl OriginLink {
    pub fn new(neighbour: NeighbourIndex) -> Self {
        Self {
            neighbour,

            behind_since: None,
            retry_at: None,
            retried_at: Instant::ZERO,
            backoff: BETWEEN_TRIALS,
        }
    }

    pub fn on_first_copy(&mut self) {
        self.behind_since = None;
        self.retry_at = None;
    }

    /// `most_gain` is how much shorter the winner's link is than this one.
    pub fn on_late_copy(&mut self, now: Instant, copy: LateCopy, most_gain: Duration) -> Verdict {
        if copy.lag <= MARGIN {
            self.behind_since = None;
            return Verdict::AsFast;
        }
        if self.behind_since.is_none() && copy.lag <= most_gain + MARGIN {
            self.retry_at = Some(now + self.backoff.after(SHORTER_PATH_DOUBLINGS).delay());
            return Verdict::Slower;
        }
        let behind_since = *self.behind_since.get_or_insert(now);
        if copy.is_large || now - behind_since >= TRIAL {
            Verdict::Slower
        } else {
            Verdict::Undecided
        }
    }

    /// Notes that another source is serving in the link's place. Returns whether it is time to try
    /// the link again.
    pub fn take_retry(&mut self, now: Instant) -> bool {
        let Some(retry_at) = self.retry_at else {
            if now - self.retried_at >= LONG_SERVICE {
                self.backoff = BETWEEN_TRIALS;
            }
            self.retry_at = Some(now + self.backoff.delay());
            return false;
        };
        if now < retry_at {
            return false;
        }
        self.behind_since = None;
        self.retry_at = None;
        self.retried_at = now;
        self.backoff = self.backoff.doubled();
        true
    }
}
