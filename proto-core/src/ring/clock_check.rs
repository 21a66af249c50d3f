//! What other nodes say of the time, with every message.
//!
//! Only those that we chose to ask are heard, and one liar among the last few changes nothing.

use alloc::{collections::VecDeque, vec::Vec};
use core::time::Duration;

use super::certificates::{SKEW, millis};
use crate::{
    base::{identity::PeerId, time::Instant},
    wire::ring::Heading,
};

const REMEMBERED: usize = 5;

struct Report {
    peer: PeerId,

    /// How far our clock was ahead of its, in ms.
    lead: i64,
}

#[derive(Default)]
pub struct Witness {
    /// A reading of the monotonic clock, and the wall time then.
    anchor: (Instant, Duration),

    /// The newest first.
    reports: VecDeque<Report>,
}

impl Witness {
    pub fn wall(&self, now: Instant) -> u64 {
        millis(self.anchor.1.saturating_add(now - self.anchor.0).min(Duration::from_secs(1 << 40)))
    }

    /// Returns whether the clock has jumped.
    pub fn set_wall(&mut self, now: Instant, wall: Duration) -> bool {
        let before = self.wall(now);
        self.anchor = (now, wall);
        let jump = self.wall(now) as i64 - before as i64;
        self.reports.iter_mut().for_each(|report| report.lead = report.lead.saturating_add(jump));
        jump.unsigned_abs() > millis(SKEW) / 5
    }

    pub fn hear(&mut self, now: Instant, peer: PeerId, heading: &Heading, is_answer: bool) {
        if is_answer || self.reports.iter().any(|it| it.peer == peer) {
            let lead = self.wall(now) as i64 - heading.time as i64;
            self.reports.retain(|report| report.peer != peer);
            self.reports.truncate(REMEMBERED - 1);
            self.reports.push_front(Report { peer, lead });
        }
    }

    /// How far our clock is ahead, in seconds, if most others say that it is too far off to work.
    pub fn skew(&self) -> Option<i64> {
        let mut leads: Vec<_> = self.reports.iter().map(|it| it.lead).collect();
        leads.sort_by_key(|lead| lead.unsigned_abs());
        let median = *leads.get(leads.len().checked_sub(1)? / 2)?;
        (median.unsigned_abs() > millis(SKEW)).then_some(median / 1000)
    }
}
