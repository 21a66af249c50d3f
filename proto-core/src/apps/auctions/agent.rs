//! Bidding on a user's behalf.

use core::time::Duration;

use rand::RngExt;
use rand_chacha::ChaCha8Rng;

use super::Phase;
use crate::{Instant, apps::auctions::Bid};

/// When an agent answers another's bid.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Timing {
    /// As soon as it hears it.
    AtOnce,
    /// After a random delay of up to this, or at "going" if that is sooner.
    Within(Duration),
    /// At "going". It makes the first bid at once, since nothing is going without one.
    AtGoing,
}

pub struct Agent {
    pub limit: u64,
    timing: Timing,
    /// The bid that it is to answer, and when.
    plan: Option<(Option<Bid>, Instant)>,
}

impl Agent {
    pub fn new(limit: u64, timing: Timing) -> Self {
        Self { limit, timing, plan: None }
    }

    /// When to beat `high`, if that can be told yet.
    pub fn due(
        &mut self,
        now: Instant,
        rng: &mut ChaCha8Rng,
        phase: Phase,
        high: Option<Bid>,
    ) -> Option<Instant> {
        match (phase, self.timing) {
            (Phase::Going, _) | (Phase::Open, Timing::AtOnce) => Some(now),
            (Phase::Open, Timing::AtGoing) => high.is_none().then_some(now),
            (Phase::Open, Timing::Within(most)) => {
                self.plan.take_if(|it| it.0 != high);
                let delay = most.min(Duration::from_hours(24)).mul_f64(rng.random());
                Some(self.plan.get_or_insert((high, now + delay)).1)
            }
            _ => None,
        }
    }
}
