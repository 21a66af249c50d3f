//! Doing what the mesh wants done, and telling it what the overlay and the links show.

use tracing::debug;

use super::{
    broadcast::Role,
    context::Context,
    mesh::{Action, Surroundings},
};
use crate::{
    base::{contact::Contact, identity::PeerId},
    link::Remote,
    model::event::Status,
    wire::{
        abilities::Abilities,
        broadcast::{BroadcastMessage, MeshMessage},
        message::Part,
        packet::LinkId,
    },
};

/// Shows the mesh the overlay as it is now, and carries out all that the mesh wants.
pub fn follow_overlay(cx: &mut Context<'_>) {
    let Some(mesh) = &mut cx.parts.mesh else { return };
    if !cx.state.is_excluded() {
        let overlay = &cx.parts.overlay;
        let status = overlay.status(cx.parts.broadcast.is_started());
        let surroundings = Surroundings {
            neighbours: overlay.neighbours().map(|remote| remote.contact).collect(),
            two_hops_away: overlay.two_hops_away(),
            is_complete: status == Status::FullyConnected && overlay.have_all_listed(),
        };
        mesh.set_surroundings(cx.now, surroundings);
    }
    carry_out(cx);
}

pub fn on_message(cx: &mut Context<'_>, from: Remote, message: MeshMessage) {
    if message == MeshMessage::Query {
        let contacts = cx.parts.overlay.neighbours().map(|remote| remote.contact).collect();
        return send(cx, from.link, MeshMessage::Neighbours { contacts });
    }
    let broadcast = &cx.parts.broadcast;
    let is_free = broadcast.is_started() && !broadcast.has_neighbour(from.peer());
    if let Some(mesh) = &mut cx.parts.mesh {
        return mesh.handle(cx.now, from, message, is_free);
    }
    debug!(peer = ?from.peer(), "turned down a message for the mesh: this member is not realtime");
    if let Some(answer) = answer_as_outsider(&message) {
        send(cx, from.link, answer);
    }
}

/// What a node that has no part in the mesh answers, so that nobody waits for it or counts on it.
pub fn answer_as_outsider(message: &MeshMessage) -> Option<MeshMessage> {
    match message {
        MeshMessage::Ask => Some(MeshMessage::Refuse { is_too_large: false }),
        MeshMessage::Accept => Some(MeshMessage::End),
        _ => None,
    }
}

/// Parts from `peer` at once, if it is a partner.
pub fn end_with(cx: &mut Context<'_>, peer: PeerId) {
    if let Some(mesh) = &mut cx.parts.mesh {
        mesh.end_with(cx.now, peer);
        carry_out(cx);
    }
}

pub fn end_all(cx: &mut Context<'_>) {
    if let Some(mesh) = &mut cx.parts.mesh {
        mesh.end_all(cx.now);
        carry_out(cx);
    }
}

/// Lets the mesh see whether our uplink is full, before the links are given more. Returns whether
/// that has cost us our partners.
pub fn check_uplink(cx: &mut Context<'_>) -> bool {
    let Some(mesh) = &mut cx.parts.mesh else { return false };
    mesh.check_uplink(cx.now, |link| cx.links.is_lagging(link));
    mesh.has_action()
}

fn carry_out(cx: &mut Context<'_>) {
    while let Some(action) = cx.parts.mesh.as_mut().and_then(|mesh| mesh.poll_action()) {
        match action {
            Action::Call(contact, message) => call(cx, contact, message),
            Action::Send(link, message) => send(cx, link, message),
            Action::Attach(remote) => cx.parts.attach(cx.now, cx.links, remote, Role::Partner),
            Action::Detach(link) => cx.parts.detach(cx.now, cx.links, link),
        }
    }
}

fn call(cx: &mut Context<'_>, contact: Contact, message: MeshMessage) {
    let peer = contact.peer;
    let is_unable =
        cx.links.find(peer).is_some_and(|remote| !remote.abilities.include(Abilities::MESH));
    // A loan, or an edge that is being handed over, will end soon.
    let is_attached = message == MeshMessage::Ask && cx.parts.broadcast.has_neighbour(peer);
    let is_shunned = cx.parts.guard.shuns(peer);
    let link = if is_unable || is_attached || is_shunned {
        None
    } else {
        cx.links.connect(cx.now, cx.parts.overlay.with_common_neighbours(contact))
    };
    if let Some(link) = link {
        send(cx, link, message);
    } else if let Some(mesh) = &mut cx.parts.mesh {
        debug!(?peer, is_unable, is_attached, is_shunned, "could not call a member for the mesh");
        mesh.on_failure(cx.now, peer);
    }
}

fn send(cx: &mut Context<'_>, link: LinkId, message: MeshMessage) {
    cx.send_control(link, Part::Relay { message: BroadcastMessage::Mesh { message } });
}
