//! The way to the root, which is the member with the least rank that can be reached.
//!
//! The root's rank names an island, and the root is where members with holes find each other. It is
//! a distance vector, so it costs nothing while the graph is still. When a root goes, the distance
//! to it counts up to a limit, and then it is forgotten.

use core::time::Duration;

use crate::{
    base::time::Instant, channel::overlay::slots::Neighbour, link::Remote, wire::overlay::Rank,
};

/// Above the diameter of a million members at the least degree.
pub const MAX_DISTANCE: u8 = 24;
/// Counting up to that limit takes about this long.
const SETTLING: Duration = Duration::from_secs(4);
/// Long enough for each member to have one upkeep.
const NEW_FOR: Duration = Duration::from_secs(22);

pub struct Bearing {
    own: Rank,
    pub root: Rank,
    pub distance: u8,
    /// The next hop to the root, unless we are it.
    pub toward: Option<Remote>,
    changed: Instant,
}

impl Bearing {
    pub fn new(own: Rank) -> Self {
        Self { own, root: own, distance: 0, toward: None, changed: Instant::ZERO }
    }

    /// Returns whether the root is another than before.
    pub fn update(&mut self, now: Instant, neighbours: &[Neighbour]) -> bool {
        let ways = neighbours.iter().filter_map(|neighbour| {
            let (root, distance) = neighbour.bearing?;
            (root < self.own && distance < MAX_DISTANCE)
                .then(|| (root, distance + 1, Some(neighbour.remote)))
        });
        let best = ways.min_by_key(|&(root, distance, _)| (root, distance));
        let old = self.root;
        (self.root, self.distance, self.toward) = best.unwrap_or((self.own, 0, None));
        if self.root != old {
            self.changed = now;
        }
        self.root != old
    }

    /// Whether we have lately come under another root, as one side does when islands merge.
    pub fn is_new(&self, now: Instant) -> bool {
        now - self.changed < NEW_FOR
    }

    /// Whether a member that names this root is on another island, as far as we can tell.
    pub fn is_apart_from(&self, now: Instant, root: Rank) -> bool {
        root != self.root && now - self.changed >= SETTLING
    }
}
