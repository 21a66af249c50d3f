//! What the guard's findings mean for the rest of a member.

use tracing::debug;

use super::{
    context::Context,
    directory_reports::{DirectoryReports, Rules},
    guard::{Change, Explanation},
    letter::Letter,
    mesh_actions, overlay_actions,
    parts::Parts,
};
use crate::{
    base::time::Instant,
    link::Remote,
    model::rate_limit::RateLimit,
    wire::{message::Part, overlay::EdgeMessage},
};

/// Draws every consequence of what the guard and the broadcast have found.
pub fn enforce(cx: &mut Context<'_>) {
    let now = cx.now;
    cx.parts.guard.advance(now);
    for evidence in cx.parts.broadcast.take_evidence() {
        cx.parts.guard.on_evidence(now, evidence);
    }
    cx.parts.request_full_poll();
    let changes = cx.parts.guard.take_changes();
    if cx.state.is_excluded() {
        return;
    }

    let affects_everyone =
        changes.iter().any(|change| matches!(change, Change::AllPermissions | Change::Charter));
    let has_eviction = changes.iter().any(|change| matches!(change, Change::Evicted(_)));
    if affects_everyone {
        cx.parts.broadcast.on_rights_changed(now, None, &cx.parts.guard);
    }
    if affects_everyone || has_eviction {
        cx.parts.roster.retain(|peer| cx.parts.guard.is_member(peer));
    }
    for change in changes {
        apply_change(cx, change);
    }
    cx.reports.report_findings(now, cx.links, cx.parts);

    if let Some(exclusion) = cx.parts.guard.exclusion() {
        debug!(channel = ?cx.channel, why = ?exclusion, "this member is excluded");
        overlay_actions::say_goodbye(cx);
        cx.state.exclusion = Some(exclusion);
    }
    for neighbour in cx.parts.guard.barred_neighbours() {
        drop_barred(cx, neighbour);
    }
    overlay_actions::carry_out(cx);
}

fn apply_change(cx: &mut Context<'_>, change: Change) {
    let now = cx.now;
    let Parts { broadcast, guard, overlay, .. } = &mut *cx.parts;
    match change {
        Change::Evicted(peer) | Change::Credentials(peer) => {
            broadcast.on_rights_changed(now, Some(peer), guard);
        }
        Change::Succession(peer) => broadcast.on_succession(now, peer, guard),
        Change::Floor(origin) => {
            broadcast.ask_again_for(origin);
            broadcast.on_rights_changed(now, Some(origin.peer), guard);
        }
        Change::Charter => {
            cx.reports.choose_directory(now, cx.links, guard);
            apply_rules(now, cx.parts, cx.reports, cx.own_rate_limit);
        }
        Change::ParticipantLinkWanted(contact) => overlay.on_participant_wanted(now, contact),
        Change::EvictionToReport(..) | Change::AllPermissions => {}
    }
}

fn drop_barred(cx: &mut Context<'_>, neighbour: Remote) {
    let link = neighbour.link;
    let peer = neighbour.peer();
    debug!(channel = ?cx.channel, ?peer, "dropped a neighbour: it is barred");
    cx.parts.flush_notices(cx.now, cx.links, link);
    explain_bar(cx, neighbour);
    cx.send_control(link, Part::Overlay { message: EdgeMessage::Unlink.into() });
    cx.loans.end_with(cx.now, cx.links, cx.parts, peer);
    mesh_actions::end_with(cx, peer);
    cx.parts.overlay.expel(cx.now, link, peer);
}

/// Shows a barred peer why it is barred, if its link has room.
pub fn explain_bar(cx: &mut Context<'_>, remote: Remote) {
    if let Some(Explanation { lane, message }) = cx.parts.guard.explanation_for(remote)
        && !cx.links.is_backed_up(remote.link, lane)
    {
        let letter = Letter::without_body(remote.link, lane, Part::Guard { message });
        cx.parts.send(cx.now, cx.links, letter);
    }
}

/// Makes the overlay and the broadcast follow the charter and the directory.
pub fn apply_rules(
    now: Instant,
    parts: &mut Parts,
    reports: &DirectoryReports,
    own_rate_limit: Option<RateLimit>,
) {
    let Rules { degree, broadcast } = reports.rules();
    parts.broadcast.set_rules(now, broadcast);
    let owners_limit = parts.guard.charter().and_then(|charter| charter.articles().rate_limit());
    parts.broadcast.set_rate_limit(now, owners_limit.or(own_rate_limit));
    parts.overlay.set_terms(now, degree, parts.guard.other_participants());
}
