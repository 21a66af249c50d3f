//! The steps of an id's round of upkeep, which keep the cache around it complete and fresh.

use alloc::{boxed::Box, vec::Vec};
use core::time::Duration;

use rand::{RngExt, seq::IteratorRandom};

use super::{
    cache_sync,
    certificates::millis,
    outgoing::{SentFor, Target},
    router::Router,
};
use crate::{
    base::{contact::Contact, time::Instant},
    wire::{
        codec::MAX_LIST,
        ring::{Certificate, Id, RingMessage},
    },
};

/// A search that the ring needs for its own upkeep. No application waits for it.
pub enum UpkeepSearch {
    /// Looks for the id beside this one of ours, to take a place there.
    Announce(Id),
    /// Looks for this target, only for what is learnt on the way.
    Probe(Id),
    /// Leaves a certificate of ours with the nodes nearest to it, whose guest we are.
    RegisterGuest(Box<Certificate>),
    /// Shows `id`, ours or another's, to what may be another ring, by a search that starts at `to`.
    Introduce { id: Id, to: Target },
}

/// Synchronizes with the next node on each side of `own` that is not suspect.
pub fn synchronize_with_neighbours(now: Instant, router: &mut Router, own: Id) {
    let above = first_unsuspected(router, router.cache.going_up(own));
    let below = first_unsuspected(router, router.cache.going_down(own));
    for contact in [above, below].into_iter().flatten() {
        cache_sync::synchronize(now, router, own, Target::Contact(contact));
    }
}

fn first_unsuspected(router: &Router, ids: impl Iterator<Item = Id>) -> Option<Contact> {
    let mut entries = ids.filter_map(|id| router.cache.get(id));
    entries.find(|entry| !router.is_suspect(entry.claim.peer))?.contact()
}

/// Asks for the certificates that run out `within` some time. A far entry does not flood its renewals
/// as far as us.
pub fn refresh_expiring(now: Instant, router: &mut Router, within: Duration) {
    let soon = router.clock.wall(now) + millis(within);
    let expiring = router
        .cache
        .iter()
        .filter(|(_, entry)| entry.claim.expires < soon && !router.is_suspect(entry.claim.peer));
    let holders = expiring.filter_map(|(id, entry)| Some((id, entry.contact()?)));
    let holders: Vec<_> = holders.take(MAX_LIST / 2).collect();
    for (id, contact) in holders {
        let message = RingMessage::Solicit { target: id, ids: [id].into() };
        router.send_acked(now, SentFor::Nothing, Target::Contact(contact), message);
    }
}

/// Now and then, a search that checks that one of our bootstrap addresses is on the same ring as `own`.
/// The larger the ring, the more rarely each node checks. There is no check in round 0.
pub fn check_bootstrap(router: &mut Router, own: Id, round: usize) -> Option<UpkeepSearch> {
    let odds = 1 + (router.cache.count() as u32).pow(2) / 128;
    let addrs: Vec<_> = router.bootstrap_addrs().collect();
    let addr = addrs.into_iter().choose(&mut router.rng)?;
    if round == 0 || !router.rng.random_ratio(1, odds) {
        return None;
    }
    Some(UpkeepSearch::Introduce { id: own, to: Target::Address(addr) })
}
