//! An origin that the application does not want to hear.
//!
//! We stop asking for it, but only while no neighbour gets it from us: one member's choice must not
//! cost another its messages. Where there is a rule, the origin's own neighbours go on as well, so that a
//! cheat does not escape a proof by being muted.

use core::time::Duration;

use tracing::debug;

use super::{redundancy::Sources, send_cursor::Feed};
use crate::base::time::Instant;

/// A neighbour that stays behind another for this long may have no way to the origin but through us.
const STRANDED_AFTER: Duration = Duration::from_secs(5);
/// How long it may take to fetch what was said meanwhile. Liars can hide nothing for longer.
const LONGEST_QUIET: Duration = Duration::from_secs(30);

/// Where the neighbour that is furthest behind has stood, and since when.
#[derive(Clone, Copy)]
struct Laggard {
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
    laggard: Option<Laggard>,
}

impl Mute {
    /// Whether the neighbours have been told not to send it.
    pub fn is_paused(&self) -> bool {
        self.is_paused
    }

    /// `origins` is the feed of the origin itself, if it is a neighbour.
    pub fn set(&mut self, now: Instant, is_on: bool, feeds: &[Feed], origins: Option<&Feed>) {
        if self.is_paused && !is_on {
            // By the second furthest, since one liar could otherwise hide all that is to come. The
            // origin can hide only its own.
            let (mut furthest, mut second) = (0, 0);
            for feed in feeds {
                second = second.max(furthest.min(feed.has.next));
                furthest = furthest.max(feed.has.next);
            }
            self.quiet_until = origins.map_or(second, |feed| feed.has.next);
            self.unmuted_at = now;
        }
        self.is_on = is_on;
    }

    fn is_needed(&mut self, now: Instant, feeds: &[Feed]) -> bool {
        let furthest = feeds.iter().map(|feed| feed.has.next).max();
        let listeners = feeds.iter().filter(|feed| !feed.has_muted());
        let position =
            listeners.map(|feed| feed.has.next).min().filter(|&least| Some(least) < furthest);
        self.laggard = position.map(|position| {
            let same = self.laggard.filter(|laggard| laggard.position == position);
            same.unwrap_or(Laggard { position, since: now })
        });
        feeds.iter().any(Feed::is_flowing)
            || self.laggard.is_some_and(|laggard| now - laggard.since >= STRANDED_AFTER)
    }

    pub fn deadline(&self) -> Option<Instant> {
        self.laggard.filter(|_| self.is_paused).map(|laggard| laggard.since + STRANDED_AFTER)
    }

    /// Stops or resumes the sources, as the neighbours' needs have changed.
    pub fn update(
        &mut self,
        now: Instant,
        feeds: &mut [Feed],
        sources: &mut Sources,
        must_check: bool,
    ) {
        if now - self.unmuted_at > LONGEST_QUIET {
            self.quiet_until = 0;
        }
        let was_paused = self.is_paused;
        self.is_paused = self.is_on && !must_check && !self.is_needed(now, feeds);
        if self.is_paused != was_paused {
            debug!(is_paused = self.is_paused, "changed whether we ask for a muted origin");
        }
        for (seat, feed) in feeds.iter_mut().enumerate() {
            match (was_paused, self.is_paused) {
                (false, false) => return,
                (true, false) => sources.ask(seat),
                (_, true) => sources.stop(seat),
            }
            feed.owes_digest |= self.is_paused != was_paused;
        }
    }
}
