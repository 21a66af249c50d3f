//! Arithmetic on the circle of 256-bit ids.
//!
//! The upper half of an id is the hash of a name, and the lower half tells its holders apart. So the
//! instances of one name are neighbours.

use core::fmt;

use crate::{
    base::{
        hash::{hash, shorten},
        identity::PeerId,
    },
    wire::{
        codec::{Scratch, Writer},
        ring::{Id, NameKey},
    },
};

/// Half the circle, which is the greatest distance.
pub const HALF: f64 = u128::MAX as f64 * (1u128 << 127) as f64;

/// A 256-bit length along the circle.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Distance {
    high: u128,
    low: u128,
}

/// An id as the log shows it: the first bytes of each half.
pub struct ShortId(Id);

impl fmt::Display for ShortId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self(id) = self;
        write!(f, "{:08x}.{:04x}", id.high() >> 96, id.low() >> 112)
    }
}

impl Distance {
    /// Good for levels and weights. Two ids of one name differ by too little to be ordered by it.
    pub(crate) fn approx(self) -> f64 {
        self.high as f64 * u128::MAX as f64 + self.low as f64
    }
}

impl NameKey {
    pub(crate) fn hash(&self) -> [u8; 16] {
        shorten(&hash("relaygrid 1 name", &[Scratch::new().put(self)]))
    }

    /// Where `peer` holds this name. The id follows from the key, so nobody can choose a place.
    pub(crate) fn id(&self, peer: PeerId) -> Id {
        Id::of_holder(self.hash(), peer)
    }
}

impl Id {
    pub(crate) fn join(name: [u8; 16], instance: [u8; 16]) -> Self {
        Self(core::array::from_fn(|i| if i < 16 { name[i] } else { instance[i - 16] }))
    }

    /// The lowest id that an instance of the name can have.
    pub(crate) fn first_of(name: [u8; 16]) -> Self {
        Self::join(name, [0; 16])
    }

    /// The highest id that an instance of the name can have.
    pub(crate) fn last_of(name: [u8; 16]) -> Self {
        Self::join(name, [0xff; 16])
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

    pub(crate) fn short(self) -> ShortId {
        ShortId(self)
    }

    fn high(self) -> u128 {
        u128::from_be_bytes(self.name())
    }

    fn low(self) -> u128 {
        u128::from_be_bytes(core::array::from_fn(|i| self.0[16 + i]))
    }

    /// How far it is to `other`, going up.
    pub(crate) fn distance_up(self, other: Self) -> Distance {
        let (low, borrow) = other.low().overflowing_sub(self.low());
        let high = other.high().wrapping_sub(self.high()).wrapping_sub(borrow.into());
        Distance { high, low }
    }

    /// How far it is to `other`, the shorter way round.
    pub(crate) fn distance(self, other: Self) -> Distance {
        self.distance_up(other).min(other.distance_up(self))
    }

    /// The id that is about `offset` further up, or down if that is negative.
    pub(crate) fn shifted(self, offset: f64) -> Self {
        let high_step = (offset.abs() / u128::MAX as f64) as u128;
        let low_step = if high_step == 0 { offset.abs() as u128 } else { 0 };
        let (high, low) = if offset < 0.0 {
            let (low, borrow) = self.low().overflowing_sub(low_step);
            (self.high().wrapping_sub(high_step).wrapping_sub(borrow.into()), low)
        } else {
            let (low, carry) = self.low().overflowing_add(low_step);
            (self.high().wrapping_add(high_step).wrapping_add(carry.into()), low)
        };
        Self::join(high.to_be_bytes(), low.to_be_bytes())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_circle_closes() {
        let zero = Id([0; 32]);
        let last = Id([0xff; 32]);
        assert_eq!(zero.distance(last), Distance { high: 0, low: 1 });
        assert_eq!(zero.shifted(-1.0), last);
        assert_eq!(last.shifted(1.0), zero);
        assert_eq!(zero.distance(zero.shifted(HALF)).approx(), HALF);
    }
}
