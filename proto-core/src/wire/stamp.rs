//! The time of day that begins each message or value, in a channel whose rule sees time.

use alloc::vec::Vec;
use core::time::Duration;

use bytes::Bytes;

/// It is in Unix milliseconds, which this many bytes hold for 8,000 years.
pub const STAMP_LEN: usize = 6;

pub fn stamp(time: Duration, payload: &[u8]) -> Bytes {
    let millis = time.as_millis().min((1 << (8 * STAMP_LEN)) - 1) as u64;
    let mut stamped = Vec::with_capacity(STAMP_LEN + payload.len());
    stamped.extend_from_slice(&millis.to_be_bytes()[8 - STAMP_LEN..]);
    stamped.extend_from_slice(payload);
    stamped.into()
}

/// The time and the payload.
pub fn unstamp(stamped: &[u8]) -> Option<(Duration, &[u8])> {
    let (stamp, payload) = stamped.split_first_chunk::<STAMP_LEN>()?;
    let millis = stamp.iter().fold(0, |millis, &byte| millis << 8 | u64::from(byte));
    Some((Duration::from_millis(millis), payload))
}
