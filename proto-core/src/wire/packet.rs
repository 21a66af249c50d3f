//! Whole datagrams: the handshake, and the header of the encrypted ones.
//!
//! The first byte is never below 0x80, which leaves STUN its share of the port.

use alloc::vec::Vec;

use super::codec::{DecodeError, Reader, Result, Writer, ensure, wire_newtype, wire_struct};
use crate::base::{
    hash::{hash, shorten},
    identity::{PeerId, Signature},
};

/// The version of the protocol, which the first packet of a handshake names.
pub const VERSION: u8 = 1;
/// Every path is assumed to carry this much.
pub const BASE_MTU: usize = 1200;
/// What is left of that inside a link to a relay.
pub const RELAYED_MTU: usize =
    BASE_MTU - DATA_HEADER_LEN - super::frame::FORWARD_HEADER_LEN - TAG_LEN;
/// What fits an Ethernet frame over IPv6.
pub const MAX_MTU: usize = 1452;
/// An `Init` is padded to this, so that no answer is three times its size.
pub const INIT_LEN: usize = 128;
pub const DATA_HEADER_LEN: usize = 14;
pub const TAG_LEN: usize = 16;
const CHECKSUM_LEN: usize = 8;

const INIT: u8 = 0x81;
const RESPONSE: u8 = 0x82;
const FINISH: u8 = 0x83;
const RETRY: u8 = 0x84;
const WRONG_VERSION: u8 = 0x85;
const DATA: u8 = 0x86;

/// The number by which one end knows a link. It, not the address, says whose a datagram is.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct LinkId(pub u32);

wire_newtype!(LinkId);

/// Proof that a dialler can receive at its address.
pub type Cookie = [u8; 16];

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Packet<'a> {
    /// The first Noise message.
    Init { from: LinkId, cookie: Cookie, ephemeral: [u8; 32] },
    /// An `Init` of another version, of which only these fields can be read.
    ForeignInit { from: LinkId, version: u8 },
    /// The second Noise message.
    Response { to: LinkId, noise: &'a [u8] },
    /// The third.
    Finish { to: LinkId, noise: &'a [u8] },
    /// A busy node wants the `Init` again, with this cookie.
    Retry { to: LinkId, cookie: Cookie },
    /// The answer to a `ForeignInit`.
    WrongVersion { to: LinkId, version: u8 },
    /// Sealed frames follow.
    Data(DataHeader),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct DataHeader {
    pub to: LinkId,
    /// How often the sender has rotated its key, modulo 256.
    pub generation: u8,
    pub number: u64,
}

wire_struct! {
    /// What each end says of itself inside the handshake.
    Credentials {
        peer: PeerId,
        /// The peer's signature over its Noise key.
        signature: Signature,
        /// Random for each run of a node, which tells a restart from a second link.
        run: [u8; 8],
        link: LinkId,
    }
}

impl<'a> Packet<'a> {
    pub fn decode(datagram: &'a [u8]) -> Result<Self> {
        let mut reader = Reader(datagram);
        let kind: u8 = reader.get()?;
        let id = reader.get()?;
        Ok(match kind {
            INIT => {
                ensure(datagram.len() >= INIT_LEN)?;
                let (covered, sum) = datagram.split_at(datagram.len() - CHECKSUM_LEN);
                ensure(checksum(covered) == sum)?;
                let version = reader.get()?;
                if version != VERSION {
                    return Ok(Self::ForeignInit { from: id, version });
                }
                let init = Self::Init { from: id, cookie: reader.get()?, ephemeral: reader.get()? };
                let padding = &reader.0[..reader.0.len() - CHECKSUM_LEN];
                ensure(datagram.len() == INIT_LEN && padding.iter().all(|&byte| byte == 0))?;
                init
            }
            RESPONSE => Self::Response { to: id, noise: reader.0 },
            FINISH => Self::Finish { to: id, noise: reader.0 },
            RETRY => Self::Retry { to: id, cookie: reader.last()? },
            WRONG_VERSION => Self::WrongVersion { to: id, version: reader.last()? },
            DATA => {
                let generation = reader.get()?;
                let number = u64::from_be_bytes(reader.get()?);
                ensure(reader.0.len() > TAG_LEN && number < super::codec::MAX_VARINT)?;
                Self::Data(DataHeader { to: id, generation, number })
            }
            _ => return Err(DecodeError::Malformed),
        })
    }

    pub fn encode(&self, out: &mut Vec<u8>) {
        let start = out.len();
        match self {
            Self::Init { from, cookie, ephemeral } => {
                out.put(&INIT).put(from).put(&VERSION).put(cookie).put(ephemeral);
                finish_init(out, start);
            }
            Self::ForeignInit { from, version } => {
                out.put(&INIT).put(from).put(version);
                finish_init(out, start);
            }
            Self::Response { to, noise } => out.put(&RESPONSE).put(to).bytes(noise),
            Self::Finish { to, noise } => out.put(&FINISH).put(to).bytes(noise),
            Self::Retry { to, cookie } => out.put(&RETRY).put(to).bytes(cookie),
            Self::WrongVersion { to, version } => out.put(&WRONG_VERSION).put(to).push(*version),
            Self::Data(DataHeader { to, generation, number }) => {
                out.put(&DATA).put(to).put(generation).bytes(&number.to_be_bytes());
            }
        }
    }

    pub fn to_vec(&self) -> Vec<u8> {
        let mut out = Vec::new();
        self.encode(&mut out);
        out
    }
}

fn finish_init(out: &mut Vec<u8>, start: usize) {
    out.resize(start + INIT_LEN - CHECKSUM_LEN, 0);
    let sum = checksum(&out[start..]);
    out.bytes(&sum);
}

/// Nothing authenticates an `Init`. This keeps junk and damage from costing a key exchange.
fn checksum(covered: &[u8]) -> [u8; CHECKSUM_LEN] {
    shorten(&hash("relaygrid init", &[covered]))
}
