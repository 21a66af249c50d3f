//! What an application may ask of its node, in whichever shell that runs.

use alloc::vec::Vec;
use core::{fmt, time::Duration};

use crate::{
    Bytes, ChannelId, ChannelSpec, Instant, JoinError, Node, PeerId, PublishError, Status,
};

/// A node, as an [`App`](super::App) sees it. No call waits. Shells implement it, and a method that is
/// added later will have a default.
pub trait Access {
    /// The monotonic time.
    fn now(&self) -> Instant;
    /// See [`Node::wall_time`].
    fn wall_time(&self) -> Duration;
    /// The node's id.
    fn peer_id(&self) -> PeerId;
    /// See [`Node::sign`].
    fn sign(&self, purpose: &str, message: &[u8]) -> [u8; 64];
    /// See [`Node::random_seed`].
    fn random_seed(&mut self) -> [u8; 32];
    /// See [`Node::join`].
    fn join(&mut self, spec: ChannelSpec) -> Result<ChannelId, JoinError>;
    /// See [`Node::leave`].
    fn leave(&mut self, channel: ChannelId);
    /// See [`Node::neighbours`].
    fn neighbours(&self, channel: ChannelId) -> Vec<PeerId>;
    /// See [`Node::publish`].
    fn publish(&mut self, channel: ChannelId, payload: Bytes) -> Result<u64, PublishError>;
    /// See [`Node::publish_latest`].
    fn publish_latest(&mut self, channel: ChannelId, payload: Bytes) -> Result<(), PublishError>;
    /// See [`Node::status`].
    fn status(&self, channel: ChannelId) -> Option<Status>;
    /// See [`Node::pending`].
    fn pending(&self, channel: ChannelId) -> Option<u64>;
    /// See [`Node::send_to`].
    fn send_to(
        &mut self,
        channel: ChannelId,
        to: PeerId,
        payload: Bytes,
    ) -> Result<(), PublishError>;
}

/// The [`Access`] to a node that the caller drives itself.
pub struct NodeAccess<'a> {
    node: &'a mut Node,
    now: Instant,
}

impl<'a> NodeAccess<'a> {
    /// For calls at the time `now`.
    pub fn new(node: &'a mut Node, now: Instant) -> Self {
        Self { node, now }
    }
}

impl Access for NodeAccess<'_> {
    fn now(&self) -> Instant {
        self.now
    }

    fn wall_time(&self) -> Duration {
        self.node.wall_time(self.now)
    }

    fn peer_id(&self) -> PeerId {
        self.node.peer_id()
    }

    fn sign(&self, purpose: &str, message: &[u8]) -> [u8; 64] {
        self.node.sign(purpose, message)
    }

    fn random_seed(&mut self) -> [u8; 32] {
        self.node.random_seed()
    }

    fn join(&mut self, spec: ChannelSpec) -> Result<ChannelId, JoinError> {
        self.node.join(self.now, spec)
    }

    fn leave(&mut self, channel: ChannelId) {
        self.node.leave(self.now, channel);
    }

    fn neighbours(&self, channel: ChannelId) -> Vec<PeerId> {
        self.node.neighbours(channel).to_vec()
    }

    fn publish(&mut self, channel: ChannelId, payload: Bytes) -> Result<u64, PublishError> {
        self.node.at(self.now).publish(channel, payload)
    }

    fn publish_latest(&mut self, channel: ChannelId, payload: Bytes) -> Result<(), PublishError> {
        self.node.at(self.now).publish_latest(channel, payload)
    }

    fn status(&self, channel: ChannelId) -> Option<Status> {
        self.node.status(channel)
    }

    fn pending(&self, channel: ChannelId) -> Option<u64> {
        self.node.pending(channel)
    }

    fn send_to(
        &mut self,
        channel: ChannelId,
        to: PeerId,
        payload: Bytes,
    ) -> Result<(), PublishError> {
        self.node.send_to(channel, to, payload)
    }
}

impl fmt::Debug for NodeAccess<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("NodeAccess").field(&self.peer_id()).finish()
    }
}
