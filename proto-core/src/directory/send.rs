//! Puts directory messages on links.

use bytes::Bytes;

use crate::{
    base::{ids::ChannelId, time::Instant},
    link::{Lane, Links},
    wire::{
        directory::{DirectoryMessage, Reply, ToMember},
        directory_values::DirectoryError,
        message::Envelope,
        packet::LinkId,
    },
};

pub fn send(now: Instant, links: &mut Links, link: LinkId, lane: Lane, message: DirectoryMessage) {
    links.send(now, link, lane, Envelope::Directory { message }.encode(Bytes::new()));
}

/// Sends a request's one answer.
pub fn reply(now: Instant, links: &mut Links, link: LinkId, request: u64, reply: Reply) {
    let lane = match reply {
        Reply::Done | Reply::Refused { .. } => Lane::Control,
        _ => Lane::Bulk,
    };
    send(now, links, link, lane, DirectoryMessage::Reply { request, reply: reply.into() });
}

/// Tells a member that its report was not taken.
pub fn refuse(
    now: Instant,
    links: &mut Links,
    link: LinkId,
    channel: ChannelId,
    why: DirectoryError,
) {
    let message = ToMember::Refused { why };
    send(now, links, link, Lane::Control, DirectoryMessage::ToMember { channel, message });
}
