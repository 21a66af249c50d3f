//! What each neighbour is sent next of one epoch: a digest, a header, a bundle or a value.

use bytes::Bytes;

use super::state::Stream;
use crate::{
    base::time::Instant,
    channel::broadcast::{
        latest_values::Latest,
        neighbour_index::{NeighbourIndex, indexed},
        progress::Progress,
        send_cursor::{MUTED, Quota},
    },
    link::Lane,
    wire::{
        broadcast::{BroadcastMessage, Digest, FlowRequest},
        bundle::LatestHeader,
    },
};

/// What neighbours are shown leaves out what is held, or they would ask for it in vain.
fn shown_progress(stream: &Stream) -> Progress {
    Progress { next: stream.held_back.end_of(&stream.log), ..stream.progress() }
}

/// Whether the stream has moved since the last round of digests.
pub fn has_news(stream: &Stream) -> bool {
    shown_progress(stream) != stream.digested
}

/// Who is told of the news in one round of digests.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Audience {
    /// Neighbours in the overlay, and members with a loan.
    Neighbours,
    Partners,
}

/// Owes a digest to each of `audience` that the data itself does not keep informed.
pub fn spread_news(stream: &mut Stream, audience: Audience) {
    if audience == Audience::Neighbours {
        stream.digested = shown_progress(stream);
        stream.is_queued_for_digests = false;
    }
    for (neighbour, cursor) in indexed(&mut stream.send_cursors) {
        let is_in_audience = cursor.is_for_partner == (audience == Audience::Partners);
        if is_in_audience
            && (!cursor.is_shown_all(&stream.log) || stream.sources.is_supplier(neighbour))
        {
            cursor.owes_digest = true;
        }
    }
}

/// Whether the stream has something for a neighbour on `lane`.
pub fn has_due(stream: &Stream, to: NeighbourIndex, lane: Lane) -> bool {
    let cursor = &stream.send_cursors[to];
    match lane {
        Lane::Control => cursor.owes_digest || stream.sources.has_request(to),
        Lane::Bulk => cursor.owes_header.is_some() || is_bundle_due(stream, to),
        Lane::Unreliable => due_value(stream, to).is_some(),
    }
}

fn is_bundle_due(stream: &Stream, to: NeighbourIndex) -> bool {
    let cursor = &stream.send_cursors[to];
    cursor.is_due(&stream.log)
        && cursor.next_to_send < stream.limit.end.min(stream.held_back.start())
        && !stream.is_badly_signed()
}

/// The latest value, if the neighbour should be sent it.
fn due_value(stream: &Stream, to: NeighbourIndex) -> Option<&Latest> {
    let latest = stream.values.latest.as_ref()?;
    let cursor = &stream.send_cursors[to];
    let is_in_reach = match stream.rules.latest_hop_limit {
        Some(hop_limit) => latest.hops < hop_limit && (stream.is_own() || !cursor.is_for_partner),
        None => cursor.is_flowing(),
    };
    if is_in_reach && cursor.latest_sent < stream.values.seq { Some(latest) } else { None }
}

/// Where we stand, with no request.
pub fn digest(stream: &Stream) -> Digest {
    let Progress { next, latest } = shown_progress(stream);
    Digest {
        origin: stream.origin,
        next,
        // The origin must not wait for us to confirm what we do not ask for.
        since: if stream.mute.is_paused() || stream.is_badly_signed() {
            MUTED
        } else {
            stream.log.since
        },
        chain: stream.log.chain(next).unwrap_or_default(),
        released: stream.back_pressure.released,
        latest,
        flow: FlowRequest::Same,
    }
}

/// The digest that a neighbour is owed, with what we ask of it.
pub fn take_digest(stream: &mut Stream, to: NeighbourIndex) -> Digest {
    stream.send_cursors[to].owes_digest = false;
    Digest { flow: stream.sources.take_request(to), ..digest(stream) }
}

/// The header, bundle, skip or latest value that a neighbour gets next on a data lane.
pub fn take_data(
    now: Instant,
    stream: &mut Stream,
    to: NeighbourIndex,
    lane: Lane,
    quota: &mut Quota,
) -> Option<(BroadcastMessage, Bytes)> {
    if lane == Lane::Unreliable {
        return take_value(stream, to);
    }
    let (message, body) = take_bulk(now, stream, to, quota)?;
    if let Some(checks) = &mut stream.deferred_checks
        && let Some(header) = message.signed_header()
        && !checks.check_outgoing(&mut stream.log, header)
    {
        return None;
    }
    Some((message, body))
}

fn take_bulk(
    now: Instant,
    stream: &mut Stream,
    to: NeighbourIndex,
    quota: &mut Quota,
) -> Option<(BroadcastMessage, Bytes)> {
    if let Some(position) = stream.send_cursors[to].owes_header.take()
        && let Some(header) = stream.log.before(position)
    {
        return Some((BroadcastMessage::Header { header: header.signed.clone() }, Bytes::new()));
    }
    if !is_bundle_due(stream, to) {
        return None;
    }
    stream.send_cursors[to].take_next(now, &stream.log, quota)
}

fn take_value(stream: &mut Stream, to: NeighbourIndex) -> Option<(BroadcastMessage, Bytes)> {
    let latest = due_value(stream, to)?;
    let message = BroadcastMessage::Latest {
        hops: latest.hops.saturating_add(1),
        header: LatestHeader { origin: stream.origin, seq: stream.values.seq },
        signature: latest.signature,
    };
    let payload = latest.payload.clone();
    stream.send_cursors[to].latest_sent = stream.values.seq;
    Some((message, payload))
}
