//! The verified bundles of one epoch: an unbroken run that ends at the newest.
//!
//! A log that has dropped all its bundles still knows its last header. That is the tombstone by
//! which a replay is recognised, and the proof of position that others are shown.

use alloc::collections::VecDeque;

use bytes::Bytes;

use crate::{
    Instant,
    identity::{Hash, shorten},
    wire::bundle::{Header, SignedHeader},
};

/// What a bundle is charged beyond its body: its entry, and its header as it came.
const ENTRY_COST: u64 = 576;

/// A header whose signature has been checked.
#[derive(Clone)]
pub struct Verified {
    pub signed: SignedHeader,
    pub hash: Hash,
}

impl core::ops::Deref for Verified {
    type Target = Header;

    fn deref(&self) -> &Header {
        &self.signed.header
    }
}

pub struct Entry {
    pub header: Verified,
    pub body: Bytes,
    pub hops: u8,
    pub arrived: Instant,
    /// The cost of everything before it.
    offset: u64,
}

#[derive(Default)]
pub struct Log {
    /// The header before the first entry, unless that is the epoch's first.
    base: Option<Verified>,
    entries: VecDeque<Entry>,
    end_offset: u64,
    /// The index from which every bundle has passed through here.
    pub since: u64,
}

impl Log {
    /// The index of the oldest bundle that can be supplied.
    pub fn floor(&self) -> u64 {
        self.base.as_ref().map_or(0, |base| base.index + 1)
    }

    /// The index of the bundle that is needed next.
    pub fn next(&self) -> u64 {
        self.floor() + self.entries.len() as u64
    }

    pub fn get(&self, index: u64) -> Option<&Entry> {
        self.entries.get(index.checked_sub(self.floor())?.try_into().ok()?)
    }

    pub fn oldest(&self) -> Option<&Entry> {
        self.entries.front()
    }

    pub fn base(&self) -> Option<&Verified> {
        self.base.as_ref()
    }

    pub fn head(&self) -> Option<&Verified> {
        self.entries.back().map(|entry| &entry.header).or(self.base())
    }

    /// The header before `position`, if it is known.
    pub fn before(&self, position: u64) -> Option<&Verified> {
        let entry = self.get(position.checked_sub(1)?).map(|entry| &entry.header);
        entry.or(self.base().filter(|_| position == self.floor()))
    }

    /// What a digest shows of the history before `position`.
    pub fn chain(&self, position: u64) -> Option<[u8; 16]> {
        self.before(position).map(|header| shorten(&header.hash))
    }

    /// The cost of the bundles from `index` on.
    pub fn cost_from(&self, index: u64) -> u64 {
        self.get(index.max(self.floor())).map_or(0, |entry| self.end_offset - entry.offset)
    }

    pub fn cost_between(&self, from: u64, to: u64) -> u64 {
        self.cost_from(from).saturating_sub(self.cost_from(to))
    }

    pub fn cost(&self) -> u64 {
        self.cost_from(0)
    }

    /// Whether `header` is the one that comes next in this history.
    pub fn accepts(&self, header: &Header) -> bool {
        let head = self.head();
        header.index == self.next()
            && header.previous == head.map_or(Hash::default(), |head| head.hash)
            && header.continues(head.map(|head| &head.signed.header))
    }

    pub fn push(&mut self, now: Instant, header: Verified, body: Bytes, hops: u8) {
        let offset = self.end_offset;
        self.end_offset += body.len() as u64 + ENTRY_COST;
        self.entries.push_back(Entry { header, body, hops, arrived: now, offset });
    }

    pub fn pop(&mut self) {
        if let Some(entry) = self.entries.pop_front() {
            self.base = Some(entry.header);
        }
        if self.entries.len() <= self.entries.capacity() / 4 {
            self.entries.shrink_to(2 * self.entries.len());
        }
    }

    /// Gives up on everything up to and including `header`.
    pub fn restart_after(&mut self, header: Verified) {
        *self = Self { since: header.index + 1, base: Some(header), ..Self::default() };
    }
}
