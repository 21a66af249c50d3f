//! The skips that neighbours have offered in one stream.
//!
//! A neighbour that no longer has the bundle that we need shows the header after which it can go on.
//! Taking such an offer makes a gap, so [`super::gap`] decides when.

use alloc::vec::Vec;

use super::{log::VerifiedHeader, neighbour_index::NeighbourIndex};

/// A neighbour lacks what we need, and can go on after this header.
pub struct Offer {
    pub from: NeighbourIndex,
    pub header: VerifiedHeader,
}

/// What another member can do for one that is stuck, from the least to the most.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Help {
    /// It can do nothing that another cannot.
    Nothing,
    /// It lacks the next bundle, but its offer would make the smallest gap.
    SkipsLeast,
    /// It has not said that it lacks the next bundle.
    MaySupply,
}

/// At most one offer from each neighbour.
#[derive(Default)]
pub struct Offers {
    offers: Vec<Offer>,
}

impl Offers {
    pub fn is_empty(&self) -> bool {
        self.offers.is_empty()
    }

    pub fn is_from(&self, neighbour: NeighbourIndex) -> bool {
        self.offers.iter().any(|offer| offer.from == neighbour)
    }

    /// The neighbours that have made an offer.
    pub fn senders(&self) -> impl Iterator<Item = NeighbourIndex> {
        self.offers.iter().map(|offer| offer.from)
    }

    pub fn add(&mut self, neighbour: NeighbourIndex, header: VerifiedHeader) {
        self.offers.retain(|offer| offer.from != neighbour);
        self.offers.push(Offer { from: neighbour, header });
    }

    pub fn remove_neighbour(&mut self, removed: NeighbourIndex) {
        self.offers.retain_mut(|offer| {
            let Some(from) = offer.from.after_removal_of(removed) else { return false };
            offer.from = from;
            true
        });
    }

    fn nearest(&self) -> Option<&Offer> {
        self.offers.iter().min_by_key(|offer| offer.header.index)
    }

    /// What a neighbour that is ahead of us can do.
    pub fn help_from(&self, neighbour: NeighbourIndex) -> Help {
        match self.nearest() {
            _ if !self.is_from(neighbour) => Help::MaySupply,
            Some(nearest) if nearest.from == neighbour => Help::SkipsLeast,
            _ => Help::Nothing,
        }
    }

    /// The first bundle that some neighbour can go on with.
    pub fn resume_point(&self) -> Option<u64> {
        self.nearest().map(|offer| offer.header.index + 1)
    }

    /// Removes the offer that skips least.
    pub fn take_nearest(&mut self) -> Option<Offer> {
        let from = self.nearest()?.from;
        self.offers.extract_if(.., |offer| offer.from == from).next()
    }

    /// Removes one offer that is void, since we have got as far as `next`. Returns who made it.
    pub fn take_passed(&mut self, next: u64) -> Option<NeighbourIndex> {
        self.offers.extract_if(.., |offer| offer.header.index < next).next().map(|offer| offer.from)
    }
}
