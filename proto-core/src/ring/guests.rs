//! Searching the guests that this node keeps.
//!
//! A guest is a node that cannot be reached, and so carries no traffic. The nodes nearest to each of
//! its ids keep the certificate.

use super::{router::Router, store::Store};
use crate::wire::ring::{Certificate, Id};

/// How many holders are looked at, in search of one that is not suspect.
const MAX_CANDIDATES: usize = 16;

/// The guests that are not withdrawn, from `first` to the end of its name.
pub fn starting_at(guests: &Store<Certificate>, first: Id) -> impl Iterator<Item = &Certificate> {
    guests.between(first, Id::last_of(first.name())).filter(|guest| guest.contact().is_some())
}

/// A guest with the name of `target`: the first from there, wrapping round, with suspects last.
pub fn find_holder<'a>(
    guests: &'a Store<Certificate>,
    router: &Router,
    target: Id,
    is_usable: impl Fn(&Certificate) -> bool,
) -> Option<&'a Certificate> {
    let holders =
        starting_at(guests, target).chain(starting_at(guests, Id::first_of(target.name())));
    let candidates = holders.filter(|guest| is_usable(guest)).take(MAX_CANDIDATES);
    candidates.min_by_key(|guest| router.is_suspect(guest.claim.peer))
}
