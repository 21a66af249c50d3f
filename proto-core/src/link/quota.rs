//! How much a relay forwards.

use core::time::Duration;

use crate::Instant;

/// How far ahead of its rate a sender may run.
const BURST: Duration = Duration::from_millis(250);

#[derive(Clone, Copy, Default)]
pub struct Quota {
    /// When what has been forwarded will have been paid for.
    paid_at: Instant,
}

impl Quota {
    /// The quota after `len` more bytes at `rate` a second, unless that is too much.
    pub fn charged(self, now: Instant, len: usize, rate: u64) -> Option<Self> {
        let cost = Duration::from_nanos((len as u64 * 1_000_000_000).checked_div(rate)?);
        (self.paid_at - now < BURST).then(|| Self { paid_at: self.paid_at.max(now) + cost })
    }
}
