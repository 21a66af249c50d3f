//! What every node does for others that are detecting the kind of their NAT.
//!
//! Each request draws one small datagram, to the host that it came from.

use core::{net::SocketAddr, time::Duration};

use bytes::Bytes;
use rand::RngExt;
use tracing::debug;

use crate::{
    base::{
        random::Rng,
        route::{ExtraSocket, Route, is_dialable},
        time::Instant,
    },
    link::{Lane, Links, Remote},
    wire::{
        message::Envelope,
        nat::NatMessage,
        packet::LinkId,
        stun::{Binding, Stun, Transaction},
    },
};

/// How long the second port stays open after its last use.
const LINGER: Duration = Duration::from_secs(2);

pub fn send_message(now: Instant, links: &mut Links, link: LinkId, message: NatMessage) {
    links.send(now, link, Lane::Control, Envelope::Nat { message }.encode(Bytes::new()));
}

/// The fields of a [`NatMessage::Probe`].
pub struct ProbeRequest {
    pub transaction: Transaction,
    /// The port of the asker's host to send to.
    pub port: u16,
    pub from_other_port: bool,
}

/// A socket for probes that must not come from the node's own port.
#[derive(Clone, Copy)]
struct SecondPort {
    socket: ExtraSocket,
    open_until: Instant,
}

#[derive(Default)]
pub struct Responder {
    second_port: Option<SecondPort>,
}

impl Responder {
    pub fn socket(&self) -> Option<ExtraSocket> {
        self.second_port.map(|port| port.socket)
    }

    /// Sends the probe that `asker` wants, and tells it so on the link.
    pub fn send_probe(
        &mut self,
        now: Instant,
        links: &mut Links,
        asker: Remote,
        request: ProbeRequest,
        rng: &mut Rng,
    ) {
        let ProbeRequest { transaction, port, from_other_port } = request;
        let target = asker.addr.map(|addr| SocketAddr::new(addr.ip(), port));
        let Some(target) = target.filter(|&target| is_dialable(target)) else {
            debug!(peer = ?asker.peer(), port, "dropped a probe request: no address to send to");
            return;
        };
        let socket = if from_other_port { Some(self.use_second_port(now, rng)) } else { None };
        let indication = Stun { transaction, binding: Binding::Indication };
        links.send_unlinked(Route::new(target).with_socket(socket), indication.to_vec());
        send_message(now, links, asker.link, NatMessage::Probed { transaction });
    }

    fn use_second_port(&mut self, now: Instant, rng: &mut Rng) -> ExtraSocket {
        let socket = self.socket().unwrap_or_else(|| ExtraSocket(rng.random()));
        self.second_port = Some(SecondPort { socket, open_until: now + LINGER });
        socket
    }

    pub fn deadline(&self) -> Option<Instant> {
        self.second_port.map(|port| port.open_until)
    }

    pub fn handle_timeout(&mut self, now: Instant) {
        if self.deadline().is_some_and(|at| at <= now) {
            self.second_port = None;
        }
    }
}
