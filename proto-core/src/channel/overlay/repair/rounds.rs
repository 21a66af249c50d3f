//! When a member with holes looks for neighbours: in rounds, briskly at first and then ever more
//! rarely, so that a hole which cannot be filled costs next to nothing.

use core::time::Duration;

use rand::RngExt;

use super::vacancies::Partner;
use crate::base::{random::Rng, time::Instant};

/// Lets losses that come together be repaired together.
const AFTER_LOSS: Duration = Duration::from_millis(100);
/// Long enough for a walk across a large channel and its offer.
const AFTER_JOINING: Duration = Duration::from_secs(2);
const BRISK_PAUSE: Duration = Duration::from_secs(1);
/// On a fast network, a walk that has brought nothing in this many round trips has failed.
const QUICK_PAUSE_ROUND_TRIPS: u32 = 32;
const LEAST_PAUSE: Duration = Duration::from_millis(60);
/// So many rounds may come that quickly. They reach the number by which every remedy is allowed, and
/// stay there, so that the brisk rounds last no shorter than on any other network.
const QUICK_ROUNDS: u32 = 12;
const LAST_QUICK_NUMBER: u32 = 3;
pub const BRISK_ROUNDS: u32 = 10;
/// A member that is short of more than the one odd hole never waits longer than this.
const LONGEST_IN_NEED: Duration = Duration::from_secs(16);

#[derive(Default)]
pub struct Filling {
    /// The next round's time and number. Round 0 comes only straight after a loss.
    next: Option<(Instant, u32)>,
    /// How many more edges may be forced in this round.
    pub forces: usize,
    /// A neighbour that has a hole too, of which we heard before it was time to act on that.
    pub early_match: Option<Partner>,
    quick_rounds: u32,
}

impl Filling {
    /// `round_trip` is the channel's, if quick rounds are worth trying.
    pub fn set_active(
        &mut self,
        now: Instant,
        active: bool,
        round_trip: Option<Duration>,
        rng: &mut Rng,
    ) {
        match (active, self.next) {
            (true, None) => {
                let pause = self.take_quick_pause(round_trip).unwrap_or(AFTER_JOINING);
                self.schedule(now, pause, 1, rng);
            }
            (false, _) => *self = Self::default(),
            _ => {}
        }
    }

    fn take_quick_pause(&mut self, round_trip: Option<Duration>) -> Option<Duration> {
        let pause = (QUICK_PAUSE_ROUND_TRIPS * round_trip?).max(LEAST_PAUSE);
        if pause >= BRISK_PAUSE || self.quick_rounds >= QUICK_ROUNDS {
            return None;
        }
        self.quick_rounds += 1;
        Some(pause)
    }

    pub fn on_loss(&mut self, now: Instant) {
        self.next =
            Some((self.next.map_or(now + AFTER_LOSS, |(at, _)| at.min(now + AFTER_LOSS)), 0));
    }

    /// Slots are being held for walks, until the next round. That must not be one of the rare ones.
    pub fn await_walks(&mut self, now: Instant) {
        if let Some((at, round)) = &mut self.next
            && *round > BRISK_ROUNDS
        {
            *at = (*at).min(now + AFTER_JOINING);
        }
    }

    /// Something has changed that may make a search worth while again.
    pub fn revive(&mut self, now: Instant, rng: &mut Rng) {
        if self.next.is_some_and(|(_, round)| round > BRISK_ROUNDS) {
            self.schedule(now, BRISK_PAUSE, BRISK_ROUNDS, rng);
        }
    }

    fn schedule(&mut self, now: Instant, pause: Duration, round: u32, rng: &mut Rng) {
        // Members that lost the same neighbour should not search in step.
        self.next = Some((now + pause + pause * rng.random_range(0..32) / 64, round));
    }

    /// How many rounds have failed.
    pub fn round(&self) -> u32 {
        self.next.map_or(0, |(_, round)| round)
    }

    pub fn deadline(&self) -> Option<Instant> {
        self.next.map(|(at, _)| at)
    }

    /// The number of the round that is due, if one is.
    pub fn take_round(
        &mut self,
        now: Instant,
        in_need: bool,
        round_trip: Option<Duration>,
        rng: &mut Rng,
    ) -> Option<u32> {
        let (_, round) = self.next.filter(|&(at, _)| at <= now)?;
        if round <= LAST_QUICK_NUMBER
            && let Some(pause) = self.take_quick_pause(round_trip)
        {
            self.schedule(now, pause, LAST_QUICK_NUMBER.min(round + 1), rng);
            return Some(round);
        }
        let pause = BRISK_PAUSE * (1 << (2 * round.saturating_sub(BRISK_ROUNDS - 1)).min(20));
        self.schedule(
            now,
            if in_need { pause.min(LONGEST_IN_NEED) } else { pause },
            round.saturating_add(1),
            rng,
        );
        Some(round)
    }
}
