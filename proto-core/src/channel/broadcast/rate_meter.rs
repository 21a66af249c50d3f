//! Keeping to a rate limit, and holding others to it.
//!
//! A member cannot tell a flood from a backlog that has waited behind a partition. So it blames
//! nobody, and only delays. A backlog goes a few times faster than the limit, for no longer than
//! it takes to pass all that the logs could lawfully hold.

use core::time::Duration;

use crate::{base::time::Instant, model::rate_limit::RateLimit};

/// Receivers allow a quarter more than the limit, and twice the burst, for clocks and lines that
/// are uneven.
const SLACK: f64 = 1.25;
const BURSTS: u32 = 2;
/// How many times the limit a backlog may go at.
const CATCH_UP: f64 = 4.0;
/// No origin that keeps the limit signs more than a burst at once. Such a bundle fills a line for a
/// moment whenever it comes, so each byte or message beyond the burst counts this many times.
const OVERSIZE_PENALTY: u64 = 64;
/// The penalty is bounded, since such a bundle may be honest all the same: from a member of the
/// first release, or from before the limit was set.
const MAX_PENALTY_SECS: u64 = 60;

/// What something counts as under a rate limit.
#[derive(Clone, Copy, Debug)]
pub struct Amount {
    pub messages: u64,
    pub bytes: u64,
}

impl Amount {
    /// One message of this size.
    pub fn one_of(bytes: usize) -> Self {
        Self { messages: 1, bytes: bytes as u64 }
    }

    fn with_penalty(self, limit: RateLimit) -> Self {
        let penalty = |excess: u64, per_sec: u32| {
            (OVERSIZE_PENALTY * excess).min(MAX_PENALTY_SECS * u64::from(per_sec))
        };
        let extra_messages = self.messages.saturating_sub(limit.burst_messages());
        let extra_bytes = self.bytes.saturating_sub(limit.burst_bytes());
        Self {
            messages: self.messages + penalty(extra_messages, limit.messages),
            bytes: self.bytes + penalty(extra_bytes, limit.bytes),
        }
    }
}

/// When the messages so far, and their bytes, will have been paid for.
#[derive(Clone, Copy, Default)]
pub struct Bucket {
    messages_paid: Instant,
    bytes_paid: Instant,
}

impl Bucket {
    /// The bucket after `amount`, if it is paid for at `speed` times the limit.
    fn after(self, now: Instant, amount: Amount, limit: RateLimit, speed: f64) -> Self {
        let time = |count: u64, per_sec: u32| {
            Duration::from_nanos((1e9 * count as f64 / (speed * f64::from(per_sec))) as u64)
        };
        Self {
            messages_paid: self.messages_paid.max(now) + time(amount.messages, limit.messages),
            bytes_paid: self.bytes_paid.max(now) + time(amount.bytes, limit.bytes),
        }
    }

    /// From when no more than `depth` is owed.
    fn within(self, depth: Duration) -> Instant {
        let paid = self.messages_paid.max(self.bytes_paid);
        Instant::ZERO + (paid - Instant::ZERO).saturating_sub(depth)
    }

    /// When an origin may sign `amount`. What was queued under a higher limit needs a whole burst.
    pub fn room_at(self, now: Instant, amount: Amount, limit: RateLimit) -> Instant {
        let lawful = self.after(now, amount, limit, 1.0).within(limit.burst());
        lawful.min(self.within(Duration::ZERO))
    }

    pub fn fits(self, now: Instant, amount: Amount, limit: RateLimit) -> bool {
        self.after(now, amount, limit, 1.0).within(limit.burst()) <= now
    }

    pub fn spend(&mut self, now: Instant, amount: Amount, limit: RateLimit) {
        *self = self.after(now, amount, limit, 1.0);
    }
}

/// What one other key has sent.
#[derive(Default)]
pub struct RateMeter {
    /// All of the key's messages, paid for at the limit.
    long_run: Bucket,
    /// The same, at the speed of a backlog.
    peak: Bucket,
    /// The messages that cannot be a backlog.
    live: Bucket,
    /// The key's latest values.
    values: Bucket,
}

impl RateMeter {
    /// Counts a bundle, and returns when it may be read and passed on. One that `is_just_published`
    /// came straight from its origin, and cannot be a backlog.
    pub fn on_bundle(
        &mut self,
        now: Instant,
        amount: Amount,
        is_just_published: bool,
        limit: RateLimit,
        log_age: Duration,
    ) -> Instant {
        let amount = amount.with_penalty(limit);
        self.long_run = self.long_run.after(now, amount, limit, SLACK);
        self.peak = self.peak.after(now, amount, limit, CATCH_UP);
        let mut due = self.long_run.within(depth(limit, SLACK) + log_age);
        due = due.max(self.peak.within(depth(limit, CATCH_UP)));
        // A backlog uses up the burst, so that a flood gains nothing by coming two ways at once. It
        // leaves no debt.
        if is_just_published || self.live.within(depth(limit, SLACK)) <= now {
            self.live = self.live.after(now, amount, limit, SLACK);
        }
        if is_just_published {
            due = due.max(self.live.within(depth(limit, SLACK)));
        }
        due
    }

    /// Whether the key has used up its bursts.
    pub fn is_overdrawn(&self, now: Instant, limit: RateLimit) -> bool {
        now < self.peak.within(depth(limit, CATCH_UP)).max(self.live.within(depth(limit, SLACK)))
    }

    pub fn admits_value(&self, now: Instant, size: usize, limit: RateLimit) -> bool {
        let amount = Amount::one_of(size).with_penalty(limit);
        self.values.after(now, amount, limit, SLACK).within(depth(limit, SLACK)) <= now
    }

    pub fn on_value(&mut self, now: Instant, size: usize, limit: RateLimit) {
        self.values = self.values.after(now, Amount::one_of(size), limit, SLACK);
    }
}

/// How long a receiver's bursts take to pay for.
fn depth(limit: RateLimit, speed: f64) -> Duration {
    (BURSTS * limit.burst()).div_f64(speed)
}
