//! Where we and our neighbours stand in one stream, as [`super::repair`] and [`super::gap`] see it.

use super::{
    neighbour::Neighbour, neighbour_index::NeighbourIndex, offers::Offers, progress::Progress,
    send_cursor::SendCursor,
};

/// Where we and our neighbours stand in one origin.
#[derive(Clone, Copy)]
pub struct Standings<'a> {
    pub own: Progress,
    /// Whether the origin's last bundle was small, so that a large one on a link is probably
    /// another's.
    pub has_small_bundles: bool,
    pub is_rate_limited: bool,
    /// This and `neighbours` are by [`NeighbourIndex`].
    pub send_cursors: &'a [SendCursor],
    pub neighbours: &'a [Neighbour],
}

impl Standings<'_> {
    /// The neighbours that claim to have something that we need next, and have offered no skip.
    pub fn claimants(self, offers: &Offers) -> impl Iterator<Item = NeighbourIndex> {
        NeighbourIndex::all(self.send_cursors.len()).filter(move |&neighbour| {
            self.send_cursors[neighbour].has.exceeds(self.own) && !offers.is_from(neighbour)
        })
    }

    /// The claimants that claim a bundle, and not only a latest value.
    pub fn bundle_claimants(self, offers: &Offers) -> impl Iterator<Item = NeighbourIndex> {
        self.claimants(offers)
            .filter(move |&neighbour| self.send_cursors[neighbour].has.next > self.own.next)
    }
}
