//! A peer together with the ways to call it.

use core::{fmt, net::SocketAddr, str::FromStr};

use super::{error::ParseContactError, identity::PeerId, nat_kind::NatKind, route::canonical};

/// The nodes that a peer keeps links to, so that others can call it through them.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Relays([Option<SocketAddr>; Self::MAX]);

impl Relays {
    /// One, and one for when that fails.
    pub const MAX: usize = 2;

    pub fn iter(self) -> impl Iterator<Item = SocketAddr> {
        self.0.into_iter().flatten()
    }

    pub fn contains(self, addr: SocketAddr) -> bool {
        self.0.contains(&Some(addr))
    }

    pub fn is_empty(self) -> bool {
        self.0[0].is_none()
    }
}

impl FromIterator<SocketAddr> for Relays {
    fn from_iter<I: IntoIterator<Item = SocketAddr>>(addrs: I) -> Self {
        let mut addrs = addrs.into_iter().fuse();
        Self(core::array::from_fn(|_| addrs.next().map(canonical)))
    }
}

/// A member, and where it was last seen. As text, it is `PEER@ADDRESS`, and then `,ADDRESS` for each
/// of its relays.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Contact {
    pub(crate) peer: PeerId,
    pub(crate) addr: SocketAddr,
    pub(crate) kind: NatKind,
    /// Whether a stranger is likely to reach it at `addr`.
    pub(crate) is_reachable: bool,
    pub(crate) relays: Relays,
}

impl Contact {
    /// The member `peer` at `addr`.
    pub fn new(peer: PeerId, addr: SocketAddr) -> Self {
        Self {
            peer,
            addr: canonical(addr),
            kind: NatKind::Unknown,
            is_reachable: true,
            relays: Relays::default(),
        }
    }

    /// Who it is.
    pub fn peer(&self) -> PeerId {
        self.peer
    }

    /// Where it was seen. This is never its relay's address.
    pub fn addr(&self) -> SocketAddr {
        self.addr
    }

    /// Whether this contact still gets a call through to a peer whose contact is now `new`.
    pub(crate) fn leads_to(&self, new: &Self) -> bool {
        let is_directly = new.is_reachable && self.addr == new.addr;
        is_directly || self.relays.iter().any(|relay| new.relays.contains(relay))
    }

    /// What it says that it is behind.
    pub fn nat(&self) -> NatKind {
        self.kind
    }
}

impl fmt::Display for Contact {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}@{}", self.peer, self.addr)?;
        for relay in self.relays.iter() {
            write!(f, ",{relay}")?;
        }
        Ok(())
    }
}

impl FromStr for Contact {
    type Err = ParseContactError;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let (peer, addrs) = text.split_once('@').ok_or(ParseContactError)?;
        let peer = peer.trim().parse().map_err(|_| ParseContactError)?;
        let mut addrs =
            addrs.split(',').map(|addr| addr.trim().parse().map_err(|_| ParseContactError));
        let addr = addrs.next().ok_or(ParseContactError)??;
        let relays: Relays = addrs.by_ref().collect::<Result<_, _>>()?;
        if addrs.next().is_some() {
            // It names more relays than a contact has room for.
            return Err(ParseContactError);
        }
        Ok(Self { relays, is_reachable: relays.is_empty(), ..Self::new(peer, addr) })
    }
}
