//! Comparing the times that origins sign with our own clock, where the rule sees them.
//!
//! A rule cannot do that, since it must give the same answer everywhere. Without it, a cheat would
//! sign whatever time made its move lawful. A wrong clock looks the same, so nobody is blamed.

use alloc::collections::BTreeMap;
use core::time::Duration;

use bytes::Buf;
use tracing::debug;

use crate::{
    base::{identity::PeerId, time::Instant},
    model::{
        event::{Event, Message},
        rule::Rule,
    },
    wire::{
        bundle::messages_in,
        stamp::{STAMP_LEN, unstamp},
    },
};

/// How long a value may have been on its way, beyond the drift.
const TRANSIT: Duration = Duration::from_secs(1);
/// A smaller change of our clock does not move the bundles that wait for their time.
const LEAST_CORRECTION: Duration = Duration::from_millis(50);
/// How often one key is reported, and how many in that time.
const REPORT_INTERVAL: Duration = Duration::from_secs(10);
const MAX_REPORTS: usize = 64;

/// Our time of day, and the keys whose times have been too far from it.
#[derive(Default)]
pub struct ClockCheck {
    rule: Option<Rule>,
    /// A reading of the monotonic clock, and the time of day then.
    read_at: Instant,
    wall: Duration,
    /// The keys that have been found apart in this interval, each with its event until that is
    /// read.
    reports: BTreeMap<PeerId, Option<Event>>,
    next_interval: Instant,
}

impl ClockCheck {
    pub fn new(rule: Option<Rule>) -> Self {
        Self { rule, ..Self::default() }
    }

    /// Returns what we took the time to be, if that was far enough out to matter to a bundle that
    /// waits.
    pub fn set(&mut self, now: Instant, wall: Duration) -> Option<Duration> {
        let old = self.wall(now);
        self.read_at = now;
        self.wall = wall;
        let is_timed = self.rule.is_some_and(|rule| rule.times_messages());
        if is_timed && old.abs_diff(wall) > LEAST_CORRECTION { Some(old) } else { None }
    }

    /// The time of day at `now`.
    pub fn wall(&self, now: Instant) -> Duration {
        self.wall + (now - self.read_at)
    }

    /// When a bundle is no longer too far ahead. An old one may be a backlog, and so is never
    /// refused.
    pub fn bundle_due(&mut self, now: Instant, origin: PeerId, body: &[u8]) -> Instant {
        let Some(rule) = self.rule.filter(Rule::times_messages) else { return now };
        let newest = messages_in(body).filter_map(unstamp).map(|(time, _)| time).max();
        let ahead = newest.unwrap_or_default().saturating_sub(self.wall(now));
        if ahead > rule.drift {
            let is_ahead = true;
            self.report(now, origin, is_ahead, ahead);
        }
        now + ahead.saturating_sub(rule.drift)
    }

    /// Whether a value's time is near enough to ours. An old value is refused too, or a cheat could
    /// start in the past and spend the difference at once.
    pub fn admits_value(&mut self, now: Instant, origin: PeerId, value: &[u8]) -> bool {
        let Some(rule) = self.rule.filter(Rule::times_values) else { return true };
        let Some((time, _)) = unstamp(value) else { return false };
        let wall = self.wall(now);
        let apart = time.abs_diff(wall);
        let is_ahead = time > wall;
        let allowed = if is_ahead { rule.drift } else { rule.drift.saturating_add(TRANSIT) };
        if apart > allowed {
            self.report(now, origin, is_ahead, apart);
        }
        apart <= allowed
    }

    fn report(&mut self, now: Instant, peer: PeerId, is_ahead: bool, by: Duration) {
        debug!(origin = ?peer, is_ahead, ?by, "refused a time that is too far from ours");
        if self.next_interval <= now {
            self.next_interval = now + REPORT_INTERVAL;
            self.reports.retain(|_, unread| unread.is_some());
        }
        if self.reports.len() < MAX_REPORTS {
            self.reports.entry(peer).or_insert(Some(Event::ClockApart { peer, is_ahead, by }));
        }
    }

    pub fn has_event(&self) -> bool {
        self.reports.values().any(Option::is_some)
    }

    pub fn poll_event(&mut self) -> Option<Event> {
        self.reports.values_mut().find_map(Option::take)
    }

    /// Moves the time from the start of a payload to its own field.
    pub fn unstamp(&self, event: &mut Event) {
        let (Message { time, payload, .. }, is_timed) = match (event, self.rule) {
            (Event::Message(message), Some(rule)) => (message, rule.times_messages()),
            (Event::Latest(value), Some(rule)) => (value, rule.times_values()),
            _ => return,
        };
        if is_timed && let Some((signed, _)) = unstamp(payload) {
            *time = Some(signed);
            payload.advance(STAMP_LEN);
        }
    }
}
