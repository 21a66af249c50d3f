//! What every other layer is built from: time, ids, keys, addresses, buffers and a few small tables.

pub mod arena;
pub mod contact;
pub mod identity;
pub mod route;
pub mod tally;
pub mod time;
pub mod token_bucket;
