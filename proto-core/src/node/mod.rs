//! The node: it owns the links, the services and the channels, and passes values between them.
//!
//! A node runs until it is closed, and then only waits for its peers to confirm that. Its clock never
//! runs backwards. A call that may have given the links something to say ends with `dispatch`, so
//! none of their events waits for the next call.
//!
//! `state.rs` has the fields of [`Node`], and `channel_table.rs` its channels. Each other file adds the calls for one topic, since users
//! reach them all as methods. Start at `driver.rs`, and then read `dispatch.rs`.

mod channel_table;
mod channels;
mod directory;
mod dispatch;
mod driver;
mod guard;
mod nat;
mod ring;
mod state;
mod sub_channels;

pub use self::{ring::RingAccess, state::Node};
