//! When a member with holes looks for neighbours, and among whom.
//!
//! Members with room introduce their neighbours to each other, which is all that a small channel
//! needs. Holes that remain are searched for in rounds, ever more slowly.

use alloc::collections::VecDeque;
use core::time::Duration;

use rand::RngExt;

use crate::{
    Instant, Rng,
    channel::MAX_DEGREE,
    wire::overlay::{Contact, Goal},
};

/// Long enough for a walk across a large channel and its offer.
const FIRST_PAUSE: Duration = Duration::from_secs(2);
const LONGEST_PAUSE: Duration = Duration::from_secs(30);

#[derive(Default)]
pub struct Filling {
    /// Edges that a newcomer's first walks should bring. Their slots are not given to others,
    /// which would leave single holes that no edge can fill.
    pub expected_edges: usize,
    introduced: VecDeque<Contact>,
    /// When the next round is, and the pause before it.
    round: Option<(Instant, Duration)>,
}

/// The walks that would fill this many holes.
pub fn goals(holes: usize) -> impl Iterator<Item = Goal> {
    core::iter::repeat_n(Goal::Edge, holes / 2).chain((holes % 2 == 1).then_some(Goal::Hole))
}

impl Filling {
    pub fn introduce(&mut self, contacts: &[Contact]) {
        for contact in contacts {
            if self.introduced.len() < 2 * MAX_DEGREE && !self.introduced.contains(contact) {
                self.introduced.push_back(*contact);
            }
        }
    }

    /// Everyone who has been introduced since the last call.
    pub fn take_introduced(&mut self) -> VecDeque<Contact> {
        core::mem::take(&mut self.introduced)
    }

    pub fn set_active(&mut self, now: Instant, active: bool, rng: &mut Rng) {
        match (active, self.round) {
            (true, None) => self.schedule(now, FIRST_PAUSE, rng),
            (false, Some(_)) => (self.round, self.expected_edges) = (None, 0),
            _ => {}
        }
    }

    fn schedule(&mut self, now: Instant, pause: Duration, rng: &mut Rng) {
        // Members that lost the same neighbour should not search in step.
        self.round = Some((now + pause + pause * rng.random_range(0..32) / 64, pause));
    }

    pub fn deadline(&self) -> Option<Instant> {
        self.round.map(|(at, _)| at)
    }

    /// Returns whether it is time for a round.
    pub fn handle_timeout(&mut self, now: Instant, rng: &mut Rng) -> bool {
        let Some((_, pause)) = self.round.filter(|&(at, _)| at <= now) else { return false };
        self.expected_edges = 0;
        self.schedule(now, (2 * pause).min(LONGEST_PAUSE), rng);
        true
    }
}
