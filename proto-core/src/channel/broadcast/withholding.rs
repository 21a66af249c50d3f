//! Checking our neighbours against a member that is not one.
//!
//! If all of them withhold an origin, their digests will not show it. A stranger's do.

use alloc::vec::Vec;
use core::time::Duration;

use super::{
    neighbour::LARGE_BUNDLE,
    rights::Rights,
    stream::{Stream, sending},
    streams::Streams,
};
use crate::{
    base::time::Instant,
    link::Remote,
    wire::{
        broadcast::{Digest, Fingerprint},
        bundle::Origin,
    },
};

/// How long the stranger has to answer, and then our neighbours to supply what it showed.
const PATIENCE: Duration = Duration::from_secs(5);
/// The same for an origin of large bundles, which on slow lines take this long to cross a few hops.
const LARGE_PATIENCE: Duration = Duration::from_secs(120);

/// How many of its newest bundles a member may leave out of what it shows a stranger.
const MAX_UNSHOWN: u64 = 32;

/// What a stranger is shown of a stream. Large bundles that have just come here are left out, since
/// on slow lines they are still on their way to others.
pub fn digest_for_stranger(now: Instant, stream: &Stream) -> Digest {
    let digest = sending::digest(stream);
    let is_on_its_way = |&index: &u64| {
        stream.log.get(index).is_some_and(|entry| {
            entry.body.len() >= LARGE_BUNDLE && now - entry.arrived < LARGE_PATIENCE
        })
    };
    match (digest.next.saturating_sub(MAX_UNSHOWN)..digest.next).find(is_on_its_way) {
        Some(next) => Digest { next, chain: stream.log.chain(next).unwrap_or_default(), ..digest },
        None => digest,
    }
}

/// The stranger has shown that it has `next` bundles of `origin`.
struct Claim {
    origin: Origin,
    next: u64,
}

/// One comparison with a stranger.
pub struct WithholdingCheck {
    pub stranger: Remote,
    /// `None` until the stranger has answered.
    claims: Option<Vec<Claim>>,
    /// When the wait for the stranger, or then for our neighbours, ends.
    pub due: Instant,
}

impl WithholdingCheck {
    pub fn new(now: Instant, stranger: Remote) -> Self {
        Self { stranger, claims: None, due: now + PATIENCE }
    }

    pub fn on_answer(&mut self, now: Instant, digests: &[Digest]) {
        if self.claims.is_none() {
            let claims =
                digests.iter().map(|digest| Claim { origin: digest.origin, next: digest.next });
            self.claims = Some(claims.collect());
            self.due = now + PATIENCE;
        }
    }

    /// Whether we lack something that the stranger had, and are getting no nearer to it.
    pub fn shows_withholding(&self, now: Instant, streams: &Streams, rights: &dyn Rights) -> bool {
        if streams.neighbours.iter().any(|neighbour| neighbour.is_amid_large_bundle(now)) {
            // On a slow line a large bundle takes longer than we wait, and a new edge would only
            // cut it short.
            return false;
        }
        let mut claims = self.claims.iter().flatten();
        claims
            .any(|claim| rights.limit(claim.origin) == u64::MAX && claim.is_withheld(now, streams))
    }
}

impl Claim {
    /// Whether we lack these bundles, with no reason of our own for that.
    fn is_withheld(&self, now: Instant, streams: &Streams) -> bool {
        let Some(stream) = streams.get(self.origin) else {
            let kept = streams.epoch_index.kept(Fingerprint::of(self.origin));
            let recorded = kept.map_or(0, |kept| kept.record.next);
            return self.next > recorded && !streams.is_full(now);
        };
        let patience = if stream.has_small_bundles() || stream.log.is_empty() {
            PATIENCE
        } else {
            LARGE_PATIENCE
        };
        stream.owed_from() < self.next
            && !stream.is_own()
            && stream.offers.is_empty()
            && !stream.held_back.is_timed()
            && !stream.mute.is_paused()
            && stream.silence(now) >= patience
    }
}
