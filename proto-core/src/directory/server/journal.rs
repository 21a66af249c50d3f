//! Changes on their way to the disk, and the answers that wait for them.

use alloc::{collections::BTreeMap, vec::Vec};

use bytes::Bytes;

use crate::{
    base::{identity::PeerId, ids::ChannelId},
    wire::{
        codec::{Reader, Writer},
        directory::Stored,
        packet::LinkId,
    },
};

/// The first byte of every saved value.
const VERSION: u8 = 1;

/// What a record is saved under.
pub enum Key<'a> {
    World(&'a str),
    Admission(&'a str, PeerId),
    Channel(ChannelId),
    Posting(ChannelId, &'a str),
}

impl Key<'_> {
    fn to_vec(&self) -> Vec<u8> {
        match *self {
            Self::World(name) => [b"world/", name.as_bytes()].concat(),
            Self::Admission(world, peer) => [b"admission/", &peer.0[..], world.as_bytes()].concat(),
            Self::Channel(id) => [b"channel/", &id.0[..]].concat(),
            Self::Posting(id, name) => [b"posting/", &id.0[..], name.as_bytes()].concat(),
        }
    }
}

/// Changes to save in one transaction. Those that asked for them are answered when this is handed back.
#[derive(Debug, Default)]
#[must_use]
pub struct Unsaved {
    records: BTreeMap<Vec<u8>, Option<Bytes>>,
    /// The link and the number of each request that is answered once this is saved.
    pub(crate) receipts: Vec<(LinkId, u64)>,
}

impl Unsaved {
    /// Each key with its new value, or with `None` if it is to be deleted.
    pub fn records(&self) -> impl Iterator<Item = (&[u8], Option<&[u8]>)> {
        self.records.iter().map(|(key, value)| (&key[..], value.as_deref()))
    }

    fn is_empty(&self) -> bool {
        self.records.is_empty() && self.receipts.is_empty()
    }
}

/// Gathers changes until the shell takes them to be saved.
#[derive(Default)]
pub enum Journal {
    /// The directory saves nothing.
    #[default]
    Off,
    On(Unsaved),
}

impl Journal {
    /// Notes a record's new value, or with `None` that the record is deleted.
    pub fn write(&mut self, key: Key<'_>, value: Option<Stored>) {
        if let Self::On(unsaved) = self {
            unsaved.records.insert(key.to_vec(), value.as_ref().map(encode));
        }
    }

    /// How many requests wait for the batch that is being gathered.
    pub fn waiting_requests(&self) -> usize {
        match self {
            Self::Off => 0,
            Self::On(unsaved) => unsaved.receipts.len(),
        }
    }

    pub fn has_unsaved(&self) -> bool {
        matches!(self, Self::On(unsaved) if !unsaved.is_empty())
    }

    pub fn take_unsaved(&mut self) -> Option<Unsaved> {
        match self {
            Self::On(unsaved) if !unsaved.is_empty() => Some(core::mem::take(unsaved)),
            _ => None,
        }
    }
}

fn encode(stored: &Stored) -> Bytes {
    let mut value = Vec::from([VERSION]);
    value.put(stored);
    value.into()
}

/// Returns `None` for a value that is damaged, or of another version.
pub fn decode(value: &[u8]) -> Option<Stored> {
    Reader(value.strip_prefix(&[VERSION])?).last().ok()
}
