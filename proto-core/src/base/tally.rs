//! How many places of a table each key holds, so that a full table can take from the greediest.

use alloc::collections::{BTreeMap, BTreeSet};

use super::identity::PeerId;

#[derive(Default)]
pub struct Tally {
    counts: BTreeMap<PeerId, usize>,
    by_count: BTreeSet<(usize, PeerId)>,
}

impl Tally {
    pub fn count(&self, key: PeerId) -> usize {
        self.counts.get(&key).copied().unwrap_or(0)
    }

    pub fn add(&mut self, key: PeerId) {
        self.set(key, self.count(key) + 1);
    }

    pub fn remove(&mut self, key: PeerId) {
        self.set(key, self.count(key).saturating_sub(1));
    }

    fn set(&mut self, key: PeerId, count: usize) {
        if let Some(old) = self.counts.remove(&key) {
            self.by_count.remove(&(old, key));
        }
        if count > 0 {
            self.counts.insert(key, count);
            self.by_count.insert((count, key));
        }
    }

    /// The key with the most places, if it has more than `share`.
    pub fn greediest_over(&self, share: usize) -> Option<PeerId> {
        let &(count, key) = self.by_count.last()?;
        (count > share).then_some(key)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_greediest_key_changes_as_places_come_and_go() {
        let (one, other) = (PeerId([1; 32]), PeerId([2; 32]));
        let mut tally = Tally::default();
        for key in [one, other, one, one, other] {
            tally.add(key);
        }
        assert_eq!([tally.greediest_over(2), tally.greediest_over(3)], [Some(one), None]);
        for _ in 0..4 {
            tally.remove(one);
        }
        assert_eq!((tally.count(one), tally.greediest_over(0)), (0, Some(other)));
    }
}
