//! A member's neighbours, and those that it has asked to be.
//!
//! Together with the edges that `pinning` has promised, they never outnumber the degree.

use alloc::vec::Vec;
use core::time::Duration;

use rand::seq::IteratorRandom;

use super::action::{Actions, Target};
use crate::{
    base::{contact::Contact, identity::PeerId, random::Rng, time::Instant},
    link::Remote,
    wire::{
        overlay::{EdgeMessage, Rank},
        packet::LinkId,
    },
};

/// A dial, and a round trip with a loss or two.
pub const REQUEST_LIFE: Duration = Duration::from_secs(7);

pub struct Neighbour {
    pub remote: Remote,
    /// Its own neighbours, once it has named them.
    pub circle: Option<Vec<Contact>>,
    /// Its root, and its distance from that.
    pub bearing: Option<(Rank, u8)>,
}

impl Neighbour {
    /// Whether it is, or is linked to, `peer`.
    pub fn knows(&self, peer: PeerId) -> bool {
        self.remote.peer() == peer || self.circle.iter().flatten().any(|it| it.peer == peer)
    }
}

pub struct Request {
    pub to: PeerId,
    /// The end of the offered edge that is asked next, if this end accepts. It is asked second
    /// because it is known to be reachable.
    pub offerer: Option<Remote>,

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

    fn beyond(&self, me: PeerId) -> impl Iterator<Item = Contact> {
        let circles =
            self.neighbours.iter().flat_map(|neighbour| neighbour.circle.iter().flatten());
        circles
            .copied()
            .filter(move |it| it.peer != me && self.remotes().all(|near| near.peer() != it.peer))
    }

    /// The members that are two hops away.
    pub fn second_circle(&self, me: PeerId) -> Vec<Contact> {
        let mut contacts: Vec<_> = self.beyond(me).collect();
        contacts.sort_unstable();
        contacts.dedup_by_key(|contact| contact.peer);
        contacts
    }

    /// Whether `peer` is a neighbour that last listed fewer than `count` of its own.
    pub fn has_fewer_neighbours(&self, peer: PeerId, count: usize) -> bool {
        let neighbour = self.neighbours.iter().find(|neighbour| neighbour.remote.peer() == peer);
        let circle = neighbour.and_then(|neighbour| neighbour.circle.as_ref());
        circle.is_some_and(|circle| circle.len() < count)
    }

    /// Whether no neighbour has a neighbour that we lack, which is the small regime.
    pub fn reach_everyone(&self, me: PeerId) -> bool {
        self.neighbours.iter().all(|it| it.circle.is_some()) && self.beyond(me).next().is_none()
    }

    /// The next step of a walk. One that never turns back mixes sooner. It avoids the member that it is
    /// about, which may have restarted and left a dead link here.
    pub fn onward(&self, came_by: LinkId, about: Option<PeerId>, rng: &mut Rng) -> Option<Remote> {
        let others = || self.remotes().filter(|remote| Some(remote.peer()) != about);
        others().filter(|remote| remote.link != came_by).choose(rng).or(others().next())
    }

    pub fn add(&mut self, remote: Remote) {
        self.neighbours.push(Neighbour { remote, circle: None, bearing: None });
    }

    pub fn get_mut(&mut self, link: LinkId) -> Option<&mut Neighbour> {
        self.neighbours.iter_mut().find(|neighbour| neighbour.remote.link == link)
    }

    pub fn remove(&mut self, link: LinkId) -> Option<Neighbour> {
        self.neighbours.extract_if(.., |neighbour| neighbour.remote.link == link).next()
    }

    /// Takes a member that has left off the neighbours' lists, ahead of their own word.
    pub fn forget(&mut self, peer: PeerId) {
        let circles = self.neighbours.iter_mut().filter_map(|it| it.circle.as_mut());
        circles.for_each(|circle| circle.retain(|contact| contact.peer != peer));
    }

    /// Asks `to` for a hole of its own, or for its end of the edge to `replacing`.
    pub fn ask(&mut self, now: Instant, to: Remote, replacing: Option<PeerId>, out: &mut Actions) {
        let until = now + REQUEST_LIFE;
        self.requests.push(Request { to: to.peer(), offerer: None, until });
        out.tell(to, EdgeMessage::Request { replacing });
    }

    /// Dials `to` and asks for a hole of its own, or for its end of the edge to `offerer`.
    pub fn call(&mut self, now: Instant, to: Contact, offerer: Option<Remote>, out: &mut Actions) {
        let until = now + REQUEST_LIFE;
        self.requests.push(Request { to: to.peer, offerer, until });
        let replacing = offerer.map(|offerer| offerer.peer());
        out.send(Target::Contact(to), EdgeMessage::Request { replacing });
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
            actions.tell(offerer, EdgeMessage::Decline { other: self.to, again: true });
        }
    }
}
