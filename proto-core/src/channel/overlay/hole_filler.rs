//! What a member with holes does in each round, and when the root has matched it with another.

use core::time::Duration;

use rand::seq::IteratorRandom;

use super::repair::{rounds::BRISK_ROUNDS, vacancies::Partner};
use crate::{
    base::{time::Instant, token_bucket::Rate},
    channel::overlay::{Overlay, Target},
};

/// Each match makes us greet whom it names, which must not let a neighbour have us flood a third.
const MATCHES: Rate = Rate { burst: 32, interval: Duration::from_millis(100) };
/// Up to this round, no edge is cut to fill a hole.
const GENTLE_ROUNDS: u32 = 2;

impl Overlay {
    pub(in crate::channel::overlay) fn on_match(&mut self, now: Instant, partner: Option<Partner>) {
        let Some((contact, their_holes)) =
            partner.filter(|_| self.wants_more() && self.matches.take(now, MATCHES))
        else {
            return;
        };
        self.filling.revive(now, &mut self.rng);
        let Some(neighbour) = self.neighbours().find(|it| it.peer() == contact.peer) else {
            return self.hello(Target::Contact(contact), None);
        };
        // Two neighbours with a hole each can fill neither. Without the edge between them
        // each has two holes, which an edge from elsewhere fills, if there is an elsewhere.
        if (self.edges.holes(), their_holes) != (1, 1) || self.edges.slots.reach_everyone(self.me) {
            return;
        }
        if self.filling.round() <= GENTLE_ROUNDS {
            // The root has let go of its vacancy, which it may not post again for a long time.
            self.filling.early_match = partner;
        } else if self.restraint.allow(now) {
            self.edges.cut(now, neighbour, None);
        }
    }

    pub(in crate::channel::overlay) fn fill(&mut self, now: Instant, round: u32) {
        (self.edges.expected, self.is_being_introduced) = (0, false);
        // By now the partner has had time to act on the match itself, if it was told.
        if let Some((contact, holes)) =
            self.filling.early_match.take_if(|_| round > 2 * GENTLE_ROUNDS)
            && self.edges.slots.has_fewer_neighbours(contact.peer, self.edges.rules.degree)
        {
            self.on_match(now, Some((contact, holes)));
        }
        let (holes, is_alone) = (self.edges.holes(), self.edges.is_alone());
        self.filling.forces = holes / 2;
        let is_stranger = |peer| self.edges.is_stranger(now, peer);
        let mut probes = self.edges.slots.second_circle(self.me);
        probes.retain(|contact| is_stranger(contact.peer));
        if holes == 0 || probes.len() > self.edges.rules.degree || round > BRISK_ROUNDS {
            // Near members are asked only in a channel so small that there are no others.
            probes.clear();
        }
        if holes >= 2 || self.neighbours().count() < self.edges.rules.min_degree {
            let count = if round < BRISK_ROUNDS { 2 * holes + 2 } else { 4 };
            probes
                .extend(self.sample.next(count, |it| {
                    is_stranger(it) && probes.iter().all(|near| near.peer != it)
                }));
        }
        for contact in probes {
            self.hello(
                if is_alone { self.whoever_is_at(contact) } else { Target::Contact(contact) },
                None,
            );
        }
        let through = self.edges.slots.remotes().choose(&mut self.rng);
        if let Some(through) = through.filter(|_| round > 0) {
            self.edges.search(through);
            if holes % 2 == 1 || (holes > 0 && round > 2) {
                let partner = self.vacancies.post(holes, &self.bearing, &mut self.edges.actions);
                self.on_match(now, partner);
            }
        }
    }
}
