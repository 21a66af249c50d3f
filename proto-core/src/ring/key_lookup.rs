//! Gathering the answers to a list of keys.
//!
//! Pointers come straight from their keepers, and the receipt comes back along the list's way. Either
//! may be first, so the lookup is complete once each key that the receipt calls found has a holder.

use alloc::{collections::BTreeMap, vec::Vec};

use super::{
    list_job::{ItemOutcome, ItemStatus},
    merkle::Item,
    pointers,
    store::{MAX_PER_KEY, Store},
    types::{Instance, RingAnswer},
};
use crate::wire::ring::{Id, Pointer};

pub struct KeyLookup {
    /// In the order in which the application gave them.
    keys: Vec<Id>,
    holders: BTreeMap<Id, Vec<Instance>>,
    receipt: Option<BTreeMap<Id, ItemStatus>>,
}

impl KeyLookup {
    /// Starts with the pointers that this node keeps itself.
    pub fn new(items: &[Item], store: &Store<Pointer>) -> Self {
        let keys: Vec<_> = items.iter().copied().map(Id).collect();
        let mut holders = BTreeMap::new();
        for &key in &keys {
            holders.insert(key, store.get(key).iter().filter_map(pointers::holder).collect());
        }
        Self { keys, holders, receipt: None }
    }

    /// Takes a pointer that has been checked.
    pub fn on_pointer(&mut self, pointer: &Pointer) {
        let Some(holders) = self.holders.get_mut(&pointer.record.key) else { return };
        let Some(holder) = pointers::holder(pointer) else { return };
        holders.retain(|old| old.peer != holder.peer);
        if holders.len() < MAX_PER_KEY {
            holders.push(holder);
        }
    }

    pub fn on_receipt(&mut self, outcomes: &[ItemOutcome]) {
        let statuses = outcomes.iter().map(|outcome| (Id(outcome.item), outcome.status));
        self.receipt = Some(statuses.collect());
    }

    pub fn is_complete(&self) -> bool {
        let Some(receipt) = &self.receipt else { return false };
        let mut found = receipt.iter().filter(|&(_, &status)| status == ItemStatus::Found);
        found.all(|(key, _)| !self.holders[key].is_empty())
    }

    pub fn answer(&self) -> RingAnswer {
        RingAnswer::Keys(self.keys.iter().map(|key| self.holders_of(key)).collect())
    }

    /// `None` if we know of no holder, and the key's keeper has not said that there is none.
    fn holders_of(&self, key: &Id) -> Option<Vec<Instance>> {
        let holders = &self.holders[key];
        let status = self.receipt.as_ref().and_then(|receipt| receipt.get(key));
        if holders.is_empty() && status != Some(&ItemStatus::Reached) {
            return None;
        }
        Some(holders.clone())
    }
}
