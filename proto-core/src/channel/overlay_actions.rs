//! Doing what the overlay wants done, and keeping the member's state in step with it.

use alloc::vec::Vec;
use core::time::Duration;

use tracing::debug;

use super::{
    broadcast::Role,
    context::Context,
    overlay::{Action, Target},
};
use crate::{
    link::{Lane, Obstacle, Remote},
    model::event::Status,
    wire::{message::Part, overlay::OverlayMessage, packet::LinkId},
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
            Action::Detach(link) => detach(cx, link),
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
    update_neighbours(cx);
    cx.reports.report_links(cx.now, cx.state, &cx.parts.overlay);
    update_status(cx);
}

/// Takes leave of the directory, the loans and the neighbours.
pub fn say_goodbye(cx: &mut Context<'_>) {
    cx.reports.stop(cx.now, cx.links);
    cx.loans.end_all(cx.now, cx.links, cx.parts);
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
    cx.links.hold(remote.link);
    cx.parts.broadcast.attach(cx.now, remote, Role::Neighbour);
    cx.parts.roster.attach(remote.link);
    cx.parts.guard.attach(remote);
    cx.parts.directs.attach(remote.link);
    cx.parts.request_full_poll();
}

fn detach(cx: &mut Context<'_>, link: LinkId) {
    cx.links.release(link);
    cx.parts.broadcast.detach(cx.now, link);
    cx.parts.roster.detach(link);
    cx.parts.guard.detach(link);
    cx.parts.directs.detach(link);
}

fn update_neighbours(cx: &mut Context<'_>) {
    cx.state.neighbours.clear();
    cx.state.relayed.clear();
    if !cx.parts.broadcast.is_started() {
        return;
    }
    cx.parts.overlay.set_member();
    for remote in cx.parts.overlay.neighbours() {
        cx.state.neighbours.push(remote.peer());
        if remote.addr.is_none() {
            cx.state.relayed.push(remote.peer());
        }
    }
    cx.state.neighbours.sort_unstable();
    cx.state.relayed.sort_unstable();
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
