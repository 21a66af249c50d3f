//! Arithmetic on the circle of 256-bit ids.

use crate::{
    base::identity::{PeerId, hash, shorten},
    wire::{
        codec::{Scratch, Writer},
        ring::{Id, NameKey},
    },
};

/// Half the circle, which is the greatest distance.
pub const HALF: f64 = u128::MAX as f64 * (1u128 << 127) as f64;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Distance(u128, u128);

impl Distance {
    /// Good for levels and weights. Two ids of one name differ by too little to be ordered by it.
    pub(crate) fn approx(self) -> f64 {
        self.0 as f64 * u128::MAX as f64 + self.1 as f64
    }
}

impl NameKey {
    pub(crate) fn hash(&self) -> [u8; 16] {
        shorten(&hash("relaygrid 1 name", &[Scratch::new().put(self)]))
    }

    /// Where `peer` holds this name. It follows from the key, so nobody can choose a place.
    pub(crate) fn id(&self, peer: PeerId) -> Id {
        Id::of_holder(self.hash(), peer)
    }
}

impl Id {
    pub(crate) fn join(name: [u8; 16], instance: [u8; 16]) -> Self {
        Self(core::array::from_fn(|i| if i < 16 { name[i] } else { instance[i - 16] }))
    }

    pub(crate) fn of_holder(name: [u8; 16], peer: PeerId) -> Self {
        Self::join(name, shorten(&hash("relaygrid 1 instance", &[&name, &peer.0])))
    }

    pub(crate) fn of_peer(peer: PeerId) -> Self {
        NameKey::Peer { peer }.id(peer)
    }

    pub(crate) fn of_key(key: &[u8]) -> Self {
        Self(hash("relaygrid 1 key", &[key]))
    }

    pub(crate) fn name(self) -> [u8; 16] {
        shorten(&self.0)
    }

    fn halves(self) -> (u128, u128) {
        (
            u128::from_be_bytes(self.name()),
            u128::from_be_bytes(core::array::from_fn(|i| self.0[16 + i])),
        )
    }

    /// How far it is to `other`, going up.
    pub(crate) fn until(self, other: Self) -> Distance {
        let ((high, low), (other_high, other_low)) = (self.halves(), other.halves());
        let (low, borrow) = other_low.overflowing_sub(low);
        Distance(other_high.wrapping_sub(high).wrapping_sub(borrow.into()), low)
    }

    pub(crate) fn distance(self, other: Self) -> Distance {
        self.until(other).min(other.until(self))
    }

    /// The id that is about `offset` further up, or down if that is negative.
    pub(crate) fn shifted(self, offset: f64) -> Self {
        let (high, low) = self.halves();
        let upper = (offset.abs() / u128::MAX as f64) as u128;
        let lower = if upper == 0 { offset.abs() as u128 } else { 0 };
        let (high, low) = if offset < 0.0 {
            let (low, borrow) = low.overflowing_sub(lower);
            (high.wrapping_sub(upper).wrapping_sub(borrow.into()), low)
        } else {
            let (low, carry) = low.overflowing_add(lower);
            (high.wrapping_add(upper).wrapping_add(carry.into()), low)
        };
        Self::join(high.to_be_bytes(), low.to_be_bytes())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_circle_closes() {
        let (zero, last) = (Id([0; 32]), Id([0xff; 32]));
        assert_eq!(
            (zero.distance(last), zero.shifted(-1.0), last.shifted(1.0)),
            (Distance(0, 1), last, zero)
        );
        assert_eq!(zero.distance(zero.shifted(HALF)).approx(), HALF);
    }
}
