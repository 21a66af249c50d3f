//! Which of several offers to take, and which edge to offer.

use alloc::vec::Vec;
use core::time::Duration;

use rand::seq::{IteratorRandom, SliceRandom};
use tracing::debug;

use crate::{
    base::{contact::Contact, nat_kind::NatKind, random::Rng, time::Instant},
    link::Remote,
    model::{
        channel_rules::ConnectionRule,
        ranking::{Candidate, Ranking},
    },
    wire::overlay::Walk,
};

/// How long offers are collected after the first, under a rule that compares them or if the first
/// needs a relay.
const WINDOW: Duration = Duration::from_millis(750);
/// So many offers end the window early.
const MAX_OFFERS: usize = 64;

#[derive(Clone, Copy)]
pub struct Offer {
    pub from: Remote,
    /// The other end, if `from` offers an edge and not a hole of its own.
    pub other: Option<Contact>,
}

/// What a member looks for in a neighbour.
#[derive(Clone, Copy)]
pub struct Preference {
    pub own_nat: NatKind,
    pub ranking: Ranking,
}

impl Preference {
    /// Whether we avoid peers behind this kind of NAT, since a link to one would need a relay.
    pub fn avoids(self, kind: NatKind) -> bool {
        self.ranking.shuns(self.own_nat, kind)
    }

    /// How many of the links that an offer would give us need a relay.
    fn relayed_links(self, offer: &Offer) -> usize {
        let to_offerer = self.avoids(offer.from.contact.kind);
        let to_other = offer.other.is_some_and(|other| self.avoids(other.kind));
        usize::from(to_offerer) + usize::from(to_other)
    }

    /// What the ranking charges for both ends of an offer. A hole counts as both ends.
    fn cost(self, offer: &Offer) -> u64 {
        let near = offer.from.candidate();
        let far = match offer.other {
            // Of the far end, only the kind of NAT is known.
            Some(other) => Candidate::new(other.peer, other.kind),
            None => offer.from.candidate(),
        };
        self.ranking.cost(self.own_nat, &near) + self.ranking.cost(self.own_nat, &far)
    }

    /// One of our `edges` for the seeker of a walk to pin, which leaves the fewest links relayed.
    pub fn edge_for(self, walk: Walk, mut edges: Vec<Remote>, rng: &mut Rng) -> Option<Remote> {
        let seeker = Self { own_nat: walk.seeker.kind, ..self };
        let relayed_after = |other: &Remote| {
            i8::from(seeker.avoids(self.own_nat)) + i8::from(seeker.avoids(other.contact.kind))
        };
        let relayed_before = |other: &Remote| i8::from(self.avoids(other.contact.kind));
        let increase = |other: &Remote| relayed_after(other) - relayed_before(other);
        if walk.picky > 0 {
            edges.retain(|other| relayed_after(other) == 0);
        }
        let least = edges.iter().map(increase).min()?;
        edges.into_iter().filter(|other| increase(other) == least).choose(rng)
    }
}

/// The offers that have been made to us, and not yet answered.
pub struct Offers {
    rule: ConnectionRule,
    /// The offers to answer at once.
    immediate: Vec<Offer>,
    /// The offers that wait to be compared.
    collected: Vec<Offer>,
    compare_at: Option<Instant>,
}

impl Offers {
    pub fn new(rule: ConnectionRule) -> Self {
        Self { rule, immediate: Vec::new(), collected: Vec::new(), compare_at: None }
    }

    /// How many edges to look for, to end up with `wanted`.
    pub fn to_ask_for(&self, wanted: usize) -> usize {
        match self.rule {
            ConnectionRule::FirstToAnswer => wanted,
            ConnectionRule::Spread | ConnectionRule::Ranked => 2 * wanted,
        }
    }

    pub fn add(&mut self, now: Instant, offer: Offer, preference: Preference) {
        let is_immediate =
            self.rule == ConnectionRule::FirstToAnswer && preference.relayed_links(&offer) == 0;
        let edge_to = offer.other.map(|other| other.peer);
        debug!(from = ?offer.from.peer(), ?edge_to, is_immediate, "received an offer");
        if is_immediate {
            self.immediate.push(offer);
            return;
        }
        self.collected.push(offer);
        let latest = if self.collected.len() >= MAX_OFFERS { now } else { now + WINDOW };
        self.compare_at = Some(self.compare_at.map_or(latest, |at| at.min(latest)));
    }

    pub fn deadline(&self) -> Option<Instant> {
        self.compare_at
    }

    /// The offers to answer now, best first.
    pub fn take_due(&mut self, now: Instant, preference: Preference, rng: &mut Rng) -> Vec<Offer> {
        let mut due = core::mem::take(&mut self.immediate);
        if self.compare_at.is_none_or(|at| now < at) {
            return due;
        }
        self.compare_at = None;
        if self.rule == ConnectionRule::Spread {
            spread(&mut self.collected, rng);
            self.collected.sort_by_key(|offer| preference.relayed_links(offer));
        } else {
            self.collected.sort_by_cached_key(|offer| preference.cost(offer));
        }
        due.append(&mut self.collected);
        due
    }
}

/// Puts the fastest offer first, the slowest second, and the rest in a random order.
fn spread(offers: &mut [Offer], rng: &mut Rng) {
    offers.sort_by_key(|offer| offer.from.rtt);
    let [_fastest, slower @ ..] = offers else { return };
    slower.reverse();
    if let [_slowest, rest @ ..] = slower {
        rest.shuffle(rng);
    }
}

#[cfg(test)]
mod tests {
    use rand::SeedableRng;

    use super::*;

    /// The round trips of five offers, in the order in which they are taken. The offer whose round
    /// trip is `relayed_ms` needs a relay.
    fn order(rule: ConnectionRule, seed: u64, relayed_ms: u64) -> Vec<u128> {
        let mut offers = Offers::new(rule);
        let mut rng = Rng::seed_from_u64(seed);
        let mut taken = Vec::new();
        let preference = Preference { own_nat: NatKind::Symmetric, ranking: Ranking::default() };
        for ms in [30, 90, 10, 50, 70] {
            let mut from = Remote { rtt: Duration::from_millis(ms), ..Remote::numbered(1) };
            from.contact.kind = if ms == relayed_ms { NatKind::Symmetric } else { NatKind::Open };
            from.traits.kind = from.contact.kind;
            offers.add(Instant::ZERO, Offer { from, other: None }, preference);
            taken.extend(offers.take_due(Instant::ZERO, preference, &mut rng));
        }
        taken.extend(offers.take_due(Instant::ZERO + WINDOW, preference, &mut rng));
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
