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

/// Two epochs conflict once they have swapped places this often, over at least this long.
const MIN_SWAPS: u8 = 3;
const MIN_DURATION: Duration = Duration::from_secs(5);

/// The two epochs of one key that spoke last.
struct Speakers {
    last: Epoch,
    previous: Epoch,
    swaps: Option<Swaps>,
}

/// How often in a row, and since when, two epochs have swapped places.
#[derive(Clone, Copy)]
struct Swaps {
    count: u8,
    since: Instant,
}

/// Has an entry for each key of which more than one epoch is known.
#[derive(Default)]
pub struct EpochConflicts {
    by_key: BTreeMap<PeerId, Speakers>,
}

impl EpochConflicts {
    /// Starts to watch a key that has another epoch beside `old`.
    pub fn watch(&mut self, old: Origin) {
        self.by_key.entry(old.peer).or_insert(Speakers {
            last: old.epoch,
            previous: old.epoch,
            swaps: None,
        });
    }

    pub fn forget(&mut self, peer: PeerId) {
        self.by_key.remove(&peer);
    }

    /// Notes that `origin` said something new. Returns whether that shows a conflict.
    pub fn on_fresh(&mut self, now: Instant, origin: Origin) -> bool {
        let Some(speakers) = self.by_key.get_mut(&origin.peer) else { return false };
        if speakers.last == origin.epoch {
            return false;
        }
        let came_back = speakers.previous == origin.epoch;
        speakers.previous = speakers.last;
        speakers.last = origin.epoch;
        let earlier = speakers.swaps.take().unwrap_or(Swaps { count: 0, since: now });
        if !came_back {
            return false;
        }
        let swaps = Swaps { count: earlier.count.saturating_add(1), ..earlier };
        if swaps.count >= MIN_SWAPS && now - swaps.since >= MIN_DURATION {
            return true;
        }
        speakers.swaps = Some(swaps);
        false
    }
}
