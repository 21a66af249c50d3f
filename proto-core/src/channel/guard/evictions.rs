//! The peers that a member has put out, beside those that the charter bans.

use alloc::collections::{BTreeMap, VecDeque};
use core::time::Duration;

use crate::{
    base::{
        identity::PeerId,
        ids::Epoch,
        time::{Deadlines, Instant},
    },
    model::exclusion::Exclusion,
    wire::{
        bundle::Origin,
        evidence::{Anchor, Evidence},
    },
};

/// One more displaces the oldest.
const MAX_VERDICTS: usize = 65_536;
/// An offender could go on showing ever earlier forks, each of which would flood the channel.
const MAX_REVISIONS: u8 = 4;
/// How long a member has nothing to do with a neighbour that it has caught.
const GRUDGE: Duration = Duration::from_secs(600);
const MAX_GRUDGES: usize = 1024;

/// The messages of a convict that still count: those of one epoch, before the first in doubt.
#[derive(Clone, Copy)]
pub struct Undoubted {
    epoch: Epoch,
    doubt_from: u64,
    anchor: Anchor,
}

#[derive(Clone, Copy)]
pub enum Verdict {
    Proved {
        undoubted: Option<Undoubted>,
        revisions: u8,
    },
    Outvoted,
    Expelled,
    /// From a channel that this one is inside.
    Inherited(Exclusion),
}

impl Verdict {
    fn undoubted(self, origin: Origin) -> Option<Undoubted> {
        let Self::Proved { undoubted, .. } = self else { return None };
        undoubted.filter(|undoubted| undoubted.epoch == origin.epoch)
    }

    /// The last message of `origin` that may still be taken.
    pub fn limit(self, origin: Origin) -> u64 {
        self.undoubted(origin).map_or(0, |undoubted| undoubted.doubt_from.saturating_sub(1))
    }

    pub fn anchor(self, origin: Origin) -> Option<Anchor> {
        self.undoubted(origin).map(|undoubted| undoubted.anchor)
    }

    pub fn exclusion(self) -> Exclusion {
        match self {
            Self::Proved { .. } => Exclusion::Convicted,
            Self::Outvoted => Exclusion::Outvoted,
            Self::Expelled => Exclusion::Expelled,
            Self::Inherited(exclusion) => exclusion,
        }
    }
}

pub struct Verdicts {
    by_peer: BTreeMap<PeerId, Verdict>,
    order: VecDeque<PeerId>,
    grudges: Deadlines<PeerId>,
}

impl Verdicts {
    pub fn new() -> Self {
        Self { by_peer: BTreeMap::new(), order: VecDeque::new(), grudges: Deadlines::new() }
    }

    pub fn get(&self, peer: PeerId) -> Option<Verdict> {
        self.by_peer.get(&peer).copied()
    }

    pub fn iter(&self) -> impl Iterator<Item = (PeerId, Verdict)> {
        self.order.iter().filter_map(|&peer| Some((peer, self.get(peer)?)))
    }

    /// The verdict that `evidence` would give if it held, unless that adds nothing. It never lets
    /// more be heard than the one that it replaces.
    pub fn weigh(&self, evidence: &Evidence) -> Option<Verdict> {
        let origin = evidence.origin();
        let shown = evidence.doubt_from().zip(evidence.anchor());
        let undoubted =
            shown.map(|(doubt_from, anchor)| Undoubted { epoch: origin.epoch, doubt_from, anchor });
        match self.get(origin.peer) {
            None => Some(Verdict::Proved { undoubted, revisions: 0 }),
            Some(old @ Verdict::Proved { revisions, .. }) => {
                let is_earlier = undoubted?.doubt_from < old.undoubted(origin)?.doubt_from;
                (is_earlier && evidence.is_exact() && revisions < MAX_REVISIONS)
                    .then_some(Verdict::Proved { undoubted, revisions: revisions + 1 })
            }
            Some(_) => Some(Verdict::Proved { undoubted: None, revisions: 0 }),
        }
    }

    pub fn pass(&mut self, peer: PeerId, verdict: Verdict) {
        if self.by_peer.insert(peer, verdict).is_none() {
            self.order.push_back(peer);
        }
        let is_over = self.order.len() > MAX_VERDICTS;
        self.order.pop_front_if(|_| is_over).and_then(|oldest| self.by_peer.remove(&oldest));
    }

    pub fn begrudge(&mut self, now: Instant, peer: PeerId) {
        self.grudges.set(peer, Some(now + GRUDGE));
        let surplus = self.grudges.keys().next().filter(|_| self.grudges.count() > MAX_GRUDGES);
        surplus.into_iter().for_each(|oldest| self.grudges.set(oldest, None));
    }

    pub fn has_grudge(&self, peer: PeerId) -> bool {
        self.grudges.contains(peer)
    }

    pub fn deadline(&self) -> Option<Instant> {
        self.grudges.first()
    }

    pub fn handle_timeout(&mut self, now: Instant) {
        self.grudges.take_due(now);
    }
}
