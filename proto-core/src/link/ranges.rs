//! A set of numbers, kept as sorted ranges that do not touch.

use alloc::collections::VecDeque;
use core::ops::Range;

#[derive(Debug, Default)]
pub struct RangeSet(VecDeque<Range<u64>>);

impl RangeSet {
    pub fn insert(&mut self, mut new: Range<u64>) {
        if new.is_empty() {
            return;
        }
        let from = self.0.partition_point(|old| old.end < new.start);
        let to = self.0.partition_point(|old| old.start <= new.end);
        if from == to {
            return self.0.insert(from, new);
        }
        new = new.start.min(self.0[from].start)..new.end.max(self.0[to - 1].end);
        self.0[from] = new;
        self.0.drain(from + 1..to);
    }

    pub fn remove(&mut self, gone: Range<u64>) {
        let from = self.0.partition_point(|old| old.end <= gone.start);
        let to = self.0.partition_point(|old| old.start < gone.end);
        if from >= to || gone.is_empty() {
            return;
        }
        let ends = [self.0[from].start..gone.start, gone.end..self.0[to - 1].end];
        self.0.drain(from..to);
        ends.into_iter().for_each(|end| self.insert(end));
    }

    pub fn contains(&self, number: u64) -> bool {
        let at = self.0.partition_point(|range| range.end <= number);
        self.0.get(at).is_some_and(|range| range.start <= number)
    }

    pub fn first(&self) -> Option<Range<u64>> {
        self.0.front().cloned()
    }

    pub fn iter(&self) -> impl DoubleEndedIterator<Item = Range<u64>> + ExactSizeIterator {
        self.0.iter().cloned()
    }
}

#[cfg(test)]
mod tests {
    use rand::{RngExt, SeedableRng};

    use super::*;

    #[test]
    fn it_agrees_with_a_plain_array() {
        let mut rng = crate::base::random::Rng::seed_from_u64(1);
        let (mut set, mut model) = (RangeSet::default(), [false; 60]);
        for _ in 0..5000 {
            let start = rng.random_range(0..52);
            let (end, add) = (start + rng.random_range(0..8), rng.random());
            if add {
                set.insert(start..end)
            } else {
                set.remove(start..end)
            }
            model[start as usize..end as usize].fill(add);
            assert!((0..60).all(|n| set.contains(n) == model[n as usize]));
            assert!(set.iter().zip(set.iter().skip(1)).all(|(a, b)| a.end < b.start));
        }
    }
}
