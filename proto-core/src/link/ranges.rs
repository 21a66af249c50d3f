//! A set of numbers, kept as sorted ranges that do not touch.

use alloc::collections::VecDeque;
use core::ops::Range;

#[derive(Debug, Default)]
pub struct RangeSet {
    ranges: VecDeque<Range<u64>>,
}

impl RangeSet {
    pub fn insert(&mut self, mut new: Range<u64>) {
        if new.is_empty() {
            return;
        }
        // The ranges at `from..to` overlap or touch the new one, and merge with it.
        let from = self.ranges.partition_point(|old| old.end < new.start);
        let to = self.ranges.partition_point(|old| old.start <= new.end);
        if from == to {
            self.ranges.insert(from, new);
            return;
        }
        new = new.start.min(self.ranges[from].start)..new.end.max(self.ranges[to - 1].end);
        self.ranges[from] = new;
        self.ranges.drain(from + 1..to);
    }

    pub fn remove(&mut self, gone: Range<u64>) {
        let from = self.ranges.partition_point(|old| old.end <= gone.start);
        let to = self.ranges.partition_point(|old| old.start < gone.end);
        if from >= to || gone.is_empty() {
            return;
        }
        let kept_before = self.ranges[from].start..gone.start;
        let kept_after = gone.end..self.ranges[to - 1].end;
        self.ranges.drain(from..to);
        self.insert(kept_before);
        self.insert(kept_after);
    }

    pub fn contains(&self, number: u64) -> bool {
        let at = self.ranges.partition_point(|range| range.end <= number);
        self.ranges.get(at).is_some_and(|range| range.start <= number)
    }

    pub fn first(&self) -> Option<Range<u64>> {
        self.ranges.front().cloned()
    }

    pub fn iter(&self) -> impl DoubleEndedIterator<Item = Range<u64>> + ExactSizeIterator {
        self.ranges.iter().cloned()
    }
}

#[cfg(test)]
mod tests {
    use rand::{RngExt, SeedableRng};

    use super::*;

    #[test]
    fn the_set_agrees_with_a_plain_array() {
        let mut rng = crate::base::random::Rng::seed_from_u64(1);
        let mut set = RangeSet::default();
        let mut model = [false; 60];
        for _ in 0..5000 {
            let start = rng.random_range(0..52);
            let end = start + rng.random_range(0..8);
            let add = rng.random();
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
