//! Which links lead to which peer, and what a second run of one key means.

use alloc::collections::BTreeMap;

use smallvec::SmallVec;

use crate::{base::identity::PeerId, wire::packet::LinkId};

type Run = [u8; 8];

/// How many replaced runs of one key are remembered.
const FORMER_RUNS: usize = 4;

pub enum Admission {
    /// The link is in. These links, to an earlier run of the peer, must be closed.
    Admitted { stale: SmallVec<[LinkId; 2]> },
    /// A run that was replaced has come back, so two are alive. The one in place stays, or they
    /// would displace each other for ever.
    Twin,
}

struct Peer {
    run: Run,
    former: SmallVec<[Run; FORMER_RUNS]>,
    /// Oldest first. Two nodes that dial each other at once have two, until one lapses.
    links: SmallVec<[LinkId; 2]>,
}

#[derive(Default)]
pub struct Peers(BTreeMap<PeerId, Peer>);

impl Peers {
    pub fn admit(&mut self, id: PeerId, run: Run, link: LinkId) -> Admission {
        let new = || Peer { run, former: SmallVec::new(), links: SmallVec::new() };
        let peer = self.0.entry(id).or_insert_with(new);
        if peer.former.contains(&run) {
            return Admission::Twin;
        }
        let mut stale = SmallVec::new();
        if peer.run != run {
            peer.former.truncate(FORMER_RUNS - 1);
            peer.former.insert(0, core::mem::replace(&mut peer.run, run));
            stale = core::mem::take(&mut peer.links);
        }
        peer.links.push(link);
        Admission::Admitted { stale }
    }

    pub fn remove(&mut self, id: PeerId, link: LinkId) {
        let Some(peer) = self.0.get_mut(&id) else { return };
        peer.links.retain(|other| *other != link);
        if peer.links.is_empty() {
            self.0.remove(&id);
        }
    }

    /// Newest first.
    pub fn links(&self, id: PeerId) -> impl Iterator<Item = LinkId> {
        self.0.get(&id).into_iter().flat_map(|peer| peer.links.iter().rev().copied())
    }
}
