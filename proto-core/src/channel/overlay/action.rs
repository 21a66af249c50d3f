//! What the overlay wants done.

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

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Target {
    Link(LinkId),
    /// A peer that may have to be dialled.
    Contact(Contact),
    /// Whoever is at an address.
    Address(SocketAddr),
}

#[derive(Debug, PartialEq, Eq)]
pub enum Action {
    Send(Target, OverlayMessage),
    /// The link carries the channel's traffic from now on.
    Attach(Remote),
    Detach(LinkId),
    /// A neighbour has said that it is leaving the channel.
    Left(PeerId),
    /// Nobody knows of a member, so this node is the first.
    Found,
    VisitRing(super::Visit),
    /// This member is no neighbour, and may show whether ours are withholding anything.
    Compare(Remote),
    /// Tell the channel that this participant lacks another for a neighbour.
    Hail,
}

#[derive(Default)]
pub struct Actions(pub VecDeque<Action>);

impl From<EdgeMessage> for OverlayMessage {
    fn from(message: EdgeMessage) -> Self {
        Self::Edge { message }
    }
}

impl Actions {
    pub fn push(&mut self, action: Action) {
        self.0.push_back(action);
    }

    pub fn send(&mut self, to: Target, message: impl Into<OverlayMessage>) {
        self.push(Action::Send(to, message.into()));
    }

    pub fn tell(&mut self, to: Remote, message: impl Into<OverlayMessage>) {
        self.send(Target::Link(to.link), message);
    }
}
