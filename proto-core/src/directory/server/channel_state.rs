//! All that a directory knows of one channel.

use alloc::{boxed::Box, collections::BTreeMap, string::String, vec::Vec};

use super::topology::Census;
use crate::{
    base::{identity::PeerId, ids::ChannelId},
    model::{
        charter::{Charter, precedence},
        directory::Findings,
        proof::Proof,
    },
    wire::{
        codec::{MAX_LIST, Writer},
        directory::{ChannelDescription, Orders},
        directory_values::{DirectoryError, Posting, Summary},
        evidence::Evidence,
        guard::Pass,
        violation::{Alert, MAX_NOTE},
    },
};

/// With the alerts and the expelled, they must fit one answer.
pub const MAX_PROOF_BYTES: usize = 32 << 10;

pub struct Room {
    pub place: ChannelDescription,
    id: ChannelId,
    pub charter: Option<Charter>,
    /// Who has had it listed even while it is empty.
    pub creator: Option<PeerId>,
    pub orders: Orders,
    pub postings: BTreeMap<String, Posting>,
    pub census: Census,
    proofs: Vec<Proof>,
    alerts: Vec<Alert>,
}

impl Room {
    pub fn new(place: ChannelDescription) -> Result<Self, DirectoryError> {
        let (charter, id) = (place.check().ok_or(DirectoryError::Invalid)?, place.id());
        let (creator, orders, postings, census, proofs, alerts) = Default::default();
        Ok(Self { place, id, charter, creator, orders, postings, census, proofs, alerts })
    }

    pub fn world(&self) -> Option<&str> {
        self.place.names().map(|(world, _)| world)
    }

    /// Takes the charter of another description of this channel, and returns whether it was newer.
    pub fn amend(&mut self, other: &ChannelDescription) -> Result<bool, DirectoryError> {
        let is_newer = other.charter.as_deref().map(precedence)
            > self.place.charter.as_deref().map(precedence);
        if is_newer {
            self.charter = other.check().ok_or(DirectoryError::Invalid)?;
            self.place.charter.clone_from(&other.charter);
        }
        Ok(is_newer)
    }

    /// Whether the charter lets `peer` in at the time of day `wall`, given a pass that is genuine.
    pub fn admits(&self, peer: PeerId, pass: Option<&Pass>, wall: u64) -> bool {
        let Some(articles) = self.charter.as_ref().map(Charter::articles) else { return true };
        let is_moderator = |issuer| {
            issuer == articles.owner || (articles.is_moderator(issuer) && !self.has_put_out(issuer))
        };
        !articles.is_closed && articles.objection(peer, pass, wall, is_moderator).is_none()
    }

    pub fn has_put_out(&self, peer: PeerId) -> bool {
        self.orders.expelled.contains(&peer)
            || self.proofs.iter().any(|it| it.is_fork() && it.offender() == peer)
    }

    /// Whether it outlasts its members, and so is saved.
    pub fn is_kept(&self) -> bool {
        self.creator.is_some() || !self.postings.is_empty() || self.orders != Orders::default()
    }

    /// Moderators do not count here: one that has been demoted could show an older charter.
    pub fn is_owned_by(&self, peer: PeerId) -> bool {
        self.charter.as_ref().is_some_and(|charter| charter.owner() == peer)
    }

    /// Whether it may be shown to `asker`, or with `None` to everyone, as far as the channel itself goes.
    pub fn is_open_to(&self, asker: Option<PeerId>) -> bool {
        let articles = self.charter.as_ref().map(Charter::articles);
        let is_public = self.world().is_some()
            && articles.is_none_or(|it| !it.is_invited_only && !it.is_closed);
        let is_inside =
            |peer| self.census.get(peer).is_some() || articles.is_some_and(|it| it.names(peer));
        is_public || asker.is_some_and(is_inside)
    }

    pub fn summary(&self) -> Option<Summary> {
        let ((world, name), (degree, rules)) = (self.place.names()?, self.place.rules());
        Some(Summary {
            id: self.id,
            world: world.into(),
            name: name.into(),
            owner: self.charter.as_ref().map(Charter::owner),
            members: self.census.count(),
            islands: self.census.islands.min(self.census.count()),
            degree: self.orders.degree.unwrap_or(degree).into(),
            redundancy_lists: self.orders.redundancy_lists.unwrap_or(rules.redundancy_lists),
        })
    }

    pub fn findings(&self) -> Findings {
        Findings {
            proofs: self.proofs.clone(),
            alerts: self.alerts.clone(),
            expelled: self.orders.expelled.clone(),
        }
    }

    /// Keeps a proof that is news and holds as far as can be told here. Returns whom it is sure to convict.
    pub fn add_proof(&mut self, evidence: Box<Evidence>) -> Option<PeerId> {
        let proof = Proof::new(self.id, self.place.unruled(), evidence);
        let is_known =
            |it: &Proof| it.offender() == proof.offender() && (it.is_fork() || !proof.is_fork());
        let size = |proofs: &[Proof]| {
            proofs.iter().map(|proof| Vec::new().put(&proof.0).len()).sum::<usize>()
        };
        if self.proofs.iter().any(is_known) || size(core::slice::from_ref(&proof)) > MAX_PROOF_BYTES
        {
            return None;
        }
        let is_checked = match proof.check(None) {
            Err(crate::model::error::ProofError::OtherRule) if self.place.rule.is_some() => false,
            outcome => outcome.is_ok().then_some(true)?,
        };
        let offender = proof.offender();
        self.proofs.push(proof);
        while self.proofs.len() > MAX_LIST || size(&self.proofs) > MAX_PROOF_BYTES {
            // What is only claimed must not displace what is proved.
            self.proofs.remove(self.proofs.iter().position(|it| !it.is_fork()).unwrap_or(0));
        }
        is_checked.then_some(offender)
    }

    pub fn add_alert(&mut self, alert: Alert) {
        let is_known = |it: &Alert| (it.witness, it.accused) == (alert.witness, alert.accused);
        if alert.note.len() <= MAX_NOTE && !self.alerts.iter().any(is_known) {
            self.alerts.push(alert);
        }
        if self.alerts.len() > MAX_LIST {
            // The oldest of the witness that has most, so that one member cannot drown the others.
            let count = |witness| self.alerts.iter().filter(|old| old.witness == witness).count();
            let places = (0..self.alerts.len()).rev();
            if let Some(surplus) = places.max_by_key(|&at| count(self.alerts[at].witness)) {
                self.alerts.remove(surplus);
            }
        }
    }
}
