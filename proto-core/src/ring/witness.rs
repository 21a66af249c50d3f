//! What other nodes say of our address and of the time, with every message.
//!
//! One liar among the last few changes neither, and nodes that we chose to ask outweigh all that
//! came unasked.

use alloc::{collections::VecDeque, vec::Vec};
use core::{net::SocketAddr, time::Duration};

use super::signed::{SKEW, millis};
use crate::{Instant, PeerId, route::is_dialable, wire::ring::Heading};

const REMEMBERED: usize = 5;

struct Report {
    peer: PeerId,
    seen: SocketAddr,
    /// How far our clock was ahead of its, in ms.
    lead: i64,
    /// Whether it has answered us.
    was_asked: bool,
}

#[derive(Default)]
pub struct Witness {
    /// A reading of the monotonic clock, and the wall time then.
    anchor: (Instant, Duration),
    /// Where the shell says that we listen.
    pub local: Option<SocketAddr>,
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
        let was_asked = is_answer || self.reports.iter().any(|it| it.peer == peer && it.was_asked);
        if !was_asked && self.reports.iter().any(|it| it.was_asked) {
            return;
        }
        let lead = self.wall(now) as i64 - heading.time as i64;
        self.reports.retain(|report| report.peer != peer && report.was_asked == was_asked);
        self.reports.truncate(REMEMBERED - 1);
        self.reports.push_front(Report { peer, seen: heading.seen, lead, was_asked });
    }

    /// Our addresses: where most others see us, and then where we listen. `old` wins a tie.
    pub fn addrs(&self, old: &[SocketAddr]) -> Vec<SocketAddr> {
        let seen =
            || self.reports.iter().map(|report| report.seen).filter(|&addr| is_dialable(addr));
        // Callers on this machine must not displace an address that everyone can use.
        let votes = |addr: &SocketAddr| {
            (
                !addr.ip().is_loopback(),
                seen().filter(|it| it == addr).count(),
                old.first() == Some(addr),
            )
        };
        let mut addrs: Vec<_> = seen()
            .rev()
            .chain(old.first().copied().filter(|_| self.local.is_none()))
            .max_by_key(votes)
            .into_iter()
            .chain(self.local)
            .collect();
        addrs.dedup();
        addrs
    }

    /// How far our clock is ahead, in seconds, if most others say that it is too far off to work.
    pub fn skew(&self) -> Option<i64> {
        let mut leads: Vec<_> =
            self.reports.iter().filter(|it| it.was_asked).map(|it| it.lead).collect();
        leads.sort_by_key(|lead| lead.unsigned_abs());
        let median = *leads.get(leads.len().checked_sub(1)? / 2)?;
        (median.unsigned_abs() > millis(SKEW)).then_some(median / 1000)
    }
}
