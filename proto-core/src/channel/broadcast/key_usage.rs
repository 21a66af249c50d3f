//! What each key uses of a member, in all of its epochs together.
//!
//! Epochs are free, so a limit that held for each epoch alone would be no limit.

use alloc::collections::BTreeMap;

use super::rate_meter::RateMeter;
use crate::base::{identity::PeerId, tally::Tally, token_bucket::TokenBucket};

/// What one key uses.
#[derive(Default)]
pub struct Account {
    /// The cost of the logs of all its epochs.
    pub cost: u64,
    pub meter: RateMeter,
    /// Limits how often a change of the key's live epoch is spread at once.
    pub successions: TokenBucket,
}

/// There is an account for each key that has a stream.
#[derive(Default)]
pub struct KeyUsage {
    by_key: BTreeMap<PeerId, Account>,
    /// How many streams each key has.
    pub epochs: Tally,
}

impl KeyUsage {
    pub fn get(&self, key: PeerId) -> Option<&Account> {
        self.by_key.get(&key)
    }

    pub fn get_mut(&mut self, key: PeerId) -> Option<&mut Account> {
        self.by_key.get_mut(&key)
    }

    pub fn add_epoch(&mut self, key: PeerId) {
        self.epochs.add(key);
        self.by_key.entry(key).or_default();
    }

    /// Notes that a stream of `key`, whose logs had this `cost`, is gone.
    pub fn remove_epoch(&mut self, key: PeerId, cost: u64) {
        self.epochs.remove(key);
        if self.epochs.count(key) == 0 {
            self.by_key.remove(&key);
        } else if let Some(account) = self.get_mut(key) {
            account.cost -= cost;
        }
    }
}
