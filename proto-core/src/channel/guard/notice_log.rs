//! Notices that have been checked, and each neighbour's and the application's place among them.
//!
//! As with messages, nothing is queued for a reader: it has a cursor, and never sees what is
//! displaced before it gets there. Each kind of notice has its own room here and its own budget on
//! each link, so a flood of one kind holds up neither another kind nor the channel's messages.

use alloc::{
    collections::{BTreeMap, BTreeSet},
    vec::Vec,
};

use tracing::debug;

use crate::{
    base::{
        identity::PeerId,
        ids::Epoch,
        tally::Tally,
        time::{Instant, earliest},
        token_bucket::{ByteRate, TokenBucket},
    },
    wire::{
        bundle::Origin,
        codec::Writer,
        guard::{Accusation, Grant, Notice, Wanted},
        packet::LinkId,
    },
};

/// How much of one kind of notice is kept.
struct Capacity {
    notices: usize,
    bytes: usize,
}

const KINDS: usize = 4;
/// By [`Topic::kind`].
const CAPACITIES: [Capacity; KINDS] = [
    Capacity { notices: 4096, bytes: 16 << 20 },
    Capacity { notices: 4096, bytes: 4 << 20 },
    Capacity { notices: 4096, bytes: 1 << 20 },
    Capacity { notices: 1024, bytes: 1 << 20 },
];
/// An author with more notices of one kind gives way first when there is no room.
const FAIR_SHARE: usize = 16;
/// What a link carries of each kind, beyond the notices that were here before the link.
const LINK_RATE: ByteRate = ByteRate { per_sec: 8 << 10, burst: 16 << 10 };

// The bounds of a range of topics.
const FIRST_EPOCH: Epoch = Epoch([0; 8]);
const LAST_EPOCH: Epoch = Epoch([0xff; 8]);
const FIRST_PEER: PeerId = PeerId([0; 32]);
const LAST_PEER: PeerId = PeerId([0xff; 32]);

/// What a notice is about. A notice replaces any other on its topic.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Topic {
    Proof(PeerId),
    Alert {
        accused: PeerId,
        witness: PeerId,
    },
    Grant(Origin),
    /// The origin asks for the floor, or else for a link to another participant.
    Wanted {
        origin: Origin,
        is_floor: bool,
    },
}

impl Topic {
    pub fn of(notice: &Notice) -> Self {
        match notice {
            Notice::Proof { evidence } => Self::Proof(evidence.origin().peer),
            Notice::Alert { accusation } => {
                Self::Alert { accused: accusation.accused, witness: accusation.witness }
            }
            Notice::Grant { grant } => Self::Grant(grant.origin),
            Notice::Request { request } => Self::Wanted {
                origin: request.origin,
                is_floor: matches!(request.wanted, Wanted::Floor { .. }),
            },
        }
    }

    /// The index into whatever is kept for each kind of notice.
    fn kind(self) -> usize {
        match self {
            Self::Proof(_) => 0,
            Self::Alert { .. } => 1,
            Self::Grant(_) => 2,
            Self::Wanted { .. } => 3,
        }
    }
}

/// Who answers for the room that a notice takes.
#[derive(Clone, Copy)]
pub struct Author {
    pub key: PeerId,
    /// Whether the owner or a moderator chose this very key, so that it is not one of many made up.
    pub is_trusted: bool,
}

/// Which neighbours are sent a notice.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Audience {
    Present,
    PresentAndFuture,
}

/// A spectator's request for the floor.
pub struct FloorRequest {
    pub origin: Origin,
    /// How many messages the spectator says that it had published.
    pub published: u64,
}

struct Entry {
    notice: Notice,
    size: usize,
    author: Author,
    /// The link that brought the notice, and so is not sent it.
    from: Option<LinkId>,
    audience: Audience,
}

/// The notices of one kind.
#[derive(Default)]
struct KindIndex {
    numbers: BTreeSet<u64>,
    bytes: usize,
    authors: Tally,
}

/// A neighbour's place among the notices of one kind.
#[derive(Clone, Copy, Default)]
struct Cursor {
    next: u64,
    budget: TokenBucket,
}

struct Reader {
    /// By kind.
    cursors: [Cursor; KINDS],
    /// The number of the first notice that came after the reader did.
    since: u64,
}

/// Notices are numbered in the order of their coming.
#[derive(Default)]
pub struct NoticeLog {
    entries: BTreeMap<u64, Entry>,
    by_topic: BTreeMap<Topic, u64>,
    by_kind: [KindIndex; KINDS],
    next_number: u64,
    readers: BTreeMap<LinkId, Reader>,
    /// When a notice that waits for a link's budget may go.
    resume_at: Option<Instant>,
    /// The first notice that the application has not read.
    first_unread: u64,
    /// The first notice that the directory has not been told of.
    first_unreported: u64,
}

impl NoticeLog {
    pub fn get(&self, topic: Topic) -> Option<&Notice> {
        let number = self.by_topic.get(&topic)?;
        Some(&self.entries.get(number)?.notice)
    }

    /// The notices on a range of topics, each with its number.
    fn between(&self, first: Topic, last: Topic) -> impl Iterator<Item = (u64, &Notice)> {
        self.by_topic.range(first..=last).map(|(_, number)| (*number, &self.entries[number].notice))
    }

    pub fn grant(&self, origin: Origin) -> Option<&Grant> {
        let Notice::Grant { grant } = self.get(Topic::Grant(origin))? else { return None };
        Some(grant)
    }

    /// The grants to any of `peer`'s epochs.
    pub fn grants_to(&self, peer: PeerId) -> impl Iterator<Item = &Grant> {
        let first = Topic::Grant(Origin { peer, epoch: FIRST_EPOCH });
        let last = Topic::Grant(Origin { peer, epoch: LAST_EPOCH });
        self.between(first, last).filter_map(|(_, notice)| match notice {
            Notice::Grant { grant } => Some(&grant.content),
            _ => None,
        })
    }

    /// The newest request for the floor in any of `peer`'s epochs.
    pub fn floor_request(&self, peer: PeerId) -> Option<FloorRequest> {
        let first = Topic::Wanted { origin: Origin { peer, epoch: FIRST_EPOCH }, is_floor: false };
        let last = Topic::Wanted { origin: Origin { peer, epoch: LAST_EPOCH }, is_floor: true };
        let requests = self.between(first, last).filter_map(|(number, notice)| {
            let Notice::Request { request } = notice else { return None };
            let Wanted::Floor { published } = request.wanted else { return None };
            Some((number, FloorRequest { origin: request.origin, published }))
        });
        let (_, newest) = requests.max_by_key(|(number, _)| *number)?;
        Some(newest)
    }

    pub fn alerts(&self) -> impl Iterator<Item = &Accusation> {
        self.alerts_against_range(FIRST_PEER, LAST_PEER)
    }

    pub fn alerts_against(&self, accused: PeerId) -> impl Iterator<Item = &Accusation> {
        self.alerts_against_range(accused, accused)
    }

    fn alerts_against_range(
        &self,
        first: PeerId,
        last: PeerId,
    ) -> impl Iterator<Item = &Accusation> {
        let first = Topic::Alert { accused: first, witness: FIRST_PEER };
        let last = Topic::Alert { accused: last, witness: LAST_PEER };
        self.between(first, last).filter_map(|(_, notice)| match notice {
            Notice::Alert { accusation } => Some(&accusation.content),
            _ => None,
        })
    }

    pub fn insert(
        &mut self,
        notice: Notice,
        author: Author,
        from: Option<LinkId>,
        audience: Audience,
    ) {
        let topic = Topic::of(&notice);
        let size = Vec::new().put(&notice).len();
        if let Some(&old) = self.by_topic.get(&topic) {
            self.remove(old);
        }
        let number = self.next_number;
        self.next_number += 1;
        self.by_topic.insert(topic, number);
        self.entries.insert(number, Entry { notice, size, author, from, audience });
        let index = &mut self.by_kind[topic.kind()];
        index.numbers.insert(number);
        index.bytes += size;
        index.authors.add(author.key);
        while let Some(surplus) = self.surplus(topic.kind()) {
            debug!(author = ?self.entries[&surplus].author.key, "dropped a notice: too many");
            self.remove(surplus);
        }
    }

    /// The notice to drop if a kind is over its capacity: the oldest of the greediest author, or
    /// else of an author that may be made up, or else of all.
    fn surplus(&self, kind: usize) -> Option<u64> {
        let index = &self.by_kind[kind];
        let capacity = &CAPACITIES[kind];
        if index.numbers.len() <= capacity.notices && index.bytes <= capacity.bytes {
            return None;
        }
        let greediest = index.authors.greediest_over(FAIR_SHARE);
        let gives_way = |number: &&u64| {
            let author = self.entries[number].author;
            match greediest {
                Some(greediest) => author.key == greediest,
                None => !author.is_trusted,
            }
        };
        index.numbers.iter().find(gives_way).or(index.numbers.first()).copied()
    }

    fn remove(&mut self, number: u64) {
        let Some(Entry { notice, size, author, .. }) = self.entries.remove(&number) else { return };
        let topic = Topic::of(&notice);
        self.by_topic.remove(&topic);
        let index = &mut self.by_kind[topic.kind()];
        index.numbers.remove(&number);
        index.bytes -= size;
        index.authors.remove(author.key);
    }

    pub fn attach(&mut self, link: LinkId) {
        self.readers.insert(link, Reader { cursors: Default::default(), since: self.next_number });
    }

    pub fn detach(&mut self, link: LinkId) {
        self.readers.remove(&link);
    }

    /// The number of the oldest notice that `link` is owed and has the budget for.
    fn next_for(&mut self, now: Instant, link: LinkId) -> Option<u64> {
        let Reader { cursors, since } = self.readers.get_mut(&link)?;
        let is_owed = |number: &&u64| {
            let entry = &self.entries[number];
            entry.from != Some(link)
                && (entry.audience == Audience::PresentAndFuture || **number >= *since)
        };
        let mut oldest = None;
        for (cursor, index) in cursors.iter_mut().zip(&self.by_kind) {
            let owed = index.numbers.range(cursor.next..).find(is_owed).copied();
            cursor.next = owed.unwrap_or(self.next_number);
            let Some(number) = owed else { continue };
            let room_at = cursor.budget.room_at(LINK_RATE);
            if now < room_at {
                self.resume_at = earliest([self.resume_at, Some(room_at)]);
            } else if oldest.is_none_or(|oldest| number < oldest) {
                oldest = Some(number);
            }
        }
        oldest
    }

    /// The size of the notice that `link` is to be sent next.
    pub fn next_size_for(&mut self, now: Instant, link: LinkId) -> Option<usize> {
        let number = self.next_for(now, link)?;
        Some(self.entries[&number].size)
    }

    /// The notice that `link` is to be sent next, which then counts as sent.
    pub fn take_next_for(&mut self, now: Instant, link: LinkId) -> Option<Notice> {
        let number = self.next_for(now, link)?;
        let entry = &self.entries[&number];
        let reader = self.readers.get_mut(&link)?;
        let cursor = &mut reader.cursors[Topic::of(&entry.notice).kind()];
        cursor.next = number + 1;
        if number >= reader.since {
            cursor.budget.spend(now, entry.size, LINK_RATE).ok()?;
        }
        Some(entry.notice.clone())
    }

    /// The latest `most` of the wanted notices that have come since the last call, oldest first.
    pub fn take_unreported(
        &mut self,
        most: usize,
        is_wanted: impl Fn(&Notice) -> bool,
    ) -> Vec<Notice> {
        let unreported = self.entries.range(self.first_unreported..);
        self.first_unreported = self.next_number;
        let newest_first = unreported.rev().map(|(_, entry)| &entry.notice);
        let wanted = newest_first.filter(|notice| is_wanted(notice));
        let mut notices: Vec<_> = wanted.take(most).cloned().collect();
        notices.reverse();
        notices
    }

    /// Has the next `take_unreported` start from the oldest notice.
    pub fn report_again(&mut self) {
        self.first_unreported = 0;
    }

    pub fn is_readable(&self) -> bool {
        self.first_unread < self.next_number
    }

    /// The next notice for the application.
    pub fn read(&mut self) -> Option<&Notice> {
        let Some((number, entry)) = self.entries.range(self.first_unread..).next() else {
            self.first_unread = self.next_number;
            return None;
        };
        self.first_unread = number + 1;
        Some(&entry.notice)
    }

    pub fn deadline(&self) -> Option<Instant> {
        self.resume_at
    }

    pub fn handle_timeout(&mut self, now: Instant) {
        if self.resume_at.is_some_and(|at| at <= now) {
            self.resume_at = None;
        }
    }
}
