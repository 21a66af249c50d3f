//! The optional directory: a node that lists channels, watches their shape, and joins their islands.
//!
//! A member [names one](crate::ChannelSpec::directory), or its [charter](crate::Terms::directory) does. It
//! then reports its links there and obeys it. The directory is no member and is sent no broadcast, so the
//! channel works as before while it is down.
//!
//! Anyone may send a [`Request`]. A node serves as a directory once it is given a [`Directory`].

mod client;
mod reporter;
mod request;
mod server;

use bytes::Bytes;

pub(crate) use self::{
    client::DirectoryClient,
    reporter::Reporter,
    server::{MAX_PROOF_BYTES, refuse, reply},
};
pub use self::{
    request::{Answer, Entry, Request, RequestId},
    server::{Directory, Unsaved, Vetting},
};
use crate::{
    base::time::Instant,
    link::{Lane, Links},
    wire::{directory::DirectoryMessage, message::Envelope, packet::LinkId},
};
pub use crate::{model::directory::*, wire::directory_values::*};

/// The largest body of a [`Posting`], in bytes.
pub const MAX_POSTING_SIZE: usize = (2 << 20) + 4096;

pub(crate) fn send(
    now: Instant,
    links: &mut Links,
    (link, lane): (LinkId, Lane),
    message: DirectoryMessage,
) {
    links.send(now, link, lane, Envelope::Directory { message }.seal(Bytes::new()));
}
