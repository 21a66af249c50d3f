//! Frames on their way in, put back together as messages.

use alloc::{collections::BTreeMap, vec, vec::Vec};

use bytes::Bytes;
use tracing::debug;

use super::{Lane, Violation, ranges::RangeSet};
use crate::{
    base::arena::{Arena, SMALL},
    wire::{codec::Reader, frame::FragmentHeader},
};

/// An outsider can make a peer of the first release pass on a message that is too long for its lane, up
/// to this size. Such a message is skipped, and not held against the peer.
const MAX_SKIPPED: usize = 128 << 10;
/// What a held-back frame is charged beyond its data.
const FRAME_COST: usize = 96;

pub struct RecvStream {
    next: u64,
    /// Frames that came early, by offset.
    early: BTreeMap<u64, Vec<u8>>,
    early_cost: usize,
    framer: Framer,
}

impl RecvStream {
    pub fn new(lane: Lane) -> Self {
        let framer = Framer { limit: lane.max_size(), ..Framer::default() };
        Self { next: 0, early: BTreeMap::new(), early_cost: 0, framer }
    }

    /// The size of the message that has partly come, or 0.
    pub fn unfinished_size(&self) -> usize {
        self.framer.len.unwrap_or(0)
    }

    /// Returns `false` if the frame is early and keeping it would cost more than `allowance`. Its
    /// packet must then go unacknowledged.
    pub fn receive(
        &mut self,
        offset: u64,
        data: &[u8],
        allowance: usize,
        deliver: &mut impl FnMut(Bytes),
    ) -> Result<bool, Violation> {
        if offset > self.next {
            if self.early_cost + data.len() + FRAME_COST > allowance {
                return Ok(false);
            }
            let kept = self.early.entry(offset).or_insert_with(|| {
                self.early_cost += FRAME_COST;
                Vec::new()
            });
            self.early_cost += data.len().saturating_sub(kept.len());
            kept.extend_from_slice(data.get(kept.len()..).unwrap_or_default());
            return Ok(true);
        }
        self.advance(offset, data, deliver)?;
        while let Some(entry) = self.early.first_entry().filter(|e| *e.key() <= self.next) {
            let (offset, data) = entry.remove_entry();
            self.early_cost -= data.len() + FRAME_COST;
            self.advance(offset, &data, deliver)?;
        }
        Ok(true)
    }

    fn advance(
        &mut self,
        offset: u64,
        data: &[u8],
        deliver: &mut impl FnMut(Bytes),
    ) -> Result<(), Violation> {
        let new = &data[(self.next - offset).min(data.len() as u64) as usize..];
        self.next += new.len() as u64;
        self.framer.feed(new, deliver)
    }
}

/// Cuts a run of bytes into messages.
#[derive(Default)]
struct Framer {
    limit: usize,
    /// What is left of a message that is too long.
    to_skip: usize,
    /// `None` while `bytes` holds part of a length.
    len: Option<usize>,
    bytes: Vec<u8>,
    arena: Arena,
}

impl Framer {
    fn feed(&mut self, mut data: &[u8], deliver: &mut impl FnMut(Bytes)) -> Result<(), Violation> {
        while let Some(&byte) = data.first() {
            if self.to_skip > 0 {
                let skipped = self.to_skip.min(data.len());
                self.to_skip -= skipped;
                data = &data[skipped..];
                continue;
            }
            let first = self.bytes.first().unwrap_or(&byte);
            let goal = self.len.unwrap_or(1 << (first >> 6));
            let (taken, rest) = data.split_at(data.len().min(goal - self.bytes.len()));
            data = rest;
            let whole = if self.bytes.is_empty() && taken.len() == goal {
                taken
            } else {
                self.bytes.reserve_exact(goal - self.bytes.len());
                self.bytes.extend_from_slice(taken);
                &self.bytes
            };
            if whole.len() < goal {
                break;
            }
            if self.len.take().is_none() {
                match Reader(whole).last() {
                    Ok(len @ 1..) if len <= self.limit => self.len = Some(len),
                    Ok(len @ 1..=MAX_SKIPPED) => {
                        debug!(len, limit = self.limit, "skipping a message that is too long");
                        self.to_skip = len;
                    }
                    _ => return Err(Violation::Malformed),
                }
            } else if self.bytes.len() > SMALL {
                deliver(core::mem::take(&mut self.bytes).into());
            } else {
                deliver(self.arena.copy(whole, SMALL));
            }
            self.bytes.clear();
        }
        Ok(())
    }
}

/// The newest unreliable message that is not yet whole. An older one is given up.
#[derive(Default)]
pub struct Fragments {
    message: u64,
    bytes: Vec<u8>,
    have: RangeSet,
    arena: Arena,
}

impl Fragments {
    pub fn receive(&mut self, at: FragmentHeader, data: &[u8]) -> Result<Option<Bytes>, Violation> {
        if at.total > Lane::Unreliable.max_size() {
            return Err(Violation::Malformed);
        }
        if data.len() == at.total {
            return Ok(Some(self.arena.copy(data, SMALL)));
        }
        if at.message < self.message {
            return Ok(None);
        }
        if at.message > self.message || self.bytes.len() != at.total {
            *self = Self { message: at.message, bytes: vec![0; at.total], ..Self::default() };
        }
        let end = at.offset + data.len();
        self.bytes[at.offset..end].copy_from_slice(data);
        self.have.insert(at.offset as u64..end as u64);
        if self.have.first() != Some(0..at.total as u64) {
            return Ok(None);
        }
        let done = core::mem::replace(self, Self { message: at.message + 1, ..Self::default() });
        Ok(Some(done.bytes.into()))
    }
}

#[cfg(test)]
mod tests {
    use rand::{RngExt, SeedableRng, seq::SliceRandom};

    use super::*;
    use crate::wire::codec::Writer;

    #[test]
    fn messages_come_out_whole_however_their_bytes_are_cut_repeated_and_shuffled() {
        let mut rng = crate::base::random::Rng::seed_from_u64(1);
        for _ in 0..50 {
            let sent = [1, 63, 64, 2, 20_000, 5].map(|len| vec![rng.random::<u8>(); len]);
            let mut bytes = Vec::new();
            sent.iter().for_each(|message| bytes.put(&message.len()).bytes(message));
            let (mut frames, mut at) = (Vec::new(), 0);
            while at < bytes.len() {
                let end = bytes.len().min(at + rng.random_range(1..40));
                frames.extend([at..end, at.saturating_sub(rng.random_range(0..9))..end]);
                at = end;
            }
            frames.shuffle(&mut rng);

            let (mut stream, mut got) = (RecvStream::new(Lane::Bulk), Vec::new());
            for frame in frames {
                let (offset, data) = (frame.start as u64, &bytes[frame]);
                assert_eq!(stream.receive(offset, data, 1 << 20, &mut |m| got.push(m)), Ok(true));
            }
            assert_eq!(got, sent);
            assert_eq!(stream.early_cost, 0);
        }
    }

    #[test]
    fn a_message_that_a_released_peer_can_be_made_to_send_is_skipped_and_the_next_is_read() {
        let mut bytes = Vec::new();
        for len in [Lane::Control.max_size() + 1, 3] {
            bytes.put(&len).bytes(&vec![7; len]);
        }
        let (mut stream, mut got) = (RecvStream::new(Lane::Control), Vec::new());
        for (offset, data) in (0..).step_by(1000).zip(bytes.chunks(1000)) {
            assert_eq!(stream.receive(offset, data, 0, &mut |message| got.push(message)), Ok(true));
        }
        assert_eq!(got, [[7; 3].as_slice()]);
    }

    #[test]
    fn a_peer_cannot_make_a_stream_hold_more_than_its_limits() {
        let mut stream = RecvStream::new(Lane::Control);
        let mut receive = |offset, data: &[u8]| stream.receive(offset, data, 1000, &mut |_| ());
        assert_eq!((1..100).filter(|n| receive(n * 2, b"x") == Ok(true)).count(), 10);
        assert_eq!(receive(0, &[0x80, 2, 0, 1]), Err(Violation::Malformed));
    }
}
