//! The estimate of the channel's diameter, from the hop counts of what arrives.
//!
//! Hop counts are not signed, so the estimate is capped and decays.

use crate::base::time::Instant;

/// Walks of twice this length mix a few thousand members, even if none has yet spoken.
const FLOOR: u8 = 4;
/// Above the diameter of a million members at the default degree.
pub const CAP: u8 = 16;
/// The estimate falls by one hop in this time.
const SECONDS_PER_STEP: u64 = 30;

#[derive(Default)]
pub struct Diameter {
    /// The last hop count that was no less than the estimate.
    peak: u8,
    peak_at: Instant,
}

impl Diameter {
    pub fn observe(&mut self, now: Instant, hops: u8) {
        if hops >= self.estimate(now) {
            self.peak = hops.min(CAP);
            self.peak_at = now;
        }
    }

    pub fn estimate(&self, now: Instant) -> u8 {
        let age = now - self.peak_at;
        let steps = u8::try_from(age.as_secs() / SECONDS_PER_STEP).unwrap_or(u8::MAX);
        self.peak.saturating_sub(steps).max(FLOOR)
    }
}

#[cfg(test)]
mod tests {
    use core::time::Duration;

    use super::*;

    #[test]
    fn a_lie_about_hops_is_capped_and_then_forgotten() {
        let after = |secs| Instant::ZERO + Duration::from_secs(secs);
        let mut diameter = Diameter::default();
        diameter.observe(after(0), 255);
        assert_eq!(diameter.estimate(after(0)), CAP);
        for secs in 1..=600 {
            diameter.observe(after(secs), 7);
        }
        assert_eq!(diameter.estimate(after(600)), 7);
    }
}
