//! A limit on how often something may happen, with room for a burst.

use core::time::Duration;

use super::time::Instant;

/// A limit in bytes.
#[derive(Clone, Copy)]
pub struct Budget {
    pub per_sec: usize,
    pub burst: usize,
}

impl Budget {
    fn time_for(self, bytes: usize) -> Duration {
        Duration::from_nanos(bytes as u64 * 1_000_000_000 / self.per_sec as u64)
    }
}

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

    /// Counts `bytes` against a budget, or says when there will be room.
    pub fn spend(&mut self, now: Instant, bytes: usize, budget: Budget) -> Result<(), Instant> {
        let charged = self.charged(now, budget.time_for(bytes), budget.time_for(budget.burst));
        *self = charged.ok_or_else(|| self.room_at(budget))?;
        Ok(())
    }

    /// From when `spend` succeeds.
    pub fn room_at(self, budget: Budget) -> Instant {
        let owed_for = (self.paid_at - Instant::ZERO) + Duration::from_nanos(1);
        Instant::ZERO + owed_for.saturating_sub(budget.time_for(budget.burst))
    }

    pub fn is_unused(self, now: Instant) -> bool {
        self.paid_at <= now
    }
}
