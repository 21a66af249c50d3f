//! Comparing ended epochs with a new neighbour, without naming each of them.
//!
//! Each end sorts its records into buckets by fingerprint, and sends a checksum of each bucket. Each
//! then sends its records of the buckets that differ. A member that finds itself behind in one asks
//! about it, and gets a digest, from which repair goes on as usual.
//!
//! A member that has only a record cannot prove it, so it asks its own neighbours, present and future,
//! until one gives it the epoch's last header. Then it tells them all where it stands.

use alloc::vec::Vec;
use core::ops::Bound;

use super::{
    epoch_index::KnownEpoch,
    neighbour_index::{NeighbourIndex, indexed},
    streams::Streams,
};
use crate::{
    base::time::Instant,
    wire::{
        abilities::Abilities,
        broadcast::{BroadcastMessage, Checksum, Fingerprint, Record},
        codec::MAX_LIST,
    },
};

/// One for each bit of `Reconciliation::differing`.
const BUCKETS: usize = 32;

fn bucket_of(epoch: Fingerprint) -> usize {
    usize::from(epoch.bytes[0]) % BUCKETS
}

/// The checksum of each bucket, which is 0 for an empty one.
fn sums(now: Instant, streams: &Streams) -> [u64; BUCKETS] {
    let mut sums = [0u64; BUCKETS];
    for record in streams.records_from(now, Bound::Unbounded) {
        // The fingerprint is a hash already. An odd factor keeps it from cancelling the position.
        let term = (u64::from_be_bytes(record.epoch.bytes) | 1).wrapping_mul(record.next);
        let sum = &mut sums[bucket_of(record.epoch)];
        *sum = sum.wrapping_add(term);
    }
    sums
}

/// The first message of the comparison with `neighbour`.
pub fn begin(now: Instant, streams: &mut Streams, neighbour: NeighbourIndex) -> BroadcastMessage {
    for (epoch, known) in streams.epoch_index.iter_from(Bound::Unbounded) {
        if matches!(known, KnownEpoch::Record(kept) if kept.is_wanted) {
            streams.neighbours[neighbour].reconciliation.ask_about(epoch);
        }
    }
    let mut checksums = Vec::new();
    for (bucket, sum) in (0..).zip(sums(now, streams)) {
        if sum != 0 {
            checksums.push(Checksum { bucket, sum: sum.to_be_bytes() });
        }
    }
    BroadcastMessage::Checksums { checksums }
}

/// Notes the buckets in which we have records and the neighbour's checksum differs.
pub fn on_checksums(
    now: Instant,
    streams: &mut Streams,
    neighbour: NeighbourIndex,
    theirs: &[Checksum],
) {
    if streams.neighbours[neighbour].reconciliation.has_compared {
        return;
    }
    let ours = sums(now, streams);
    let state = &mut streams.neighbours[neighbour].reconciliation;
    state.has_compared = true;
    for (bucket, sum) in (0..).zip(ours) {
        if sum != 0 && !theirs.contains(&Checksum { bucket, sum: sum.to_be_bytes() }) {
            state.differing |= 1 << bucket;
            state.sending_from = Some(Bound::Unbounded);
        }
    }
}

/// Asks about each epoch in which the neighbour's record is ahead of us.
pub fn on_records(streams: &mut Streams, neighbour: NeighbourIndex, theirs: &[Record]) {
    for record in theirs {
        let ours = match streams.epoch_index.get(record.epoch) {
            Some(KnownEpoch::Record(kept)) => kept.record.next,
            Some(KnownEpoch::Stream(origin)) => {
                streams.get(origin).map_or(0, |stream| stream.owed_from())
            }
            None => 0,
        };
        if ours < record.next {
            streams.neighbours[neighbour].reconciliation.ask_about(record.epoch);
        }
    }
}

/// Owes `asker` a digest of `epoch`. If we have only a record of it, the other neighbours are
/// asked.
pub fn on_question(now: Instant, streams: &mut Streams, asker: NeighbourIndex, epoch: Fingerprint) {
    if let Some(KnownEpoch::Stream(origin)) = streams.epoch_index.get(epoch) {
        streams.update(now, origin, |stream| stream.send_cursors[asker].owes_digest = true);
    } else if streams.epoch_index.want(epoch) {
        for (index, neighbour) in indexed(&mut streams.neighbours) {
            if index != asker && neighbour.can(Abilities::RECORDS) {
                neighbour.reconciliation.ask_about(epoch);
            }
        }
    }
}

/// Our next questions for `neighbour`, or else the next page of our records.
pub fn poll_message(
    now: Instant,
    streams: &mut Streams,
    neighbour: NeighbourIndex,
) -> Option<BroadcastMessage> {
    let state = &mut streams.neighbours[neighbour].reconciliation;
    if !state.questions.is_empty() {
        let epochs = core::iter::from_fn(|| state.questions.pop_first()).take(MAX_LIST).collect();
        return Some(BroadcastMessage::AskAbout { epochs });
    }
    let from = state.sending_from.take()?;
    let differing = state.differing;
    let differs = |record: &Record| (differing >> bucket_of(record.epoch)) & 1 == 1;
    let records: Vec<_> = streams.records_from(now, from).filter(differs).take(MAX_LIST).collect();
    let rest = records.get(MAX_LIST - 1).map(|last| Bound::Excluded(last.epoch));
    streams.neighbours[neighbour].reconciliation.sending_from = rest;
    Some(BroadcastMessage::Records { records })
}
