//! What a node knows of its NAT.

use alloc::vec::Vec;
use core::{fmt, net::SocketAddr};

use crate::base::{contact::Relays, nat_kind::NatKind};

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

/// What others should be told of the ways to this node.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Reachability {
    /// Empty until it has been seen.
    pub addrs: Vec<SocketAddr>,
    pub relays: Relays,
    pub is_reachable: bool,
    /// Changes when a relay is taken anew. If that has restarted, it has lost what it kept for us.
    pub generation: u32,
}
