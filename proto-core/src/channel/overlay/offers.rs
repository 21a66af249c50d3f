//! Which of several offers to take, and which edge to offer.

use alloc::vec::Vec;
use core::time::Duration;

use rand::seq::{IteratorRandom, SliceRandom};

use crate::{
    base::{contact::Contact, nat_kind::NatKind, random::Rng, time::Instant},
    link::Remote,
    model::{
        channel_rules::ConnectionRule,
        ranking::{Candidate, Ranking},
    },
    wire::overlay::Walk,
};

/// How long offers are collected after the first, under a rule that compares them or if it needs
/// a relay.
const WINDOW: Duration = Duration::from_millis(750);
const MAX_OFFERS: usize = 64;

#[derive(Clone, Copy)]
pub struct Offer {
    pub from: Remote,
    /// The other end, if it offers an edge and not a hole of its own.
    pub other: Option<Contact>,
}

/// What a member looks for in a neighbour.
#[derive(Clone, Copy)]
pub struct Taste {
    pub own: NatKind,
    pub ranking: Ranking,
}

impl Taste {
    pub fn shuns(self, kind: NatKind) -> bool {
        self.ranking.shuns(self.own, kind)
    }

    fn relays_for(self, offer: &Offer) -> usize {
        [offer.from.contact].iter().chain(&offer.other).filter(|it| self.shuns(it.kind)).count()
    }

    /// One of our edges for the seeker of a walk to pin, which leaves the fewest links relayed.
    pub fn edge_for(
        self,
        walk: Walk,
        edges: impl Iterator<Item = Remote>,
        rng: &mut Rng,
    ) -> Option<Remote> {
        let shuns = |kind| self.ranking.shuns(walk.seeker.kind, kind);
        let new = |it: &Remote| i8::from(shuns(self.own)) + i8::from(shuns(it.contact.kind));
        let cost = |it: &Remote| new(it) - i8::from(self.shuns(it.contact.kind));
        let edges: Vec<_> = edges.filter(|it| walk.picky == 0 || new(it) == 0).collect();
        let least = edges.iter().map(cost).min()?;
        edges.into_iter().filter(|it| cost(it) == least).choose(rng)
    }
}

pub struct Choosing {
    rule: ConnectionRule,
    /// Those to take at once, and those that wait to be compared.
    prompt: Vec<Offer>,
    offers: Vec<Offer>,
    due: Option<Instant>,
}

impl Choosing {
    pub fn new(rule: ConnectionRule) -> Self {
        Self { rule, prompt: Vec::new(), offers: Vec::new(), due: None }
    }

    /// How many edges to look for, to end up with `wanted`.
    pub fn to_ask_for(&self, wanted: usize) -> usize {
        match self.rule {
            ConnectionRule::FirstToAnswer => wanted,
            ConnectionRule::Spread | ConnectionRule::Ranked => 2 * wanted,
        }
    }

    pub fn add(&mut self, now: Instant, offer: Offer, taste: Taste) {
        self.offers.push(offer);
        let due = if self.offers.len() >= MAX_OFFERS { now } else { now + WINDOW };
        if self.rule == ConnectionRule::FirstToAnswer && taste.relays_for(&offer) == 0 {
            self.prompt.extend(self.offers.pop());
        } else {
            self.due = Some(self.due.map_or(due, |at| at.min(due)));
        }
    }

    pub fn deadline(&self) -> Option<Instant> {
        self.due
    }

    /// The offers to answer now, best first.
    pub fn take_due(&mut self, now: Instant, taste: Taste, rng: &mut Rng) -> Vec<Offer> {
        let mut due = core::mem::take(&mut self.prompt);
        if self.due.take_if(|at| *at <= now).is_none() {
            return due;
        }
        let offers = &mut self.offers;
        if self.rule == ConnectionRule::Spread {
            offers.sort_by_key(|offer| offer.from.rtt);
            if let [_fastest, rest @ ..] = &mut offers[..] {
                rest.reverse();
                rest.get_mut(1..).unwrap_or_default().shuffle(rng);
            }
            offers.sort_by_key(|offer| taste.relays_for(offer));
        } else {
            offers.sort_by_cached_key(|offer| {
                // Of the far end, only the kind is known.
                let other = offer.other.map(|it| Candidate::new(it.peer, it.kind));
                let ends = [offer.from.candidate(), other.unwrap_or(offer.from.candidate())];
                ends.iter().map(|end| taste.ranking.cost(taste.own, end)).sum::<u64>()
            });
        }
        due.append(offers);
        due
    }
}

#[cfg(test)]
mod tests {
    use rand::SeedableRng;

    use super::*;

    fn order(rule: ConnectionRule, seed: u64, closed: u64) -> Vec<u128> {
        let (mut choosing, mut rng) = (Choosing::new(rule), Rng::seed_from_u64(seed));
        let (mut taken, taste) =
            (Vec::new(), Taste { own: NatKind::Symmetric, ranking: Ranking::default() });
        for ms in [30, 90, 10, 50, 70] {
            let mut from = Remote { rtt: Duration::from_millis(ms), ..Remote::numbered(1) };
            from.contact.kind = if ms == closed { NatKind::Symmetric } else { NatKind::Open };
            from.traits.kind = from.contact.kind;
            choosing.add(Instant::ZERO, Offer { from, other: None }, taste);
            taken.extend(choosing.take_due(Instant::ZERO, taste, &mut rng));
        }
        taken.extend(choosing.take_due(Instant::ZERO + WINDOW, taste, &mut rng));
        taken.iter().map(|offer| offer.from.rtt.as_millis()).collect()
    }

    #[test]
    fn offers_are_taken_as_they_come_or_fastest_then_slowest_then_at_random() {
        assert_eq!(order(ConnectionRule::FirstToAnswer, 0, 0), [30, 90, 10, 50, 70]);
        let orders: Vec<_> = (0..8).map(|seed| order(ConnectionRule::Spread, seed, 0)).collect();
        assert!(orders.iter().all(|order| order.starts_with(&[10, 90]) && order.len() == 5));
        assert!(orders.iter().any(|order| *order != orders[0]));
    }

    #[test]
    fn an_offer_that_needs_a_relay_comes_last_under_every_rule() {
        assert_eq!(order(ConnectionRule::FirstToAnswer, 0, 30), [90, 10, 50, 70, 30]);
        assert_eq!(order(ConnectionRule::Ranked, 0, 30), [10, 50, 70, 90, 30]);
        assert_eq!(order(ConnectionRule::Spread, 0, 10)[4], 10);
    }
}
