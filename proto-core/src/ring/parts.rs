//! The parts of the ring, and the passing of messages, timeouts and results between them.

use alloc::{collections::BTreeMap, vec::Vec};
use core::mem;

use bytes::Bytes;
use tracing::debug;

use super::{
    cache_sync::{self, MAX_SOLICITED},
    forwarding::Forwarding,
    guests,
    list_job::ListContext,
    lookups::{Announced, Attempt, Lookups},
    merge::Merge,
    name::Name,
    outgoing::{AckOutcome, HasHeard, LinkTo, SentFor, Target},
    registrations::Registrations,
    router::Router,
    split_list::SplitLists,
    store::{Store, Stores},
    types::RingEvent,
};
use crate::{
    base::{
        contact::Contact,
        identity::{Identity, PeerId},
        random::Rng,
        time::{Instant, earliest},
    },
    model::config::Config,
    wire::ring::{Certificate, Heading, Id, NameKey, Pointer, Request, Response, RingMessage},
};

pub struct Parts {
    pub router: Router,
    pub registrations: Registrations,
    pub merge: Merge,
    /// The names that the application has published, by our id for each.
    pub names: BTreeMap<Id, Name>,
    pub stores: Stores,
    pub lists: SplitLists,
    pub lookups: Lookups,
}

impl Parts {
    pub fn new(now: Instant, config: &Config, identity: Identity, rng: Rng) -> Self {
        Self {
            router: Router::new(now, config, identity, rng),
            registrations: Registrations::new(config),
            merge: Merge::default(),
            names: BTreeMap::new(),
            stores: Stores { pointers: Store::new(), guests: Store::new() },
            lists: SplitLists::new(),
            lookups: Lookups::new(),
        }
    }

    /// Registers the name of this node's own key, unless that has been done. Returns its id.
    pub fn register_own_name(&mut self, now: Instant) -> Id {
        let name = NameKey::Peer { peer: self.router.me };
        let id = name.id(self.router.me);
        if !self.router.own.contains_key(&id) {
            self.registrations.register(now, &mut self.router, name, None);
        }
        id
    }

    fn forwarding(&mut self, now: Instant) -> Forwarding<'_> {
        let is_placed = self.router.routes()
            && self.registrations.knows_neighbours()
            && self.router.cache.count() > 0;
        Forwarding { now, router: &mut self.router, stores: &mut self.stores, is_placed }
    }

    /// Lends the split lists what they need from the other parts.
    pub fn with_lists(
        &mut self,
        now: Instant,
        link: LinkTo<'_>,
        act: impl FnOnce(&mut SplitLists, &mut ListContext<'_>),
    ) {
        let mut context = ListContext { now, router: &mut self.router, stores: &self.stores, link };
        act(&mut self.lists, &mut context);
    }

    /// Does what any message calls for: notes that its sender is alive, and acknowledges it if asked.
    pub fn on_heading(
        &mut self,
        now: Instant,
        link: LinkTo<'_>,
        peer: PeerId,
        heading: Heading,
        message: &RingMessage,
    ) {
        self.router.on_heard(peer);
        let is_answer =
            matches!(*message, RingMessage::Ack { token } if self.router.awaits_ack(token));
        self.router.clock.on_message(now, peer, &heading, is_answer);
        if let Some((_, rtt)) = link(peer) {
            self.router.note_round_trip(peer, rtt);
        }
        if let Some(token) = heading.token {
            self.reply(peer, RingMessage::Ack { token });
        }
    }

    pub fn on_message(
        &mut self,
        now: Instant,
        link: LinkTo<'_>,
        from: Contact,
        message: RingMessage,
        body: Bytes,
    ) {
        let peer = from.peer;
        match message {
            RingMessage::Ping => {}
            RingMessage::Ack { token } => {
                if let Some(outcome) = self.router.on_ack(token) {
                    self.on_ack_outcome(now, link, outcome);
                }
            }
            RingMessage::Request { request } => {
                // A node that another uses as its way in joins the ring.
                self.register_own_name(now);
                let response = self.forwarding(now).on_request(peer, *request);
                self.on_own_response(now, peer, response);
            }
            RingMessage::Refusal { request } => {
                if !self.is_abandoned(&request) {
                    let response = self.forwarding(now).on_refusal(peer, *request);
                    self.on_own_response(now, peer, response);
                }
            }
            RingMessage::Response { response } => {
                let response = self.forwarding(now).on_response(peer, *response);
                self.on_own_response(now, peer, response);
            }
            RingMessage::Flood { certificate, flooded } => {
                self.registrations.on_flood(now, &mut self.router, peer, &certificate, flooded);
            }
            RingMessage::Synchronize { target, same_name } => {
                self.reply(peer, cache_sync::advertise(&self.router, target, same_name));
            }
            RingMessage::Advertise { target, same_name, ids } => {
                self.on_advertise(now, peer, target, same_name, ids);
            }
            RingMessage::Solicit { target, ids } => {
                self.reply(peer, cache_sync::supply(&self.router, target, &ids));
            }
            RingMessage::Certificates { target, certificates } => {
                self.on_certificates(now, peer, target, certificates);
            }
            RingMessage::Keep { pointers } => self.keep_pointers(now, peer, pointers),
            RingMessage::Lodge { certificates } => self.keep_guests(now, peer, certificates),
            RingMessage::Guests { first } => {
                let page = guests::starting_at(&self.stores.guests, first).take(MAX_SOLICITED);
                let certificates = page.cloned().collect();
                self.reply(peer, RingMessage::Certificates { target: first, certificates });
            }
            RingMessage::Share { share } => self.with_lists(now, link, |lists, context| {
                lists.on_share(context, from, &share, body);
            }),
            RingMessage::Receipt { job, reached, found } => {
                self.with_lists(now, link, |lists, context| {
                    lists.on_receipt(context, job, &reached, &found);
                });
            }
            RingMessage::Found { nonce, pointers } => {
                self.lookups.on_found(now, &mut self.router, nonce, &pointers);
            }
        }
    }

    fn reply(&mut self, peer: PeerId, message: RingMessage) {
        self.router.send(Target::Linked(peer), message);
    }

    /// Solicits the ids that an enumeration wants, or else those that the cache wants.
    fn on_advertise(
        &mut self,
        now: Instant,
        from: PeerId,
        target: Id,
        same_name: bool,
        mut ids: Vec<Id>,
    ) {
        if same_name {
            ids = self.lookups.on_advertised(now, from, target, &ids);
        } else if self.router.own.contains_key(&target) {
            ids.retain(|&id| self.router.wants(id));
        } else {
            debug!(?from, "ignored advertised ids: they are not around an id of ours");
            ids.clear();
        }
        ids.truncate(MAX_SOLICITED);
        if ids.is_empty() {
            self.registrations.on_synchronized(now, &mut self.router, target);
        } else {
            self.reply(from, RingMessage::Solicit { target, ids });
        }
    }

    fn on_certificates(
        &mut self,
        now: Instant,
        from: PeerId,
        target: Id,
        mut certificates: Vec<Certificate>,
    ) {
        certificates.retain(|certificate| self.router.learn(now, from, certificate));
        self.lookups.on_certificates(now, &self.router, from, target, &certificates);
        self.greet_new_entries(now);
        self.registrations.on_synchronized(now, &mut self.router, target);
    }

    fn keep_pointers(&mut self, now: Instant, from: PeerId, mut pointers: Vec<Pointer>) {
        if !self.router.is_keeper() {
            debug!(?from, "dropped pointers to keep: this node has no place in the ring");
            return;
        }
        pointers.retain(|pointer| self.router.check_pointer(now, pointer));
        self.stores.pointers.take_over(now, &mut self.router, from, pointers);
    }

    fn keep_guests(&mut self, now: Instant, from: PeerId, mut guests: Vec<Certificate>) {
        if !self.router.is_keeper() {
            debug!(?from, "dropped guests to keep: this node has no place in the ring");
            return;
        }
        guests.retain(|guest| !guest.claim.routes && self.router.learn(now, from, guest));
        self.stores.guests.take_over(now, &mut self.router, from, guests);
    }

    /// Whether a request is ours, and its query has ended.
    fn is_abandoned(&self, request: &Request) -> bool {
        self.router.is_own_request(request) && !self.lookups.is_open(request.query)
    }

    /// Tells the part that sent a message what became of it. Only a flood waits to hear of success.
    fn on_ack_outcome(&mut self, now: Instant, link: LinkTo<'_>, outcome: AckOutcome) {
        let AckOutcome { sent_for, peer, was_answered } = outcome;
        match sent_for {
            SentFor::Flood(own) => self.registrations.on_flood_outcome(own, was_answered),
            _ if was_answered => {}
            SentFor::Hop { request, via, bootstraps_tried } => {
                if !self.is_abandoned(&request) {
                    let response =
                        self.forwarding(now).on_silence(*request, via, peer, bootstraps_tried);
                    self.on_own_response(now, self.router.me, response);
                }
            }
            SentFor::Synchronize(own) => self.registrations.on_silent_neighbour(now, own),
            SentFor::Enumeration(query) => {
                if let Some(peer) = peer {
                    self.lookups.on_silent_instance(now, &mut self.router, query, peer);
                }
            }
            SentFor::Share(number) => {
                self.with_lists(now, link, |lists, context| lists.on_share_lost(context, number));
            }
            SentFor::GuestCheck(id) => {
                if let Some(peer) = peer {
                    self.stores.guests.forget(id, peer);
                }
            }
            SentFor::Nothing => {}
        }
    }

    /// Takes the response to a search of ours, if forwarding gave one. `from` brought it, or is this
    /// node if the search has ended here.
    fn on_own_response(&mut self, now: Instant, from: PeerId, response: Option<Response>) {
        let Some(response) = response else { return };
        let announced =
            self.lookups.on_response(now, &self.router, &self.stores.guests, from, response);
        if let Some(Announced { own, nearest }) = announced {
            self.registrations.on_announced(now, &mut self.router, own, nearest.as_ref());
        }
    }

    fn start_search(&mut self, now: Instant, query: u64) {
        let attempt = self.lookups.attempt(now, &mut self.router, query);
        let Some(Attempt { request, first_hop }) = attempt else { return };
        let response = self.forwarding(now).begin(request, first_hop);
        self.on_own_response(now, self.router.me, response);
    }

    /// Shows each new neighbour our certificate, and gives it what it should now keep.
    fn greet_new_entries(&mut self, now: Instant) {
        for entry in mem::take(&mut self.router.new_entries) {
            let adjacent = self.registrations.on_new_entry(now, &mut self.router, &entry);
            for &own in &adjacent {
                self.stores.hand_over(now, &mut self.router, own, entry.id);
            }
            if adjacent.is_empty()
                && let Some(own) = self.registrations.recent_id(now)
            {
                self.stores.hand_over(now, &mut self.router, own, entry.id);
            }
        }
    }

    /// Passes on what each part has queued for another, and starts the searches that may start.
    pub fn flush(&mut self, now: Instant) {
        for addr in self.router.lost_portals.drain(..) {
            self.registrations.on_portal_lost(now, addr);
        }
        // A search can end at once, at this node, and so call for more.
        loop {
            self.greet_new_entries(now);
            for search in mem::take(&mut self.registrations.searches) {
                self.lookups.open_upkeep(now, &mut self.router, search);
            }
            let Some(query) = self.lookups.take_turn(now) else { break };
            self.start_search(now, query);
        }
        for id in self.registrations.placed.drain(..) {
            self.lookups.on_placed(&self.router, id);
        }
        for id in self.registrations.lapsed.drain(..) {
            if let Some(name) = self.names.remove(&id) {
                self.lookups.events.push_back(RingEvent::Lapsed(name));
            }
        }
        for list in self.lists.finished.drain(..) {
            self.lookups.on_list_finished(now, list);
        }
        self.lookups.advance_enumerations(now, &mut self.router);
    }

    pub fn deadline(&self) -> Option<Instant> {
        earliest([
            self.router.deadline(),
            self.registrations.deadline(),
            self.merge.deadline(),
            self.stores.pointers.deadline(),
            self.stores.guests.deadline(),
            self.lists.deadline(),
            self.lookups.deadline(),
        ])
    }

    pub fn handle_timeout(&mut self, now: Instant, link: LinkTo<'_>, has_heard: HasHeard<'_>) {
        self.stores.pointers.handle_timeout(now);
        self.stores.guests.handle_timeout(now);
        for outcome in self.router.handle_timeout(now, has_heard) {
            self.on_ack_outcome(now, link, outcome);
        }
        let introductions = self.merge.handle_timeout(now, &mut self.router);
        self.registrations.searches.extend(introductions);
        self.registrations.handle_timeout(now, &mut self.router);
        self.lists.handle_timeout(now, &mut self.router);
        for query in self.lookups.handle_timeout(now, &mut self.router) {
            self.start_search(now, query);
        }
    }
}
