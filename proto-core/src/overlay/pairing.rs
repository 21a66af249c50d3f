//! Pairing off those who lose an edge at the same member, so that they can fill each other's holes.

use alloc::{collections::VecDeque, vec::Vec};

use super::slots::Neighbour;
use crate::{Contact, PeerId, link::Remote};

/// Each neighbour with its partner, pair by pair from the first. Partners are not yet linked.
pub fn pair_off<'a>(
    neighbours: impl Iterator<Item = &'a Neighbour>,
) -> Vec<(Remote, Option<Contact>)> {
    let (mut left, mut pairs) = (VecDeque::from_iter(neighbours), Vec::new());
    while let Some(one) = left.pop_front() {
        let other = left.iter().position(|other| !other.knows(one.remote.peer()));
        let other = other.and_then(|at| left.remove(at)).map(|other| other.remote);
        pairs.push((one.remote, other.map(|other| other.contact)));
        pairs.extend(other.map(|other| (other, Some(one.remote.contact))));
    }
    pairs
}

/// Our partner after a crash. All the dead member's neighbours hold the same list, so they agree.
pub fn partner_of(me: PeerId, circle: Option<&[Contact]>) -> Option<Contact> {
    let place = circle?.iter().position(|contact| contact.peer == me)?;
    circle?.get(place ^ 1).copied()
}
