//! What a node knows of its NAT.

use alloc::vec::Vec;
use core::{fmt, net::SocketAddr};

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
        [self, other].contains(&Self::Symmetric) && self.min(other) >= Self::PortRestricted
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

/// What a NAT's mapping or filtering depends on, in the terms of RFC 4787.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum NatBehaviour {
    /// It is the same for everyone.
    EndpointIndependent,
    /// It depends on the other end's address. A mapping is not tested further.
    AddressDependent,
    /// It depends on the other end's address and port.
    AddressAndPortDependent,
}

impl fmt::Display for NatBehaviour {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::EndpointIndependent => "endpoint-independent",
            Self::AddressDependent => "address-dependent",
            Self::AddressAndPortDependent => "address-and-port-dependent",
        })
    }
}

/// How a node is seen and reached from outside.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct NatStatus {
    /// The kind of its NAT.
    pub kind: NatKind,
    /// False while it is finding that out. It is true after at most ten seconds.
    pub is_settled: bool,
    /// How the NAT picks outside ports, if that is known.
    pub mapping: Option<NatBehaviour>,
    /// Whom the NAT lets in, if that is known.
    pub filtering: Option<NatBehaviour>,
    /// How many helpers answered when it last looked.
    pub helpers: usize,
    /// Where others see it: at most one address of each family.
    pub outside: Vec<SocketAddr>,
    /// Whether it offers to route and relay for others.
    pub is_reachable: bool,
    /// The nodes through which others can call it.
    pub relays: Vec<SocketAddr>,
}
