//! A limit on how often something may happen, with room for a burst.

use core::time::Duration;

use crate::Instant;

#[derive(Clone, Copy, Default)]
pub struct Allowance {
    /// When what has happened will have been paid for.
    paid_at: Instant,
}

impl Allowance {
    /// The allowance after something that takes `cost` to pay for, unless `burst` is already owed.
    pub fn charged(self, now: Instant, cost: Duration, burst: Duration) -> Option<Self> {
        (self.paid_at - now < burst).then(|| Self { paid_at: self.paid_at.max(now) + cost })
    }

    /// Counts one of something that may come `burst` at once, and then one each `interval`.
    pub fn take(&mut self, now: Instant, (burst, interval): (u32, Duration)) -> bool {
        self.charged(now, interval, burst * interval).map(|after| *self = after).is_some()
    }

    pub fn is_unused(self, now: Instant) -> bool {
        self.paid_at <= now
    }
}
