//! What nodes tell each other of how they can be reached.

use alloc::vec::Vec;
use core::net::SocketAddr;

use super::{
    codec::{DecodeError, Reader, Result, Wire, Writer, ensure, wire_enum, wire_struct},
    stun::Transaction,
};
use crate::base::{contact::Relays, nat_kind::NatKind};

/// Both families outside, and a few interfaces.
pub const MAX_PROFILE_ADDRS: usize = 8;

wire_struct! {
    /// What a node is ranked by, in its own words.
    #[derive(Copy, Default)]
    Traits {
        kind: NatKind,
        uptime_secs: u32,
        capacity_kbit: u32,
    }
}

wire_struct! {
    /// The first message on a link, repeated whenever it changes.
    #[derive(Default)]
    Profile {
        traits: Traits,
        /// Whether a stranger's datagram gets through to it.
        is_reachable: bool,
        /// Whether it relays for others.
        forwards: bool,
        /// Where others see it, and then where it listens.
        addrs: Vec<SocketAddr>,
        relays: Relays,
    }
}

wire_enum! {
    NatMessage {
        /// Asks for one STUN indication, to this port of the address that the link is at.
        0 => Probe { transaction: Transaction, port: u16, from_other_port: bool },
        1 => Probed { transaction: Transaction },
    }
}

impl Wire for NatKind {
    fn encode(&self, out: &mut impl Writer) {
        out.put(&(*self as u8));
    }

    fn decode(reader: &mut Reader<'_>) -> Result<Self> {
        let code: u8 = reader.get()?;
        let mut kinds = Self::KNOWN.into_iter().chain([Self::Unknown]);
        kinds.find(|&kind| kind as u8 == code).ok_or(DecodeError::Malformed)
    }
}

impl Wire for Relays {
    fn encode(&self, out: &mut impl Writer) {
        out.put(&self.iter().count());
        for addr in self.iter() {
            out.put(&addr);
        }
    }

    fn decode(reader: &mut Reader<'_>) -> Result<Self> {
        let count: usize = reader.get()?;
        ensure(count <= Self::MAX)?;
        (0..count).map(|_| reader.get::<SocketAddr>()).collect()
    }
}
