//! A peer together with an address.

use core::{fmt, net::SocketAddr, str::FromStr};

use crate::{ParseContactError, PeerId, route::canonical};

/// A member, and where it was last seen. As text, it is `PEER@ADDRESS`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Contact {
    pub(crate) peer: PeerId,
    pub(crate) addr: SocketAddr,
}

impl Contact {
    /// The member `peer` at `addr`.
    pub fn new(peer: PeerId, addr: SocketAddr) -> Self {
        Self { peer, addr: canonical(addr) }
    }

    /// Who it is.
    pub fn peer(&self) -> PeerId {
        self.peer
    }

    /// Where it was seen.
    pub fn addr(&self) -> SocketAddr {
        self.addr
    }
}

impl fmt::Display for Contact {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}@{}", self.peer, self.addr)
    }
}

impl FromStr for Contact {
    type Err = ParseContactError;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let (peer, addr) = text.split_once('@').ok_or(ParseContactError)?;
        let parts = peer.trim().parse().ok().zip(addr.trim().parse().ok());
        parts.map(|(peer, addr)| Self::new(peer, addr)).ok_or(ParseContactError)
    }
}
