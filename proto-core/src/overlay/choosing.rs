//! Which of several offers to take.

use alloc::vec::Vec;
use core::time::Duration;

use rand::seq::SliceRandom;

use crate::{ConnectionRule, Contact, Instant, Rng, link::Remote};

/// How long offers are collected after the first, under a rule that compares them.
const WINDOW: Duration = Duration::from_millis(750);
const MAX_OFFERS: usize = 64;

#[derive(Clone, Copy)]
pub struct Offer {
    pub from: Remote,
    /// The other end, if it offers an edge and not a hole of its own.
    pub other: Option<Contact>,
}

pub struct Choosing {
    rule: ConnectionRule,
    offers: Vec<Offer>,
    due: Option<Instant>,
}

impl Choosing {
    pub fn new(rule: ConnectionRule) -> Self {
        Self { rule, offers: Vec::new(), due: None }
    }

    /// How many edges to look for, to end up with `wanted`.
    pub fn to_ask_for(&self, wanted: usize) -> usize {
        match self.rule {
            ConnectionRule::FirstToAnswer => wanted,
            ConnectionRule::Spread => 2 * wanted,
        }
    }

    pub fn add(&mut self, now: Instant, offer: Offer) {
        self.offers.push(offer);
        let is_urgent =
            self.rule == ConnectionRule::FirstToAnswer || self.offers.len() >= MAX_OFFERS;
        self.due = Some(if is_urgent { now } else { self.due.unwrap_or(now + WINDOW) });
    }

    pub fn deadline(&self) -> Option<Instant> {
        self.due
    }

    /// The offers to answer now, best first.
    pub fn take_due(&mut self, now: Instant, rng: &mut Rng) -> Vec<Offer> {
        if self.due.take_if(|at| *at <= now).is_none() {
            return Vec::new();
        }
        let mut offers = core::mem::take(&mut self.offers);
        offers.sort_by_key(|offer| offer.from.rtt);
        if let [_fastest, rest @ ..] = &mut offers[..] {
            rest.reverse();
            rest.get_mut(1..).unwrap_or_default().shuffle(rng);
        }
        offers
    }
}

#[cfg(test)]
mod tests {
    use rand::SeedableRng;

    use super::*;

    fn order(rule: ConnectionRule, seed: u64) -> Vec<u128> {
        let (mut choosing, mut rng) = (Choosing::new(rule), Rng::seed_from_u64(seed));
        let mut taken = Vec::new();
        for ms in [30, 90, 10, 50, 70] {
            let from = Remote { rtt: Duration::from_millis(ms), ..Remote::numbered(1) };
            choosing.add(Instant::ZERO, Offer { from, other: None });
            taken.extend(choosing.take_due(Instant::ZERO, &mut rng));
        }
        taken.extend(choosing.take_due(Instant::ZERO + WINDOW, &mut rng));
        taken.iter().map(|offer| offer.from.rtt.as_millis()).collect()
    }

    #[test]
    fn offers_are_taken_as_they_come_or_fastest_then_slowest_then_at_random() {
        assert_eq!(order(ConnectionRule::FirstToAnswer, 0), [30, 90, 10, 50, 70]);
        let orders: Vec<_> = (0..8).map(|seed| order(ConnectionRule::Spread, seed)).collect();
        assert!(orders.iter().all(|order| order.starts_with(&[10, 90]) && order.len() == 5));
        assert!(orders.iter().any(|order| *order != orders[0]));
    }
}
