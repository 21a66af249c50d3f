//! What every other layer is built from: time, ids, keys, addresses, buffers and a few small tables.
//!
//! Nothing here knows of the protocol, or keeps state beyond its own value. No operation panics, whatever it is given.
//! Each mechanism is here once: a delay that doubles is a [`backoff::Backoff`], a rate limit a
//! [`token_bucket::TokenBucket`], a table of timers a [`deadlines::Deadlines`], and a table that is
//! looked up for every datagram a [`keyed_map::KeyedMap`]. Start at [`time`] and [`identity`].

pub mod arena;
pub mod backoff;
pub mod contact;
pub mod deadlines;
pub mod error;
pub mod hash;
pub mod identity;
pub mod ids;
pub mod keyed_map;
pub mod limits;
pub mod nat_kind;
pub mod pasted_text;
pub mod random;
pub mod route;
pub mod secret;
pub mod tally;
pub mod time;
pub mod token_bucket;
