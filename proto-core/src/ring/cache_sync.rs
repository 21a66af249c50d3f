//! Synchronize, advertise, solicit: how one node copies what it lacks from another's cache.

use alloc::vec::Vec;

use super::router::Router;
use crate::wire::{
    codec::MAX_LIST,
    ring::{Id, RingMessage},
};

/// How many certificates of the largest kind fit in a control message.
pub const MAX_SOLICITED: usize = 40;

/// The ids that we can vouch for, from the nearest to `target`.
pub fn advertise(router: &Router, target: Id, same_name: bool) -> RingMessage {
    let cached =
        router.cache.iter().filter(|(_, it)| !router.is_suspect(it.claim.peer)).map(|(id, _)| id);
    let own = router
        .own
        .iter()
        .filter(|(_, it)| it.contact().is_some() && (same_name || it.claim.routes))
        .map(|(&id, _)| id);
    let mut ids: Vec<_> =
        own.chain(cached).filter(|id| !same_name || id.name() == target.name()).collect();
    ids.sort_by_key(|id| id.distance(target));
    // The nearest matter most, but the asker's upper levels need some of the rest.
    let far = ids.split_off(ids.len().min(MAX_LIST / 2));
    ids.extend(far.iter().step_by(far.len().div_ceil(MAX_LIST / 2).max(1)));
    RingMessage::Advertise { target, same_name, ids }
}

pub fn supply(router: &Router, target: Id, ids: &[Id]) -> RingMessage {
    let certificates = ids.iter().take(MAX_SOLICITED).filter_map(|&id| router.certificate(id));
    RingMessage::Certificates { target, certificates: certificates.cloned().collect() }
}
