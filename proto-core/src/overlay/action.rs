//! What the overlay wants done.

use alloc::collections::VecDeque;
use core::net::SocketAddr;

use crate::{
    link::Remote,
    wire::{
        overlay::{Contact, OverlayMessage},
        packet::LinkId,
    },
};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Target {
    Link(LinkId),
    /// A peer that may have to be dialled.
    Contact(Contact),
    /// Whoever is at an address.
    Portal(SocketAddr),
}

#[derive(Debug, PartialEq, Eq)]
pub enum Action {
    Send(Target, OverlayMessage),
    /// The link carries the channel's traffic from now on.
    Attach(Remote),
    Detach(LinkId),
    /// Nobody knows of a member, so this node is the first.
    Found,
}

#[derive(Default)]
pub struct Actions(pub VecDeque<Action>);

impl Actions {
    pub fn push(&mut self, action: Action) {
        self.0.push_back(action);
    }

    pub fn send(&mut self, to: Target, message: OverlayMessage) {
        self.push(Action::Send(to, message));
    }

    pub fn tell(&mut self, to: Remote, message: OverlayMessage) {
        self.send(Target::Link(to.link), message);
    }
}
