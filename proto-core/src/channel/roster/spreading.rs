//! Which notes each neighbour has yet to be sent, and how fast it gets them.
//!
//! Every note floods the channel, so one member could fill all lines with them. Each key therefore has
//! a budget, and so has each link, on which the notes of trusted and long-standing members go first.

use alloc::collections::{BTreeMap, BTreeSet};

use tracing::debug;

use super::{entry::Seniority, limits::MAX_NOTES};
use crate::{
    base::{
        deadlines::Deadlines,
        identity::PeerId,
        time::{Instant, earliest},
        token_bucket::{ByteRate, TokenBucket},
    },
    wire::packet::LinkId,
};

/// Several of the largest notes at once, and then twice what their renewals need.
const PER_KEY: ByteRate = ByteRate { per_sec: 2 << 10, burst: 16 << 10 };
/// Eighty new members a second. Renewals need a twentieth of it.
const PER_LINK: ByteRate = ByteRate { per_sec: 16 << 10, burst: 16 << 10 };

/// The notes that one neighbour is owed.
#[derive(Default)]
struct Queue {
    /// What we had before the peer became a neighbour, which needs no budget.
    backlog: BTreeSet<Seniority>,
    /// What has come since.
    news: BTreeSet<Seniority>,
    budget: TokenBucket,
}

pub struct Spreading {
    queues: BTreeMap<LinkId, Queue>,
    key_budgets: BTreeMap<PeerId, TokenBucket>,
    /// Notes that wait for their key's budget.
    deferred: Deadlines<Seniority>,
    /// When a note that waits for a link's budget may go.
    resume_at: Option<Instant>,
}

impl Spreading {
    pub fn new() -> Self {
        Self {
            queues: BTreeMap::new(),
            key_budgets: BTreeMap::new(),
            deferred: Deadlines::new(),
            resume_at: None,
        }
    }

    pub fn attach(&mut self, link: LinkId, backlog: BTreeSet<Seniority>) {
        self.queues.insert(link, Queue { backlog, ..Queue::default() });
    }

    pub fn detach(&mut self, link: LinkId) {
        self.queues.remove(&link);
    }

    pub fn is_attached(&self, link: LinkId) -> bool {
        self.queues.contains_key(&link)
    }

    /// Owes every neighbour a note of `size` bytes, as soon as its key has the budget.
    pub fn spread(&mut self, now: Instant, note: Seniority, size: usize) {
        self.limit_key_budgets(now);
        let budget = self.key_budgets.entry(note.origin.peer).or_default();
        match budget.spend(now, size, PER_KEY) {
            Ok(()) => {
                self.deferred.set(note, None);
                for queue in self.queues.values_mut() {
                    queue.news.insert(note);
                }
            }
            Err(room_at) => {
                debug!(author = ?note.origin.peer, wait = ?(room_at - now), "deferred a note: its key's budget is spent");
                self.deferred.set(note, Some(room_at));
            }
        }
    }

    fn limit_key_budgets(&mut self, now: Instant) {
        if self.key_budgets.len() < 2 * MAX_NOTES {
            return;
        }
        self.key_budgets.retain(|_, budget| !budget.is_unused(now));
        // Made-up keys are held back by the links' budgets, so forgetting some costs little.
        while self.key_budgets.len() > MAX_NOTES {
            self.key_budgets.pop_first();
        }
    }

    /// Stops owing `link` the note. Returns whether the note was owed.
    pub fn cancel_for(&mut self, link: LinkId, note: Seniority) -> bool {
        let Some(queue) = self.queues.get_mut(&link) else { return false };
        let was_in_backlog = queue.backlog.remove(&note);
        let was_news = queue.news.remove(&note);
        was_in_backlog || was_news
    }

    /// Stops owing anyone the note.
    pub fn cancel(&mut self, note: Seniority) {
        self.deferred.set(note, None);
        for queue in self.queues.values_mut() {
            queue.backlog.remove(&note);
            queue.news.remove(&note);
        }
    }

    pub fn is_deferred(&self, note: Seniority) -> bool {
        self.deferred.contains(note)
    }

    /// The note that `link` may be sent now.
    pub fn next_for(&mut self, now: Instant, link: LinkId) -> Option<Seniority> {
        let queue = self.queues.get(&link)?;
        if let Some(&note) = queue.backlog.first() {
            return Some(note);
        }
        let note = *queue.news.first()?;
        let room_at = queue.budget.room_at(PER_LINK);
        if now < room_at {
            self.resume_at = earliest([self.resume_at, Some(room_at)]);
            return None;
        }
        Some(note)
    }

    pub fn on_sent(&mut self, now: Instant, link: LinkId, note: Seniority, size: usize) {
        let Some(queue) = self.queues.get_mut(&link) else { return };
        queue.news.remove(&note);
        let was_in_backlog = queue.backlog.remove(&note);
        if !was_in_backlog {
            // `next_for` has seen to it that there is room.
            queue.budget.spend(now, size, PER_LINK).ok();
        }
    }

    pub fn deadline(&self) -> Option<Instant> {
        earliest([self.deferred.first(), self.resume_at])
    }

    /// Returns the notes to try to spread again.
    pub fn handle_timeout(&mut self, now: Instant) -> impl Iterator<Item = Seniority> + use<> {
        if self.resume_at.is_some_and(|at| at <= now) {
            self.resume_at = None;
        }
        self.deferred.take_due(now).into_iter().map(|(_, note)| note)
    }
}
