//! The one back-off: a delay that doubles with each failure, up to a limit.

use core::time::Duration;

/// A delay, and how often it has doubled. To start afresh, go back to the value that `new` gave.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Backoff {
    first: Duration,
    doublings: u32,
    max_doublings: u32,
}

impl Backoff {
    /// A delay of `first`, which may double `max_doublings` times. That is less than 32.
    pub const fn new(first: Duration, max_doublings: u32) -> Self {
        Self { first, doublings: 0, max_doublings }
    }

    pub fn delay(self) -> Duration {
        self.first.saturating_mul(1 << self.doublings)
    }

    /// The back-off after one more failure.
    #[must_use]
    pub fn doubled(self) -> Self {
        self.after(1)
    }

    /// The back-off after `failures` more, for a caller that counts them anyway.
    #[must_use]
    pub fn after(self, failures: u32) -> Self {
        Self { doublings: self.doublings.saturating_add(failures).min(self.max_doublings), ..self }
    }

    /// Whether the delay has stopped growing.
    pub fn is_longest(self) -> bool {
        self.doublings == self.max_doublings
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_delay_doubles_until_its_limit() {
        let backoff = Backoff::new(Duration::from_secs(10), 2);
        let secs = [0, 1, 2, 3, u32::MAX].map(|failures| backoff.after(failures).delay().as_secs());
        assert_eq!(secs, [10, 20, 40, 40, 40]);
        assert!(!backoff.doubled().is_longest() && backoff.doubled().doubled().is_longest());
    }
}
