//! A Merkle tree over a list, of which a node may know only one run.
//!
//! Whoever can check a run can also prove any part of it, so a list can be split again and again
//! under the one signature.

use alloc::{collections::BTreeMap, vec::Vec};
use core::ops::Range;

use crate::base::identity::{Hash, hash};

pub type Item = [u8; 32];

pub struct Tree {
    count: usize,
    /// By the places that each subtree covers.
    hashes: BTreeMap<(usize, usize), Hash>,
}

impl Tree {
    /// The tree of `count` items, of which `items` stand from `start` on. `None` if the proof has
    /// the wrong length, or the run does not fit.
    pub fn new(count: usize, start: usize, items: &[Item], proof: &[Hash]) -> Option<Self> {
        let (mut tree, mut proof) = (Self { count, hashes: BTreeMap::new() }, proof.iter());
        let fits = !items.is_empty() && start + items.len() <= count;
        (fits && tree.fill(0..count, (start, items), &mut proof).is_some() && proof.len() == 0)
            .then_some(tree)
    }

    fn fill(
        &mut self,
        span: Range<usize>,
        run @ (start, items): (usize, &[Item]),
        proof: &mut core::slice::Iter<'_, Hash>,
    ) -> Option<Hash> {
        let middle = span.start.midpoint(span.end);
        let value = if span.end <= start || span.start >= start + items.len() {
            *proof.next()?
        } else if span.len() == 1 {
            hash("relaygrid 1 leaf", &[&items[span.start - start]])
        } else {
            let left = self.fill(span.start..middle, run, proof)?;
            hash("relaygrid 1 fork", &[&left, &self.fill(middle..span.end, run, proof)?])
        };
        self.hashes.insert((span.start, span.end), value);
        Some(value)
    }

    pub fn root(&self) -> Hash {
        self.hashes[&(0, self.count)]
    }

    /// The proof for a part of the run that the tree was made from.
    pub fn proof(&self, part: Range<usize>) -> Vec<Hash> {
        let (mut proof, mut spans) = (Vec::new(), Vec::from([(0, self.count)]));
        while let Some((start, end)) = spans.pop() {
            if end <= part.start || start >= part.end {
                proof.extend(self.hashes.get(&(start, end)));
            } else if start < part.start || end > part.end {
                spans.extend([(start.midpoint(end), end), (start, start.midpoint(end))]);
            }
        }
        proof
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_part_of_every_part_proves_itself_and_nothing_else() {
        let items: Vec<Item> = (0..11).map(|n| [n; 32]).collect();
        let whole = Tree::new(11, 0, &items, &[]).unwrap();
        for (start, end) in (0..11).flat_map(|start| (start + 1..=11).map(move |end| (start, end)))
        {
            let part = Tree::new(11, start, &items[start..end], &whole.proof(start..end)).unwrap();
            let last =
                Tree::new(11, end - 1, &items[end - 1..end], &part.proof(end - 1..end)).unwrap();
            let forged = Tree::new(11, end - 1, &[[99; 32]], &part.proof(end - 1..end)).unwrap();
            assert!(
                part.root() == whole.root()
                    && last.root() == whole.root()
                    && forged.root() != whole.root()
            );
        }
    }
}
