//! Messages on their way out: cut into frames, and kept until they are acknowledged.

use alloc::{collections::VecDeque, vec::Vec};
use core::ops::Range;

use super::{Lane, ranges::RangeSet};
use crate::wire::{
    codec::{Scratch, Writer},
    frame::{self, FragmentHeader, Stream},
    message::Encoded,
};

/// How far a stream runs ahead of its first unacknowledged byte.
pub const STREAM_WINDOW: usize = 2 << 20;
/// A frame with less data than this is not worth its header.
pub const MIN_FRAME: usize = 32;

/// The bytes of the control and bulk streams that one packet carried.
pub type Carried = [Range<u64>; 2];

#[derive(Default)]
pub struct Outbound {
    streams: [SendStream; 2],
    unreliable: Unreliable,
    /// Unreliable and bulk data take turns to go first, so that neither starves.
    bulk_first: bool,
}

impl Outbound {
    pub fn push(&mut self, lane: Lane, message: Encoded) {
        match lane {
            Lane::Control => self.streams[0].push(message),
            Lane::Bulk => self.streams[1].push(message),
            Lane::Unreliable => self.unreliable.push(message),
        }
    }

    /// Bytes that have never been sent.
    pub fn backlog(&self, lane: Lane) -> usize {
        match lane {
            Lane::Control => self.streams[0].backlog(),
            Lane::Bulk => self.streams[1].backlog(),
            Lane::Unreliable => self.unreliable.backlog,
        }
    }

    /// Whether the peer has acknowledged every control message.
    pub fn is_control_acked(&self) -> bool {
        self.streams[0].messages.is_empty()
    }

    pub fn is_pending(&self) -> bool {
        self.unreliable.backlog > 0 || self.streams.iter().any(|stream| stream.next().is_some())
    }

    /// Appends frames to `out`, up to `limit` bytes in all.
    pub fn write(&mut self, out: &mut Vec<u8>, limit: usize) -> Carried {
        let control = self.streams[0].write(Stream::Control, out, limit);
        self.bulk_first = !self.bulk_first;
        if !self.bulk_first {
            self.unreliable.write(out, limit);
        }
        let bulk = self.streams[1].write(Stream::Bulk, out, limit);
        self.unreliable.write(out, limit);
        [control, bulk]
    }

    pub fn on_acked(&mut self, carried: &Carried) {
        self.streams.iter_mut().zip(carried).for_each(|(s, range)| s.on_acked(range.clone()));
    }

    pub fn on_lost(&mut self, carried: &Carried) {
        self.streams.iter_mut().zip(carried).for_each(|(s, range)| s.on_lost(range.clone()));
    }
}

/// Messages, each after its length, as one run of bytes. Lost bytes are cut into frames afresh, so
/// a path whose MTU shrinks strands nothing.
#[derive(Default)]
struct SendStream {
    /// Each message that is not wholly acknowledged, and its offset.
    messages: VecDeque<(u64, Encoded)>,
    sent: u64,
    end: u64,
    acked: RangeSet,
    lost: RangeSet,
}

impl SendStream {
    fn push(&mut self, mut message: Encoded) {
        let mut length = Scratch::new();
        length.put(&message.size());
        message.head.insert_from_slice(0, &length);
        let start = self.end;
        self.end += message.size() as u64;
        self.messages.push_back((start, message));
    }

    fn backlog(&self) -> usize {
        (self.end - self.sent) as usize
    }

    fn acked_until(&self) -> u64 {
        self.acked.first().filter(|range| range.start == 0).map_or(0, |range| range.end)
    }

    /// What to send next.
    fn next(&self) -> Option<Range<u64>> {
        let fresh = self.sent..self.end.min(self.acked_until() + STREAM_WINDOW as u64);
        self.lost.first().or((!fresh.is_empty()).then_some(fresh))
    }

    fn write(&mut self, stream: Stream, out: &mut Vec<u8>, limit: usize) -> Range<u64> {
        let Some(next) = self.next().filter(|_| out.len() + MIN_FRAME <= limit) else {
            return 0..0;
        };
        let room = limit - out.len() - frame::stream_header_len(next.start);
        let range = next.start..next.end.min(next.start + room as u64);
        frame::put_stream_header(out, stream, range.start, (range.end - range.start) as usize);
        let first = self.messages.partition_point(|(start, _)| *start <= range.start) - 1;
        for (start, message) in self.messages.range(first..).take_while(|(s, _)| *s < range.end) {
            let from = range.start.saturating_sub(*start) as usize;
            message.copy_to(from..message.size().min((range.end - start) as usize), out);
        }
        self.lost.remove(range.clone());
        self.sent = self.sent.max(range.end);
        range
    }

    fn on_acked(&mut self, range: Range<u64>) {
        self.lost.remove(range.clone());
        self.acked.insert(range);
        let done = self.acked_until();
        while self.messages.pop_front_if(|(at, m)| *at + m.size() as u64 <= done).is_some() {}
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
    /// The number of the first message, and how much of it has been sent.
    number: u64,
    offset: usize,
}

impl Unreliable {
    fn push(&mut self, message: Encoded) {
        self.backlog += message.size();
        self.messages.push_back(message);
    }

    fn write(&mut self, out: &mut Vec<u8>, limit: usize) {
        while let Some(message) = self.messages.front().filter(|_| out.len() + MIN_FRAME <= limit) {
            let (total, offset) = (message.size(), self.offset);
            let header = FragmentHeader { message: self.number, total, offset };
            let len = (total - offset).min(limit - out.len() - header.encoded_len());
            header.put(out, len);
            message.copy_to(offset..offset + len, out);
            self.backlog -= len;
            self.offset += len;
            if self.offset == total {
                self.messages.pop_front();
                (self.number, self.offset) = (self.number + 1, 0);
            }
        }
    }
}
