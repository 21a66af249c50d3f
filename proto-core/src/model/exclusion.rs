//! Why this member is out of a channel.

use core::fmt;

/// Why a member is out of its channel for good.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Exclusion {
    /// The owner has shut the channel down.
    Closed,
    /// The charter bans this key, or its invitation.
    Banned,
    /// The charter admits only those invited, and this member has no invitation that is still valid.
    NotInvited,
    /// A proof convicts this key.
    Convicted,
    /// A quorum has raised alerts against this key.
    Outvoted,
    /// The [directory](crate::directory) has expelled this key.
    Expelled,
    /// The charter allows one live epoch for each key, and another run of this key has spoken since.
    Superseded,
}

impl fmt::Display for Exclusion {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::Closed => "the owner has shut the channel down",
            Self::Banned => "the owner has banned this key or its invitation",
            Self::NotInvited => "this key has no valid invitation; ask the owner for one",
            Self::Convicted => "this key has been proved to cheat",
            Self::Outvoted => "a quorum of members has accused this key",
            Self::Expelled => "the directory has expelled this key",
            Self::Superseded => "another run of this key has taken its place",
        })
    }
}
