//! All that a directory knows of one channel.

use alloc::{boxed::Box, collections::BTreeMap, string::String, vec::Vec};

use tracing::debug;

use super::topology::Topology;
use crate::{
    base::{identity::PeerId, ids::ChannelId},
    model::{
        charter::{Charter, precedence},
        directory::Findings,
        error::ProofError,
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

/// The size of a channel's proofs together. With the alerts and the expelled, they must fit one answer.
pub const MAX_PROOF_BYTES: usize = 32 << 10;

/// Whether a description brought a newer charter for a channel that was known.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum CharterUpdate {
    Amended,
    Unchanged,
}

/// The description, creator, orders and postings are saved. The rest is only ever reported.
pub struct ChannelState {
    pub description: ChannelDescription,
    id: ChannelId,
    /// The charter in `description`, verified.
    pub charter: Option<Charter>,
    /// Who has had the channel listed even while it is empty.
    pub creator: Option<PeerId>,
    pub orders: Orders,
    pub postings: BTreeMap<String, Posting>,
    pub topology: Topology,
    proofs: Vec<Proof>,
    alerts: Vec<Alert>,
}

impl ChannelState {
    pub fn new(description: ChannelDescription) -> Result<Self, DirectoryError> {
        let charter = description.check().ok_or(DirectoryError::Invalid)?;
        Ok(Self {
            id: description.id(),
            description,
            charter,
            creator: None,
            orders: Orders::default(),
            postings: BTreeMap::new(),
            topology: Topology::default(),
            proofs: Vec::new(),
            alerts: Vec::new(),
        })
    }

    pub fn id(&self) -> ChannelId {
        self.id
    }

    /// A hidden channel has none.
    pub fn world(&self) -> Option<&str> {
        self.description.names().map(|(world, _)| world)
    }

    /// Takes the charter of another description of this channel, if that is newer.
    pub fn amend(&mut self, other: &ChannelDescription) -> Result<CharterUpdate, DirectoryError> {
        let ours = self.description.charter.as_deref().map(precedence);
        let theirs = other.charter.as_deref().map(precedence);
        if theirs <= ours {
            return Ok(CharterUpdate::Unchanged);
        }
        self.charter = other.check().ok_or(DirectoryError::Invalid)?;
        self.description.charter.clone_from(&other.charter);
        debug!(channel = %self.id, "the directory took a newer charter");
        Ok(CharterUpdate::Amended)
    }

    /// Whether the charter lets `peer` in at the time of day `wall_ms`, given a pass that is genuine.
    pub fn admits(&self, peer: PeerId, pass: Option<&Pass>, wall_ms: u64) -> bool {
        let Some(articles) = self.charter.as_ref().map(Charter::articles) else { return true };
        let is_moderator = |issuer| {
            issuer == articles.owner || (articles.is_moderator(issuer) && !self.has_evicted(issuer))
        };
        !articles.is_closed && articles.objection(peer, pass, wall_ms, is_moderator).is_none()
    }

    /// Whether `peer` is expelled by order, or proved to have forked.
    pub fn has_evicted(&self, peer: PeerId) -> bool {
        self.orders.expelled.contains(&peer)
            || self.proofs.iter().any(|proof| proof.is_fork() && proof.offender() == peer)
    }

    /// Whether the channel outlasts its members, and so is saved.
    pub fn is_persistent(&self) -> bool {
        self.creator.is_some() || !self.postings.is_empty() || self.orders != Orders::default()
    }

    /// Moderators do not count here: one that has been demoted could show an older charter.
    pub fn is_owned_by(&self, peer: PeerId) -> bool {
        self.charter.as_ref().is_some_and(|charter| charter.owner() == peer)
    }

    /// Whether the channel may be shown to `asker`, or with `None` to everyone, if its world allows.
    pub fn is_visible_to(&self, asker: Option<PeerId>) -> bool {
        let articles = self.charter.as_ref().map(Charter::articles);
        let is_public = self.world().is_some()
            && articles.is_none_or(|articles| !articles.is_invited_only && !articles.is_closed);
        let is_inside = |peer| {
            self.topology.contains(peer) || articles.is_some_and(|articles| articles.names(peer))
        };
        is_public || asker.is_some_and(is_inside)
    }

    pub fn summary(&self) -> Option<Summary> {
        let (world, name) = self.description.names()?;
        let (degree, rules) = self.description.rules();
        Some(Summary {
            id: self.id,
            world: world.into(),
            name: name.into(),
            owner: self.charter.as_ref().map(Charter::owner),
            members: self.topology.member_count(),
            islands: self.topology.island_count(),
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
        let proof = Proof::new(self.id, self.description.unruled(), evidence);
        let offender = proof.offender();
        // A fork is still news of an offender that is known only for a breach.
        let is_known = self
            .proofs
            .iter()
            .any(|known| known.offender() == offender && (known.is_fork() || !proof.is_fork()));
        if is_known || encoded_size(&proof) > MAX_PROOF_BYTES {
            debug!(channel = %self.id, ?offender, is_known, "dropped a proof: it is known or too large");
            return None;
        }
        let convicted = match proof.check(None) {
            Ok(_) => Some(offender),
            // The directory does not have the channel's rule, so of a breach it can check only the signatures.
            Err(ProofError::OtherRule) if self.description.rule.is_some() => None,
            Err(error) => {
                debug!(channel = %self.id, ?offender, ?error, "dropped a proof: it does not hold");
                return None;
            }
        };
        debug!(channel = %self.id, ?offender, is_convicted = convicted.is_some(), "the directory kept a proof");
        self.proofs.push(proof);
        self.trim_proofs();
        convicted
    }

    fn trim_proofs(&mut self) {
        while self.proofs.len() > MAX_LIST
            || self.proofs.iter().map(encoded_size).sum::<usize>() > MAX_PROOF_BYTES
        {
            // What is only claimed must not displace what is proved.
            let oldest_breach = self.proofs.iter().position(|proof| !proof.is_fork());
            let dropped = self.proofs.remove(oldest_breach.unwrap_or(0));
            debug!(channel = %self.id, offender = ?dropped.offender(), "dropped a proof to make room");
        }
    }

    /// Keeps the first alert of each witness about each accused.
    pub fn add_alert(&mut self, alert: Alert) {
        let Alert { witness, accused, .. } = alert;
        let is_same = |known: &Alert| known.witness == witness && known.accused == accused;
        if alert.note.len() > MAX_NOTE || self.alerts.iter().any(is_same) {
            debug!(channel = %self.id, ?witness, ?accused, "dropped an alert: it is known or too long");
            return;
        }
        debug!(channel = %self.id, ?witness, ?accused, "the directory kept an alert");
        self.alerts.push(alert);
        if self.alerts.len() > MAX_LIST {
            self.drop_one_alert();
        }
    }

    /// Drops the oldest alert of the witness that has most, so that one member cannot drown the others.
    fn drop_one_alert(&mut self) {
        let count_from =
            |witness| self.alerts.iter().filter(|alert| alert.witness == witness).count();
        // Of equals, `max_by_key` takes the last, which in this order is the oldest.
        let newest_first = (0..self.alerts.len()).rev();
        if let Some(index) =
            newest_first.max_by_key(|&index| count_from(self.alerts[index].witness))
        {
            let dropped = self.alerts.remove(index);
            debug!(channel = %self.id, witness = ?dropped.witness, "dropped an alert to make room");
        }
    }
}

fn encoded_size(proof: &Proof) -> usize {
    Vec::new().put(&proof.0).len()
}
