//! A newcomer's wait to hear where each origin stands.
//!
//! One neighbour is asked at a time, since the answer can be long.

use core::time::Duration;

use tracing::debug;

use super::{
    neighbour::{Neighbour, StartsRequest},
    streams::Streams,
};
use crate::base::time::Instant;

/// How long the neighbours that have been asked may say nothing before one more is.
const ASK_ANOTHER: Duration = Duration::from_secs(2);
/// After this many waits in vain, the neighbours are taken to be newcomers themselves.
const STRANDED_AFTER: u8 = 5;

/// The state of a member that does not yet know where each origin starts for it.
#[derive(Default)]
pub struct StartWait {
    /// A founder starts at the beginning of everything, unless it finds a channel that is running.
    pub is_founder: bool,
    deadline: Option<Instant>,
    /// How many waits in a row have been in vain.
    waits: u8,
}

impl StartWait {
    /// Asks someone, if nobody is being waited for.
    fn ask(&mut self, now: Instant, neighbours: &mut [Neighbour]) {
        if neighbours.is_empty() {
            self.deadline = None;
            self.waits = 0;
            return;
        }
        if neighbours.iter().any(Neighbour::is_asked_for_starts) {
            if self.deadline.is_none_or(|at| now < at) {
                return;
            }
            self.waits = self.waits.saturating_add(1);
            debug!(waits = self.waits, "no neighbour has told us where to start yet");
        }
        self.deadline = Some(now + ASK_ANOTHER);
        if let Some(next) = neighbours.iter_mut().find(|neighbour| !neighbour.is_asked_for_starts())
        {
            debug!(peer = ?next.remote.peer(), "asking a neighbour where to start");
            next.starts_request = StartsRequest::Due;
        }
    }

    /// Notes that a page of the answer has come.
    pub fn on_progress(&mut self, now: Instant) {
        self.deadline = Some(now + ASK_ANOTHER);
        self.waits = 0;
    }

    /// Whether we are the founder, and every neighbour is waiting to hear from us where to start.
    fn is_ours_to_found(&self, neighbours: &[Neighbour]) -> bool {
        self.is_founder
            && !neighbours.is_empty()
            && neighbours.iter().all(|neighbour| neighbour.starts_owed_from.is_some())
    }

    pub fn is_stranded(&self) -> bool {
        self.waits >= STRANDED_AFTER
    }

    pub fn deadline(&self) -> Option<Instant> {
        self.deadline
    }
}

/// Ends the wait of a founder that all its neighbours are waiting for, or else asks one of them.
pub fn pursue(now: Instant, start: &mut Option<StartWait>, streams: &mut Streams) {
    let Some(wait) = start else { return };
    if wait.is_ours_to_found(&streams.neighbours) {
        debug!("starting from the beginning: every neighbour is waiting for us");
        *start = None;
    } else {
        wait.ask(now, &mut streams.neighbours);
        streams.needs_poll = true;
    }
}
