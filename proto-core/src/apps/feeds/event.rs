//! What the user is told about a feed.

use core::{str::FromStr, time::Duration};

use thiserror::Error;

use super::topic::Topic;
use crate::{GuardError, JoinError, Message, PeerId, PublishError};

/// What a [`FeedMember`](super::FeedMember) tells its user. Items that were missed are reported as
/// their channel's gaps.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum FeedEvent {
    /// An item of a topic that is subscribed to. The message's origin is its producer.
    Item(Topic, Message),
    /// To a meter: a subscriber's new total of connected time.
    Presence(PeerId, Duration),
    /// To a meter: a subscriber's note was dropped, because the ledger has 131,072 runs, or 4,096 of its.
    LedgerFull(PeerId),
}

/// Why a call on a feed was refused.
#[derive(Clone, Debug, Error, PartialEq, Eq)]
#[non_exhaustive]
pub enum FeedError {
    /// The text is not a topic.
    #[error(
        "a topic is levels with a / between, up to 200 bytes in all, and has no # or control character"
    )]
    Topic,
    /// The plan is beyond the limits.
    #[error(
        "a feed has a name and 1 to 256 channels, and presence notes are a second to a day apart"
    )]
    Plan,
    /// No channel of the feed has the topic.
    #[error("the feed does not carry {0}")]
    NotCarried(Topic),
    /// The charter does not let this member publish.
    #[error("this key is not a producer of {0}")]
    NotProducer(Topic),
    /// The feed was planned without presence notes.
    #[error("the feed has no presence notes")]
    NoPresence,
    /// The ledger has notes of another feed.
    #[error("the ledger is another feed's")]
    OtherLedger,
    /// A charter or a pass could not be signed.
    #[error(transparent)]
    Guard(#[from] GuardError),
    /// A channel could not be joined.
    #[error(transparent)]
    Join(#[from] JoinError),
    /// The channel refused the item. After `Full`, offer it again when the channel is writable.
    #[error(transparent)]
    Publish(PublishError),
}

// This is beside the error because the error holds topics.
/// A slash at either end does not matter.
impl FromStr for Topic {
    type Err = FeedError;

    fn from_str(text: &str) -> Result<Self, FeedError> {
        Self::parse(text).ok_or(FeedError::Topic)
    }
}
