//! Checking our neighbours against a member that is not one.
//!
//! If all of them withhold an origin, their digests will not show it. A stranger's do.

use alloc::vec::Vec;
use core::time::Duration;

use super::{rights::Rights, streams::Streams};
use crate::{
    base::time::Instant,
    link::Remote,
    wire::{
        bundle::Origin,
        relay::{Digest, Fingerprint},
    },
};

/// How long the stranger has to answer, and then our neighbours to supply what it showed.
const PATIENCE: Duration = Duration::from_secs(5);
/// The same for an origin of large bundles, which on slow lines take this long to cross a few hops.
const LARGE_PATIENCE: Duration = Duration::from_secs(120);

pub struct WithholdingCheck {
    pub stranger: Remote,
    /// What the stranger has shown.
    claims: Option<Vec<(Origin, u64)>>,
    pub due: Instant,
}

impl WithholdingCheck {
    pub fn new(now: Instant, stranger: Remote) -> Self {
        Self { stranger, claims: None, due: now + PATIENCE }
    }

    pub fn on_answer(&mut self, now: Instant, digests: &[Digest]) {
        if self.claims.is_none() {
            self.claims = Some(digests.iter().map(|digest| (digest.origin, digest.next)).collect());
            self.due = now + PATIENCE;
        }
    }

    /// Whether we lack something that the stranger had, and are getting no nearer to it.
    pub fn shows_withholding(&self, now: Instant, streams: &Streams, rights: &dyn Rights) -> bool {
        if streams.neighbours.iter().any(|neighbour| neighbour.is_amid_large_bundle(now)) {
            // On a slow line that takes longer than we wait, and a new edge would only cut it short.
            return false;
        }
        self.claims.iter().flatten().filter(|it| rights.limit(it.0) == u64::MAX).any(
            |&(origin, next)| match streams.get(origin) {
                Some(stream) => {
                    stream.owed_from() < next
                        && !stream.is_own()
                        && stream.offers.is_empty()
                        && !stream.held_back.is_timed()
                        && !stream.mute.is_paused()
                        && stream.silence(now)
                            >= if stream.has_small_bundles() || stream.log.is_empty() {
                                PATIENCE
                            } else {
                                LARGE_PATIENCE
                            }
                }
                None => {
                    let kept = streams.epoch_index.kept(Fingerprint::of(origin));
                    next > kept.map_or(0, |kept| kept.record.next) && !streams.is_full(now)
                }
            },
        )
    }
}
