//! Where a member stands in its channel, as the application sees it.

use alloc::vec::Vec;

use crate::{
    base::identity::PeerId,
    link::Remote,
    model::{event::Status, exclusion::Exclusion},
};

pub struct MemberState {
    pub status: Status,
    /// Why the member is out. Once set, it stays.
    pub exclusion: Option<Exclusion>,
    /// Sorted, and empty until the broadcast has started.
    pub neighbours: Vec<PeerId>,
    /// The neighbours that are reached through a relay, sorted.
    pub relayed: Vec<PeerId>,
}

impl MemberState {
    pub fn new(status: Status) -> Self {
        Self { status, exclusion: None, neighbours: Vec::new(), relayed: Vec::new() }
    }

    pub fn clear_neighbours(&mut self) {
        self.neighbours.clear();
        self.relayed.clear();
    }

    pub fn add_neighbour(&mut self, remote: Remote) {
        let insert_sorted = |peers: &mut Vec<PeerId>| {
            peers.insert(peers.partition_point(|&peer| peer < remote.peer()), remote.peer());
        };
        insert_sorted(&mut self.neighbours);
        if remote.addr.is_none() {
            insert_sorted(&mut self.relayed);
        }
    }

    pub fn is_excluded(&self) -> bool {
        self.exclusion.is_some()
    }
}
