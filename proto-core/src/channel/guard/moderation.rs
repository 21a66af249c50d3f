//! Working out what the owner and the moderators sign: where a lost right ends, and how far a floor
//! goes.

use alloc::vec::Vec;

use super::{notice_log::FloorRequest, permissions::Permissions};
use crate::{
    base::identity::{Identity, PeerId},
    model::{charter::Charter, error::GuardError, terms::Terms},
    wire::{
        bundle::Origin,
        codec::{MAX_LIST, MAX_VARINT},
        guard::{Articles, Cut, Grant},
    },
};

/// Signs the next version of the charter. `heard` gives each origin with its last message here, the
/// most recently active first.
pub fn next_charter(
    permissions: &Permissions,
    owner: &Identity,
    terms: Terms,
    heard: Vec<Cut>,
) -> Result<Charter, GuardError> {
    let old = permissions.articles().ok_or(GuardError::NotOwned)?;
    if old.owner != owner.peer_id() {
        return Err(GuardError::NotOwner);
    }
    let cuts_for = |new: &Articles| cuts(permissions, old, new, heard);
    let charter = Charter::sign(permissions.unruled_id, owner, old.version + 1, terms, cuts_for)?;
    Ok(charter)
}

/// The last message that counts of each origin that `new` silences.
fn cuts(permissions: &Permissions, old: &Articles, new: &Articles, heard: Vec<Cut>) -> Vec<Cut> {
    let may_publish =
        |articles, peer| permissions.may_publish(permissions.unruled_id, articles, peer);
    // Until an epoch has signed that it is the live one, it is heard only as far as its cut.
    let all_must_sign = new.has_one_epoch_per_key() && !old.has_one_epoch_per_key();
    let needs_new_cut = |origin: Origin| {
        let peer = origin.peer;
        let loses_grant = permissions.notices.grant(origin).is_some_and(|grant| {
            old.is_moderator(grant.moderator) && !new.is_moderator(grant.moderator)
        });
        let was_heard = may_publish(old, peer) || loses_grant;
        let is_silenced = all_must_sign || !may_publish(new, peer);
        let ban_changes = new.is_banned(peer) != old.is_banned(peer);
        is_silenced && (was_heard || ban_changes)
    };
    let still_holds = |cut: &Cut| {
        (new.has_one_epoch_per_key() || !may_publish(new, cut.origin.peer))
            && !needs_new_cut(cut.origin)
    };
    let fresh = heard.into_iter().filter(|cut| needs_new_cut(cut.origin));
    let kept = old.origin_cuts().filter(still_holds);
    fresh.chain(kept).take(MAX_LIST / 2).collect()
}

/// The grants that let `peer` publish `messages` more. With no messages, they take the floor back
/// from each of its epochs. `last_heard` gives an origin's last message here.
pub fn grants(
    permissions: &Permissions,
    moderator: PeerId,
    peer: PeerId,
    messages: u64,
    last_heard: impl Fn(Origin) -> u64,
) -> Result<Vec<Grant>, GuardError> {
    let articles = permissions.articles().ok_or(GuardError::NotOwned)?;
    if !permissions.is_moderator(articles, moderator) {
        return Err(GuardError::NotModerator);
    }
    let notices = &permissions.notices;
    let most_ever_allowed = |origin| {
        let was_participant = articles.cuts.iter().any(|cut| cut.origin == origin);
        if was_participant {
            return MAX_VARINT;
        }
        notices.grant(origin).map_or(0, |grant| grant.through.max(grant.reached))
    };
    let new_grant = |origin, through| {
        let serial = match notices.grant(origin) {
            Some(old) if old.version == articles.version => old.serial + 1,
            _ => 1,
        };
        let reached = most_ever_allowed(origin);
        Grant { moderator, origin, version: articles.version, serial, through, reached }
    };

    let mut grants = Vec::new();
    if messages == 0 {
        for old in notices.grants_to(peer) {
            grants.push(new_grant(old.origin, old.through.min(last_heard(old.origin))));
        }
        if grants.is_empty() {
            return Err(GuardError::NotGranted);
        }
    } else {
        let FloorRequest { origin, published } =
            notices.floor_request(peer).ok_or(GuardError::NotAsked)?;
        // What the spectator says that it has published counts only as far as it was ever allowed.
        let start = last_heard(origin).max(published.min(most_ever_allowed(origin)));
        grants.push(new_grant(origin, start.saturating_add(messages).min(MAX_VARINT)));
    }
    Ok(grants)
}
