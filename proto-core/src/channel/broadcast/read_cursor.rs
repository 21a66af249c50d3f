//! The application's cursor into a log.
//!
//! Every number from the cursor's start on comes out exactly once, as a message or inside a gap.

use alloc::vec::Vec;

use bytes::Buf;

use super::log::Log;
use crate::{
    model::event::{Event, Gap, Message},
    wire::{
        bundle::{Content, MAX_BODY, Origin},
        codec::Reader,
    },
};

/// The application's place in one stream.
pub struct ReadCursor {
    /// The bundle to read next.
    pub index: u64,
    /// The first bundle that the cursor still needs, which is before `index` inside a long message.
    pub needs_from: u64,
    /// The message that is owed next.
    seq: u64,
    /// Messages before this one are lost, whatever the log holds of them.
    given_up_before: u64,
}

/// What one step of a cursor gives the application.
pub enum Reading {
    One(Event),
    Many(Batch),
}

impl ReadCursor {
    /// A cursor that owes nothing of which `log` has seen a byte.
    pub fn at_end(log: &Log) -> Self {
        Self::new(log.next(), log.head().map_or(1, |head| head.untouched()))
    }

    /// A cursor at the bundle `index`, which owes the message `seq` next.
    pub fn new(index: u64, seq: u64) -> Self {
        Self { index, needs_from: index, seq, given_up_before: 0 }
    }

    /// The first message that can still be delivered. One is lost once any of it has left the log
    /// unread.
    fn first_readable(&self, log: &Log) -> u64 {
        log.base().map_or(1, |base| base.untouched()).max(self.given_up_before)
    }

    /// Whether `read` has work to do.
    pub fn is_behind(&self, log: &Log, end: u64) -> bool {
        self.index < end && (self.index < log.next() || self.seq < self.first_readable(log))
    }

    /// Whether the cursor has read all there is, and that is only part of a message that it owes.
    pub fn awaits_rest(&self, log: &Log) -> bool {
        self.needs_from < self.index
            && self.index == log.next()
            && self.first_readable(log) <= self.seq
    }

    /// Has the unfinished message reported as a gap.
    pub fn give_up_on_rest(&mut self) {
        self.given_up_before = self.seq + 1;
    }

    /// The next gap, bundle of whole messages, or long message. The cursor stops before the bundle
    /// `end`.
    pub fn read(&mut self, origin: Origin, log: &Log, end: u64) -> Option<Reading> {
        if self.index >= end {
            return None;
        }
        if self.index < log.floor() {
            self.index = log.floor();
            self.needs_from = self.index;
        }
        let resume = self.first_readable(log);
        if self.seq < resume {
            let gap =
                Gap { origin: origin.peer, epoch: origin.epoch, first: self.seq, last: resume - 1 };
            self.seq = resume;
            self.needs_from = self.index;
            return Some(Reading::One(Event::Gap(gap)));
        }
        loop {
            let entry = log.get(self.index).filter(|_| self.index < end)?;
            self.index += 1;
            let is_owed = entry.header.first >= self.seq;
            if is_owed && entry.header.unfinished().is_some() {
                continue;
            }
            self.needs_from = self.index;
            if !is_owed {
                continue;
            }
            self.seq = entry.header.untouched();
            let Origin { peer: origin, epoch } = origin;
            let seq = entry.header.first;
            let message =
                |payload| Message { origin, epoch, seq, hops: entry.hops, time: None, payload };
            return Some(match entry.header.content {
                Content::Whole { .. } => Reading::Many(Batch { rest: message(entry.body.clone()) }),
                // The parts wait in the log, so a long message needs no buffer of its own.
                Content::Part { offset, total } => {
                    let first_part = self.index - 1 - (offset / MAX_BODY) as u64;
                    let mut whole = Vec::with_capacity(total);
                    for part in (first_part..self.index).filter_map(|index| log.get(index)) {
                        whole.extend_from_slice(&part.body);
                    }
                    Reading::One(Event::Message(message(whole.into())))
                }
            });
        }
    }
}

/// The messages of a bundle that the application has yet to be given.
pub struct Batch {
    /// The next message, with all the remaining bytes of the bundle as its payload.
    rest: Message,
}

impl Batch {
    pub fn is_empty(&self) -> bool {
        self.rest.payload.is_empty()
    }
}

impl Iterator for Batch {
    type Item = Message;

    fn next(&mut self) -> Option<Message> {
        let Message { origin, epoch, seq, hops, time, payload: ref mut unread } = self.rest;
        let mut reader = Reader(unread);
        let len = reader.get().ok()?;
        let prefix_len = unread.len() - reader.0.len();
        unread.advance(prefix_len);
        let payload = unread.split_to(len);
        self.rest.seq += 1;
        Some(Message { origin, epoch, seq, hops, time, payload })
    }
}
