//! When a member with holes looks for neighbours: in rounds, briskly at first and then ever more
//! rarely, so that a hole which cannot be filled costs next to nothing.

use core::time::Duration;

use rand::RngExt;

use crate::{Instant, Rng};

/// Lets losses that come together be repaired together.
const AFTER_LOSS: Duration = Duration::from_millis(100);
/// Long enough for a walk across a large channel and its offer.
const AFTER_JOINING: Duration = Duration::from_secs(2);
const BRISK_PAUSE: Duration = Duration::from_secs(1);
pub const BRISK_ROUNDS: u32 = 10;
/// A member that is short of more than the one odd hole never waits longer than this.
const LONGEST_IN_NEED: Duration = Duration::from_secs(16);

#[derive(Default)]
pub struct Filling {
    /// The next round's time and number. Round 0 comes only straight after a loss.
    next: Option<(Instant, u32)>,
    /// How many more edges may be forced in this round.
    pub forces: usize,
}

impl Filling {
    pub fn set_active(&mut self, now: Instant, active: bool, rng: &mut Rng) {
        match (active, self.next) {
            (true, None) => self.schedule(now, AFTER_JOINING, 1, rng),
            (false, _) => *self = Self::default(),
            _ => {}
        }
    }

    pub fn on_loss(&mut self, now: Instant) {
        self.next =
            Some((self.next.map_or(now + AFTER_LOSS, |(at, _)| at.min(now + AFTER_LOSS)), 0));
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
    pub fn take_round(&mut self, now: Instant, in_need: bool, rng: &mut Rng) -> Option<u32> {
        let (_, round) = self.next.filter(|&(at, _)| at <= now)?;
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
