//! Notices that have been checked, and each neighbour's and the application's place among them.
//!
//! As with messages, nothing is queued for a reader: it has a cursor, and what is displaced before
//! it gets there it never sees.

use alloc::{
    collections::{BTreeMap, BTreeSet},
    vec::Vec,
};

use crate::{
    PeerId,
    wire::{
        bundle::Origin,
        codec::Writer,
        guard::{Notice, Wanted},
        packet::LinkId,
    },
};

/// For each kind of notice, how many are kept and how many bytes. One more displaces the oldest.
const LIMITS: [(usize, usize); 4] =
    [(4096, 16 << 20), (4096, 4 << 20), (4096, 1 << 20), (1024, 1 << 20)];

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

struct Entry {
    notice: Notice,
    size: usize,
    from: Option<LinkId>,
    /// Whether neighbours that come later are sent it too.
    lasts: bool,
}

#[derive(Clone, Copy)]
struct Cursor {
    next: u64,
    /// The number of the first notice that came after the reader did.
    since: u64,
}

#[derive(Default)]
pub struct Board {
    /// By the order of their coming.
    entries: BTreeMap<u64, Entry>,
    numbers: BTreeMap<Topic, u64>,
    shelves: [(BTreeSet<u64>, usize); 4],
    next: u64,
    cursors: BTreeMap<LinkId, Cursor>,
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

    pub fn post(&mut self, notice: Notice, from: Option<LinkId>, lasts: bool) {
        let (topic, size) = (Topic::of(&notice), Vec::new().put(&notice).len());
        self.numbers.get(&topic).copied().into_iter().for_each(|old| self.remove(old));
        self.numbers.insert(topic, self.next);
        self.entries.insert(self.next, Entry { notice, size, from, lasts });
        let (shelf, (most, most_bytes)) = (topic.shelf(), LIMITS[topic.shelf()]);
        self.shelves[shelf].0.insert(self.next);
        self.shelves[shelf].1 += size;
        self.next += 1;
        while let (numbers, bytes) = &self.shelves[shelf]
            && let Some(&oldest) =
                numbers.first().filter(|_| numbers.len() > most || *bytes > most_bytes)
        {
            self.remove(oldest);
        }
    }

    fn remove(&mut self, number: u64) {
        let Some(Entry { notice, size, .. }) = self.entries.remove(&number) else { return };
        let topic = Topic::of(&notice);
        self.numbers.remove(&topic);
        self.shelves[topic.shelf()].0.remove(&number);
        self.shelves[topic.shelf()].1 -= size;
    }

    pub fn attach(&mut self, link: LinkId) {
        self.cursors.insert(link, Cursor { next: 0, since: self.next });
    }

    pub fn detach(&mut self, link: LinkId) {
        self.cursors.remove(&link);
    }

    /// What `link` is to be sent next, and its size.
    pub fn peek(&mut self, link: LinkId) -> Option<(&Notice, usize)> {
        let cursor = self.cursors.get_mut(&link).filter(|it| it.next < self.next)?;
        let is_due = |&(&number, entry): &(&u64, &Entry)| {
            entry.from != Some(link) && (entry.lasts || number >= cursor.since)
        };
        let due = self.entries.range(cursor.next..).find(is_due);
        cursor.next = due.map_or(self.next, |(&number, _)| number);
        due.map(|(_, entry)| (&entry.notice, entry.size))
    }

    pub fn advance(&mut self, link: LinkId) {
        self.cursors.entry(link).and_modify(|cursor| cursor.next += 1);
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
