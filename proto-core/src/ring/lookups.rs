//! Turning questions into requests, and responses into answers.

use alloc::{
    collections::{BTreeMap, BTreeSet, VecDeque},
    vec::Vec,
};
use core::time::Duration;

use rand::RngExt;

use super::{
    Instance, QueryId, Receipt, Resolution, RingAnswer, RingEvent,
    enumerate::Census,
    forwarding::SPARE,
    merkle::Item,
    pointers::{self, Pointers},
    queries::{Keys, Kind, PATIENCE, Queries, Query},
    registrations::Need,
    router::{Router, Target},
    split_list::Done,
    store::{PER_KEY, Store},
};
use crate::{
    base::{
        contact::Contact,
        identity::PeerId,
        ids::ChannelId,
        time::{Deadlines, Instant, earliest},
    },
    model::error::RingError,
    wire::ring::{Certificate, Id, Pointer, Purpose, Request, Response},
};

/// The application's queries that are open or whose answers are unread.
const MAX_OWED: usize = 4096;
/// Searches that are only for the cache's sake are skipped while this many queries are open.
const BUSY: usize = 256;
/// How long after the last sign of life a census, or a list of keys, ends with what it has.
const STRAGGLING: Duration = Duration::from_secs(5);

pub struct Asking {
    queries: Queries,
    censuses: BTreeSet<u64>,
    /// When queries that are in a hurry end with what they have.
    cut_offs: Deadlines<u64>,
    owed: usize,
    pub pointers: Pointers,
    pub events: VecDeque<RingEvent>,
    pub visits: Vec<(ChannelId, Option<Vec<Contact>>)>,
}

fn instance(Certificate { claim, .. }: Certificate) -> Instance {
    Instance { peer: claim.peer, addrs: claim.addrs, expires: Duration::from_millis(claim.expires) }
}

impl Kind {
    /// A list of keys, with what we keep of them ourselves.
    pub fn keys(items: &[Item], store: &Store<Pointer>) -> Self {
        let holders = |key| store.get(key).iter().filter_map(pointers::holder).collect();
        let keys: Vec<_> = items.iter().copied().map(Id).collect();
        Self::Keys(Keys {
            holders: keys.iter().map(|&key| (key, holders(key))).collect(),
            keys,
            receipt: None,
        })
    }
}

impl Keys {
    fn is_complete(&self) -> bool {
        let has_come = |(key, &(_, found)): (&Item, &(bool, bool))| {
            !found || !self.holders[&Id(*key)].is_empty()
        };
        self.receipt.as_ref().is_some_and(|receipt| receipt.iter().all(has_come))
    }

    fn answer(&self) -> RingAnswer {
        let result = |key: &Id| {
            let is_absent =
                self.receipt.as_ref().is_some_and(|it| it.get(&key.0) == Some(&(true, false)));
            Some(self.holders[key].clone()).filter(|holders| is_absent || !holders.is_empty())
        };
        RingAnswer::Keys(self.keys.iter().map(result).collect())
    }
}

impl Asking {
    pub fn new() -> Self {
        let (censuses, events, visits) = Default::default();
        Self {
            queries: Queries::new(),
            censuses,
            cut_offs: Deadlines::new(),
            owed: 0,
            pointers: Pointers::new(),
            events,
            visits,
        }
    }

    pub fn check_room(&self, has_room: bool) -> Result<(), RingError> {
        if has_room && self.owed < MAX_OWED { Ok(()) } else { Err(RingError::Full) }
    }

    pub fn ask(&mut self, now: Instant, router: &mut Router, kind: Kind, is_owed: bool) -> u64 {
        self.ask_at(now, router, kind, is_owed, None)
    }

    fn ask_at(
        &mut self,
        now: Instant,
        router: &mut Router,
        kind: Kind,
        is_owed: bool,
        entrance: Option<Target>,
    ) -> u64 {
        // It is random, so that only those on a request's way can answer it.
        let number = router.rng.random::<u64>() >> 2;
        let until = matches!(kind, Kind::Placing(_)).then(|| now + PATIENCE);
        self.owed += usize::from(is_owed);
        self.queries.add(number, Query { kind, is_owed, entrance, until, is_blind: false });
        number
    }

    pub fn meet(&mut self, now: Instant, router: &mut Router, need: Need) {
        let is_under_way = |id| {
            self.queries
                .open
                .values()
                .any(|it| matches!(it.kind, Kind::Announce(other) if other == id))
        };
        let (kind, entrance) = match need {
            Need::Announce(id, None) if !is_under_way(id) => (Kind::Announce(id), None),
            Need::Lodge(certificate) => {
                // It replaces any that is still trying.
                let is_older = |it: &Query| matches!(&it.kind, Kind::Lodge(old) if old.id() == certificate.id());
                if let Some(older) =
                    self.queries.open.iter().find(|it| is_older(it.1)).map(|it| *it.0)
                {
                    self.queries.remove(older);
                }
                (Kind::Lodge(certificate), None)
            }
            _ if self.queries.open.len() >= BUSY => return,
            Need::Announce(_, None) => return,
            Need::Announce(id, entrance) => (Kind::Probe(id.shifted(1.0), Some(id)), entrance),
            Need::Introduce(id, entrance) => {
                (Kind::Probe(id.shifted(1.0), Some(id)), Some(entrance))
            }
            Need::Probe(target) => (Kind::Probe(target, None), None),
        };
        self.ask_at(now, router, kind, false, entrance);
    }

    pub fn is_open(&self, number: u64) -> bool {
        self.queries.open.contains_key(&number)
    }

    pub fn is_visiting(&self, channel: ChannelId) -> bool {
        self.queries
            .open
            .values()
            .any(|it| matches!(it.kind, Kind::Store(_, Some(other)) if other == channel))
    }

    pub fn store_all_again(&mut self, now: Instant, router: &mut Router) {
        let under_way = self
            .queries
            .open
            .values()
            .filter_map(|it| if let Kind::Store(key, _) = it.kind { Some(key) } else { None });
        let under_way: BTreeSet<_> = under_way.collect();
        for (key, channel) in
            self.pointers.keys().into_iter().filter(|(key, _)| !under_way.contains(key))
        {
            self.ask(now, router, Kind::Store(key, channel), false);
        }
    }

    pub fn take_turn(&mut self, now: Instant) -> Option<u64> {
        self.queries.take_turn(now)
    }

    /// The next attempt at a search, and where it is to enter the ring.
    pub fn request(
        &mut self,
        now: Instant,
        router: &mut Router,
        number: u64,
    ) -> Option<(Request, Option<Target>)> {
        self.queries.on_sent(now, number);
        let query = self.queries.open.get_mut(&number)?;
        let mine = Id::of_peer(router.me);
        let (target, purpose, shown) = match query.kind {
            Kind::Name(name, _) => {
                (Id::join(name.hash(), router.rng.random()), Purpose::Name, mine)
            }
            Kind::Seed => (Id(router.rng.random()), Purpose::Nearest, mine),
            Kind::Announce(id) => (id.shifted(1.0), Purpose::Nearest, id),
            Kind::Lodge(ref certificate) => (certificate.id(), Purpose::Lodge, mine),
            Kind::Keeper { ref first, .. } => (first.id(), Purpose::Nearest, mine),
            Kind::Probe(target, shown) => (target, Purpose::Nearest, shown.unwrap_or(mine)),
            Kind::Store(key, channel) => {
                let leave = self.pointers.sign(now, router, key).map(Into::into);
                (key, Purpose::Pointers { leave, fetch: channel.is_some() }, mine)
            }
            _ => return None,
        };
        query.is_blind = matches!(purpose, Purpose::Pointers { leave: None, .. })
            && router.presence.addrs.is_empty();
        let spare =
            if matches!(query.kind, Kind::Name(..) | Kind::Announce(_)) { SPARE } else { 0 };
        let origin = match &query.kind {
            Kind::Lodge(certificate) => Some(&**certificate),
            _ => router.certificate(shown).filter(|it| it.claim.routes && it.contact().is_some()),
        };
        let origin = origin.cloned();
        let request = Request {
            query: number,
            target,
            purpose,
            origin,
            best: None,
            doubt: None,
            spare,
            relays: Vec::new(),
        };
        Some((request, query.entrance))
    }

    /// Returns an id of ours that has been announced or lodged, and the node that is nearest to it.
    pub fn on_response(
        &mut self,
        now: Instant,
        router: &mut Router,
        guests: &Store<Certificate>,
        (from, response): (PeerId, Response),
    ) -> Option<(Id, Option<Certificate>)> {
        let Response { query: number, best, pointers, is_sure, hops, .. } = response;
        let query = self.queries.open.get_mut(&number).filter(|it| it.kind.is_search())?;
        // A keeper that is silent is dropped in a few seconds. After that, any node will do.
        let is_late = query.until.is_some_and(|until| until < now + PATIENCE / 2);
        let is_kept = is_sure || (hops > 0 && (is_late || !pointers.is_empty()));
        let skew = router.witness.skew().map(|ahead_secs| RingError::Clock { ahead_secs });
        let resolved = |best| {
            Ok(RingAnswer::Resolved(Resolution { instances: [instance(best)].into(), hops }))
        };
        let answer = match query.kind {
            Kind::Name(name, limit) => {
                match best.filter(|it| it.claim.name == name && it.contact().is_some()) {
                    Some(best) if limit == 1 && best.claim.peer == from => Some(resolved(best)),
                    Some(best) if limit > 1 && !best.claim.routes => {
                        query.kind = Kind::Keeper { first: best.into(), limit, hops };
                        self.queries.wake_at(number, now);
                        return None;
                    }
                    Some(best) => {
                        query.kind = Kind::Census(
                            Census::new(now, (router, guests), best, None, limit),
                            hops,
                        );
                        self.censuses.insert(number);
                        return None;
                    }
                    None => skew.or(is_sure.then_some(RingError::NotFound)).map(Err),
                }
            }
            Kind::Keeper { ref first, limit, hops } => {
                query.kind = Kind::Census(
                    Census::new(now, (router, guests), (**first).clone(), best, limit),
                    hops,
                );
                self.censuses.insert(number);
                return None;
            }
            Kind::Lodge(ref certificate) if is_kept && best.is_some() => {
                let id = certificate.id();
                self.queries.remove(number);
                return Some((id, None)).filter(|_| !router.routes());
            }
            Kind::Seed => best
                .or(router.own.values().find(|it| it.claim.routes).cloned())
                .filter(|it| it.contact().is_some())
                .map(resolved),
            Kind::Announce(id) if best.is_some() || is_sure => {
                self.queries.remove(number);
                return Some((id, best)).filter(|_| router.routes());
            }
            Kind::Probe(..) => Some(Ok(RingAnswer::Published)),
            // Our first request shows us our own address, and the next can name it.
            Kind::Store(..) if query.is_blind && !router.presence.addrs.is_empty() => {
                self.queries.wake_at(number, now);
                return None;
            }
            Kind::Store(_, channel) if is_kept => {
                let members = |channel| {
                    pointers
                        .iter()
                        .filter_map(|it| pointers::unseal(channel, it))
                        .filter(|it| it.peer != router.me)
                        .collect()
                };
                self.visits.extend(channel.map(|channel| (channel, Some(members(channel)))));
                Some(skew.map_or(Ok(RingAnswer::Published), Err))
            }
            _ => None,
        };
        match answer {
            Some(answer) => self.finish(number, answer),
            None => self.queries.on_doubt(now, number),
        }
        None
    }

    fn finish(&mut self, number: u64, answer: Result<RingAnswer, RingError>) {
        if self.queries.remove(number).is_some_and(|query| query.is_owed) {
            self.events.push_back(RingEvent::Answered(QueryId(number), answer));
        }
    }

    pub fn on_placed(&mut self, id: Id, skew: Option<i64>) {
        let waiting = self
            .queries
            .open
            .iter()
            .filter(|(_, it)| matches!(it.kind, Kind::Placing(other) if other == id));
        for number in waiting.map(|(&number, _)| number).collect::<Vec<_>>() {
            self.finish(
                number,
                skew.map_or(Ok(RingAnswer::Published), |ahead_secs| {
                    Err(RingError::Clock { ahead_secs })
                }),
            );
        }
    }

    fn each_census(&mut self, mut act: impl FnMut(u64, &mut Census)) {
        for number in &self.censuses {
            if let Some(Query { kind: Kind::Census(census, _), .. }) =
                self.queries.open.get_mut(number)
            {
                act(*number, census);
            }
        }
    }

    /// Returns the ids to solicit.
    pub fn on_advertised(&mut self, now: Instant, from: PeerId, target: Id, ids: &[Id]) -> Vec<Id> {
        let mut wanted = BTreeSet::new();
        self.each_census(|_, census| wanted.extend(census.on_advertised(now, from, target, ids)));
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
        self.each_census(|_, census| {
            census.on_certificates(now, router, (from, target), certificates)
        });
    }

    pub fn on_silent_instance(
        &mut self,
        now: Instant,
        router: &mut Router,
        query: u64,
        peer: PeerId,
    ) {
        self.each_census(|number, census| {
            if number == query {
                census.on_silence(now, router, query, peer);
            }
        });
    }

    /// Moves each census on, and ends those that are done.
    pub fn advance(&mut self, now: Instant, router: &mut Router) {
        let mut progress = Vec::new();
        self.each_census(|number, it| {
            progress
                .push((number, it.advance(now, router, number).then_some(it.active + STRAGGLING)))
        });
        for (number, until) in progress {
            match until.filter(|&until| now < until) {
                Some(until) => self.queries.wake_at(number, until),
                None => self.end_census(number),
            }
        }
    }

    fn end_census(&mut self, number: u64) {
        self.censuses.remove(&number);
        let Some(Query { kind: Kind::Census(census, hops), .. }) = self.queries.remove(number)
        else {
            return;
        };
        let failure = if census.is_denied() { RingError::NotFound } else { RingError::TimedOut };
        let instances: Vec<_> = census.confirmed().map(instance).collect();
        let answer = if instances.is_empty() {
            Err(failure)
        } else {
            Ok(RingAnswer::Resolved(Resolution { instances, hops }))
        };
        self.events.push_back(RingEvent::Answered(QueryId(number), answer));
    }

    pub fn on_found(
        &mut self,
        now: Instant,
        router: &mut Router,
        number: u64,
        pointers: Vec<Pointer>,
    ) {
        let Some(Query { kind: Kind::Keys(keys), .. }) = self.queries.open.get_mut(&number) else {
            return;
        };
        for pointer in pointers.iter().filter(|it| router.is_valid_pointer(now, it)) {
            if let Some((holders, holder)) =
                keys.holders.get_mut(&pointer.record.key).zip(pointers::holder(pointer))
            {
                holders.retain(|old| old.peer != holder.peer);
                holders.extend((holders.len() < PER_KEY).then_some(holder));
            }
        }
        if keys.is_complete() {
            let answer = keys.answer();
            self.finish(number, Ok(answer));
        }
    }

    pub fn on_list_done(&mut self, now: Instant, (number, items): Done) {
        let answer = match self.queries.open.get_mut(&number).map(|query| &mut query.kind) {
            Some(Kind::Keys(keys)) => {
                keys.receipt = Some(
                    items
                        .into_iter()
                        .map(|(key, reached, found)| (key, (reached, found)))
                        .collect::<BTreeMap<_, _>>(),
                );
                if !keys.is_complete() {
                    return self.queries.wake_at(number, now + STRAGGLING);
                }
                keys.answer()
            }
            _ => {
                let peers = |wanted| {
                    items
                        .iter()
                        .filter(|it| it.1 == wanted)
                        .map(|it| PeerId(it.0))
                        .collect::<BTreeSet<_>>()
                        .into_iter()
                        .collect()
                };
                RingAnswer::Sent(Receipt { reached: peers(true), missed: peers(false) })
            }
        };
        self.finish(number, Ok(answer));
    }

    pub fn hurry(&mut self, number: u64, until: Instant) {
        if self.queries.open.contains_key(&number) {
            self.cut_offs.set(number, Some(until));
        }
    }

    fn cut_off(&mut self, now: Instant, router: &Router, number: u64) {
        match self.queries.open.get(&number).map(|query| &query.kind) {
            Some(Kind::Census(..)) => self.end_census(number),
            Some(Kind::Name(name, _)) => {
                // A holder that we know of and that does not answer is what has held the search up.
                let mut holders =
                    router.cache.iter().filter(|(_, known)| known.claim.name == *name);
                let is_silent = holders.any(|(_, known)| router.is_suspect(known.claim.peer));
                let failure = if is_silent && !router.may_be_cut_off(now) {
                    RingError::NotFound
                } else {
                    RingError::TimedOut
                };
                self.finish(number, Err(failure));
            }
            Some(Kind::Keeper { .. } | Kind::Seed) => self.finish(number, Err(RingError::TimedOut)),
            _ => {}
        }
    }

    pub fn poll_event(&mut self) -> Option<RingEvent> {
        self.events
            .pop_front()
            .inspect(|event| self.owed -= usize::from(matches!(event, RingEvent::Answered(..))))
    }

    pub fn deadline(&self) -> Option<Instant> {
        earliest([self.queries.deadline(), self.cut_offs.first(), self.pointers.deadline()])
    }

    /// Returns the searches that are to be made again.
    pub fn handle_timeout(&mut self, now: Instant, router: &mut Router) -> Vec<u64> {
        for key in self.pointers.handle_timeout(now) {
            self.ask(now, router, Kind::Store(key, None), false);
        }
        for (_, number) in self.cut_offs.take_due(now) {
            self.cut_off(now, router, number);
        }
        let mut again = Vec::new();
        for number in self.queries.take_due(now) {
            let query = &self.queries.open[&number];
            let failure = router
                .witness
                .skew()
                .map_or(RingError::TimedOut, |ahead_secs| RingError::Clock { ahead_secs });
            match &query.kind {
                Kind::Census(..) => {}
                Kind::Keys(keys) => self.finish(number, Ok(keys.answer())),
                Kind::Probe(..) | Kind::Placing(_) => self.finish(number, Err(failure)),
                _ if query.until > Some(now) => again.push(number),
                kind => {
                    self.visits.extend(if let Kind::Store(_, channel) = kind {
                        channel.map(|it| (it, None))
                    } else {
                        None
                    });
                    self.finish(number, Err(failure));
                }
            }
        }
        again
    }
}
