//! What each link has asked lately, and the request that it is in the middle of.

use alloc::{
    collections::{BTreeMap, BTreeSet},
    vec::Vec,
};
use core::time::Duration;

use crate::{
    base::{identity::PeerId, ids::ChannelId, time::Instant, token_bucket::TokenBucket},
    directory::MAX_POSTING_SIZE,
    wire::{codec::Reader, directory::Query, directory_values::DirectoryError, packet::LinkId},
};

/// A link may send 200 messages a second, and 1,000 at once. Each 8 KiB counts as one more.
const COST: Duration = Duration::from_millis(5);
const BURST: Duration = Duration::from_secs(5);
const BYTES_PER_COST: usize = 8 << 10;
const MAX_QUERY: usize = MAX_POSTING_SIZE + 1024;
/// Large requests that are on their way in. One more displaces the one that has been quiet longest.
const MAX_UPLOADS: usize = 16;

struct Visitor {
    peer: PeerId,
    allowance: TokenBucket,
    channels: BTreeSet<ChannelId>,
}

struct Upload {
    request: u64,
    heard: Instant,
    bytes: Vec<u8>,
}

/// There is at most one of each for each open link.
#[derive(Default)]
pub struct Visitors {
    all: BTreeMap<LinkId, Visitor>,
    uploads: BTreeMap<LinkId, Upload>,
}

impl Visitors {
    /// Counts a message of `size` bytes.
    pub fn charge(
        &mut self,
        now: Instant,
        link: LinkId,
        peer: PeerId,
        size: usize,
    ) -> Result<(), DirectoryError> {
        let new = || Visitor { peer, allowance: TokenBucket::default(), channels: BTreeSet::new() };
        let allowance = &mut self.all.entry(link).or_insert_with(new).allowance;
        let cost = COST * (1 + size / BYTES_PER_COST) as u32;
        *allowance = allowance.charged(now, cost, BURST).ok_or(DirectoryError::TooOften)?;
        Ok(())
    }

    pub fn set_seated(&mut self, link: LinkId, channel: ChannelId, is_seated: bool) {
        if let Some(Visitor { channels, .. }) = self.all.get_mut(&link) {
            _ = if is_seated { channels.insert(channel) } else { channels.remove(&channel) };
        }
    }

    pub fn seat_count(&self, link: LinkId) -> usize {
        self.all.get(&link).map_or(0, |it| it.channels.len())
    }

    /// The seats that the link had.
    pub fn on_link_closed(
        &mut self,
        link: LinkId,
    ) -> impl Iterator<Item = (ChannelId, PeerId)> + use<> {
        self.uploads.remove(&link);
        let seats = |it: Visitor| it.channels.into_iter().map(move |channel| (channel, it.peer));
        self.all.remove(&link).into_iter().flat_map(seats)
    }

    /// Takes a piece of a query, and returns that once it is whole.
    pub fn gather(
        &mut self,
        now: Instant,
        link: LinkId,
        (request, total, offset): (u64, usize, usize),
        piece: &[u8],
    ) -> Result<Option<Query>, DirectoryError> {
        let upload = self
            .uploads
            .remove(&link)
            .filter(|it| (it.request, it.bytes.len()) == (request, offset));
        if total > MAX_QUERY || offset + piece.len() > total {
            return Err(DirectoryError::TooLarge);
        }
        let mut bytes = upload
            .map(|it| it.bytes)
            .or((offset == 0).then(Vec::new))
            .ok_or(DirectoryError::TooOften)?;
        bytes.extend_from_slice(piece);
        if bytes.len() == total {
            return Reader(&bytes).last().map(Some).map_err(|_| DirectoryError::Invalid);
        }
        let quietest = self.uploads.iter().min_by_key(|(_, it)| it.heard).map(|(&link, _)| link);
        quietest
            .filter(|_| self.uploads.len() >= MAX_UPLOADS)
            .and_then(|link| self.uploads.remove(&link));
        self.uploads.insert(link, Upload { request, heard: now, bytes });
        Ok(None)
    }
}
