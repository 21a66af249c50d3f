//! The way to the root, which is the member with the least rank that can be reached.
//!
//! The root's rank names an island, and the root is where members with holes find each other. The
//! route is a distance vector, so it costs nothing while the graph is still. When a root goes, the
//! distance to it counts up to a limit, and then that root is forgotten.

use core::time::Duration;

use tracing::debug;

use super::slots::{Neighbour, RootDistance};
use crate::{base::time::Instant, link::Remote, wire::overlay::Rank};

/// Above the diameter of a million members at the least degree.
pub const MAX_DISTANCE: u8 = 24;
/// Counting up to that limit takes about this long.
const SETTLING_TIME: Duration = Duration::from_secs(4);
/// How long a root counts as new: long enough for each member to have one upkeep.
const NEW_FOR: Duration = Duration::from_secs(22);

pub struct RootRoute {
    own_rank: Rank,
    pub root: Rank,
    /// In hops.
    pub distance: u8,
    /// `None` if we are the root.
    pub next_hop: Option<Remote>,
    root_changed_at: Instant,
}

/// A way to a root through one neighbour.
struct Candidate {
    neighbour: Remote,
    neighbours_route: RootDistance,
}

impl RootRoute {
    pub fn new(own_rank: Rank) -> Self {
        Self {
            own_rank,
            root: own_rank,
            distance: 0,
            next_hop: None,
            root_changed_at: Instant::ZERO,
        }
    }

    pub fn is_root(&self) -> bool {
        self.next_hop.is_none()
    }

    /// Takes the shortest way to the least root that a neighbour names. Returns whether the root is
    /// another than before.
    pub fn update(&mut self, now: Instant, neighbours: &[Neighbour]) -> bool {
        let old_root = self.root;
        let candidates = neighbours.iter().filter_map(|neighbour| self.through(neighbour));
        match candidates.min_by_key(|candidate| candidate.neighbours_route) {
            Some(best) => {
                self.root = best.neighbours_route.root;
                self.distance = best.neighbours_route.distance + 1;
                self.next_hop = Some(best.neighbour);
            }
            None => {
                self.root = self.own_rank;
                self.distance = 0;
                self.next_hop = None;
            }
        }
        if self.root == old_root {
            return false;
        }
        debug!(root = ?self.root, distance = self.distance, "the root has changed");
        self.root_changed_at = now;
        true
    }

    fn through(&self, neighbour: &Neighbour) -> Option<Candidate> {
        let route = neighbour.root_distance?;
        if route.root >= self.own_rank || route.distance >= MAX_DISTANCE {
            return None;
        }
        Some(Candidate { neighbour: neighbour.remote, neighbours_route: route })
    }

    /// Whether we have lately come under another root, as one side does when islands merge.
    pub fn is_new(&self, now: Instant) -> bool {
        now - self.root_changed_at < NEW_FOR
    }

    /// Whether a member that names this root is on another island, as far as we can tell.
    pub fn is_apart_from(&self, now: Instant, root: Rank) -> bool {
        root != self.root && now - self.root_changed_at >= SETTLING_TIME
    }
}
