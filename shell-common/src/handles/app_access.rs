//! How an application on its own thread reaches its node: through the handles, like any user.

use std::{collections::BTreeMap, time::Duration};

use relaygrid_core::{
    Bytes, ChannelId, ChannelSpec, Instant, JoinError, PeerId, PublishError, Status, apps::Access,
};

use super::{channel::Channel, events::Events, node::Node};
use crate::io::clock;

pub(super) struct JoinedChannel {
    pub channel: Channel,
    pub events: Events,
}

/// A node and the channels that an application has joined on it.
pub(super) struct AppAccess {
    pub node: Node,
    pub channels: BTreeMap<ChannelId, JoinedChannel>,
}

impl AppAccess {
    pub fn new(node: Node) -> Self {
        Self { node, channels: BTreeMap::new() }
    }

    pub fn channel(&self, id: ChannelId) -> Result<&Channel, PublishError> {
        self.channels.get(&id).map(|joined| &joined.channel).ok_or(PublishError::NotJoined)
    }
}

impl Access for AppAccess {
    fn now(&self) -> Instant {
        self.node.shared().clock.now()
    }

    fn wall_time(&self) -> Duration {
        clock::wall_time()
    }

    fn peer_id(&self) -> PeerId {
        self.node.peer_id()
    }

    fn sign(&self, purpose: &str, message: &[u8]) -> [u8; 64] {
        self.node.sign(purpose, message)
    }

    fn random_seed(&mut self) -> [u8; 32] {
        self.node.shared().lock().node.random_seed()
    }

    fn join(&mut self, spec: ChannelSpec) -> Result<ChannelId, JoinError> {
        let id = spec.id();
        let (channel, events) = self.node.join(spec)?;
        self.channels.insert(id, JoinedChannel { channel, events });
        Ok(id)
    }

    fn leave(&mut self, channel: ChannelId) {
        if let Some(joined) = self.channels.remove(&channel) {
            joined.channel.leave_now();
        }
    }

    fn neighbours(&self, channel: ChannelId) -> Vec<PeerId> {
        self.channel(channel).map(Channel::neighbours).unwrap_or_default()
    }

    fn publish(&mut self, channel: ChannelId, payload: Bytes) -> Result<u64, PublishError> {
        self.channel(channel)?.try_publish(payload)
    }

    fn publish_latest(&mut self, channel: ChannelId, payload: Bytes) -> Result<(), PublishError> {
        self.channel(channel)?.publish_latest(payload)
    }

    fn status(&self, channel: ChannelId) -> Option<Status> {
        self.channel(channel).ok()?.status()
    }

    fn pending(&self, channel: ChannelId) -> Option<u64> {
        self.channel(channel).ok()?.pending()
    }

    fn send_to(
        &mut self,
        channel: ChannelId,
        to: PeerId,
        payload: Bytes,
    ) -> Result<(), PublishError> {
        self.channel(channel)?.try_send_to(to, payload)
    }
}
