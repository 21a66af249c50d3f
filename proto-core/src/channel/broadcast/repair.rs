//! Asking for what a neighbour has shown and the usual source has not sent.
//!
//! While any neighbour claims to have more than we do, a timer runs here. Each time that it fires,
//! one more claimant is asked, or else those that have been asked are reminded. It stops only when
//! we have caught up, or each claimant has gone or has offered a skip, which [`super::gap`] takes up.

use core::time::Duration;

use tracing::debug;

use super::{
    neighbour_index::NeighbourIndex, offers::Offers, progress::Progress, redundancy::Sources,
    send_cursor::SendCursor, standings::Standings,
};
use crate::base::{
    backoff::Backoff,
    time::{Instant, earliest},
};

/// How long something may be on its way by the usual path, after a neighbour has shown it.
const FIRST_WAIT: Duration = Duration::from_millis(300);
/// The same under a rate limit, which keeps the cost of a second source small. So a source whose
/// own line is full, as a flooder's is, is soon replaced.
const FIRST_WAIT_IF_LIMITED: Duration = Duration::from_millis(40);
/// How long claimants that have been asked may send nothing of the origin before they are reminded.
const FIRST_REMINDER: Duration = Duration::from_secs(5);
/// Both waits double up to this, since more sources only harm a member whose own line is slow.
const MAX_DOUBLINGS: u32 = 4;
/// The wait is this many times as long while a source is in the middle of a large bundle.
const LARGE_BUNDLE_FACTOR: u32 = 8;
/// The wait is longer still if nobody is more than a few bundles ahead. Then all lines are about as
/// slow as the source's, and another source would only send the same again.
const NARROW_LEAD: u64 = 3;
const NARROW_LEAD_WAIT: Duration = Duration::from_secs(60);

/// What a neighbour that has not been asked has shown, and by when we should have it too.
#[derive(Clone, Copy)]
struct Watch {
    progress: Progress,
    since: Instant,
    due: Instant,
}

/// The wait for claimants that have all been asked, while we get no further.
#[derive(Clone, Copy)]
struct Reminder {
    /// The bundle that we have needed all this time.
    next: u64,
    due: Instant,
    backoff: Backoff,
}

/// The timers of one stream's repair.
#[derive(Default)]
pub struct Repair {
    watch: Option<Watch>,
    /// How many watches in a row have run out. Each doubles the wait.
    expired_watches: u32,
    reminder: Option<Reminder>,
}

impl Repair {
    /// Asks or reminds whoever is due, and sets the timers for what is still missing.
    pub fn update(
        &mut self,
        now: Instant,
        standings: Standings<'_>,
        offers: &Offers,
        sources: &mut Sources,
    ) {
        self.ask_further(now, standings, offers, sources);
        if self.watch.is_none() && standings.bundle_claimants(offers).next().is_some() {
            self.remind(now, standings, offers, sources);
        } else {
            self.reminder = None;
        }
    }

    /// How long a new watch lasts.
    fn wait(&self, standings: Standings<'_>) -> Duration {
        let is_cheap = standings.is_rate_limited && standings.has_small_bundles;
        let first = if is_cheap { FIRST_WAIT_IF_LIMITED } else { FIRST_WAIT };
        Backoff::new(first, MAX_DOUBLINGS).after(self.expired_watches).delay()
    }

    /// Asks one more neighbour if we are still behind what it showed a while ago.
    fn ask_further(
        &mut self,
        now: Instant,
        standings: Standings<'_>,
        offers: &Offers,
        sources: &mut Sources,
    ) {
        // With a gap in sight, nothing is on its way by the usual path.
        let must_ask_now = !offers.is_empty()
            && !standings.claimants(offers).any(|claimant| sources.is_asked(claimant));
        if must_ask_now {
            self.expired_watches = 0;
            ask_best(standings, offers, sources);
        } else if let Some(watch) = self.watch {
            if !watch.progress.exceeds(standings.own) {
                self.expired_watches = 0;
            } else if now < watch.due {
                return;
            } else if self.may_be_arriving(now, watch, standings, sources) {
                self.watch = Some(Watch { due: now + self.wait(standings), ..watch });
                return;
            } else {
                self.expired_watches = self.expired_watches.saturating_add(1);
                ask_best(standings, offers, sources);
            }
        } else if standings.claimants(offers).next().is_none() {
            self.expired_watches = 0;
            return;
        }
        self.watch = best_unasked(standings, offers, sources).map(|claimant| Watch {
            progress: standings.send_cursors[claimant].has,
            since: now,
            due: now + self.wait(standings),
        });
    }

    /// Whether a source seems to be in the middle of the bundle that we need, and may have longer.
    fn may_be_arriving(
        &self,
        now: Instant,
        watch: Watch,
        standings: Standings<'_>,
        sources: &Sources,
    ) -> bool {
        let is_close = |cursor: &SendCursor| cursor.has.next <= standings.own.next + NARROW_LEAD;
        let patience = if standings.send_cursors.iter().all(is_close) {
            NARROW_LEAD_WAIT
        } else {
            LARGE_BUNDLE_FACTOR * self.wait(standings)
        };
        let is_sending_large_bundle = |neighbour: NeighbourIndex| {
            !sources.is_pruned(neighbour)
                && standings.neighbours[neighbour].is_amid_large_bundle(now)
        };
        now - watch.since < patience
            && !standings.has_small_bundles
            && NeighbourIndex::all(standings.send_cursors.len()).any(is_sending_large_bundle)
    }

    /// A claimant that sends nothing may believe that we have what we dropped, or that we have no
    /// room.
    fn remind(
        &mut self,
        now: Instant,
        standings: Standings<'_>,
        offers: &Offers,
        sources: &mut Sources,
    ) {
        let next = standings.own.next;
        let backoff = match self.reminder.filter(|reminder| reminder.next == next) {
            None => Backoff::new(FIRST_REMINDER, MAX_DOUBLINGS),
            Some(reminder) if now < reminder.due => return,
            Some(reminder) => {
                for claimant in standings.bundle_claimants(offers) {
                    // A claimant that is sending other origins would most likely send a bundle
                    // twice.
                    let neighbour = &standings.neighbours[claimant];
                    let is_idle = now - neighbour.inflow.heard >= FIRST_REMINDER;
                    if is_idle || reminder.backoff.is_longest() {
                        debug!(peer = ?neighbour.remote.peer(), next, "asking a neighbour again");
                        sources.rewind(claimant);
                    }
                }
                reminder.backoff.doubled()
            }
        };
        self.reminder = Some(Reminder { next, due: now + backoff.delay(), backoff });
    }

    pub fn deadline(&self) -> Option<Instant> {
        earliest([self.watch.map(|watch| watch.due), self.reminder.map(|reminder| reminder.due)])
    }
}

/// The claimant that is furthest ahead, of those that have not been asked.
fn best_unasked(
    standings: Standings<'_>,
    offers: &Offers,
    sources: &Sources,
) -> Option<NeighbourIndex> {
    let unasked = standings.claimants(offers).filter(|&claimant| !sources.is_asked(claimant));
    unasked.max_by_key(|&claimant| standings.send_cursors[claimant].has.next)
}

fn ask_best(standings: Standings<'_>, offers: &Offers, sources: &mut Sources) {
    let Some(claimant) = best_unasked(standings, offers, sources) else { return };
    let remote = &standings.neighbours[claimant].remote;
    debug!(peer = ?remote.peer(), next = standings.own.next, "asking a neighbour that is ahead");
    sources.ask(claimant);
}
