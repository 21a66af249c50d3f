//! The ring: finding peers, keys and channels by name, with no server.
//!
//! A node that only asks holds no id and carries nobody's traffic. It takes its own place once it
//! publishes a name, is told to, or is used by another as the way in. One that others cannot reach
//! never does: its names are kept by the nodes nearest to them, whose guest it is.

mod cache;
mod cache_sync;
mod certificates;
mod clock_check;
#[cfg(feature = "dns")]
pub mod dns;
mod enumerate;
mod forwarding;
mod guests;
mod id;
mod lookups;
mod merge;
mod merkle;
mod name;
mod pointers;
mod queries;
mod registrations;
mod router;
mod split_list;
mod store;
#[cfg(test)]
mod tests;
mod types;

use alloc::{collections::BTreeMap, vec::Vec};
use core::{net::SocketAddr, time::Duration};

use bytes::Bytes;

#[cfg(feature = "internals")]
pub use self::pointers::channel_key;
use self::{
    cache_sync::MAX_SOLICITED,
    forwarding::Step,
    lookups::Asking,
    merge::Matchmaking,
    queries::Kind,
    registrations::Holdings,
    router::{Errand, HasHeard, Outcome, Router},
    split_list::{Around, Split},
    store::{Store, Stores},
};
pub use self::{
    enumerate::MAX_INSTANCES,
    name::{Name, Voucher},
    router::{Outgoing, Target},
    types::*,
};
pub use crate::model::config::LONGEST_LIFE;
use crate::{
    base::{
        contact::Contact,
        identity::{Identity, PeerId},
        ids::ChannelId,
        nat_kind::NatKind,
        random::Rng,
        time::{Instant, earliest},
    },
    model::{config::Config, error::RingError, nat::Reachability},
    wire::ring::{Heading, Id, NameKey, Request, Response, RingMessage},
};

/// How many names one node may hold, beside its own.
const MAX_NAMES: usize = 64;
const MAX_KEYS: usize = 65_536;

/// The contact and round trip of an open link to a peer.
pub type LinkTo<'a> = &'a dyn Fn(PeerId) -> Option<(Contact, Duration)>;

pub struct Ring {
    life: Duration,
    router: Router,
    holdings: Holdings,
    matchmaking: Matchmaking,
    names: BTreeMap<Id, Name>,
    stores: Stores,
    split: Split,
    asking: Asking,
}

impl Ring {
    pub fn new(now: Instant, config: &Config, identity: Identity, rng: Rng) -> Self {
        Self {
            life: config.name_life,
            router: Router::new(now, config, identity, rng),
            holdings: Holdings::new(config),
            matchmaking: Matchmaking::default(),
            names: BTreeMap::new(),
            stores: Stores { pointers: Store::new(), guests: Store::new() },
            split: Split::new(),
            asking: Asking::new(),
        }
    }

    pub fn stats(&self) -> RingStats {
        let (ids, cached, pointers) =
            (self.holdings.count(), self.router.cache.count(), self.stores.pointers.count());
        RingStats { ids, cached, pointers, guests: self.stores.guests.count(), ..self.router.stats }
    }

    pub fn wall(&self, now: Instant) -> u64 {
        self.router.witness.wall(now)
    }

    pub fn set_wall(&mut self, now: Instant, wall: Duration) {
        if self.router.witness.set_wall(now, wall) {
            self.reissue(now);
        }
    }

    pub fn set_presence(&mut self, now: Instant, kind: NatKind, presence: Option<Reachability>) {
        // The kind only ranks us, and can wait for the next renewal.
        self.router.kind = kind;
        let Some(presence) = presence.filter(|it| *it != self.router.presence) else { return };
        let did_route = core::mem::replace(&mut self.router.presence, presence).is_reachable;
        self.holdings
            .ids()
            .into_iter()
            .for_each(|id| self.holdings.renew(now, &mut self.router, id));
        if did_route != self.router.routes() {
            self.holdings.change_role(now, &mut self.router);
        }
        self.asking.store_all_again(now, &mut self.router);
        self.settle(now);
    }

    /// The nodes in the cache, which can all be reached.
    pub fn contacts(&self) -> impl Iterator<Item = Contact> {
        self.router.cache.iter().filter_map(|(_, certificate)| certificate.contact())
    }

    /// Signs everything anew, since our clock has changed.
    fn reissue(&mut self, now: Instant) {
        self.holdings
            .ids()
            .into_iter()
            .for_each(|id| self.holdings.renew(now, &mut self.router, id));
        self.asking.store_all_again(now, &mut self.router);
        self.settle(now);
    }

    /// Notes a way in. A node that already has a place checks that it leads to the same ring.
    pub fn add_portal(&mut self, now: Instant, addr: SocketAddr) {
        if self.router.add_portal(addr) {
            self.matchmaking.begin(now);
            let again = self
                .holdings
                .ids()
                .into_iter()
                .filter(|&id| self.holdings.is_placed(id) && self.router.routes());
            let needs: Vec<_> = again
                .map(|id| registrations::Need::Announce(id, Some(Target::Address(addr))))
                .collect();
            self.holdings.needs.extend(needs);
            self.settle(now);
        }
    }

    pub fn remove_portal(&mut self, addr: SocketAddr) {
        self.router.remove_portal(addr);
    }

    fn take_place(&mut self, now: Instant) -> Id {
        let (name, me) = (NameKey::Peer { peer: self.router.me }, self.router.me);
        if !self.router.own.contains_key(&name.id(me)) {
            self.holdings.hold(now, &mut self.router, name, None);
        }
        name.id(me)
    }

    pub fn publish(
        &mut self,
        now: Instant,
        name: Name,
        voucher: Option<Voucher>,
    ) -> Result<QueryId, RingError> {
        let (me, endorsement) = (self.router.me, voucher.map(|voucher| voucher.0));
        if !name.key.admits(me, endorsement.as_ref(), self.wall(now) + 1) {
            return Err(RingError::NotEntitled);
        }
        let id = name.key.id(me);
        self.asking.check_room(self.names.len() < MAX_NAMES || self.names.contains_key(&id))?;
        if self.take_place(now) != id {
            self.holdings.hold(now, &mut self.router, name.key, endorsement);
            self.names.insert(id, name);
        }
        self.holdings.placed.extend(self.holdings.is_placed(id).then_some(id));
        Ok(self.ask(now, Kind::Placing(id)))
    }

    pub fn withdraw(&mut self, now: Instant, name: &Name) {
        let id = name.key.id(self.router.me);
        if self.names.remove(&id).is_some() {
            self.holdings.withdraw(now, &mut self.router, id);
        }
    }

    /// Withdraws every id. Pointers to keys are left to expire, since there may be many.
    pub fn close(&mut self, now: Instant) {
        self.settle(now);
        self.holdings
            .ids()
            .into_iter()
            .for_each(|id| self.holdings.withdraw(now, &mut self.router, id));
        self.settle(now);
        self.names.clear();
        self.asking = Asking::new();
    }

    fn ask(&mut self, now: Instant, kind: Kind) -> QueryId {
        let query = self.asking.ask(now, &mut self.router, kind, true);
        self.settle(now);
        QueryId(query)
    }

    /// With no name, any node will do.
    pub fn resolve(
        &mut self,
        now: Instant,
        name: Option<&Name>,
        limit: usize,
    ) -> Result<QueryId, RingError> {
        self.asking.check_room(true)?;
        Ok(self.ask(
            now,
            name.map_or(Kind::Seed, |name| Kind::Name(name.key, limit.clamp(1, MAX_INSTANCES))),
        ))
    }

    pub fn hurry(&mut self, query: QueryId, until: Instant) {
        self.asking.hurry(query.0, until);
    }

    pub fn publish_key(&mut self, now: Instant, key: &[u8]) -> Result<QueryId, RingError> {
        self.asking.check_room(self.asking.pointers.count() < MAX_KEYS)?;
        self.asking.pointers.hold(now, Id::of_key(key), None, self.life);
        Ok(self.ask(now, Kind::Store(Id::of_key(key), None)))
    }

    fn withdraw_pointer(&mut self, now: Instant, key: Id) {
        if self.asking.pointers.withdraw(key) {
            self.asking.ask(now, &mut self.router, Kind::Store(key, None), false);
            self.settle(now);
        }
    }

    pub fn withdraw_key(&mut self, now: Instant, key: &[u8]) {
        self.withdraw_pointer(now, Id::of_key(key));
    }

    /// Leaves a pointer to us under a channel's key for `life`, and perhaps fetches the others.
    pub fn visit(&mut self, now: Instant, channel: ChannelId, life: Duration, fetch: bool) {
        let key = pointers::channel_key(channel);
        self.asking.pointers.hold(now, key, Some(channel), life.min(LONGEST_LIFE));
        if !self.asking.is_visiting(channel) {
            self.asking.ask(
                now,
                &mut self.router,
                Kind::Store(key, fetch.then_some(channel)),
                false,
            );
            self.settle(now);
        }
    }

    pub fn leave(&mut self, now: Instant, channel: ChannelId) {
        self.withdraw_pointer(now, pointers::channel_key(channel));
    }

    /// The members that a visit found, or `None` if it did not reach the ring.
    pub fn poll_visit(&mut self) -> Option<(ChannelId, Option<Vec<Contact>>)> {
        self.asking.visits.pop()
    }

    pub fn restrict_senders(&mut self, senders: Option<Vec<PeerId>>) {
        self.split.senders = senders;
    }

    /// Sends a payload to peers, or without one looks up keys.
    pub fn send_list(
        &mut self,
        now: Instant,
        link: LinkTo<'_>,
        (items, payload): (Vec<[u8; 32]>, Option<Bytes>),
        how: Splitting,
    ) -> Result<QueryId, RingError> {
        self.asking.check_room(self.split.has_room())?;
        if self.router.cache.count() == 0 && (!self.router.is_keeper() || self.router.has_portals())
        {
            return Err(RingError::NotInRing);
        }
        let kind = if payload.is_some() {
            Kind::Payload
        } else {
            Kind::keys(&items, &self.stores.pointers)
        };
        let query = self.asking.ask(now, &mut self.router, kind, true);
        let around = &mut Around { now, router: &mut self.router, stores: &self.stores, link };
        self.split.begin(around, query, items, payload, how);
        self.settle(now);
        Ok(QueryId(query))
    }

    fn step(&mut self, now: Instant) -> Step<'_> {
        let is_placed = self.router.routes()
            && self.holdings.knows_its_place()
            && self.router.cache.count() > 0;
        Step { now, router: &mut self.router, stores: &mut self.stores, is_placed }
    }

    pub fn handle(
        &mut self,
        now: Instant,
        link: LinkTo<'_>,
        from: Contact,
        heading: Heading,
        message: RingMessage,
        body: Bytes,
    ) {
        let (peer, back) = (from.peer, Target::Linked(from.peer));
        self.router.on_heard(peer);
        let is_answer = matches!(message, RingMessage::Ack { token } if self.router.awaits(token));
        self.router.witness.hear(now, peer, &heading, is_answer);
        link(peer).into_iter().for_each(|(_, rtt)| self.router.note_round_trip(peer, rtt));
        heading
            .token
            .into_iter()
            .for_each(|token| self.router.send(back, RingMessage::Ack { token }));
        let mut response = None;
        match message {
            RingMessage::Ping => {}
            RingMessage::Ack { token } => {
                let outcome = self.router.on_ack(token);
                response = outcome.and_then(|outcome| self.on_outcome(now, link, outcome));
            }
            RingMessage::Request { request } => {
                self.take_place(now);
                response = self.step(now).on_request(peer, *request);
            }
            RingMessage::Refusal { request } if self.is_abandoned(&request) => {}
            RingMessage::Refusal { request } => {
                response = self.step(now).on_refusal(peer, *request)
            }
            RingMessage::Response { response: it } => {
                response = self.step(now).on_response(peer, *it)
            }
            RingMessage::Flood { certificate, flooded } => {
                self.holdings.on_flood(now, &mut self.router, peer, &certificate, flooded)
            }
            RingMessage::Synchronize { target, same_name } => {
                self.router.send(back, cache_sync::advertise(&self.router, target, same_name))
            }
            RingMessage::Advertise { target, same_name, mut ids } => {
                if same_name {
                    ids = self.asking.on_advertised(now, peer, target, &ids);
                } else {
                    ids.retain(|&id| {
                        self.router.own.contains_key(&target) && self.router.wants(id)
                    });
                }
                ids.truncate(MAX_SOLICITED);
                if ids.is_empty() {
                    self.holdings.on_synchronized(now, &mut self.router, target);
                } else {
                    self.router.send(back, RingMessage::Solicit { target, ids });
                }
            }
            RingMessage::Solicit { target, ids } => {
                self.router.send(back, cache_sync::supply(&self.router, target, &ids))
            }
            RingMessage::Certificates { target, mut certificates } => {
                certificates.retain(|certificate| self.router.learn(now, peer, certificate));
                self.asking.on_certificates(now, &self.router, peer, target, &certificates);
                self.greet_neighbours(now);
                self.holdings.on_synchronized(now, &mut self.router, target);
            }
            RingMessage::Keep { mut pointers } => {
                pointers
                    .retain(|it| self.router.is_keeper() && self.router.is_valid_pointer(now, it));
                self.stores.pointers.take_over(now, &mut self.router, peer, pointers);
            }
            RingMessage::Lodge { mut certificates } => {
                certificates.retain(|it| {
                    self.router.is_keeper() && !it.claim.routes && self.router.learn(now, peer, it)
                });
                self.stores.guests.take_over(now, &mut self.router, peer, certificates);
            }
            RingMessage::Guests { first: target } => {
                let certificates =
                    self.stores.guests.from(target).take(MAX_SOLICITED).cloned().collect();
                self.router.send(back, RingMessage::Certificates { target, certificates });
            }
            RingMessage::Share { share } => {
                let around =
                    &mut Around { now, router: &mut self.router, stores: &self.stores, link };
                self.split.on_share(around, from, *share, body);
            }
            RingMessage::Receipt { job, reached, found } => {
                let around =
                    &mut Around { now, router: &mut self.router, stores: &self.stores, link };
                self.split.on_receipt(around, job, &reached, &found);
            }
            RingMessage::Found { nonce, pointers } => {
                self.asking.on_found(now, &mut self.router, nonce, pointers)
            }
        }
        self.on_response(now, peer, response);
        self.settle(now);
    }

    /// Whether a request is ours, and its query has ended.
    fn is_abandoned(&self, request: &Request) -> bool {
        let is_ours = request.relays.first().is_some_and(|first| first.peer == self.router.me);
        is_ours && !self.asking.is_open(request.query)
    }

    fn on_outcome(
        &mut self,
        now: Instant,
        link: LinkTo<'_>,
        (errand, peer, was_answered): Outcome,
    ) -> Option<Response> {
        match errand {
            Errand::Flood(own) => self.holdings.on_flooded(own, was_answered),
            _ if was_answered => {}
            Errand::Hop { request, .. } if self.is_abandoned(&request) => {}
            Errand::Hop { request, via, entrance } => {
                return self.step(now).on_silence(*request, via.zip(peer), entrance);
            }
            Errand::Synchronize(own) => self.holdings.on_silence(now, own),
            Errand::List(query) => {
                self.asking.on_silent_instance(now, &mut self.router, query, peer?)
            }
            Errand::Job(child) => {
                let around =
                    &mut Around { now, router: &mut self.router, stores: &self.stores, link };
                self.split.on_receipt(around, child, &[], &[]);
            }
            Errand::Guest(id) => self.stores.guests.forget(id, peer?),
            Errand::Nothing => {}
        }
        None
    }

    /// `from` brought it, or is this node if the search has ended here.
    fn on_response(&mut self, now: Instant, from: PeerId, response: Option<Response>) {
        let announced = response.and_then(|response| {
            self.asking.on_response(now, &mut self.router, &self.stores.guests, (from, response))
        });
        if let Some((own, nearest)) = announced {
            self.holdings.on_announced(now, &mut self.router, own, nearest.as_ref());
        }
    }

    fn launch(&mut self, now: Instant, query: u64) {
        if let Some((request, entrance)) = self.asking.request(now, &mut self.router, query) {
            let response = self.step(now).begin(request, entrance);
            self.on_response(now, self.router.me, response);
        }
    }

    fn greet_neighbours(&mut self, now: Instant) {
        for (id, is_told) in core::mem::take(&mut self.router.learnt) {
            let beside = self.holdings.on_learnt(now, &mut self.router, id, is_told);
            let newest = self.holdings.newest(now).filter(|_| beside.is_empty());
            for own in beside.into_iter().chain(newest) {
                self.stores.pointers.hand_over(now, &mut self.router, own, id);
                self.stores.guests.hand_over(now, &mut self.router, own, id);
            }
        }
    }

    /// Draws every consequence of a change.
    fn settle(&mut self, now: Instant) {
        self.router.parted.drain(..).for_each(|addr| self.holdings.on_portal_gone(now, addr));
        loop {
            self.greet_neighbours(now);
            for need in core::mem::take(&mut self.holdings.needs) {
                self.asking.meet(now, &mut self.router, need);
            }
            let Some(query) = self.asking.take_turn(now) else { break };
            self.launch(now, query);
        }
        for id in core::mem::take(&mut self.holdings.placed) {
            self.asking.on_placed(id, self.router.witness.skew());
        }
        let lapsed = self.holdings.lapsed.drain(..).filter_map(|id| self.names.remove(&id));
        self.asking.events.extend(lapsed.map(RingEvent::Lapsed));
        self.split.done.drain(..).for_each(|done| self.asking.on_list_done(now, done));
        self.asking.advance(now, &mut self.router);
    }

    /// A share that found no room on its link takes another way.
    pub fn on_unsent(&mut self, now: Instant, link: LinkTo<'_>, message: &RingMessage) {
        if let RingMessage::Share { share } = message {
            self.on_outcome(now, link, (Errand::Job(share.job), None, false));
            self.settle(now);
        }
    }

    pub fn poll_outgoing(&mut self) -> Option<Outgoing> {
        self.router.outgoing.pop_front()
    }

    pub fn poll_event(&mut self) -> Option<RingEvent> {
        self.asking.poll_event()
    }

    pub fn has_delivery(&self) -> bool {
        self.split.has_delivery()
    }

    pub fn poll_delivery(&mut self) -> Option<Delivery> {
        self.split.poll_delivery()
    }

    pub fn deadline(&self) -> Option<Instant> {
        earliest([
            self.router.deadline(),
            self.holdings.deadline(),
            self.matchmaking.deadline(),
            self.stores.pointers.deadline(),
            self.stores.guests.deadline(),
            self.split.deadline(),
            self.asking.deadline(),
        ])
    }

    pub fn handle_timeout(&mut self, now: Instant, link: LinkTo<'_>, has_heard: HasHeard<'_>) {
        if self.deadline().is_none_or(|at| now < at) {
            return;
        }
        self.stores.pointers.handle_timeout(now);
        self.stores.guests.handle_timeout(now);
        for outcome in self.router.handle_timeout(now, has_heard) {
            let response = self.on_outcome(now, link, outcome);
            self.on_response(now, self.router.me, response);
        }
        self.holdings.needs.extend(self.matchmaking.take_due(now, &mut self.router));
        self.holdings.handle_timeout(now, &mut self.router);
        self.split.handle_timeout(now, &mut self.router);
        self.asking
            .handle_timeout(now, &mut self.router)
            .into_iter()
            .for_each(|query| self.launch(now, query));
        self.settle(now);
    }
}
