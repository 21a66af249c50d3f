//! The primitive encodings, and macros that build the rest from them.

use alloc::{boxed::Box, string::String, vec::Vec};
use core::net::{IpAddr, SocketAddr};

use bytes::Bytes;
use smallvec::SmallVec;
use zeroize::Zeroizing;

use crate::base::{
    contact::Contact,
    identity::PeerId,
    ids::{ChannelId, Epoch},
    route::canonical,
    secret::Secret,
};

/// Larger numbers encode as this one. Sums of a few decoded numbers therefore cannot overflow.
pub const MAX_VARINT: u64 = (1 << 62) - 1;
/// Tags from here up may be unknown to a receiver, which then skips what they mark.
pub const FIRST_OPTIONAL: u8 = 0x80;
/// No list is longer.
pub const MAX_LIST: usize = 64;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum DecodeError {
    Malformed,
    /// An optional extension that this version does not know.
    Unknown,
}

pub type Result<T> = core::result::Result<T, DecodeError>;

/// Refuses the bytes as malformed, unless `condition` holds.
pub fn ensure(condition: bool) -> Result<()> {
    if condition { Ok(()) } else { Err(DecodeError::Malformed) }
}

pub trait Wire: Sized {
    fn encode(&self, out: &mut impl Writer);
    fn decode(reader: &mut Reader<'_>) -> Result<Self>;
}

pub trait Writer: Sized {
    fn bytes(&mut self, bytes: &[u8]);

    fn put(&mut self, value: &impl Wire) -> &mut Self {
        value.encode(self);
        self
    }
}

impl Writer for Vec<u8> {
    fn bytes(&mut self, bytes: &[u8]) {
        self.extend_from_slice(bytes);
    }
}

impl Writer for bytes::BytesMut {
    fn bytes(&mut self, bytes: &[u8]) {
        self.extend_from_slice(bytes);
    }
}

/// Room for the encoding of any signed header with its envelope, without an allocation.
pub type Scratch = SmallVec<[u8; 240]>;

impl Writer for Scratch {
    fn bytes(&mut self, bytes: &[u8]) {
        self.extend_from_slice(bytes);
    }
}

/// The bytes that have yet to be read.
pub struct Reader<'a>(pub &'a [u8]);

impl<'a> Reader<'a> {
    pub fn get<T: Wire>(&mut self) -> Result<T> {
        T::decode(self)
    }

    pub fn take(&mut self, len: usize) -> Result<&'a [u8]> {
        self.0.split_off(..len).ok_or(DecodeError::Malformed)
    }

    /// Bytes that follow their length.
    pub fn sized(&mut self) -> Result<&'a [u8]> {
        let len = self.get()?;
        self.take(len)
    }

    /// A value that must be all that is left.
    pub fn last<T: Wire>(mut self) -> Result<T> {
        let value = self.get()?;
        ensure(self.0.is_empty())?;
        Ok(value)
    }
}

pub fn varint_len(value: u64) -> usize {
    match value {
        0..0x40 => 1,
        0x40..0x4000 => 2,
        0x4000..0x4000_0000 => 4,
        _ => 8,
    }
}

/// The variable-length integer of RFC 9000, in its shortest form only.
impl Wire for u64 {
    fn encode(&self, out: &mut impl Writer) {
        let len = varint_len(*self);
        let mut bytes = (*self).min(MAX_VARINT).to_be_bytes();
        // The top two bits are the logarithm of the length.
        bytes[8 - len] |= (len.trailing_zeros() as u8) << 6;
        out.bytes(&bytes[8 - len..]);
    }

    fn decode(reader: &mut Reader<'_>) -> Result<Self> {
        let first: u8 = reader.get()?;
        let len = 1 << (first >> 6);
        let mut value = u64::from(first & 0x3f);
        for &byte in reader.take(len - 1)? {
            value = value << 8 | u64::from(byte);
        }
        ensure(varint_len(value) == len)?;
        Ok(value)
    }
}

/// Lengths stay below 2^30, so that they add up safely on 32-bit machines.
impl Wire for usize {
    fn encode(&self, out: &mut impl Writer) {
        out.put(&(*self as u64));
    }

    fn decode(reader: &mut Reader<'_>) -> Result<Self> {
        let value: u64 = reader.get()?;
        ensure(value < 1 << 30)?;
        Ok(value as usize)
    }
}

impl<const N: usize> Wire for [u8; N] {
    fn encode(&self, out: &mut impl Writer) {
        out.bytes(self);
    }

    fn decode(reader: &mut Reader<'_>) -> Result<Self> {
        reader.take(N)?.try_into().map_err(|_| DecodeError::Malformed)
    }
}

macro_rules! fixed_width {
    ($($int:ty),*) => {$(
        impl Wire for $int {
            fn encode(&self, out: &mut impl Writer) {
                out.bytes(&self.to_be_bytes());
            }

            fn decode(reader: &mut Reader<'_>) -> Result<Self> {
                reader.get().map(Self::from_be_bytes)
            }
        }
    )*};
}

fixed_width!(u8, u16, u32);

impl Wire for bool {
    fn encode(&self, out: &mut impl Writer) {
        out.put(&u8::from(*self));
    }

    fn decode(reader: &mut Reader<'_>) -> Result<Self> {
        let byte: u8 = reader.get()?;
        ensure(byte <= 1)?;
        Ok(byte == 1)
    }
}

impl<T: Wire> Wire for Option<T> {
    fn encode(&self, out: &mut impl Writer) {
        out.put(&self.is_some());
        if let Some(value) = self {
            out.put(value);
        }
    }

    fn decode(reader: &mut Reader<'_>) -> Result<Self> {
        let is_present: bool = reader.get()?;
        if is_present { reader.get().map(Some) } else { Ok(None) }
    }
}

fn put_list(items: &[impl Wire], out: &mut impl Writer) {
    out.put(&items.len());
    for item in items {
        out.put(item);
    }
}

fn get_list<T: Wire, L: FromIterator<T>>(reader: &mut Reader<'_>) -> Result<L> {
    let len: usize = reader.get()?;
    ensure(len <= MAX_LIST)?;
    (0..len).map(|_| reader.get()).collect()
}

impl<T: Wire> Wire for Vec<T> {
    fn encode(&self, out: &mut impl Writer) {
        put_list(self, out);
    }

    fn decode(reader: &mut Reader<'_>) -> Result<Self> {
        get_list(reader)
    }
}

impl<T: Wire, const N: usize> Wire for SmallVec<[T; N]> {
    fn encode(&self, out: &mut impl Writer) {
        put_list(self, out);
    }

    fn decode(reader: &mut Reader<'_>) -> Result<Self> {
        get_list(reader)
    }
}

impl Wire for SocketAddr {
    fn encode(&self, out: &mut impl Writer) {
        match self.ip().to_canonical() {
            IpAddr::V4(ip) => out.put(&4u8).put(&ip.octets()),
            IpAddr::V6(ip) => out.put(&6u8).put(&ip.octets()),
        };
        out.put(&self.port());
    }

    fn decode(reader: &mut Reader<'_>) -> Result<Self> {
        let ip = match reader.get::<u8>()? {
            4 => IpAddr::from(reader.get::<[u8; 4]>()?),
            6 => IpAddr::from(reader.get::<[u8; 16]>()?),
            _ => return Err(DecodeError::Malformed),
        };
        let addr = Self::new(ip, reader.get()?);
        ensure(canonical(addr) == addr)?;
        Ok(addr)
    }
}

impl<T: Wire> Wire for Box<T> {
    fn encode(&self, out: &mut impl Writer) {
        T::encode(self, out);
    }

    fn decode(reader: &mut Reader<'_>) -> Result<Self> {
        reader.get().map(Self::new)
    }
}

impl Wire for Bytes {
    fn encode(&self, out: &mut impl Writer) {
        out.put(&self.len()).bytes(self);
    }

    fn decode(reader: &mut Reader<'_>) -> Result<Self> {
        reader.sized().map(Self::copy_from_slice)
    }
}

impl Wire for String {
    fn encode(&self, out: &mut impl Writer) {
        out.put(&self.len()).bytes(self.as_bytes());
    }

    fn decode(reader: &mut Reader<'_>) -> Result<Self> {
        str::from_utf8(reader.sized()?).map(Self::from).map_err(|_| DecodeError::Malformed)
    }
}

impl Wire for Contact {
    fn encode(&self, out: &mut impl Writer) {
        out.put(&self.peer)
            .put(&self.addr)
            .put(&self.kind)
            .put(&self.is_reachable)
            .put(&self.relays);
    }

    fn decode(reader: &mut Reader<'_>) -> Result<Self> {
        Ok(Self {
            peer: reader.get()?,
            addr: reader.get()?,
            kind: reader.get()?,
            is_reachable: reader.get()?,
            relays: reader.get()?,
        })
    }
}

/// Encodes each newtype as what it wraps.
macro_rules! wire_newtype {
    ($($name:ty),*) => {$(
        const _: () = {
            use $crate::wire::codec::{Reader, Result, Wire, Writer};

            impl Wire for $name {
                fn encode(&self, out: &mut impl Writer) {
                    out.put(&self.0);
                }

                fn decode(reader: &mut Reader<'_>) -> Result<Self> {
                    reader.get().map(Self)
                }
            }
        };
    )*};
}

wire_newtype!(PeerId, ChannelId, Epoch);

/// Declares a struct that is encoded as its fields, in order.
macro_rules! wire_struct {
    ($(#[$meta:meta])* $name:ident { $($(#[$doc:meta])* $field:ident: $type:ty,)* }) => {
        $(#[$meta])*
        #[derive(Clone, Debug, PartialEq, Eq)]
        pub struct $name { $($(#[$doc])* pub $field: $type,)* }

        const _: () = {
            use $crate::wire::codec::{Reader, Result, Wire, Writer};

            impl Wire for $name {
                fn encode(&self, out: &mut impl Writer) {
                    $(out.put(&self.$field);)*
                }

                fn decode(reader: &mut Reader<'_>) -> Result<Self> {
                    Ok(Self { $($field: reader.get()?,)* })
                }
            }
        };
    };
}

/// Declares an enum that is encoded as a tag byte and then the variant's fields, in order.
macro_rules! wire_enum {
    ($(#[$meta:meta])* $name:ident {
        $($(#[$doc:meta])* $tag:literal => $variant:ident $({ $($field:ident: $type:ty),* })?,)*
    }) => {
        $(#[$meta])*
        #[derive(Clone, Debug, PartialEq, Eq)]
        pub enum $name { $($(#[$doc])* $variant $({ $($field: $type),* })?,)* }

        const _: () = {
            use $crate::wire::codec::{DecodeError, FIRST_OPTIONAL, Reader, Result, Wire, Writer};

            impl Wire for $name {
                fn encode(&self, out: &mut impl Writer) {
                    match self {$(
                        Self::$variant $({ $($field),* })? => {
                            out.bytes(&[$tag]);
                            $($(out.put($field);)*)?
                        }
                    )*}
                }

                fn decode(reader: &mut Reader<'_>) -> Result<Self> {
                    match reader.get::<u8>()? {
                        $($tag => Ok(Self::$variant $({ $($field: reader.get()?),* })?),)*
                        FIRST_OPTIONAL.. => Err(DecodeError::Unknown),
                        _ => Err(DecodeError::Malformed),
                    }
                }
            }
        };
    };
}

pub(crate) use {wire_enum, wire_newtype, wire_struct};

impl Wire for Secret {
    fn encode(&self, out: &mut impl Writer) {
        out.put(&self.0.len()).bytes(&self.0);
    }

    fn decode(reader: &mut Reader<'_>) -> Result<Self> {
        reader.sized().map(|bytes| Self(Zeroizing::new(bytes.to_vec())))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_number_has_one_encoding() {
        for value in [0, 63, 64, 16_383, 16_384, (1 << 30) - 1, 1 << 30, MAX_VARINT] {
            let mut bytes = Vec::new();
            bytes.put(&value);
            assert_eq!(bytes.len(), varint_len(value));
            assert_eq!(Reader(&bytes).last(), Ok(value));
        }
        assert_eq!(Reader(&[0x40, 0x25]).last::<u64>(), Err(DecodeError::Malformed));
    }

    #[test]
    fn a_list_cannot_claim_more_than_the_limit() {
        let mut bytes = Vec::new();
        bytes.put(&alloc::vec![0u8; MAX_LIST + 1]);
        assert_eq!(Reader(&bytes).last::<Vec<u8>>(), Err(DecodeError::Malformed));
    }
}
