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
/// Datagrams read from each in one turn.
const BUDGET: usize = 32;

#[derive(Default)]
pub(crate) struct Extras {
    open: Vec<(ExtraSocket, UdpSocket)>,
    polled: Instant,
}

impl Extras {
    /// A failure is a lost datagram to the protocol.
    pub fn send(&mut self, id: ExtraSocket, local: IpAddr, mut to: SocketAddr, datagram: &[u8]) {
        if let (IpAddr::V6(_), IpAddr::V4(ip)) = (local, to.ip()) {
            to.set_ip(ip.to_ipv6_mapped().into());
        }
        if self.open.iter().all(|(other, _)| *other != id) {
            match setup::bind((local, 0).into()) {
                Ok(socket) => self.open.push((id, socket)),
                Err(error) => debug!(%error, "no extra socket"),
            }
        }
        for (_, socket) in self.open.iter().filter(|(other, _)| *other == id) {
            _ = socket
                .send_to(datagram, to)
                .inspect_err(|error| debug!(%error, %to, "send failed"));
        }
    }

    pub fn deadline(&self) -> Option<Instant> {
        (!self.open.is_empty()).then(|| self.polled + POLL_INTERVAL)
    }

    /// Hands on what has come, and closes the sockets that the node is done with.
    pub fn poll(&mut self, now: Instant, node: &mut Node) {
        if self.deadline().is_none_or(|at| now < at) {
            return;
        }
        self.polled = now;
        let mut buffer = [0; 1500];
        for (id, socket) in &self.open {
            for _ in 0..BUDGET {
                let Ok((len, from)) = socket.recv_from(&mut buffer) else { break };
                node.handle_datagram(
                    now,
                    Route::new(from).with_socket(Some(*id)),
                    &mut buffer[..len],
                );
            }
        }
        self.open.retain(|(id, _)| node.extra_sockets().any(|wanted| wanted == *id));
    }
}
