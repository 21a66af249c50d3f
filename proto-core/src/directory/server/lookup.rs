//! Answers the queries that change nothing. Long lists are answered a page at a time.

use alloc::vec::Vec;

use super::{
    catalogue::{Catalogue, keys_after},
    channel_state::ChannelState,
};
use crate::{
    base::{identity::PeerId, random::Rng},
    wire::{
        codec::MAX_LIST,
        directory::{Query, Reply},
        directory_values::DirectoryError,
    },
};

/// Larger postings are not listed, and a page of them stops at twice this.
const MAX_LISTED_BYTES: usize = 16 << 10;

/// The answer to `query`, with only what `asker` may see.
pub fn look_up(
    catalogue: &Catalogue,
    rng: &mut Rng,
    asker: PeerId,
    query: Query,
) -> Result<Reply, DirectoryError> {
    match query {
        Query::Worlds { after } => {
            let worlds = catalogue.visible_worlds(Some(asker), after);
            let Page { items, has_more } = first_page(worlds, |_| 0);
            Ok(Reply::Worlds { page: items, has_more })
        }
        Query::Channels { world, after } => {
            let channels = catalogue.visible_channels(&world, Some(asker), after)?;
            let Page { items, has_more } = first_page(channels, |_| 0);
            Ok(Reply::Channels { page: items, has_more })
        }
        Query::Postings { channel, after } => {
            let channel = catalogue.visible_channel(channel, Some(asker))?;
            let later = channel.postings.range(keys_after(after)).map(|(_, posting)| posting);
            let listed = later.filter(|posting| posting.body.len() <= MAX_LISTED_BYTES).cloned();
            let Page { items, has_more } = first_page(listed, |posting| posting.body.len());
            Ok(Reply::Postings { page: items, has_more })
        }
        Query::Join { channel } => {
            entry(catalogue.visible_channel(channel, Some(asker))?, rng, asker)
        }
        Query::Findings { channel } => {
            let channel = catalogue.visible_channel(channel, Some(asker))?;
            Ok(Reply::Findings { findings: channel.findings().into_reply() })
        }
        Query::Change { .. } => Err(DirectoryError::Invalid),
    }
}

/// What `asker` needs to join a channel.
fn entry(channel: &ChannelState, rng: &mut Rng, asker: PeerId) -> Result<Reply, DirectoryError> {
    let summary = channel.summary().ok_or(DirectoryError::Unknown)?;
    let is_banned =
        channel.charter.as_ref().is_some_and(|charter| charter.articles().is_banned(asker));
    if is_banned || channel.has_evicted(asker) {
        return Err(DirectoryError::Expelled);
    }
    Ok(Reply::Entry {
        summary,
        place: channel.description.clone().into(),
        members: channel.topology.members_to_try(asker, rng),
    })
}

struct Page<T> {
    items: Vec<T>,
    has_more: bool,
}

/// As many of `all` as fit one reply. `size` gives the bytes that an item counts as.
fn first_page<T>(all: impl Iterator<Item = T>, size: impl Fn(&T) -> usize) -> Page<T> {
    let mut all = all.peekable();
    let mut items = Vec::new();
    let mut bytes = 0;
    while items.len() < MAX_LIST && bytes < MAX_LISTED_BYTES {
        let Some(item) = all.next() else { break };
        bytes += size(&item);
        items.push(item);
    }
    Page { items, has_more: all.peek().is_some() }
}
