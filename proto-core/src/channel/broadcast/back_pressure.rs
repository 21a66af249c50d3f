//! Back-pressure for one origin.
//!
//! A member releases a bundle once its readers, which are the application and the neighbours that
//! it sends to, have taken it. It is sent one window beyond that, so a slow reader slows each hop
//! back to `publish`. Credit is per origin because an origin's paths form a tree: a wait can never
//! go round in a circle.

use core::time::Duration;

use super::log::Log;
use crate::base::time::Instant;

/// How far a member is sent beyond what it has released, in log cost. It allows one origin 10 MB/s
/// on a link with a round trip of 100 ms.
pub const WINDOW: u64 = 1 << 20;
/// No correct neighbour sends a bundle with this much unreleased before it.
pub const CREDIT_LIMIT: u64 = 4 * WINDOW;
/// A source that has dropped bundles takes each for the largest, so it must hear after this many.
const MAX_UNTOLD: u64 = 32;
/// How long a reader may hold up the others before it is left to catch up from the log.
const PATIENCE: Duration = Duration::from_secs(2);

/// How far the readers of one stream have got.
#[derive(Default)]
pub struct BackPressure {
    /// The first bundle that is not released. A reader before it has been left behind, and holds
    /// nobody up until it is back.
    pub released: u64,
    /// What the sources were last told of `released`.
    told: u64,
    /// Since when the slowest reader has held up the others.
    held_since: Option<Instant>,
}

impl BackPressure {
    /// Returns whether enough has been released that the sources should hear of it. Readers can get
    /// no further than `end`.
    pub fn update(
        &mut self,
        now: Instant,
        log: &Log,
        end: u64,
        readers: impl Iterator<Item = u64>,
    ) -> bool {
        // A source counts bundles that it has dropped, so many small ones hold it up too.
        let holds_up = |reader: u64| {
            log.cost_between(reader, end) >= WINDOW / 2 || end.saturating_sub(reader) >= MAX_UNTOLD
        };
        let overdue = self.deadline().is_some_and(|at| at <= now);
        let released = self.released.max(log.floor());
        let waited_for = readers.filter(|&at| at >= released && !(overdue && holds_up(at)));
        self.released = waited_for.fold(end, u64::min);
        if holds_up(self.released) {
            self.held_since.get_or_insert(now);
        } else {
            self.held_since = None;
        }
        let is_news = log.cost_between(self.told, self.released) >= WINDOW / 4
            || self.released >= self.told + MAX_UNTOLD;
        if is_news || self.told < log.floor() {
            self.told = self.released;
            return true;
        }
        false
    }

    /// Whether the origin itself may sign another bundle, when its fastest neighbour is at `lead`.
    ///
    /// The origin keeps close to that neighbour, so that neighbours which are equally slow are not
    /// all left behind.
    pub fn admits_more(&self, log: &Log, lead: u64) -> bool {
        log.cost_from(lead) < WINDOW / 4 && log.cost_from(self.released) < WINDOW
    }

    pub fn deadline(&self) -> Option<Instant> {
        self.held_since.map(|since| since + PATIENCE)
    }
}
