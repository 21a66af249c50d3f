//! Which notes each neighbour has yet to be sent, and how fast it gets them.
//!
//! Every note floods the channel, so one member could fill all lines with them. Each key therefore has
//! a budget, and so has each link, on which the notes of trusted and long-standing members go first.

use alloc::collections::{BTreeMap, BTreeSet};

use crate::{
    base::{
        identity::PeerId,
        time::{Deadlines, Instant, earliest},
        token_bucket::{ByteRate, TokenBucket},
    },
    wire::{bundle::Origin, packet::LinkId},
};

/// Several of the largest notes at once, and then twice what their renewals need.
const PER_KEY: ByteRate = ByteRate { per_sec: 2 << 10, burst: 16 << 10 };
/// Eighty new members a second. Renewals need a twentieth of it.
const PER_LINK: ByteRate = ByteRate { per_sec: 16 << 10, burst: 16 << 10 };

/// The order in which notes are sent. It is also the order in which they keep their places.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct Seniority {
    pub is_untrusted: bool,
    /// Counts up with each origin that is new here.
    pub arrival: u64,
    pub origin: Origin,
}

#[derive(Default)]
struct Queue {
    /// What we had before it was a neighbour, which needs no budget.
    backlog: BTreeSet<Seniority>,
    news: BTreeSet<Seniority>,
    sent: TokenBucket,
}

pub struct Spreading {
    queues: BTreeMap<LinkId, Queue>,
    keys: BTreeMap<PeerId, TokenBucket>,
    /// Notes that wait for their key's budget.
    deferred: Deadlines<Seniority>,
    /// When a note that waits for a link's budget may go.
    resume_at: Option<Instant>,
}

impl Spreading {
    pub fn new() -> Self {
        Self {
            queues: BTreeMap::new(),
            keys: BTreeMap::new(),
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
        if self.keys.len() >= 2 * super::MAX_NOTES {
            self.keys.retain(|_, allowance| !allowance.is_unused(now));
            // Made-up keys are held back by the links' budgets, so forgetting some costs little.
            while self.keys.len() > super::MAX_NOTES {
                self.keys.pop_first();
            }
        }
        let spent = self.keys.entry(note.origin.peer).or_default().spend(now, size, PER_KEY);
        self.deferred.set(note, spent.err());
        for queue in self.queues.values_mut().filter(|_| spent.is_ok()) {
            queue.news.insert(note);
        }
    }

    /// Notes that `link` does not need the note. Returns whether it was owed it.
    pub fn cancel_for(&mut self, link: LinkId, note: Seniority) -> bool {
        let queue = self.queues.get_mut(&link);
        queue.is_some_and(|queue| queue.backlog.remove(&note) | queue.news.remove(&note))
    }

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
        let (&note, room_at) = (queue.news.first()?, queue.sent.room_at(PER_LINK));
        if now < room_at {
            self.resume_at = earliest([self.resume_at, Some(room_at)]);
            return None;
        }
        Some(note)
    }

    pub fn on_sent(&mut self, now: Instant, link: LinkId, note: Seniority, size: usize) {
        let Some(queue) = self.queues.get_mut(&link) else { return };
        queue.news.remove(&note);
        if !queue.backlog.remove(&note) {
            // `next_for` has seen to it that there is room.
            _ = queue.sent.spend(now, size, PER_LINK);
        }
    }

    pub fn deadline(&self) -> Option<Instant> {
        earliest([self.deferred.first(), self.resume_at])
    }

    /// Returns the notes to try to spread again.
    pub fn handle_timeout(&mut self, now: Instant) -> impl Iterator<Item = Seniority> + use<> {
        self.resume_at.take_if(|at| *at <= now);
        self.deferred.take_due(now).into_iter().map(|(_, note)| note)
    }
}
