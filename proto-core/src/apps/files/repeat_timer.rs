//! When to broadcast something that is said only on request, and not too often.

use core::time::Duration;

use crate::Instant;

/// The least time between two broadcasts of one thing, however often it is asked for.
pub const MIN_REPEAT_INTERVAL: Duration = Duration::from_secs(3);

#[derive(Default)]
pub struct RepeatTimer {
    due: Option<Instant>,
    last_sent: Option<Instant>,
}

impl RepeatTimer {
    /// Plans a broadcast for `at` or as soon after as is allowed, unless one is planned.
    pub fn request(&mut self, at: Instant) {
        if self.due.is_some() {
            return;
        }
        self.due = Some(match self.last_sent {
            Some(last_sent) => at.max(last_sent + MIN_REPEAT_INTERVAL),
            None => at,
        });
    }

    /// This member or another has made the broadcast.
    pub fn on_sent(&mut self, now: Instant) {
        self.due = None;
        self.last_sent = Some(now);
    }

    /// Returns whether the broadcast is due, and if so counts it as sent.
    pub fn take_due(&mut self, now: Instant) -> bool {
        let is_due = self.due.is_some_and(|at| at <= now);
        if is_due {
            self.on_sent(now);
        }
        is_due
    }

    pub fn is_pending(&self) -> bool {
        self.due.is_some()
    }
}
