//! Handing each message that arrives to the part that it is for, unless its sender is barred.

use bytes::Bytes;
use tracing::{debug, debug_span};

use super::{context::Context, enforcement, mesh_actions, overlay::outsider, overlay_actions};
use crate::{
    base::identity::Identity,
    link::{Lane, Remote},
    model::{channel_rules::check_degree, directory::News},
    wire::{
        broadcast::{BroadcastMessage, MeshMessage},
        directory::{Orders, ToMember},
        directory_values::Fate,
        message::Part,
        overlay::{OverlayMessage, Standing},
        packet::LinkId,
        roster::{Note, RosterMessage},
        violation::Violation,
    },
};

/// Whether `part` could be the answer of a peer that is outside the channel.
pub fn is_outsiders_answer(part: &Part) -> bool {
    match part {
        Part::Overlay { message } => outsider::is_answer(message),
        Part::Relay { message: BroadcastMessage::Mesh { message } } => {
            matches!(message, MeshMessage::Refuse { is_too_large: false } | MeshMessage::End)
        }
        _ => false,
    }
}

/// What a node that is not in the channel answers, so that nobody waits for it.
pub fn answer_as_outsider(part: &Part) -> Option<Part> {
    match part {
        Part::Overlay { message } => Some(Part::Overlay { message: outsider::answer(message)? }),
        Part::Relay { message: BroadcastMessage::Mesh { message } } => {
            let message = mesh_actions::answer_as_outsider(message)?;
            Some(Part::Relay { message: BroadcastMessage::Mesh { message } })
        }
        _ => None,
    }
}

pub fn on_message(
    cx: &mut Context<'_>,
    identity: &Identity,
    from: Remote,
    part: Part,
    body: Bytes,
) -> Result<(), Violation> {
    let now = cx.now;
    let guard = &mut cx.parts.guard;
    guard.advance(now);
    if part.is_request() {
        guard.on_request(now, from.link)?;
    }
    let is_heard = is_outsiders_answer(&part) || !guard.is_barred(from);
    if is_heard && guard.needs_referrals(from) {
        guard.refer_authors(identity, from, &part);
        if guard.has_changes() {
            enforcement::enforce(cx);
        }
    }
    match part {
        // Even a barred peer's message may hold the pass or the charter that lets it in.
        Part::Guard { message } => {
            cx.parts.guard.handle(now, from, message)?;
            enforcement::enforce(cx);
        }
        _ if !is_heard || cx.state.is_excluded() => {
            debug!(
                channel = ?cx.channel,
                peer = ?from.peer(),
                is_barred = !is_heard,
                "dropped a message: its sender is barred, or this member is excluded"
            );
            turn_away(cx, from, &part);
        }
        Part::Overlay { message } => on_overlay_message(cx, from, message),
        Part::Relay { message: BroadcastMessage::Compare } => {
            let message = cx.parts.broadcast.show(now);
            cx.send_control(from.link, Part::Relay { message });
        }
        Part::Relay { message: BroadcastMessage::Loan { message } } => {
            cx.loans.handle(now, cx.links, cx.parts, from, message);
        }
        Part::Relay { message: BroadcastMessage::Mesh { message } } => {
            mesh_actions::on_message(cx, from, message);
            overlay_actions::carry_out(cx);
        }
        Part::Relay { message } => on_broadcast_message(cx, from, message, body)?,
        Part::Roster { message } => on_roster_message(cx, from, message)?,
        Part::Direct { message } => {
            cx.parts.directs.handle(from, message, body)?;
            cx.parts.request_full_poll();
        }
    }
    Ok(())
}

/// Answers a peer that is barred, or any peer if we are out ourselves, so that it does not wait.
fn turn_away(cx: &mut Context<'_>, from: Remote, part: &Part) {
    let Some(mut answer) = answer_as_outsider(part) else { return };
    if let Part::Overlay { message: OverlayMessage::Answer { standing, .. } } = &mut answer
        && cx.parts.guard.is_barred(from)
    {
        *standing = Standing::Barred;
        enforcement::explain_bar(cx, from);
    }
    cx.send_control(from.link, answer);
}

fn on_overlay_message(cx: &mut Context<'_>, from: Remote, message: OverlayMessage) {
    let _span = debug_span!("channel", id = ?cx.channel).entered();
    let bars_us = matches!(message, OverlayMessage::Answer { standing: Standing::Barred, .. });
    // Our charter may be newer than the peer's, and let us in.
    if bars_us
        && cx.state.neighbours.is_empty()
        && let Some(charter) = cx.parts.guard.charter_message()
        && !cx.links.is_backed_up(from.link, Lane::Control)
    {
        debug!(peer = ?from.peer(), "showing our charter to a member that bars us");
        cx.send_control(from.link, Part::Guard { message: charter });
    }
    cx.parts.overlay.handle(cx.now, from, message);
    overlay_actions::carry_out(cx);
}

fn on_broadcast_message(
    cx: &mut Context<'_>,
    from: Remote,
    message: BroadcastMessage,
    body: Bytes,
) -> Result<(), Violation> {
    let now = cx.now;
    let was_started = cx.parts.broadcast.is_started();
    if let Some(hops) = cx.parts.broadcast.handle(now, from, message, body, &cx.parts.guard)? {
        cx.parts.overlay.diameter.observe(now, hops);
    }
    if let Some(holder) = cx.parts.broadcast.take_holder() {
        cx.loans.borrow_from(now, cx.links, cx.parts, holder);
    }
    if cx.parts.broadcast.has_evidence() {
        enforcement::enforce(cx);
    } else if !was_started {
        // The message may have started the broadcast, which changes the member's status.
        overlay_actions::carry_out(cx);
    }
    Ok(())
}

fn on_roster_message(
    cx: &mut Context<'_>,
    from: Remote,
    message: RosterMessage,
) -> Result<(), Violation> {
    let RosterMessage::Note { note: Note { origin, .. }, .. } = message;
    if !cx.parts.guard.is_member(origin.peer) {
        debug!(author = ?origin.peer, "dropped the note of a peer that is not let in");
        return Ok(());
    }
    let is_trusted = cx.parts.guard.is_trusted(origin.peer);
    cx.parts.roster.handle(cx.now, from, message, is_trusted)?;
    cx.parts.request_full_poll();
    Ok(())
}

pub fn on_directory_message(cx: &mut Context<'_>, link: LinkId, message: ToMember) {
    let now = cx.now;
    let Some(reporter) = &mut cx.reports.reporter else { return };
    match message {
        ToMember::Welcome { members, is_restricted } => {
            if !reporter.is_listed() {
                cx.parts.guard.report_again();
                cx.parts.overlay.on_directory_members(now, &members);
            }
            reporter.on_welcome(now, link, is_restricted);
            cx.reports.report_findings(now, cx.links, cx.parts);
        }
        ToMember::Refused { why } => reporter.on_failure(now, why),
        ToMember::Ping => reporter.report_by(now),
        ToMember::Checked { peer, fate } => {
            reporter.announce(News::Checked(peer, fate));
            if fate == Fate::Gone {
                cx.parts.overlay.on_gone(peer);
            }
        }
        ToMember::Bridge { to } => cx.parts.overlay.on_foreign_member(now, to),
        ToMember::Orders { orders } => on_orders(cx, orders),
    }
    overlay_actions::carry_out(cx);
}

fn on_orders(cx: &mut Context<'_>, mut orders: Orders) {
    if let Some(degree) = orders.degree
        && check_degree(degree.into()).is_err()
    {
        debug!(channel = ?cx.channel, degree, "dropped the directory's degree: out of range");
        orders.degree = None;
    }
    for peer in core::mem::take(&mut orders.expelled) {
        cx.parts.guard.expel(peer);
    }
    let old_rules = cx.reports.rules();
    if let Some(reporter) = &mut cx.reports.reporter {
        reporter.orders = orders;
    }
    let rules = cx.reports.rules();
    if rules != old_rules {
        let degree = rules.degree;
        let redundancy_lists = rules.broadcast.redundancy_lists;
        debug!(channel = ?cx.channel, degree, redundancy_lists, "the directory set new rules");
        enforcement::apply_rules(cx.now, cx.parts, cx.reports, cx.own_rate_limit);
        if let Some(reporter) = &mut cx.reports.reporter {
            reporter.announce(News::Ordered { degree, redundancy_lists });
        }
    }
    enforcement::enforce(cx);
}
