//! The origins that one neighbour has shown, and for which we have no stream.
//!
//! Only a signature makes a stream. Until one comes, the neighbour's word is kept here, so that an
//! origin which never speaks again is still asked for, and repair knows how far it has got.

use alloc::collections::BTreeMap;

use tracing::debug;

use crate::{
    base::{ids::Epoch, tally::Tally},
    wire::{
        broadcast::{Digest, FlowRequest},
        bundle::Origin,
    },
};

/// As many epochs as a channel has streams for by default.
const CAPACITY: usize = 16_384;
/// When the table is full, a key with more epochs than this gives one up.
const SHARE: usize = 16;

/// What the neighbour has shown of one origin.
#[derive(Default)]
struct Claim {
    /// How many bundles the neighbour has shown.
    next: u64,
    /// Whether we have turned the origin away, and must ask when that is no longer needed.
    is_put_off: bool,
}

#[derive(Default)]
pub struct UnknownOrigins {
    claims: BTreeMap<Origin, Claim>,
    /// How many claims each key has.
    keys: Tally,
    /// What the neighbour has yet to be told about some of the origins.
    replies: BTreeMap<Origin, FlowRequest>,
}

impl UnknownOrigins {
    /// The entry for `origin`, which is made if there is room.
    fn claim(&mut self, origin: Origin) -> Option<&mut Claim> {
        if !self.claims.contains_key(&origin) {
            if self.claims.len() >= CAPACITY {
                debug!(origin = ?origin.peer, "dropped a neighbour's word of an origin: too many");
                let peer = self.keys.greediest_over(SHARE)?;
                let (&surplus, _) =
                    self.claims.range(Origin { peer, epoch: Epoch([0; 8]) }..).next()?;
                self.remove(surplus);
            }
            self.keys.add(origin.peer);
        }
        Some(self.claims.entry(origin).or_default())
    }

    /// Notes that the neighbour has `next` bundles.
    pub fn note(&mut self, origin: Origin, next: u64) {
        if let Some(claim) = self.claim(origin) {
            claim.next = claim.next.max(next);
        }
    }

    pub fn is_put_off(&self, origin: Origin) -> bool {
        self.claims.get(&origin).is_some_and(|claim| claim.is_put_off)
    }

    fn reply(&mut self, origin: Origin, flow: FlowRequest) {
        if self.replies.len() < CAPACITY {
            self.replies.insert(origin, flow);
        }
    }

    /// Asks for the origin from its start.
    pub fn ask(&mut self, origin: Origin) {
        self.reply(origin, FlowRequest::Rewind);
    }

    /// Asks not to be sent the origin.
    pub fn decline(&mut self, origin: Origin) {
        self.reply(origin, FlowRequest::Stop);
    }

    /// Notes that we have turned the origin away for now.
    pub fn put_off(&mut self, origin: Origin) {
        if let Some(claim) = self.claim(origin) {
            claim.is_put_off = true;
        }
    }

    /// Asks for the origins that were put off and are welcome now.
    pub fn ask_again(&mut self, mut is_welcome: impl FnMut(Origin) -> bool) {
        for (&origin, claim) in &mut self.claims {
            if claim.is_put_off && is_welcome(origin) {
                claim.is_put_off = false;
                self.replies.insert(origin, FlowRequest::Rewind);
            }
        }
    }

    /// For an origin that now has a stream: how many bundles the neighbour has shown.
    pub fn remove(&mut self, origin: Origin) -> u64 {
        self.replies.remove(&origin);
        let Some(claim) = self.claims.remove(&origin) else { return 0 };
        self.keys.remove(origin.peer);
        claim.next
    }

    pub fn has_reply(&self) -> bool {
        !self.replies.is_empty()
    }

    /// A digest that says that we have nothing of an origin.
    pub fn take_reply(&mut self) -> Option<Digest> {
        let (origin, flow) = self.replies.pop_first()?;
        Some(Digest { origin, next: 0, since: 0, chain: [0; 16], released: 0, latest: 0, flow })
    }
}
