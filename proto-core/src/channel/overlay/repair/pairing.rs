//! Pairing off those who lose an edge at the same member, so that they can fill each other's holes.

use alloc::{collections::VecDeque, vec::Vec};

use crate::{
    base::{contact::Contact, identity::PeerId},
    channel::overlay::slots::Neighbour,
    link::Remote,
    model::ranking::Ranking,
};

/// A neighbour, and the partner that it is told to ask for a new edge.
pub struct Pairing {
    pub neighbour: Remote,
    pub partner: Option<Contact>,
}

#[derive(Clone, Copy)]
struct Pair<'a> {
    first: &'a Neighbour,
    second: &'a Neighbour,
}

impl Pair<'_> {
    fn reversed(self) -> Self {
        Self { first: self.second, second: self.first }
    }
}

/// Each neighbour with its partner, pair by pair from the first, and then those that have none.
/// Partners are not yet linked, and need no relay if that can be helped.
pub fn pair_off<'a>(
    neighbours: impl IntoIterator<Item = &'a Neighbour>,
    ranking: Ranking,
) -> Vec<Pairing> {
    let mut waiting = VecDeque::from_iter(neighbours);
    let mut pairs = Vec::new();
    let mut singles = Vec::new();
    while let Some(one) = waiting.pop_front() {
        if let Some(partner) = take_partner(one, &mut waiting, ranking) {
            pairs.push(Pair { first: one, second: partner });
        } else if let Some(&next) = waiting.front()
            && let Some((place, earlier)) = find_pair_to_split(&pairs, one, next)
        {
            // Two that are left with only each other can take one each of an earlier pair.
            waiting.pop_front();
            pairs[place] = Pair { first: earlier.first, second: one };
            pairs.push(Pair { first: earlier.second, second: next });
        } else {
            singles.push(Pairing { neighbour: one.remote, partner: None });
        }
    }
    let mut pairings = Vec::new();
    for Pair { first, second } in pairs {
        pairings.push(Pairing { neighbour: first.remote, partner: Some(second.remote.contact) });
        pairings.push(Pairing { neighbour: second.remote, partner: Some(first.remote.contact) });
    }
    pairings.append(&mut singles);
    pairings
}

fn are_unlinked(one: &Neighbour, other: &Neighbour) -> bool {
    !other.knows(one.remote.peer())
}

/// Takes the first of `waiting` that is not linked to `one`, preferring those that need no relay.
fn take_partner<'a>(
    one: &Neighbour,
    waiting: &mut VecDeque<&'a Neighbour>,
    ranking: Ranking,
) -> Option<&'a Neighbour> {
    let needs_relay =
        |other: &Neighbour| ranking.shuns(one.remote.contact.kind, other.remote.contact.kind);
    let unlinked = (0..waiting.len()).filter(|&place| are_unlinked(one, waiting[place]));
    let best = unlinked.min_by_key(|&place| needs_relay(waiting[place]))?;
    waiting.remove(best)
}

/// The place of a pair, and the pair turned so that its first suits `one` and its second `next`.
fn find_pair_to_split<'a>(
    pairs: &[Pair<'a>],
    one: &Neighbour,
    next: &Neighbour,
) -> Option<(usize, Pair<'a>)> {
    for (place, &pair) in pairs.iter().enumerate() {
        for turned in [pair, pair.reversed()] {
            if are_unlinked(turned.first, one) && are_unlinked(turned.second, next) {
                return Some((place, turned));
            }
        }
    }
    None
}

/// Our partner after a crash, from the neighbours that the dead member last `listed`. The first
/// pairs with the second, the third with the fourth, and so on. All hold the same list, so they agree.
pub fn partner_of(me: PeerId, listed: &[Contact]) -> Option<Contact> {
    let place = listed.iter().position(|contact| contact.peer == me)?;
    let partners_place = if place % 2 == 0 { place + 1 } else { place - 1 };
    listed.get(partners_place).copied()
}
