//! What each link has asked lately, and the request that it is in the middle of.

use alloc::{
    collections::{BTreeMap, BTreeSet},
    vec::Vec,
};
use core::time::Duration;

use tracing::debug;

use crate::{
    base::{identity::PeerId, ids::ChannelId, time::Instant, token_bucket::TokenBucket},
    directory::request::MAX_POSTING_SIZE,
    wire::{codec::Reader, directory::Query, directory_values::DirectoryError, packet::LinkId},
};

/// A link may send 200 messages a second, and 1,000 at once. Each 8 KiB counts as one more.
const COST: Duration = Duration::from_millis(5);
const BURST: Duration = Duration::from_secs(5);
const BYTES_PER_COST: usize = 8 << 10;
const MAX_QUERY_SIZE: usize = MAX_POSTING_SIZE + 1024;
/// Large requests that are on their way in. One more displaces the one that has been quiet longest.
const MAX_UPLOADS: usize = 16;

/// A peer that has sent the directory something on a link that is still open.
pub struct Visitor {
    pub peer: PeerId,
    allowance: TokenBucket,
    /// The channels in which the peer is listed through this link.
    pub channels: BTreeSet<ChannelId>,
}

/// A part of an encoded query.
#[derive(Clone, Copy)]
pub struct QueryPiece<'a> {
    pub request: u64,
    /// The size of the whole query.
    pub total: usize,
    pub offset: usize,
    pub bytes: &'a [u8],
}

/// A query of which only the first pieces have come.
struct Upload {
    request: u64,
    last_piece_at: Instant,
    bytes: Vec<u8>,
}

/// Holds at most one visitor and one upload for each open link.
#[derive(Default)]
pub struct RequestLimits {
    visitors: BTreeMap<LinkId, Visitor>,
    uploads: BTreeMap<LinkId, Upload>,
}

impl RequestLimits {
    /// Counts a message of `size` bytes against the link's rate.
    pub fn charge(
        &mut self,
        now: Instant,
        link: LinkId,
        peer: PeerId,
        size: usize,
    ) -> Result<(), DirectoryError> {
        let visitor = self.visitors.entry(link).or_insert_with(|| Visitor {
            peer,
            allowance: TokenBucket::default(),
            channels: BTreeSet::new(),
        });
        let cost = COST * (1 + size / BYTES_PER_COST) as u32;
        visitor.allowance =
            visitor.allowance.charged(now, cost, BURST).ok_or(DirectoryError::TooOften)?;
        Ok(())
    }

    pub fn add_channel(&mut self, link: LinkId, channel: ChannelId) {
        if let Some(visitor) = self.visitors.get_mut(&link) {
            visitor.channels.insert(channel);
        }
    }

    pub fn remove_channel(&mut self, link: LinkId, channel: ChannelId) {
        if let Some(visitor) = self.visitors.get_mut(&link) {
            visitor.channels.remove(&channel);
        }
    }

    pub fn channel_count(&self, link: LinkId) -> usize {
        self.visitors.get(&link).map_or(0, |visitor| visitor.channels.len())
    }

    /// Forgets the link, and returns who was on it.
    pub fn on_link_closed(&mut self, link: LinkId) -> Option<Visitor> {
        self.uploads.remove(&link);
        self.visitors.remove(&link)
    }

    /// Takes a piece of a query, and returns the query once it is whole.
    pub fn reassemble(
        &mut self,
        now: Instant,
        link: LinkId,
        piece: QueryPiece<'_>,
    ) -> Result<Option<Query>, DirectoryError> {
        // Any piece that does not continue the link's upload ends it.
        let upload = self.uploads.remove(&link);
        if piece.total > MAX_QUERY_SIZE || piece.offset + piece.bytes.len() > piece.total {
            return Err(DirectoryError::TooLarge);
        }
        let mut bytes = match upload {
            Some(upload)
                if upload.request == piece.request && upload.bytes.len() == piece.offset =>
            {
                upload.bytes
            }
            _ if piece.offset == 0 => Vec::new(),
            // The earlier pieces were refused or displaced.
            _ => return Err(DirectoryError::TooOften),
        };
        bytes.extend_from_slice(piece.bytes);
        if bytes.len() == piece.total {
            let query = Reader(&bytes).last().map_err(|_| DirectoryError::Invalid)?;
            return Ok(Some(query));
        }
        if self.uploads.len() >= MAX_UPLOADS {
            self.drop_quietest_upload();
        }
        self.uploads.insert(link, Upload { request: piece.request, last_piece_at: now, bytes });
        Ok(None)
    }

    fn drop_quietest_upload(&mut self) {
        let quietest = self.uploads.iter().min_by_key(|(_, upload)| upload.last_piece_at);
        if let Some((&link, _)) = quietest {
            debug!(?link, "dropped part of a request: too many large ones are on their way in");
            self.uploads.remove(&link);
        }
    }
}
