//! Applications on the hosts.

use std::time::Duration;

use relaygrid_core::{
    Bytes, ChannelId, ChannelSpec, Instant, JoinError, PeerId, PublishError, Status,
    apps::{Access, App, Output},
};

use super::simulation::Sim;
use crate::host::Host;

struct HostAccess<'a> {
    sim: &'a mut Sim,
    host: Host,
}

impl Access for HostAccess<'_> {
    fn now(&self) -> Instant {
        self.sim.clock(self.host)
    }

    fn wall_time(&self) -> Duration {
        self.sim.node(self.host).wall_time(self.now())
    }

    fn peer_id(&self) -> PeerId {
        self.sim.node(self.host).peer_id()
    }

    fn sign(&self, purpose: &str, message: &[u8]) -> [u8; 64] {
        self.sim.node(self.host).sign(purpose, message)
    }

    fn random_seed(&mut self) -> [u8; 32] {
        self.sim.call(self.host, |node, _| node.random_seed())
    }

    fn join(&mut self, spec: ChannelSpec) -> Result<ChannelId, JoinError> {
        self.sim.join(self.host, spec)
    }

    fn leave(&mut self, channel: ChannelId) {
        self.sim.leave(self.host, channel);
    }

    fn neighbours(&self, channel: ChannelId) -> Vec<PeerId> {
        self.sim.node(self.host).neighbours(channel).to_vec()
    }

    fn publish(&mut self, channel: ChannelId, payload: Bytes) -> Result<u64, PublishError> {
        self.sim.publish(self.host, channel, payload)
    }

    fn publish_latest(&mut self, channel: ChannelId, payload: Bytes) -> Result<(), PublishError> {
        self.sim.publish_latest(self.host, channel, payload)
    }

    fn status(&self, channel: ChannelId) -> Option<Status> {
        self.sim.node(self.host).status(channel)
    }

    fn pending(&self, channel: ChannelId) -> Option<u64> {
        self.sim.node(self.host).pending(channel)
    }

    fn send_to(
        &mut self,
        channel: ChannelId,
        to: PeerId,
        payload: Bytes,
    ) -> Result<(), PublishError> {
        self.sim.send_to(self.host, channel, to, payload)
    }
}

impl Sim {
    /// A host's node, to make an [`App`] with or to call one.
    pub fn access(&mut self, host: Host) -> impl Access {
        HostAccess { sim: self, host }
    }

    /// Gives an application all of its host's events, and its turn. Call it every few virtual milliseconds.
    /// For several on one host, share out [`take_events`](Self::take_events) yourself.
    pub fn drive<A: App>(&mut self, host: Host, app: &mut A) -> Vec<Output<A::Event>> {
        let events = self.take_events(host);
        let node = &mut self.access(host);
        let mut outputs = Vec::new();
        for (channel, event) in events {
            if let Some(output) = app.handle(node, channel, event) {
                outputs.push(output);
            }
        }
        app.advance(node);
        while let Some(event) = app.poll_event() {
            outputs.push(Output::App(event));
        }
        outputs
    }
}
