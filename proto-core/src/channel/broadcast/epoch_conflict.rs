//! Noticing two live epochs of one key.
//!
//! After a restart, the old epoch's last bundles may mingle with the new one's first. Only epochs
//! that keep taking turns are taken to be alive together.

use alloc::collections::BTreeMap;
use core::time::Duration;

use crate::{
    base::{identity::PeerId, ids::Epoch, time::Instant},
    wire::bundle::Origin,
};

const TURNS: u8 = 3;
const FOR_AT_LEAST: Duration = Duration::from_secs(5);

struct Turns {
    /// The epoch that spoke last, and the other one before it.
    epochs: [Epoch; 2],
    /// How often, and since when, they have swapped places.
    swaps: Option<(u8, Instant)>,
}

/// Has an entry for each key of which more than one epoch is known.
#[derive(Default)]
pub struct EpochConflicts(BTreeMap<PeerId, Turns>);

impl EpochConflicts {
    pub fn watch(&mut self, old: Origin) {
        self.0.entry(old.peer).or_insert(Turns { epochs: [old.epoch; 2], swaps: None });
    }

    pub fn forget(&mut self, peer: PeerId) {
        self.0.remove(&peer);
    }

    /// Notes that `origin` said something new. Returns whether that shows a conflict.
    pub fn on_fresh(&mut self, now: Instant, origin: Origin) -> bool {
        let turns = self.0.get_mut(&origin.peer).filter(|turns| turns.epochs[0] != origin.epoch);
        let Some(turns) = turns else { return false };
        let (count, since) = turns.swaps.unwrap_or((0, now));
        let came_back = turns.epochs[1] == origin.epoch;
        turns.epochs = [origin.epoch, turns.epochs[0]];
        let conflict = came_back && count >= TURNS - 1 && now - since >= FOR_AT_LEAST;
        turns.swaps = (came_back && !conflict).then_some((count.saturating_add(1), since));
        conflict
    }
}
