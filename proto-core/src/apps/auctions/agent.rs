//! Bidding on a user's behalf.

use core::time::Duration;

use rand::RngExt;
use rand_chacha::ChaCha8Rng;

use super::{closing::Phase, terms::Bid};
use crate::Instant;

const MAX_DELAY: Duration = Duration::from_hours(24);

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

/// A random delay that has been chosen. It holds until another bid leads.
struct Plan {
    answers: Option<Bid>,
    due: Instant,
}

pub struct Agent {
    /// The most that the agent bids.
    pub limit: u64,
    timing: Timing,
    plan: Option<Plan>,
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
                let delay = most.min(MAX_DELAY).mul_f64(rng.random());
                self.plan.take_if(|plan| plan.answers != high);
                let plan = self.plan.get_or_insert(Plan { answers: high, due: now + delay });
                Some(plan.due)
            }
            _ => None,
        }
    }
}
