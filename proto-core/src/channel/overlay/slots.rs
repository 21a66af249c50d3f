//! A member's neighbours, and those that it has asked to be.
//!
//! A member has as many slots as its degree, and a free slot is a *hole*. Together with the edges
//! that `pinning` has promised, neighbours and requests never outnumber the degree, unless the member
//! takes an extra edge on purpose.

use alloc::vec::Vec;
use core::{net::SocketAddr, time::Duration};

use rand::seq::IteratorRandom;
use tracing::debug;

use super::action::{Actions, Target};
use crate::{
    base::{contact::Contact, identity::PeerId, random::Rng, time::Instant},
    link::Remote,
    wire::{
        overlay::{EdgeMessage, Rank},
        packet::LinkId,
    },
};

/// How long a request waits for its answer: a dial, and a round trip with a loss or two.
pub const REQUEST_LIFE: Duration = Duration::from_secs(7);

/// A member's root, and how many hops the member is from it.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct RootDistance {
    pub root: Rank,
    pub distance: u8,
}

pub struct Neighbour {
    pub remote: Remote,
    /// The neighbour's own neighbours, once it has listed them.
    pub listed: Option<Vec<Contact>>,
    /// `None` until the neighbour has named its root.
    pub root_distance: Option<RootDistance>,
}

impl Neighbour {
    /// Whether the neighbour is `peer`, or is linked to `peer`.
    pub fn knows(&self, peer: PeerId) -> bool {
        self.remote.peer() == peer
            || self.listed.iter().flatten().any(|contact| contact.peer == peer)
    }
}

/// A request to be neighbours that we have sent, and that has had no answer yet.
pub struct Request {
    pub to: PeerId,
    /// The end of the offered edge that is asked next, if `to` accepts. The offerer is asked second
    /// because it is known to be reachable.
    pub offerer: Option<Remote>,
    expires_at: Instant,
}

impl Request {
    /// A request for an offered edge keeps a slot for each end.
    fn slots_taken(&self) -> usize {
        if self.offerer.is_some() { 2 } else { 1 }
    }

    /// Frees the edge that this request was for, and has its walk go on.
    pub fn roll_back(self, actions: &mut Actions) {
        if let Some(offerer) = self.offerer {
            actions.tell(offerer, EdgeMessage::Decline { other: self.to, again: true });
        }
    }
}

#[derive(Default)]
pub struct Slots {
    /// The oldest first.
    pub neighbours: Vec<Neighbour>,
    requests: Vec<Request>,
}

impl Slots {
    /// How many slots are filled or asked for.
    pub fn taken(&self) -> usize {
        let asked: usize = self.requests.iter().map(Request::slots_taken).sum();
        self.neighbours.len() + asked
    }

    pub fn remotes(&self) -> impl Iterator<Item = Remote> {
        self.neighbours.iter().map(|neighbour| neighbour.remote)
    }

    pub fn is_neighbour(&self, link: LinkId) -> bool {
        self.remotes().any(|remote| remote.link == link)
    }

    /// The neighbour that is `peer`.
    pub fn find(&self, peer: PeerId) -> Option<&Neighbour> {
        self.neighbours.iter().find(|neighbour| neighbour.remote.peer() == peer)
    }

    /// Whether `peer` is a neighbour, has been asked to be one, or is about to be asked.
    pub fn involves(&self, peer: PeerId) -> bool {
        let offerers = self.requests.iter().filter_map(|request| request.offerer);
        let is_asked = self.requests.iter().any(|request| request.to == peer);
        is_asked || self.remotes().chain(offerers).any(|remote| remote.peer() == peer)
    }

    /// The addresses of the neighbours that know `peer`, and that we reach without a relay.
    pub fn addrs_linked_to(&self, peer: PeerId) -> impl Iterator<Item = SocketAddr> {
        let common = self.neighbours.iter().filter(move |neighbour| neighbour.knows(peer));
        common.filter_map(|neighbour| neighbour.remote.addr)
    }

    /// The members that are two hops away, once for each neighbour that lists them.
    fn listed_strangers(&self, me: PeerId) -> impl Iterator<Item = Contact> {
        let listed = self.neighbours.iter().flat_map(|neighbour| neighbour.listed.iter().flatten());
        listed
            .copied()
            .filter(move |contact| contact.peer != me && self.find(contact.peer).is_none())
    }

    /// The members that are two hops away, sorted.
    pub fn two_hops_away(&self, me: PeerId) -> Vec<Contact> {
        let mut contacts: Vec<_> = self.listed_strangers(me).collect();
        contacts.sort_unstable();
        contacts.dedup_by_key(|contact| contact.peer);
        contacts
    }

    /// Whether `peer` is a neighbour that last listed fewer than `count` of its own.
    pub fn has_fewer_neighbours(&self, peer: PeerId, count: usize) -> bool {
        let listed = self.find(peer).and_then(|neighbour| neighbour.listed.as_ref());
        listed.is_some_and(|listed| listed.len() < count)
    }

    /// Whether no neighbour has a neighbour that we lack, as in a channel so small that all its
    /// members link to each other.
    pub fn reach_everyone(&self, me: PeerId) -> bool {
        self.have_all_listed() && self.listed_strangers(me).next().is_none()
    }

    pub fn have_all_listed(&self) -> bool {
        self.neighbours.iter().all(|neighbour| neighbour.listed.is_some())
    }

    /// The next step of a walk or a rumour.
    ///
    /// A walk that never turns back mixes sooner, so `came_by` is the last resort. A walk avoids the
    /// member that it is `about`, which may have restarted and left a dead link here.
    pub fn next_step(
        &self,
        came_by: LinkId,
        about: Option<PeerId>,
        rng: &mut Rng,
    ) -> Option<Remote> {
        let others = || self.remotes().filter(|remote| Some(remote.peer()) != about);
        let onward = others().filter(|remote| remote.link != came_by).choose(rng);
        onward.or_else(|| others().next())
    }

    pub fn add(&mut self, remote: Remote) {
        self.neighbours.push(Neighbour { remote, listed: None, root_distance: None });
    }

    pub fn get_mut(&mut self, link: LinkId) -> Option<&mut Neighbour> {
        self.neighbours.iter_mut().find(|neighbour| neighbour.remote.link == link)
    }

    pub fn remove(&mut self, link: LinkId) -> Option<Neighbour> {
        self.neighbours.extract_if(.., |neighbour| neighbour.remote.link == link).next()
    }

    /// Takes a member that has left off the neighbours' lists, ahead of their own word.
    pub fn forget(&mut self, peer: PeerId) {
        for neighbour in &mut self.neighbours {
            if let Some(listed) = &mut neighbour.listed {
                listed.retain(|contact| contact.peer != peer);
            }
        }
    }

    /// Asks `to` for a hole of its own, or for its end of the edge to `replacing`.
    pub fn ask(
        &mut self,
        now: Instant,
        to: Remote,
        replacing: Option<PeerId>,
        actions: &mut Actions,
    ) {
        debug!(peer = ?to.peer(), ?replacing, "asking to be neighbours");
        self.requests.push(Request {
            to: to.peer(),
            offerer: None,
            expires_at: now + REQUEST_LIFE,
        });
        actions.tell(to, EdgeMessage::Request { replacing });
    }

    /// Dials `to` and asks for a hole of its own, or for its end of the edge to `offerer`.
    pub fn dial_and_ask(
        &mut self,
        now: Instant,
        to: Contact,
        offerer: Option<Remote>,
        actions: &mut Actions,
    ) {
        let replacing = offerer.map(|offerer| offerer.peer());
        debug!(peer = ?to.peer, addr = %to.addr, ?replacing, "dialling to ask to be neighbours");
        self.requests.push(Request { to: to.peer, offerer, expires_at: now + REQUEST_LIFE });
        actions.send(Target::Contact(to), EdgeMessage::Request { replacing });
    }

    pub fn take_request(&mut self, to: PeerId) -> Option<Request> {
        self.requests.extract_if(.., |request| request.to == to).next()
    }

    pub fn deadline(&self) -> Option<Instant> {
        self.requests.iter().map(|request| request.expires_at).min()
    }

    /// Gives up the requests that have had no answer in time.
    pub fn handle_timeout(&mut self, now: Instant, actions: &mut Actions) {
        for request in self.requests.extract_if(.., |request| request.expires_at <= now) {
            debug!(peer = ?request.to, "gave up a request to be neighbours: no answer");
            request.roll_back(actions);
        }
    }
}
