//! The short-lived sockets with which a node looks at its NAT, or helps another to.
//!
//! They carry a few dozen datagrams in a few seconds, so they are polled and no runtime knows of them.

use std::{
    net::{IpAddr, SocketAddr, UdpSocket},
    time::Duration,
};

use relaygrid_core::{ExtraSocket, Instant, Node, Route};
use tracing::debug;

use super::setup;

const POLL_INTERVAL: Duration = Duration::from_millis(25);
/// Datagrams read from each socket in one turn.
const BUDGET: usize = 32;

struct OpenSocket {
    id: ExtraSocket,
    socket: UdpSocket,
}

#[derive(Default)]
pub(crate) struct ExtraSockets {
    open: Vec<OpenSocket>,
    polled_at: Instant,
}

impl ExtraSockets {
    /// Opens the socket if this is its first datagram. A failure is a lost datagram to the protocol.
    pub fn send(&mut self, id: ExtraSocket, local: IpAddr, mut to: SocketAddr, datagram: &[u8]) {
        if let (IpAddr::V6(_), IpAddr::V4(ip)) = (local, to.ip()) {
            to.set_ip(ip.to_ipv6_mapped().into());
        }
        if self.open.iter().all(|open| open.id != id) {
            match setup::bind((local, 0).into()) {
                Ok(socket) => self.open.push(OpenSocket { id, socket }),
                Err(error) => debug!(%error, "no extra socket"),
            }
        }
        let Some(open) = self.open.iter().find(|open| open.id == id) else { return };
        if let Err(error) = open.socket.send_to(datagram, to) {
            debug!(%error, %to, "send failed");
        }
    }

    pub fn deadline(&self) -> Option<Instant> {
        if self.open.is_empty() { None } else { Some(self.polled_at + POLL_INTERVAL) }
    }

    /// Gives the node what has come, and closes the sockets that the node is done with.
    pub fn poll(&mut self, now: Instant, node: &mut Node) {
        if self.deadline().is_none_or(|at| now < at) {
            return;
        }
        self.polled_at = now;
        let mut buffer = [0; 1500];
        for OpenSocket { id, socket } in &self.open {
            for _ in 0..BUDGET {
                let Ok((len, from)) = socket.recv_from(&mut buffer) else { break };
                let route = Route::new(from).with_socket(Some(*id));
                node.handle_datagram(now, route, &mut buffer[..len]);
            }
        }
        self.open.retain(|open| node.extra_sockets().any(|wanted| wanted == open.id));
    }
}
