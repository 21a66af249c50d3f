//! The end of a log that may not be read or relayed yet.
//!
//! A bundle is held until a time if it came too soon. Those of a convicted origin are held until the
//! chain shows that they were signed before the proof was. Nothing that is held is released to its
//! source as credit, so a hold stays within one window.

use alloc::collections::VecDeque;

use tracing::debug;

use super::log::Log;
use crate::{Instant, wire::guard::Anchor};

/// More bundles than the most credit allows.
const MAX_TIMED: usize = 8192;

#[derive(Clone, Copy)]
struct Timed {
    index: u64,
    until: Instant,
}

struct Frozen {
    from: u64,
    anchor: Anchor,
}

#[derive(Default)]
pub struct Hold {
    timed: VecDeque<Timed>,
    frozen: Option<Frozen>,
}

impl Hold {
    /// The first bundle that is held, or would be.
    pub fn start(&self) -> u64 {
        let timed = self.timed.front().map_or(u64::MAX, |timed| timed.index);
        timed.min(self.frozen.as_ref().map_or(u64::MAX, |frozen| frozen.from))
    }

    /// Where `log` ends for everyone but its sources.
    pub fn end_of(&self, log: &Log) -> u64 {
        self.start().clamp(log.floor(), log.next())
    }

    pub fn is_timed(&self) -> bool {
        !self.timed.is_empty()
    }

    /// Holds the newest bundle, and so all that follow it.
    pub fn keep_until(&mut self, now: Instant, index: u64, until: Instant) {
        let is_later = until > self.timed.back().map_or(now, |last| last.until.max(now));
        if !is_later {
            return;
        }
        if self.timed.len() < MAX_TIMED {
            self.timed.push_back(Timed { index, until });
        } else if let Some(last) = self.timed.back_mut() {
            last.until = until;
        }
    }

    /// Holds whatever comes from now on, until the log reaches `anchor`. Otherwise a cheat could
    /// convict itself of a fork far ahead, and go on talking until it got there.
    pub fn freeze(&mut self, log: &Log, anchor: Anchor) {
        let from = self.frozen.as_ref().map_or(log.next(), |frozen| frozen.from);
        self.frozen = Some(Frozen { from, anchor });
    }

    pub fn update(&mut self, now: Instant, log: &Log) {
        while self.timed.pop_front_if(|timed| timed.until <= now).is_some() {}
        if let Some(Frozen { anchor, .. }) = &self.frozen
            && log.before(anchor.index).is_some_and(|header| anchor.previous.contains(&header.hash))
        {
            debug!(index = anchor.index, "a convict's history has reached its proof");
            self.frozen = None;
        }
    }

    pub fn deadline(&self) -> Option<Instant> {
        self.timed.front().map(|timed| timed.until)
    }
}
