//! The frames inside a sealed datagram.

use alloc::vec::Vec;
use core::ops::Range;

use smallvec::SmallVec;

use super::codec::{
    DecodeError, FIRST_OPTIONAL, Reader, Result, Writer, ensure, varint_len, wire_enum,
};
use crate::base::identity::PeerId;

pub const MAX_ACK_RANGES: usize = 32;
pub const NUMBERED_STREAMS: usize = 32;

const PADDING: u8 = 0;
const PING: u8 = 1;
const ACK: u8 = 2;
const CONTROL: u8 = 3;
const BULK: u8 = 4;
const FRAGMENT: u8 = 5;
const CHALLENGE: u8 = 6;
const ECHO: u8 = 7;
const CLOSE: u8 = 8;
const FORWARD: u8 = 9;
const FORWARDED: u8 = 10;
/// The tag of numbered stream 0. The others follow it.
const FIRST_NUMBERED: u8 = 0x20;
const LAST_NUMBERED: u8 = FIRST_NUMBERED + NUMBERED_STREAMS as u8 - 1;

/// The size of a `Forward` or a `Forwarded` frame without its datagram.
pub const FORWARD_HEADER_LEN: usize = 35;

/// A link has several reliable byte streams, so that a loss in one holds up no other.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Stream {
    Control,
    Bulk,
    /// One of [`NUMBERED_STREAMS`] more for the bulk lane, for a peer that has the ability.
    Numbered(u8),
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Frame<'a> {
    /// Asks for an acknowledgement.
    Ping,
    Ack(Ack),
    /// Reliable bytes.
    Stream {
        stream: Stream,
        offset: u64,
        data: &'a [u8],
    },
    /// All or part of an unreliable message.
    Fragment {
        at: FragmentHeader,
        data: &'a [u8],
    },
    /// Sent to a new address, to see whether the peer is really there.
    Challenge([u8; 8]),
    /// The answer to a `Challenge`.
    Echo([u8; 8]),
    Close(CloseReason),
    /// Asks a relay to pass a datagram on.
    Forward {
        to: PeerId,
        datagram: &'a [u8],
    },
    /// A datagram that a relay passes on.
    Forwarded {
        from: PeerId,
        datagram: &'a [u8],
    },
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Ack {
    /// How long the newest packet waited for this acknowledgement.
    pub delay_micros: u64,
    /// Packet numbers, newest first. There is at least one range, and no two touch.
    pub ranges: SmallVec<[Range<u64>; 4]>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct FragmentHeader {
    pub message: u64,
    pub total: usize,
    pub offset: usize,
}

wire_enum! {
    #[derive(Copy)]
    CloseReason {
        /// The sender is stopping, has no room, or has given up on the link.
        0 => Done,
        /// The receiver broke the protocol.
        1 => Violation,
        /// Another node with the receiver's key has its place.
        2 => KeyInUse,
    }
}

/// The size of a stream frame without its data.
pub fn stream_header_len(offset: u64) -> usize {
    3 + varint_len(offset)
}

/// Starts a stream frame. The caller appends `len` bytes.
pub fn put_stream_header(out: &mut Vec<u8>, stream: Stream, offset: u64, len: usize) {
    let tag = match stream {
        Stream::Control => CONTROL,
        Stream::Bulk => BULK,
        Stream::Numbered(number) => FIRST_NUMBERED + number,
    };
    // The length has a fixed width, so that a frame can fill its datagram exactly.
    out.put(&tag).put(&offset).put(&(len as u16));
}

impl FragmentHeader {
    /// The size of the frame without its data.
    pub fn encoded_len(&self) -> usize {
        let numbers = [self.message, self.total as u64, self.offset as u64];
        3 + numbers.into_iter().map(varint_len).sum::<usize>()
    }

    /// Starts the frame. The caller appends `len` bytes.
    pub fn put(&self, out: &mut Vec<u8>, len: usize) {
        out.put(&FRAGMENT).put(&self.message).put(&self.total).put(&self.offset).put(&(len as u16));
    }
}

impl<'a> Frame<'a> {
    /// The next frame, past any padding and unknown optional frames.
    pub fn decode(reader: &mut Reader<'a>) -> Result<Option<Self>> {
        let data = |reader: &mut Reader<'a>| {
            let len: u16 = reader.get()?;
            reader.take(len.into())
        };
        while !reader.0.is_empty() {
            return Ok(Some(match reader.get()? {
                PADDING => continue,
                PING => Self::Ping,
                ACK => Self::Ack(Ack::decode(reader)?),
                tag @ (CONTROL | BULK | FIRST_NUMBERED..=LAST_NUMBERED) => {
                    let stream = match tag {
                        CONTROL => Stream::Control,
                        BULK => Stream::Bulk,
                        _ => Stream::Numbered(tag - FIRST_NUMBERED),
                    };
                    Self::Stream { stream, offset: reader.get()?, data: data(reader)? }
                }
                FRAGMENT => {
                    let message = reader.get()?;
                    let total = reader.get()?;
                    let offset = reader.get()?;
                    let data = data(reader)?;
                    ensure(!data.is_empty() && offset + data.len() <= total)?;
                    Self::Fragment { at: FragmentHeader { message, total, offset }, data }
                }
                CHALLENGE => Self::Challenge(reader.get()?),
                ECHO => Self::Echo(reader.get()?),
                CLOSE => Self::Close(reader.get()?),
                FORWARD => Self::Forward { to: reader.get()?, datagram: data(reader)? },
                FORWARDED => Self::Forwarded { from: reader.get()?, datagram: data(reader)? },
                FIRST_OPTIONAL.. => {
                    reader.sized()?;
                    continue;
                }
                _ => return Err(DecodeError::Malformed),
            }));
        }
        Ok(None)
    }

    pub fn encode(&self, out: &mut Vec<u8>) {
        match self {
            Self::Ping => out.push(PING),
            Self::Ack(ack) => ack.encode(out),
            Self::Stream { stream, offset, data } => {
                put_stream_header(out, *stream, *offset, data.len());
                out.bytes(data);
            }
            Self::Fragment { at, data } => {
                at.put(out, data.len());
                out.bytes(data);
            }
            Self::Challenge(token) => out.put(&CHALLENGE).bytes(token),
            Self::Echo(token) => out.put(&ECHO).bytes(token),
            Self::Close(reason) => {
                out.put(&CLOSE).put(reason);
            }
            Self::Forward { to, datagram } => {
                out.put(&FORWARD).put(to).put(&(datagram.len() as u16)).bytes(datagram)
            }
            Self::Forwarded { from, datagram } => {
                out.put(&FORWARDED).put(from).put(&(datagram.len() as u16)).bytes(datagram)
            }
        }
    }
}

impl Ack {
    fn encode(&self, out: &mut Vec<u8>) {
        out.put(&ACK).put(&self.delay_micros).put(&self.ranges.len());
        let mut above = None;
        for range in &self.ranges {
            // The first range gives its end, and the others their distance from the one before.
            out.put(&above.map_or(range.end, |above: u64| above - range.end));
            out.put(&(range.end - range.start));
            above = Some(range.start);
        }
    }

    fn decode(reader: &mut Reader<'_>) -> Result<Self> {
        let delay_micros = reader.get()?;
        let count = reader.get()?;
        ensure((1..=MAX_ACK_RANGES).contains(&count))?;
        let mut ranges = SmallVec::<[Range<u64>; 4]>::new();
        for _ in 0..count {
            let step: u64 = reader.get()?;
            let len: u64 = reader.get()?;
            let end = ranges.last().map_or(step, |above| above.start.saturating_sub(step));
            ensure(step > 0 && (1..=end).contains(&len))?;
            ranges.push(end - len..end);
        }
        Ok(Self { delay_micros, ranges })
    }
}
