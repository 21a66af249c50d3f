//! Ids that have left the cache, remembered so that an old certificate does not bring them back.

use alloc::collections::BTreeMap;

use crate::{
    base::{deadlines::Deadlines, time::Instant},
    wire::ring::Id,
};

const MAX_REMOVALS: usize = 1024;

#[derive(Clone, Copy)]
pub struct Removal {
    /// The newest issue of the id's certificate that is not to be cached again.
    pub issued: u64,
    /// Whether the holder withdrew the id. Otherwise it has only been silent, or has ceased to route.
    pub is_withdrawn: bool,
}

pub struct Removals {
    by_id: BTreeMap<Id, Removal>,
    expiries: Deadlines<Id>,
}

impl Removals {
    pub fn new() -> Self {
        Self { by_id: BTreeMap::new(), expiries: Deadlines::new() }
    }

    pub fn get(&self, id: Id) -> Option<Removal> {
        self.by_id.get(&id).copied()
    }

    /// Remembers a removal. If there are too many, the one that would expire first is forgotten.
    pub fn insert(&mut self, id: Id, removal: Removal, until: Instant) {
        self.by_id.insert(id, removal);
        self.expiries.set(id, Some(until));
        if self.by_id.len() <= MAX_REMOVALS {
            return;
        }
        let soonest = self.expiries.keys().next();
        if let Some(soonest) = soonest {
            self.by_id.remove(&soonest);
            self.expiries.set(soonest, None);
        }
    }

    pub fn deadline(&self) -> Option<Instant> {
        self.expiries.first()
    }

    pub fn handle_timeout(&mut self, now: Instant) {
        for (_, id) in self.expiries.take_due(now) {
            self.by_id.remove(&id);
        }
    }
}
