//! What a host's application does, noted for the audit.

use relaygrid_core::{
    Bytes, ChannelId, ChannelSpec, Delivery, Event, Instant, JoinError, Node, PeerId, PublishError,
    RangeError, RingAccess, RingEvent,
};

use super::simulation::Sim;
use crate::{
    host::Host,
    ledger::Origin,
    machine::{Join, Membership},
};

impl Sim {
    /// Calls [`Node::join`].
    pub fn join(&mut self, host: Host, spec: ChannelSpec) -> Result<ChannelId, JoinError> {
        let began = self.now;
        let now = self.clock(host);
        let machine = self.wake_machine(host);
        let channel = machine.node.join(now, spec)?;
        machine.joining.push(Join { channel, began });
        machine.memberships.push(Membership::new(channel));
        let peer = machine.node.peer_id();
        let epoch = machine.node.epoch(channel).expect("joined");
        self.ledger.on_join(host, Origin { channel, peer, epoch });
        Ok(channel)
    }

    /// Calls [`Node::leave`].
    pub fn leave(&mut self, host: Host, channel: ChannelId) {
        self.forget_membership(host, channel);
        let now = self.clock(host);
        self.wake_machine(host).node.leave(now, channel);
    }

    /// Calls [`Node::publish`].
    pub fn publish(
        &mut self,
        host: Host,
        channel: ChannelId,
        payload: impl Into<Bytes>,
    ) -> Result<u64, PublishError> {
        let payload = payload.into();
        let now = self.clock(host);
        let seq = self.wake_machine(host).node.at(now).publish(channel, payload.clone())?;
        self.ledger.on_publish(self.now, host, channel, &payload);
        Ok(seq)
    }

    /// Calls [`Node::publish_latest`].
    pub fn publish_latest(
        &mut self,
        host: Host,
        channel: ChannelId,
        payload: impl Into<Bytes>,
    ) -> Result<(), PublishError> {
        let payload = payload.into();
        let now = self.clock(host);
        self.wake_machine(host).node.at(now).publish_latest(channel, payload.clone())?;
        self.ledger.on_publish_latest(host, channel, &payload);
        Ok(())
    }

    /// Calls [`Node::send_to`].
    pub fn send_to(
        &mut self,
        host: Host,
        channel: ChannelId,
        neighbour: PeerId,
        payload: impl Into<Bytes>,
    ) -> Result<(), PublishError> {
        self.wake_machine(host).node.send_to(channel, neighbour, payload)
    }

    /// Calls [`Node::set_degree`].
    pub fn set_degree(
        &mut self,
        host: Host,
        channel: ChannelId,
        degree: usize,
    ) -> Result<(), RangeError> {
        let now = self.clock(host);
        self.wake_machine(host).node.set_degree(now, channel, degree)
    }

    /// Calls [`Node::ring`].
    pub fn ring(&mut self, host: Host) -> RingAccess<'_> {
        let now = self.clock(host);
        self.wake_machine(host).node.ring(now)
    }

    /// Calls [`Node::close`].
    pub fn close(&mut self, host: Host) {
        self.forget_memberships(host);
        let now = self.clock(host);
        self.wake_machine(host).node.close(now);
    }

    /// Makes any other call on a host's node, at the time that its clock shows. Do not join, leave or
    /// publish by it, or the audit will not know.
    pub fn call<T>(&mut self, host: Host, call: impl FnOnce(&mut Node, Instant) -> T) -> T {
        let now = self.clock(host);
        call(&mut self.wake_machine(host).node, now)
    }

    /// The events that a host's application has read since the last call.
    pub fn take_events(&mut self, host: Host) -> Vec<(ChannelId, Event)> {
        std::mem::take(&mut self.machines[host.0].events)
    }

    /// The ring's events that a host's application has read since the last call.
    pub fn take_ring_events(&mut self, host: Host) -> Vec<RingEvent> {
        std::mem::take(&mut self.machines[host.0].ring_events)
    }

    /// The payloads of lists that a host's application has read since the last call.
    pub fn take_deliveries(&mut self, host: Host) -> Vec<Delivery> {
        std::mem::take(&mut self.machines[host.0].deliveries)
    }
}
