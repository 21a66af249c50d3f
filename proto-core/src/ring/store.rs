//! Pointers that this node keeps for others, because it is among the nearest to their keys.

use alloc::{collections::BTreeMap, vec, vec::Vec};
use core::time::Duration;

use super::router::{Router, Target};
use crate::{
    Instant, PeerId,
    time::Timers,
    wire::ring::{Id, Pointer, RingMessage},
};

/// How many nodes keep each pointer.
const KEEPERS: usize = 3;
/// One more for a key displaces its oldest.
pub const PER_KEY: usize = 32;
/// One more in all displaces the one that would expire first.
const MAX_POINTERS: usize = 65_536;
const REST_PER_POINTER: Duration = Duration::from_micros(200);

type Place = (Id, PeerId);

pub struct Store {
    pointers: BTreeMap<Place, Pointer>,
    expiries: Timers<Place>,
    /// When the hand-overs so far will have been paid for.
    rest_until: Instant,
}

impl Store {
    pub fn new() -> Self {
        Self { pointers: BTreeMap::new(), expiries: Timers::new(), rest_until: Instant::ZERO }
    }

    pub fn count(&self) -> usize {
        self.pointers.len()
    }

    fn under(&self, key: Id) -> impl Iterator<Item = &Pointer> {
        self.pointers
            .range((key, PeerId([0; 32]))..=(key, PeerId([0xff; 32])))
            .map(|(_, pointer)| pointer)
    }

    pub fn get(&self, key: Id) -> Vec<Pointer> {
        self.under(key).filter(|pointer| !pointer.record.value.is_empty()).cloned().collect()
    }

    /// Keeps a pointer that has been checked, if it is its signer's newest.
    pub fn keep(&mut self, now: Instant, wall: u64, pointer: Pointer) {
        let place = (pointer.record.key, pointer.record.signer);
        if self.pointers.get(&place).is_some_and(|old| old.record.issued >= pointer.record.issued) {
            return;
        }
        self.expiries.set(
            place,
            Some(now + Duration::from_millis(pointer.record.expires.saturating_sub(wall))),
        );
        self.pointers.insert(place, pointer);
        let surplus = if self.under(place.0).count() > PER_KEY {
            let oldest = self
                .under(place.0)
                .min_by_key(|it| (!it.record.value.is_empty(), it.record.issued));
            oldest.map(|it| (place.0, it.record.signer))
        } else {
            self.expiries.keys().next().filter(|_| self.count() > MAX_POINTERS)
        };
        if let Some(place) = surplus {
            self.pointers.remove(&place);
            self.expiries.set(place, None);
        }
    }

    /// Keeps a pointer that has reached the node nearest to its key, and has the next few keep it too.
    pub fn share(&mut self, now: Instant, router: &mut Router, pointer: Pointer) {
        let others = router
            .cache
            .nearest(pointer.record.key)
            .filter(|(_, it)| !router.is_suspect(it.claim.peer));
        for contact in
            others.filter_map(|(_, it)| it.contact()).take(KEEPERS - 1).collect::<Vec<_>>()
        {
            router.send(
                Target::Contact(contact),
                RingMessage::Keep { pointers: vec![pointer.clone()] },
            );
        }
        self.keep(now, router.witness.wall(now), pointer);
    }

    /// Gives a new neighbour the pointers that it is now among the nearest to.
    pub fn hand_over(&mut self, now: Instant, router: &mut Router, own: Id, neighbour: Id) {
        // A neighbour that comes and goes must not keep us at it. Renewals make up for what is skipped.
        if self.rest_until > now + Duration::from_secs(1) {
            return;
        }
        self.rest_until = self.rest_until.max(now) + REST_PER_POINTER * self.count() as u32;
        let Some(contact) = router.cache.get(neighbour).and_then(|it| it.contact()) else { return };
        let is_its = |key: Id| {
            let mut nearest = router.cache.nearest(key).map(|(id, _)| id);
            nearest.by_ref().take(KEEPERS - 1).any(|id| id == neighbour)
                || (nearest.next() == Some(neighbour)
                    && neighbour.distance(key) < own.distance(key))
        };
        let theirs: Vec<_> =
            self.pointers.values().filter(|it| is_its(it.record.key)).cloned().collect();
        for pointers in theirs.chunks(PER_KEY) {
            router.send(Target::Contact(contact), RingMessage::Keep { pointers: pointers.into() });
        }
    }

    pub fn deadline(&self) -> Option<Instant> {
        self.expiries.first()
    }

    pub fn handle_timeout(&mut self, now: Instant) {
        self.expiries
            .take_due(now)
            .into_iter()
            .for_each(|(_, place)| _ = self.pointers.remove(&place));
    }
}
