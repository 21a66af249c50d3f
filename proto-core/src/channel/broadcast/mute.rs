//! An origin that the application does not want to hear.
//!
//! We stop asking for it, but only while no neighbour gets it from us: one member's choice must not
//! cost another its messages. Where there is a rule, the origin's own neighbours go on as well, so that a
//! cheat does not escape a proof by being muted.

use core::time::Duration;

use tracing::debug;

use super::{
    neighbour_index::indexed,
    redundancy::Sources,
    send_cursor::{Leaders, SendCursor},
};
use crate::base::time::Instant;

/// A neighbour that stays behind another for this long may have no way to the origin but through
/// us.
const STRANDED_AFTER: Duration = Duration::from_secs(5);
/// How long it may take to fetch what was said meanwhile. Liars can hide nothing for longer.
const LONGEST_QUIET: Duration = Duration::from_secs(30);

/// Where the neighbour that is furthest behind has stood, and since when.
#[derive(Clone, Copy)]
struct Slowest {
    position: u64,
    since: Instant,
}

/// Whether one stream is muted, and whether we still ask for it.
#[derive(Default)]
pub struct Mute {
    /// Whether the application has muted the origin.
    is_on: bool,
    is_paused: bool,
    /// The bundles before this were published while it was muted, and are fetched only for the
    /// chain.
    quiet_until: u64,
    unmuted_at: Instant,
    slowest: Option<Slowest>,
}

impl Mute {
    /// Whether the neighbours have been told not to send the origin.
    pub fn is_paused(&self) -> bool {
        self.is_paused
    }

    /// `cursor_to_origin` is the send cursor of the origin itself, if it is a neighbour.
    pub fn set(
        &mut self,
        now: Instant,
        is_on: bool,
        send_cursors: &[SendCursor],
        cursor_to_origin: Option<&SendCursor>,
    ) {
        if self.is_paused && !is_on {
            // We go by the second furthest neighbour, since one liar could otherwise hide all that
            // is to come. The origin can hide only its own messages.
            self.quiet_until = match cursor_to_origin {
                Some(cursor) => cursor.has.next,
                None => Leaders::among(send_cursors).second,
            };
            self.unmuted_at = now;
        }
        self.is_on = is_on;
    }

    /// Whether the bundles before `next` were published while muted, and so are not delivered.
    pub fn hides_all_before(&self, next: u64) -> bool {
        self.quiet_until != 0 && next <= self.quiet_until
    }

    /// Whether a neighbour gets the origin from us, or seems to have no other way to it.
    fn is_needed(&mut self, now: Instant, send_cursors: &[SendCursor]) -> bool {
        let furthest = send_cursors.iter().map(|cursor| cursor.has.next).max();
        let listeners = send_cursors.iter().filter(|cursor| !cursor.has_muted());
        let least = listeners.map(|cursor| cursor.has.next).min();
        let position = least.filter(|&least| Some(least) < furthest);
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

    /// Stops or resumes the sources, as the neighbours' needs have changed. We `must_check` an
    /// origin that is our neighbour in a channel with a rule.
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
        if !was_paused && !self.is_paused {
            return;
        }
        let has_changed = self.is_paused != was_paused;
        if has_changed {
            debug!(is_paused = self.is_paused, "changed whether we ask for a muted origin");
        }
        for (neighbour, cursor) in indexed(send_cursors) {
            if self.is_paused {
                sources.stop(neighbour);
            } else {
                sources.ask(neighbour);
            }
            if has_changed {
                cursor.owes_digest = true;
            }
        }
    }
}
