//! Drawing the consequences of a change to a stream.
//!
//! This runs after every change, whatever it was, and when one of the stream's timers fires. So no
//! caller has to know which timers, requests or digests its change calls for.

use core::time::Duration;

use tracing::debug;

use super::state::Stream;
use crate::{
    base::time::Instant,
    channel::broadcast::{
        inbox::Inbox,
        neighbour::Neighbour,
        neighbour_index::{NeighbourIndex, indexed},
        offers::{Offer, Offers},
        partial_message::{self, PartialMessageWait},
        read_cursor::ReadCursor,
        repair::Repair,
        standings::Standings,
    },
};

/// Brings every part of `stream` up to date with the others, and with the time.
pub fn settle(now: Instant, stream: &mut Stream, neighbours: &mut [Neighbour], log_age: Duration) {
    if let Some(checks) = &mut stream.deferred_checks {
        checks.update(now, &mut stream.log);
    }
    stream.held_back.update(now, &stream.log);
    let is_origin = |neighbour: &Neighbour| neighbour.remote.peer() == stream.origin.peer;
    let must_check = stream.has_rule && neighbours.iter().any(is_origin);
    stream.mute.update(now, &mut stream.send_cursors, &mut stream.sources, must_check);
    if stream.is_badly_signed() {
        for neighbour in NeighbourIndex::all(neighbours.len()) {
            stream.sources.stop(neighbour);
        }
        stop_pursuing(stream);
    } else if stream.mute.is_paused() {
        stop_pursuing(stream);
    } else {
        pursue_missing(now, stream, neighbours, log_age);
    }
    stream.partial_message.spread(stream.origin, &stream.log, &mut stream.send_cursors, neighbours);
    update_send_cursors(now, stream, neighbours);
    release_credit(now, stream, neighbours);
    if stream.is_own() {
        stream.handed_on.advance(&stream.log, &stream.send_cursors, neighbours);
    }
}

/// Stops every wait for missing bundles, since nobody is being asked for them.
fn stop_pursuing(stream: &mut Stream) {
    stream.offers = Offers::default();
    stream.repair = Repair::default();
    stream.partial_message = PartialMessageWait::default();
    stream.resumed.put_off();
    stream.gap.clear();
}

/// Keeps asking for what we are owed, or gives it up.
fn pursue_missing(now: Instant, stream: &mut Stream, neighbours: &[Neighbour], log_age: Duration) {
    while can_skip_without_loss(stream) {
        skip(stream);
    }
    while let Some(neighbour) = stream.offers.take_passed(stream.log.next()) {
        stream.resume(neighbour);
    }
    if let Some(record) = stream.resumed.take_if_false(now, &stream.log) {
        debug!(origin = ?stream.origin.peer, ?record, "dropped a record that no header bears out");
        stream.inbox = Some(Inbox::new(ReadCursor::new(0, 1)));
    }
    let is_rest_overdue = is_rest_overdue(now, stream, log_age) && !neighbours.is_empty();
    let standings = Standings {
        own: stream.progress(),
        has_small_bundles: stream.has_small_bundles(),
        is_rate_limited: stream.is_rate_limited,
        send_cursors: &stream.send_cursors,
        neighbours,
    };
    if stream.offers.is_empty() && !is_rest_overdue {
        stream.gap.clear();
    } else if stream.gap.update(now, standings, &stream.offers) {
        if !stream.offers.is_empty() {
            skip(stream);
            // A further offer may leave us stuck again, but not yet given up.
            return pursue_missing(now, stream, neighbours, log_age);
        }
        if let (Some(inbox), Some(seq)) = (&mut stream.inbox, stream.log.unfinished()) {
            debug!(origin = ?stream.origin.peer, seq, "giving up on the rest of a message");
            inbox.cursor.give_up_on_rest();
            stream.partial_message.on_abandoned(&stream.log, seq);
        }
    }
    stream.repair.update(now, standings, &stream.offers, &mut stream.sources);
}

/// Whether the nearest offer skips only bundles that we are not owed.
fn can_skip_without_loss(stream: &Stream) -> bool {
    let Some(resume_point) = stream.offers.resume_point() else { return false };
    stream.log.next() < resume_point && resume_point <= stream.owed_from()
}

/// Goes on after the nearest header that a neighbour has offered.
fn skip(stream: &mut Stream) {
    let Some(Offer { from, header }) = stream.offers.take_nearest() else { return };
    debug!(
        origin = ?stream.origin.peer,
        from = stream.log.next(),
        through = header.index,
        "skipping bundles"
    );
    stream.check_head();
    let earlier = stream.log.restart_after(header);
    if let Some(inbox) = &mut stream.inbox {
        inbox.keep(earlier);
    }
    stream.sources.ask(from);
}

/// Whether the application waits for the rest of a message that seems not to be coming.
fn is_rest_overdue(now: Instant, stream: &mut Stream, log_age: Duration) -> bool {
    let due = stream.last_active.at + log_age.max(partial_message::LEAST_WAIT);
    stream.partial_message.is_overdue(now, stream.awaited_message(), due)
}

/// Runs the cursors' timers, and keeps each neighbour's total of reserves true.
fn update_send_cursors(now: Instant, stream: &mut Stream, neighbours: &mut [Neighbour]) {
    for (cursor, neighbour) in stream.send_cursors.iter_mut().zip(neighbours) {
        cursor.update(now);
        if neighbour.is_synced && cursor.has.next <= stream.log.next() {
            cursor.has_no_backlog = true;
        }
        neighbour.reserved = neighbour.reserved + cursor.reserved_cost() - cursor.counted_reserve;
        cursor.counted_reserve = cursor.reserved_cost();
    }
}

/// Releases what all readers have taken, and owes the sources a digest if that is enough to tell.
fn release_credit(now: Instant, stream: &mut Stream, neighbours: &[Neighbour]) {
    let pairs = stream.send_cursors.iter().zip(neighbours);
    let downstream = pairs.filter(|(cursor, neighbour)| cursor.is_flowing() && neighbour.is_synced);
    let application = stream.inbox.as_ref().map(|inbox| inbox.cursor.index);
    let readers = downstream.map(|(cursor, _)| cursor.next_to_send).chain(application);
    let end = stream.held_back.end_of(&stream.log);
    let should_tell = stream.back_pressure.update(now, &stream.log, end, readers);
    if !should_tell || stream.is_own() {
        return;
    }
    for (neighbour, cursor) in indexed(&mut stream.send_cursors) {
        if !stream.sources.is_pruned(neighbour) {
            cursor.owes_digest = true;
        }
    }
}
