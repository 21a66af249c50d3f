//! The wire format, and a way to make a node misbehave: for conformance tests, fuzzers and the
//! simulator's cheats. It may change in any release.

#![allow(missing_docs)]

use alloc::vec::Vec;

use bytes::Bytes;

use self::{message::Encoded, packet::LinkId};
use crate::{
    base::{
        contact::Contact,
        identity::{Identity, PeerId},
        ids::ChannelId,
        time::Instant,
    },
    model::event::Gap,
    node::Node,
};
pub use crate::{channel::letter::Letter, link::Lane, wire::*};

/// The broadcast's messages, named as [`message::Part::Relay`] is.
pub mod relay {
    pub use crate::wire::broadcast::BroadcastMessage as RelayMessage;
}

impl message::Envelope {
    /// Another name for [`encode`](Self::encode).
    pub fn seal(&self, body: Bytes) -> Encoded {
        self.encode(body)
    }
}

pub fn sign(identity: &Identity, hash: &[u8; 32]) -> [u8; 64] {
    identity.sign(hash)
}

pub fn certify(identity: &Identity, claim: ring::Claim) -> ring::Certificate {
    ring::Certificate::sign(claim, identity)
}

pub fn sign_pointer(identity: &Identity, record: ring::Record) -> ring::Pointer {
    ring::Pointer::sign(record, identity)
}

/// Where the ring keeps the pointers to an open channel's members.
pub fn listing(channel: ChannelId) -> ring::Id {
    crate::ring::channel_key(channel)
}

/// What the broadcast has wanted to send since the last call. From the first call on, none of it is sent.
pub fn intercept(node: &mut Node, channel: ChannelId) -> Vec<Letter> {
    let Some((member, _)) = node.channel_and_links(channel) else { return Vec::new() };
    member.parts.sender.intercepted.replace(Vec::new()).unwrap_or_default()
}

pub fn send(node: &mut Node, now: Instant, channel: ChannelId, letter: Letter) {
    if let Some((member, links)) = node.channel_and_links(channel) {
        member.parts.sender.send_unchecked(now, links, &member.parts.guard, letter);
    }
}

/// Since when, by its own clock, the node's log has held a whole message of those that `gap` names.
pub fn held_since(node: &mut Node, channel: ChannelId, gap: &Gap) -> Option<Instant> {
    node.channel(channel)?.parts.broadcast.held_since(gap)
}

/// Whether the member holds part of a message that it has neither finished nor reported.
pub fn awaits_rest(node: &Node, channel: ChannelId) -> bool {
    node.channel(channel).is_some_and(|member| member.parts.broadcast.awaits_rest())
}

/// Whether a link would take more without a queue growing.
pub fn has_room(node: &mut Node, channel: ChannelId, link: LinkId, lane: Lane) -> bool {
    node.channel_and_links(channel)
        .is_some_and(|(_, links)| links.has_room(link, crate::link::Queue::of(channel, lane)))
}

/// The member's neighbours, and their links.
pub fn neighbours(node: &mut Node, channel: ChannelId) -> Vec<(LinkId, PeerId)> {
    let Some(member) = node.channel(channel) else { return Vec::new() };
    member.parts.overlay.neighbours().map(|remote| (remote.link, remote.peer())).collect()
}

/// The member's neighbours as its application sees them, without the partners of a mesh.
pub fn edges(node: &Node, channel: ChannelId) -> Vec<PeerId> {
    let mesh = node.channel(channel).and_then(|member| member.parts.mesh.as_ref());
    let is_partner = |peer| mesh.is_some_and(|mesh| mesh.link_to(peer).is_some());
    node.neighbours(channel).iter().copied().filter(|&peer| !is_partner(peer)).collect()
}

pub fn connect(node: &mut Node, now: Instant, channel: ChannelId, to: Contact) -> Option<LinkId> {
    let (_, links) = node.channel_and_links(channel)?;
    links.connect(now, to)
}

/// Has the overlay take one more edge, whether or not it has room.
pub fn stretch(node: &mut Node, now: Instant, channel: ChannelId) {
    if let Some((member, _)) = node.channel_and_links(channel) {
        member.parts.overlay.take_any_edge(now);
    }
}

/// Sends any bytes as a message.
pub fn send_bytes(
    node: &mut Node,
    now: Instant,
    channel: ChannelId,
    (link, lane): (LinkId, Lane),
    body: Bytes,
) {
    if let Some((_, links)) = node.channel_and_links(channel) {
        links.send_unchecked(now, link, lane, Encoded { body, ..Encoded::default() });
    }
}

/// Sends any bytes as the frames of one packet.
pub fn send_frames(node: &mut Node, now: Instant, channel: ChannelId, link: LinkId, frames: &[u8]) {
    if let Some((_, links)) = node.channel_and_links(channel) {
        links.send_frames(now, link, frames);
    }
}
