//! What the user is told about auctions.

use super::{
    closing::Phase,
    error::AuctionError,
    terms::{AuctionId, Bid, Listing, Record, Sale},
};
use crate::PeerId;

/// An auction as it stands at one member.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Auction {
    /// Its id.
    pub id: AuctionId,
    /// Who listed it.
    pub seller: PeerId,
    /// What was listed.
    pub listing: Listing,
    /// Where it stands.
    pub phase: Phase,
    /// The best bid.
    pub high: Option<Bid>,
    /// Its result, once it is settled.
    pub sale: Option<Sale>,
}

impl Auction {
    pub(crate) fn new(record: &Record, phase: Phase) -> Self {
        Self {
            id: record.lot.id(),
            seller: record.lot.seller,
            listing: record.lot.listing.clone(),
            phase,
            high: record.bid(),
            sale: record.acceptance.is_some().then(|| Sale::new(record)),
        }
    }
}

/// A change in an auction. Events are not queued, so a slow reader misses the bids that have been beaten.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum AuctionEvent {
    /// An auction has become known. The other events follow, to bring the reader up to date.
    Listed(Auction),
    /// Its start has come.
    Opened(AuctionId),
    /// There is a new high bid.
    Bid(Bid),
    /// It is about to close.
    Going(Bid),
    /// No more bids are made.
    Suppressed(Bid),
    /// This bid has won, provisionally.
    #[non_exhaustive]
    Gone {
        /// The winner and the price.
        bid: Bid,
        /// The result that was reported before, if one was.
        replaces: Option<Bid>,
    },
    /// This bid was gone, and a higher one has been heard, as after a partition. Bidding goes on.
    Reopened(Bid),
    /// The seller has accepted or withdrawn. This is final.
    #[non_exhaustive]
    Settled {
        /// The result.
        sale: Sale,
        /// The result that was reported before, if it was another.
        replaces: Option<Bid>,
    },
    /// The bidding has passed the limit of this member's agent.
    Outbid(AuctionId),
    /// The agent could not bid, and has stopped.
    AgentFailed(AuctionId, AuctionError),
    /// Others' listings are being dropped, because the channel has 1,024 unsettled, or one seller has 256.
    Crowded,
}
