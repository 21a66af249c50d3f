//! An origin that the application does not want to hear.
//!
//! We stop asking for it, but only while no neighbour gets it from us: one member's choice must not
//! cost another its messages. Where there is a rule, the origin's own neighbours go on as well, so that a
//! cheat does not escape a proof by being muted.

use core::time::Duration;

use tracing::debug;

use super::{redundancy::Sources, send_cursor::SendCursor};
use crate::base::time::Instant;

/// A neighbour that stays behind another for this long may have no way to the origin but through us.
const STRANDED_AFTER: Duration = Duration::from_secs(5);
/// How long it may take to fetch what was said meanwhile. Liars can hide nothing for longer.
const LONGEST_QUIET: Duration = Duration::from_secs(30);

/// Where the neighbour that is furthest behind has stood, and since when.
#[derive(Clone, Copy)]
struct Slowest {
    position: u64,
    since: Instant,
}

#[derive(Default)]
pub struct Mute {
    is_on: bool,
    is_paused: bool,
    /// The bundles before this were published while it was muted, and are fetched only for the chain.
    pub quiet_until: u64,
    unmuted_at: Instant,
    slowest: Option<Slowest>,
}

impl Mute {
    /// Whether the neighbours have been told not to send it.
    pub fn is_paused(&self) -> bool {
        self.is_paused
    }

    /// `origins` is the feed of the origin itself, if it is a neighbour.
    pub fn set(
        &mut self,
        now: Instant,
        is_on: bool,
        send_cursors: &[SendCursor],
        origins: Option<&SendCursor>,
    ) {
        if self.is_paused && !is_on {
            // By the second furthest, since one liar could otherwise hide all that is to come. The
            // origin can hide only its own.
            let (mut furthest, mut second) = (0, 0);
            for cursor in send_cursors {
                second = second.max(furthest.min(cursor.has.next));
                furthest = furthest.max(cursor.has.next);
            }
            self.quiet_until = origins.map_or(second, |cursor| cursor.has.next);
            self.unmuted_at = now;
        }
        self.is_on = is_on;
    }

    fn is_needed(&mut self, now: Instant, send_cursors: &[SendCursor]) -> bool {
        let furthest = send_cursors.iter().map(|cursor| cursor.has.next).max();
        let listeners = send_cursors.iter().filter(|cursor| !cursor.has_muted());
        let position =
            listeners.map(|cursor| cursor.has.next).min().filter(|&least| Some(least) < furthest);
        self.slowest = position.map(|position| {
            let same = self.slowest.filter(|slowest| slowest.position == position);
            same.unwrap_or(Slowest { position, since: now })
        });
        send_cursors.iter().any(SendCursor::is_flowing)
            || self.slowest.is_some_and(|slowest| now - slowest.since >= STRANDED_AFTER)
    }

    pub fn deadline(&self) -> Option<Instant> {
        self.slowest.filter(|_| self.is_paused).map(|slowest| slowest.since + STRANDED_AFTER)
    }

    /// Stops or resumes the sources, as the neighbours' needs have changed.
    pub fn update(
        &mut self,
        now: Instant,
        send_cursors: &mut [SendCursor],
        sources: &mut Sources,
        must_check: bool,
    ) {
        if now - self.unmuted_at > LONGEST_QUIET {
            self.quiet_until = 0;
        }
        let was_paused = self.is_paused;
        self.is_paused = self.is_on && !must_check && !self.is_needed(now, send_cursors);
        if self.is_paused != was_paused {
            debug!(is_paused = self.is_paused, "changed whether we ask for a muted origin");
        }
        for (seat, cursor) in send_cursors.iter_mut().enumerate() {
            match (was_paused, self.is_paused) {
                (false, false) => return,
                (true, false) => sources.ask(seat),
                (_, true) => sources.stop(seat),
            }
            cursor.owes_digest |= self.is_paused != was_paused;
        }
    }
}
