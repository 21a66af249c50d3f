//! Asking for what a neighbour has shown and the usual source has not sent.
//!
//! While any neighbour claims to have more than we do, a timer runs here. Each time that it fires,
//! one more claimant is asked, or else those that have been asked are reminded. It stops only when
//! we have caught up, or each claimant has gone or has offered a skip, which [`super::gap`] takes up.

use core::time::Duration;

use tracing::debug;

use super::{
    offers::Offers, progress::Progress, redundancy::Sources, send_cursor::SendCursor,
    standings::Standings,
};
use crate::base::time::{Instant, earliest};

/// How long something may be on its way by the usual path, after a neighbour has shown it.
const FIRST_WAIT: Duration = Duration::from_millis(300);
/// The same under a rate limit, which keeps the cost of a second source small. So a source whose own line
/// is full, as a flooder's is, is soon replaced.
const FIRST_WAIT_IF_LIMITED: Duration = Duration::from_millis(40);
/// How long claimants that have been asked may send nothing of the origin before they are reminded.
const FIRST_REMINDER: Duration = Duration::from_secs(5);
/// Both waits double up to this, since more sources only harm a member whose own line is slow.
const MAX_DOUBLINGS: u32 = 4;
/// The wait is this many times as long while a source is in the middle of a large bundle.
const LARGE_BUNDLE_FACTOR: u32 = 8;
/// It is longer still if nobody is more than a few bundles ahead. Then all lines are about as slow as the
/// source's, and another source would only send the same again.
const NARROW_LEAD: u64 = 3;
const NARROW_LEAD_WAIT: Duration = Duration::from_secs(60);

/// What a neighbour that has not been asked has shown, and by when we should have it too.
#[derive(Clone, Copy)]
struct Watch {
    progress: Progress,
    since: Instant,
    due: Instant,
}

/// Where we have stood since every claimant was asked.
#[derive(Clone, Copy)]
struct Reminder {
    at: u64,
    due: Instant,
    doublings: u32,
}

#[derive(Default)]
pub struct Repair {
    watch: Option<Watch>,
    doublings: u32,
    reminder: Option<Reminder>,
}

impl Repair {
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

    fn wait(&self, standings: Standings<'_>) -> Duration {
        let is_cheap = standings.is_rate_limited && standings.has_small_bundles;
        let first = if is_cheap { FIRST_WAIT_IF_LIMITED } else { FIRST_WAIT };
        first * (1 << self.doublings)
    }

    /// Asks one more neighbour if we are still behind what it showed a while ago.
    fn ask_further(
        &mut self,
        now: Instant,
        standings: Standings<'_>,
        offers: &Offers,
        sources: &mut Sources,
    ) {
        let best_unasked = |sources: &Sources| {
            let unasked = standings.claimants(offers).filter(|&seat| !sources.is_asked(seat));
            unasked.max_by_key(|&seat| standings.send_cursors[seat].has.next)
        };
        let is_asking =
            |sources: &Sources| standings.claimants(offers).any(|seat| sources.is_asked(seat));
        match self.watch {
            // With a gap in sight, nothing is on its way by the usual path.
            _ if !offers.is_empty() && !is_asking(sources) => {
                self.doublings = 0;
                if let Some(seat) = best_unasked(sources) {
                    sources.ask(seat);
                }
            }
            Some(watch) if !watch.progress.exceeds(standings.own) => self.doublings = 0,
            Some(watch) if now < watch.due => return,
            Some(watch) => {
                let is_at_work = |seat: usize| {
                    !sources.is_pruned(seat) && standings.neighbours[seat].is_amid_large_bundle(now)
                };
                let is_close =
                    |cursor: &SendCursor| cursor.has.next <= standings.own.next + NARROW_LEAD;
                let patience = match standings.send_cursors.iter().all(is_close) {
                    true => NARROW_LEAD_WAIT,
                    false => LARGE_BUNDLE_FACTOR * self.wait(standings),
                };
                let is_patient = now - watch.since < patience;
                if is_patient
                    && !standings.has_small_bundles
                    && (0..standings.send_cursors.len()).any(is_at_work)
                {
                    self.watch = Some(Watch { due: now + self.wait(standings), ..watch });
                    return;
                }
                self.doublings = MAX_DOUBLINGS.min(self.doublings + 1);
                if let Some(seat) = best_unasked(sources) {
                    sources.ask(seat);
                }
            }
            None if standings.claimants(offers).next().is_none() => {
                self.doublings = 0;
                return;
            }
            None => {}
        }
        let watch = |seat: usize| Watch {
            progress: standings.send_cursors[seat].has,
            since: now,
            due: now + self.wait(standings),
        };
        self.watch = best_unasked(sources).map(watch);
    }

    /// A claimant that sends nothing may believe that we have what we dropped, or that we have no room.
    fn remind(
        &mut self,
        now: Instant,
        standings: Standings<'_>,
        offers: &Offers,
        sources: &mut Sources,
    ) {
        let at = standings.own.next;
        let doublings = match self.reminder.filter(|reminder| reminder.at == at) {
            None => 0,
            Some(reminder) if now < reminder.due => return,
            Some(reminder) => {
                for seat in standings.bundle_claimants(offers) {
                    // One that is sending other origins would most likely send a bundle twice.
                    let neighbour = &standings.neighbours[seat];
                    if reminder.doublings == MAX_DOUBLINGS
                        || now - neighbour.inflow.heard >= FIRST_REMINDER
                    {
                        debug!(peer = ?neighbour.remote.peer(), next = at, "asking a neighbour again");
                        sources.rewind(seat);
                    }
                }
                MAX_DOUBLINGS.min(reminder.doublings + 1)
            }
        };
        self.reminder =
            Some(Reminder { at, due: now + FIRST_REMINDER * (1 << doublings), doublings });
    }

    pub fn deadline(&self) -> Option<Instant> {
        earliest([self.watch.map(|watch| watch.due), self.reminder.map(|reminder| reminder.due)])
    }
}
