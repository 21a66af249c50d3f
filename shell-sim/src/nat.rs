//! A home router: its mappings, and whom it lets through them.

use std::{
    collections::HashMap,
    net::{IpAddr, SocketAddr},
    time::Duration,
};

use rand::RngExt;
use relaygrid_core::{Instant, NatKind};

use crate::rng::Rng;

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

/// How many random ports a router tries for a new mapping.
const PORT_TRIES: usize = 64;

/// What gets a mapping of its own.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
struct Flow {
    inside: SocketAddr,
    /// Only a symmetric NAT looks at this.
    destination: Option<SocketAddr>,
}

/// A remote address, in as much detail as the filter looks at.
#[derive(PartialEq, Eq, Hash)]
struct Hole {
    ip: Option<IpAddr>,
    port: Option<u16>,
}

struct Mapping {
    flow: Flow,
    used_at: Instant,
    /// When each was last written to.
    holes: HashMap<Hole, Instant>,
}

/// The state of one router's NAT.
pub(crate) struct Translator {
    pub nat: Nat,
    pub outside: IpAddr,
    /// The outside port that each flow was last given. Another flow may have it by now.
    ports: HashMap<Flow, u16>,
    /// By outside port, including those that have expired.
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

    fn hole(&self, remote: SocketAddr) -> Hole {
        let kind = self.nat.kind;
        Hole {
            ip: (kind >= NatKind::Restricted).then(|| remote.ip()),
            port: (kind >= NatKind::PortRestricted).then(|| remote.port()),
        }
    }

    fn live_mapping(&self, now: Instant, port: u16) -> Option<&Mapping> {
        self.mappings.get(&port).filter(|mapping| now - mapping.used_at < self.nat.mapping_life)
    }

    /// The outside port of a flow whose mapping is still alive.
    fn mapped_port(&self, now: Instant, flow: Flow) -> Option<u16> {
        let port = *self.ports.get(&flow)?;
        let mapping = self.live_mapping(now, port)?;
        if mapping.flow == flow { Some(port) } else { None }
    }

    /// An outside port for a new mapping.
    fn choose_port(&self, now: Instant, inside_port: u16, rng: &mut Rng) -> u16 {
        let is_free = |port| self.live_mapping(now, port).is_none();
        if self.nat.preserves_ports && self.nat.kind != NatKind::Symmetric && is_free(inside_port) {
            return inside_port;
        }
        for _ in 0..PORT_TRIES {
            let port = rng.random_range(1024..=u16::MAX);
            if is_free(port) {
                return port;
            }
        }
        // With all of those taken, the router gives a mapping up.
        inside_port
    }

    /// The source that a datagram has outside.
    pub fn outbound(
        &mut self,
        now: Instant,
        from: SocketAddr,
        to: SocketAddr,
        rng: &mut Rng,
    ) -> SocketAddr {
        let destination = if self.nat.kind == NatKind::Symmetric { Some(to) } else { None };
        let flow = Flow { inside: from, destination };
        let port = match self.mapped_port(now, flow) {
            Some(port) => port,
            None => {
                let port = self.choose_port(now, from.port(), rng);
                self.ports.insert(flow, port);
                self.mappings.insert(port, Mapping { flow, used_at: now, holes: HashMap::new() });
                port
            }
        };
        let hole = self.hole(to);
        if let Some(mapping) = self.mappings.get_mut(&port) {
            mapping.used_at = mapping.used_at.max(now);
            mapping.holes.insert(hole, now);
        }
        (self.outside, port).into()
    }

    /// Where a datagram for an outside port goes inside, if it is let in.
    pub fn inbound(&self, now: Instant, from: SocketAddr, port: u16) -> Option<SocketAddr> {
        let mapping = self.live_mapping(now, port)?;
        let written_at = *mapping.holes.get(&self.hole(from))?;
        if now - written_at < self.nat.mapping_life { Some(mapping.flow.inside) } else { None }
    }
}
