//! A Merkle tree over a list, of which a node may know only one run.
//!
//! Whoever can check a run can also prove any part of it, so a list can be split again and again
//! under the one signature.

use alloc::{collections::BTreeMap, vec::Vec};
use core::ops::Range;

use crate::base::hash::{Hash, hash};

/// A peer id or a key.
pub type Item = [u8; 32];

/// The subtree over the items from `start` up to `end`.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct Subtree {
    start: usize,
    end: usize,
}

impl Subtree {
    fn halves(self) -> [Self; 2] {
        let middle = self.start.midpoint(self.end);
        [Self { end: middle, ..self }, Self { start: middle, ..self }]
    }

    fn is_outside(self, run: &Range<usize>) -> bool {
        self.end <= run.start || self.start >= run.end
    }

    fn is_inside(self, run: &Range<usize>) -> bool {
        run.start <= self.start && self.end <= run.end
    }
}

pub struct Tree {
    whole: Subtree,
    hashes: BTreeMap<Subtree, Hash>,
}

impl Tree {
    /// The tree of `count` items, of which `items` stand from `start` on. `None` if the proof has
    /// the wrong length, or the run does not fit.
    pub fn new(count: usize, start: usize, items: &[Item], proof: &[Hash]) -> Option<Self> {
        if items.is_empty() || start + items.len() > count {
            return None;
        }
        let whole = Subtree { start: 0, end: count };
        let mut tree = Self { whole, hashes: BTreeMap::new() };
        let mut proof = proof.iter();
        tree.fill(whole, &(start..start + items.len()), items, &mut proof)?;
        if proof.next().is_some() {
            return None;
        }
        Some(tree)
    }

    /// Hashes a subtree. `items` stand at `run`, and `proof` has the hash of whatever is outside it.
    fn fill(
        &mut self,
        subtree: Subtree,
        run: &Range<usize>,
        items: &[Item],
        proof: &mut core::slice::Iter<'_, Hash>,
    ) -> Option<Hash> {
        let value = if subtree.is_outside(run) {
            *proof.next()?
        } else if subtree.end - subtree.start == 1 {
            hash("relaygrid 1 leaf", &[&items[subtree.start - run.start]])
        } else {
            let [left, right] = subtree.halves();
            let left = self.fill(left, run, items, proof)?;
            let right = self.fill(right, run, items, proof)?;
            hash("relaygrid 1 fork", &[&left, &right])
        };
        self.hashes.insert(subtree, value);
        Some(value)
    }

    pub fn root(&self) -> Hash {
        self.hashes[&self.whole]
    }

    /// The proof for a part of the run that the tree was made from: the hashes of the largest subtrees
    /// outside the part, from the left.
    pub fn proof(&self, part: Range<usize>) -> Vec<Hash> {
        let mut proof = Vec::new();
        let mut stack = Vec::from([self.whole]);
        while let Some(subtree) = stack.pop() {
            if subtree.is_outside(&part) {
                proof.extend(self.hashes.get(&subtree));
            } else if !subtree.is_inside(&part) {
                let [left, right] = subtree.halves();
                stack.extend([right, left]);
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
        for start in 0..11 {
            for end in start + 1..=11 {
                let proof = whole.proof(start..end);
                let part = Tree::new(11, start, &items[start..end], &proof).unwrap();
                assert_eq!(part.root(), whole.root());

                let proof = part.proof(end - 1..end);
                let last = Tree::new(11, end - 1, &items[end - 1..end], &proof).unwrap();
                let forged = Tree::new(11, end - 1, &[[99; 32]], &proof).unwrap();
                assert_eq!(last.root(), whole.root());
                assert_ne!(forged.root(), whole.root());
            }
        }
    }
}
