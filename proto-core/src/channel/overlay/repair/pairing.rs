//! Pairing off those who lose an edge at the same member, so that they can fill each other's holes.

use alloc::{collections::VecDeque, vec::Vec};

use crate::{
    base::{contact::Contact, identity::PeerId},
    channel::overlay::slots::Neighbour,
    link::Remote,
    model::ranking::Ranking,
};

/// Each neighbour with its partner, pair by pair from the first. Partners are not yet linked,
/// and need no relay if that can be helped.
pub fn pair_off<'a>(
    neighbours: impl Iterator<Item = &'a Neighbour>,
    ranking: Ranking,
) -> Vec<(Remote, Option<Contact>)> {
    let are_apart = |a: &Neighbour, b: &Neighbour| !b.knows(a.remote.peer());
    let (mut left, mut pairs, mut singles) =
        (VecDeque::from_iter(neighbours), Vec::new(), Vec::new());
    while let Some(one) = left.pop_front() {
        let apart = (0..left.len()).filter(|&at| are_apart(one, left[at]));
        let kind = |it: &Neighbour| it.remote.contact.kind;
        if let Some(other) = apart.min_by_key(|&at| ranking.shuns(kind(one), kind(left[at]))) {
            pairs.extend(left.remove(other).map(|other| [one, other]));
            continue;
        }
        // Two that are left with only each other can take one each of an earlier pair.
        let suits = |[a, b]: [&Neighbour; 2]| {
            left.front().is_some_and(|last| are_apart(a, one) && are_apart(b, last))
        };
        let swap = pairs
            .iter()
            .enumerate()
            .flat_map(|(at, &[a, b])| [(at, [a, b]), (at, [b, a])])
            .find(|&(_, pair)| suits(pair));
        match swap {
            Some((at, [a, b])) => {
                pairs[at] = [a, one];
                pairs.extend(left.pop_front().map(|last| [b, last]));
            }
            None => singles.push((one.remote, None)),
        }
    }
    let ends = pairs.into_iter().flat_map(|[a, b]| [(a, b), (b, a)]);
    ends.map(|(one, other)| (one.remote, Some(other.remote.contact))).chain(singles).collect()
}

/// Our partner after a crash. All the dead member's neighbours hold the same list, so they agree.
pub fn partner_of(me: PeerId, circle: Option<&[Contact]>) -> Option<Contact> {
    let place = circle?.iter().position(|contact| contact.peer == me)?;
    circle?.get(place ^ 1).copied()
}
