//! When a member with relayed edges tries to trade one for direct ones.
//!
//! A newcomer is linked in before it knows its NAT, and a hole is filled by whoever is at hand. This
//! mends both afterwards: briskly at first, and then ever more rarely, since there may be too few
//! open members to go round.

use core::time::Duration;

use rand::RngExt;

use crate::base::{random::Rng, time::Instant};

/// Longer than a walk and its handshakes.
const PAUSE: Duration = Duration::from_secs(3);
const BRISK_TURNS: u32 = 8;
/// One turn is forgotten in this time.
const MEMORY: Duration = Duration::from_secs(300);

#[derive(Default)]
pub struct Improving {
    next: Option<Instant>,
    turns: u32,
    last: Instant,
}

impl Improving {
    pub fn set_active(&mut self, now: Instant, active: bool, rng: &mut Rng) {
        if !active {
            self.next = None;
        } else if self.next.is_none() {
            let pause = PAUSE * (1 << self.turns.saturating_sub(BRISK_TURNS).min(10));
            self.next = Some(now.max(self.last + pause) + PAUSE * rng.random_range(8..24) / 64);
        }
    }

    pub fn deadline(&self) -> Option<Instant> {
        self.next
    }

    pub fn take_turn(&mut self, now: Instant) -> bool {
        let is_due = self.next.take_if(|at| *at <= now).is_some();
        if is_due {
            let forgotten = (now - self.last).div_duration_f64(MEMORY) as u32;
            (self.turns, self.last) = (self.turns.saturating_sub(forgotten) + 1, now);
        }
        is_due
    }
}
