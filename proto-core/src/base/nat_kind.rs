//! The kinds of NAT, and which pairs of them can link directly.

use core::fmt;

/// What stands between a node and the others, from the least restrictive to the most.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
#[non_exhaustive]
pub enum NatKind {
    /// No NAT and no firewall.
    Open = 1,
    /// One outside port, to which anyone can send.
    FullCone = 2,
    /// One outside port, for the addresses that the node has sent to.
    Restricted = 3,
    /// One outside port, for the addresses and ports that the node has sent to.
    PortRestricted = 4,
    /// Another outside port for each destination.
    Symmetric = 5,
    /// Too few helpers have answered, or they disagree.
    #[default]
    Unknown = 6,
}

impl NatKind {
    /// Every kind but `Unknown`.
    pub const KNOWN: [Self; 5] =
        [Self::Open, Self::FullCone, Self::Restricted, Self::PortRestricted, Self::Symmetric];

    /// Whether a stranger's datagram is known to get through.
    pub fn is_reachable(self) -> bool {
        matches!(self, Self::Open | Self::FullCone)
    }

    /// Whether no hole can be punched between the two. `Unknown` counts as port-restricted, which
    /// is the commonest kind.
    pub fn needs_relay_to(self, other: Self) -> bool {
        let has_symmetric_end = self == Self::Symmetric || other == Self::Symmetric;
        let both_filter_by_port = self.min(other) >= Self::PortRestricted;
        has_symmetric_end && both_filter_by_port
    }
}

impl fmt::Display for NatKind {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::Open => "open",
            Self::FullCone => "full-cone",
            Self::Restricted => "restricted",
            Self::PortRestricted => "port-restricted",
            Self::Symmetric => "symmetric",
            Self::Unknown => "unknown",
        })
    }
}
