//! The sending end of one reliable stream.

use alloc::{collections::VecDeque, vec::Vec};
use core::ops::Range;

use smallvec::SmallVec;

use super::ranges::RangeSet;
use crate::wire::{
    codec::{Scratch, Writer},
    frame::{self, Stream},
    message::Encoded,
};

/// How far a stream runs ahead of its first unacknowledged byte.
pub const STREAM_WINDOW: usize = 2 << 20;
/// A frame with less data than this is not worth its header.
pub const MIN_FRAME: usize = 32;

/// The bytes of a stream that one frame carried.
#[derive(Clone, Copy, Debug)]
pub struct Piece {
    pub stream: Stream,
    pub offset: u64,
    pub len: u16,
}

impl Piece {
    pub fn range(self) -> Range<u64> {
        self.offset..self.offset + u64::from(self.len)
    }
}

/// The reliable bytes that one packet carried.
pub type Carried = SmallVec<[Piece; 4]>;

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
pub struct SendStream {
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
    pub fn push(&mut self, mut message: Encoded) {
        let mut length = Scratch::new();
        length.put(&message.size());
        message.head.insert_from_slice(0, &length);
        let start = self.end;
        self.end += message.size() as u64;
        self.messages.push_back(Placed { start, message });
    }

    /// The offset at which the next message will start.
    pub fn end(&self) -> u64 {
        self.end
    }

    /// Bytes that have never been sent.
    pub fn backlog(&self) -> usize {
        (self.end - self.sent) as usize
    }

    /// Whether there are bytes to send or to send again, even if the window has no room for them.
    pub fn has_waiting(&self) -> bool {
        self.sent < self.end || self.lost.first().is_some()
    }

    /// Whether there is anything that `write` would send.
    pub fn is_pending(&self) -> bool {
        self.next_range().is_some()
    }

    /// Whether the peer has acknowledged every message.
    pub fn is_acked(&self) -> bool {
        self.messages.is_empty()
    }

    /// Gives back the room for all but `kept` messages, if none is left.
    pub fn shrink_if_acked(&mut self, kept: usize) {
        if self.is_acked() {
            self.messages.shrink_to(kept);
        }
    }

    /// The offset of the first byte that is not acknowledged.
    pub fn acked_until(&self) -> u64 {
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

    /// Appends one frame, if there is room and anything to send.
    pub fn write(&mut self, stream: Stream, out: &mut Vec<u8>, limit: usize) -> Option<Piece> {
        if out.len() + MIN_FRAME > limit {
            return None;
        }
        let next = self.next_range()?;
        let room = limit - out.len() - frame::stream_header_len(next.start);
        let len = (next.end - next.start).min(room as u64) as u16;
        let piece = Piece { stream, offset: next.start, len };
        self.put_frame(piece, out);
        self.lost.remove(piece.range());
        self.sent = self.sent.max(piece.range().end);
        Some(piece)
    }

    /// Appends an earlier frame again, unless it has been acknowledged or does not fit. Returns
    /// whether it did.
    pub fn write_again(&self, piece: Piece, out: &mut Vec<u8>, limit: usize) -> bool {
        let size = frame::stream_header_len(piece.offset) + usize::from(piece.len);
        if self.acked.contains(piece.offset) || out.len() + size > limit {
            return false;
        }
        self.put_frame(piece, out);
        true
    }

    /// The first byte of `piece` must not have been acknowledged.
    fn put_frame(&self, piece: Piece, out: &mut Vec<u8>) {
        let range = piece.range();
        frame::put_stream_header(out, piece.stream, piece.offset, piece.len.into());
        let first = self.messages.partition_point(|placed| placed.start <= range.start) - 1;
        for Placed { start, message } in self.messages.range(first..) {
            if *start >= range.end {
                break;
            }
            let from = range.start.saturating_sub(*start) as usize;
            let to = message.size().min((range.end - start) as usize);
            message.copy_to(from..to, out);
        }
    }

    pub fn on_acked(&mut self, range: Range<u64>) {
        self.lost.remove(range.clone());
        self.acked.insert(range);
        let acked_until = self.acked_until();
        while self.messages.front().is_some_and(|placed| placed.end() <= acked_until) {
            self.messages.pop_front();
        }
        if self.messages.is_empty() {
            // This starts the ring buffer over, at the one place that may still be in the cache.
            self.messages.clear();
        }
    }

    pub fn on_lost(&mut self, range: Range<u64>) {
        self.lost.insert(range.clone());
        // Another packet may have got the same bytes through.
        for acked in self.acked.iter().take_while(|acked| acked.start < range.end) {
            self.lost.remove(acked);
        }
    }
}
