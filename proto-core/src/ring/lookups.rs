//! Opening queries, and turning responses, receipts and timeouts into their answers.
//!
//! Each query of the application's ends in exactly one event.

use alloc::{
    collections::{BTreeSet, VecDeque},
    vec::Vec,
};
use core::time::Duration;

use rand::RngExt;
use tracing::{debug, trace};

use super::{
    enumerate::Enumeration,
    list_job::{FinishedList, ItemOutcome, ItemStatus},
    outgoing::Target,
    pointers::{self, Pointers},
    queries::{Asker, QUERY_TIMEOUT, Queries, Query, QueryKind},
    router::Router,
    store::Store,
    types::{Instance, QueryId, Receipt, Resolution, RingAnswer, RingEvent},
    upkeep::UpkeepSearch,
};
use crate::{
    base::{
        contact::Contact,
        deadlines::Deadlines,
        identity::PeerId,
        ids::ChannelId,
        time::{Instant, earliest},
    },
    model::error::RingError,
    wire::ring::{Certificate, Id, Pointer, Request, Response},
};

const MAX_OWED: usize = 4096;
/// Searches that are only for the cache's sake are skipped while this many queries are open.
const BUSY: usize = 256;
/// How long after the last sign of life an enumeration, or a list of keys, ends with what it has.
const IDLE_TIMEOUT: Duration = Duration::from_secs(5);

/// One attempt at a search.
pub struct Attempt {
    pub request: Request,
    /// Where the request must start, if not in the cache.
    pub first_hop: Option<Target>,
}

/// An id of ours that has been announced, or registered as a guest's.
pub struct Announced {
    pub own: Id,
    /// The node that is nearest to it, if we route and are not alone.
    pub nearest: Option<Certificate>,
}

/// The end of a search for the members of a channel.
pub struct FinishedVisit {
    pub channel: ChannelId,
    /// `None` if the search did not reach the ring.
    pub members: Option<Vec<Contact>>,
}

pub struct Lookups {
    queries: Queries,
    /// The numbers of the queries that are enumerating a name.
    enumerating: BTreeSet<u64>,
    /// When queries that are in a hurry end with what they have.
    early_ends: Deadlines<u64>,
    /// How many of the application's queries are open, or have answers that are unread.
    owed: usize,
    pub pointers: Pointers,
    pub events: VecDeque<RingEvent>,
    pub visits: Vec<FinishedVisit>,
}

fn instance(Certificate { claim, .. }: Certificate) -> Instance {
    Instance { peer: claim.peer, addrs: claim.addrs, expires: Duration::from_millis(claim.expires) }
}

fn resolved_to(holder: Certificate, hops: u8) -> RingAnswer {
    RingAnswer::Resolved(Resolution { instances: [instance(holder)].into(), hops })
}

/// The answer to a publication that has been stored. Others reject it if our clock is wrong.
fn published(router: &Router) -> Result<RingAnswer, RingError> {
    match router.clock.error() {
        Some(error) => Err(error),
        None => Ok(RingAnswer::Published),
    }
}

fn receipt(outcomes: &[ItemOutcome]) -> Receipt {
    let mut reached = BTreeSet::new();
    let mut missed = BTreeSet::new();
    for outcome in outcomes {
        let peers = if outcome.status == ItemStatus::Missed { &mut missed } else { &mut reached };
        peers.insert(PeerId(outcome.item));
    }
    Receipt { reached: reached.into_iter().collect(), missed: missed.into_iter().collect() }
}

impl Lookups {
    pub fn new() -> Self {
        Self {
            queries: Queries::new(),
            enumerating: BTreeSet::new(),
            early_ends: Deadlines::new(),
            owed: 0,
            pointers: Pointers::new(),
            events: VecDeque::new(),
            visits: Vec::new(),
        }
    }

    /// Whether the application may open no more queries.
    pub fn is_full(&self) -> bool {
        self.owed >= MAX_OWED
    }

    /// Opens a query, and returns its number.
    pub fn open(
        &mut self,
        now: Instant,
        router: &mut Router,
        kind: QueryKind,
        asker: Asker,
    ) -> u64 {
        self.open_via(now, router, kind, asker, None)
    }

    fn open_via(
        &mut self,
        now: Instant,
        router: &mut Router,
        kind: QueryKind,
        asker: Asker,
        first_hop: Option<Target>,
    ) -> u64 {
        // The number is random, so that only the nodes on a request's way can answer it.
        let number = router.rng.random::<u64>() >> 2;
        trace!(query = number, kind = kind.label(), "opened a query");
        let until = matches!(kind, QueryKind::AwaitPlace(_)).then(|| now + QUERY_TIMEOUT);
        if asker == Asker::Application {
            self.owed += 1;
        }
        self.queries.add(number, Query { kind, asker, first_hop, until, lacked_address: false });
        number
    }

    pub fn open_upkeep(&mut self, now: Instant, router: &mut Router, search: UpkeepSearch) {
        match search {
            UpkeepSearch::Announce(id) => {
                let is_same = |kind: &_| matches!(kind, QueryKind::Announce(other) if *other == id);
                if !self.queries.has(is_same) {
                    self.open(now, router, QueryKind::Announce(id), Asker::Node);
                }
            }
            UpkeepSearch::RegisterGuest(certificate) => {
                // The new certificate replaces an older one that is still trying.
                let id = certificate.id();
                let is_same =
                    |kind: &_| matches!(kind, QueryKind::RegisterGuest(old) if old.id() == id);
                let older = self.queries.matching(is_same).next();
                if let Some(older) = older {
                    self.queries.remove(older);
                }
                self.open(now, router, QueryKind::RegisterGuest(certificate), Asker::Node);
            }
            _ if self.queries.open.len() >= BUSY => {
                debug!("skipped a probe of the ring: too many queries are open");
            }
            UpkeepSearch::Introduce { id, to } => {
                let kind = QueryKind::Probe { target: id.shifted(1.0), shown: Some(id) };
                self.open_via(now, router, kind, Asker::Node, Some(to));
            }
            UpkeepSearch::Probe(target) => {
                self.open(now, router, QueryKind::Probe { target, shown: None }, Asker::Node);
            }
        }
    }

    pub fn is_open(&self, number: u64) -> bool {
        self.queries.open.contains_key(&number)
    }

    /// Whether the members of `channel` are being fetched.
    pub fn is_visiting(&self, channel: ChannelId) -> bool {
        self.queries.has(|kind| match kind {
            QueryKind::StorePointer { fetch_for, .. } => *fetch_for == Some(channel),
            _ => false,
        })
    }

    /// Stores each of our pointers again, unless that is under way.
    pub fn store_pointers_again(&mut self, now: Instant, router: &mut Router) {
        let mut under_way = BTreeSet::new();
        for query in self.queries.open.values() {
            if let QueryKind::StorePointer { key, .. } = query.kind {
                under_way.insert(key);
            }
        }
        for key in self.pointers.keys() {
            if !under_way.contains(&key) {
                let kind = QueryKind::StorePointer { key, fetch_for: self.pointers.channel(key) };
                self.open(now, router, kind, Asker::Node);
            }
        }
    }

    /// The next search that may start.
    pub fn take_turn(&mut self, now: Instant) -> Option<u64> {
        self.queries.take_turn(now)
    }

    pub fn attempt(&mut self, now: Instant, router: &mut Router, number: u64) -> Option<Attempt> {
        self.queries.on_sent(now, number);
        let query = self.queries.open.get_mut(&number)?;
        let request = query.next_request(now, router, &mut self.pointers, number)?;
        Some(Attempt { request, first_hop: query.first_hop })
    }

    /// Takes the response to a search of ours. One that settles nothing is followed by another attempt.
    pub fn on_response(
        &mut self,
        now: Instant,
        router: &Router,
        guests: &Store<Certificate>,
        from: PeerId,
        response: Response,
    ) -> Option<Announced> {
        let Response { query: number, best, pointers, is_sure, hops, .. } = response;
        let query = self.queries.open.get_mut(&number)?;
        // A keeper that is silent is dropped in a few seconds. After that, any node will do.
        let is_late = query.until.is_some_and(|until| until < now + QUERY_TIMEOUT / 2);
        let is_stored = is_sure || (hops > 0 && (is_late || !pointers.is_empty()));

        match query.kind {
            QueryKind::Resolve { name, limit } => {
                match best.filter(|best| best.claim.name == name && best.contact().is_some()) {
                    // The holder has answered for itself, so there is no need to ask it.
                    Some(holder) if limit == 1 && holder.claim.peer == from => {
                        self.finish(number, Ok(resolved_to(holder, hops)));
                    }
                    Some(guest) if limit > 1 && !guest.claim.routes => {
                        query.kind = QueryKind::FindKeeper { first: guest.into(), limit, hops };
                        self.queries.wake_at(number, now);
                    }
                    Some(holder) => {
                        let enumeration =
                            Enumeration::new(now, router, guests, holder, None, limit);
                        query.kind = QueryKind::Enumerate { enumeration, hops };
                        self.enumerating.insert(number);
                    }
                    None => match router.clock.error() {
                        Some(error) => self.finish(number, Err(error)),
                        None if is_sure => self.finish(number, Err(RingError::NotFound)),
                        None => self.retry_soon(now, number),
                    },
                }
            }
            QueryKind::FindKeeper { ref first, limit, hops } => {
                let first = Certificate::clone(first);
                let enumeration = Enumeration::new(now, router, guests, first, best, limit);
                query.kind = QueryKind::Enumerate { enumeration, hops };
                self.enumerating.insert(number);
            }
            QueryKind::RegisterGuest(ref certificate) if is_stored && best.is_some() => {
                let own = certificate.id();
                self.queries.remove(number);
                if !router.routes() {
                    return Some(Announced { own, nearest: None });
                }
            }
            QueryKind::Announce(own) if best.is_some() || is_sure => {
                self.queries.remove(number);
                if router.routes() {
                    return Some(Announced { own, nearest: best });
                }
            }
            QueryKind::AnyNode => {
                let own_place = || router.own.values().find(|own| own.claim.routes).cloned();
                match best.or_else(own_place) {
                    Some(node) if node.contact().is_some() => {
                        self.finish(number, Ok(resolved_to(node, hops)));
                    }
                    _ => self.retry_soon(now, number),
                }
            }
            QueryKind::Probe { .. } => {
                self.queries.remove(number);
            }
            // Our first request shows us our own address, and the next can name it.
            QueryKind::StorePointer { .. }
                if query.lacked_address && !router.reachability.addrs.is_empty() =>
            {
                self.queries.wake_at(number, now);
            }
            QueryKind::StorePointer { fetch_for, .. } if is_stored => {
                if let Some(channel) = fetch_for {
                    self.on_members_fetched(router.me, channel, &pointers);
                }
                self.finish(number, published(router));
            }
            ref kind if kind.is_search() => self.retry_soon(now, number),
            // The query has moved on since this attempt.
            _ => {}
        }
        None
    }

    fn on_members_fetched(&mut self, me: PeerId, channel: ChannelId, fetched: &[Pointer]) {
        let members = fetched.iter().filter_map(|pointer| pointers::open(channel, pointer));
        let others: Vec<_> = members.filter(|member| member.peer != me).collect();
        debug!(members = others.len(), "fetched the members of a channel from the ring");
        self.visits.push(FinishedVisit { channel, members: Some(others) });
    }

    fn retry_soon(&mut self, now: Instant, number: u64) {
        debug!(query = number, "a search ended in doubt");
        self.queries.on_doubt(now, number);
    }

    fn finish(&mut self, number: u64, answer: Result<RingAnswer, RingError>) {
        let Some(query) = self.queries.remove(number) else { return };
        match &answer {
            Ok(_) => trace!(query = number, kind = query.kind.label(), "a query was answered"),
            Err(error) => {
                debug!(query = number, kind = query.kind.label(), %error, "a query failed")
            }
        }
        if query.asker == Asker::Application {
            self.events.push_back(RingEvent::Answered(QueryId(number), answer));
        }
    }

    /// Others can now find this id of ours.
    pub fn on_placed(&mut self, router: &Router, id: Id) {
        let is_waiting = |kind: &_| matches!(kind, QueryKind::AwaitPlace(other) if *other == id);
        let waiting: Vec<_> = self.queries.matching(is_waiting).collect();
        for number in waiting {
            self.finish(number, published(router));
        }
    }

    /// Calls `act` with the number and the state of each query that is enumerating.
    fn for_each_enumeration(&mut self, mut act: impl FnMut(u64, &mut Enumeration)) {
        for &number in &self.enumerating {
            if let Some(QueryKind::Enumerate { enumeration, .. }) = self.queries.kind_mut(number) {
                act(number, enumeration);
            }
        }
    }

    /// An instance has listed the ids of its name. Returns those to solicit.
    pub fn on_advertised(&mut self, now: Instant, from: PeerId, target: Id, ids: &[Id]) -> Vec<Id> {
        let mut wanted = BTreeSet::new();
        self.for_each_enumeration(|_, enumeration| {
            wanted.extend(enumeration.on_advertised(now, from, target, ids));
        });
        wanted.into_iter().collect()
    }

    pub fn on_certificates(
        &mut self,
        now: Instant,
        router: &Router,
        from: PeerId,
        target: Id,
        certificates: &[Certificate],
    ) {
        self.for_each_enumeration(|_, enumeration| {
            enumeration.on_certificates(now, router, from, target, certificates);
        });
    }

    pub fn on_silent_instance(
        &mut self,
        now: Instant,
        router: &mut Router,
        number: u64,
        peer: PeerId,
    ) {
        if let Some(QueryKind::Enumerate { enumeration, .. }) = self.queries.kind_mut(number) {
            enumeration.on_silence(now, router, number, peer);
        }
    }

    /// Moves each enumeration on, and ends those that are done or have been idle for too long.
    pub fn advance_enumerations(&mut self, now: Instant, router: &mut Router) {
        let mut ended = Vec::new();
        for &number in &self.enumerating {
            let Some(QueryKind::Enumerate { enumeration, .. }) = self.queries.kind_mut(number)
            else {
                continue;
            };
            let is_waiting = enumeration.advance(now, router, number);
            let idle_at = enumeration.last_activity + IDLE_TIMEOUT;
            if is_waiting && now < idle_at {
                self.queries.wake_at(number, idle_at);
            } else {
                ended.push(number);
            }
        }
        for number in ended {
            self.end_enumeration(number);
        }
    }

    fn end_enumeration(&mut self, number: u64) {
        self.enumerating.remove(&number);
        let Some(query) = self.queries.remove(number) else { return };
        let QueryKind::Enumerate { enumeration, hops } = query.kind else { return };
        let is_denied = enumeration.is_denied();
        let instances: Vec<_> = enumeration.into_confirmed().map(instance).collect();
        debug!(query = number, instances = instances.len(), is_denied, "enumerated a name");
        let answer = if !instances.is_empty() {
            Ok(RingAnswer::Resolved(Resolution { instances, hops }))
        } else if is_denied {
            Err(RingError::NotFound)
        } else {
            Err(RingError::TimedOut)
        };
        self.events.push_back(RingEvent::Answered(QueryId(number), answer));
    }

    /// A keeper has sent pointers for a list of keys.
    pub fn on_found(&mut self, now: Instant, router: &mut Router, number: u64, found: &[Pointer]) {
        let Some(QueryKind::FindKeys(lookup)) = self.queries.kind_mut(number) else {
            debug!(query = number, "dropped pointers: no such list of keys is open");
            return;
        };
        for pointer in found {
            if router.check_pointer(now, pointer) {
                lookup.on_pointer(pointer);
            }
        }
        if lookup.is_complete() {
            let answer = lookup.answer();
            self.finish(number, Ok(answer));
        }
    }

    pub fn on_list_finished(&mut self, now: Instant, list: FinishedList) {
        let number = list.nonce;
        let Some(QueryKind::FindKeys(lookup)) = self.queries.kind_mut(number) else {
            self.finish(number, Ok(RingAnswer::Sent(receipt(&list.outcomes))));
            return;
        };
        lookup.on_receipt(&list.outcomes);
        if lookup.is_complete() {
            let answer = lookup.answer();
            self.finish(number, Ok(answer));
        } else {
            self.queries.wake_at(number, now + IDLE_TIMEOUT);
        }
    }

    /// Has a query that resolves a name end at `until`, with what it has by then.
    pub fn hurry(&mut self, number: u64, until: Instant) {
        if self.is_open(number) {
            self.early_ends.set(number, Some(until));
        }
    }

    fn end_early(&mut self, now: Instant, router: &Router, number: u64) {
        let Some(query) = self.queries.open.get(&number) else { return };
        match query.kind {
            QueryKind::Enumerate { .. } => self.end_enumeration(number),
            QueryKind::Resolve { name, .. } => {
                // A holder that we know of and that does not answer is what has held the search up.
                let mut holders = router.cache.iter().filter(|(_, entry)| entry.claim.name == name);
                let is_silent = holders.any(|(_, holder)| router.is_suspect(holder.claim.peer));
                let failure = if is_silent && !router.may_be_cut_off(now) {
                    RingError::NotFound
                } else {
                    RingError::TimedOut
                };
                self.finish(number, Err(failure));
            }
            QueryKind::FindKeeper { .. } | QueryKind::AnyNode => {
                self.finish(number, Err(RingError::TimedOut));
            }
            _ => {}
        }
    }

    pub fn poll_event(&mut self) -> Option<RingEvent> {
        let event = self.events.pop_front()?;
        if matches!(event, RingEvent::Answered(..)) {
            self.owed -= 1;
        }
        Some(event)
    }

    pub fn deadline(&self) -> Option<Instant> {
        earliest([self.queries.deadline(), self.early_ends.first(), self.pointers.deadline()])
    }

    /// Returns the searches that are to be made again.
    pub fn handle_timeout(&mut self, now: Instant, router: &mut Router) -> Vec<u64> {
        for key in self.pointers.handle_timeout(now) {
            self.open(now, router, QueryKind::StorePointer { key, fetch_for: None }, Asker::Node);
        }
        for (_, number) in self.early_ends.take_due(now) {
            self.end_early(now, router, number);
        }
        let mut retries = Vec::new();
        for number in self.queries.take_due(now) {
            let query = &self.queries.open[&number];
            let has_time_left = query.until.is_some_and(|until| now < until);
            match &query.kind {
                // `advance_enumerations` decides when these end.
                QueryKind::Enumerate { .. } => {}
                QueryKind::FindKeys(lookup) => self.finish(number, Ok(lookup.answer())),
                QueryKind::Probe { .. } | QueryKind::AwaitPlace(_) => self.give_up(router, number),
                _ if has_time_left => retries.push(number),
                &QueryKind::StorePointer { fetch_for: Some(channel), .. } => {
                    self.visits.push(FinishedVisit { channel, members: None });
                    self.give_up(router, number);
                }
                _ => self.give_up(router, number),
            }
        }
        retries
    }

    fn give_up(&mut self, router: &Router, number: u64) {
        let failure = router.clock.error().unwrap_or(RingError::TimedOut);
        self.finish(number, Err(failure));
    }
}
