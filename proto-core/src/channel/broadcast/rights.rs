//! What broadcast needs to know of each origin's right to publish.

use crate::{
    base::identity::PeerId,
    wire::{bundle::Origin, evidence::Anchor},
};

/// The guard's answers, behind a trait so that broadcast does not import the guard.
pub trait Rights {
    /// The number of the last message that may be taken from `origin`.
    fn limit(&self, origin: Origin) -> u64;

    /// Where the history of a convicted origin ends.
    fn anchor(&self, _origin: Origin) -> Option<Anchor> {
        None
    }

    /// Whether the owner or a moderator chose this very key, so that it cannot be one of many made
    /// up.
    fn is_trusted(&self, _peer: PeerId) -> bool {
        false
    }
}

#[cfg(test)]
impl<F: Fn(Origin) -> u64> Rights for F {
    fn limit(&self, origin: Origin) -> u64 {
        self(origin)
    }
}
