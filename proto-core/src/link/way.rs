//! How datagrams get to a peer: directly, or through a relay.

use core::net::SocketAddr;

use crate::base::{identity::PeerId, route::Route};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Way {
    Direct(Route),
    /// To `peer`, inside our link to the node at `relay`.
    Relayed {
        relay: SocketAddr,
        peer: PeerId,
    },
}

impl Way {
    pub fn to(addr: SocketAddr) -> Self {
        Self::Direct(Route::new(addr))
    }

    /// Where datagrams go first.
    pub fn first_hop(self) -> SocketAddr {
        match self {
            Self::Direct(route) => route.remote,
            Self::Relayed { relay, .. } => relay,
        }
    }

    pub fn is_direct(self) -> bool {
        matches!(self, Self::Direct(_))
    }

    /// The peer's address, if the way is direct.
    pub fn direct(self) -> Option<SocketAddr> {
        match self {
            Self::Direct(route) => Some(route.remote),
            Self::Relayed { .. } => None,
        }
    }

    /// The relay's address, if the way has one.
    pub fn relay(self) -> Option<SocketAddr> {
        match self {
            Self::Direct(_) => None,
            Self::Relayed { relay, .. } => Some(relay),
        }
    }

    /// Whether both go directly to one address, or both through one relay. Our own address is
    /// ignored.
    pub fn has_same_hop(self, other: Self) -> bool {
        self.is_direct() == other.is_direct() && self.first_hop() == other.first_hop()
    }
}
