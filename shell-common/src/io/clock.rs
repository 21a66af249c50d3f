//! The system's monotonic clock, in the core's terms.

use std::time::{Duration, SystemTime};

use relaygrid_core::Instant;

/// A monotonic clock that starts with a node.
#[derive(Clone, Copy, Debug)]
pub struct Clock(std::time::Instant);

impl Clock {
    pub(crate) fn start() -> Self {
        Self(std::time::Instant::now())
    }

    /// The present.
    pub fn now(self) -> Instant {
        Instant::ZERO + self.0.elapsed()
    }

    pub(crate) fn to_std(self, instant: Instant) -> std::time::Instant {
        self.0 + (instant - Instant::ZERO)
    }
}

/// The time from the Unix epoch.
pub(crate) fn wall_time() -> Duration {
    SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default()
}
