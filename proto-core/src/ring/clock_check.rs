//! This node's time of day, checked against what other nodes say of the time with every message.
//!
//! Only nodes that we chose to ask are heard, and one liar among the last few changes nothing.

use alloc::{collections::VecDeque, vec::Vec};
use core::time::Duration;

use super::certificates::{MAX_SKEW, millis};
use crate::{
    base::{identity::PeerId, time::Instant},
    model::error::RingError,
    wire::ring::Heading,
};

const MAX_REPORTS: usize = 5;
/// A later time of day is read as this one, so that sums of times cannot overflow.
const LATEST_WALL: Duration = Duration::from_secs(1 << 40);

/// What one node has said of the time.
struct Report {
    peer: PeerId,
    /// How far our clock was ahead of the peer's.
    lead_ms: i64,
}

#[derive(Default)]
pub struct ClockCheck {
    /// When the time of day was last set, by the monotonic clock.
    set_at: Instant,
    /// The time of day then, from the Unix epoch.
    wall_when_set: Duration,
    /// The newest first.
    reports: VecDeque<Report>,
}

impl ClockCheck {
    /// The time of day, in Unix milliseconds.
    pub fn wall(&self, now: Instant) -> u64 {
        millis(self.wall_when_set.saturating_add(now - self.set_at).min(LATEST_WALL))
    }

    /// Returns whether the clock has jumped.
    pub fn set_wall(&mut self, now: Instant, wall: Duration) -> bool {
        let before = self.wall(now);
        self.set_at = now;
        self.wall_when_set = wall;
        let jump_ms = self.wall(now) as i64 - before as i64;
        for report in &mut self.reports {
            report.lead_ms = report.lead_ms.saturating_add(jump_ms);
        }
        jump_ms.unsigned_abs() > millis(MAX_SKEW) / 5
    }

    /// Notes the time on a message, if it answers one of ours or its sender has done so before.
    pub fn on_message(&mut self, now: Instant, peer: PeerId, heading: &Heading, is_answer: bool) {
        if is_answer || self.reports.iter().any(|report| report.peer == peer) {
            let lead_ms = self.wall(now) as i64 - heading.time as i64;
            self.reports.retain(|report| report.peer != peer);
            self.reports.truncate(MAX_REPORTS - 1);
            self.reports.push_front(Report { peer, lead_ms });
        }
    }

    /// The error to give, if most others say that our clock is too far off to work.
    pub fn error(&self) -> Option<RingError> {
        if self.reports.is_empty() {
            return None;
        }
        let mut leads: Vec<_> = self.reports.iter().map(|report| report.lead_ms).collect();
        leads.sort_by_key(|lead| lead.unsigned_abs());
        let median = leads[(leads.len() - 1) / 2];
        if median.unsigned_abs() <= millis(MAX_SKEW) {
            return None;
        }
        Some(RingError::Clock { ahead_secs: median / 1000 })
    }
}
