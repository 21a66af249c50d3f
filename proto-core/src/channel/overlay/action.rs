//! What the overlay asks its owner to do. The overlay itself touches no link.

use alloc::collections::VecDeque;
use core::net::SocketAddr;

use crate::{
    base::{contact::Contact, identity::PeerId},
    link::Remote,
    wire::{
        overlay::{EdgeMessage, OverlayMessage},
        packet::LinkId,
    },
};

/// Where a message goes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Target {
    Link(LinkId),
    /// A peer that may have to be dialled.
    Contact(Contact),
    /// Whoever is at an address.
    Address(SocketAddr),
}

/// A request to leave our address under the channel in the ring.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Visit {
    /// A way into the ring, if one has just shown itself.
    pub portal: Option<SocketAddr>,
    /// Whether to fetch the others that are listed.
    pub fetch: bool,
}

#[derive(Debug, PartialEq, Eq)]
pub enum Action {
    Send(Target, OverlayMessage),
    /// The link carries the channel's traffic from now on.
    Attach(Remote),
    /// The link no longer carries the channel's traffic.
    Detach(LinkId),
    /// A neighbour has said that it is leaving the channel.
    Left(PeerId),
    /// Nobody knows of a member, so this node is the first.
    Found,
    VisitRing(Visit),
    /// The remote member is no neighbour, and may show whether ours are withholding anything.
    Compare(Remote),
    /// Tell the channel that this participant lacks another for a neighbour.
    AskForParticipant,
}

/// The actions that the owner has yet to poll, the oldest first.
#[derive(Default)]
pub struct Actions {
    queue: VecDeque<Action>,
}

impl From<EdgeMessage> for OverlayMessage {
    fn from(message: EdgeMessage) -> Self {
        Self::Edge { message }
    }
}

impl Actions {
    pub fn push(&mut self, action: Action) {
        self.queue.push_back(action);
    }

    pub fn pop(&mut self) -> Option<Action> {
        let action = self.queue.pop_front();
        if action.is_none() {
            // Actions are large, and come in bursts while the graph changes.
            self.queue.shrink_to_fit();
        }
        action
    }

    pub fn send(&mut self, to: Target, message: impl Into<OverlayMessage>) {
        self.push(Action::Send(to, message.into()));
    }

    /// Sends over a link that is open already.
    pub fn tell(&mut self, to: Remote, message: impl Into<OverlayMessage>) {
        self.send(Target::Link(to.link), message);
    }
}
