//! The streams that carry a link's bulk lane: which message goes on which, and whose turn it is.
//!
//! Order is promised for each origin, so each [`StreamKey`] has a numbered stream to itself while it is
//! busy. A loss then holds up no other key, and a long message no other channel. All else goes on the shared stream, as
//! everything does to a peer of the first release.
//!
//! Invariant: the unacknowledged messages of one key are all on one stream, so they arrive in order.

use alloc::{vec, vec::Vec};
use core::{num::NonZero, time::Duration};

use tracing::trace;

use super::{
    send_stream::{MIN_FRAME, Piece, SendStream},
    short_bundles::LastBundle,
};
use crate::{
    base::{identity::PeerId, ids::ChannelId, time::Instant},
    model::channel_rules::Priority,
    wire::{
        frame::{NUMBERED_STREAMS, Stream},
        message::Encoded,
    },
};

/// The index of the shared stream. Numbered stream 0 follows it.
const SHARED: usize = 0;
/// A stream that has been idle for this long is used again before another is opened.
const REUSE_AFTER: Duration = Duration::from_secs(2);
/// For how many messages an idle numbered stream keeps room.
const IDLE_ROOM: usize = 16;
/// Of so many packets, one puts the normal priority first, and one the bulk.
/// The number is odd, since unreliable messages may fill every other packet.
const PACKETS_PER_CYCLE: u8 = 15;
/// Keys are sorted into so many groups, to remember which may be on the shared stream.
const KEY_GROUPS: usize = 64;

/// Messages with the same key arrive in the order in which they were sent.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct StreamKey {
    pub channel: ChannelId,
    /// The key whose signed words the message holds, if it holds any.
    pub author: Option<PeerId>,
    pub priority: Priority,
}

impl StreamKey {
    fn group(self) -> usize {
        let author = self.author.map_or(0, |author| author.0[0]);
        usize::from(self.channel.0[0] ^ author) % KEY_GROUPS
    }
}

#[derive(Default)]
struct Entry {
    stream: SendStream,
    last_bundle: LastBundle,
    last_pushed: Instant,
    /// The count of turns when it last had one.
    last_turn: u64,
}

/// A set of indexes of streams.
#[derive(Clone, Copy, Default)]
struct IndexSet(u64);

const _: () = assert!(NUMBERED_STREAMS < u64::BITS as usize);

impl IndexSet {
    fn set(&mut self, index: usize, is_member: bool) {
        self.0 = self.0 & !(1 << index) | u64::from(is_member) << index;
    }
}

impl Iterator for IndexSet {
    type Item = usize;

    fn next(&mut self) -> Option<usize> {
        let index = NonZero::new(self.0)?.trailing_zeros() as usize;
        self.set(index, false);
        Some(index)
    }
}

pub struct BulkStreams {
    entries: Vec<Entry>,
    /// The key of each entry, or `None` for the shared stream. They are kept apart so that a search
    /// reads little memory.
    keys: Vec<Option<StreamKey>>,
    /// The entries that have bytes to send or to send again. In a game, most have none.
    waiting: IndexSet,
    /// Where the last message of each group of keys ends on the shared stream. Mostly it is empty.
    shared_ends: Vec<u64>,
    turns: u64,
    place_in_cycle: u8,
}

impl Default for BulkStreams {
    fn default() -> Self {
        Self {
            entries: vec![Entry::default()],
            keys: vec![None],
            waiting: IndexSet::default(),
            shared_ends: Vec::new(),
            turns: 0,
            place_in_cycle: 0,
        }
    }
}

impl BulkStreams {
    /// Every change to a stream goes through here, which keeps `waiting` true.
    fn change<T>(&mut self, index: usize, change: impl FnOnce(&mut SendStream) -> T) -> T {
        let stream = &mut self.entries[index].stream;
        let result = change(stream);
        self.waiting.set(index, stream.has_waiting());
        result
    }

    fn priority_at(&self, index: usize) -> Priority {
        self.keys[index].map_or(Priority::Normal, |key| key.priority)
    }

    /// The entries of which `write` could send something.
    fn pending(&self) -> impl Iterator<Item = usize> {
        self.waiting.filter(|&index| self.entries[index].stream.is_pending())
    }

    /// Queues a message that belongs to no channel.
    pub fn push_shared(&mut self, message: Encoded) {
        self.change(SHARED, |stream| stream.push(message));
    }

    /// Queues a channel's message. `may_number` says whether the peer takes numbered streams.
    pub fn push(&mut self, now: Instant, key: StreamKey, may_number: bool, message: Encoded) {
        let own = self.keys.iter().position(|assigned| *assigned == Some(key));
        match own.or_else(|| if may_number { self.assign(now, key) } else { None }) {
            Some(index) => {
                let entry = &mut self.entries[index];
                entry.last_pushed = now;
                let message = entry.last_bundle.shorten(message);
                self.change(index, |stream| stream.push(message));
            }
            None => {
                self.push_shared(message);
                self.shared_ends.resize(KEY_GROUPS, 0);
                self.shared_ends[key.group()] = self.entries[SHARED].stream.end();
            }
        }
    }

    /// Finds a numbered stream for a key that has none, and returns its index.
    fn assign(&mut self, now: Instant, key: StreamKey) -> Option<usize> {
        let shared_end = self.shared_ends.get(key.group()).copied().unwrap_or(0);
        if self.entries[SHARED].stream.acked_until() < shared_end {
            // The key may have a message there, which its next must not overtake.
            return None;
        }
        let numbered = self.entries.iter().enumerate().skip(1);
        let idle = numbered.filter(|(_, entry)| entry.stream.is_acked());
        let longest_idle = idle.min_by_key(|(_, entry)| entry.last_pushed);
        let may_open = self.entries.len() <= NUMBERED_STREAMS;
        let index = match longest_idle {
            Some((index, entry)) if !may_open || now - entry.last_pushed >= REUSE_AFTER => index,
            _ if may_open => {
                self.entries.reserve_exact(1);
                self.entries.push(Entry::default());
                self.keys.reserve_exact(1);
                self.keys.push(None);
                self.entries.len() - 1
            }
            _ => {
                trace!("every numbered stream is busy, so the shared one is used");
                return None;
            }
        };
        self.keys[index] = Some(key);
        Some(index)
    }

    /// Whether a channel has ever sent on a numbered stream.
    pub fn has_numbered(&self) -> bool {
        self.entries.len() > 1
    }

    /// Bytes that have never been sent.
    pub fn backlog(&self) -> usize {
        self.waiting.map(|index| self.entries[index].stream.backlog()).sum()
    }

    /// Those of them that are on the shared stream, or are `channel`'s.
    pub fn backlog_of(&self, channel: Option<ChannelId>) -> usize {
        let counts =
            |&index: &usize| self.keys[index].is_none_or(|key| Some(key.channel) == channel);
        self.waiting.filter(counts).map(|index| self.entries[index].stream.backlog()).sum()
    }

    /// The highest priority of which something waits to be sent.
    pub fn most_urgent(&self) -> Option<Priority> {
        self.pending().map(|index| self.priority_at(index)).min()
    }

    pub fn priority_of(&self, stream: Stream) -> Priority {
        self.priority_at(index_of(stream))
    }

    /// Appends frames to `out`, up to `limit` bytes in all, and tells `on_written` of each.
    pub fn write(&mut self, out: &mut Vec<u8>, limit: usize, mut on_written: impl FnMut(Piece)) {
        self.place_in_cycle = (self.place_in_cycle + 1) % PACKETS_PER_CYCLE;
        let favoured = match self.place_in_cycle {
            0 => Priority::Bulk,
            place if place == PACKETS_PER_CYCLE / 2 => Priority::Normal,
            _ => Priority::Realtime,
        };
        while out.len() + MIN_FRAME <= limit {
            let next = self.pending().min_by_key(|&index| {
                let priority = self.priority_at(index);
                (priority != favoured, priority, self.entries[index].last_turn)
            });
            let Some(index) = next else { break };
            let written = self.change(index, |stream| stream.write(stream_at(index), out, limit));
            let Some(piece) = written else { break };
            self.turns += 1;
            self.entries[index].last_turn = self.turns;
            on_written(piece);
        }
    }

    /// See [`SendStream::write_again`].
    pub fn write_again(&self, piece: Piece, out: &mut Vec<u8>, limit: usize) -> bool {
        self.entries[index_of(piece.stream)].stream.write_again(piece, out, limit)
    }

    /// Gives back the room of the shared stream, if it is empty.
    pub fn shrink_shared(&mut self) {
        self.change(SHARED, |stream| stream.shrink_if_acked(0));
    }

    pub fn on_lost(&mut self, piece: Piece) {
        self.change(index_of(piece.stream), |stream| stream.on_lost(piece.range()));
    }

    pub fn on_acked(&mut self, piece: Piece) {
        self.change(index_of(piece.stream), |stream| {
            stream.on_acked(piece.range());
            stream.shrink_if_acked(IDLE_ROOM);
        });
    }
}

/// The place of a stream of the bulk lane, at either end of a link.
pub fn index_of(stream: Stream) -> usize {
    match stream {
        Stream::Numbered(number) => usize::from(number) + 1,
        Stream::Control | Stream::Bulk => SHARED,
    }
}

fn stream_at(index: usize) -> Stream {
    match index.checked_sub(1) {
        Some(number) => Stream::Numbered(number as u8),
        None => Stream::Bulk,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn key(author: u8, priority: Priority) -> StreamKey {
        StreamKey { channel: ChannelId([0; 16]), author: Some(PeerId([author; 32])), priority }
    }

    fn push(streams: &mut BulkStreams, key: StreamKey, size: usize) {
        let message = Encoded { body: vec![0; size].into(), ..Encoded::default() };
        streams.push(Instant::ZERO, key, true, message);
    }

    fn write(streams: &mut BulkStreams, limit: usize) -> Vec<Piece> {
        let mut pieces = Vec::new();
        streams.write(&mut Vec::new(), limit, |piece| pieces.push(piece));
        pieces
    }

    #[test]
    fn a_higher_priority_goes_first_equals_take_turns_and_none_starves() {
        use Priority::*;
        let mut streams = BulkStreams::default();
        for (author, priority) in [(0, Bulk), (1, Normal), (2, Realtime), (3, Realtime)] {
            push(&mut streams, key(author, priority), 60_000);
        }
        let mut packets = [0; 4];
        for _ in 0..2 * PACKETS_PER_CYCLE {
            packets[index_of(write(&mut streams, 1000)[0].stream) - 1] += 1;
        }
        assert_eq!(packets, [2, 2, 13, 13]);
    }

    #[test]
    fn a_key_that_found_every_stream_busy_stays_on_the_shared_one_until_that_is_acknowledged() {
        let mut streams = BulkStreams::default();
        for author in 0..NUMBERED_STREAMS as u8 {
            push(&mut streams, key(author, Priority::Normal), 10);
        }
        let on_numbered = write(&mut streams, 10_000);
        assert_eq!(on_numbered.len(), NUMBERED_STREAMS);

        let latecomer = key(99, Priority::Normal);
        push(&mut streams, latecomer, 10);
        for piece in on_numbered {
            streams.on_acked(piece);
        }
        push(&mut streams, latecomer, 10);
        let [both] = write(&mut streams, 10_000)[..] else { panic!("not one frame") };
        assert_eq!(both.stream, Stream::Bulk);

        push(&mut streams, key(100, Priority::Normal), 10);
        assert_eq!(
            write(&mut streams, 10_000)[0].stream,
            Stream::Numbered(0),
            "another is not held there"
        );

        streams.on_acked(both);
        push(&mut streams, latecomer, 10);
        assert_eq!(write(&mut streams, 10_000)[0].stream, Stream::Numbered(1));
    }
}
