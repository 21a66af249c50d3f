//! Who is let into a channel and who is heard in it, by its charter, its verdicts and each key's credentials.

use alloc::boxed::Box;

use tracing::debug;

use super::{
    Change,
    credentials::{Entry, Purpose},
    evictions::Verdict,
    notice_check::Court,
};
use crate::{
    base::{identity::PeerId, ids::ChannelId},
    model::{charter::Charter, exclusion::Exclusion},
    wire::{
        bundle::Origin,
        guard::{Admission, Articles, GuardMessage, Pass},
        violation::Violation,
    },
};

/// For so many ms after a ticket has expired, what its holder published is still taken, since a member
/// that has fallen behind is owed it. It is as long as logs keep a message by default.
const GRACE_MS: u64 = 600_000;

impl Admission {
    pub(super) fn member(&self) -> PeerId {
        match self {
            Self::Ticket { pass } => pass.member,
            Self::Referral { referral } => referral.member,
        }
    }

    fn sponsor(&self) -> PeerId {
        match self {
            Self::Ticket { pass } => pass.ticket.holder,
            Self::Referral { referral } => referral.witness,
        }
    }

    /// Whether it should replace `old`, given that both have force. The holder of a bearer's ticket can
    /// sign a pass for any key, so that must not displace one which the key has shown itself.
    fn improves_on(&self, old: &Self) -> bool {
        let (new, old) = match (self, old) {
            (Self::Referral { .. }, _) => return false,
            (Self::Ticket { .. }, Self::Referral { .. }) => return true,
            (Self::Ticket { pass: new }, Self::Ticket { pass: old }) => (&new.ticket, &old.ticket),
        };
        (old.is_bearer && !new.is_bearer) || (new.holder == old.holder && new.expires > old.expires)
    }

    fn is_genuine(&self, charter: &Charter) -> bool {
        match self {
            Self::Ticket { pass } => pass.is_genuine(charter, pass.member),
            Self::Referral { referral } => {
                let is_witnesss = |pass: &Pass| pass.is_genuine(charter, referral.witness);
                referral.is_valid(charter.id()) && referral.pass.as_deref().is_none_or(is_witnesss)
            }
        }
    }
}

impl Court {
    /// The charters that say who is let in.
    pub fn charters(&self) -> impl Iterator<Item = &Charter> {
        self.charter.iter().chain(self.parents.iter().map(|parent| &parent.charter))
    }

    /// Whether `peer`'s tickets and grants count. The owner's always do, since it cannot be replaced.
    pub fn is_moderator(&self, articles: &Articles, peer: PeerId) -> bool {
        peer == articles.owner || (articles.is_moderator(peer) && self.verdicts.get(peer).is_none())
    }

    /// Why `peer` may not come in at the time of day `wall`, given a pass that is genuine.
    fn objection_under(
        &self,
        articles: &Articles,
        peer: PeerId,
        pass: Option<&Pass>,
        wall: u64,
    ) -> Option<Exclusion> {
        let by_verdict = self.verdicts.get(peer).map(Verdict::exclusion);
        let is_moderator = |issuer| self.is_moderator(articles, issuer);
        by_verdict.or_else(|| articles.objection(peer, pass, wall, is_moderator))
    }

    /// The same for this channel as it is now.
    pub fn objection(&self, peer: PeerId, pass: Option<&Pass>) -> Option<Exclusion> {
        let by_verdict = self.verdicts.get(peer).map(Verdict::exclusion);
        by_verdict.or_else(|| match self.charter.as_ref()?.articles() {
            articles if articles.is_closed => Some(Exclusion::Closed),
            articles => self.objection_under(articles, peer, pass, self.wall(self.now)),
        })
    }

    /// Why a channel that this one is inside does not let `peer` in. Shutting that one down does not count.
    pub fn parents_objection(&self, peer: PeerId) -> Option<Exclusion> {
        self.parents.iter().find_map(|parent| {
            let articles = parent.charter.articles();
            let pass = match self.credentials.admission(parent.charter.id(), peer) {
                _ if peer == self.me.peer => parent.pass.as_deref(),
                Some(Admission::Ticket { pass }) => Some(&**pass),
                Some(referral)
                    if !articles.is_banned(peer) && self.has_force(articles, referral, 0) =>
                {
                    return None;
                }
                _ => None,
            };
            self.objection_under(articles, peer, pass, self.wall(self.now))
        })
    }

    fn has_force(&self, articles: &Articles, admission: &Admission, grace_ms: u64) -> bool {
        let wall = self.wall(self.now).saturating_sub(grace_ms);
        match admission {
            Admission::Ticket { pass } => {
                let is_moderator = |issuer| self.is_moderator(articles, issuer);
                articles.objection(pass.member, Some(pass), wall, is_moderator).is_none()
            }
            Admission::Referral { referral } => {
                let (witness, pass) = (referral.witness, referral.pass.as_deref());
                articles.admits_first_release()
                    && self.objection_under(articles, witness, pass, wall).is_none()
                    && !articles.is_banned(referral.via)
                    && self.verdicts.get(referral.via).is_none()
            }
        }
    }

    /// Whether `peer` needs no invitation, or has been shown to have one. `articles` are signed for `id`.
    pub fn is_admitted(&self, id: ChannelId, articles: &Articles, peer: PeerId) -> bool {
        if !articles.is_invited_only || articles.names(peer) {
            return true;
        }
        let admission = self.credentials.admission(id, peer);
        admission.is_some_and(|admission| self.has_force(articles, admission, GRACE_MS))
    }

    /// Whether `peer` is let in, as far as can be told with no link to it.
    pub fn is_member(&self, peer: PeerId) -> bool {
        let is_let_in = |charter: &Charter| {
            !charter.articles().is_banned(peer)
                && self.is_admitted(charter.id(), charter.articles(), peer)
        };
        self.verdicts.get(peer).is_none() && self.charters().all(is_let_in)
    }

    /// Whether `peer` may publish without being given the floor.
    pub fn has_voice(&self, id: ChannelId, articles: &Articles, peer: PeerId) -> bool {
        articles.may_publish(peer) && (peer == self.me.peer || self.is_admitted(id, articles, peer))
    }

    fn is_heard_under(&self, parents: &Charter, peer: PeerId) -> bool {
        let articles = parents.articles();
        !articles.is_banned(peer)
            && (articles.may_publish(peer) || !articles.has_roles_in_sub_channels())
            && (peer == self.me.peer || self.is_admitted(parents.id(), articles, peer))
    }

    /// The number of the last message of `origin` that may be taken.
    pub fn limit(&self, origin: Origin) -> u64 {
        let by_verdict =
            self.verdicts.get(origin.peer).map_or(u64::MAX, |verdict| verdict.limit(origin));
        if !self.parents.iter().all(|parent| self.is_heard_under(&parent.charter, origin.peer)) {
            return 0;
        }
        let by_verdict = by_verdict.min(self.succession_limit(origin).unwrap_or(u64::MAX));
        let Some(charter) = &self.charter else { return by_verdict };
        let articles = charter.articles();
        if self.has_voice(charter.id(), articles, origin.peer) {
            return by_verdict;
        }
        let cut = articles.origin_cuts().find(|cut| cut.origin == origin).map(|cut| cut.through);
        let grant = self.grant(origin).filter(|grant| {
            self.is_moderator(articles, grant.moderator) && !articles.is_banned(origin.peer)
        });
        by_verdict.min(cut.max(grant.map(|grant| grant.through)).unwrap_or(0))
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
        let is_withdrawn = |admission: &Admission| matches!(admission, Admission::Ticket { pass } if articles.is_banned(pass.ticket.holder));
        !self.is_admitted(charter.id(), articles, peer)
            && !self.credentials.admission(charter.id(), peer).is_some_and(is_withdrawn)
    }

    /// Keeps an admission if it is better than the one that we have. Unless it `may_be_early`, it must have force.
    pub fn on_admission(
        &mut self,
        id: ChannelId,
        admission: Admission,
        may_be_early: bool,
    ) -> Result<(), Violation> {
        let Some(charter) = self.charters().find(|charter| charter.id() == id) else {
            return Ok(());
        };
        let peer = admission.member();
        let articles = charter.articles();
        let was_valid = self.has_force(articles, &admission, GRACE_MS);
        let is_referral = matches!(admission, Admission::Referral { .. });
        let is_better = match self.credentials.admission(id, peer) {
            Some(_) if is_referral && !self.needs_referral(charter, peer) => false,
            Some(old) if self.has_force(articles, old, 0) => {
                was_valid && admission.improves_on(old)
            }
            Some(old) if self.has_force(articles, old, GRACE_MS) => {
                self.has_force(articles, &admission, 0)
            }
            Some(_) => was_valid,
            // The charter that gives it force may be on its way, by the other lane.
            None => was_valid || may_be_early,
        };
        if !is_better {
            return Ok(());
        }
        if !admission.is_genuine(charter) {
            return Err(Violation::Forgery);
        }
        debug!(?peer, is_referral, was_valid, "took a key's admission");
        let sponsor = admission.sponsor();
        let is_trusted = was_valid && !is_referral && sponsor == peer;
        let message = GuardMessage::Admission { charter: id, admission };
        let entry =
            Entry { message, sponsor, was_valid, is_trusted, is_used: false, used_at: self.now };
        self.credentials.insert(self.me.peer, (peer, Purpose::Admission(id)), entry);
        self.changes.push(Change::Credentials(peer));
        Ok(())
    }

    /// Keeps a pass that is known to be genuine, if the charter asks for passes.
    pub fn keep_pass(&mut self, charter: &Charter, pass: &Pass) {
        let articles = charter.articles();
        if articles.is_invited_only && !articles.names(pass.member) {
            let admission = Admission::Ticket { pass: Box::new(pass.clone()) };
            _ = self.on_admission(charter.id(), admission, false);
        }
    }
}
