//! What the application has yet to read of one origin.
//!
//! Mostly that is the end of the stream's log. A log begins afresh after a gap, so what the
//! application had not read by then is kept here, and read first.

use alloc::collections::VecDeque;

use tracing::debug;

use super::{
    log::Log,
    read_cursor::{ReadCursor, Reading},
};
use crate::{base::time::Instant, wire::bundle::Origin};

/// How many gaps the application may be behind. What lies between further ones becomes part of
/// them.
const MAX_EARLIER_LOGS: usize = 16;

/// How much of an origin may be read and passed on.
#[derive(Clone, Copy)]
pub struct Limit {
    pub last_message: u64,
    /// The first bundle in the stream's log that goes beyond it.
    pub end: u64,
}

impl Limit {
    pub const NONE: Self = Self { last_message: u64::MAX, end: u64::MAX };

    pub fn new(last_message: u64, log: &Log) -> Self {
        Self { last_message, end: log.first_beyond(last_message).unwrap_or(u64::MAX) }
    }
}

/// The application's cursor, and the logs from before a gap that it has not finished.
pub struct Inbox {
    pub cursor: ReadCursor,
    /// The logs from before a gap, the oldest first. None is empty.
    earlier: VecDeque<Log>,
}

impl Inbox {
    pub fn new(cursor: ReadCursor) -> Self {
        Self { cursor, earlier: VecDeque::new() }
    }

    /// Keeps what is unread in a log that a gap has ended.
    pub fn keep(&mut self, mut log: Log) {
        while !log.is_empty() && log.floor() < self.cursor.needs_from {
            log.pop();
        }
        if log.is_empty() || self.cursor.index >= log.next() {
            return;
        }
        if self.earlier.len() == MAX_EARLIER_LOGS {
            debug!(next = log.next(), "dropped bundles that the application has not read");
            return;
        }
        self.earlier.push_back(log);
    }

    pub fn cost(&self) -> u64 {
        self.earlier.iter().map(Log::cost).sum()
    }

    /// When the oldest bundle came that is kept from before a gap.
    pub fn oldest(&self) -> Option<Instant> {
        self.earlier.front()?.oldest
    }

    /// Drops the oldest bundle that is kept from before a gap. Returns whether there was one.
    pub fn drop_oldest(&mut self) -> bool {
        let Some(log) = self.earlier.front_mut() else { return false };
        log.pop();
        self.earlier.pop_front_if(|log| log.is_empty());
        true
    }

    pub fn is_readable(&self, log: &Log, limit: Limit, held_from: u64) -> bool {
        self.cursor.index < held_from
            && (!self.earlier.is_empty() || self.cursor.is_behind(log, limit.end))
    }

    /// What the application gets next, from before the bundle `held_from` and within `limit`.
    pub fn read(
        &mut self,
        origin: Origin,
        log: &Log,
        limit: Limit,
        held_from: u64,
    ) -> Option<Reading> {
        while let Some(earlier) = self.earlier.front() {
            let end = Limit::new(limit.last_message, earlier).end.min(held_from);
            let reading = self.cursor.read(origin, earlier, end);
            if reading.is_some() || self.cursor.index >= held_from {
                return reading;
            }
            self.earlier.pop_front();
        }
        self.cursor.read(origin, log, limit.end.min(held_from))
    }
}
