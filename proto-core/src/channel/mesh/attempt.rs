//! When to ask one member to be our partner.

use core::time::Duration;

use crate::base::{backoff::Backoff, identity::PeerId, time::Instant};

/// A dial, and a round trip with a loss or two.
const REQUEST_LIFE: Duration = Duration::from_secs(7);
/// Most refusals come from a member that is in the middle of joining. One that is not realtime, or of
/// the first release, never accepts.
const BETWEEN_REQUESTS: Backoff = Backoff::new(Duration::from_millis(250), 10);
/// After a link that lasted this long, the back-off starts afresh.
const LASTING: Duration = Duration::from_secs(60);

enum Stage {
    Waiting { until: Instant },
    Asked { until: Instant },
    Linked { since: Instant },
}

pub struct Attempt {
    pub peer: PeerId,
    stage: Stage,
    backoff: Backoff,
}

impl Attempt {
    pub fn new(now: Instant, peer: PeerId) -> Self {
        Self { peer, stage: Stage::Waiting { until: now }, backoff: BETWEEN_REQUESTS }
    }

    pub fn is_asked(&self) -> bool {
        matches!(self.stage, Stage::Asked { .. })
    }

    pub fn on_asked(&mut self, now: Instant) {
        self.stage = Stage::Asked { until: now + REQUEST_LIFE };
    }

    pub fn on_linked(&mut self, now: Instant) {
        self.stage = Stage::Linked { since: now };
    }

    pub fn on_failure(&mut self, now: Instant) {
        if matches!(self.stage, Stage::Linked { since } if now - since >= LASTING) {
            self.backoff = BETWEEN_REQUESTS;
        }
        self.stage = Stage::Waiting { until: now + self.backoff.delay() };
        self.backoff = self.backoff.doubled();
    }

    /// When to ask, or to give up on the answer.
    pub fn deadline(&self) -> Option<Instant> {
        match self.stage {
            Stage::Waiting { until } | Stage::Asked { until } => Some(until),
            Stage::Linked { .. } => None,
        }
    }
}
