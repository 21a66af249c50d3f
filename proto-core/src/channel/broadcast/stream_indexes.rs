//! The indexes that say which streams need attention, so that nothing has to scan them all.

use alloc::collections::{BTreeSet, VecDeque};
use core::time::Duration;

use super::{
    indexed_times::IndexedTimes,
    stream::{Stream, sending},
};
use crate::{
    base::{deadlines::Deadlines, time::Instant},
    wire::bundle::Origin,
};

/// News is collected for this long, so that one digest covers many bundles.
const DIGEST_INTERVAL: Duration = Duration::from_millis(200);
/// Partners are told less often. They are many, and the neighbours are the first to be asked for repair.
const PARTNERS_DIGEST_INTERVAL: Duration = Duration::from_secs(2);
/// How many origins a stranger is shown.
const MAX_RECENT: usize = 8;

/// A stream that wants the channel searched.
pub struct SearchRequest {
    pub origin: Origin,
    pub since: Instant,
}

/// The streams that have moved since a round of digests.
pub struct News {
    origins: BTreeSet<Origin>,
    interval: Duration,
    /// When the next round is.
    pub due: Option<Instant>,
}

impl News {
    fn new(interval: Duration) -> Self {
        Self { origins: BTreeSet::new(), interval, due: None }
    }

    pub fn add(&mut self, now: Instant, origin: Origin) {
        self.origins.insert(origin);
        self.due.get_or_insert(now + self.interval);
    }

    /// The streams for a round that is due by `now`, or else none.
    pub fn take_due(&mut self, now: Instant) -> BTreeSet<Origin> {
        match self.due.take_if(|at| *at <= now) {
            Some(_) => core::mem::take(&mut self.origins),
            None => BTreeSet::new(),
        }
    }
}

/// The queues may still name a stream that has been forgotten. The tables of times do not.
pub struct StreamIndexes {
    /// Each stream's next deadline.
    pub timers: Deadlines<Origin>,
    /// When the oldest thing in each stream came that may be dropped for its age.
    pub ages: Deadlines<Origin>,
    /// The same for what the application has not read.
    pub unread_ages: Deadlines<Origin>,
    pub to_search: VecDeque<SearchRequest>,
    pub news: News,
    pub news_for_partners: News,
    /// The streams that last had news, from the newest.
    pub recent: VecDeque<Origin>,
    /// The streams that have something for the application. They take turns.
    pub readable: VecDeque<Origin>,
}

impl StreamIndexes {
    pub fn new() -> Self {
        Self {
            timers: Deadlines::new(),
            ages: Deadlines::new(),
            unread_ages: Deadlines::new(),
            to_search: VecDeque::new(),
            news: News::new(DIGEST_INTERVAL),
            news_for_partners: News::new(PARTNERS_DIGEST_INTERVAL),
            recent: VecDeque::new(),
            readable: VecDeque::new(),
        }
    }

    /// Follows a change to `stream`.
    pub fn on_changed(&mut self, now: Instant, stream: &mut Stream) {
        let origin = stream.origin;
        let after = IndexedTimes {
            deadline: stream.deadline(),
            oldest: stream.oldest(),
            oldest_unread: stream.oldest_unread(),
        };
        let before = core::mem::replace(&mut stream.indexed_times, after);
        // A timer that has fired is no longer in the table, even if its time has not changed.
        if before.deadline != after.deadline || before.deadline.is_some_and(|at| at <= now) {
            self.timers.set(origin, after.deadline);
        }
        if before.oldest != after.oldest {
            self.ages.set(origin, after.oldest);
        }
        if before.oldest_unread != after.oldest_unread {
            self.unread_ages.set(origin, after.oldest_unread);
        }
        if stream.gap.wants_search() && !stream.is_queued_for_search {
            stream.is_queued_for_search = true;
            self.to_search.push_back(SearchRequest { origin, since: now });
        }
        if sending::has_news(stream) && !stream.is_queued_for_digests {
            stream.is_queued_for_digests = true;
            self.news.add(now, origin);
        }
        if !stream.is_queued_for_reading && stream.is_readable() {
            stream.is_queued_for_reading = true;
            self.readable.push_back(origin);
        }
    }

    pub fn on_forgotten(&mut self, origin: Origin) {
        self.timers.set(origin, None);
        self.ages.set(origin, None);
        self.unread_ages.set(origin, None);
    }

    pub fn add_recent(&mut self, origin: Origin) {
        if !self.recent.contains(&origin) {
            self.recent.truncate(MAX_RECENT - 1);
            self.recent.push_front(origin);
        }
    }
}
