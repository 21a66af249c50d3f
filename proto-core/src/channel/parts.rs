//! The parts of a member, none of which knows of another, and their way to the links.

use alloc::boxed::Box;

use super::{
    broadcast::{Broadcast, Rights, Role},
    direct::Directs,
    guard::Guard,
    letter::Letter,
    mesh::Mesh,
    overlay::Overlay,
    roster::Roster,
    sender::Sender,
};
use crate::{
    base::{identity::PeerId, time::Instant},
    link::{Lane, Links, Remote},
    wire::{bundle::Origin, evidence::Anchor, message::Part, packet::LinkId},
};

pub struct Parts {
    pub me: Origin,
    pub overlay: Overlay,
    /// `None` unless the channel is realtime.
    pub mesh: Option<Box<Mesh>>,
    pub broadcast: Broadcast,
    pub guard: Guard,
    pub roster: Roster,
    pub directs: Directs,
    pub sender: Sender,
    /// Whether the guard, the roster or the direct messages may have something to send. While this
    /// is false, only the broadcast is asked.
    pub needs_full_poll: bool,
}

impl Parts {
    /// Has the next round of sending ask every part, and not the broadcast alone.
    pub fn request_full_poll(&mut self) {
        self.needs_full_poll = true;
        self.broadcast.set_needs_poll(true);
    }

    /// Has the link to `remote` carry the channel's traffic.
    pub fn attach(&mut self, now: Instant, links: &mut Links, remote: Remote, role: Role) {
        links.hold(remote.link);
        self.broadcast.attach(now, remote, role);
        if role == Role::Neighbour {
            self.roster.attach(remote.link);
        }
        self.guard.attach(remote);
        if role != Role::Loan {
            self.directs.attach(remote.link);
        }
        self.request_full_poll();
    }

    /// Undoes [`attach`](Self::attach).
    pub fn detach(&mut self, now: Instant, links: &mut Links, link: LinkId) {
        links.release(link);
        self.broadcast.detach(now, link);
        self.roster.detach(link);
        self.guard.detach(link);
        self.directs.detach(link);
    }

    pub fn send(&mut self, now: Instant, links: &mut Links, letter: Letter) {
        self.sender.send(now, links, &mut self.guard, letter);
    }

    pub fn send_control(&mut self, now: Instant, links: &mut Links, link: LinkId, part: Part) {
        self.send(now, links, Letter::without_body(link, Lane::Control, part));
    }

    /// Sends a neighbour that we are about to part from the notices that it has yet to hear, as far
    /// as its link has room.
    pub fn flush_notices(&mut self, now: Instant, links: &mut Links, link: LinkId) {
        while let Some(lane) = self.guard.next_lane(link)
            && !links.is_backed_up(link, lane)
            && let Some(message) = self.guard.poll_message(link)
        {
            self.send(now, links, Letter::without_body(link, lane, Part::Guard { message }));
        }
    }

    /// The link to a neighbour, or to a partner in the mesh.
    pub fn link_to_neighbour(&self, peer: PeerId) -> Option<LinkId> {
        match self.overlay.neighbours().find(|remote| remote.peer() == peer) {
            Some(neighbour) => Some(neighbour.link),
            None => self.mesh.as_ref()?.link_to(peer),
        }
    }
}

/// The broadcast asks the guard through this trait, so that neither imports the other.
impl Rights for Guard {
    fn limit(&self, origin: Origin) -> u64 {
        self.limit(origin)
    }

    fn anchor(&self, origin: Origin) -> Option<Anchor> {
        self.anchor(origin)
    }

    fn is_trusted(&self, peer: PeerId) -> bool {
        self.is_trusted(peer)
    }
}
