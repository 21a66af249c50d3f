//! How one node copies what it lacks from another's cache.
//!
//! The asker sends `Synchronize`, and the other node lists its ids in `Advertise`. The asker names those
//! that it wants in `Solicit`, and gets them in `Certificates`.

use alloc::vec::Vec;

use super::{
    outgoing::{SentFor, Target},
    router::Router,
};
use crate::{
    base::time::Instant,
    wire::{
        codec::MAX_LIST,
        ring::{Id, RingMessage},
    },
};

/// How many certificates of the largest kind fit in a control message.
pub const MAX_SOLICITED: usize = 40;

/// Asks a node for the ids around `own`.
pub fn synchronize(now: Instant, router: &mut Router, own: Id, with: Target) {
    let message = RingMessage::Synchronize { target: own, same_name: false };
    router.send_acked(now, SentFor::Synchronize(own), with, message);
}

/// The answer to `Synchronize`: the ids that we believe to be alive, from the nearest to `target`.
pub fn advertise(router: &Router, target: Id, same_name: bool) -> RingMessage {
    let mut ids = Vec::new();
    for (&id, own) in &router.own {
        if own.contact().is_some() && (same_name || own.claim.routes) {
            ids.push(id);
        }
    }
    for (id, entry) in router.cache.iter() {
        if !router.is_suspect(entry.claim.peer) {
            ids.push(id);
        }
    }
    if same_name {
        ids.retain(|id| id.name() == target.name());
    }
    ids.sort_by_key(|id| id.distance(target));
    // The nearest matter most, but the asker's upper levels need some of the rest.
    let far = ids.split_off(ids.len().min(MAX_LIST / 2));
    let stride = far.len().div_ceil(MAX_LIST / 2).max(1);
    ids.extend(far.iter().step_by(stride));
    RingMessage::Advertise { target, same_name, ids }
}

/// The answer to `Solicit`: those of the certificates that we have.
pub fn supply(router: &Router, target: Id, ids: &[Id]) -> RingMessage {
    let certificates = ids.iter().take(MAX_SOLICITED).filter_map(|&id| router.certificate(id));
    RingMessage::Certificates { target, certificates: certificates.cloned().collect() }
}
