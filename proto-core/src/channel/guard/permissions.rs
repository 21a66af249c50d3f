//! Who is let into a channel and who is heard in it, by its charter, its evictions and each key's
//! credentials.

use alloc::{boxed::Box, collections::BTreeSet, vec::Vec};

use tracing::debug;

use super::{
    change::Change,
    charter_with_pass::CharterWithPass,
    credentials::Credentials,
    evictions::{EvictionReason, Evictions},
    notice_log::NoticeLog,
    wall_clock::WallClock,
};
use crate::{
    base::{identity::PeerId, ids::ChannelId, time::Instant},
    model::{channel_spec::ChannelSpec, charter::Charter, exclusion::Exclusion},
    wire::{
        bundle::Origin,
        guard::{Admission, Articles, Cut, Pass},
    },
};

/// For so many ms after a ticket has expired, what its holder published is still taken, since a
/// member that has fallen behind is owed it. It is as long as logs keep a message by default.
const GRACE_MS: u64 = 600_000;

/// All the facts that a member has accepted about who may do what, and the answers that follow.
pub struct Permissions {
    pub me: Origin,
    /// The id that notices and successions are signed for.
    pub channel: ChannelId,
    /// The channel's id before its rule is mixed in. Charters and passes are signed for it.
    pub unruled_id: ChannelId,
    pub charter: Option<Charter>,
    /// This member's pass under `charter`.
    pub own_pass: Option<Box<Pass>>,
    /// The charters of the channels that this one is inside.
    pub parents: Vec<CharterWithPass>,
    pub clock: WallClock,
    /// The latest time that the guard has been told.
    pub now: Instant,
    pub notices: NoticeLog,
    pub evictions: Evictions,
    pub credentials: Credentials,
    /// What the rest of the member has yet to act on.
    pub changes: Vec<Change>,
}

impl Permissions {
    pub fn new(
        clock: WallClock,
        spec: &ChannelSpec,
        me: Origin,
        own_pass: Option<Box<Pass>>,
    ) -> Self {
        Self {
            me,
            channel: spec.id(),
            unruled_id: spec.unruled_id(),
            charter: spec.charter.clone(),
            own_pass,
            parents: Vec::new(),
            clock,
            now: clock.read_at,
            notices: NoticeLog::default(),
            evictions: Evictions::new(),
            credentials: Credentials::default(),
            changes: Vec::new(),
        }
    }

    /// The time of day, in ms from the Unix epoch.
    pub fn unix_ms(&self) -> u64 {
        self.clock.unix_ms_at(self.now)
    }

    /// What the channel's own charter says.
    pub fn articles(&self) -> Option<&Articles> {
        self.charter.as_ref().map(|charter| &charter.articles().content)
    }

    /// The charters that say who is let in: the channel's own, and then its parents'.
    pub fn charters(&self) -> impl Iterator<Item = &Charter> {
        self.charter.iter().chain(self.parents.iter().map(|parent| &parent.charter))
    }

    /// Copies of the [`charters`](Self::charters), each with this member's pass.
    pub fn charters_with_passes(&self) -> Vec<CharterWithPass> {
        let own = self
            .charter
            .clone()
            .map(|charter| CharterWithPass { charter, pass: self.own_pass.clone() });
        own.into_iter().chain(self.parents.iter().cloned()).collect()
    }

    pub fn evict(&mut self, peer: PeerId, reason: EvictionReason) {
        debug!(?peer, why = ?reason.exclusion(), "evicted a peer");
        self.evictions.insert(peer, reason);
        self.changes.push(Change::Evicted(peer));
        // The tickets, grants and referrals that the peer has signed lose their force too.
        let may_rely_on_peer = |charter: &Charter| {
            charter.articles().is_invited_only || charter.articles().is_moderator(peer)
        };
        if self.charters().any(may_rely_on_peer) {
            self.changes.push(Change::AllPermissions);
        }
    }

    /// Whether `peer`'s tickets and grants count. The owner's always do, since the owner cannot be
    /// replaced.
    pub fn is_moderator(&self, articles: &Articles, peer: PeerId) -> bool {
        peer == articles.owner || (articles.is_moderator(peer) && !self.evictions.contains(peer))
    }

    /// Whether the owner or a moderator chose this very key, so that it is not one of many made up.
    pub fn is_trusted(&self, peer: PeerId, pass: Option<&Pass>) -> bool {
        let Some(articles) = self.articles() else { return false };
        let is_personal =
            |pass: &Pass| !pass.ticket.is_bearer && self.is_moderator(articles, pass.ticket.issuer);
        articles.names(peer) || pass.is_some_and(is_personal)
    }

    /// Why `peer` may not come into this channel now, given a pass that is genuine.
    pub fn objection(&self, peer: PeerId, pass: Option<&Pass>) -> Option<Exclusion> {
        if let Some(reason) = self.evictions.get(peer) {
            return Some(reason.exclusion());
        }
        let articles = self.articles()?;
        if articles.is_closed {
            return Some(Exclusion::Closed);
        }
        self.objection_under(articles, peer, pass, self.unix_ms())
    }

    /// Why `peer` may not come in at the time of day `unix_ms`, given a pass that is genuine.
    fn objection_under(
        &self,
        articles: &Articles,
        peer: PeerId,
        pass: Option<&Pass>,
        unix_ms: u64,
    ) -> Option<Exclusion> {
        if let Some(reason) = self.evictions.get(peer) {
            return Some(reason.exclusion());
        }
        articles.objection(peer, pass, unix_ms, |issuer| self.is_moderator(articles, issuer))
    }

    /// Why a channel that this one is inside does not let `peer` in. Shutting that channel down does
    /// not count.
    pub fn parents_objection(&self, peer: PeerId) -> Option<Exclusion> {
        self.parents.iter().find_map(|parent| self.objection_of(parent, peer))
    }

    fn objection_of(&self, parent: &CharterWithPass, peer: PeerId) -> Option<Exclusion> {
        let articles = parent.charter.articles();
        let pass = if peer == self.me.peer {
            parent.pass.as_deref()
        } else {
            match self.credentials.admission(parent.charter.id(), peer) {
                Some(Admission::Ticket { pass }) => Some(&**pass),
                Some(referral)
                    if !articles.is_banned(peer) && self.has_force(articles, referral) =>
                {
                    return None;
                }
                _ => None,
            }
        };
        self.objection_under(articles, peer, pass, self.unix_ms())
    }

    /// Whether a genuine admission lets its key in now.
    pub fn has_force(&self, articles: &Articles, admission: &Admission) -> bool {
        self.has_force_at(articles, admission, self.unix_ms())
    }

    /// The same, but a ticket that has expired within [`GRACE_MS`] still counts.
    pub fn has_force_with_grace(&self, articles: &Articles, admission: &Admission) -> bool {
        self.has_force_at(articles, admission, self.unix_ms().saturating_sub(GRACE_MS))
    }

    fn has_force_at(&self, articles: &Articles, admission: &Admission, unix_ms: u64) -> bool {
        match admission {
            Admission::Ticket { pass } => {
                let is_moderator = |issuer| self.is_moderator(articles, issuer);
                articles.objection(pass.member, Some(pass), unix_ms, is_moderator).is_none()
            }
            Admission::Referral { referral } => {
                let referrer = referral.witness;
                let referrer_pass = referral.pass.as_deref();
                articles.admits_first_release()
                    && self.objection_under(articles, referrer, referrer_pass, unix_ms).is_none()
                    && !articles.is_banned(referral.via)
                    && !self.evictions.contains(referral.via)
            }
        }
    }

    /// Whether `peer` needs no invitation, or has been shown to have one. `articles` are signed for
    /// `id`.
    pub fn is_admitted(&self, id: ChannelId, articles: &Articles, peer: PeerId) -> bool {
        if !articles.is_invited_only || articles.names(peer) {
            return true;
        }
        let admission = self.credentials.admission(id, peer);
        admission.is_some_and(|admission| self.has_force_with_grace(articles, admission))
    }

    /// Whether `peer` is let in, as far as can be told with no link to it.
    pub fn is_member(&self, peer: PeerId) -> bool {
        let lets_in = |charter: &Charter| {
            !charter.articles().is_banned(peer)
                && self.is_admitted(charter.id(), charter.articles(), peer)
        };
        !self.evictions.contains(peer) && self.charters().all(lets_in)
    }

    /// Whether `peer` has yet to show by what right it is in a channel that this one is inside.
    pub fn lacks_parents_admission(&self, peer: PeerId) -> bool {
        let mut charters = self.parents.iter().map(|parent| &parent.charter);
        charters.any(|charter| !self.is_admitted(charter.id(), charter.articles(), peer))
    }

    /// The other participants, if this member is one among spectators.
    pub fn other_participants(&self) -> BTreeSet<PeerId> {
        let me = self.me.peer;
        let Some(articles) = self.articles() else { return BTreeSet::new() };
        if !articles.has_spectators || !articles.names(me) {
            return BTreeSet::new();
        }
        let Articles { participants, moderators, owner, .. } = articles;
        let listed = participants.iter().chain(moderators).chain([owner]);
        listed.copied().filter(|&peer| articles.names(peer) && peer != me).collect()
    }

    /// Whether `peer` may publish without being given the floor.
    pub fn may_publish(&self, id: ChannelId, articles: &Articles, peer: PeerId) -> bool {
        articles.may_publish(peer) && (peer == self.me.peer || self.is_admitted(id, articles, peer))
    }

    fn parent_lets_publish(&self, parent: &Charter, peer: PeerId) -> bool {
        let articles = parent.articles();
        !articles.is_banned(peer)
            && (articles.may_publish(peer) || !articles.has_roles_in_sub_channels())
            && (peer == self.me.peer || self.is_admitted(parent.id(), articles, peer))
    }

    /// The number of the last message of `origin` that may be taken. `u64::MAX` means no limit.
    pub fn limit(&self, origin: Origin) -> u64 {
        let peer = origin.peer;
        if !self.parents.iter().all(|parent| self.parent_lets_publish(&parent.charter, peer)) {
            return 0;
        }
        let by_eviction = self.evictions.get(peer).map_or(u64::MAX, |reason| reason.limit(origin));
        by_eviction.min(self.limit_by_succession(origin)).min(self.limit_by_role(origin))
    }

    /// Where the charter allows each key one live epoch, the key's other epochs have a last message.
    fn limit_by_succession(&self, origin: Origin) -> u64 {
        let Some(articles) = self.articles() else { return u64::MAX };
        if !articles.has_one_epoch_per_key() || origin == self.me {
            return u64::MAX;
        }
        let is_of_origin = |cut: &Cut| cut.origin == origin;
        let cut = match self.credentials.succession(origin.peer) {
            Some(succession) if succession.origin == origin => return u64::MAX,
            Some(succession) => succession.cuts.iter().copied().find(is_of_origin),
            // This member's earlier epochs go on until it has said where they end.
            None if origin.peer == self.me.peer => return u64::MAX,
            None => articles.origin_cuts().find(is_of_origin),
        };
        cut.map_or(0, |cut| cut.through)
    }

    /// A peer that may not publish is heard up to where it lost that right, or as far as it has
    /// been given the floor.
    fn limit_by_role(&self, origin: Origin) -> u64 {
        let Some(charter) = &self.charter else { return u64::MAX };
        let articles = charter.articles();
        if self.may_publish(charter.id(), articles, origin.peer) {
            return u64::MAX;
        }
        let cut = articles.origin_cuts().find(|cut| cut.origin == origin);
        let grant = self.notices.grant(origin).filter(|grant| {
            self.is_moderator(articles, grant.moderator) && !articles.is_banned(origin.peer)
        });
        let by_cut = cut.map_or(0, |cut| cut.through);
        let by_grant = grant.map_or(0, |grant| grant.through);
        by_cut.max(by_grant)
    }

    /// The pass by which `peer` is in this channel, if that has been shown.
    pub fn pass_of(&self, peer: PeerId) -> Option<&Pass> {
        self.pass_under(self.charter.as_ref()?, peer)
    }

    pub fn pass_under(&self, charter: &Charter, peer: PeerId) -> Option<&Pass> {
        match self.credentials.admission(charter.id(), peer)? {
            Admission::Ticket { pass } => Some(pass),
            Admission::Referral { .. } => None,
        }
    }

    /// Whether `peer` would be heard under `charter` if only a member referred it.
    pub fn needs_referral(&self, charter: &Charter, peer: PeerId) -> bool {
        let articles = charter.articles();
        if self.is_admitted(charter.id(), articles, peer) {
            return false;
        }
        // A referral must not bring back a key whose ticket has been withdrawn.
        let pass = self.pass_under(charter, peer);
        pass.is_none_or(|pass| !articles.is_banned(pass.ticket.holder))
    }
}
