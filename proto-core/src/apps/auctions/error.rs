//! Why a call about an auction is refused.

use thiserror::Error;

use crate::PublishError;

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
