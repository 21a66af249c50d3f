//! One value for each lane of a link.

use core::ops::{Index, IndexMut};

use crate::link::Lane;

#[derive(Default)]
pub struct PerLane<T> {
    control: T,
    unreliable: T,
    bulk: T,
}

impl<T> Index<Lane> for PerLane<T> {
    type Output = T;

    fn index(&self, lane: Lane) -> &T {
        match lane {
            Lane::Control => &self.control,
            Lane::Unreliable => &self.unreliable,
            Lane::Bulk => &self.bulk,
        }
    }
}

impl<T> IndexMut<Lane> for PerLane<T> {
    fn index_mut(&mut self, lane: Lane) -> &mut T {
        match lane {
            Lane::Control => &mut self.control,
            Lane::Unreliable => &mut self.unreliable,
            Lane::Bulk => &mut self.bulk,
        }
    }
}
