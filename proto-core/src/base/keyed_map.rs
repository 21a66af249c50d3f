//! The table for lookups on the path of every datagram.
//!
//! A lookup is one hash, under a secret key, so that a peer cannot choose ids that collide. Walking
//! the table goes by a sorted set of its keys, so that nothing a node does depends on the hash.

use alloc::collections::BTreeSet;
use core::{
    hash::{BuildHasher, Hash},
    ops::RangeBounds,
};

use hashbrown::HashMap;
use siphasher::sip::SipHasher13;

use super::{
    hash::{hash, shorten},
    random::Rng,
};

/// The secret key of a table's hash function.
#[derive(Clone, Copy)]
pub struct HashKey([u8; 16]);

impl HashKey {
    /// A key that follows from the seed of `rng`. Nothing is drawn from `rng`.
    pub fn derived_from(rng: &Rng) -> Self {
        Self(shorten(&hash("relaygrid 1 table key", &[&rng.get_seed()])))
    }
}

impl BuildHasher for HashKey {
    type Hasher = SipHasher13;

    fn build_hasher(&self) -> SipHasher13 {
        SipHasher13::new_with_key(&self.0)
    }
}

pub struct KeyedMap<K, V> {
    values: HashMap<K, V, HashKey>,
    /// The keys of `values`.
    keys: BTreeSet<K>,
}

impl<K: Copy + Ord + Hash, V> KeyedMap<K, V> {
    pub fn new(hash_key: HashKey) -> Self {
        Self { values: HashMap::with_hasher(hash_key), keys: BTreeSet::new() }
    }

    pub fn len(&self) -> usize {
        self.values.len()
    }

    pub fn get(&self, key: &K) -> Option<&V> {
        self.values.get(key)
    }

    pub fn get_mut(&mut self, key: &K) -> Option<&mut V> {
        self.values.get_mut(key)
    }

    pub fn insert(&mut self, key: K, value: V) {
        self.keys.insert(key);
        self.values.insert(key, value);
    }

    pub fn remove(&mut self, key: &K) -> Option<V> {
        self.keys.remove(key);
        self.values.remove(key)
    }

    /// The keys, in order.
    pub fn keys(&self) -> impl Iterator<Item = K> {
        self.keys.iter().copied()
    }

    /// The entries whose keys are in `range`, in the order of their keys.
    pub fn range(&self, range: impl RangeBounds<K>) -> impl Iterator<Item = (K, &V)> {
        self.keys.range(range).filter_map(|key| Some((*key, self.values.get(key)?)))
    }

    /// Every entry, in the order of their keys.
    pub fn iter(&self) -> impl Iterator<Item = (K, &V)> {
        self.range(..)
    }

    /// Applies `change` to every entry, in the order of their keys.
    pub fn change_each(&mut self, mut change: impl FnMut(K, &mut V)) {
        for key in &self.keys {
            if let Some(value) = self.values.get_mut(key) {
                change(*key, value);
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use alloc::vec::Vec;

    use rand::SeedableRng;

    use super::*;

    fn hash_key(seed: u64) -> HashKey {
        HashKey::derived_from(&Rng::seed_from_u64(seed))
    }

    #[test]
    fn the_seed_decides_the_hash() {
        assert_eq!(hash_key(1).hash_one(7), hash_key(1).hash_one(7));
        assert_ne!(hash_key(1).hash_one(7), hash_key(2).hash_one(7));
    }

    #[test]
    fn entries_come_in_the_order_of_their_keys_whatever_the_seed() {
        for seed in 0..10 {
            let mut map = KeyedMap::new(hash_key(seed));
            for key in [5, 1, 9, 3, 7] {
                map.insert(key, key * 10);
            }
            assert_eq!(map.remove(&3), Some(30));

            let mut changed = Vec::new();
            map.change_each(|key, _| changed.push(key));
            assert_eq!(changed, [1, 5, 7, 9]);
            assert_eq!(Vec::from_iter(map.range(5..9)), [(5, &50), (7, &70)]);
        }
    }
}
