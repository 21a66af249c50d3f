//! What every other layer is built from: time, ids, keys, addresses, buffers and a few small tables.

pub mod arena;
pub mod backoff;
pub mod contact;
pub mod error;
pub mod identity;
pub mod ids;
pub mod limits;
pub mod nat_kind;
pub mod random;
pub mod route;
pub mod secret;
pub mod tally;
pub mod time;
pub mod token_bucket;
