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
    Bytes,
    directory::{Posting, Request},
};

const MAX_PICTURE: usize = 2 << 20;

#[derive(Serialize, Deserialize)]
enum Note {
    Auction(Box<Record>, Phase),
    /// The picture follows. The record shows who the seller is.
    Picture(Box<Record>),
    Topic(String),
    Feed {
        channels: u16,
    },
}

impl Payload for Note {
    const TAG: [u8; 3] = *b"\xffL1";
}

impl Note {
    fn name(&self) -> String {
        match self {
            Self::Auction(record, _) => format!("auction/{}", record.lot.id()),
            Self::Picture(record) => format!("picture/{}", record.lot.id()),
            Self::Topic(topic) => format!("topic/{topic}"),
            Self::Feed { .. } => "feed".into(),
        }
    }

    fn request(&self, channel: crate::ChannelId, body: &[u8]) -> Request {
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
pub struct Picture(&'static str, Bytes);

/// Some bytes are not a [`Picture`].
#[derive(Clone, Copy, Debug, Error, PartialEq, Eq)]
#[error("a picture is a PNG, JPEG, GIF or WebP file of up to 2 MiB")]
#[non_exhaustive]
pub struct PictureError;

impl Picture {
    /// Checks its kind and its size.
    pub fn new(bytes: impl Into<Bytes>) -> Result<Self, PictureError> {
        let bytes = bytes.into();
        let media_type = match &bytes[..] {
            _ if bytes.len() > MAX_PICTURE => return Err(PictureError),
            [0x89, b'P', b'N', b'G', ..] => "image/png",
            [0xff, 0xd8, 0xff, ..] => "image/jpeg",
            [b'G', b'I', b'F', b'8', ..] => "image/gif",
            [b'R', b'I', b'F', b'F', _, _, _, _, b'W', b'E', b'B', b'P', ..] => "image/webp",
            _ => return Err(PictureError),
        };
        Ok(Self(media_type, bytes))
    }

    /// Such as `image/png`.
    pub fn media_type(&self) -> &'static str {
        self.0
    }

    /// The file.
    pub fn bytes(&self) -> &Bytes {
        &self.1
    }
}

impl Listed {
    /// Reads a posting, and checks its signatures.
    pub fn read(posting: &Posting) -> Option<Self> {
        let (note, body) =
            Note::from_payload(&posting.body).filter(|(note, _)| note.name() == posting.name)?;
        let holds =
            |it: &Record| it.lot.channel == *posting.channel.as_bytes() && it.is_valid(None);
        match note {
            Note::Picture(record) if record.lot.seller == posting.author && holds(&record) => {
                Some(Self::Picture(record.lot.id(), Picture::new(body).ok()?))
            }
            _ if !body.is_empty() => None,
            Note::Auction(record, phase)
                if (phase == Phase::Settled) == record.acceptance.is_some() && holds(&record) =>
            {
                Some(Self::Auction(Auction::new(&record, phase).into()))
            }
            Note::Topic(topic) => topic.parse().ok().map(Self::Topic),
            Note::Feed { channels } => Some(Self::Feed(channels.into())),
            Note::Auction(..) | Note::Picture(_) => None,
        }
    }
}

/// A directory's [vetting](crate::directory::Directory::vetting): it takes only these listings, and no state of
/// an auction that is behind the one that it has.
pub fn vet(new: &Posting, old: Option<&Posting>) -> bool {
    let progress = |posting: &Posting| match Note::from_payload(&posting.body)?.0 {
        Note::Auction(record, phase) => Some((record.rank(), phase)),
        _ => None,
    };
    progress(new) >= old.and_then(progress) && Listed::read(new).is_some()
}

/// Lists an auction as it stands at this member, if it is known.
pub fn auction(auctions: &Auctions, id: AuctionId) -> Option<Request> {
    let (record, phase) = auctions.record(id)?;
    Some(Note::Auction(record.clone().into(), phase).request(auctions.channel(), &[]))
}

/// Gives an auction its picture. Only its seller may.
pub fn picture(auctions: &Auctions, id: AuctionId, picture: &Picture) -> Option<Request> {
    Some(
        Note::Picture(auctions.record(id)?.0.clone().into())
            .request(auctions.channel(), picture.bytes()),
    )
}

/// Lists a topic, if the feed carries it.
pub fn topic(feed: &Feed, topic: &Topic) -> Option<Request> {
    Some(Note::Topic(topic.as_str().into()).request(feed.carrier(topic)?.1.spec().id(), &[]))
}

/// Lists each channel of a feed. The member must be in all of them, as one that subscribes to `/` is.
pub fn feed(feed: &Feed) -> Vec<Request> {
    let all: Vec<_> =
        feed.channels().map(|(_, it)| it).chain(feed.presence.as_ref().map(|(_, it)| it)).collect();
    all.iter()
        .map(|it| Note::Feed { channels: all.len() as u16 }.request(it.spec().id(), &[]))
        .collect()
}
