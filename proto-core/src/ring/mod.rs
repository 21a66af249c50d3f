//! The ring: finding peers, keys and channels by name, with no server.
//!
//! Each holder of a name has an id on a circle, and signs a *certificate* that says where to reach it.
//! Each node caches some certificates, more of near ids than of far ones, and a search goes from node
//! to node toward its target. A key or a channel is found by a signed *pointer*, which the nodes nearest
//! to it keep. Those nodes are its *keepers*.
//!
//! A node is in one of three states:
//!
//! - It only asks. It holds no id, and carries nobody's traffic.
//! - It has a *place*, and routes. It takes one once it publishes a name, is told to, or is used by
//!   another as the way in.
//! - It is a *guest*. A node that others cannot reach takes no place: its certificates are kept by the
//!   nodes nearest to them.
//!
//! Nothing from another node is cached, kept or passed on before its signature and its life have been
//! checked, and each query of the application's gets exactly one answer.
//!
//! [`Ring`] has the calls that the node makes. Start with `parts.rs`, which hands each message and
//! timeout to the part that deals with it:
//!
//! | Job | Files |
//! | --- | --- |
//! | Knowing other nodes, and noticing silence | `router`, `cache`, `removals`, `clock_check` |
//! | Passing searches on | `forwarding`, `request_limits` |
//! | Our own questions | `lookups`, `queries`, `enumerate`, `key_lookup`, `pointers` |
//! | Our own ids | `registrations`, `upkeep`, `flood`, `cache_sync`, `merge` |
//! | Keeping things for others | `store`, `guests` |
//! | One message for many peers or keys | `split_list`, `list_job`, `inbox`, `merkle` |
//! | Values | `id`, `name`, `certificates`, `outgoing`, `types` |
//! | The ring as a DNS zone | `dns` |

mod cache;
mod cache_sync;
mod certificates;
mod clock_check;
#[cfg(feature = "dns")]
pub mod dns;
mod enumerate;
mod flood;
mod forwarding;
mod guests;
mod id;
mod inbox;
mod key_lookup;
mod list_job;
mod lookups;
mod merge;
mod merkle;
mod name;
mod outgoing;
mod parts;
mod pointers;
mod queries;
mod registrations;
mod removals;
mod request_limits;
mod router;
mod split_list;
mod store;
#[cfg(test)]
mod tests;
mod types;
mod upkeep;

use alloc::vec::Vec;
use core::{net::SocketAddr, time::Duration};

use bytes::Bytes;
use tracing::debug;

#[cfg(feature = "internals")]
pub use self::pointers::channel_key;
use self::{
    enumerate::MAX_INSTANCES,
    key_lookup::KeyLookup,
    lookups::{FinishedVisit, Lookups},
    outgoing::HasHeard,
    parts::Parts,
    queries::{Asker, QueryKind},
};
pub use self::{
    name::{Name, Voucher},
    outgoing::{LinkTo, Outgoing, Target},
    types::*,
};
use crate::{
    base::{
        contact::Contact,
        identity::{Identity, PeerId},
        ids::ChannelId,
        nat_kind::NatKind,
        random::Rng,
        time::Instant,
    },
    model::{
        config::{Config, LONGEST_LIFE},
        error::RingError,
        nat::Reachability,
    },
    wire::ring::{Heading, Id, RingMessage},
};

/// How many names one node may hold, beside its own.
const MAX_NAMES: usize = 64;
/// How many pointers one node may have, before it is refused another key.
const MAX_KEYS: usize = 65_536;

/// One node's view of the ring.
pub struct Ring {
    /// How long the pointer to a key lasts.
    pointer_life: Duration,
    parts: Parts,
}

impl Ring {
    pub fn new(now: Instant, config: &Config, identity: Identity, rng: Rng) -> Self {
        Self { pointer_life: config.name_life, parts: Parts::new(now, config, identity, rng) }
    }

    pub fn stats(&self) -> RingStats {
        let Parts { router, registrations, stores, .. } = &self.parts;
        RingStats {
            ids: registrations.count(),
            cached: router.cache.count(),
            pointers: stores.pointers.count(),
            guests: stores.guests.count(),
            ..router.stats
        }
    }

    /// The time of day, in Unix milliseconds.
    pub fn wall(&self, now: Instant) -> u64 {
        self.parts.router.clock.wall(now)
    }

    /// Sets the time of day. After a jump, everything is signed anew.
    pub fn set_wall(&mut self, now: Instant, wall: Duration) {
        let Parts { router, registrations, lookups, .. } = &mut self.parts;
        let has_jumped = router.clock.set_wall(now, wall);
        if has_jumped {
            debug!(?wall, "the time of day has jumped");
            registrations.renew_all(now, router);
            lookups.store_pointers_again(now, router);
            self.parts.flush(now);
        }
    }

    /// Sets how others reach this node, if that is known. After a change, everything is signed anew.
    pub fn set_reachability(
        &mut self,
        now: Instant,
        kind: NatKind,
        reachability: Option<Reachability>,
    ) {
        let Parts { router, registrations, lookups, .. } = &mut self.parts;
        // The kind only ranks us, and can wait for the next renewal.
        router.nat_kind = kind;
        let Some(reachability) = reachability else { return };
        if reachability == router.reachability {
            return;
        }
        debug!(addrs = ?reachability.addrs, routes = reachability.is_reachable, "our address in the ring changed");
        let did_route = router.routes();
        router.reachability = reachability;
        registrations.renew_all(now, router);
        if did_route != router.routes() {
            registrations.on_role_changed(now, router);
        }
        lookups.store_pointers_again(now, router);
        self.parts.flush(now);
    }

    /// The nodes in the cache, which can all be reached.
    pub fn contacts(&self) -> impl Iterator<Item = Contact> {
        self.parts.router.cache.iter().filter_map(|(_, certificate)| certificate.contact())
    }

    /// Notes a way in. A node that already has a place checks that it leads to the same ring.
    pub fn add_portal(&mut self, now: Instant, addr: SocketAddr) {
        let Parts { router, registrations, merge, .. } = &mut self.parts;
        if router.add_portal(addr) {
            merge.begin(now);
            registrations.on_portal_added(router, addr);
            self.parts.flush(now);
        }
    }

    pub fn remove_portal(&mut self, addr: SocketAddr) {
        self.parts.router.remove_portal(addr);
    }

    pub fn publish(
        &mut self,
        now: Instant,
        name: Name,
        voucher: Option<Voucher>,
    ) -> Result<QueryId, RingError> {
        let me = self.parts.router.me;
        let endorsement = voucher.map(|Voucher(endorsement)| endorsement);
        if !name.key.admits(me, endorsement.as_ref(), self.wall(now) + 1) {
            return Err(RingError::NotEntitled);
        }
        let id = name.key.id(me);
        let has_room = self.parts.names.len() < MAX_NAMES || self.parts.names.contains_key(&id);
        if !has_room || self.parts.lookups.is_full() {
            return Err(RingError::Full);
        }
        let own_id = self.parts.register_own_name(now);
        let Parts { router, registrations, names, .. } = &mut self.parts;
        if id != own_id {
            registrations.register(now, router, name.key, endorsement);
            names.insert(id, name);
        }
        if registrations.is_placed(id) {
            // The query is then answered at once.
            registrations.placed.push(id);
        }
        Ok(self.start_query(now, QueryKind::AwaitPlace(id), Asker::Application))
    }

    pub fn withdraw(&mut self, now: Instant, name: &Name) {
        let Parts { router, registrations, names, .. } = &mut self.parts;
        let id = name.key.id(router.me);
        if names.remove(&id).is_some() {
            registrations.withdraw(now, router, id);
        }
    }

    /// Withdraws every id. Pointers to keys are left to expire, since there may be many.
    pub fn close(&mut self, now: Instant) {
        let parts = &mut self.parts;
        parts.flush(now);
        parts.registrations.withdraw_all(now, &mut parts.router);
        parts.flush(now);
        parts.names.clear();
        parts.lookups = Lookups::new();
    }

    fn start_query(&mut self, now: Instant, kind: QueryKind, asker: Asker) -> QueryId {
        let number = self.parts.lookups.open(now, &mut self.parts.router, kind, asker);
        self.parts.flush(now);
        QueryId(number)
    }

    /// Looks for up to `limit` holders of a name. With no name, any node will do.
    pub fn resolve(
        &mut self,
        now: Instant,
        name: Option<&Name>,
        limit: usize,
    ) -> Result<QueryId, RingError> {
        if self.parts.lookups.is_full() {
            return Err(RingError::Full);
        }
        let kind = match name {
            Some(name) => {
                QueryKind::Resolve { name: name.key, limit: limit.clamp(1, MAX_INSTANCES) }
            }
            None => QueryKind::AnyNode,
        };
        Ok(self.start_query(now, kind, Asker::Application))
    }

    /// Has a query that resolves a name end at `until`, with what it has by then.
    pub fn hurry(&mut self, QueryId(number): QueryId, until: Instant) {
        self.parts.lookups.hurry(number, until);
    }

    pub fn publish_key(&mut self, now: Instant, key: &[u8]) -> Result<QueryId, RingError> {
        let lookups = &mut self.parts.lookups;
        if lookups.pointers.count() >= MAX_KEYS || lookups.is_full() {
            return Err(RingError::Full);
        }
        let key = Id::of_key(key);
        lookups.pointers.hold(now, key, None, self.pointer_life);
        let kind = QueryKind::StorePointer { key, fetch_for: None };
        Ok(self.start_query(now, kind, Asker::Application))
    }

    fn withdraw_pointer(&mut self, now: Instant, key: Id) {
        if self.parts.lookups.pointers.withdraw(key) {
            self.start_query(now, QueryKind::StorePointer { key, fetch_for: None }, Asker::Node);
        }
    }

    pub fn withdraw_key(&mut self, now: Instant, key: &[u8]) {
        self.withdraw_pointer(now, Id::of_key(key));
    }

    /// Leaves a pointer to us under a channel's key for `life`, and perhaps fetches the others.
    pub fn visit(&mut self, now: Instant, channel: ChannelId, life: Duration, fetch: bool) {
        let key = pointers::channel_key(channel);
        let lookups = &mut self.parts.lookups;
        lookups.pointers.hold(now, key, Some(channel), life.min(LONGEST_LIFE));
        if !lookups.is_visiting(channel) {
            let fetch_for = if fetch { Some(channel) } else { None };
            self.start_query(now, QueryKind::StorePointer { key, fetch_for }, Asker::Node);
        }
    }

    /// Withdraws the pointer that `visit` left.
    pub fn leave(&mut self, now: Instant, channel: ChannelId) {
        self.withdraw_pointer(now, pointers::channel_key(channel));
    }

    pub fn poll_visit(&mut self) -> Option<FinishedVisit> {
        self.parts.lookups.visits.pop()
    }

    pub fn restrict_senders(&mut self, senders: Option<Vec<PeerId>>) {
        self.parts.lists.allowed_senders = senders;
    }

    /// Sends a payload to peers, or without one looks up keys.
    pub fn send_list(
        &mut self,
        now: Instant,
        link: LinkTo<'_>,
        items: Vec<[u8; 32]>,
        payload: Option<Bytes>,
        how: Splitting,
    ) -> Result<QueryId, RingError> {
        let Parts { router, stores, lists, lookups, .. } = &mut self.parts;
        if !lists.has_room() || lookups.is_full() {
            return Err(RingError::Full);
        }
        let is_own_ring = router.is_keeper() && !router.has_portals();
        if router.cache.count() == 0 && !is_own_ring {
            return Err(RingError::NotInRing);
        }
        let kind = match payload {
            Some(_) => QueryKind::SendPayload,
            None => QueryKind::FindKeys(KeyLookup::new(&items, &stores.pointers)),
        };
        let number = lookups.open(now, router, kind, Asker::Application);
        self.parts.with_lists(now, link, |lists, context| {
            lists.begin(context, number, items, payload, how);
        });
        self.parts.flush(now);
        Ok(QueryId(number))
    }

    /// Takes a message from another node.
    pub fn handle(
        &mut self,
        now: Instant,
        link: LinkTo<'_>,
        from: Contact,
        heading: Heading,
        message: RingMessage,
        body: Bytes,
    ) {
        self.parts.on_heading(now, link, from.peer, heading, &message);
        self.parts.on_message(now, link, from, message, body);
        self.parts.flush(now);
    }

    /// A message found no room on its link. If it is a share, it takes another way.
    pub fn on_unsent(&mut self, now: Instant, link: LinkTo<'_>, message: &RingMessage) {
        if let RingMessage::Share { share } = message {
            self.parts
                .with_lists(now, link, |lists, context| lists.on_share_lost(context, share.job));
            self.parts.flush(now);
        }
    }

    pub fn poll_outgoing(&mut self) -> Option<Outgoing> {
        self.parts.router.outgoing.pop_front()
    }

    pub fn poll_event(&mut self) -> Option<RingEvent> {
        self.parts.lookups.poll_event()
    }

    pub fn has_delivery(&self) -> bool {
        !self.parts.lists.inbox.is_empty()
    }

    pub fn poll_delivery(&mut self) -> Option<Delivery> {
        self.parts.lists.inbox.pop()
    }

    pub fn deadline(&self) -> Option<Instant> {
        self.parts.deadline()
    }

    pub fn handle_timeout(&mut self, now: Instant, link: LinkTo<'_>, has_heard: HasHeard<'_>) {
        if self.deadline().is_none_or(|at| now < at) {
            return;
        }
        self.parts.handle_timeout(now, link, has_heard);
        self.parts.flush(now);
    }
}
