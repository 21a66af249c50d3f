//! The end of a log that may not be read or passed on yet.
//!
//! A bundle is held until a time if it came too soon. Those of a convicted origin are held until the
//! chain shows that they were signed before the proof was. Nothing that is held is released to its
//! source as credit, so a hold stays within one window.

use alloc::collections::VecDeque;
use core::time::Duration;

use tracing::debug;

use super::log::Log;
use crate::{
    base::time::{Instant, earliest},
    wire::evidence::Anchor,
};

/// More bundles than the most credit allows.
const MAX_TIMED: usize = 8192;

/// The bundle `index`, and all after it, wait until this time.
#[derive(Clone, Copy)]
struct Timed {
    index: u64,
    until: Instant,
}

/// The bundles from `from` on wait for the log to reach `anchor`.
struct Frozen {
    from: u64,
    anchor: Anchor,
}

/// Bundles that wait for a time, each later than the one before.
#[derive(Default)]
pub struct Schedule {
    waiting: VecDeque<Timed>,
}

impl Schedule {
    /// The first bundle that waits.
    pub fn start(&self) -> u64 {
        self.waiting.front().map_or(u64::MAX, |timed| timed.index)
    }

    /// Holds the newest bundle, and so all that follow it.
    pub fn keep_until(&mut self, now: Instant, index: u64, until: Instant) {
        let is_later = until > self.waiting.back().map_or(now, |last| last.until.max(now));
        if !is_later {
            return;
        }
        if self.waiting.len() < MAX_TIMED {
            self.waiting.push_back(Timed { index, until });
        } else if let Some(last) = self.waiting.back_mut() {
            last.until = until;
        }
    }

    /// Follows our clock, which has been set from the time of day `old` to `new`.
    pub fn shift(&mut self, old: Duration, new: Duration) {
        for timed in &mut self.waiting {
            let since_start = (timed.until - Instant::ZERO).saturating_add(old).saturating_sub(new);
            timed.until = Instant::ZERO + since_start;
        }
    }

    fn release(&mut self, now: Instant) {
        while self.waiting.pop_front_if(|timed| timed.until <= now).is_some() {}
    }

    fn deadline(&self) -> Option<Instant> {
        self.waiting.front().map(|timed| timed.until)
    }
}

/// The three reasons for which the end of one log may be held.
#[derive(Default)]
pub struct HeldBack {
    pub for_rate_limit: Schedule,
    /// For bundles whose signed time is ahead of our clock.
    pub for_clock: Schedule,
    /// Set for an origin that has been convicted.
    frozen: Option<Frozen>,
}

impl HeldBack {
    /// The first bundle that is held, or would be.
    pub fn start(&self) -> u64 {
        let frozen = self.frozen.as_ref().map_or(u64::MAX, |frozen| frozen.from);
        frozen.min(self.for_rate_limit.start()).min(self.for_clock.start())
    }

    /// Where `log` ends for everyone but its sources.
    pub fn end_of(&self, log: &Log) -> u64 {
        self.start().clamp(log.floor(), log.next())
    }

    /// From here on, it is not certain that the application will ever be given the bundles.
    pub fn doubtful_from(&self) -> u64 {
        self.for_clock.start().min(self.frozen.as_ref().map_or(u64::MAX, |frozen| frozen.from))
    }

    pub fn is_timed(&self) -> bool {
        self.deadline().is_some()
    }

    /// Holds whatever comes from now on, until the log reaches `anchor`. Otherwise a cheat could
    /// convict itself of a fork far ahead, and go on talking until it got there.
    pub fn freeze(&mut self, log: &Log, anchor: Anchor) {
        let from = self.frozen.as_ref().map_or(log.next(), |frozen| frozen.from);
        self.frozen = Some(Frozen { from, anchor });
    }

    /// Lets go of what need wait no longer.
    pub fn update(&mut self, now: Instant, log: &Log) {
        self.for_rate_limit.release(now);
        self.for_clock.release(now);
        if let Some(Frozen { anchor, .. }) = &self.frozen
            && log.before(anchor.index).is_some_and(|header| anchor.previous.contains(&header.hash))
        {
            debug!(index = anchor.index, "a convict's history has reached its proof");
            self.frozen = None;
        }
    }

    pub fn deadline(&self) -> Option<Instant> {
        earliest([self.for_rate_limit.deadline(), self.for_clock.deadline()])
    }
}
