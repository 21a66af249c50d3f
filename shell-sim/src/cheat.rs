//! The ways in which a test can have a member misbehave. `cheater.rs` carries them out.

use std::time::Duration;

use relaygrid_core::Contact;

use crate::spam::Spam;

/// A way to misbehave, for [`Sim::corrupt`](crate::Sim::corrupt).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Cheat {
    /// Shows one neighbour another version of its next bundle, once.
    Fork,
    /// Spoils the signatures of a third of its own bundles, in the hope that a neighbour passes one on.
    Missign,
    /// Changes a byte of every bundle that it forwards.
    Alter,
    /// Forwards no bundle, and says that it has them all.
    Drop,
    /// Forwards nothing and says nothing.
    Withhold,
    /// Forwards each bundle this much later.
    Delay(Duration),
    /// Sends each bundle that it forwards a hundred times.
    Replay,
    /// Asks its neighbours thousands of questions a second.
    Flood,
    /// Raises alerts against others.
    Accuse,
    /// Sends proofs made of others' honest bundles, or of altered ones.
    Frame,
    /// Says that everything has come this many hops.
    Hops(u8),
    /// Forces edges on a victim, and forwards nothing to it.
    Surround(Contact),
    /// Signs and sends a first message, with or without the right to.
    Heckle,
    /// Sends its neighbours so many things a second, as far as its links have room.
    Spam(Spam, u32),
}
