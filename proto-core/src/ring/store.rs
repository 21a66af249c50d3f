//! What this node keeps for others, because it is among the nearest: pointers, and guests' certificates.

use alloc::{
    collections::{BTreeMap, BTreeSet},
    vec,
    vec::Vec,
};
use core::time::Duration;

use tracing::debug;

use super::{outgoing::Target, router::Router};
use crate::{
    base::{contact::Contact, deadlines::Deadlines, identity::PeerId, tally::Tally, time::Instant},
    wire::ring::{Certificate, Id, Pointer, RingMessage},
};

/// How many nodes keep each item.
const KEEPERS: usize = 3;
/// How many are kept under one key.
pub const MAX_PER_KEY: usize = 32;
/// So many of those go to the signers that have been there longest, and the rest to the latest to come.
/// Signers are free, so junk must neither drive out those who were there nor shut out those who come.
const RESERVED_FOR_OLDEST: usize = MAX_PER_KEY / 2;
const MAX_ITEMS: usize = 65_536;
/// A signer with more than this gives way first when the store is full.
const FAIR_SHARE: usize = 64;
/// A hand-over looks at every item, and is charged this much time for each.
const HAND_OVER_COST_PER_ITEM: Duration = Duration::from_micros(200);
/// Hand-overs are skipped while more than this much of their cost is yet to pass.
const MAX_HAND_OVER_DEBT: Duration = Duration::from_secs(1);

/// Where an item is kept.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct Slot {
    key: Id,
    signer: PeerId,
}

/// Something signed, of which each signer has one under a key.
pub trait Kept: Clone {
    fn slot(&self) -> Slot;
    fn issued(&self) -> u64;
    fn expires(&self) -> u64;
    fn is_withdrawn(&self) -> bool;
    /// Asks another node to keep these.
    fn message(items: Vec<Self>) -> RingMessage;
}

impl Kept for Pointer {
    fn slot(&self) -> Slot {
        Slot { key: self.record.key, signer: self.record.signer }
    }

    fn issued(&self) -> u64 {
        self.record.issued
    }

    fn expires(&self) -> u64 {
        self.record.expires
    }

    fn is_withdrawn(&self) -> bool {
        self.record.value.is_empty()
    }

    fn message(pointers: Vec<Self>) -> RingMessage {
        RingMessage::Keep { pointers }
    }
}

impl Kept for Certificate {
    fn slot(&self) -> Slot {
        Slot { key: self.id(), signer: self.claim.peer }
    }

    fn issued(&self) -> u64 {
        self.claim.issued
    }

    fn expires(&self) -> u64 {
        self.claim.expires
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
    items: BTreeMap<Slot, Entry<T>>,
    /// How many items have come, which numbers each arrival.
    arrivals: u64,
    /// The signer and the key of each item.
    by_signer: BTreeSet<(PeerId, Id)>,
    /// How many items each signer has.
    signers: Tally,
    expiries: Deadlines<Slot>,
    /// When the hand-overs so far will have been paid for.
    hand_overs_paid_at: Instant,
}

impl<T: Kept> Store<T> {
    pub fn new() -> Self {
        Self {
            items: BTreeMap::new(),
            arrivals: 0,
            by_signer: BTreeSet::new(),
            signers: Tally::default(),
            expiries: Deadlines::new(),
            hand_overs_paid_at: Instant::ZERO,
        }
    }

    pub fn count(&self) -> usize {
        self.items.len()
    }

    fn entries(&self, first: Id, last: Id) -> impl Iterator<Item = &Entry<T>> {
        let first = Slot { key: first, signer: PeerId([0; 32]) };
        let last = Slot { key: last, signer: PeerId([0xff; 32]) };
        self.items.range(first..=last).map(|(_, entry)| entry)
    }

    /// The items under the keys from `first` to `last`, with the withdrawn ones.
    pub fn between(&self, first: Id, last: Id) -> impl Iterator<Item = &T> {
        self.entries(first, last).map(|entry| &entry.item)
    }

    /// The items under `key` that are not withdrawn.
    pub fn get(&self, key: Id) -> Vec<T> {
        self.between(key, key).filter(|item| !item.is_withdrawn()).cloned().collect()
    }

    /// Keeps an item that has been checked, if it is its signer's newest. Returns whether it is.
    fn keep(&mut self, now: Instant, wall: u64, item: T) -> bool {
        let slot = item.slot();
        self.arrivals += 1;
        let first_arrival = match self.items.get(&slot) {
            Some(old) if old.item.issued() >= item.issued() => return false,
            Some(old) => old.first_arrival,
            None => {
                self.by_signer.insert((slot.signer, slot.key));
                self.signers.add(slot.signer);
                self.arrivals
            }
        };
        let life_left = Duration::from_millis(item.expires().saturating_sub(wall));
        self.expiries.set(slot, Some(now + life_left));
        self.items.insert(slot, Entry { item, first_arrival, last_arrival: self.arrivals });
        if let Some(surplus) = self.surplus_under(slot.key).or_else(|| self.surplus_in_all()) {
            debug!(signer = ?surplus.signer, "dropped something that was kept for another: too many");
            self.remove(surplus);
        }
        true
    }

    /// The item to drop, if there are too many under `key`.
    fn surplus_under(&self, key: Id) -> Option<Slot> {
        if self.entries(key, key).count() <= MAX_PER_KEY {
            return None;
        }
        let mut entries: Vec<_> = self.entries(key, key).collect();
        entries.sort_by_key(|entry| entry.first_arrival);
        let withdrawn = entries.iter().find(|entry| entry.item.is_withdrawn());
        let stalest = entries[RESERVED_FOR_OLDEST..].iter().min_by_key(|entry| entry.last_arrival);
        withdrawn.or(stalest).map(|entry| entry.item.slot())
    }

    /// The item to drop, if the whole store has too many.
    fn surplus_in_all(&self) -> Option<Slot> {
        if self.count() <= MAX_ITEMS {
            return None;
        }
        match self.signers.greediest_over(FAIR_SHARE) {
            Some(signer) => {
                let &(_, key) = self.by_signer.range((signer, Id([0; 32]))..).next()?;
                Some(Slot { key, signer })
            }
            // The last to expire goes. Were it the first, junk that is signed once for a day would
            // outlast all renewals.
            None => self.expiries.keys().next_back(),
        }
    }

    fn remove(&mut self, slot: Slot) {
        if self.items.remove(&slot).is_some() {
            self.by_signer.remove(&(slot.signer, slot.key));
            self.signers.remove(slot.signer);
        }
        self.expiries.set(slot, None);
    }

    /// Drops what a silent `signer` has left under `key`, unless it is withdrawn.
    pub fn forget(&mut self, key: Id, signer: PeerId) {
        let slot = Slot { key, signer };
        if self.items.get(&slot).is_some_and(|entry| !entry.item.is_withdrawn()) {
            debug!(?signer, "dropped something that was kept for another: its signer is silent");
            self.remove(slot);
        }
    }

    /// Keeps an item that has reached the node nearest to its key, and has the next few keep it too.
    pub fn keep_and_replicate(&mut self, now: Instant, router: &mut Router, item: T) {
        let nearest = router.cache.nearest(item.slot().key).map(|(_, entry)| entry);
        let alive = nearest.filter(|entry| !router.is_suspect(entry.claim.peer));
        let keepers: Vec<_> = alive.filter_map(Certificate::contact).take(KEEPERS - 1).collect();
        for keeper in keepers {
            router.send(Target::Contact(keeper), T::message(vec![item.clone()]));
        }
        self.keep(now, router.clock.wall(now), item);
    }

    /// Keeps what another node has passed on. While many join, the sender may not have known the nearest
    /// node, so each new item also goes to one that is nearer than we are.
    pub fn take_over(&mut self, now: Instant, router: &mut Router, from: PeerId, items: Vec<T>) {
        let mut onward = BTreeMap::<Contact, Vec<T>>::new();
        for item in items {
            let is_new = self.keep(now, router.clock.wall(now), item.clone());
            if is_new
                && let Some(nearer) = nearer_than_us(router, item.slot().key)
                && nearer.peer != from
            {
                onward.entry(nearer).or_default().push(item);
            }
        }
        for (to, items) in onward {
            router.send(Target::Contact(to), T::message(items));
        }
    }

    /// Gives a new neighbour of `own` the items that it is now among the nearest to.
    fn hand_over(&mut self, now: Instant, router: &mut Router, own: Id, neighbour: Id) {
        // A neighbour that comes and goes must not keep us busy. Renewals make up for what is skipped.
        if self.hand_overs_paid_at > now + MAX_HAND_OVER_DEBT {
            debug!(neighbour = %neighbour.short(), "skipped a hand-over: there have been too many");
            return;
        }
        let cost = HAND_OVER_COST_PER_ITEM * self.count() as u32;
        self.hand_overs_paid_at = self.hand_overs_paid_at.max(now) + cost;
        let Some(contact) = router.cache.get(neighbour).and_then(Certificate::contact) else {
            return;
        };
        let mut theirs = Vec::new();
        for (slot, entry) in &self.items {
            if is_keeper_of(router, own, neighbour, slot.key) {
                theirs.push(entry.item.clone());
            }
        }
        for items in theirs.chunks(MAX_PER_KEY) {
            router.send(Target::Contact(contact), T::message(items.into()));
        }
    }

    pub fn deadline(&self) -> Option<Instant> {
        self.expiries.first()
    }

    pub fn handle_timeout(&mut self, now: Instant) {
        for (_, slot) in self.expiries.take_due(now) {
            self.remove(slot);
        }
    }
}

/// The entry that is nearest to `key`, if it is nearer than our own places.
fn nearer_than_us(router: &Router, key: Id) -> Option<Contact> {
    let own_distance = router.distance_to(key)?;
    let (id, entry) = router.cache.nearest(key).next()?;
    if id.distance(key) < own_distance { entry.contact() } else { None }
}

/// Whether `neighbour` is among the nearest to `key`, of the cache and `own` together.
fn is_keeper_of(router: &Router, own: Id, neighbour: Id, key: Id) -> bool {
    let rank = router.cache.nearest(key).take(KEEPERS).position(|(id, _)| id == neighbour);
    match rank {
        // The last keeper is either this entry or `own`.
        Some(rank) if rank == KEEPERS - 1 => neighbour.distance(key) < own.distance(key),
        Some(_) => true,
        None => false,
    }
}

/// Both of a node's stores.
pub struct Stores {
    pub pointers: Store<Pointer>,
    pub guests: Store<Certificate>,
}

impl Stores {
    /// Gives a new neighbour of `own` the items of both kinds that it should now keep.
    pub fn hand_over(&mut self, now: Instant, router: &mut Router, own: Id, neighbour: Id) {
        self.pointers.hand_over(now, router, own, neighbour);
        self.guests.hand_over(now, router, own, neighbour);
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::wire::ring::Record;

    fn numbered(number: usize) -> [u8; 32] {
        core::array::from_fn(|at| number.to_be_bytes()[at % size_of::<usize>()])
    }

    fn keep(store: &mut Store<Pointer>, key: usize, signer: usize, issued: u64, expires: u64) {
        let key = Id(numbered(key));
        let signer = PeerId(numbered(signer));
        let record = Record { key, signer, issued, expires, value: "here".into() };
        store.keep(Instant::ZERO, 0, Pointer { record, signature: [0; 64] });
    }

    fn has(store: &Store<Pointer>, key: usize, signer: usize) -> bool {
        store.items.contains_key(&Slot { key: Id(numbered(key)), signer: PeerId(numbered(signer)) })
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
        assert_eq!(store.count(), MAX_PER_KEY);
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
