//! Spreading a certificate among the nodes around its id.
//!
//! A flood lists the peers that have been sent it, so that none is sent it again on that path.

use alloc::vec::Vec;

use super::{
    cache::DIRECT_NEIGHBOURS,
    outgoing::{SentFor, Target},
    router::Router,
};
use crate::{
    base::{contact::Contact, identity::PeerId, time::Instant},
    wire::{
        codec::MAX_LIST,
        ring::{Certificate, Id, RingMessage},
    },
};

/// To how many entries on each side of its id a flood is passed on.
const FANOUT_PER_SIDE: usize = DIRECT_NEIGHBOURS / 2;

/// The entries on the last level of `own`, and its direct neighbours.
fn close_entries(router: &Router, own: Id) -> impl Iterator<Item = &Certificate> {
    let close = router.cache.iter().filter(move |&(id, _)| router.cache.is_close(own, id));
    close.map(|(_, entry)| entry)
}

/// Floods the certificate of `own` to the entries close to it. Returns how many were sent it.
pub fn start(now: Instant, router: &mut Router, own: Id, certificate: &Certificate) -> usize {
    let contacts = close_entries(router, own).filter_map(Certificate::contact).collect();
    send(now, router, certificate, contacts, Vec::new())
}

/// Sends the certificate of `own` to one new neighbour. The other close entries have it already.
pub fn send_to_neighbour(now: Instant, router: &mut Router, own: Id, neighbour: Target) {
    let flooded = close_entries(router, own).map(|entry| entry.claim.peer).take(MAX_LIST).collect();
    let message = RingMessage::Flood { certificate: router.own[&own].clone().into(), flooded };
    router.send_acked(now, SentFor::Nothing, neighbour, message);
}

/// Passes another node's flood on to those around its id that have not had it.
pub fn pass_on(now: Instant, router: &mut Router, certificate: &Certificate, flooded: Vec<PeerId>) {
    let id = certificate.id();
    let above = router.cache.going_up(id).take(FANOUT_PER_SIDE);
    let below = router.cache.going_down(id).take(FANOUT_PER_SIDE);
    let around = above.chain(below).filter_map(|other| router.cache.get(other)?.contact());
    let contacts = around.filter(|contact| contact.peer != certificate.claim.peer).collect();
    send(now, router, certificate, contacts, flooded);
}

/// Sends a certificate once to each of `contacts` that is not in `flooded`. Returns how many that is.
fn send(
    now: Instant,
    router: &mut Router,
    certificate: &Certificate,
    mut contacts: Vec<Contact>,
    mut flooded: Vec<PeerId>,
) -> usize {
    contacts.retain(|contact| !flooded.contains(&contact.peer));
    contacts.sort_unstable();
    contacts.dedup_by_key(|contact| contact.peer);
    flooded.extend(contacts.iter().map(|contact| contact.peer));
    flooded.push(router.me);
    // A list that is too long loses its oldest peers.
    flooded.drain(..flooded.len().saturating_sub(MAX_LIST));

    let mut sent = 0;
    for contact in contacts {
        let sent_for = SentFor::Flood(certificate.id());
        let message = RingMessage::Flood {
            certificate: certificate.clone().into(),
            flooded: flooded.clone(),
        };
        if router.send_acked(now, sent_for, Target::Contact(contact), message) {
            sent += 1;
        }
    }
    sent
}
