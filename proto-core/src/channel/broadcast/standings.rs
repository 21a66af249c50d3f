//! Where we and our neighbours stand in one stream, as [`super::repair`] and [`super::gap`] see it.

use super::{neighbour::Neighbour, offers::Offers, progress::Progress, send_cursor::SendCursor};

/// Where we and our neighbours stand in one origin.
#[derive(Clone, Copy)]
pub struct Standings<'a> {
    pub own: Progress,
    /// Whether the origin's last bundle was small, so that a large one on a link is probably another's.
    pub has_small_bundles: bool,
    pub is_rate_limited: bool,
    /// Both by seat.
    pub send_cursors: &'a [SendCursor],
    pub neighbours: &'a [Neighbour],
}

impl Standings<'_> {
    /// The seats that claim to have something that we need next.
    pub fn claimants(self, offers: &Offers) -> impl Iterator<Item = usize> {
        (0..self.send_cursors.len()).filter(move |&seat| {
            self.send_cursors[seat].has.exceeds(self.own) && !offers.is_from(seat)
        })
    }

    /// Those of them that claim a bundle, and not only a latest value.
    pub fn bundle_claimants(self, offers: &Offers) -> impl Iterator<Item = usize> {
        self.claimants(offers).filter(move |&seat| self.send_cursors[seat].has.next > self.own.next)
    }
}
