//! What feeds and auctions list in a [directory](crate::directory): topics, auctions and their pictures.
//!
//! A monitor is a member that sends these requests as things change. A listing, its bids and its result are
//! signed by their authors. An auction's phase and a feed's topics are the monitor's word.

use alloc::{boxed::Box, format, string::String, vec::Vec};

use serde::{Deserialize, Serialize};
use thiserror::Error;

use super::{
    auctions::{Auction, AuctionId, Auctions, Phase, Record},
    feeds::{Feed, Topic},
    format::Payload,
};
use crate::{
    Bytes, ChannelId,
    directory::{Posting, Request},
};

const MAX_PICTURE_SIZE: usize = 2 << 20;

/// What a posting's body begins with. Directories store it, so the order of variants and fields is fixed.
#[derive(Serialize, Deserialize)]
enum Header {
    Auction(Box<Record>, Phase),
    /// The picture follows. The record shows who the seller is.
    Picture(Box<Record>),
    Topic(String),
    Feed {
        channels: u16,
    },
}

impl Payload for Header {
    const TAG: [u8; 3] = *b"\xffL1";
}

impl Header {
    /// The name of the posting, so that a newer state of the same thing replaces the older.
    fn name(&self) -> String {
        match self {
            Self::Auction(record, _) => format!("auction/{}", record.lot.id()),
            Self::Picture(record) => format!("picture/{}", record.lot.id()),
            Self::Topic(topic) => format!("topic/{topic}"),
            Self::Feed { .. } => "feed".into(),
        }
    }

    fn request(&self, channel: ChannelId, body: &[u8]) -> Request {
        Request::post(channel, self.name(), self.to_payload(body))
    }
}

/// What a [`Posting`] lists.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Listed {
    /// An auction, as it stood at its monitor.
    Auction(Box<Auction>),
    /// Its picture, from its seller.
    Picture(AuctionId, Picture),
    /// A topic of the feed that the channel belongs to.
    Topic(Topic),
    /// The channel belongs to a feed that has so many, counting that of presence notes.
    Feed(usize),
}

/// A PNG, JPEG, GIF or WebP file of up to 2 MiB. Only its first bytes are looked at.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Picture {
    media_type: &'static str,
    bytes: Bytes,
}

/// Some bytes are not a [`Picture`].
#[derive(Clone, Copy, Debug, Error, PartialEq, Eq)]
#[error("a picture is a PNG, JPEG, GIF or WebP file of up to 2 MiB")]
#[non_exhaustive]
pub struct PictureError;

impl Picture {
    /// Checks its kind and its size.
    pub fn new(bytes: impl Into<Bytes>) -> Result<Self, PictureError> {
        let bytes = bytes.into();
        if bytes.len() > MAX_PICTURE_SIZE {
            return Err(PictureError);
        }
        let media_type = match &bytes[..] {
            [0x89, b'P', b'N', b'G', ..] => "image/png",
            [0xff, 0xd8, 0xff, ..] => "image/jpeg",
            [b'G', b'I', b'F', b'8', ..] => "image/gif",
            [b'R', b'I', b'F', b'F', _, _, _, _, b'W', b'E', b'B', b'P', ..] => "image/webp",
            _ => return Err(PictureError),
        };
        Ok(Self { media_type, bytes })
    }

    /// Such as `image/png`.
    pub fn media_type(&self) -> &'static str {
        self.media_type
    }

    /// The file.
    pub fn bytes(&self) -> &Bytes {
        &self.bytes
    }
}

impl Listed {
    /// Reads a posting, and checks its signatures.
    pub fn read(posting: &Posting) -> Option<Self> {
        let (header, body) = Header::from_payload(&posting.body)?;
        if header.name() != posting.name {
            return None;
        }
        let is_genuine = |record: &Record| {
            record.lot.channel == *posting.channel.as_bytes() && record.is_valid(None)
        };
        match header {
            Header::Picture(record) => {
                if record.lot.seller != posting.author || !is_genuine(&record) {
                    return None;
                }
                Some(Self::Picture(record.lot.id(), Picture::new(body).ok()?))
            }
            // Only a picture has a body.
            _ if !body.is_empty() => None,
            Header::Auction(record, phase) => {
                let is_settled = record.acceptance.is_some();
                if is_settled != (phase == Phase::Settled) || !is_genuine(&record) {
                    return None;
                }
                Some(Self::Auction(Auction::new(&record, phase).into()))
            }
            Header::Topic(topic) => topic.parse().ok().map(Self::Topic),
            Header::Feed { channels } => Some(Self::Feed(channels.into())),
        }
    }
}

/// A directory's [vetting](crate::directory::Directory::vetting): it takes only these listings, and no state of
/// an auction that is behind the one that it has.
pub fn vet(new: &Posting, old: Option<&Posting>) -> bool {
    let progress = |posting: &Posting| match Header::from_payload(&posting.body)? {
        (Header::Auction(record, phase), _) => Some((record.rank(), phase)),
        _ => None,
    };
    progress(new) >= old.and_then(progress) && Listed::read(new).is_some()
}

/// Lists an auction as it stands at this member, if it is known.
pub fn auction(auctions: &Auctions, id: AuctionId) -> Option<Request> {
    let (record, phase) = auctions.record(id)?;
    Some(Header::Auction(record.clone().into(), phase).request(auctions.channel(), &[]))
}

/// Gives an auction its picture. Only its seller may.
pub fn picture(auctions: &Auctions, id: AuctionId, picture: &Picture) -> Option<Request> {
    let (record, _) = auctions.record(id)?;
    Some(Header::Picture(record.clone().into()).request(auctions.channel(), picture.bytes()))
}

/// Lists a topic, if the feed carries it.
pub fn topic(feed: &Feed, topic: &Topic) -> Option<Request> {
    let channel = feed.carrier(topic)?.invitation.spec().id();
    Some(Header::Topic(topic.as_str().into()).request(channel, &[]))
}

/// Lists each channel of a feed. The member must be in all of them, as one that subscribes to `/` is.
pub fn feed(feed: &Feed) -> Vec<Request> {
    let header = Header::Feed { channels: feed.invitations().count() as u16 };
    feed.invitations().map(|invitation| header.request(invitation.spec().id(), &[])).collect()
}
