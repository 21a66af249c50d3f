//! A home router: its mappings, and whom it lets through them.

use std::{
    collections::HashMap,
    net::{IpAddr, SocketAddr},
    time::Duration,
};

use rand::RngExt;
use relaygrid_core::{Instant, NatKind};

use crate::Rng;

/// How a router behaves. By default it keeps ports where it can, forgets a mapping after two
/// minutes in which nothing has gone out, and does not hairpin.
#[derive(Clone, Copy, Debug)]
pub struct Nat {
    kind: NatKind,
    preserves_ports: bool,
    mapping_life: Duration,
    pub(crate) hairpins: bool,
}

impl Nat {
    /// A NAT of this kind.
    ///
    /// # Panics
    ///
    /// If the kind is `Open` or `Unknown`.
    #[track_caller]
    pub fn new(kind: NatKind) -> Self {
        assert!(!matches!(kind, NatKind::Open | NatKind::Unknown), "no router is {kind}");
        Self {
            kind,
            preserves_ports: true,
            mapping_life: Duration::from_secs(120),
            hairpins: false,
        }
    }

    /// Whether the outside port is the inside one, if that is free. A symmetric NAT's never is.
    pub fn preserves_ports(self, preserves_ports: bool) -> Self {
        Self { preserves_ports, ..self }
    }

    /// How long a mapping, and each hole in its filter, outlasts the last datagram out.
    pub fn mapping_life(self, mapping_life: Duration) -> Self {
        Self { mapping_life, ..self }
    }

    /// Whether hosts inside can reach each other at the outside address.
    pub fn hairpins(self, hairpins: bool) -> Self {
        Self { hairpins, ..self }
    }
}

/// An inside address and, for a symmetric NAT, a destination.
type Flow = (SocketAddr, Option<SocketAddr>);

struct Mapping {
    flow: Flow,
    used: Instant,
    /// When each was last written to, in as much detail as the filter looks at.
    holes: HashMap<(Option<IpAddr>, Option<u16>), Instant>,
}

pub(crate) struct Translator {
    pub nat: Nat,
    pub outside: IpAddr,
    ports: HashMap<Flow, u16>,
    mappings: HashMap<u16, Mapping>,
}

impl Translator {
    pub fn new(nat: Nat, outside: IpAddr) -> Self {
        Self { nat, outside, ports: HashMap::new(), mappings: HashMap::new() }
    }

    /// Forgets every mapping, and gives none of the ports out again.
    pub fn rebind(&mut self) {
        *self = Self::new(self.nat.preserves_ports(false), self.outside);
    }

    fn hole(&self, remote: SocketAddr) -> (Option<IpAddr>, Option<u16>) {
        let kind = self.nat.kind;
        (
            (kind >= NatKind::Restricted).then(|| remote.ip()),
            (kind >= NatKind::PortRestricted).then(|| remote.port()),
        )
    }

    fn live(&self, now: Instant, port: u16) -> Option<&Mapping> {
        self.mappings.get(&port).filter(|it| now - it.used < self.nat.mapping_life)
    }

    /// The source that a datagram has outside.
    pub fn outbound(
        &mut self,
        now: Instant,
        from: SocketAddr,
        to: SocketAddr,
        rng: &mut Rng,
    ) -> SocketAddr {
        let is_symmetric = self.nat.kind == NatKind::Symmetric;
        let (flow, hole) = ((from, is_symmetric.then_some(to)), self.hole(to));
        let known = self.ports.get(&flow).copied();
        let known = known.filter(|&port| self.live(now, port).is_some_and(|it| it.flow == flow));
        let port = known.unwrap_or_else(|| {
            let same = (self.nat.preserves_ports && !is_symmetric).then_some(from.port());
            let mut ports = same
                .into_iter()
                .chain(std::iter::repeat_with(|| rng.random_range(1024..=u16::MAX)).take(64));
            // With all of those taken, it gives one up.
            let port = ports.find(|&port| self.live(now, port).is_none()).unwrap_or(from.port());
            self.ports.insert(flow, port);
            self.mappings.insert(port, Mapping { flow, used: now, holes: HashMap::new() });
            port
        });
        self.mappings.entry(port).and_modify(|mapping| {
            mapping.used = mapping.used.max(now);
            mapping.holes.insert(hole, now);
        });
        (self.outside, port).into()
    }

    /// Where a datagram for an outside port goes inside, if it is let in.
    pub fn inbound(&self, now: Instant, from: SocketAddr, port: u16) -> Option<SocketAddr> {
        let mapping = self.live(now, port)?;
        let written = *mapping.holes.get(&self.hole(from))?;
        (now - written < self.nat.mapping_life).then_some(mapping.flow.0)
    }
}
