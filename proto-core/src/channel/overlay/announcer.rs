//! Keeps the neighbours told of our own neighbours and of our distance from the root.

use alloc::vec::Vec;
use core::time::Duration;

use super::{edges::Edges, gossip::Gossip, slots::RootDistance, view::View};
use crate::{
    base::{
        contact::Contact,
        time::{Instant, earliest},
    },
    link::Remote,
    wire::overlay::OverlayMessage,
};

/// The pause between two lists of our neighbours, in round trips. It is short enough for the lists to
/// be up to date by the time that a member with holes looks at them.
const LIST_PAUSE_ROUND_TRIPS: u32 = 8;
const SHORTEST_LIST_PAUSE: Duration = Duration::from_millis(15);
const LONGEST_LIST_PAUSE: Duration = Duration::from_millis(200);
const ROOT_PAUSE: Duration = Duration::from_millis(50);

pub struct Announcer {
    neighbours: Gossip<Vec<Contact>>,
    root_distance: Gossip<RootDistance>,
}

impl Announcer {
    pub fn new() -> Self {
        Self { neighbours: Gossip::new(LONGEST_LIST_PAUSE), root_distance: Gossip::new(ROOT_PAUSE) }
    }

    /// Tells a new neighbour our root now, and has the list of neighbours sent again.
    pub fn on_neighbour_gained(&mut self, remote: Remote, edges: &mut Edges) {
        if let Some(&RootDistance { root, distance }) = self.root_distance.told() {
            edges.actions.tell(remote, OverlayMessage::Bearing { root, distance });
        }
        self.neighbours.forget();
    }

    /// Tells every neighbour what has changed, unless the last such news was too recent.
    pub fn announce(&mut self, now: Instant, view: &mut View) {
        let list_pause = match view.round_trip() {
            Some(rtt) => {
                (LIST_PAUSE_ROUND_TRIPS * rtt).clamp(SHORTEST_LIST_PAUSE, LONGEST_LIST_PAUSE)
            }
            None => LONGEST_LIST_PAUSE,
        };
        self.neighbours.set_pause(list_pause);
        let edges = &mut view.edges;
        let contacts = edges.slots.remotes().map(|remote| remote.contact).collect();
        if let Some(contacts) = self.neighbours.update(now, contacts) {
            for to in edges.slots.remotes() {
                edges.actions.tell(to, OverlayMessage::Neighbours { contacts: contacts.clone() });
            }
        }
        let own = RootDistance { root: view.root_route.root, distance: view.root_route.distance };
        if let Some(&RootDistance { root, distance }) = self.root_distance.update(now, own) {
            for to in edges.slots.remotes() {
                edges.actions.tell(to, OverlayMessage::Bearing { root, distance });
            }
        }
    }

    pub fn deadline(&self) -> Option<Instant> {
        earliest([self.neighbours.deadline(), self.root_distance.deadline()])
    }
}
