//! The peers that a member has put out, beside those that the charter bans.

use alloc::collections::{BTreeMap, VecDeque};
use core::time::Duration;

use crate::{
    Epoch, Instant, PeerId,
    time::Timers,
    wire::{bundle::Origin, guard::Evidence},
};

/// One more displaces the oldest.
const MAX_VERDICTS: usize = 65_536;
/// An offender could go on showing ever earlier forks, each of which would flood the channel.
const MAX_REVISIONS: u8 = 4;
/// How long a member has nothing to do with a neighbour that it has caught.
const GRUDGE: Duration = Duration::from_secs(600);
const MAX_GRUDGES: usize = 1024;

#[derive(Clone, Copy)]
pub enum Verdict {
    Proved { epoch: Epoch, doubt_from: Option<u64>, revisions: u8 },
    Outvoted,
    Expelled,
}

impl Verdict {
    /// The last message of `origin` that may still be taken.
    pub fn limit(self, origin: Origin) -> u64 {
        match self {
            Self::Proved { epoch, doubt_from: Some(seq), .. } if epoch == origin.epoch => {
                seq.saturating_sub(1)
            }
            _ => 0,
        }
    }
}

pub struct Verdicts {
    by_peer: BTreeMap<PeerId, Verdict>,
    order: VecDeque<PeerId>,
    grudges: Timers<PeerId>,
}

impl Verdicts {
    pub fn new() -> Self {
        Self { by_peer: BTreeMap::new(), order: VecDeque::new(), grudges: Timers::new() }
    }

    pub fn get(&self, peer: PeerId) -> Option<Verdict> {
        self.by_peer.get(&peer).copied()
    }

    /// The verdict that `evidence` would give if it held, unless that adds nothing.
    pub fn weigh(&self, evidence: &Evidence) -> Option<Verdict> {
        let (Origin { peer, epoch }, doubt_from) = (evidence.origin(), evidence.doubt_from());
        let revisions = match self.get(peer) {
            None | Some(Verdict::Outvoted | Verdict::Expelled) => 0,
            Some(Verdict::Proved { epoch: before, doubt_from: old, revisions }) => {
                let is_earlier =
                    evidence.is_exact() && before == epoch && (old.is_none() || doubt_from < old);
                Some(revisions + 1).filter(|&it| is_earlier && it <= MAX_REVISIONS)?
            }
        };
        Some(Verdict::Proved { epoch, doubt_from, revisions })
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
