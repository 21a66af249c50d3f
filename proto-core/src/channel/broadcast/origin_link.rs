//! Whether an origin that is our neighbour is also the fastest source of its own messages.
//!
//! One lost race proves little, since the link may just have lost a packet. So the link is given up only
//! when it keeps losing by a clear margin, and it is tried again later.

use core::time::Duration;

use crate::base::{backoff::Backoff, time::Instant};

/// A copy that comes within this time of the first is as fast as that one.
const MARGIN: Duration = Duration::from_millis(10);
/// For how long the link must lose every race.
const TRIAL: Duration = Duration::from_secs(1);
const BETWEEN_TRIALS: Backoff = Backoff::new(Duration::from_secs(5), 6);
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
    /// Since when the link has lost every race.
    behind_since: Option<Instant>,
    /// When the link is tried again, while it is not in use.
    retry_at: Option<Instant>,
    retried_at: Instant,
    backoff: Backoff,
}

impl Default for OriginLink {
    fn default() -> Self {
        Self {
            behind_since: None,
            retry_at: None,
            retried_at: Instant::ZERO,
            backoff: BETWEEN_TRIALS,
        }
    }
}

impl OriginLink {
    pub fn on_first_copy(&mut self) {
        self.behind_since = None;
        self.retry_at = None;
    }

    pub fn on_late_copy(&mut self, now: Instant, copy: LateCopy) -> Verdict {
        if copy.lag <= MARGIN {
            self.behind_since = None;
            return Verdict::AsFast;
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
        *self = Self { retried_at: now, backoff: self.backoff.doubled(), ..Self::default() };
        true
    }
}
