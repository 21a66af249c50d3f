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
    /// The requests that wait.
    pub(crate) receipts: Vec<(LinkId, u64)>,
}

impl Unsaved {
    /// Each key with its new value, or with `None` if it is to be deleted.
    pub fn records(&self) -> impl Iterator<Item = (&[u8], Option<&[u8]>)> {
        self.records.iter().map(|(key, value)| (&key[..], value.as_deref()))
    }

    pub(super) fn is_empty(&self) -> bool {
        self.records.is_empty() && self.receipts.is_empty()
    }
}

/// `None` for a directory that keeps nothing.
#[derive(Default)]
pub struct Journal(pub Option<Unsaved>);

impl Journal {
    pub fn write(&mut self, key: Key<'_>, value: Option<Stored>) {
        if let Some(unsaved) = &mut self.0 {
            let encode = |value| core::mem::take(Vec::from([VERSION]).put(&value)).into();
            unsaved.records.insert(key.to_vec(), value.map(encode));
        }
    }
}

pub fn read(value: &[u8]) -> Option<Stored> {
    Reader(value.strip_prefix(&[VERSION])?).last().ok()
}
