//! Notices that have been checked, and each neighbour's and the application's place among them.
//!
//! As with messages, nothing is queued for a reader: it has a cursor, and what is displaced before
//! it gets there it never sees. Each kind of notice has its own room here and its own budget on each
//! link, so a flood of one kind holds up neither another kind nor the channel's messages.

use alloc::{
    collections::{BTreeMap, BTreeSet},
    vec::Vec,
};

use tracing::debug;

use crate::{
    base::{
        identity::PeerId,
        tally::Tally,
        time::{Instant, earliest},
        token_bucket::{ByteRate, TokenBucket},
    },
    wire::{
        bundle::Origin,
        codec::Writer,
        guard::{Notice, Wanted},
        packet::LinkId,
    },
};

const KINDS: usize = 4;
/// For each kind of notice, how many are kept and how many bytes.
const LIMITS: [(usize, usize); KINDS] =
    [(4096, 16 << 20), (4096, 4 << 20), (4096, 1 << 20), (1024, 1 << 20)];
/// An author with more of one kind gives way first when there is no room.
const SHARE: usize = 16;
/// What a link carries of each kind, beyond those that were here before it.
const PACE: ByteRate = ByteRate { per_sec: 8 << 10, burst: 16 << 10 };

/// A notice replaces any other on its topic.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Topic {
    Proof(PeerId),
    Alert { accused: PeerId, witness: PeerId },
    Grant(Origin),
    Hail { origin: Origin, is_for_floor: bool },
}

impl Topic {
    pub fn of(notice: &Notice) -> Self {
        match notice {
            Notice::Proof { evidence } => Self::Proof(evidence.origin().peer),
            Notice::Alert { accusation: it } => {
                Self::Alert { accused: it.accused, witness: it.witness }
            }
            Notice::Grant { grant } => Self::Grant(grant.origin),
            Notice::Hail { hail } => Self::Hail {
                origin: hail.origin,
                is_for_floor: matches!(hail.wanted, Wanted::Floor { .. }),
            },
        }
    }

    fn shelf(self) -> usize {
        match self {
            Self::Proof(_) => 0,
            Self::Alert { .. } => 1,
            Self::Grant(_) => 2,
            Self::Hail { .. } => 3,
        }
    }
}

/// Who answers for the room that a notice takes.
#[derive(Clone, Copy)]
pub struct Author {
    pub key: PeerId,
    /// See [`Court::is_trusted`](super::court::Court::is_trusted).
    pub is_trusted: bool,
}

struct Entry {
    notice: Notice,
    size: usize,
    author: Author,
    from: Option<LinkId>,
    /// Whether neighbours that come later are sent it too.
    lasts: bool,
}

/// The notices of one kind.
#[derive(Default)]
struct Shelf {
    numbers: BTreeSet<u64>,
    bytes: usize,
    authors: Tally,
}

#[derive(Clone, Copy, Default)]
struct Cursor {
    next: u64,
    sent: TokenBucket,
}

struct Reader {
    /// By kind.
    cursors: [Cursor; KINDS],
    /// The number of the first notice that came after the reader did.
    since: u64,
}

#[derive(Default)]
pub struct Board {
    /// By the order of their coming.
    entries: BTreeMap<u64, Entry>,
    numbers: BTreeMap<Topic, u64>,
    shelves: [Shelf; KINDS],
    next: u64,
    readers: BTreeMap<LinkId, Reader>,
    /// When a notice that waits for a link's budget may go.
    pub resume_at: Option<Instant>,
    unread: u64,
    /// The first that the directory has not been told of.
    pub unreported: u64,
}

impl Board {
    pub fn get(&self, topic: Topic) -> Option<&Notice> {
        Some(&self.entries.get(self.numbers.get(&topic)?)?.notice)
    }

    /// The notices on a run of topics, each with its number.
    pub fn between(&self, first: Topic, last: Topic) -> impl Iterator<Item = (u64, &Notice)> {
        self.numbers.range(first..=last).map(|(_, number)| (*number, &self.entries[number].notice))
    }

    pub fn post(&mut self, notice: Notice, author: Author, from: Option<LinkId>, lasts: bool) {
        let (topic, size) = (Topic::of(&notice), Vec::new().put(&notice).len());
        if let Some(&old) = self.numbers.get(&topic) {
            self.remove(old);
        }
        self.numbers.insert(topic, self.next);
        self.entries.insert(self.next, Entry { notice, size, author, from, lasts });
        let shelf = &mut self.shelves[topic.shelf()];
        shelf.numbers.insert(self.next);
        shelf.bytes += size;
        shelf.authors.add(author.key);
        self.next += 1;
        while let Some(surplus) = self.surplus(topic.shelf()) {
            debug!(author = ?self.entries[&surplus].author.key, "dropped a notice: too many");
            self.remove(surplus);
        }
    }

    /// The oldest of the greediest author, or else of one that may be made up, if the shelf is too full.
    fn surplus(&self, kind: usize) -> Option<u64> {
        let (shelf, (most, most_bytes)) = (&self.shelves[kind], LIMITS[kind]);
        if shelf.numbers.len() <= most && shelf.bytes <= most_bytes {
            return None;
        }
        let greediest = shelf.authors.greediest_over(SHARE);
        let gives_way = |number: &&u64| {
            let author = self.entries[number].author;
            greediest.map_or(!author.is_trusted, |key| key == author.key)
        };
        shelf.numbers.iter().find(gives_way).or(shelf.numbers.first()).copied()
    }

    fn remove(&mut self, number: u64) {
        let Some(Entry { notice, size, author, .. }) = self.entries.remove(&number) else { return };
        let topic = Topic::of(&notice);
        self.numbers.remove(&topic);
        let shelf = &mut self.shelves[topic.shelf()];
        shelf.numbers.remove(&number);
        shelf.bytes -= size;
        shelf.authors.remove(author.key);
    }

    pub fn attach(&mut self, link: LinkId) {
        self.readers.insert(link, Reader { cursors: Default::default(), since: self.next });
    }

    pub fn detach(&mut self, link: LinkId) {
        self.readers.remove(&link);
    }

    /// The number of the oldest notice that `link` is owed and has the budget for.
    fn next_for(&mut self, now: Instant, link: LinkId) -> Option<u64> {
        let Reader { cursors, since } = self.readers.get_mut(&link)?;
        let mut oldest = None;
        for (cursor, shelf) in cursors.iter_mut().zip(&self.shelves) {
            let is_owed = |number: &&u64| {
                let entry = &self.entries[number];
                entry.from != Some(link) && (entry.lasts || *number >= since)
            };
            let owed = shelf.numbers.range(cursor.next..).find(is_owed).copied();
            cursor.next = owed.unwrap_or(self.next);
            let Some(number) = owed else { continue };
            let room_at = cursor.sent.room_at(PACE);
            if now < room_at {
                self.resume_at = earliest([self.resume_at, Some(room_at)]);
            } else if oldest.is_none_or(|oldest| number < oldest) {
                oldest = Some(number);
            }
        }
        oldest
    }

    /// The size of what `link` is to be sent next.
    pub fn peek(&mut self, now: Instant, link: LinkId) -> Option<usize> {
        self.next_for(now, link).map(|number| self.entries[&number].size)
    }

    pub fn take(&mut self, now: Instant, link: LinkId) -> Option<Notice> {
        let number = self.next_for(now, link)?;
        let (entry, reader) = (&self.entries[&number], self.readers.get_mut(&link)?);
        let cursor = &mut reader.cursors[Topic::of(&entry.notice).shelf()];
        cursor.next = number + 1;
        if number >= reader.since {
            cursor.sent.spend(now, entry.size, PACE).ok()?;
        }
        Some(entry.notice.clone())
    }

    /// The latest of the notices that have come since the last call.
    pub fn take_unreported(
        &mut self,
        most: usize,
        is_wanted: impl Fn(&Notice) -> bool,
    ) -> Vec<Notice> {
        let new = self.entries.range(core::mem::replace(&mut self.unreported, self.next)..);
        let mut notices: Vec<_> = new
            .rev()
            .map(|(_, it)| &it.notice)
            .filter(|it| is_wanted(it))
            .take(most)
            .cloned()
            .collect();
        notices.reverse();
        notices
    }

    pub fn is_readable(&self) -> bool {
        self.unread < self.next
    }

    pub fn read(&mut self) -> Option<&Notice> {
        let next = self.entries.range(self.unread..).next();
        self.unread = next.map_or(self.next, |(number, _)| number + 1);
        next.map(|(_, entry)| &entry.notice)
    }
}
