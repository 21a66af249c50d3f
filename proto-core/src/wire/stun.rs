//! STUN's Binding method (RFC 8489), with the attributes of RFC 5780 that a client needs.

use alloc::vec::Vec;
use core::net::{IpAddr, SocketAddr};

use super::codec::{DecodeError, Reader, Result, Writer, ensure};
use crate::base::route::canonical;

const COOKIE: [u8; 4] = [0x21, 0x12, 0xa4, 0x42];

const REQUEST: u16 = 0x0001;
const INDICATION: u16 = 0x0011;
const SUCCESS: u16 = 0x0101;
const FAILURE: u16 = 0x0111;

const CHANGE_REQUEST: u16 = 0x0003;
const ERROR_CODE: u16 = 0x0009;
const UNKNOWN_ATTRIBUTES: u16 = 0x000a;
const XOR_MAPPED_ADDRESS: u16 = 0x0020;
const OTHER_ADDRESS: u16 = 0x802c;
const FINGERPRINT: u16 = 0x8028;
const FINGERPRINT_MASK: u32 = 0x5354_554e;
/// Attributes from here up may be ignored.
const FIRST_OPTIONAL: u16 = 0x8000;
/// Credentials, which a server that asks for none ignores.
const CREDENTIALS: [u16; 5] = [0x0006, 0x0008, 0x0014, 0x0015, 0x001c];

pub type Transaction = [u8; 12];

/// Where a server is to answer from.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Change {
    pub ip: bool,
    pub port: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Binding {
    /// `unknown` is the first attribute that must be understood and is not.
    Request {
        change: Change,
        unknown: Option<u16>,
    },
    Indication,
    /// `other` is the server's second address, if it has one.
    Success {
        mapped: SocketAddr,
        other: Option<SocketAddr>,
    },
    /// The attribute that was not understood, if that is the cause.
    Failure {
        unknown: Option<u16>,
    },
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Stun {
    pub transaction: Transaction,
    pub binding: Binding,
}

/// Whether a datagram is STUN's to deal with, and not a link's.
pub fn is_stun(datagram: &[u8]) -> bool {
    matches!(datagram, [0..0x40, _, _, _, rest @ ..] if rest.starts_with(&COOKIE))
}

/// Hides an address from routers that rewrite payloads, or brings it back.
fn mask(addr: SocketAddr, transaction: &Transaction) -> SocketAddr {
    fn xor<const N: usize>(mut octets: [u8; N], transaction: &Transaction) -> [u8; N] {
        for (octet, key) in octets.iter_mut().zip(COOKIE.iter().chain(transaction)) {
            *octet ^= key;
        }
        octets
    }
    let ip: IpAddr = match addr.ip() {
        IpAddr::V4(ip) => xor(ip.octets(), transaction).into(),
        IpAddr::V6(ip) => xor(ip.octets(), transaction).into(),
    };
    (ip, u16::from_be_bytes(xor(addr.port().to_be_bytes(), transaction))).into()
}

fn get_address(mut value: Reader<'_>) -> Result<SocketAddr> {
    let [_reserved, family] = value.get()?;
    let port: u16 = value.get()?;
    match family {
        1 => Ok((value.last::<[u8; 4]>()?, port).into()),
        2 => Ok((value.last::<[u8; 16]>()?, port).into()),
        _ => Err(DecodeError::Malformed),
    }
}

fn put_address(out: &mut Vec<u8>, attribute: u16, addr: SocketAddr) {
    out.put(&attribute);
    match addr.ip() {
        IpAddr::V4(ip) => out.put(&8u16).put(&1u16).put(&addr.port()).put(&ip.octets()),
        IpAddr::V6(ip) => out.put(&20u16).put(&2u16).put(&addr.port()).put(&ip.octets()),
    };
}

impl Stun {
    pub fn decode(datagram: &[u8]) -> Result<Self> {
        let mut reader = Reader(datagram);
        let kind: u16 = reader.get()?;
        let len: u16 = reader.get()?;
        let cookie: [u8; 4] = reader.get()?;
        let transaction = reader.get()?;
        ensure(cookie == COOKIE && usize::from(len) == reader.0.len())?;
        let mut change = Change::default();
        // Of an attribute that comes twice, only the first counts.
        let mut unknown = None;
        let mut mapped = None;
        let mut other = None;
        while !reader.0.is_empty() {
            let before = &datagram[..datagram.len() - reader.0.len()];
            let attribute: u16 = reader.get()?;
            let len = usize::from(reader.get::<u16>()?);
            let mut value = Reader(&reader.take(len.next_multiple_of(4))?[..len]);
            match attribute {
                CHANGE_REQUEST => {
                    let flags: u32 = value.last()?;
                    change = Change { ip: flags & 4 != 0, port: flags & 2 != 0 };
                }
                XOR_MAPPED_ADDRESS => mapped = mapped.or(Some(get_address(value)?)),
                OTHER_ADDRESS => other = other.or(Some(canonical(get_address(value)?))),
                FINGERPRINT => {
                    let is_right =
                        value.last::<u32>()? == crc32fast::hash(before) ^ FINGERPRINT_MASK;
                    ensure(is_right && reader.0.is_empty())?;
                }
                UNKNOWN_ATTRIBUTES if kind == FAILURE => unknown = value.get().ok(),
                ..FIRST_OPTIONAL if kind == REQUEST && !CREDENTIALS.contains(&attribute) => {
                    unknown = unknown.or(Some(attribute));
                }
                _ => {}
            }
        }
        let binding = match (kind, mapped) {
            (REQUEST, _) => Binding::Request { change, unknown },
            (INDICATION, _) => Binding::Indication,
            (SUCCESS, Some(masked)) => {
                Binding::Success { mapped: canonical(mask(masked, &transaction)), other }
            }
            (FAILURE, _) => Binding::Failure { unknown },
            _ => return Err(DecodeError::Malformed),
        };
        Ok(Self { transaction, binding })
    }

    pub fn to_vec(self) -> Vec<u8> {
        let mut body = Vec::new();
        let kind = match self.binding {
            Binding::Request { change, .. } => {
                if change != Change::default() {
                    let flags = 4 * u32::from(change.ip) + 2 * u32::from(change.port);
                    body.put(&CHANGE_REQUEST).put(&4u16).put(&flags);
                }
                REQUEST
            }
            Binding::Indication => INDICATION,
            Binding::Success { mapped, other } => {
                put_address(&mut body, XOR_MAPPED_ADDRESS, mask(mapped, &self.transaction));
                if let Some(other) = other {
                    put_address(&mut body, OTHER_ADDRESS, other);
                }
                SUCCESS
            }
            Binding::Failure { unknown } => {
                // 420: unknown attribute.
                body.put(&ERROR_CODE).put(&4u16).put(&[0, 0, 4, 20]);
                if let Some(attribute) = unknown {
                    body.put(&UNKNOWN_ATTRIBUTES).put(&2u16).put(&attribute).put(&0u16);
                }
                FAILURE
            }
        };
        let mut out = Vec::new();
        out.put(&kind).put(&(body.len() as u16)).put(&COOKIE).put(&self.transaction).bytes(&body);
        out
    }

    /// What a server with one address says, if this is a request that came from `source`.
    pub fn answer(self, source: SocketAddr) -> Option<Self> {
        let Binding::Request { change, unknown } = self.binding else { return None };
        let binding = if unknown.is_some() {
            Binding::Failure { unknown }
        } else if change != Change::default() {
            // This server has no other address to answer from.
            Binding::Failure { unknown: Some(CHANGE_REQUEST) }
        } else {
            Binding::Success { mapped: source, other: None }
        };
        Some(Self { binding, ..self })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn request(attributes: &[u8]) -> Vec<u8> {
        [&[0, 1, 0, attributes.len() as u8], &COOKIE, &[7; 12][..], attributes].concat()
    }

    fn answer(request: &[u8], source: &str) -> Vec<u8> {
        Stun::decode(request).unwrap().answer(source.parse().unwrap()).unwrap().to_vec()
    }

    #[test]
    fn an_answer_masks_the_address_and_is_under_three_times_the_request() {
        let bare = request(&[]);
        assert_eq!(
            answer(&bare, "192.0.2.1:4100")[20..],
            [0, 0x20, 0, 8, 0, 1, 0x31, 0x16, 0xe1, 0x12, 0xa6, 0x43]
        );
        for source in ["192.0.2.1:4100", "[2001:db8::1]:9"] {
            let (answer, mapped) = (answer(&bare, source), source.parse().unwrap());
            assert!(is_stun(&answer) && answer.len() < 3 * bare.len());
            assert_eq!(
                Stun::decode(&answer).unwrap().binding,
                Binding::Success { mapped, other: None }
            );
        }
    }

    #[test]
    fn what_must_be_understood_and_is_not_draws_an_error_and_the_rest_is_skipped() {
        for (attributes, refused) in [
            (&[0, 3, 0, 4, 0, 0, 0, 6][..], Some(CHANGE_REQUEST)),
            (&[0, 0x27, 0, 2, 1, 1, 0, 0], Some(0x27)),
            (&[0, 3, 0, 4, 0, 0, 0, 0], None),
            (&[0x80, 0x22, 0, 1, b'x', 0, 0, 0], None),
        ] {
            let answer = Stun::decode(&answer(&request(attributes), "192.0.2.1:1")).unwrap();
            let unknown =
                if let Binding::Failure { unknown } = answer.binding { unknown } else { None };
            assert_eq!(unknown, refused);
        }
    }

    #[test]
    fn a_fingerprint_must_be_right_and_last() {
        let right = [0x80, 0x28, 0, 4, 0x40, 0x4e, 0x85, 0x2d];
        assert!(Stun::decode(&request(&right)).is_ok());
        let mut wrong = request(&right);
        wrong[27] ^= 1;
        assert!(Stun::decode(&wrong).is_err());

        let mut not_last = request(&[&right[..], &[0x80, 0x22, 0, 0]].concat());
        let sum = crc32fast::hash(&not_last[..20]) ^ FINGERPRINT_MASK;
        not_last[24..28].copy_from_slice(&sum.to_be_bytes());
        assert!(Stun::decode(&not_last).is_err());
    }

    #[test]
    fn no_cut_of_a_message_is_taken_for_one() {
        let whole = answer(&request(&[]), "[2001:db8::1]:9");
        assert!((0..whole.len()).all(|len| Stun::decode(&whole[..len]).is_err()));
        assert!(Stun::decode(&request(&[0, 0x20, 0xff, 0xff])).is_err());
    }
}
