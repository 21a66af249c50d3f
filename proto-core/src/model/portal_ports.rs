//! The ports at which a channel's portal listens, when only its host is known.

use crate::base::{hash::hash, ids::ChannelId};

/// How many ports a channel has.
pub const DEPTH: usize = 16;

/// Above the well-known ports, and below those that systems hand out by themselves.
const RANGE: core::ops::Range<u16> = 10_000..32_768;

/// The order in which a portal tries to listen.
pub fn order(channel: ChannelId) -> [u16; DEPTH] {
    let mut ports = [0; DEPTH];
    let mut filled = 0;
    let mut draw = 0u32;
    while filled < DEPTH {
        let [high, low, ..] = hash("relaygrid 1 port", &[&channel.0, &draw.to_be_bytes()]);
        let port = RANGE.start + u16::from_be_bytes([high, low]) % (RANGE.end - RANGE.start);
        if !ports.contains(&port) {
            ports[filled] = port;
            filled += 1;
        }
        draw += 1;
    }
    ports
}
