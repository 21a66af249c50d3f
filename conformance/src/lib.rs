//! Scenarios that every shell must pass, written once against [`Shell`].

pub mod scenarios;
pub mod shells;

use std::{net::SocketAddr, time::Duration};

use relaygrid_core::{Bytes, ChannelSpec, Event, Identity, PublishError, Stats};

/// How long any wait may take before the scenario fails. No scenario depends on it otherwise.
pub const PATIENCE: Duration = Duration::from_secs(60);

/// A way to run nodes.
pub trait Shell {
    /// Starts a node and has it join a channel. Dropping the member stops the node.
    fn start(&self, identity: Identity, spec: ChannelSpec) -> Box<dyn Member>;

    /// Sends one datagram from a stranger's address.
    fn inject(&self, to: SocketAddr, bytes: &[u8]) {
        let socket = std::net::UdpSocket::bind((to.ip(), 0)).expect("a loopback socket");
        socket.send_to(bytes, to).expect("a loopback send");
    }
}

/// A node in one channel. Calls that wait let every node of the shell run meanwhile.
pub trait Member {
    /// Where it listens.
    fn addr(&self) -> SocketAddr;
    /// Its counters.
    fn stats(&self) -> Stats;
    /// Publishes, waiting for room.
    fn publish(&mut self, payload: Bytes) -> Result<u64, PublishError>;
    /// Replaces its latest value.
    fn publish_latest(&mut self, payload: Bytes) -> Result<(), PublishError>;
    /// Waits until its messages are handed on, and leaves the channel.
    fn leave(&mut self);
    /// Moves to another port.
    fn rebind(&mut self);
    /// Waits for the next event.
    fn next_event(&mut self) -> Event;
}
