//! Deciding that bundles are lost.
//!
//! A member is stuck when a neighbour has offered to skip past what it needs, or when the rest of a
//! long message seems not to be coming. It gives up only after three things, in this order:
//!
//! 1. Each neighbour that claims to have the bundle has had time to send it.
//! 2. A [search](super::search) of the channel has found nobody who has it.
//! 3. That search has ended after the least wait, which leaves time for islands to meet.
//!
//! Each step has a time limit, so that a liar can put a gap off but not prevent it. A position moves
//! past missing bundles only to a verified header.

use core::{ops::Range, time::Duration};

use tracing::debug;

use super::{
    neighbour::{Neighbour, Role},
    neighbour_index::NeighbourIndex,
    offers::Offers,
    standings::Standings,
};
use crate::base::{backoff::Backoff, time::Instant};

/// The least wait before a gap.
const LEAST_WAIT: Duration = Duration::from_secs(5);
/// The same if no neighbour ever had the bundle, so that an older member is likely to have it
/// still.
const WAIT_AMONG_NEWCOMERS: Duration = Duration::from_secs(20);
/// A member that has had a gap this recently is too slow for the origin, and does not wait again.
const STILL_TOO_SLOW: Duration = Duration::from_secs(30);
/// How long a claimant may send nothing at all, and how long nothing but other bundles.
const IDLE_CLAIM: Duration = Duration::from_secs(20);
const BUSY_CLAIM: Duration = Duration::from_secs(300);
/// How many searches may end in doubt before they count as having found nobody.
const MAX_DOUBTS: u8 = 8;
/// The same if the gap has grown beyond what the last one was for.
const MAX_DOUBTS_IF_GROWN: u8 = 10;
/// How many searches may find a holder that then supplies nothing: usually, and if they are slow.
const MAX_FRUITLESS: u8 = 24;
const MAX_SLOW_FRUITLESS: u8 = 29;
/// Time for a dial, or for the others to notice a link that has died.
const SEARCH_PAUSE: Duration = Duration::from_secs(3);
/// The pause after those searches, for the rest of a message, which holds up nothing and so is
/// never given up while somebody claims it.
const LONG_SEARCH_PAUSE: Duration = Duration::from_secs(60);

/// What a search has shown about one origin.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Outcome {
    Held,
    NotHeld,
    /// Nobody that answered holds it, but some did not answer, or did so too long ago.
    InDoubt,
}

/// What a member that is stuck does next.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Step {
    /// Until then, the member waits for a claimant or for the next search.
    Waiting(Instant),
    SearchWanted,
    Searching,
    GivenUp,
}

/// The wait at one place in a stream.
struct Stuck {
    /// The bundles that are missing. The range ends at `u64::MAX` if no skip is on offer.
    missing: Range<u64>,
    since: Instant,
    least_wait: Duration,
    /// Whether a neighbour has gone meanwhile. The wait then doubles, for the one that replaces it.
    has_lost_neighbour: bool,
    step: Step,
    next_search: Instant,
    /// Whether a search has named a holder, and no complete one has since found none.
    has_holder: bool,
    /// How many searches have ended in doubt.
    doubts: u8,
    /// How many searches have found a holder that has supplied nothing.
    fruitless: u8,
}

impl Stuck {
    /// Counts the outcome of a search. Returns when to search again, or `None` to give up.
    fn plan_next_search(
        &mut self,
        now: Instant,
        searched: Range<u64>,
        outcome: Outcome,
        was_slow: bool,
    ) -> Option<Instant> {
        if outcome == Outcome::NotHeld {
            self.has_holder = false;
        }
        if self.has_holder || outcome == Outcome::Held {
            return self.pause_for_holder(was_slow).map(|pause| now + pause);
        }
        let wait = if self.has_lost_neighbour { 2 * self.least_wait } else { self.least_wait };
        if now < self.since + wait {
            return Some(self.since + wait);
        }
        // If the nearest offer has gone, the gap would reach beyond what was searched for.
        let has_grown = self.missing.end > searched.end;
        if outcome == Outcome::NotHeld && !has_grown {
            return None;
        }
        // Searches end in doubt where lines are full, and more of them would keep them so.
        let backoff = Backoff::new(SEARCH_PAUSE, MAX_DOUBTS.into()).after(self.doubts.into());
        self.doubts += 1;
        let max_doubts = if has_grown { MAX_DOUBTS_IF_GROWN } else { MAX_DOUBTS };
        if self.doubts >= max_doubts {
            self.doubts = 0;
            return None;
        }
        Some(now + backoff.delay().min(LONG_SEARCH_PAUSE))
    }

    /// How long a holder is given before the next search, or `None` if holders have had long
    /// enough.
    fn pause_for_holder(&mut self, was_slow: bool) -> Option<Duration> {
        if self.fruitless < MAX_FRUITLESS {
            self.fruitless += 1;
            return Some(SEARCH_PAUSE);
        }
        // A holder whose line is full needs minutes to answer, and more searches only slow it.
        if was_slow && self.fruitless < MAX_SLOW_FRUITLESS {
            self.fruitless += 1;
            return Some(LONG_SEARCH_PAUSE);
        }
        let has_offer = self.missing.end < u64::MAX;
        if has_offer { None } else { Some(LONG_SEARCH_PAUSE) }
    }

    /// Until when the neighbours that claim the next bundle may take to send it, if any does.
    fn claims_end(&self, standings: Standings<'_>, offers: &Offers) -> Option<Instant> {
        let claimants = standings.bundle_claimants(offers);
        let last_heard =
            claimants.map(|claimant| standings.neighbours[claimant].inflow.heard).max()?;
        let idle_end = last_heard.max(self.since) + IDLE_CLAIM;
        Some(idle_end.min(self.since + BUSY_CLAIM))
    }
}

/// Decides when one stream gives up on what it lacks.
#[derive(Default)]
pub struct GapWait {
    stuck: Option<Stuck>,
    last_gap: Option<Instant>,
}

impl GapWait {
    pub fn is_stuck(&self) -> bool {
        self.stuck.is_some()
    }

    pub fn clear(&mut self) {
        self.stuck = None;
    }

    pub fn on_neighbour_lost(&mut self) {
        if let Some(stuck) = &mut self.stuck {
            stuck.has_lost_neighbour = true;
        }
    }

    /// For a member that is stuck. Returns whether it is time to give up.
    pub fn update(&mut self, now: Instant, standings: Standings<'_>, offers: &Offers) -> bool {
        let missing = standings.own.next..offers.resume_point().unwrap_or(u64::MAX);
        let least_wait = self.least_wait(now, standings, offers);
        self.stuck.take_if(|stuck| stuck.missing.start != missing.start);
        if self.stuck.is_none() {
            debug!(?missing, ?least_wait, "stuck before missing bundles");
        }
        let stuck = self.stuck.get_or_insert(Stuck {
            missing: missing.clone(),
            since: now,
            least_wait,
            has_lost_neighbour: false,
            step: Step::Waiting(now),
            next_search: now,
            has_holder: false,
            doubts: 0,
            fruitless: 0,
        });
        stuck.missing = missing;
        stuck.least_wait = least_wait;
        // While the loans that we may have are at work for other origins, our holder has not been
        // asked.
        let is_lending = |neighbour: &Neighbour| {
            neighbour.role == Role::Loan && now - neighbour.inflow.heard < SEARCH_PAUSE
        };
        if now - stuck.since < BUSY_CLAIM && standings.neighbours.iter().any(is_lending) {
            stuck.fruitless = 0;
        }

        let claims_end = stuck.claims_end(standings, offers).filter(|&end| now < end);
        match (claims_end, stuck.step) {
            (_, Step::Searching) => {}
            (Some(end), _) => stuck.step = Step::Waiting(end),
            (None, Step::GivenUp) => {
                self.stuck = None;
                self.last_gap = Some(now);
                return true;
            }
            (None, _) if now < stuck.next_search => stuck.step = Step::Waiting(stuck.next_search),
            (None, _) => stuck.step = Step::SearchWanted,
        }
        false
    }

    /// How long a gap is put off even if searches find nobody.
    fn least_wait(&self, now: Instant, standings: Standings<'_>, offers: &Offers) -> Duration {
        let came_later = |neighbour: NeighbourIndex| {
            standings.send_cursors[neighbour].since > standings.own.next
        };
        if self.last_gap.is_some_and(|at| now - at < STILL_TOO_SLOW) {
            Duration::ZERO
        } else if !offers.is_empty() && offers.senders().all(came_later) {
            WAIT_AMONG_NEWCOMERS
        } else {
            LEAST_WAIT
        }
    }

    pub fn wants_search(&self) -> bool {
        self.stuck.as_ref().is_some_and(|stuck| stuck.step == Step::SearchWanted)
    }

    /// The bundles to search for, if a search is wanted. Its outcome must be reported.
    pub fn begin_search(&mut self) -> Option<Range<u64>> {
        let stuck = self.stuck.as_mut().filter(|stuck| stuck.step == Step::SearchWanted)?;
        stuck.step = Step::Searching;
        Some(stuck.missing.clone())
    }

    /// Notes that a search from the bundle `next` has named a holder, perhaps after it ended.
    pub fn on_holder_named(&mut self, next: u64) {
        if let Some(stuck) = self.stuck.as_mut().filter(|stuck| stuck.missing.start == next) {
            stuck.has_holder = true;
        }
    }

    /// A search that `was_slow` shows that lines are full.
    pub fn on_searched(
        &mut self,
        now: Instant,
        searched: Range<u64>,
        outcome: Outcome,
        was_slow: bool,
    ) {
        let Some(stuck) = self.stuck.as_mut().filter(|stuck| stuck.step == Step::Searching) else {
            return;
        };
        if searched.start != stuck.missing.start {
            return;
        }
        let next_search = stuck.plan_next_search(now, searched, outcome, was_slow);
        stuck.next_search = next_search.unwrap_or(now);
        stuck.step = next_search.map_or(Step::GivenUp, Step::Waiting);
    }

    pub fn deadline(&self) -> Option<Instant> {
        match self.stuck.as_ref()?.step {
            Step::Waiting(until) => Some(until),
            Step::SearchWanted | Step::Searching | Step::GivenUp => None,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// How many searches for bundle 3 alone end in doubt before a member that lacks `missing` gives up.
    fn doubts_until_gap(missing: Range<u64>) -> usize {
        let now = Instant::ZERO;
        let mut stuck = Stuck {
            missing,
            since: now,
            least_wait: Duration::ZERO,
            has_lost_neighbour: false,
            step: Step::Searching,
            next_search: now,
            has_holder: false,
            doubts: 0,
            fruitless: 0,
        };
        let gives_up =
            |_: &usize| stuck.plan_next_search(now, 3..4, Outcome::InDoubt, true).is_none();
        (1..100).find(gives_up).unwrap()
    }

    #[test]
    fn a_gap_that_has_grown_is_searched_for_again_but_not_for_ever() {
        assert_eq!(doubts_until_gap(3..4), 8);
        assert_eq!(doubts_until_gap(3..9), 10);
    }
}
