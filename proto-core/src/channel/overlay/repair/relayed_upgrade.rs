//! When a member with relayed edges tries to trade one for direct ones.
//!
//! A newcomer is linked in before it knows its NAT, and a hole is filled by whoever is at hand. The
//! trades mend both afterwards: briskly at first, and then ever more rarely, since there may be too
//! few open members to go round.

use core::time::Duration;

use rand::RngExt;

use crate::base::{backoff::Backoff, random::Rng, time::Instant};

/// Longer than a walk and its handshakes.
const BRISK_PAUSE: Duration = Duration::from_secs(3);
/// The pause starts to double after this many turns.
const BRISK_TURNS: u32 = 8;
const BETWEEN_TURNS: Backoff = Backoff::new(BRISK_PAUSE, 10);
/// One turn is forgotten in this time.
const TURN_MEMORY: Duration = Duration::from_secs(300);

#[derive(Default)]
pub struct RelayedUpgrade {
    next_turn_at: Option<Instant>,
    /// The turns that have been taken, and not yet forgotten.
    turns: u32,
    last_turn_at: Instant,
}

impl RelayedUpgrade {
    pub fn set_active(&mut self, now: Instant, is_active: bool, rng: &mut Rng) {
        if !is_active {
            self.next_turn_at = None;
        } else if self.next_turn_at.is_none() {
            let pause = BETWEEN_TURNS.after(self.turns.saturating_sub(BRISK_TURNS)).delay();
            let jitter = BRISK_PAUSE * rng.random_range(8..24) / 64;
            self.next_turn_at = Some(now.max(self.last_turn_at + pause) + jitter);
        }
    }

    pub fn deadline(&self) -> Option<Instant> {
        self.next_turn_at
    }

    /// Returns whether a turn is due, and if so counts it.
    pub fn take_turn(&mut self, now: Instant) -> bool {
        if self.next_turn_at.is_none_or(|at| now < at) {
            return false;
        }
        let forgotten = (now - self.last_turn_at).div_duration_f64(TURN_MEMORY) as u32;
        self.turns = self.turns.saturating_sub(forgotten) + 1;
        self.last_turn_at = now;
        self.next_turn_at = None;
        true
    }
}
