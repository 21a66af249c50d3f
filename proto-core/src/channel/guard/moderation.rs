//! Working out what the owner and the moderators sign: where a lost right ends, and how far a floor goes.

use alloc::vec::Vec;

use super::notice_check::Court;
use crate::{
    base::{identity::PeerId, ids::ChannelId},
    model::{charter::Charter, error::GuardError},
    wire::{
        bundle::Origin,
        codec::{MAX_LIST, MAX_VARINT},
        guard::{Articles, Cut, Grant},
    },
};

/// The last message that counts of each origin that `new` silences. `heard` gives each origin with its last
/// message here, the most recently active first.
pub fn cuts(
    court: &Court,
    id: ChannelId,
    old: &Articles,
    new: &Articles,
    heard: Vec<Cut>,
) -> Vec<Cut> {
    let loses = |origin @ Origin { peer, .. }| {
        let was_granted = court.grant(origin).is_some_and(|grant| {
            old.is_moderator(grant.moderator) && !new.is_moderator(grant.moderator)
        });
        let had_voice = court.has_voice(id, old, peer) || was_granted;
        // Until an epoch has signed that it is the live one, it is heard only as far as this says.
        let must_sign = new.has_one_epoch_per_key() && !old.has_one_epoch_per_key();
        (must_sign || !court.has_voice(id, new, peer))
            && (had_voice || new.is_banned(peer) != old.is_banned(peer))
    };
    let still_holds = |cut: &Cut| {
        (new.has_one_epoch_per_key() || !court.has_voice(id, new, cut.origin.peer))
            && !loses(cut.origin)
    };
    let fresh = heard.into_iter().filter(|cut| loses(cut.origin));
    fresh.chain(old.origin_cuts().filter(still_holds)).take(MAX_LIST / 2).collect()
}

/// With no messages, they take the floor back. `heard` gives an origin's last message here.
pub fn grants(
    court: &Court,
    moderator: PeerId,
    (peer, messages): (PeerId, u64),
    heard: impl Fn(Origin) -> u64,
) -> Result<Vec<Grant>, GuardError> {
    let articles = court.charter.as_ref().map(Charter::articles).ok_or(GuardError::NotOwned)?;
    if !court.is_moderator(articles, moderator) {
        return Err(GuardError::NotModerator);
    }
    let reached = |origin| {
        let was_participant = articles.cuts.iter().any(|cut| cut.origin == origin);
        let granted = court.grant(origin).map_or(0, |grant| grant.through.max(grant.reached));
        if was_participant { MAX_VARINT } else { granted }
    };
    let ends: Vec<_> = if messages == 0 {
        court
            .grants_to(peer)
            .iter()
            .map(|grant| (grant.origin, grant.through.min(heard(grant.origin))))
            .collect()
    } else {
        // What it says that it has published counts only as far as it was ever allowed to.
        let (origin, published) = court.floor_request(peer).ok_or(GuardError::NotAsked)?;
        let start = heard(origin).max(published.min(reached(origin)));
        [(origin, start.saturating_add(messages).min(MAX_VARINT))].into()
    };
    let grant = |(origin, through)| {
        let serial = court
            .grant(origin)
            .filter(|old| old.version == articles.version)
            .map_or(1, |old| old.serial + 1);
        Grant {
            moderator,
            origin,
            version: articles.version,
            serial,
            through,
            reached: reached(origin),
        }
    };
    let grants: Vec<_> = ends.into_iter().map(grant).collect();
    if grants.is_empty() {
        return Err(GuardError::NotGranted);
    }
    Ok(grants)
}
