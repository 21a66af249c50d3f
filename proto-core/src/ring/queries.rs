//! What this node has asked of the ring, and is waiting for.

use alloc::{
    boxed::Box,
    collections::{BTreeMap, VecDeque},
    vec::Vec,
};
use core::time::Duration;

use super::{Instance, enumerate::Census, merkle::Item, router::Target};
use crate::{
    base::{
        ids::ChannelId,
        time::{Deadlines, Instant},
    },
    wire::ring::{Certificate, Id, NameKey},
};

/// A search whose response has not come by then has been lost, or is stuck behind the dead.
const RETRY: Duration = Duration::from_secs(4);
/// How soon a search that ended in doubt is made again.
const RETRY_IN_DOUBT: Duration = Duration::from_secs(1);
pub const PATIENCE: Duration = Duration::from_secs(20);
/// Searches on their way at once. The rest wait their turn.
const AT_ONCE: usize = 64;

pub enum Kind {
    /// With how many instances are wanted.
    Name(NameKey, usize),
    /// Any node.
    Seed,
    Announce(Id),
    /// Leaves a certificate of ours with its keepers.
    Lodge(Box<Certificate>),
    /// Looks for the keeper of the first holder of a name, which knows the other guests.
    Keeper {
        first: Box<Certificate>,
        limit: usize,
        hops: u8,
    },
    /// Only for what is learnt on the way. The first id is the target, and the second is shown.
    Probe(Id, Option<Id>),
    Store(Id, Option<ChannelId>),
    /// These wait for something else than a response.
    Census(Census, u8),
    Placing(Id),
    Payload,
    Keys(Keys),
}

pub struct Keys {
    pub keys: Vec<Id>,
    pub holders: BTreeMap<Id, Vec<Instance>>,
    /// Once the receipt has come: for each key, whether it was reached and found.
    pub receipt: Option<BTreeMap<Item, (bool, bool)>>,
}

pub struct Query {
    pub kind: Kind,
    /// Whether the application is waiting for the answer.
    pub is_owed: bool,
    pub entrance: Option<Target>,
    /// Whether its last request left no pointer, because we did not know our address.
    pub is_blind: bool,
    /// `None` until it has had its turn.
    pub until: Option<Instant>,
}

impl Kind {
    pub fn is_search(&self) -> bool {
        !matches!(self, Self::Census(..) | Self::Placing(_) | Self::Payload | Self::Keys(_))
    }
}

pub struct Queries {
    pub open: BTreeMap<u64, Query>,
    waiting: VecDeque<u64>,
    timers: Deadlines<u64>,
}

impl Queries {
    pub fn new() -> Self {
        Self { open: BTreeMap::new(), waiting: VecDeque::new(), timers: Deadlines::new() }
    }

    pub fn add(&mut self, number: u64, query: Query) {
        match (query.kind.is_search(), query.is_owed) {
            // The application's questions go ahead of our own renewals.
            (true, true) if !matches!(query.kind, Kind::Store(..)) => {
                self.waiting.push_front(number)
            }
            (true, _) => self.waiting.push_back(number),
            (false, _) => self.timers.set(number, query.until),
        }
        self.open.insert(number, query);
    }

    pub fn remove(&mut self, number: u64) -> Option<Query> {
        self.timers.set(number, None);
        self.open.remove(&number)
    }

    /// The next search that may start.
    pub fn take_turn(&mut self, now: Instant) -> Option<u64> {
        let searching =
            || self.timers.keys().filter(|it| self.open[it].kind.is_search()).take(AT_ONCE).count();
        let number = self.waiting.front().copied().filter(|_| searching() < AT_ONCE)?;
        self.waiting.pop_front();
        self.open.entry(number).and_modify(|query| query.until = Some(now + PATIENCE));
        Some(number)
    }

    pub fn on_sent(&mut self, now: Instant, number: u64) {
        self.wake_at(number, now + RETRY);
    }

    pub fn on_doubt(&mut self, now: Instant, number: u64) {
        self.wake_at(number, now + RETRY_IN_DOUBT);
    }

    pub fn wake_at(&mut self, number: u64, at: Instant) {
        self.timers.set(number, Some(at).filter(|_| self.open.contains_key(&number)));
    }

    pub fn deadline(&self) -> Option<Instant> {
        self.timers.first()
    }

    pub fn take_due(&mut self, now: Instant) -> Vec<u64> {
        self.timers.take_due(now).into_iter().map(|(_, number)| number).collect()
    }
}
