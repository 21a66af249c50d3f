//! Which links lead to which peer, and what a second run of one key means.

use alloc::collections::BTreeMap;

use smallvec::SmallVec;

use crate::{base::identity::PeerId, wire::packet::LinkId};

/// Differs each time that a peer starts.
type Run = [u8; 8];

/// How many replaced runs of one key are remembered.
const FORMER_RUNS: usize = 4;

pub enum KeyCheck {
    /// The link is in. These links, to an earlier run of the peer, must be closed.
    Admitted { stale: SmallVec<[LinkId; 2]> },
    /// A run that was replaced has come back, so two are alive. The one in place stays, or they
    /// would displace each other for ever.
    KeyInUse,
}

struct Peer {
    run: Run,
    /// Newest first.
    former_runs: SmallVec<[Run; FORMER_RUNS]>,
    /// Oldest first. Two nodes that dial each other at once have two, until one lapses.
    links: SmallVec<[LinkId; 2]>,
}

#[derive(Default)]
pub struct Peers {
    by_id: BTreeMap<PeerId, Peer>,
}

impl Peers {
    /// Records a new link to a peer. A new run of the peer replaces the one before.
    pub fn admit(&mut self, id: PeerId, run: Run, link: LinkId) -> KeyCheck {
        let new = || Peer { run, former_runs: SmallVec::new(), links: SmallVec::new() };
        let peer = self.by_id.entry(id).or_insert_with(new);
        if peer.former_runs.contains(&run) {
            return KeyCheck::KeyInUse;
        }
        let mut stale = SmallVec::new();
        if peer.run != run {
            peer.former_runs.truncate(FORMER_RUNS - 1);
            peer.former_runs.insert(0, peer.run);
            peer.run = run;
            stale = core::mem::take(&mut peer.links);
        }
        peer.links.push(link);
        KeyCheck::Admitted { stale }
    }

    pub fn remove(&mut self, id: PeerId, link: LinkId) {
        let Some(peer) = self.by_id.get_mut(&id) else { return };
        peer.links.retain(|other| *other != link);
        if peer.links.is_empty() {
            self.by_id.remove(&id);
        }
    }

    /// Newest first.
    pub fn links(&self, id: PeerId) -> impl Iterator<Item = LinkId> {
        self.by_id.get(&id).into_iter().flat_map(|peer| peer.links.iter().rev().copied())
    }
}
