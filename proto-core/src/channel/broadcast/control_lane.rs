//! What a neighbour is sent on the control lane: where to start, where we stand, and what has changed.
//!
//! This is the one place where a released peer is treated differently. It is told of every epoch in
//! full, where a newer one is given records and checksums of those that have ended.

use alloc::vec::Vec;
use core::ops::Bound;

use tracing::debug;

use super::{
    ended_epochs, epoch_index::KnownEpoch, neighbour::Briefing, neighbour_index::NeighbourIndex,
    progress::Progress, stream::Stream, streams::Streams,
};
use crate::{
    base::time::Instant,
    wire::{
        abilities::Abilities,
        broadcast::{BroadcastMessage, Digests, Fingerprint, FlowRequest, Position},
        codec::MAX_LIST,
    },
};

/// The next message for a neighbour, from a member that knows where it starts.
pub fn poll_message(
    now: Instant,
    streams: &mut Streams,
    to: NeighbourIndex,
) -> Option<BroadcastMessage> {
    let neighbour = &mut streams.neighbours[to];
    if let Some(from) = neighbour.starts_owed_from.take() {
        return Some(next_starts(now, streams, to, from));
    }
    if !neighbour.told_ready {
        neighbour.told_ready = true;
        return Some(BroadcastMessage::Ready);
    }
    match neighbour.briefing {
        Briefing::Unwanted => None,
        Briefing::Wanted => begin_briefing(now, streams, to).or_else(|| next_digests(streams, to)),
        Briefing::Begun | Briefing::Done => {
            next_digests(streams, to).or_else(|| ended_epochs::poll_message(now, streams, to))
        }
    }
}

/// The next page of where a newcomer starts. If that has records, its headers are queued behind
/// them.
fn next_starts(
    now: Instant,
    streams: &mut Streams,
    to: NeighbourIndex,
    from: Bound<Fingerprint>,
) -> BroadcastMessage {
    let has_unchecked_head =
        |stream: &&Stream| stream.log.head().is_some_and(|head| !head.is_signature_checked);
    let unchecked: Vec<_> =
        streams.iter().filter(has_unchecked_head).map(|stream| stream.origin).collect();
    for origin in unchecked {
        streams.update(now, origin, Stream::check_head);
    }
    let takes_records = streams.neighbours[to].can(Abilities::RECORDS);
    let mut records = Vec::new();
    let mut starts = Vec::new();
    let mut rest = None;
    for (epoch, known) in streams.epoch_index.iter_from(from) {
        if starts.len() == MAX_LIST || records.len() == MAX_LIST {
            rest = Some(Bound::Included(epoch));
            break;
        }
        let stream = match known {
            KnownEpoch::Record(kept) => {
                if takes_records {
                    records.push(kept.record);
                }
                continue;
            }
            KnownEpoch::Stream(origin) => streams.get(origin),
        };
        let Some(stream) = stream else { continue };
        let lacks_header = stream.log.next() < stream.owed_from();
        if takes_records && (lacks_header || streams.has_ended(now, stream)) {
            records.extend(stream.record());
        } else if let Some(header) = stream.start_for_newcomer() {
            starts.push(Position {
                header: header.signed.clone(),
                silent_secs: stream.silence(now).as_secs(),
            });
        }
    }
    let neighbour = &mut streams.neighbours[to];
    neighbour.starts_owed_from = rest;
    let starts = BroadcastMessage::Starts { starts, last: rest.is_none() };
    if records.is_empty() {
        return starts;
    }
    // The queue was empty, since it is sent first.
    neighbour.queue(starts);
    BroadcastMessage::Records { records }
}

/// Owes the neighbour a digest of every stream, but for those that a checksum can stand for.
fn begin_briefing(
    now: Instant,
    streams: &mut Streams,
    to: NeighbourIndex,
) -> Option<BroadcastMessage> {
    streams.neighbours[to].briefing = Briefing::Begun;
    let takes_records = streams.neighbours[to].can(Abilities::RECORDS);
    let log_age = streams.log_age();
    streams.update_all(now, |stream| {
        if takes_records && stream.has_ended(now, log_age) && !stream.send_cursors[to].is_in_use() {
            let position = stream.log.next();
            stream.send_cursors[to].presume(position);
        } else if stream.progress() != Progress::default() {
            stream.send_cursors[to].owes_digest = true;
        }
    });
    if takes_records { Some(ended_epochs::begin(now, streams, to)) } else { None }
}

/// One message of the digests that the neighbour is owed: of streams first, and then of unknown
/// origins.
fn next_digests(streams: &mut Streams, to: NeighbourIndex) -> Option<BroadcastMessage> {
    let mut digests = Digests::new();
    while digests.len() < MAX_LIST {
        let of_stream = streams.take_digest(to);
        let Some(digest) = of_stream.or_else(|| streams.neighbours[to].unknown.take_reply()) else {
            break;
        };
        digests.push(digest);
    }
    let neighbour = &mut streams.neighbours[to];
    let rewinds = digests.iter().filter(|digest| digest.flow == FlowRequest::Rewind).count();
    neighbour.repeats_allowed += rewinds as u64;
    if neighbour.briefing == Briefing::Begun && digests.len() < MAX_LIST {
        debug!(peer = ?neighbour.remote.peer(), "told a neighbour where we stand in every origin");
        neighbour.briefing = Briefing::Done;
    } else if digests.is_empty() {
        return None;
    }
    Some(BroadcastMessage::Digests { digests, complete: neighbour.briefing == Briefing::Done })
}
