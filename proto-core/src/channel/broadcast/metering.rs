//! Counting what arrives against the rate limit of its key.

use tracing::debug;

use super::{neighbour_index::NeighbourIndex, rate_meter::Amount, streams::Streams};
use crate::{
    base::{identity::PeerId, time::Instant},
    model::rate_limit::RateLimit,
    wire::bundle::Origin,
};

/// Each epoch beyond a key's share counts as a message. Returns whether it may begin.
pub fn pay_for_epoch(now: Instant, streams: &mut Streams, peer: PeerId, limit: RateLimit) -> bool {
    if !streams.has_used_share(peer) {
        return true;
    }
    let log_age = streams.log_age();
    let Some(account) = streams.key_usage.get_mut(peer) else { return true };
    if account.meter.is_overdrawn(now, limit) {
        return false;
    }
    let is_just_published = true;
    account.meter.on_bundle(now, Amount::one_of(0), is_just_published, limit, log_age);
    true
}

/// Counts a new bundle, and returns when it may be read and passed on.
pub fn pay_for_bundle(
    now: Instant,
    streams: &mut Streams,
    sender: NeighbourIndex,
    origin: Origin,
    amount: Amount,
    limit: RateLimit,
) -> Instant {
    let log_age = streams.log_age();
    let is_just_published = streams.neighbours[sender].remote.peer() == origin.peer
        && streams.get(origin).is_some_and(|stream| stream.send_cursors[sender].has_no_backlog);
    let Some(account) = streams.key_usage.get_mut(origin.peer) else { return now };
    let due = account.meter.on_bundle(now, amount, is_just_published, limit, log_age);
    if now < due {
        debug!(origin = ?origin.peer, delay = ?(due - now), "held a bundle: over the rate limit");
    }
    due
}
