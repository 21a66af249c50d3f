//! Noticing that a member's edges are being replaced fast, as when others force them to surround it.
//!
//! It then keeps its oldest edge, and checks its neighbours against strangers more often. Keeping that
//! edge always would freeze a third of the graph, or more, against newcomers.

use alloc::collections::VecDeque;
use core::time::Duration;

use crate::base::time::Instant;

const MEMORY: Duration = Duration::from_secs(600);

#[derive(Default)]
pub struct Siege {
    /// When edges were given to others, the newest first.
    given: VecDeque<Instant>,
    /// Whether the channel is so large that a newcomer has other edges to take.
    pub is_large: bool,
}

impl Siege {
    pub fn on_given(&mut self, now: Instant, degree: usize) {
        self.given.push_front(now);
        self.given.truncate(degree / 2);
    }

    pub fn is_on(&self, now: Instant, degree: usize) -> bool {
        self.is_large && self.given.get(degree / 2 - 1).is_some_and(|&at| now - at < MEMORY)
    }
}
