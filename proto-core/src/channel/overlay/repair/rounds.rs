//! When a member with holes looks for neighbours: in rounds, briskly at first and then ever more
//! rarely, so that a hole which cannot be filled costs next to nothing.
//!
//! A round's number says which remedies it may use. On a fast network the first rounds are *quick*, a
//! few round trips apart. The *brisk* rounds are a second apart, and after them the pause grows.

use core::time::Duration;

use rand::RngExt;
use tracing::debug;

use super::vacancies::Partner;
use crate::base::{backoff::Backoff, random::Rng, time::Instant};

/// Lets losses that come together be repaired together.
const AFTER_LOSS: Duration = Duration::from_millis(100);
/// Long enough for a walk across a large channel and its offer.
const AFTER_JOINING: Duration = Duration::from_secs(2);

/// On a fast network, a walk that has brought nothing in this many round trips has failed.
const QUICK_PAUSE_ROUND_TRIPS: u32 = 32;
const SHORTEST_QUICK_PAUSE: Duration = Duration::from_millis(60);
/// So many rounds may come that quickly.
const QUICK_ROUNDS: u32 = 12;
/// Quick rounds reach this number, by which every remedy is allowed, and stay there. So the brisk
/// rounds last no shorter than on any other network.
const LAST_QUICK_NUMBER: u32 = 3;

const BRISK_PAUSE: Duration = Duration::from_secs(1);
pub const BRISK_ROUNDS: u32 = 10;
/// After the brisk rounds, the pause doubles twice with each round.
const BETWEEN_ROUNDS: Backoff = Backoff::new(BRISK_PAUSE, 20);
/// A member that is short of more than the one odd hole never waits longer than this.
const LONGEST_IN_NEED: Duration = Duration::from_secs(16);

#[derive(Clone, Copy)]
struct Round {
    at: Instant,
    /// Round 0 comes only straight after a loss.
    number: u32,
}

/// One search for neighbours. All of it is forgotten when the member wants no more.
#[derive(Default)]
pub struct Rounds {
    next: Option<Round>,
    quick_rounds_taken: u32,
    /// How many more edges may be forced in this round.
    pub forces_left: usize,
    /// A neighbour that has a hole too, of which we heard before it was time to act on that.
    pub early_match: Option<Partner>,
}

impl Rounds {
    /// Schedules the first round, unless one is scheduled. `round_trip` is the channel's, if quick
    /// rounds are worth trying.
    pub fn start(&mut self, now: Instant, round_trip: Option<Duration>, rng: &mut Rng) {
        if self.next.is_none() {
            let pause = self.take_quick_pause(round_trip).unwrap_or(AFTER_JOINING);
            debug!(first_in = ?pause, "starting the rounds that look for neighbours");
            self.schedule(now, pause, 1, rng);
        }
    }

    pub fn stop(&mut self) {
        if let Some(next) = self.next {
            debug!(round = next.number, "stopped looking for neighbours");
        }
        *self = Self::default();
    }

    /// The pause before a quick round, if the network is fast and quick rounds are left.
    fn take_quick_pause(&mut self, round_trip: Option<Duration>) -> Option<Duration> {
        let pause = (QUICK_PAUSE_ROUND_TRIPS * round_trip?).max(SHORTEST_QUICK_PAUSE);
        if pause >= BRISK_PAUSE || self.quick_rounds_taken >= QUICK_ROUNDS {
            return None;
        }
        self.quick_rounds_taken += 1;
        Some(pause)
    }

    /// Starts again from round 0, very soon.
    pub fn on_loss(&mut self, now: Instant) {
        let soon = now + AFTER_LOSS;
        let at = self.next.map_or(soon, |next| next.at.min(soon));
        self.next = Some(Round { at, number: 0 });
    }

    /// Slots are being kept for walks until the next round, so that must not be one of the rare ones.
    pub fn await_walks(&mut self, now: Instant) {
        if let Some(next) = &mut self.next
            && next.number > BRISK_ROUNDS
        {
            next.at = next.at.min(now + AFTER_JOINING);
        }
    }

    /// Something has changed that may make a search worth while again.
    pub fn revive(&mut self, now: Instant, rng: &mut Rng) {
        if self.number() > BRISK_ROUNDS {
            debug!(round = self.number(), "brought the next round forward");
            self.schedule(now, BRISK_PAUSE, BRISK_ROUNDS, rng);
        }
    }

    fn schedule(&mut self, now: Instant, pause: Duration, number: u32, rng: &mut Rng) {
        // Members that lost the same neighbour should not search in step.
        let jitter = pause * rng.random_range(0..32) / 64;
        self.next = Some(Round { at: now + pause + jitter, number });
    }

    /// The number of the next round, which tells how many have failed.
    pub fn number(&self) -> u32 {
        self.next.map_or(0, |next| next.number)
    }

    pub fn deadline(&self) -> Option<Instant> {
        self.next.map(|next| next.at)
    }

    /// The number of the round that is due, if one is. The round after it is scheduled.
    pub fn take_round(
        &mut self,
        now: Instant,
        is_in_need: bool,
        round_trip: Option<Duration>,
        rng: &mut Rng,
    ) -> Option<u32> {
        let number = self.next.filter(|next| next.at <= now)?.number;
        let quick_pause =
            if number <= LAST_QUICK_NUMBER { self.take_quick_pause(round_trip) } else { None };
        if let Some(pause) = quick_pause {
            self.schedule(now, pause, LAST_QUICK_NUMBER.min(number + 1), rng);
            return Some(number);
        }
        let slow_rounds = number.saturating_sub(BRISK_ROUNDS - 1);
        let mut pause = BETWEEN_ROUNDS.after(2 * slow_rounds).delay();
        if is_in_need {
            pause = pause.min(LONGEST_IN_NEED);
        }
        self.schedule(now, pause, number.saturating_add(1), rng);
        Some(number)
    }
}

#[cfg(test)]
mod tests {
    use rand::SeedableRng;

    use super::*;

    /// Checks the pauses after a loss, each of which may be up to half as long again.
    fn assert_pauses(is_in_need: bool, expected_secs: &[u64]) {
        let mut rng = Rng::seed_from_u64(0);
        let mut rounds = Rounds::default();
        rounds.on_loss(Instant::ZERO);
        for (number, &secs) in (0..).zip(expected_secs) {
            let now = rounds.deadline().unwrap();
            assert_eq!(rounds.take_round(now, is_in_need, None, &mut rng), Some(number));
            let least = Duration::from_secs(secs);
            let pause = rounds.deadline().unwrap() - now;
            assert!((least..least * 3 / 2).contains(&pause), "{pause:?} after round {number}");
        }
    }

    #[test]
    fn a_hole_that_cannot_be_filled_is_tried_ever_more_rarely() {
        assert_pauses(false, &[1, 1, 1, 1, 1, 1, 1, 1, 1, 1, 4, 16, 64, 256]);
    }

    #[test]
    fn a_member_in_need_keeps_trying() {
        assert_pauses(true, &[1, 1, 1, 1, 1, 1, 1, 1, 1, 1, 4, 16, 16, 16]);
    }
}
