//! Noticing that a member's edges are being replaced fast, as when others force them to surround it.
//!
//! The member then keeps its oldest edge, and checks its neighbours against strangers more often.
//! Keeping that edge always would freeze a third of the graph, or more, against newcomers.

use alloc::collections::VecDeque;
use core::time::Duration;

use crate::base::time::Instant;

/// An eclipse is suspected when half of the edges have been given away within this time.
const WINDOW: Duration = Duration::from_secs(600);

#[derive(Default)]
pub struct EclipseDetector {
    /// When edges were given to others, the newest first.
    given_at: VecDeque<Instant>,
    /// Whether the channel is so large that a newcomer has other edges to take.
    pub is_channel_large: bool,
}

impl EclipseDetector {
    pub fn on_edge_given(&mut self, now: Instant, degree: usize) {
        self.given_at.push_front(now);
        self.given_at.truncate(degree / 2);
    }

    pub fn is_suspected(&self, now: Instant, degree: usize) -> bool {
        self.is_channel_large
            && self.given_at.get(degree / 2 - 1).is_some_and(|&at| now - at < WINDOW)
    }
}
