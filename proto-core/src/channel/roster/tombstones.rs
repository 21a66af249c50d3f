//! The versions of notes that were dropped lately, so that a copy still on its way is not taken as new.

use alloc::collections::BTreeMap;
use core::time::Duration;

use super::limits::MAX_NOTES;
use crate::{
    base::{deadlines::Deadlines, time::Instant},
    wire::{bundle::Origin, roster::Note},
};

const TOMBSTONE_LIFE: Duration = Duration::from_secs(60);

pub struct Tombstones {
    versions: BTreeMap<Origin, u64>,
    expiries: Deadlines<Origin>,
}

impl Tombstones {
    pub fn new() -> Self {
        Self { versions: BTreeMap::new(), expiries: Deadlines::new() }
    }

    /// Remembers that `note` was dropped, unless there are too many tombstones.
    pub fn add(&mut self, now: Instant, note: &Note) {
        if self.versions.len() < MAX_NOTES {
            self.versions.insert(note.origin, note.version);
            self.expiries.set(note.origin, Some(now + TOMBSTONE_LIFE));
        }
    }

    /// Whether this version of a note, or a later one, was dropped lately.
    pub fn covers(&self, note: &Note) -> bool {
        self.versions.get(&note.origin).is_some_and(|&dropped| dropped >= note.version)
    }

    pub fn deadline(&self) -> Option<Instant> {
        self.expiries.first()
    }

    pub fn handle_timeout(&mut self, now: Instant) {
        for (_, origin) in self.expiries.take_due(now) {
            self.versions.remove(&origin);
        }
    }
}
