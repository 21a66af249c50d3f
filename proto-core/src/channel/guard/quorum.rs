//! Counting alerts as votes, where the charter sets a quorum that evicts.

use alloc::collections::BTreeSet;

use super::{change::Change, evictions::EvictionReason, permissions::Permissions};
use crate::{
    base::{identity::PeerId, time::Instant},
    model::eviction::Cause,
    wire::guard::Accusation,
};

/// In whose name an alert counts toward a quorum. All keys that share a ticket have one vote.
pub fn voter(permissions: &Permissions, now: Instant, alert: &Accusation) -> Option<PeerId> {
    let articles = permissions.articles()?;
    let voter = if articles.names(alert.witness) {
        alert.witness
    } else {
        let ticket = &alert.pass.as_ref()?.ticket;
        // Only the owner's tickets vote, since a moderator could otherwise make a quorum by itself.
        if ticket.issuer != articles.owner || ticket.expires <= permissions.clock.unix_ms_at(now) {
            return None;
        }
        ticket.holder
    };
    let is_excluded = articles.is_banned(voter)
        || articles.is_banned(alert.witness)
        || permissions.evictions.contains(alert.witness);
    if is_excluded { None } else { Some(voter) }
}

/// Evicts `accused` if a quorum has raised alerts against it. The owner cannot be outvoted.
pub fn count_votes(permissions: &mut Permissions, now: Instant, accused: PeerId) {
    let Some(articles) = permissions.articles() else { return };
    if articles.quorum == 0 {
        return;
    }
    let alerts = permissions.notices.alerts_against(accused);
    let voters: BTreeSet<_> = alerts.filter_map(|alert| voter(permissions, now, alert)).collect();
    if voters.len() >= usize::from(articles.quorum)
        && accused != articles.owner
        && !permissions.evictions.contains(accused)
    {
        permissions.evict(accused, EvictionReason::Outvoted);
        permissions.changes.push(Change::EvictionToReport(accused, Cause::Quorum));
    }
}

/// Applies a new charter's quorum to the alerts so far, as a newcomer would.
pub fn recount(permissions: &mut Permissions, now: Instant) {
    let all_accused: BTreeSet<_> =
        permissions.notices.alerts().map(|alert| alert.accused).collect();
    for accused in all_accused {
        count_votes(permissions, now, accused);
    }
}
