//! Every epoch that a member knows of, by fingerprint.
//!
//! An epoch with no stream has a record of how far it got. That keeps a replay from being delivered,
//! and delivered messages out of gaps, in about 10 bytes on the wire. A member has a record if it
//! has forgotten the stream to make room, or if the epoch had ended before it joined.

use alloc::collections::BTreeMap;
use core::ops::Bound;

use tracing::debug;

use crate::wire::{
    broadcast::{Fingerprint, Record},
    bundle::Origin,
};

/// The index has room for this many epochs beyond `max_origins`, and for twice this many at least.
const SPARE: usize = 16_384;

/// What a member has of an epoch.
#[derive(Clone, Copy)]
pub enum KnownEpoch {
    Stream(Origin),
    Record(KeptRecord),
}

/// How far an epoch had got before the member last had a stream for it.
#[derive(Clone, Copy)]
pub struct PastEpoch {
    pub record: Record,
    /// Whether the record is only the word of the neighbour that told the member where to start.
    pub is_inherited: bool,
}

/// A record that stands in for a stream.
#[derive(Clone, Copy)]
pub struct KeptRecord {
    pub record: Record,
    is_inherited: bool,
    /// Whether the epoch is to have a stream again: it has spoken, or a neighbour needs its header.
    pub is_wanted: bool,
    drop_order: DropOrder,
}

/// The order in which records are dropped: first those of keys that had too many epochs, and then
/// by age.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct DropOrder {
    is_within_share: bool,
    serial: u64,
}

/// Streams and records, in the order of their fingerprints, which is the same for all members.
pub struct EpochIndex {
    epochs: BTreeMap<Fingerprint, KnownEpoch>,
    /// The records, in the order in which they are dropped.
    oldest_first: BTreeMap<DropOrder, Fingerprint>,
    last_serial: u64,
    capacity: usize,
}

impl EpochIndex {
    pub fn new(max_origins: usize) -> Self {
        Self {
            epochs: BTreeMap::new(),
            oldest_first: BTreeMap::new(),
            last_serial: 0,
            capacity: max_origins.max(SPARE) + SPARE,
        }
    }

    pub fn get(&self, epoch: Fingerprint) -> Option<KnownEpoch> {
        self.epochs.get(&epoch).copied()
    }

    /// The epoch's record, if it has one in place of a stream.
    pub fn kept(&self, epoch: Fingerprint) -> Option<KeptRecord> {
        match self.get(epoch)? {
            KnownEpoch::Record(kept) => Some(kept),
            KnownEpoch::Stream(_) => None,
        }
    }

    pub fn iter_from(
        &self,
        start: Bound<Fingerprint>,
    ) -> impl Iterator<Item = (Fingerprint, KnownEpoch)> {
        self.epochs.range((start, Bound::Unbounded)).map(|(&epoch, &known)| (epoch, known))
    }

    /// Notes that an epoch has a stream. Returns the record that this replaces.
    pub fn add_stream(&mut self, epoch: Fingerprint, origin: Origin) -> Option<PastEpoch> {
        let record = self.remove(epoch);
        self.insert(epoch, KnownEpoch::Stream(origin));
        record
    }

    /// `is_within_share` is false for a key that had too many epochs, whose records are dropped
    /// first.
    pub fn add_record(
        &mut self,
        PastEpoch { record, is_inherited }: PastEpoch,
        is_within_share: bool,
    ) {
        self.remove(record.epoch);
        self.last_serial += 1;
        let drop_order = DropOrder { is_within_share, serial: self.last_serial };
        self.oldest_first.insert(drop_order, record.epoch);
        let kept = KeptRecord { record, is_inherited, is_wanted: false, drop_order };
        self.insert(record.epoch, KnownEpoch::Record(kept));
    }

    fn insert(&mut self, epoch: Fingerprint, known: KnownEpoch) {
        self.epochs.insert(epoch, known);
        if self.epochs.len() > self.capacity
            && let Some((_, oldest)) = self.oldest_first.pop_first()
        {
            debug!(epoch = ?oldest, "dropped the oldest record of an ended epoch");
            self.epochs.remove(&oldest);
        }
    }

    /// Returns the epoch's record, if it had one.
    pub fn remove(&mut self, epoch: Fingerprint) -> Option<PastEpoch> {
        let KnownEpoch::Record(kept) = self.epochs.remove(&epoch)? else { return None };
        self.oldest_first.remove(&kept.drop_order);
        Some(PastEpoch { record: kept.record, is_inherited: kept.is_inherited })
    }

    /// For an epoch with no stream: whether a neighbour that has `next` bundles has anything for
    /// us. A record that is behind that becomes wanted.
    pub fn wants_bundles(&mut self, epoch: Fingerprint, next: u64) -> bool {
        match self.kept(epoch) {
            Some(kept) if next <= kept.record.next => kept.is_wanted,
            _ => {
                self.want(epoch);
                true
            }
        }
    }

    /// Marks a record as wanted. Returns whether there is one, and it was not wanted before.
    pub fn want(&mut self, epoch: Fingerprint) -> bool {
        match self.epochs.get_mut(&epoch) {
            Some(KnownEpoch::Record(kept)) if !kept.is_wanted => {
                kept.is_wanted = true;
                true
            }
            _ => false,
        }
    }
}
