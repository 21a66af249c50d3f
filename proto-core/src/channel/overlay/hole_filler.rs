//! What a member with holes does in each round, and when the root has matched it with another.
//!
//! The remedies go from near to far: greet members two hops away, greet members of the sample, pin an
//! edge, and post a vacancy to the root. `repair::rounds` says when a round is due.

use alloc::vec::Vec;
use core::time::Duration;

use rand::seq::IteratorRandom;
use tracing::debug;

use super::{
    action::Target,
    repair::{
        restraint::Restraint,
        rounds::BRISK_ROUNDS,
        vacancies::{Partner, Vacancies},
    },
    view::View,
};
use crate::{
    base::{
        contact::Contact,
        time::Instant,
        token_bucket::{Rate, TokenBucket},
    },
    link::Remote,
    wire::overlay::{EdgeMessage, Vacancy},
};

/// Each match makes us greet whom it names, which must not let a neighbour have us flood a third.
const MATCH_RATE: Rate = Rate { burst: 32, interval: Duration::from_millis(100) };
/// Up to this round, no edge is shed to fill a hole.
const GENTLE_ROUNDS: u32 = 2;
/// After this round, an even number of holes is posted as a vacancy too.
const LAST_ROUND_OF_WALKS_ALONE: u32 = 2;
/// How many of the sample are greeted in a round, once the brisk rounds are over.
const LATE_PROBES: usize = 4;

#[derive(Default)]
pub struct HoleFiller {
    vacancies: Vacancies,
    matches: TokenBucket,
    restraint: Restraint,
}

impl HoleFiller {
    /// Runs the round with this number.
    pub fn run_round(&mut self, now: Instant, round: u32, view: &mut View) {
        view.edges.expected_edges = 0;
        if round > 2 * GENTLE_ROUNDS {
            self.retry_early_match(now, view);
        }
        let holes = view.edges.holes();
        view.allow_forcing();
        let probes = Self::choose_probes(now, round, view);
        debug!(
            round,
            holes,
            neighbours = view.edges.neighbour_count(),
            probes = probes.len(),
            sample = view.sample.len(),
            "looking for neighbours"
        );
        for contact in probes {
            if view.edges.is_alone() {
                view.greet(view.whoever_is_at(contact));
            } else {
                view.greet(Target::Contact(contact));
            }
        }
        let Some(through) = view.edges.slots.remotes().choose(&mut view.rng) else { return };
        if round == 0 {
            return;
        }
        view.edges.search(through);
        // A pinned edge fills two holes, so an odd one needs another member's odd one.
        if holes % 2 == 1 || (holes > 0 && round > LAST_ROUND_OF_WALKS_ALONE) {
            let partner = self.vacancies.post(holes, &view.root_route, &mut view.edges.actions);
            if let Some(partner) = partner {
                self.on_partner(now, partner, view);
            }
        }
    }

    /// By now the partner of an early match has had time to act on the match itself, if it was told.
    fn retry_early_match(&mut self, now: Instant, view: &mut View) {
        let Some(partner) = view.rounds.early_match.take() else { return };
        if view.edges.slots.has_fewer_neighbours(partner.contact.peer, view.edges.rules.degree) {
            self.on_partner(now, partner, view);
        }
    }

    /// The members to greet in this round, in case they have a hole or an edge for us.
    fn choose_probes(now: Instant, round: u32, view: &mut View) -> Vec<Contact> {
        let edges = &view.edges;
        let holes = edges.holes();
        let mut probes = edges.slots.two_hops_away(view.me);
        probes.retain(|contact| edges.is_stranger(now, contact.peer));
        if holes == 0 || probes.len() > edges.rules.degree || round > BRISK_ROUNDS {
            // Near members are asked only in a channel so small that there are no others.
            probes.clear();
        }
        if holes >= 2 || edges.neighbour_count() < edges.rules.min_degree {
            let count = if round < BRISK_ROUNDS { 2 * holes + 2 } else { LATE_PROBES };
            let is_wanted =
                |peer| edges.is_stranger(now, peer) && probes.iter().all(|near| near.peer != peer);
            let sampled = view.sample.next_few(count, is_wanted);
            probes.extend(sampled);
        }
        probes
    }

    /// Asks a member that has no room for one of its own edges, if our holes call for that.
    /// Returns whether they do.
    pub fn try_force(&mut self, now: Instant, member: Remote, view: &mut View) -> bool {
        let edges = &mut view.edges;
        let holes = edges.holes();
        if holes >= 2 && view.rounds.forces_left > 0 {
            debug!(peer = ?member.peer(), holes, "forcing an edge");
            view.rounds.forces_left -= 1;
            edges.actions.tell(member, EdgeMessage::Force);
            return true;
        }
        if holes != 1 || edges.neighbour_count() >= edges.rules.min_degree {
            return false;
        }
        let is_allowed = self.restraint.try_use(now);
        if is_allowed {
            edges.ask_for_extra_edge(now, member, EdgeMessage::Force);
        }
        is_allowed
    }

    /// Takes a vacancy that is on its way to the root.
    pub fn on_vacancy(&mut self, now: Instant, from: Remote, vacancy: Vacancy, view: &mut View) {
        let partner =
            self.vacancies.on_vacancy(from, vacancy, &view.root_route, &mut view.edges.actions);
        if let Some(partner) = partner {
            self.on_partner(now, partner, view);
        }
    }

    /// Takes a match that is on its way back from the root.
    pub fn on_match(&mut self, now: Instant, vacancy: Vacancy, view: &mut View) {
        let is_neighbour = |link| view.edges.slots.is_neighbour(link);
        if let Some(partner) = Vacancies::descend(vacancy, is_neighbour, &mut view.edges.actions) {
            self.on_partner(now, partner, view);
        }
    }

    /// The root has matched us with `partner`, which has holes too.
    fn on_partner(&mut self, now: Instant, partner: Partner, view: &mut View) {
        let peer = partner.contact.peer;
        if !view.wants_more() {
            debug!(?peer, "dropped a match: we want no more neighbours");
            return;
        }
        if !self.matches.take(now, MATCH_RATE) {
            debug!(?peer, "dropped a match: too many");
            return;
        }
        debug!(?peer, holes = partner.holes, "matched with a member that has holes");
        view.rounds.revive(now, &mut view.rng);
        let Some(neighbour) = view.edges.slots.find(peer).map(|neighbour| neighbour.remote) else {
            view.greet(Target::Contact(partner.contact));
            return;
        };
        // Two neighbours with a hole each can fill neither. Without the edge between them
        // each has two holes, which an edge from elsewhere fills, if there is an elsewhere.
        let have_one_hole_each = view.edges.holes() == 1 && partner.holes == 1;
        if !have_one_hole_each || view.edges.slots.reach_everyone(view.me) {
            return;
        }
        if view.rounds.number() <= GENTLE_ROUNDS {
            // The root has let go of the partner's vacancy, which may not be posted again for a
            // long time.
            view.rounds.early_match = Some(partner);
        } else if self.restraint.try_use(now) {
            view.edges.shed(now, neighbour, None);
        }
    }
}
