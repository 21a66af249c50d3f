//! The skips that neighbours have offered in one stream.
//!
//! A neighbour that no longer has the bundle that we need shows the header after which it can go on.
//! Taking such an offer makes a gap, so [`super::gap`] decides when.

use alloc::vec::Vec;

use super::log::VerifiedHeader;

/// A neighbour lacks what we need, and can go on after this header.
struct Offer {
    seat: usize,
    header: VerifiedHeader,
}

#[derive(Default)]
pub struct Offers(Vec<Offer>);

impl Offers {
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn is_from(&self, seat: usize) -> bool {
        self.0.iter().any(|offer| offer.seat == seat)
    }

    /// The neighbours that have made an offer.
    pub fn senders(&self) -> impl Iterator<Item = usize> {
        self.0.iter().map(|offer| offer.seat)
    }

    pub fn add(&mut self, seat: usize, header: VerifiedHeader) {
        self.0.retain(|offer| offer.seat != seat);
        self.0.push(Offer { seat, header });
    }

    pub fn remove_neighbour(&mut self, seat: usize) {
        self.0.retain(|offer| offer.seat != seat);
        for offer in &mut self.0 {
            offer.seat -= usize::from(offer.seat > seat);
        }
    }

    fn nearest(&self) -> Option<&Offer> {
        self.0.iter().min_by_key(|offer| offer.header.index)
    }

    /// The first bundle that some neighbour can go on with.
    pub fn resume_point(&self) -> Option<u64> {
        self.nearest().map(|offer| offer.header.index + 1)
    }

    /// The seat and the header of the offer that skips least.
    pub fn take_nearest(&mut self) -> Option<(usize, VerifiedHeader)> {
        let seat = self.nearest()?.seat;
        let offer = self.0.extract_if(.., |offer| offer.seat == seat).next()?;
        Some((seat, offer.header))
    }

    /// The seat of an offer that is void, since we have got as far as `next`.
    pub fn take_passed(&mut self, next: u64) -> Option<usize> {
        self.0.extract_if(.., |offer| offer.header.index < next).next().map(|offer| offer.seat)
    }
}
