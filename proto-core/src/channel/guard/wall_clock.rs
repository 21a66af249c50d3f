//! The time of day, by which tickets expire.

use core::time::Duration;

use crate::base::time::Instant;

/// One reading of the monotonic clock and of the time of day, which converts between the two.
#[derive(Clone, Copy)]
pub struct WallClock {
    pub read_at: Instant,
    /// The time of day at `read_at`, in ms from the Unix epoch.
    pub unix_ms: u64,
}

impl WallClock {
    pub fn unix_ms_at(self, now: Instant) -> u64 {
        self.unix_ms + (now - self.read_at).as_millis() as u64
    }

    /// When the time of day will be `unix_ms`. A time before the reading gives `read_at`.
    pub fn instant_of(self, unix_ms: u64) -> Instant {
        self.read_at + Duration::from_millis(unix_ms.saturating_sub(self.unix_ms))
    }
}
