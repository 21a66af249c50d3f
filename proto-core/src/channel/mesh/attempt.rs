//! What we know of one member that is no neighbour, and when to call it.

use alloc::vec::Vec;
use core::time::Duration;

use crate::base::{backoff::Backoff, contact::Contact, identity::PeerId, time::Instant};

/// A dial, and a round trip with a loss or two.
const CALL_LIFE: Duration = Duration::from_secs(7);
/// Most refusals come from a member that is in the middle of joining. One that is not realtime, or of
/// the first release, never accepts.
const BETWEEN_CALLS: Backoff = Backoff::new(Duration::from_millis(250), 10);
/// After a link that lasted this long, the back-off starts afresh.
const LASTING: Duration = Duration::from_secs(60);

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Stage {
    /// The member may be called from this time on.
    Waiting {
        until: Instant,
    },
    /// It has been asked for its neighbours.
    Queried {
        until: Instant,
    },
    /// It has been asked to be a partner.
    Asked {
        until: Instant,
    },
    Linked {
        since: Instant,
    },
}

pub struct Attempt {
    pub peer: PeerId,
    pub stage: Stage,
    /// The member's neighbours. It is `None` until they are known, and empty if it did not say.
    pub listed: Option<Vec<Contact>>,
    backoff: Backoff,
}

impl Attempt {
    pub fn new(now: Instant, peer: PeerId) -> Self {
        Self { peer, stage: Stage::Waiting { until: now }, listed: None, backoff: BETWEEN_CALLS }
    }

    pub fn is_asked(&self) -> bool {
        matches!(self.stage, Stage::Asked { .. })
    }

    pub fn on_queried(&mut self, now: Instant) {
        self.stage = Stage::Queried { until: now + CALL_LIFE };
    }

    pub fn on_asked(&mut self, now: Instant) {
        self.stage = Stage::Asked { until: now + CALL_LIFE };
    }

    pub fn on_listed(&mut self, now: Instant, contacts: Vec<Contact>) {
        self.listed = Some(contacts);
        if matches!(self.stage, Stage::Queried { .. }) {
            self.stage = Stage::Waiting { until: now };
        }
    }

    /// A member that does not answer must not keep the others from linking.
    pub fn on_failure(&mut self, now: Instant) {
        if matches!(self.stage, Stage::Linked { since } if now - since >= LASTING) {
            self.backoff = BETWEEN_CALLS;
        }
        self.listed = Some(Vec::new());
        self.stage = Stage::Waiting { until: now + self.backoff.delay() };
        self.backoff = self.backoff.doubled();
    }
}
