//! The one rate limiter: a limit on how often something may happen, with room for a burst.

use core::time::Duration;

use super::time::Instant;

/// A limit in events: `burst` at once, and then one each `interval`.
#[derive(Clone, Copy)]
pub struct Rate {
    pub burst: u32,
    pub interval: Duration,
}

/// A limit in bytes.
#[derive(Clone, Copy)]
pub struct ByteRate {
    pub per_sec: usize,
    pub burst: usize,
}

impl ByteRate {
    fn time_for(self, bytes: usize) -> Duration {
        Duration::from_nanos(bytes as u64 * 1_000_000_000 / self.per_sec as u64)
    }
}

/// A token bucket that starts full. It keeps only the time at which it will be full again, so the
/// rate is given with each call and nothing has to refill it.
#[derive(Clone, Copy, Default)]
pub struct TokenBucket {
    full_at: Instant,
}

impl TokenBucket {
    /// The bucket after taking tokens that need `cost` to come back, or `None` if it is empty. It
    /// holds as many tokens as come back in `capacity`.
    pub fn charged(self, now: Instant, cost: Duration, capacity: Duration) -> Option<Self> {
        if self.full_at - now >= capacity {
            return None;
        }
        Some(Self { full_at: self.full_at.max(now) + cost })
    }

    /// Counts one event, if the rate allows it. Returns whether it does.
    pub fn take(&mut self, now: Instant, rate: Rate) -> bool {
        match self.charged(now, rate.interval, rate.burst * rate.interval) {
            Some(charged) => {
                *self = charged;
                true
            }
            None => false,
        }
    }

    /// Counts `bytes`, if the rate allows any. Otherwise it says when it will.
    pub fn spend(&mut self, now: Instant, bytes: usize, rate: ByteRate) -> Result<(), Instant> {
        match self.charged(now, rate.time_for(bytes), rate.time_for(rate.burst)) {
            Some(charged) => {
                *self = charged;
                Ok(())
            }
            None => Err(self.room_at(rate)),
        }
    }

    /// The first time at which `spend` succeeds.
    pub fn room_at(self, rate: ByteRate) -> Instant {
        let just_after_full = (self.full_at - Instant::ZERO) + Duration::from_nanos(1);
        Instant::ZERO + just_after_full.saturating_sub(rate.time_for(rate.burst))
    }

    /// Whether it is full, and so can be forgotten.
    pub fn is_unused(self, now: Instant) -> bool {
        self.full_at <= now
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_burst_passes_at_once_and_then_one_in_each_interval() {
        let rate = Rate { burst: 3, interval: Duration::from_secs(1) };
        let mut bucket = TokenBucket::default();
        let mut taken_at = |secs| {
            let now = Instant::ZERO + Duration::from_secs(secs);
            (0..10).filter(|_| bucket.take(now, rate)).count()
        };
        assert_eq!([taken_at(0), taken_at(1), taken_at(3), taken_at(60)], [3, 1, 2, 3]);
    }

    #[test]
    fn bytes_that_are_refused_pass_at_the_time_that_was_named() {
        let rate = ByteRate { per_sec: 1000, burst: 500 };
        let mut bucket = TokenBucket::default();
        assert_eq!(bucket.spend(Instant::ZERO, 2000, rate), Ok(()));
        let room_at = bucket.spend(Instant::ZERO, 1, rate).unwrap_err();
        assert_eq!((room_at - Instant::ZERO).as_millis(), 1500);
        assert_eq!(bucket.spend(room_at, 1, rate), Ok(()));
    }
}
