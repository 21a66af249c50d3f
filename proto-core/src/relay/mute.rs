//! An origin that the application does not want to hear.
//!
//! We stop asking for it, but only while no neighbour gets it from us: one member's choice must not
//! cost another its messages. Where there is a rule, the origin's own neighbours go on as well, so that a
//! cheat does not escape a proof by being muted.

use tracing::debug;

use super::{feed::Feed, redundancy::Sources};

#[derive(Default)]
pub struct Mute {
    is_on: bool,
    is_paused: bool,
    /// The bundles before this were published while it was muted, and are fetched only for the chain.
    pub quiet_until: u64,
}

impl Mute {
    /// Whether the neighbours have been told not to send it.
    pub fn is_paused(&self) -> bool {
        self.is_paused
    }

    /// `origins` is the feed of the origin itself, if it is a neighbour.
    pub fn set(&mut self, is_on: bool, feeds: &[Feed], origins: Option<&Feed>) {
        if self.is_paused && !is_on {
            // By the second furthest, since one liar could otherwise hide all that is to come. The
            // origin can hide only its own.
            let (mut furthest, mut second) = (0, 0);
            for feed in feeds {
                second = second.max(furthest.min(feed.has.next));
                furthest = furthest.max(feed.has.next);
            }
            self.quiet_until = origins.map_or(second, |feed| feed.has.next);
        }
        self.is_on = is_on;
    }

    /// Stops or resumes the sources, as the neighbours' needs have changed.
    pub fn update(&mut self, feeds: &mut [Feed], sources: &mut Sources, must_check: bool) {
        let was_paused = self.is_paused;
        self.is_paused = self.is_on && !must_check && !feeds.iter().any(Feed::is_flowing);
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
