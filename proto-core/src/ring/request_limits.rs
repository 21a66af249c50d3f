//! Limits that stop requests from multiplying, or from keeping a slow line full.

use alloc::collections::VecDeque;
use core::time::Duration;

use crate::base::{
    time::Instant,
    token_bucket::{Rate, TokenBucket},
};

/// A line counts as full for this long after a node that is alive was twice late to acknowledge.
const FULL_LINE_MEMORY: Duration = Duration::from_secs(10);
/// How often a request may go out meanwhile. Searches that are late are made again, so without a limit
/// they could keep a slow line full for good.
const FULL_LINE_RATE: Rate = Rate { burst: 8, interval: Duration::from_secs(2) };
const REMEMBERED_DETOURS: usize = 512;

pub struct RequestLimits {
    /// The query of each recent detour, from the newest. A detour is a request that is sent another
    /// way after a silence.
    detours: VecDeque<u64>,
    line_full_until: Instant,
    requests_on_full_line: TokenBucket,
}

impl RequestLimits {
    pub fn new() -> Self {
        Self {
            detours: VecDeque::new(),
            line_full_until: Instant::ZERO,
            requests_on_full_line: TokenBucket::default(),
        }
    }

    pub fn on_line_full(&mut self, now: Instant) {
        self.line_full_until = now + FULL_LINE_MEMORY;
    }

    /// Counts a request, if one may go out. Returns whether it may.
    pub fn take_request(&mut self, now: Instant) -> bool {
        if self.line_full_until <= now {
            return true;
        }
        self.requests_on_full_line.take(now, FULL_LINE_RATE)
    }

    /// Counts a detour of `query`, if it has had fewer than `limit`. Returns whether it has.
    pub fn take_detour(&mut self, query: u64, limit: usize) -> bool {
        let taken = self.detours.iter().filter(|&&earlier| earlier == query).count();
        if taken >= limit {
            return false;
        }
        self.detours.truncate(REMEMBERED_DETOURS - 1);
        self.detours.push_front(query);
        true
    }
}
