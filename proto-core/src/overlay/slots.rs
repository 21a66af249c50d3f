//! A member's neighbours, and those that it has asked to be.
//!
//! Together with the edges that `pinning` has promised, they never outnumber the degree.

use alloc::vec::Vec;
use core::time::Duration;

use super::action::{Actions, Target};
use crate::{
    Instant, PeerId,
    link::Remote,
    wire::{
        overlay::{Contact, OverlayMessage},
        packet::LinkId,
    },
};

/// A dial, and a round trip with a loss or two.
pub const REQUEST_LIFE: Duration = Duration::from_secs(7);

pub struct Neighbour {
    pub remote: Remote,
    /// Its own neighbours, while it has room for more.
    pub circle: Option<Vec<Contact>>,
}

pub struct Request {
    pub to: PeerId,
    /// The end of the offered edge that is asked next, if this end accepts. It is asked second
    /// because it is known to be reachable.
    pub offerer: Option<Remote>,
    is_for_edge: bool,
    until: Instant,
}

#[derive(Default)]
pub struct Slots {
    pub neighbours: Vec<Neighbour>,
    requests: Vec<Request>,
}

impl Slots {
    pub fn taken(&self) -> usize {
        let asked = self.requests.iter().map(|request| 1 + request.offerer.iter().len());
        self.neighbours.len() + asked.sum::<usize>()
    }

    pub fn remotes(&self) -> impl Iterator<Item = Remote> {
        self.neighbours.iter().map(|neighbour| neighbour.remote)
    }

    pub fn is_neighbour(&self, link: LinkId) -> bool {
        self.remotes().any(|remote| remote.link == link)
    }

    pub fn involves(&self, peer: PeerId) -> bool {
        let offerers = self.requests.iter().filter_map(|request| request.offerer);
        let asked = self.requests.iter().any(|request| request.to == peer);
        asked || self.remotes().chain(offerers).any(|remote| remote.peer() == peer)
    }

    pub fn is_pinning(&self) -> bool {
        self.requests.iter().any(|request| request.is_for_edge)
    }

    /// Whether we and our neighbours are all linked to each other and to nobody else.
    pub fn is_small_and_whole(&self, me: PeerId) -> bool {
        let is_ours = |peer| peer == me || self.remotes().any(|remote| remote.peer() == peer);
        let is_whole = |circle: &Vec<Contact>| {
            circle.len() == self.neighbours.len() && circle.iter().all(|it| is_ours(it.peer))
        };
        self.neighbours.iter().all(|neighbour| neighbour.circle.as_ref().is_some_and(is_whole))
    }

    pub fn remove(&mut self, link: LinkId) -> Option<Remote> {
        let at = self.remotes().position(|remote| remote.link == link)?;
        Some(self.neighbours.remove(at).remote)
    }

    /// Asks `to` for a hole of its own, or for its end of the edge to `replacing`.
    pub fn ask(&mut self, now: Instant, to: Remote, replacing: Option<PeerId>, out: &mut Actions) {
        let (is_for_edge, until) = (replacing.is_some(), now + REQUEST_LIFE);
        self.requests.push(Request { to: to.peer(), offerer: None, is_for_edge, until });
        out.tell(to, OverlayMessage::Request { replacing });
    }

    /// Dials `to` and asks for a hole of its own, or for its end of the edge to `offerer`.
    pub fn call(&mut self, now: Instant, to: Contact, offerer: Option<Remote>, out: &mut Actions) {
        let (is_for_edge, until) = (offerer.is_some(), now + REQUEST_LIFE);
        self.requests.push(Request { to: to.peer, offerer, is_for_edge, until });
        let replacing = offerer.map(|offerer| offerer.peer());
        out.send(Target::Contact(to), OverlayMessage::Request { replacing });
    }

    pub fn take_request(&mut self, to: PeerId) -> Option<Request> {
        self.requests.extract_if(.., |request| request.to == to).next()
    }

    pub fn deadline(&self) -> Option<Instant> {
        self.requests.iter().map(|request| request.until).min()
    }

    pub fn take_expired(&mut self, now: Instant) -> Option<Request> {
        self.requests.extract_if(.., |request| request.until <= now).next()
    }
}

impl Request {
    /// Frees the edge that this request was for, and has its walk go on.
    pub fn roll_back(self, actions: &mut Actions) {
        if let Some(offerer) = self.offerer {
            actions.tell(offerer, OverlayMessage::Decline { other: self.to, again: true });
        }
    }
}
