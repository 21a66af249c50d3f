//! The application's cursor into a log.
//!
//! Every number from the cursor's start on comes out exactly once, as a message or inside a gap.

use alloc::vec::Vec;

use bytes::Buf;

use super::log::Log;
use crate::{
    Event, Gap, Message,
    wire::{
        bundle::{Content, MAX_BODY, Origin},
        codec::Reader,
    },
};

pub struct Cursor {
    /// The bundle to read next.
    pub index: u64,
    /// The message that is owed next.
    seq: u64,
}

pub enum Reading {
    One(Event),
    Many(Batch),
}

impl Cursor {
    /// A cursor that owes nothing of which `log` has seen a byte.
    pub fn at_end(log: &Log) -> Self {
        Self { index: log.next(), seq: log.head().map_or(1, |head| head.untouched()) }
    }

    /// It stops before the bundle `end`.
    pub fn read(&mut self, origin: Origin, log: &Log, end: u64) -> Option<Reading> {
        if self.index >= end {
            return None;
        }
        self.index = self.index.max(log.floor());
        // A message is lost once any of it has left the log unread.
        if let Some(resume) = log.base().map(|base| base.untouched()).filter(|&n| n > self.seq) {
            let (first, last) = (core::mem::replace(&mut self.seq, resume), resume - 1);
            return Some(Reading::One(Event::Gap(Gap {
                origin: origin.peer,
                epoch: origin.epoch,
                first,
                last,
            })));
        }
        loop {
            let entry = log.get(self.index).filter(|_| self.index < end)?;
            self.index += 1;
            if entry.header.first < self.seq || entry.header.unfinished().is_some() {
                continue;
            }
            self.seq = entry.header.untouched();
            let (origin, epoch, seq) = (origin.peer, origin.epoch, entry.header.first);
            let message = |payload| Message { origin, epoch, seq, hops: entry.hops, payload };
            return Some(match entry.header.content {
                Content::Whole { .. } => Reading::Many(Batch(message(entry.body.clone()))),
                // The parts wait in the log, so a long message needs no buffer of its own.
                Content::Part { offset, total } => {
                    let parts = self.index - 1 - (offset / MAX_BODY) as u64..self.index;
                    let mut whole = Vec::with_capacity(total);
                    parts.filter_map(|i| log.get(i)).for_each(|p| whole.extend_from_slice(&p.body));
                    Reading::One(Event::Message(message(whole.into())))
                }
            });
        }
    }
}

/// The rest of a bundle: its next message, with all the remaining bytes as the payload.
pub struct Batch(Message);

impl Batch {
    pub fn is_empty(&self) -> bool {
        self.0.payload.is_empty()
    }
}

impl Iterator for Batch {
    type Item = Message;

    fn next(&mut self) -> Option<Message> {
        let Message { origin, epoch, seq, hops, payload: ref mut rest } = self.0;
        let mut reader = Reader(rest);
        let len = reader.get().ok()?;
        rest.advance(rest.len() - reader.0.len());
        self.0.seq += 1;
        let payload = self.0.payload.split_to(len);
        Some(Message { origin, epoch, seq, hops, payload })
    }
}
