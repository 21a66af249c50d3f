//! What the user is told about auctions.

use thiserror::Error;

use super::{AuctionId, Bid, Listing, Phase, Sale};
use crate::{PeerId, PublishError};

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

/// Why a call was refused. It has changed nothing.
#[derive(Clone, Debug, Error, PartialEq, Eq)]
#[non_exhaustive]
pub enum AuctionError {
    /// The text is not an auction's id.
    #[error("an auction's id is 52 letters and digits")]
    Id,
    /// The listing is beyond the limits.
    #[error(
        "a listing has an item of 1 to 1,024 bytes, an increment above 0, a start within 30 days, and a pace of 0.2 s to a day"
    )]
    Listing,
    /// There is no room for another.
    #[error("a channel has at most 1,024 unsettled auctions, and 256 of one seller")]
    Crowded,
    /// This member has not heard of it.
    #[error("no such auction is known")]
    Unknown,
    /// Its start has not come.
    #[error("the auction has not started")]
    NotStarted,
    /// It is suppressed, gone or settled.
    #[error("the auction is closed")]
    Closed,
    /// The amount is too low, or between two steps.
    #[error("a bid must be {least}, or above that by a multiple of {increment}")]
    Amount {
        /// The lowest bid that would be taken.
        least: u64,
        /// The step.
        increment: u64,
    },
    /// Only the seller can settle it.
    #[error("this key is not the seller's")]
    NotSeller,
    /// There is no result to accept yet.
    #[error("the auction is not gone yet")]
    NotGone,
    /// The channel refused the message.
    #[error(transparent)]
    Publish(#[from] PublishError),
}
