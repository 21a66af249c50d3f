//! The optional directory: a node that lists channels, watches their shape, and joins their islands.
//!
//! A member [names one](crate::ChannelSpec::directory), or its [charter](crate::Terms::directory) does. It
//! then reports its links there and obeys it. The directory is no member and is sent no broadcast, so the
//! channel works as before while it is down.
//!
//! Anyone may send a [`Request`]. A node serves as a directory once it is given a [`Directory`].

// The three roles share only `request.rs` and `send.rs`. Start with the one that you need:
//
// - `client.rs` asks a directory. A request is pending until it has had exactly one answer.
// - `reporter.rs` is a member's side. The member is unlisted, entering or listed.
// - `server/` is the directory itself.

mod client;
mod reporter;
mod request;
mod send;
mod server;

pub(crate) use self::{
    client::DirectoryClient,
    reporter::Reporter,
    send::{refuse, reply},
    server::{Clock, MAX_PROOF_BYTES, QueryPiece},
};
pub use self::{
    request::{Answer, Entry, MAX_POSTING_SIZE, Request, RequestId},
    server::{Directory, Unsaved, Vetting},
};
pub use crate::{model::directory::*, wire::directory_values::*};
