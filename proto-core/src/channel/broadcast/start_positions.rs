//! A newcomer's wait to hear where each origin stands.
//!
//! One neighbour is asked at a time, since the answer can be long.

use core::time::Duration;

use super::neighbour::Neighbour;
use crate::base::time::Instant;

const ASK_ANOTHER: Duration = Duration::from_secs(2);
/// After this many waits in vain, the neighbours are taken to be newcomers themselves.
const STRANDED_AFTER: u8 = 5;

#[derive(Default)]
pub struct StartWait {
    /// A founder starts at the beginning of everything, unless it finds a channel that is running.
    pub is_founder: bool,
    deadline: Option<Instant>,
    waits: u8,
}

impl StartWait {
    /// Asks someone, if nobody is being waited for.
    pub fn ask(&mut self, now: Instant, neighbours: &mut [Neighbour]) {
        let is_waiting = neighbours.iter().any(|it| it.asked_for_starts.is_some());
        if neighbours.is_empty() {
            (self.deadline, self.waits) = (None, 0);
        } else if !is_waiting || self.deadline.is_some_and(|at| at <= now) {
            self.waits = self.waits.saturating_add(is_waiting.into());
            self.deadline = Some(now + ASK_ANOTHER);
            if let Some(next) = neighbours.iter_mut().find(|it| it.asked_for_starts.is_none()) {
                next.asked_for_starts = Some(false);
            }
        }
    }

    pub fn on_progress(&mut self, now: Instant) {
        (self.deadline, self.waits) = (Some(now + ASK_ANOTHER), 0);
    }

    /// Whether we found the channel and everyone else is waiting for us.
    pub fn is_ours_to_found(&self, neighbours: &[Neighbour]) -> bool {
        self.is_founder && !neighbours.is_empty() && neighbours.iter().all(|it| it.starts.is_some())
    }

    pub fn is_stranded(&self) -> bool {
        self.waits >= STRANDED_AFTER
    }

    pub fn deadline(&self) -> Option<Instant> {
        self.deadline
    }
}
