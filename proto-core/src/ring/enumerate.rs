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

use tracing::debug;

use super::{
    cache_sync::MAX_SOLICITED,
    guests,
    outgoing::{SentFor, Target},
    router::Router,
    store::Store,
};
use crate::{
    base::{contact::Contact, identity::PeerId, time::Instant},
    wire::ring::{Certificate, Id, RingMessage},
};

/// How many instances one answer may hold.
pub const MAX_INSTANCES: usize = 4096;
/// How many may be considered for it, since some will have gone.
const MAX_CANDIDATES: usize = 2 * MAX_INSTANCES;
const MAX_ASKED_AT_ONCE: usize = 48;
/// How often a silent instance is asked again. It may only be slow.
const MAX_RETRIES: u8 = 2;

#[derive(Clone, Copy, PartialEq, Eq)]
enum State {
    Unasked,
    Asked {
        retries: u8,
    },
    Confirmed,
    /// The node says that it no longer holds the name.
    Denied,
    /// The node never answered.
    Gone,
}

/// A node that is said to hold the name.
struct Candidate {
    certificate: Certificate,
    state: State,
}

impl Candidate {
    fn ask(&self, now: Instant, router: &mut Router, query: u64) {
        let Some(contact) = self.certificate.contact() else { return };
        let message = RingMessage::Synchronize { target: self.certificate.id(), same_name: true };
        router.send_acked(now, SentFor::Enumeration(query), Target::Contact(contact), message);
    }
}

/// A question to a keeper for one page of its guests.
#[derive(Clone, Copy)]
struct GuestPage {
    keeper: Contact,
    first: Id,
    is_sent: bool,
}

pub struct Enumeration {
    /// The hash of the name.
    name: [u8; 16],
    /// How many instances are wanted.
    limit: usize,
    candidates: BTreeMap<PeerId, Candidate>,
    /// Ids whose certificates we have, or have asked for.
    known: BTreeSet<Id>,
    /// The instances from which we await certificates, each with its id.
    suppliers: BTreeSet<(PeerId, Id)>,
    /// The page that we await from each keeper.
    pages: BTreeMap<PeerId, GuestPage>,
    pub last_activity: Instant,
}

impl Enumeration {
    /// Starts from the holder `first`. If that is a guest, `keeper` may be the node nearest to it.
    pub fn new(
        now: Instant,
        router: &Router,
        our_guests: &Store<Certificate>,
        first: Certificate,
        keeper: Option<Certificate>,
        limit: usize,
    ) -> Self {
        let name = first.id().name();
        let mut enumeration = Self {
            name,
            limit,
            candidates: BTreeMap::new(),
            known: BTreeSet::new(),
            suppliers: BTreeSet::new(),
            pages: BTreeMap::new(),
            last_activity: now,
        };
        enumeration.add(router, &first);
        for guest in guests::starting_at(our_guests, Id::first_of(name)).take(MAX_INSTANCES) {
            enumeration.add(router, guest);
        }
        if !first.claim.routes {
            // The nearest nodes may be instances themselves.
            for nearest in keeper.iter().chain(router.own.values()) {
                enumeration.add(router, nearest);
            }
        }
        if let Some(contact) = keeper.as_ref().and_then(Certificate::contact) {
            enumeration.want_page(contact, Id::first_of(name));
        }
        enumeration
    }

    fn want_page(&mut self, keeper: Contact, first: Id) {
        self.pages.entry(keeper.peer).or_insert(GuestPage { keeper, first, is_sent: false });
    }

    /// Adds a candidate, if the certificate is for the name and is its holder's newest.
    fn add(&mut self, router: &Router, certificate: &Certificate) {
        let id = certificate.id();
        let peer = certificate.claim.peer;
        if id.name() != self.name
            || certificate.contact().is_none()
            || self.candidates.len() >= MAX_CANDIDATES
        {
            return;
        }
        if let Some(old) = self.candidates.get(&peer)
            && old.certificate.claim.issued >= certificate.claim.issued
        {
            return;
        }
        self.known.insert(id);
        if peer != router.me {
            let candidate = Candidate { certificate: certificate.clone(), state: State::Unasked };
            self.candidates.insert(peer, candidate);
        } else if let Some(own) = router.own.get(&id) {
            // This node is an instance, and answers for itself from its cache.
            let candidate = Candidate { certificate: own.clone(), state: State::Confirmed };
            self.candidates.insert(peer, candidate);
            for (_, entry) in router.cache.iter() {
                self.add(router, entry);
            }
        }
    }

    /// Takes a candidate's answer, which lists the ids of the name. Returns those to solicit from it.
    pub fn on_advertised(&mut self, now: Instant, from: PeerId, target: Id, ids: &[Id]) -> Vec<Id> {
        let Some(candidate) = self.candidates.get_mut(&from) else { return Vec::new() };
        if candidate.certificate.id() != target || candidate.state == State::Confirmed {
            return Vec::new();
        }
        candidate.state = if ids.contains(&target) { State::Confirmed } else { State::Denied };
        self.last_activity = now;
        if candidate.certificate.claim.routes
            && let Some(keeper) = candidate.certificate.contact()
        {
            self.want_page(keeper, Id::first_of(self.name));
        }

        let mut wanted = Vec::new();
        for &id in ids {
            if wanted.len() == MAX_SOLICITED || self.known.len() >= MAX_CANDIDATES {
                break;
            }
            if id.name() == self.name && self.known.insert(id) {
                wanted.push(id);
            }
        }
        if !wanted.is_empty() {
            self.suppliers.insert((from, target));
        }
        wanted
    }

    /// Takes a page of guests, or certificates that were solicited. They have been checked.
    pub fn on_certificates(
        &mut self,
        now: Instant,
        router: &Router,
        from: PeerId,
        target: Id,
        certificates: &[Certificate],
    ) {
        match self.pages.get(&from) {
            Some(&page) if page.first == target => self.on_page(page, certificates),
            _ => {
                let was_solicited = self.suppliers.remove(&(from, target));
                if !was_solicited {
                    return;
                }
            }
        }
        self.last_activity = now;
        for certificate in certificates {
            self.add(router, certificate);
        }
    }

    /// After a full page, the keeper is asked for the next, which starts with the last id of this one.
    fn on_page(&mut self, page: GuestPage, certificates: &[Certificate]) {
        self.pages.remove(&page.keeper.peer);
        let Some(last) = certificates.get(MAX_SOLICITED - 1).map(Certificate::id) else { return };
        if last > page.first && last.name() == self.name && self.known.len() < MAX_CANDIDATES {
            self.want_page(page.keeper, last);
        }
    }

    pub fn on_silence(&mut self, now: Instant, router: &mut Router, query: u64, peer: PeerId) {
        let Some(candidate) = self.candidates.get_mut(&peer) else { return };
        let State::Asked { retries } = candidate.state else { return };
        self.last_activity = now;
        if retries == MAX_RETRIES {
            debug!(query, ?peer, "left out an instance of a name: it does not answer");
            candidate.state = State::Gone;
        } else {
            candidate.state = State::Asked { retries: retries + 1 };
            candidate.ask(now, router, query);
        }
    }

    fn count(&self, test: impl Fn(State) -> bool) -> usize {
        self.candidates.values().filter(|candidate| test(candidate.state)).count()
    }

    /// Asks some more nodes. Returns whether there is anything left to wait for.
    pub fn advance(&mut self, now: Instant, router: &mut Router, query: u64) -> bool {
        for page in self.pages.values_mut() {
            if !page.is_sent {
                page.is_sent = true;
                router
                    .send(Target::Contact(page.keeper), RingMessage::Guests { first: page.first });
            }
        }

        let mut asked = self.count(|state| matches!(state, State::Asked { .. }));
        let confirmed = self.count(|state| state == State::Confirmed);
        let missing = self.limit.saturating_sub(confirmed);
        let room = MAX_ASKED_AT_ONCE.min(missing).saturating_sub(asked);
        let unasked =
            self.candidates.values_mut().filter(|candidate| candidate.state == State::Unasked);
        for candidate in unasked.take(room) {
            candidate.state = State::Asked { retries: 0 };
            candidate.ask(now, router, query);
            asked += 1;
        }

        let awaits_answers = asked > 0 || !self.suppliers.is_empty() || !self.pages.is_empty();
        awaits_answers && missing > 0
    }

    /// Whether every candidate has answered that it does not hold the name.
    pub fn is_denied(&self) -> bool {
        self.candidates.values().all(|candidate| candidate.state == State::Denied)
    }

    pub fn into_confirmed(self) -> impl Iterator<Item = Certificate> {
        let confirmed =
            self.candidates.into_values().filter(|candidate| candidate.state == State::Confirmed);
        confirmed.map(|candidate| candidate.certificate).take(self.limit)
    }
}
