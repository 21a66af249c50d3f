//! The number by which broadcast knows a neighbour.

use alloc::vec::Vec;
use core::ops::{Index, IndexMut};

/// A neighbour's place in the list of neighbours, and in each list that has an entry for every
/// neighbour. Places have no holes, so those after a neighbour that leaves move down by one.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct NeighbourIndex(pub usize);

impl NeighbourIndex {
    /// Every index in a list of `count` neighbours.
    pub fn all(count: usize) -> impl Iterator<Item = Self> {
        (0..count).map(Self)
    }

    /// What this index becomes when `removed` leaves the list, or `None` if it is that one.
    pub fn after_removal_of(self, removed: Self) -> Option<Self> {
        if self == removed {
            None
        } else if self.0 > removed.0 {
            Some(Self(self.0 - 1))
        } else {
            Some(self)
        }
    }
}

/// Pairs each entry of a list that has one for every neighbour with its index.
pub fn indexed<List: IntoIterator>(
    list: List,
) -> impl Iterator<Item = (NeighbourIndex, List::Item)> {
    list.into_iter().enumerate().map(|(index, entry)| (NeighbourIndex(index), entry))
}

impl<T> Index<NeighbourIndex> for [T] {
    type Output = T;

    fn index(&self, neighbour: NeighbourIndex) -> &T {
        &self[neighbour.0]
    }
}

impl<T> Index<NeighbourIndex> for Vec<T> {
    type Output = T;

    fn index(&self, neighbour: NeighbourIndex) -> &T {
        &self[neighbour.0]
    }
}

impl<T> IndexMut<NeighbourIndex> for Vec<T> {
    fn index_mut(&mut self, neighbour: NeighbourIndex) -> &mut T {
        &mut self[neighbour.0]
    }
}
