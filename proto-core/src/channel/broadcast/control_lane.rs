//! What a neighbour is sent on the control lane: where to start, where we stand, and what has changed.
//!
//! This is the one place where a released peer is treated differently. It is told of every epoch in
//! full, where a newer one is given records and checksums of those that have ended.

use alloc::vec::Vec;
use core::ops::Bound;

use super::{
    ended_epochs, epoch_index::KnownEpoch, neighbour::Briefing, progress::Progress, stream::Stream,
    streams::Streams,
};
use crate::{
    base::time::Instant,
    link::Lane,
    wire::{
        abilities::Abilities,
        codec::MAX_LIST,
        relay::{Digests, Fingerprint, FlowRequest, Position, RelayMessage},
    },
};

/// For a member that knows where it starts.
pub fn poll_message(now: Instant, streams: &mut Streams, seat: usize) -> Option<RelayMessage> {
    let neighbour = &mut streams.neighbours[seat];
    if let Some(from) = neighbour.starts.take() {
        return Some(next_starts(now, streams, seat, from));
    }
    if !core::mem::replace(&mut neighbour.told_ready, true) {
        return Some(RelayMessage::Ready);
    }
    match neighbour.briefing {
        Briefing::Unwanted => None,
        Briefing::Wanted => begin(now, streams, seat).or_else(|| next_digests(now, streams, seat)),
        Briefing::Begun | Briefing::Done => next_digests(now, streams, seat)
            .or_else(|| ended_epochs::poll_message(now, streams, seat)),
    }
}

/// The next page of where a newcomer starts. If that has records, its headers are queued behind them.
fn next_starts(
    now: Instant,
    streams: &mut Streams,
    seat: usize,
    from: Bound<Fingerprint>,
) -> RelayMessage {
    let takes_records = streams.neighbours[seat].can(Abilities::RECORDS);
    let mut records = Vec::new();
    let mut starts = Vec::new();
    let mut rest = None;
    for (epoch, known) in streams.epoch_index.from(from) {
        if starts.len() == MAX_LIST || records.len() == MAX_LIST {
            rest = Some(Bound::Included(epoch));
            break;
        }
        let stream = match known {
            KnownEpoch::Record(kept) => {
                records.extend(takes_records.then_some(kept.record));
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
    let neighbour = &mut streams.neighbours[seat];
    neighbour.starts = rest;
    let starts = RelayMessage::Starts { starts, last: rest.is_none() };
    if records.is_empty() {
        return starts;
    }
    // The queue was empty, since it is sent first.
    neighbour.queue(starts);
    RelayMessage::Records { records }
}

/// Owes the neighbour a digest of every stream, but for those that a checksum can stand for.
fn begin(now: Instant, streams: &mut Streams, seat: usize) -> Option<RelayMessage> {
    streams.neighbours[seat].briefing = Briefing::Begun;
    let takes_records = streams.neighbours[seat].can(Abilities::RECORDS);
    let log_age = streams.log_age();
    streams.update_all(now, |stream| {
        if takes_records && stream.has_ended(now, log_age) && !stream.send_cursors[seat].is_in_use()
        {
            let position = stream.log.next();
            stream.send_cursors[seat].presume(position);
        } else {
            stream.send_cursors[seat].owes_digest |= stream.progress() != Progress::default();
        }
    });
    takes_records.then(|| ended_epochs::begin(now, streams, seat))
}

fn next_digests(now: Instant, streams: &mut Streams, seat: usize) -> Option<RelayMessage> {
    let mut digests = Digests::new();
    let take = |stream: &mut Stream| Some(stream.take_digest(seat));
    while digests.len() < MAX_LIST
        && let Some(digest) = streams
            .take_turn(now, seat, Lane::Control, take)
            .or_else(|| streams.neighbours[seat].unknown.take_reply())
    {
        digests.push(digest);
    }
    let neighbour = &mut streams.neighbours[seat];
    neighbour.repeats_allowed +=
        digests.iter().filter(|digest| digest.flow == FlowRequest::Rewind).count() as u64;
    let completes = neighbour.briefing == Briefing::Begun && digests.len() < MAX_LIST;
    if completes {
        neighbour.briefing = Briefing::Done;
    }
    let complete = neighbour.briefing == Briefing::Done;
    (completes || !digests.is_empty()).then_some(RelayMessage::Digests { digests, complete })
}
