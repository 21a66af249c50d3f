//! What every node does for others that look at their NATs.
//!
//! Each request draws one small datagram, to the host that it came from.

use core::{net::SocketAddr, time::Duration};

use bytes::Bytes;
use rand::RngExt;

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

pub fn tell(now: Instant, links: &mut Links, link: LinkId, message: NatMessage) {
    links.send(now, link, Lane::Control, Envelope::Nat { message }.seal(Bytes::new()));
}

#[derive(Default)]
pub struct Helping {
    second_port: Option<(ExtraSocket, Instant)>,
}

impl Helping {
    pub fn socket(&self) -> Option<ExtraSocket> {
        self.second_port.map(|(socket, _)| socket)
    }

    pub fn probe(
        &mut self,
        now: Instant,
        links: &mut Links,
        asker: Remote,
        (transaction, port, from_other_port): (Transaction, u16, bool),
        rng: &mut Rng,
    ) {
        let target = asker.addr.map(|addr| SocketAddr::new(addr.ip(), port));
        let Some(target) = target.filter(|&it| is_dialable(it)) else { return };
        let socket = from_other_port.then(|| {
            let socket = self.socket().unwrap_or_else(|| ExtraSocket(rng.random()));
            self.second_port.insert((socket, now + LINGER)).0
        });
        let indication = Stun { transaction, binding: Binding::Indication };
        links.send_loose(Route::new(target).with_socket(socket), indication.to_vec());
        tell(now, links, asker.link, NatMessage::Probed { transaction });
    }

    pub fn deadline(&self) -> Option<Instant> {
        self.second_port.map(|(_, until)| until)
    }

    pub fn handle_timeout(&mut self, now: Instant) {
        self.second_port.take_if(|(_, until)| *until <= now);
    }
}
