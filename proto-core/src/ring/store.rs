//! What this node keeps for others, because it is among the nearest: pointers, and guests' certificates.

use alloc::{
    collections::{BTreeMap, BTreeSet},
    vec,
    vec::Vec,
};
use core::time::Duration;

use tracing::debug;

use super::router::{Router, Target};
use crate::{
    base::{
        identity::PeerId,
        tally::Tally,
        time::{Deadlines, Instant},
    },
    wire::ring::{Certificate, Id, Pointer, RingMessage},
};

/// How many nodes keep each item.
const KEEPERS: usize = 3;
/// How many are kept under one key.
pub const PER_KEY: usize = 32;
/// So many of those go to the signers that have been there longest, and the rest to the latest to come.
/// Signers are free, so junk must neither drive out those who were there nor shut out those who come.
const SENIORS: usize = PER_KEY / 2;
const MAX_ITEMS: usize = 65_536;
/// A signer with more than this gives way first when the store is full.
const SIGNERS_SHARE: usize = 64;
const REST_PER_ITEM: Duration = Duration::from_micros(200);

pub type ChannelDescription = (Id, PeerId);

/// Something signed, of which each signer has one under a key.
pub trait Kept: Clone {
    fn place(&self) -> ChannelDescription;
    /// When it was issued, and when it expires.
    fn life(&self) -> (u64, u64);
    fn is_withdrawn(&self) -> bool;
    /// Asks another node to keep these.
    fn message(items: Vec<Self>) -> RingMessage;
}

impl Kept for Pointer {
    fn place(&self) -> ChannelDescription {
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
    fn place(&self) -> ChannelDescription {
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

/// The times of a signer cannot be trusted, so items are ranked by the order in which they came here.
struct Entry<T> {
    item: T,
    first_arrival: u64,
    last_arrival: u64,
}

pub struct Store<T> {
    items: BTreeMap<ChannelDescription, Entry<T>>,
    arrivals: u64,
    by_signer: BTreeSet<(PeerId, Id)>,
    signers: Tally,
    expiries: Deadlines<ChannelDescription>,
    /// When the hand-overs so far will have been paid for.
    rest_until: Instant,
}

impl<T: Kept> Store<T> {
    pub fn new() -> Self {
        Self {
            items: BTreeMap::new(),
            arrivals: 0,
            by_signer: BTreeSet::new(),
            signers: Tally::default(),
            expiries: Deadlines::new(),
            rest_until: Instant::ZERO,
        }
    }

    pub fn count(&self) -> usize {
        self.items.len()
    }

    fn entries(&self, first: Id, last: Id) -> impl Iterator<Item = &Entry<T>> {
        let places = (first, PeerId([0; 32]))..=(last, PeerId([0xff; 32]));
        self.items.range(places).map(|(_, entry)| entry)
    }

    pub fn between(&self, first: Id, last: Id) -> impl Iterator<Item = &T> {
        self.entries(first, last).map(|entry| &entry.item)
    }

    pub fn get(&self, key: Id) -> Vec<T> {
        self.between(key, key).filter(|item| !item.is_withdrawn()).cloned().collect()
    }

    /// Keeps an item that has been checked, if it is its signer's newest. Returns whether it is.
    pub fn keep(&mut self, now: Instant, wall: u64, item: T) -> bool {
        let place @ (key, signer) = item.place();
        let (issued, expires) = item.life();
        self.arrivals += 1;
        let first_arrival = match self.items.get(&place) {
            Some(old) if old.item.life().0 >= issued => return false,
            Some(old) => old.first_arrival,
            None => {
                self.by_signer.insert((signer, key));
                self.signers.add(signer);
                self.arrivals
            }
        };
        self.expiries.set(place, Some(now + Duration::from_millis(expires.saturating_sub(wall))));
        self.items.insert(place, Entry { item, first_arrival, last_arrival: self.arrivals });
        if let Some(surplus) = self.surplus_under(key).or_else(|| self.surplus_in_all()) {
            debug!(signer = ?surplus.1, "dropped something that was kept for another: too many");
            self.remove(surplus);
        }
        true
    }

    fn surplus_under(&self, key: Id) -> Option<ChannelDescription> {
        self.entries(key, key).nth(PER_KEY)?;
        let mut entries: Vec<_> = self.entries(key, key).collect();
        entries.sort_by_key(|entry| entry.first_arrival);
        let withdrawn = entries.iter().find(|entry| entry.item.is_withdrawn());
        let stalest = entries[SENIORS..].iter().min_by_key(|entry| entry.last_arrival);
        withdrawn.or(stalest).map(|entry| entry.item.place())
    }

    fn surplus_in_all(&self) -> Option<ChannelDescription> {
        if self.count() <= MAX_ITEMS {
            return None;
        }
        match self.signers.greediest_over(SIGNERS_SHARE) {
            Some(signer) => {
                let (_, key) = self.by_signer.range((signer, Id([0; 32]))..).next()?;
                Some((*key, signer))
            }
            // Were it the first to expire, junk that is signed once for a day would outlast all renewals.
            None => self.expiries.keys().next_back(),
        }
    }

    fn remove(&mut self, place @ (key, signer): ChannelDescription) {
        if self.items.remove(&place).is_some() {
            self.by_signer.remove(&(signer, key));
            self.signers.remove(signer);
        }
        self.expiries.set(place, None);
    }

    /// Drops what `signer` has left under `key`, unless it is withdrawn.
    pub fn forget(&mut self, key: Id, signer: PeerId) {
        if self.items.get(&(key, signer)).is_some_and(|entry| !entry.item.is_withdrawn()) {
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
        let items = self.items.values().map(|entry| &entry.item);
        let theirs: Vec<_> = items.filter(|item| is_its(item.place().0)).cloned().collect();
        for items in theirs.chunks(PER_KEY) {
            router.send(Target::Contact(contact), T::message(items.into()));
        }
    }

    pub fn deadline(&self) -> Option<Instant> {
        self.expiries.first()
    }

    pub fn handle_timeout(&mut self, now: Instant) {
        for (_, place) in self.expiries.take_due(now) {
            self.remove(place);
        }
    }
}

/// Both of a node's stores.
pub struct Stores {
    pub pointers: Store<Pointer>,
    pub guests: Store<Certificate>,
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::wire::ring::Record;

    fn numbered(number: usize) -> [u8; 32] {
        core::array::from_fn(|at| number.to_be_bytes()[at % size_of::<usize>()])
    }

    fn keep(store: &mut Store<Pointer>, key: usize, signer: usize, issued: u64, expires: u64) {
        let (key, signer) = (Id(numbered(key)), PeerId(numbered(signer)));
        let record = Record { key, signer, issued, expires, value: "here".into() };
        store.keep(Instant::ZERO, 0, Pointer { record, signature: [0; 64] });
    }

    fn has(store: &Store<Pointer>, key: usize, signer: usize) -> bool {
        store.items.contains_key(&(Id(numbered(key)), PeerId(numbered(signer))))
    }

    #[test]
    fn junk_from_the_future_neither_displaces_an_old_signer_nor_shuts_out_a_new_one() {
        let mut store = Store::new();
        keep(&mut store, 0, 1, 1, 100);
        for junk in 100..1000 {
            keep(&mut store, 0, junk, 90, 9000);
        }
        keep(&mut store, 0, 2, 1, 100);
        assert!(has(&store, 0, 1) && has(&store, 0, 2));
        assert_eq!(store.count(), PER_KEY);
    }

    #[test]
    fn a_full_store_takes_from_one_greedy_signer_or_else_from_those_that_ask_to_stay_longest() {
        for is_one_signer in [true, false] {
            let mut store = Store::new();
            keep(&mut store, 0, 1, 1, 100);
            for junk in 100..MAX_ITEMS + 200 {
                let (signer, expires) = if is_one_signer { (99, 50) } else { (junk, 9000) };
                keep(&mut store, junk, signer, 1, expires);
            }
            keep(&mut store, 1, 2, 1, 100);
            assert!(has(&store, 0, 1) && has(&store, 1, 2));
            assert_eq!(store.count(), MAX_ITEMS);
        }
    }
}
