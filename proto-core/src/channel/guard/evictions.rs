//! The peers that a member has evicted, beside those that the charter bans, and the neighbours that
//! it has blocked for a while.

use alloc::collections::{BTreeMap, VecDeque};
use core::time::Duration;

use tracing::debug;

use crate::{
    base::{deadlines::Deadlines, identity::PeerId, ids::Epoch, time::Instant},
    model::exclusion::Exclusion,
    wire::{
        bundle::Origin,
        evidence::{Anchor, Evidence},
        guard::Cut,
    },
};

/// One more eviction displaces the oldest.
const MAX_EVICTIONS: usize = 65_536;
/// How often a proof may be replaced. An offender could go on showing ever earlier forks, each of
/// which would flood the channel.
const MAX_REVISIONS: u8 = 4;
/// How long a member has nothing to do with a neighbour that it has caught in a violation.
const BLOCK_TIME: Duration = Duration::from_secs(600);
const MAX_BLOCKED: usize = 1024;

/// The messages of a proved cheat that still count: those of one epoch, before the first in doubt.
#[derive(Clone, Copy)]
pub struct ValidPrefix {
    epoch: Epoch,
    doubt_from: u64,
    anchor: Anchor,
}

impl ValidPrefix {
    fn shown_by(evidence: &Evidence) -> Option<Self> {
        let doubt_from = evidence.doubt_from()?;
        let anchor = evidence.anchor()?;
        Some(Self { epoch: evidence.origin().epoch, doubt_from, anchor })
    }
}

/// Why a peer is evicted, and which of its messages still count.
#[derive(Clone, Copy)]
pub enum EvictionReason {
    /// The peer's own signatures show that it cheated.
    Proved {
        valid_prefix: Option<ValidPrefix>,
        /// How often a proof of an earlier fault has replaced the one before.
        revisions: u8,
    },
    /// A quorum has raised alerts against the peer.
    Outvoted,
    /// The directory has ordered it.
    Expelled,
    /// The peer sent us a bad signature of its own. Its messages up to the cut are covered by a good one.
    BadlySigned(Cut),
    /// A channel that this one is inside has evicted the peer.
    Inherited(Exclusion),
}

impl EvictionReason {
    fn valid_prefix(self, origin: Origin) -> Option<ValidPrefix> {
        let Self::Proved { valid_prefix, .. } = self else { return None };
        valid_prefix.filter(|prefix| prefix.epoch == origin.epoch)
    }

    /// The last message of `origin` that may still be taken.
    pub fn limit(self, origin: Origin) -> u64 {
        match self {
            Self::BadlySigned(cut) if cut.origin == origin => cut.through,
            _ => self.valid_prefix(origin).map_or(0, |prefix| prefix.doubt_from.saturating_sub(1)),
        }
    }

    /// Where the history of `origin` ends.
    pub fn anchor(self, origin: Origin) -> Option<Anchor> {
        self.valid_prefix(origin).map(|prefix| prefix.anchor)
    }

    pub fn exclusion(self) -> Exclusion {
        match self {
            Self::Proved { .. } | Self::BadlySigned(_) => Exclusion::Convicted,
            Self::Outvoted => Exclusion::Outvoted,
            Self::Expelled => Exclusion::Expelled,
            Self::Inherited(exclusion) => exclusion,
        }
    }
}

pub struct Evictions {
    by_peer: BTreeMap<PeerId, EvictionReason>,
    oldest_first: VecDeque<PeerId>,
    /// Neighbours that only this member has seen misbehave, so that nobody else evicts them.
    blocked_until: Deadlines<PeerId>,
}

impl Evictions {
    pub fn new() -> Self {
        Self {
            by_peer: BTreeMap::new(),
            oldest_first: VecDeque::new(),
            blocked_until: Deadlines::new(),
        }
    }

    pub fn get(&self, peer: PeerId) -> Option<EvictionReason> {
        self.by_peer.get(&peer).copied()
    }

    pub fn contains(&self, peer: PeerId) -> bool {
        self.by_peer.contains_key(&peer)
    }

    pub fn iter(&self) -> impl Iterator<Item = (PeerId, EvictionReason)> {
        self.oldest_first.iter().filter_map(|&peer| Some((peer, self.get(peer)?)))
    }

    /// The eviction that `evidence` would bring if it held, or `None` if that adds nothing. It
    /// never lets more messages count than the eviction that it replaces.
    pub fn reason_from(&self, evidence: &Evidence) -> Option<EvictionReason> {
        let origin = evidence.origin();
        let valid_prefix = ValidPrefix::shown_by(evidence);
        match self.get(origin.peer) {
            None => Some(EvictionReason::Proved { valid_prefix, revisions: 0 }),
            Some(old @ EvictionReason::Proved { revisions, .. }) => {
                let is_earlier = valid_prefix?.doubt_from < old.valid_prefix(origin)?.doubt_from;
                if !is_earlier || !evidence.is_exact() || revisions >= MAX_REVISIONS {
                    return None;
                }
                Some(EvictionReason::Proved { valid_prefix, revisions: revisions + 1 })
            }
            Some(_) => Some(EvictionReason::Proved { valid_prefix: None, revisions: 0 }),
        }
    }

    pub fn insert(&mut self, peer: PeerId, reason: EvictionReason) {
        let replaced = self.by_peer.insert(peer, reason);
        if replaced.is_none() {
            self.oldest_first.push_back(peer);
        }
        if self.oldest_first.len() > MAX_EVICTIONS
            && let Some(oldest) = self.oldest_first.pop_front()
        {
            debug!(peer = ?oldest, "forgot an eviction: too many");
            self.by_peer.remove(&oldest);
        }
    }

    pub fn block(&mut self, now: Instant, peer: PeerId) {
        self.blocked_until.set(peer, Some(now + BLOCK_TIME));
        if self.blocked_until.count() > MAX_BLOCKED
            && let Some(surplus) = self.oldest_blocked()
        {
            debug!(peer = ?surplus, "unblocked a peer early: too many are blocked");
            self.blocked_until.set(surplus, None);
        }
    }

    fn oldest_blocked(&self) -> Option<PeerId> {
        self.blocked_until.keys().next()
    }

    pub fn is_blocked(&self, peer: PeerId) -> bool {
        self.blocked_until.contains(peer)
    }

    /// When the next block ends.
    pub fn deadline(&self) -> Option<Instant> {
        self.blocked_until.first()
    }

    pub fn handle_timeout(&mut self, now: Instant) {
        for (_, peer) in self.blocked_until.take_due(now) {
            debug!(?peer, "unblocked a peer: its time is up");
        }
    }
}
