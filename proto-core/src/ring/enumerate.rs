//! Finding every instance of a name, once one is known.
//!
//! Instances are neighbours in the ring, so each can name others. Each is asked, which also shows
//! that it is alive and still holds the name. Guests are named by their keepers, which are those
//! instances or else the node nearest to the name.
//!
//! Even one instance is asked, since any node on a search's way can answer with an old certificate.

use alloc::{
    collections::{BTreeMap, BTreeSet},
    vec::Vec,
};

use super::{
    cache_sync::MAX_SOLICITED,
    router::{Errand, Router, Target},
    store::Store,
};
use crate::{
    base::{contact::Contact, identity::PeerId, time::Instant},
    wire::ring::{Certificate, Id, RingMessage},
};

const AT_ONCE: usize = 48;
pub const MAX_INSTANCES: usize = 4096;

#[derive(Clone, Copy, PartialEq, Eq)]
enum State {
    Unasked,
    /// How often it has been asked in vain. A slow one gets a second chance.
    Asked(u8),
    Confirmed,
    /// It says that it no longer holds the name.
    Denied,
    Gone,
}

pub struct Census {
    name: [u8; 16],
    limit: usize,
    instances: BTreeMap<PeerId, (Certificate, State)>,
    /// Ids whose certificates have been asked for, and those from whom we await some.
    known: BTreeSet<Id>,
    suppliers: BTreeSet<(PeerId, Id)>,
    /// The keepers that are being asked for their guests, from which id, and whether that is yet to be sent.
    keepers: BTreeMap<PeerId, (Contact, Id, bool)>,
    /// When anything last happened.
    pub active: Instant,
}

impl Census {
    pub fn new(
        now: Instant,
        (router, guests): (&Router, &Store<Certificate>),
        first: Certificate,
        keeper: Option<Certificate>,
        limit: usize,
    ) -> Self {
        let (name, (instances, known, suppliers, keepers)) =
            (first.id().name(), Default::default());
        let mut census = Self { name, limit, instances, known, suppliers, keepers, active: now };
        census.add(router, &first);
        guests.from(census.start()).take(MAX_INSTANCES).for_each(|guest| census.add(router, guest));
        // The nearest nodes may be instances themselves.
        let nearest = keeper.iter().chain(router.own.values()).filter(|_| !first.claim.routes);
        nearest.for_each(|it| census.add(router, it));
        keeper
            .iter()
            .filter_map(Certificate::contact)
            .for_each(|it| census.ask_keeper(it, census.start()));
        census
    }

    fn start(&self) -> Id {
        Id::join(self.name, [0; 16])
    }

    fn ask_keeper(&mut self, keeper: Contact, first: Id) {
        self.keepers.entry(keeper.peer).or_insert((keeper, first, true));
    }

    fn add(&mut self, router: &Router, certificate: &Certificate) {
        let (id, peer) = (certificate.id(), certificate.claim.peer);
        if id.name() != self.name
            || certificate.contact().is_none()
            || self.instances.len() >= 2 * MAX_INSTANCES
        {
            return;
        }
        if self
            .instances
            .get(&peer)
            .is_some_and(|(old, _)| old.claim.issued >= certificate.claim.issued)
        {
            return;
        }
        self.known.insert(id);
        if peer != router.me {
            self.instances.insert(peer, (certificate.clone(), State::Unasked));
        } else if let Some(own) = router.own.get(&id) {
            self.instances.insert(peer, (own.clone(), State::Confirmed));
            router.cache.iter().for_each(|(_, other)| self.add(router, other));
        }
    }

    /// Returns the ids to solicit from `from`.
    pub fn on_advertised(&mut self, now: Instant, from: PeerId, target: Id, ids: &[Id]) -> Vec<Id> {
        let asked = self
            .instances
            .get_mut(&from)
            .filter(|(it, state)| it.id() == target && *state != State::Confirmed);
        let Some((instance, state)) = asked else { return Vec::new() };
        let keeper = instance.contact().filter(|_| instance.claim.routes);
        (*state, self.active) =
            (if ids.contains(&target) { State::Confirmed } else { State::Denied }, now);
        keeper.into_iter().for_each(|keeper| self.ask_keeper(keeper, self.start()));
        let new = ids.iter().copied().filter(|&id| {
            id.name() == self.name && self.known.len() < 2 * MAX_INSTANCES && self.known.insert(id)
        });
        let new: Vec<_> = new.take(MAX_SOLICITED).collect();
        self.suppliers.extend((!new.is_empty()).then_some((from, target)));
        new
    }

    /// `certificates` have been checked.
    pub fn on_certificates(
        &mut self,
        now: Instant,
        router: &Router,
        (from, target): (PeerId, Id),
        certificates: &[Certificate],
    ) {
        let page = self.keepers.get(&from).copied().filter(|&(_, first, _)| first == target);
        if let Some((keeper, ..)) = page {
            self.keepers.remove(&from);
            let last = certificates.get(MAX_SOLICITED - 1).map(Certificate::id);
            let next = last.filter(|&it| {
                it > target && it.name() == self.name && self.known.len() < 2 * MAX_INSTANCES
            });
            next.into_iter().for_each(|next| self.ask_keeper(keeper, next));
        }
        if page.is_some() || self.suppliers.remove(&(from, target)) {
            self.active = now;
            certificates.iter().for_each(|certificate| self.add(router, certificate));
        }
    }

    pub fn on_silence(&mut self, now: Instant, router: &mut Router, query: u64, peer: PeerId) {
        let Some((certificate, state @ State::Asked(_))) = self.instances.get_mut(&peer) else {
            return;
        };
        self.active = now;
        if *state == State::Asked(2) {
            *state = State::Gone;
        } else if let State::Asked(tries) = *state {
            *state = State::Asked(tries + 1);
            Self::ask(now, router, query, certificate);
        }
    }

    fn ask(now: Instant, router: &mut Router, query: u64, certificate: &Certificate) {
        let message = RingMessage::Synchronize { target: certificate.id(), same_name: true };
        certificate
            .contact()
            .map(|to| router.send_on(now, Errand::List(query), Target::Contact(to), message));
    }

    /// Asks some more. Returns whether there is anything left to wait for.
    pub fn advance(&mut self, now: Instant, router: &mut Router, query: u64) -> bool {
        let count =
            |test: fn(State) -> bool| self.instances.values().filter(|it| test(it.1)).count();
        let (asked, confirmed) =
            (count(|it| matches!(it, State::Asked(_))), count(|it| it == State::Confirmed));
        let room = AT_ONCE.min(self.limit.saturating_sub(confirmed)).saturating_sub(asked);
        let mut is_waiting = asked + self.suppliers.len() + self.keepers.len() > 0;
        for (keeper, first, is_unsent) in self.keepers.values_mut() {
            if core::mem::take(is_unsent) {
                router.send(Target::Contact(*keeper), RingMessage::Guests { first: *first });
            }
        }
        for (certificate, state) in
            self.instances.values_mut().filter(|it| it.1 == State::Unasked).take(room)
        {
            (*state, is_waiting) = (State::Asked(0), true);
            Self::ask(now, router, query, certificate);
        }
        is_waiting && confirmed < self.limit
    }

    /// Whether every instance that was named has answered that it is none.
    pub fn is_denied(&self) -> bool {
        self.instances.values().all(|(_, state)| *state == State::Denied)
    }

    pub fn confirmed(self) -> impl Iterator<Item = Certificate> {
        let confirmed =
            self.instances.into_values().filter(|(_, state)| *state == State::Confirmed);
        confirmed.map(|(certificate, _)| certificate).take(self.limit)
    }
}
