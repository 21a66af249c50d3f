//! Messages on their way out: cut into frames, and kept until they are acknowledged.

use alloc::{collections::VecDeque, vec::Vec};
use core::ops::Range;

use super::{lane::Lane, ranges::RangeSet};
use crate::wire::{
    codec::{Scratch, Writer},
    frame::{self, FragmentHeader, Stream},
    message::Encoded,
};

/// How far a stream runs ahead of its first unacknowledged byte.
pub const STREAM_WINDOW: usize = 2 << 20;
/// For how many control messages a link keeps room while it has none.
const IDLE_CONTROL_ROOM: usize = 4;
/// A frame with less data than this is not worth its header.
pub const MIN_FRAME: usize = 32;

/// The bytes of the control and bulk streams that one packet carried.
#[derive(Default)]
pub struct Carried {
    control: Range<u64>,
    bulk: Range<u64>,
}

#[derive(Default)]
pub struct Outbound {
    control: SendStream,
    bulk: SendStream,
    unreliable: Unreliable,
    /// Unreliable and bulk data take turns to go first, so that neither starves.
    bulk_first: bool,
}

impl Outbound {
    pub fn push(&mut self, lane: Lane, message: Encoded) {
        match lane {
            Lane::Control => self.control.push(message),
            Lane::Bulk => self.bulk.push(message),
            Lane::Unreliable => self.unreliable.push(message),
        }
    }

    /// Bytes that have never been sent.
    pub fn backlog(&self, lane: Lane) -> usize {
        match lane {
            Lane::Control => self.control.backlog(),
            Lane::Bulk => self.bulk.backlog(),
            Lane::Unreliable => self.unreliable.backlog,
        }
    }

    /// Whether the peer has acknowledged every control message.
    pub fn is_control_acked(&self) -> bool {
        self.control.messages.is_empty()
    }

    /// Whether there is anything that `write` would send.
    pub fn is_pending(&self) -> bool {
        self.unreliable.backlog > 0
            || self.control.next_range().is_some()
            || self.bulk.next_range().is_some()
    }

    /// Appends frames to `out`, up to `limit` bytes in all.
    pub fn write(&mut self, out: &mut Vec<u8>, limit: usize) -> Carried {
        let control = self.control.write(Stream::Control, out, limit);
        self.bulk_first = !self.bulk_first;
        if !self.bulk_first {
            self.unreliable.write(out, limit);
        }
        let bulk = self.bulk.write(Stream::Bulk, out, limit);
        self.unreliable.write(out, limit);
        Carried { control, bulk }
    }

    pub fn on_acked(&mut self, carried: &Carried) {
        self.control.on_acked(carried.control.clone());
        if self.is_control_acked() {
            // Joining brings a burst of control messages. An idle link need not keep room for another.
            self.control.messages.shrink_to(IDLE_CONTROL_ROOM);
        }
        self.bulk.on_acked(carried.bulk.clone());
    }

    pub fn on_lost(&mut self, carried: &Carried) {
        self.control.on_lost(carried.control.clone());
        self.bulk.on_lost(carried.bulk.clone());
    }
}

/// A message with its length in front, and where it starts in its stream.
struct Placed {
    start: u64,
    message: Encoded,
}

impl Placed {
    fn end(&self) -> u64 {
        self.start + self.message.size() as u64
    }
}

/// Messages, each after its length, as one run of bytes. Lost bytes are cut into frames afresh, so
/// a path whose MTU shrinks strands nothing.
#[derive(Default)]
struct SendStream {
    /// Each message that is not wholly acknowledged.
    messages: VecDeque<Placed>,
    /// The offset of the first byte that has never been sent.
    sent: u64,
    /// The offset at which the next message will start.
    end: u64,
    acked: RangeSet,
    /// Bytes to send again.
    lost: RangeSet,
}

impl SendStream {
    fn push(&mut self, mut message: Encoded) {
        let mut length = Scratch::new();
        length.put(&message.size());
        message.head.insert_from_slice(0, &length);
        let start = self.end;
        self.end += message.size() as u64;
        self.messages.push_back(Placed { start, message });
    }

    fn backlog(&self) -> usize {
        (self.end - self.sent) as usize
    }

    /// The offset of the first byte that is not acknowledged.
    fn acked_until(&self) -> u64 {
        self.acked.first().filter(|range| range.start == 0).map_or(0, |range| range.end)
    }

    /// What to send next: lost bytes first, and then new ones as far as the window allows.
    fn next_range(&self) -> Option<Range<u64>> {
        if let Some(lost) = self.lost.first() {
            return Some(lost);
        }
        let fresh = self.sent..self.end.min(self.acked_until() + STREAM_WINDOW as u64);
        if fresh.is_empty() { None } else { Some(fresh) }
    }

    /// Appends one frame, if there is room and anything to send. Returns the bytes that it carries.
    fn write(&mut self, stream: Stream, out: &mut Vec<u8>, limit: usize) -> Range<u64> {
        if out.len() + MIN_FRAME > limit {
            return 0..0;
        }
        let Some(next) = self.next_range() else { return 0..0 };
        let room = limit - out.len() - frame::stream_header_len(next.start);
        let range = next.start..next.end.min(next.start + room as u64);
        frame::put_stream_header(out, stream, range.start, (range.end - range.start) as usize);
        let first = self.messages.partition_point(|placed| placed.start <= range.start) - 1;
        for Placed { start, message } in self.messages.range(first..) {
            if *start >= range.end {
                break;
            }
            let from = range.start.saturating_sub(*start) as usize;
            let to = message.size().min((range.end - start) as usize);
            message.copy_to(from..to, out);
        }
        self.lost.remove(range.clone());
        self.sent = self.sent.max(range.end);
        range
    }

    fn on_acked(&mut self, range: Range<u64>) {
        self.lost.remove(range.clone());
        self.acked.insert(range);
        let acked_until = self.acked_until();
        while self.messages.front().is_some_and(|placed| placed.end() <= acked_until) {
            self.messages.pop_front();
        }
    }

    fn on_lost(&mut self, range: Range<u64>) {
        self.lost.insert(range.clone());
        // Another packet may have got the same bytes through.
        for acked in self.acked.iter().take_while(|acked| acked.start < range.end) {
            self.lost.remove(acked);
        }
    }
}

/// Messages that are sent once.
#[derive(Default)]
struct Unreliable {
    messages: VecDeque<Encoded>,
    backlog: usize,
    /// The number of the first message.
    number: u64,
    /// How much of the first message has been sent.
    offset: usize,
}

impl Unreliable {
    fn push(&mut self, message: Encoded) {
        self.backlog += message.size();
        self.messages.push_back(message);
    }

    fn write(&mut self, out: &mut Vec<u8>, limit: usize) {
        while let Some(message) = self.messages.front()
            && out.len() + MIN_FRAME <= limit
        {
            let total = message.size();
            let offset = self.offset;
            let header = FragmentHeader { message: self.number, total, offset };
            let len = (total - offset).min(limit - out.len() - header.encoded_len());
            header.put(out, len);
            message.copy_to(offset..offset + len, out);
            self.backlog -= len;
            self.offset += len;
            if self.offset == total {
                self.messages.pop_front();
                self.number += 1;
                self.offset = 0;
            }
        }
    }
}
