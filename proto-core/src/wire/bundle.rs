//! What an origin signs.

use super::codec::{Reader, Scratch, Writer, wire_enum, wire_struct};
use crate::base::{
    hash::{Hash, hash},
    identity::{PeerId, Signature},
    ids::{ChannelId, Epoch},
    limits::MAX_MESSAGE_SIZE,
};

/// The largest body. Every part of a longer message, but the last, is exactly this long.
pub const MAX_BODY: usize = 1 << 16;

wire_struct! {
    /// One run of one author.
    #[derive(Copy, PartialOrd, Ord, Hash)]
    Origin {
        peer: PeerId,
        epoch: Epoch,
    }
}

wire_enum! {
    #[derive(Copy)]
    Content {
        /// This many messages, each after its length.
        0 => Whole { count: usize },
        /// The bytes from `offset` on of one message of `total` bytes.
        1 => Part { offset: usize, total: usize },
    }
}

wire_struct! {
    Header {
        origin: Origin,
        /// The bundle's place in the epoch, from 0.
        index: u64,
        /// The number of its first message, from 1.
        first: u64,
        content: Content,
        body_hash: Hash,
        /// The hash of the header before, or zeros.
        previous: Hash,
    }
}

wire_struct! {
    SignedHeader {
        header: Header,
        signature: Signature,
    }
}

wire_struct! {
    LatestHeader {
        origin: Origin,
        seq: u64,
    }
}

/// The messages in the body of a bundle that has whole ones.
pub fn messages_in(body: &[u8]) -> impl Iterator<Item = &[u8]> {
    let mut reader = Reader(body);
    core::iter::from_fn(move || reader.sized().ok())
}

pub fn body_hash(body: &[u8]) -> Hash {
    hash("relaygrid 1 body", &[body])
}

impl Content {
    /// How many messages begin in the bundle.
    pub fn messages_begun(self) -> u64 {
        match self {
            Self::Whole { count } => count as u64,
            Self::Part { offset, .. } => u64::from(offset == 0),
        }
    }
}

impl Header {
    /// What is signed and chained. It covers the channel, so a bundle is valid in no other.
    pub fn hash(&self, channel: ChannelId) -> Hash {
        hash("relaygrid 1 bundle", &[Scratch::new().put(&channel).put(self)])
    }

    /// The first message of which neither this bundle nor an earlier one holds a byte.
    pub fn untouched(&self) -> u64 {
        match self.content {
            Content::Whole { count } => self.first + count as u64,
            Content::Part { .. } => self.first + 1,
        }
    }

    /// The offset and total that the next bundle must have, if this one ends inside a message.
    pub fn unfinished(&self) -> Option<Content> {
        match self.content {
            Content::Part { offset, total } if offset + MAX_BODY < total => {
                Some(Content::Part { offset: offset + MAX_BODY, total })
            }
            _ => None,
        }
    }

    /// How many messages are complete with this bundle.
    pub fn completed(&self) -> u64 {
        self.untouched().saturating_sub(1 + u64::from(self.unfinished().is_some()))
    }

    /// Whether the numbers go on exactly where `before` ended.
    pub fn continues(&self, before: Option<&Self>) -> bool {
        let fits = match before.and_then(Self::unfinished) {
            Some(rest) => self.content == rest,
            None => !matches!(self.content, Content::Part { offset: 1.., .. }),
        };
        fits && self.first == before.map_or(0, Self::completed) + 1
    }

    /// Whether the numbers make sense by themselves.
    pub fn is_sound(&self) -> bool {
        if self.first == 0 {
            return false;
        }
        match self.content {
            Content::Whole { count } => (1..=MAX_BODY).contains(&count),
            Content::Part { offset, total } => {
                offset < total && total <= MAX_MESSAGE_SIZE && offset.is_multiple_of(MAX_BODY)
            }
        }
    }

    /// Whether `body` is the one that was signed, and has the shape that the header promises.
    pub fn describes(&self, body: &[u8]) -> bool {
        let has_promised_shape = || match self.content {
            Content::Whole { count } => {
                let mut reader = Reader(body);
                (0..count).all(|_| reader.sized().is_ok()) && reader.0.is_empty()
            }
            Content::Part { offset, total } => body.len() == (total - offset).min(MAX_BODY),
        };
        self.is_sound()
            && body.len() <= MAX_BODY
            && has_promised_shape()
            && body_hash(body) == self.body_hash
    }
}

impl LatestHeader {
    /// What is signed.
    pub fn hash(&self, channel: ChannelId, payload: &[u8]) -> Hash {
        hash("relaygrid 1 latest", &[Scratch::new().put(&channel).put(self), payload])
    }
}
