//! What this node keeps for others, because it is among the nearest: pointers, and guests' certificates.

use alloc::{collections::BTreeMap, vec, vec::Vec};
use core::time::Duration;

use super::router::{Router, Target};
use crate::{
    Instant, PeerId,
    time::Timers,
    wire::ring::{Certificate, Id, Pointer, RingMessage},
};

/// How many nodes keep each item.
const KEEPERS: usize = 3;
/// One more for a key displaces its oldest.
pub const PER_KEY: usize = 32;
/// One more in all displaces the one that would expire first.
const MAX_ITEMS: usize = 65_536;
const REST_PER_ITEM: Duration = Duration::from_micros(200);

pub type Place = (Id, PeerId);

/// Something signed, of which each signer has one under a key.
pub trait Kept: Clone {
    fn place(&self) -> Place;
    /// When it was issued, and when it expires.
    fn life(&self) -> (u64, u64);
    fn is_withdrawn(&self) -> bool;
    /// Asks another node to keep these.
    fn message(items: Vec<Self>) -> RingMessage;
}

impl Kept for Pointer {
    fn place(&self) -> Place {
        (self.record.key, self.record.signer)
    }

    fn life(&self) -> (u64, u64) {
        (self.record.issued, self.record.expires)
    }

    fn is_withdrawn(&self) -> bool {
        self.record.value.is_empty()
    }

    fn message(pointers: Vec<Self>) -> RingMessage {
        RingMessage::Keep { pointers }
    }
}

impl Kept for Certificate {
    fn place(&self) -> Place {
        (self.id(), self.claim.peer)
    }

    fn life(&self) -> (u64, u64) {
        (self.claim.issued, self.claim.expires)
    }

    fn is_withdrawn(&self) -> bool {
        self.claim.addrs.is_empty()
    }

    fn message(certificates: Vec<Self>) -> RingMessage {
        RingMessage::Lodge { certificates }
    }
}

pub struct Store<T> {
    items: BTreeMap<Place, T>,
    expiries: Timers<Place>,
    /// When the hand-overs so far will have been paid for.
    rest_until: Instant,
}

impl<T: Kept> Store<T> {
    pub fn new() -> Self {
        Self { items: BTreeMap::new(), expiries: Timers::new(), rest_until: Instant::ZERO }
    }

    pub fn count(&self) -> usize {
        self.items.len()
    }

    pub fn between(&self, first: Id, last: Id) -> impl Iterator<Item = &T> {
        self.items
            .range((first, PeerId([0; 32]))..=(last, PeerId([0xff; 32])))
            .map(|(_, item)| item)
    }

    pub fn get(&self, key: Id) -> Vec<T> {
        self.between(key, key).filter(|item| !item.is_withdrawn()).cloned().collect()
    }

    /// Keeps an item that has been checked, if it is its signer's newest. Returns whether it is.
    pub fn keep(&mut self, now: Instant, wall: u64, item: T) -> bool {
        let (place @ (key, _), (issued, expires)) = (item.place(), item.life());
        if self.items.get(&place).is_some_and(|old| old.life().0 >= issued) {
            return false;
        }
        self.expiries.set(place, Some(now + Duration::from_millis(expires.saturating_sub(wall))));
        self.items.insert(place, item);
        let surplus = if self.between(key, key).count() > PER_KEY {
            self.between(key, key).min_by_key(|it| (!it.is_withdrawn(), it.life().0)).map(T::place)
        } else {
            self.expiries.keys().next().filter(|_| self.count() > MAX_ITEMS)
        };
        surplus.into_iter().for_each(|place| self.remove(place));
        true
    }

    fn remove(&mut self, place: Place) {
        self.items.remove(&place);
        self.expiries.set(place, None);
    }

    /// Drops what `signer` has left under `key`, unless it is withdrawn.
    pub fn forget(&mut self, key: Id, signer: PeerId) {
        if self.items.get(&(key, signer)).is_some_and(|it| !it.is_withdrawn()) {
            self.remove((key, signer));
        }
    }

    /// Keeps an item that has reached the node nearest to its key, and has the next few keep it too.
    pub fn share(&mut self, now: Instant, router: &mut Router, item: T) {
        let others = router
            .cache
            .nearest(item.place().0)
            .filter(|(_, it)| !router.is_suspect(it.claim.peer));
        for contact in
            others.filter_map(|(_, it)| it.contact()).take(KEEPERS - 1).collect::<Vec<_>>()
        {
            router.send(Target::Contact(contact), T::message(vec![item.clone()]));
        }
        self.keep(now, router.witness.wall(now), item);
    }

    /// Keeps what another node has passed on. While many join, the sender may not have known the nearest.
    pub fn take_over(&mut self, now: Instant, router: &mut Router, from: PeerId, items: Vec<T>) {
        let mut onward = BTreeMap::<_, Vec<_>>::new();
        for item in
            items.into_iter().filter(|it| self.keep(now, router.witness.wall(now), it.clone()))
        {
            let (key, _) = item.place();
            let nearest = router
                .cache
                .nearest(key)
                .next()
                .filter(|(id, _)| Some(id.distance(key)) < router.distance_to(key));
            if let Some(nearer) =
                nearest.and_then(|(_, it)| it.contact()).filter(|it| it.peer != from)
            {
                onward.entry(nearer).or_default().push(item);
            }
        }
        onward
            .into_iter()
            .for_each(|(to, items)| router.send(Target::Contact(to), T::message(items)));
    }

    /// Gives a new neighbour the items that it is now among the nearest to.
    pub fn hand_over(&mut self, now: Instant, router: &mut Router, own: Id, neighbour: Id) {
        // A neighbour that comes and goes must not keep us at it. Renewals make up for what is skipped.
        if self.rest_until > now + Duration::from_secs(1) {
            return;
        }
        self.rest_until = self.rest_until.max(now) + REST_PER_ITEM * self.count() as u32;
        let Some(contact) = router.cache.get(neighbour).and_then(|it| it.contact()) else { return };
        let is_its = |key: Id| {
            let mut nearest = router.cache.nearest(key).map(|(id, _)| id);
            nearest.by_ref().take(KEEPERS - 1).any(|id| id == neighbour)
                || (nearest.next() == Some(neighbour)
                    && neighbour.distance(key) < own.distance(key))
        };
        let theirs: Vec<_> =
            self.items.values().filter(|it| is_its(it.place().0)).cloned().collect();
        for items in theirs.chunks(PER_KEY) {
            router.send(Target::Contact(contact), T::message(items.into()));
        }
    }

    pub fn deadline(&self) -> Option<Instant> {
        self.expiries.first()
    }

    pub fn handle_timeout(&mut self, now: Instant) {
        self.expiries
            .take_due(now)
            .into_iter()
            .for_each(|(_, place)| _ = self.items.remove(&place));
    }
}

/// Both of a node's stores.
pub struct Stores {
    pub pointers: Store<Pointer>,
    pub guests: Store<Certificate>,
}
