//! Whether a member's line can carry a copy of its messages for each partner.
//!
//! The checks ride on the traffic, so a silent member needs no timer for them.

use core::time::Duration;

use crate::base::{backoff::Backoff, time::Instant};

const CHECK_INTERVAL: Duration = Duration::from_millis(500);
/// So many checks in a row must find the line full, since one large message fills it for a moment.
const FULL_CHECKS: u8 = 3;
/// How long the member stays out of the mesh.
const REST: Backoff = Backoff::new(Duration::from_secs(15), 5);
/// After this long without a full line, the rests start afresh.
const RECOVERED: Duration = Duration::from_secs(300);

pub struct Uplink {
    next_check: Instant,
    full_checks: u8,
    rests_until: Instant,
    rest: Backoff,
}

impl Uplink {
    pub fn new() -> Self {
        Self { next_check: Instant::ZERO, full_checks: 0, rests_until: Instant::ZERO, rest: REST }
    }

    pub fn is_resting(&self, now: Instant) -> bool {
        now < self.rests_until
    }

    pub fn is_check_due(&self, now: Instant) -> bool {
        self.next_check <= now
    }

    /// Takes the result of a check. Returns until when to stay out of the mesh, if it is time to leave.
    pub fn on_check(&mut self, now: Instant, is_full: bool) -> Option<Instant> {
        let was_silent = now - self.next_check > CHECK_INTERVAL;
        self.next_check = now + CHECK_INTERVAL;
        if !is_full || was_silent {
            self.full_checks = 0;
        }
        self.full_checks += u8::from(is_full);
        if self.full_checks < FULL_CHECKS {
            return None;
        }
        if now - self.rests_until >= RECOVERED {
            self.rest = REST;
        }
        self.full_checks = 0;
        self.rests_until = now + self.rest.delay();
        self.rest = self.rest.doubled();
        Some(self.rests_until)
    }
}
