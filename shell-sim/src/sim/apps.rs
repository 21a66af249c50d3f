//! Applications on the hosts.

use std::time::Duration;

use relaygrid_core::{
    Bytes, ChannelId, ChannelSpec, Instant, JoinError, PeerId, PublishError, Status,
    apps::{Access, App, Output},
};

use super::{Host, Sim};

struct HostAccess<'a>(&'a mut Sim, Host);

impl Access for HostAccess<'_> {
    fn now(&self) -> Instant {
        self.0.clock(self.1)
    }

    fn wall_time(&self) -> Duration {
        self.0.node(self.1).wall_time(self.now())
    }

    fn peer_id(&self) -> PeerId {
        self.0.node(self.1).peer_id()
    }

    fn sign(&self, purpose: &str, message: &[u8]) -> [u8; 64] {
        self.0.node(self.1).sign(purpose, message)
    }

    fn random_seed(&mut self) -> [u8; 32] {
        self.0.call(self.1, |node, _| node.random_seed())
    }

    fn join(&mut self, spec: ChannelSpec) -> Result<ChannelId, JoinError> {
        self.0.join(self.1, spec)
    }

    fn leave(&mut self, channel: ChannelId) {
        self.0.leave(self.1, channel);
    }

    fn neighbours(&self, channel: ChannelId) -> Vec<PeerId> {
        self.0.node(self.1).neighbours(channel).to_vec()
    }

    fn publish(&mut self, channel: ChannelId, payload: Bytes) -> Result<u64, PublishError> {
        self.0.publish(self.1, channel, payload)
    }

    fn publish_latest(&mut self, channel: ChannelId, payload: Bytes) -> Result<(), PublishError> {
        self.0.publish_latest(self.1, channel, payload)
    }

    fn status(&self, channel: ChannelId) -> Option<Status> {
        self.0.node(self.1).status(channel)
    }

    fn pending(&self, channel: ChannelId) -> Option<u64> {
        self.0.node(self.1).pending(channel)
    }

    fn send_to(
        &mut self,
        channel: ChannelId,
        to: PeerId,
        payload: Bytes,
    ) -> Result<(), PublishError> {
        self.0.send_to(self.1, channel, to, payload)
    }
}

impl Sim {
    /// A host's node, to make an [`App`] with or to call one.
    pub fn access(&mut self, host: Host) -> impl Access {
        HostAccess(self, host)
    }

    /// Gives an application all of its host's events, and its turn. Call it every few virtual milliseconds.
    /// For several on one host, share out [`take_events`](Self::take_events) yourself.
    pub fn drive<A: App>(&mut self, host: Host, app: &mut A) -> Vec<Output<A::Event>> {
        let events = self.take_events(host).into_iter();
        let node = &mut self.access(host);
        let mut outputs: Vec<_> =
            events.filter_map(|(channel, event)| app.handle(node, channel, event)).collect();
        app.advance(node);
        outputs.extend(std::iter::from_fn(|| app.poll_event()).map(Output::App));
        outputs
    }
}
