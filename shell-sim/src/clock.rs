//! A machine's monotonic clock, which may jump, stop or run at the wrong speed.

use std::time::Duration;

use relaygrid_core::Instant;

/// It stands still until the true time `set_at`, and runs from then on.
#[derive(Clone, Copy)]
pub(crate) struct Clock {
    pub set_at: Instant,
    /// What the clock shows at `set_at`.
    pub set_to: Instant,
    /// Its speed, where 1 is the true one.
    pub rate: f64,
}

impl Clock {
    /// What the clock shows at the true time `now`.
    pub fn read(self, now: Instant) -> Instant {
        let elapsed = now - self.set_at;
        if self.rate == 1.0 {
            return self.set_to + elapsed;
        }
        self.set_to + elapsed.mul_f64(self.rate)
    }

    /// A true time at which the clock has reached `shown`.
    pub fn reaches(self, shown: Instant) -> Instant {
        let ahead = shown - self.set_to;
        if self.rate == 1.0 {
            return self.set_at + ahead;
        }
        // The microsecond makes up for rounding.
        self.set_at + (ahead.div_f64(self.rate) + Duration::from_micros(1))
    }
}
