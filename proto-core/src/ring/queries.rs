//! What this node has asked of the ring and is waiting for, with the timers and the queue of searches.

use alloc::{
    boxed::Box,
    collections::{BTreeMap, VecDeque},
    vec::Vec,
};
use core::time::Duration;

use rand::RngExt;

use super::{
    enumerate::Enumeration, forwarding::SPARE_HOPS, key_lookup::KeyLookup, outgoing::Target,
    pointers::Pointers, router::Router,
};
use crate::{
    base::{deadlines::Deadlines, ids::ChannelId, time::Instant},
    wire::ring::{Certificate, Id, NameKey, Purpose, Request},
};

/// A search whose response has not come by then has been lost, or is stuck behind dead nodes.
const RETRY: Duration = Duration::from_secs(4);
/// How soon a search that ended in doubt is made again.
const RETRY_IN_DOUBT: Duration = Duration::from_secs(1);
/// How long a query goes on trying.
pub const QUERY_TIMEOUT: Duration = Duration::from_secs(20);
/// How many searches may be on their way at once. The rest wait their turn.
const MAX_SEARCHES: usize = 64;

/// What a query is for. A `Resolve` may go on as a `FindKeeper`, and either as an `Enumerate`.
pub enum QueryKind {
    /// Looks for up to `limit` instances of a name.
    Resolve { name: NameKey, limit: usize },
    /// Looks for any node.
    AnyNode,
    /// Looks for the neighbour of this id of ours.
    Announce(Id),
    /// Leaves a certificate of ours with its keepers.
    RegisterGuest(Box<Certificate>),
    /// Looks for the keeper of the first holder of a name, which knows the other guests.
    FindKeeper { first: Box<Certificate>, limit: usize, hops: u8 },
    /// Only for what is learnt on the way. The request carries the certificate of `shown`, or else ours.
    Probe { target: Id, shown: Option<Id> },
    /// Leaves our pointer under `key`. For a channel, it may also fetch those of the other members.
    StorePointer { key: Id, fetch_for: Option<ChannelId> },

    // The rest are not searches: they wait for something other than a response.
    /// Asks the instances of a name. It took `hops` to find the first.
    Enumerate { enumeration: Enumeration, hops: u8 },
    /// Waits until others can find this id of ours.
    AwaitPlace(Id),
    /// Waits for the receipt of a payload that was sent to a list.
    SendPayload,
    /// Waits for the receipt of a list of keys, and for their pointers.
    FindKeys(KeyLookup),
}

impl QueryKind {
    pub fn is_search(&self) -> bool {
        !matches!(
            self,
            Self::Enumerate { .. } | Self::AwaitPlace(_) | Self::SendPayload | Self::FindKeys(_)
        )
    }

    /// What the log calls it.
    pub fn label(&self) -> &'static str {
        match self {
            Self::Resolve { .. } => "resolve",
            Self::AnyNode => "any node",
            Self::Announce(_) => "announce",
            Self::RegisterGuest(_) => "register as a guest",
            Self::FindKeeper { .. } => "find a keeper",
            Self::Probe { .. } => "probe",
            Self::StorePointer { .. } => "store a pointer",
            Self::Enumerate { .. } => "enumerate",
            Self::AwaitPlace(_) => "await a place",
            Self::SendPayload => "send a payload",
            Self::FindKeys(_) => "find keys",
        }
    }
}

/// Who wants the answer to a query.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Asker {
    /// The application, which is owed an event.
    Application,
    /// The node itself.
    Node,
}

pub struct Query {
    pub kind: QueryKind,
    pub asker: Asker,
    /// Where the search must start, if not in the cache.
    pub first_hop: Option<Target>,
    /// Whether its last request left no pointer, because we did not know our address.
    pub lacked_address: bool,
    /// When the query gives up. A search has no such time until it has had its turn.
    pub until: Option<Instant>,
}

impl Query {
    /// The request for the next attempt, if the query is a search.
    pub fn next_request(
        &mut self,
        now: Instant,
        router: &mut Router,
        pointers: &mut Pointers,
        number: u64,
    ) -> Option<Request> {
        let (target, purpose) = match self.kind {
            QueryKind::Resolve { name, .. } => {
                (Id::join(name.hash(), router.rng.random()), Purpose::Name)
            }
            QueryKind::AnyNode => (Id(router.rng.random()), Purpose::Nearest),
            QueryKind::Announce(id) => (id.shifted(1.0), Purpose::Nearest),
            QueryKind::RegisterGuest(ref certificate) => (certificate.id(), Purpose::Lodge),
            QueryKind::FindKeeper { ref first, .. } => (first.id(), Purpose::Nearest),
            QueryKind::Probe { target, .. } => (target, Purpose::Nearest),
            QueryKind::StorePointer { key, fetch_for } => {
                let leave = pointers.sign(now, router, key).map(Box::new);
                (key, Purpose::Pointers { leave, fetch: fetch_for.is_some() })
            }
            _ => return None,
        };
        self.lacked_address = matches!(purpose, Purpose::Pointers { leave: None, .. })
            && router.reachability.addrs.is_empty();
        let spare = match self.kind {
            QueryKind::Resolve { .. } | QueryKind::Announce(_) => SPARE_HOPS,
            _ => 0,
        };
        Some(Request {
            query: number,
            target,
            purpose,
            origin: self.certificate_to_show(router),
            best: None,
            doubt: None,
            spare,
            relays: Vec::new(),
        })
    }

    /// The certificate that the request carries, for the nodes on its way to learn.
    fn certificate_to_show(&self, router: &Router) -> Option<Certificate> {
        let id = match &self.kind {
            QueryKind::RegisterGuest(certificate) => return Some(Certificate::clone(certificate)),
            QueryKind::Announce(id) | QueryKind::Probe { shown: Some(id), .. } => *id,
            _ => Id::of_peer(router.me),
        };
        let certificate = router.certificate(id)?;
        if !certificate.claim.routes || certificate.contact().is_none() {
            return None;
        }
        Some(certificate.clone())
    }
}

pub struct Queries {
    /// By number.
    pub open: BTreeMap<u64, Query>,
    /// Searches that have not had their turn.
    waiting: VecDeque<u64>,
    timers: Deadlines<u64>,
}

impl Queries {
    pub fn new() -> Self {
        Self { open: BTreeMap::new(), waiting: VecDeque::new(), timers: Deadlines::new() }
    }

    pub fn add(&mut self, number: u64, query: Query) {
        let stores_pointer = matches!(query.kind, QueryKind::StorePointer { .. });
        if !query.kind.is_search() {
            self.timers.set(number, query.until);
        } else if query.asker == Asker::Application && !stores_pointer {
            // The application's questions go ahead of our own renewals.
            self.waiting.push_front(number);
        } else {
            self.waiting.push_back(number);
        }
        self.open.insert(number, query);
    }

    pub fn remove(&mut self, number: u64) -> Option<Query> {
        self.timers.set(number, None);
        self.open.remove(&number)
    }

    /// The numbers of the open queries whose kind passes `test`.
    pub fn matching(&self, test: impl Fn(&QueryKind) -> bool) -> impl Iterator<Item = u64> {
        self.open.iter().filter(move |(_, query)| test(&query.kind)).map(|(&number, _)| number)
    }

    pub fn has(&self, test: impl Fn(&QueryKind) -> bool) -> bool {
        self.open.values().any(|query| test(&query.kind))
    }

    pub fn kind_mut(&mut self, number: u64) -> Option<&mut QueryKind> {
        self.open.get_mut(&number).map(|query| &mut query.kind)
    }

    /// The next search that may start.
    pub fn take_turn(&mut self, now: Instant) -> Option<u64> {
        if self.waiting.is_empty() {
            return None;
        }
        let searching = self.timers.keys().filter(|number| self.open[number].kind.is_search());
        if searching.take(MAX_SEARCHES).count() == MAX_SEARCHES {
            return None;
        }
        let number = self.waiting.pop_front()?;
        if let Some(query) = self.open.get_mut(&number) {
            query.until = Some(now + QUERY_TIMEOUT);
        }
        Some(number)
    }

    pub fn on_sent(&mut self, now: Instant, number: u64) {
        self.wake_at(number, now + RETRY);
    }

    pub fn on_doubt(&mut self, now: Instant, number: u64) {
        self.wake_at(number, now + RETRY_IN_DOUBT);
    }

    /// Sets the timer of a query. One that has ended has no timer.
    pub fn wake_at(&mut self, number: u64, at: Instant) {
        if self.open.contains_key(&number) {
            self.timers.set(number, Some(at));
        }
    }

    pub fn deadline(&self) -> Option<Instant> {
        self.timers.first()
    }

    pub fn take_due(&mut self, now: Instant) -> Vec<u64> {
        self.timers.take_due(now).into_iter().map(|(_, number)| number).collect()
    }
}
