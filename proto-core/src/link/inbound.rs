//! Frames on their way in, put back together as messages.

use alloc::{collections::BTreeMap, vec, vec::Vec};

use bytes::Bytes;
use tracing::debug;

use super::{
    bulk_streams::index_of,
    lane::{Inflow, Lane},
    ranges::RangeSet,
    send_stream::STREAM_WINDOW,
    short_bundles::LastBundle,
};
use crate::{
    base::{
        arena::{Arena, SMALL},
        time::Instant,
    },
    wire::{
        codec::Reader,
        frame::{FragmentHeader, Stream},
        violation::Violation,
    },
};

/// An outsider can make a peer of the first release pass on a message that is too long for its
/// lane, up to this size. Such a message is skipped, and not held against the peer.
const MAX_SKIPPED: usize = 128 << 10;
/// What a lane holds of frames that came early, if a channel uses the link.
const EARLY_ALLOWANCE_IN_USE: usize = STREAM_WINDOW + STREAM_WINDOW / 4;
/// The same if no channel uses the link.
const EARLY_ALLOWANCE_IDLE: usize = 16 << 10;
/// What a held-back frame is charged beyond its data.
const FRAME_COST: usize = 96;

/// Whether there was room for a frame.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Intake {
    Taken,
    /// Too much is held already. Its packet must go unacknowledged.
    NoRoom,
}

struct BulkStream {
    stream: RecvStream,
    /// The shared stream has no use for this.
    last_bundle: LastBundle,
}

impl BulkStream {
    fn new() -> Self {
        Self { stream: RecvStream::new(Lane::Bulk), last_bundle: LastBundle::default() }
    }

    fn is_amid_long_message(&self) -> bool {
        self.stream.unfinished_size() > SMALL
    }
}

/// The receiving ends of a link's three lanes.
pub struct Inbound {
    control: RecvStream,
    /// The shared stream of the bulk lane, and then the numbered ones, as far as they have been used.
    bulk: Vec<BulkStream>,
    /// For bundles that came in their short form.
    arena: Arena,
    /// When the last frame of the bulk lane came.
    bulk_heard: Instant,
    pub fragments: Fragments,
}

impl Inbound {
    pub fn new(now: Instant) -> Self {
        Self {
            control: RecvStream::new(Lane::Control),
            bulk: Vec::new(),
            arena: Arena::default(),
            bulk_heard: now,
            fragments: Fragments::default(),
        }
    }

    /// Delivers each message that a frame completes. A link that `is_in_use` by a channel may hold more.
    pub fn receive(
        &mut self,
        now: Instant,
        frame: StreamFrame<'_>,
        is_in_use: bool,
        deliver: &mut impl FnMut(Bytes),
    ) -> Result<Intake, Violation> {
        let StreamFrame { stream, offset, data } = frame;
        let mut allowance = if is_in_use { EARLY_ALLOWANCE_IN_USE } else { EARLY_ALLOWANCE_IDLE };
        if stream == Stream::Control {
            return self.control.receive(offset, data, allowance, deliver);
        }
        let index = index_of(stream);
        self.bulk_heard = now;
        if self.bulk.len() <= index {
            self.bulk.reserve_exact(index + 1 - self.bulk.len());
            self.bulk.resize_with(index + 1, BulkStream::new);
        }
        if !is_in_use
            && !self.bulk[index].is_amid_long_message()
            && self.bulk.iter().any(BulkStream::is_amid_long_message)
        {
            // Any stranger can open a link, and must not have us hold a long message on every stream.
            return Ok(Intake::NoRoom);
        }
        if self.bulk[index].stream.is_early(offset) {
            let held_by_all: usize = self.bulk.iter().map(|bulk| bulk.stream.early_cost).sum();
            allowance = allowance.saturating_sub(held_by_all - self.bulk[index].stream.early_cost);
        }
        let BulkStream { stream: receiver, last_bundle } = &mut self.bulk[index];
        if stream == Stream::Bulk {
            return receiver.receive(offset, data, allowance, deliver);
        }
        let mut violation = None;
        let mut restore = |message| match last_bundle.restore(message, &mut self.arena) {
            Ok(message) if violation.is_none() => deliver(message),
            Ok(_) => {}
            Err(found) => violation = Some(found),
        };
        let intake = receiver.receive(offset, data, allowance, &mut restore);
        violation.map_or(intake, Err)
    }

    /// Gives back the buffers that no message is using.
    pub fn shrink_to_fit(&mut self) {
        for stream in self.bulk.iter_mut().map(|bulk| &mut bulk.stream).chain([&mut self.control]) {
            stream.framer.arena = Arena::default();
            if stream.framer.bytes.is_empty() {
                stream.framer.bytes = Vec::new();
            }
        }
    }

    pub fn inflow(&self) -> Inflow {
        let unfinished_size =
            self.bulk.iter().map(|bulk| bulk.stream.unfinished_size()).max().unwrap_or(0);
        Inflow { heard: self.bulk_heard, unfinished_size }
    }
}

/// The fields of a frame of a reliable stream.
pub struct StreamFrame<'a> {
    pub stream: Stream,
    pub offset: u64,
    pub data: &'a [u8],
}

/// Puts the frames of a reliable stream in order.
pub struct RecvStream {
    /// The offset of the first byte that has not come.
    next: u64,
    /// Frames that came early, by offset.
    early: BTreeMap<u64, Vec<u8>>,
    /// The data in `early`, and `FRAME_COST` for each frame.
    early_cost: usize,
    framer: Framer,
}

impl RecvStream {
    pub fn new(lane: Lane) -> Self {
        let framer = Framer { limit: lane.max_size(), ..Framer::default() };
        Self { next: 0, early: BTreeMap::new(), early_cost: 0, framer }
    }

    /// The size of the message that has partly come, or 0.
    fn unfinished_size(&self) -> usize {
        self.framer.len.unwrap_or(0)
    }

    fn is_early(&self, offset: u64) -> bool {
        offset > self.next
    }

    /// Delivers each message that the frame completes. `allowance` limits the cost of early frames.
    pub fn receive(
        &mut self,
        offset: u64,
        data: &[u8],
        allowance: usize,
        deliver: &mut impl FnMut(Bytes),
    ) -> Result<Intake, Violation> {
        if self.is_early(offset) {
            return Ok(self.hold_back(offset, data, allowance));
        }
        self.advance(offset, data, deliver)?;
        while let Some(entry) = self.early.first_entry()
            && *entry.key() <= self.next
        {
            let (offset, data) = entry.remove_entry();
            self.early_cost -= data.len() + FRAME_COST;
            self.advance(offset, &data, deliver)?;
        }
        Ok(Intake::Taken)
    }

    /// Keeps an early frame. Of two at one offset, the longer is kept.
    fn hold_back(&mut self, offset: u64, data: &[u8], allowance: usize) -> Intake {
        if self.early_cost + data.len() + FRAME_COST > allowance {
            return Intake::NoRoom;
        }
        let kept = self.early.entry(offset).or_insert_with(|| {
            self.early_cost += FRAME_COST;
            Vec::new()
        });
        if let Some(more) = data.get(kept.len()..) {
            self.early_cost += more.len();
            kept.extend_from_slice(more);
        }
        Intake::Taken
    }

    /// Takes what is new in a frame that starts at or before `next`.
    fn advance(
        &mut self,
        offset: u64,
        data: &[u8],
        deliver: &mut impl FnMut(Bytes),
    ) -> Result<(), Violation> {
        let already_had = (self.next - offset).min(data.len() as u64) as usize;
        let new = &data[already_had..];
        self.next += new.len() as u64;
        self.framer.push(new, deliver)
    }
}

/// Cuts a run of bytes into messages. It reads a length and a message in turn.
#[derive(Default)]
struct Framer {
    /// The longest message that the lane carries.
    limit: usize,
    /// What is left of a message that is too long.
    to_skip: usize,
    /// The length of the message being read, or `None` while a length is being read.
    len: Option<usize>,
    /// What has come of that message or length.
    bytes: Vec<u8>,
    arena: Arena,
}

impl Framer {
    fn push(&mut self, mut data: &[u8], deliver: &mut impl FnMut(Bytes)) -> Result<(), Violation> {
        while let Some(&byte) = data.first() {
            if self.to_skip > 0 {
                let skipped = self.to_skip.min(data.len());
                self.to_skip -= skipped;
                data = &data[skipped..];
                continue;
            }
            // The top two bits of a length's first byte say how many bytes the length has.
            let first = self.bytes.first().unwrap_or(&byte);
            let wanted = self.len.unwrap_or(1 << (first >> 6));
            let (taken, rest) = data.split_at(data.len().min(wanted - self.bytes.len()));
            data = rest;
            // What has come in one piece is read where it lies.
            let whole = if self.bytes.is_empty() && taken.len() == wanted {
                taken
            } else {
                self.bytes.reserve_exact(wanted - self.bytes.len());
                self.bytes.extend_from_slice(taken);
                &self.bytes
            };
            if whole.len() < wanted {
                break;
            }
            let is_length = self.len.is_none();
            self.len = None;
            if is_length {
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
    /// The number of the message. Fragments of earlier ones are ignored.
    message: u64,
    bytes: Vec<u8>,
    received: RangeSet,
    arena: Arena,
}

impl Fragments {
    /// Returns the message, if this fragment completes it.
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
        self.received.insert(at.offset as u64..end as u64);
        if self.received.first() != Some(0..at.total as u64) {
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
    fn a_link_that_no_channel_uses_takes_one_long_message_at_a_time_and_loses_none() {
        let mut bytes = Vec::new();
        bytes.put(&60_000usize).bytes(&[7; 60_000]);
        let mut inbound = Inbound::new(Instant::ZERO);
        let mut delivered = 0;
        let mut receive = |number, range: core::ops::Range<usize>| {
            let offset = range.start as u64;
            let frame =
                StreamFrame { stream: Stream::Numbered(number), offset, data: &bytes[range] };
            inbound.receive(Instant::ZERO, frame, false, &mut |_| delivered += 1).unwrap()
        };
        assert_eq!(receive(0, 0..1000), Intake::Taken);
        assert_eq!(receive(31, 0..1000), Intake::NoRoom);
        assert_eq!(receive(0, 1000..bytes.len()), Intake::Taken);
        assert_eq!(receive(31, 0..bytes.len()), Intake::Taken);
        assert_eq!(delivered, 2);
    }

    #[test]
    fn messages_come_out_whole_however_their_bytes_are_cut_repeated_and_shuffled() {
        let mut rng = crate::base::random::Rng::seed_from_u64(1);
        for _ in 0..50 {
            let sent = [1, 63, 64, 2, 20_000, 5].map(|len| vec![rng.random::<u8>(); len]);
            let mut bytes = Vec::new();
            for message in &sent {
                bytes.put(&message.len()).bytes(message);
            }
            let mut frames = Vec::new();
            let mut at = 0;
            while at < bytes.len() {
                let end = bytes.len().min(at + rng.random_range(1..40));
                frames.extend([at..end, at.saturating_sub(rng.random_range(0..9))..end]);
                at = end;
            }
            frames.shuffle(&mut rng);

            let mut stream = RecvStream::new(Lane::Bulk);
            let mut got = Vec::new();
            for frame in frames {
                let offset = frame.start as u64;
                let data = &bytes[frame];
                assert_eq!(
                    stream.receive(offset, data, 1 << 20, &mut |message| got.push(message)),
                    Ok(Intake::Taken)
                );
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
        let mut stream = RecvStream::new(Lane::Control);
        let mut got = Vec::new();
        for (offset, data) in (0..).step_by(1000).zip(bytes.chunks(1000)) {
            assert_eq!(
                stream.receive(offset, data, 0, &mut |message| got.push(message)),
                Ok(Intake::Taken)
            );
        }
        assert_eq!(got, [[7; 3].as_slice()]);
    }

    #[test]
    fn a_peer_cannot_make_a_stream_hold_more_than_its_limits() {
        let mut stream = RecvStream::new(Lane::Control);
        let mut receive = |offset, data: &[u8]| stream.receive(offset, data, 1000, &mut |_| ());
        assert_eq!((1..100).filter(|n| receive(n * 2, b"x") == Ok(Intake::Taken)).count(), 10);
        assert_eq!(receive(0, &[0x80, 2, 0, 1]), Err(Violation::Malformed));
    }
}
