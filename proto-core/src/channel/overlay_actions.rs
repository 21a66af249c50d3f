//! Doing what the overlay wants done, and keeping the member's state in step with it.

use alloc::vec::Vec;
use core::time::Duration;

use tracing::debug;

use super::{
    broadcast::Role,
    context::Context,
    mesh_actions,
    overlay::{Action, Target},
};
use crate::{
    link::{Lane, Obstacle, Remote},
    model::event::Status,
    wire::{message::Part, overlay::OverlayMessage},
};

/// A seeker that has been silent for longer is dialled again.
const JUST_HEARD: Duration = Duration::from_secs(1);

/// Carries out every action that the overlay has. Those of an excluded member are dropped.
pub fn carry_out(cx: &mut Context<'_>) {
    while let Some(action) = cx.parts.overlay.poll_action() {
        if cx.state.is_excluded() {
            continue;
        }
        match action {
            Action::Send(target, message) => send(cx, target, message),
            Action::Attach(remote) => attach(cx, remote),
            Action::Detach(link) => cx.parts.detach(cx.now, cx.links, link),
            Action::Left(peer) => cx.parts.broadcast.on_left(cx.now, peer),
            Action::VisitRing(visit) => cx.deferred.ring_visits.push(visit),
            Action::AskForParticipant => cx.deferred.wants_participant_link = true,
            Action::Found => cx.parts.broadcast.set_founder(),
            Action::Compare(stranger) => {
                if let Some(message) = cx.parts.broadcast.compare_with(cx.now, stranger) {
                    cx.send_control(stranger.link, Part::Relay { message });
                }
            }
        }
    }
    mesh_actions::follow_overlay(cx);
    update_neighbours(cx);
    update_status(cx);
}

/// Takes leave of the directory, the loans, the partners and the neighbours.
pub fn say_goodbye(cx: &mut Context<'_>) {
    cx.reports.stop(cx.now, cx.links);
    cx.loans.end_all(cx.now, cx.links, cx.parts);
    mesh_actions::end_all(cx);
    let edges: Vec<_> = cx.parts.overlay.neighbours().map(|remote| remote.link).collect();
    for link in edges {
        cx.parts.flush_notices(cx.now, cx.links, link);
        if let Some(message) = cx.parts.roster.poll_own(cx.now, link) {
            cx.send_control(link, Part::Roster { message });
        }
    }
    cx.parts.overlay.leave();
    carry_out(cx);
}

fn send(cx: &mut Context<'_>, target: Target, message: OverlayMessage) {
    let now = cx.now;
    let link = match target {
        Target::Link(link) => Some(link),
        // The peer may have been silent only because a line was down, and its next datagram may be
        // many minutes away.
        Target::Contact(to) if cx.links.amplification.is_rationed(to.addr) => {
            cx.links.connect(now, cx.parts.overlay.with_common_neighbours(to))
        }
        // A seeker may have just restarted, and so lost the link that we have.
        Target::Contact(to) if message.is_for_seeker() => {
            cx.links.connect_if_silent(now, to, JUST_HEARD)
        }
        Target::Contact(to) => cx.links.connect(now, to),
        Target::Address(addr) => cx.links.connect(now, addr),
    };
    let Some(link) = link else {
        debug!(channel = ?cx.channel, ?target, "dropped an overlay message: cannot dial");
        if let Target::Address(addr) = target {
            cx.parts.overlay.on_unreachable(now, addr, Obstacle::Silence);
        }
        return;
    };
    // A message that only passes through must not cost two honest members their link.
    if message.is_passing() && cx.links.is_backed_up(link, Lane::Control) {
        debug!(channel = ?cx.channel, ?link, "dropped an overlay message: the link is backed up");
        return;
    }
    cx.send_control(link, Part::Overlay { message });
}

fn attach(cx: &mut Context<'_>, remote: Remote) {
    cx.loans.end_with(cx.now, cx.links, cx.parts, remote.peer());
    // To the application, a partner that becomes a neighbour has been one all along.
    let partners_account = cx.parts.directs.suspend(remote.link);
    mesh_actions::end_with(cx, remote.peer());
    cx.parts.attach(cx.now, cx.links, remote, Role::Neighbour);
    if let Some(account) = partners_account {
        cx.parts.directs.resume(remote.link, account);
    }
}

/// The directory is told of the overlay alone. To the application, partners are neighbours too.
fn update_neighbours(cx: &mut Context<'_>) {
    cx.state.clear_neighbours();
    if cx.parts.broadcast.is_started() {
        cx.parts.overlay.set_member();
        for remote in cx.parts.overlay.neighbours() {
            cx.state.add_neighbour(remote);
        }
    }
    cx.reports.report_links(cx.now, cx.state, &cx.parts.overlay);
    if let Some(mesh) = &cx.parts.mesh {
        for remote in mesh.links().filter_map(|link| cx.links.remote(link)) {
            cx.state.add_neighbour(remote);
        }
    }
}

fn update_status(cx: &mut Context<'_>) {
    let status = match cx.state.exclusion {
        Some(exclusion) => Status::Excluded(exclusion),
        None => cx.parts.overlay.status(cx.parts.broadcast.is_started()),
    };
    if cx.state.status != status {
        debug!(channel = ?cx.channel, %status);
        cx.state.status = status;
    }
}
