//! Which host or router has which address on which network, and so where a datagram goes.

use std::{
    collections::HashMap,
    net::{IpAddr, Ipv4Addr, SocketAddr},
};

use rand::SeedableRng;
use relaygrid_core::Instant;

use crate::{
    host::Host,
    nat::{Nat, Translator},
    rng::Rng,
};

/// Public addresses are numbered upward from here, in the range that is set aside for benchmarks.
const FIRST_PUBLIC: Ipv4Addr = Ipv4Addr::new(198, 18, 0, 1);

/// A router in a [`Sim`](crate::Sim), with a private network behind it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Router(usize);

/// The network behind a router, or with `None` the public one.
pub(crate) type Lan = Option<Router>;

/// What has an address.
#[derive(Clone, Copy)]
pub(crate) enum Place {
    Host(Host),
    Router(Router),
}

struct RouterState {
    translator: Translator,
    /// The network that the router's outside is on.
    parent: Lan,
    /// A host inside, whose distances from others the router shares.
    first_host: Option<Host>,
}

pub(crate) struct Topology {
    routers: Vec<RouterState>,
    /// By network, and by address on that network.
    places: HashMap<(Lan, IpAddr), Place>,
    addresses_given: HashMap<Lan, u32>,
    rng: Rng,
}

impl Topology {
    pub fn new(seed: u64) -> Self {
        Self {
            routers: Vec::new(),
            places: HashMap::new(),
            addresses_given: HashMap::new(),
            rng: Rng::seed_from_u64(seed),
        }
    }

    /// The routers between a network and the public one, from the inside.
    fn outward(&self, lan: Lan) -> impl Iterator<Item = Router> {
        std::iter::successors(lan, |router| self.routers[router.0].parent)
    }

    /// Gives out an address. Networks that are equally deep use the same ones, as real homes do.
    pub fn assign(&mut self, lan: Lan, place: Place) -> IpAddr {
        let depth = self.outward(lan).count() as u8;
        let first = if depth == 0 { FIRST_PUBLIC } else { Ipv4Addr::new(10, depth, 0, 2) };
        let addresses_given = self.addresses_given.entry(lan).or_default();
        let ip = Ipv4Addr::from_bits(first.to_bits() + *addresses_given).into();
        *addresses_given += 1;
        self.claim(lan, ip, place);
        ip
    }

    pub fn claim(&mut self, lan: Lan, ip: IpAddr, place: Place) {
        self.places.insert((lan, ip), place);
        if let Place::Host(host) = place {
            let routers: Vec<_> = self.outward(lan).collect();
            for router in routers {
                self.routers[router.0].first_host.get_or_insert(host);
            }
        }
    }

    pub fn release(&mut self, lan: Lan, ip: IpAddr) {
        self.places.remove(&(lan, ip));
    }

    pub fn add_router(&mut self, nat: Nat, parent: Lan) -> Router {
        let router = Router(self.routers.len());
        let outside = self.assign(parent, Place::Router(router));
        self.routers.push(RouterState {
            translator: Translator::new(nat, outside),
            parent,
            first_host: None,
        });
        router
    }

    pub fn outside(&self, router: Router) -> IpAddr {
        self.routers[router.0].translator.outside
    }

    pub fn rebind(&mut self, router: Router, moves: bool) {
        self.routers[router.0].translator.rebind();
        if moves {
            let parent = self.routers[router.0].parent;
            self.release(parent, self.outside(router));
            self.routers[router.0].translator.outside = self.assign(parent, Place::Router(router));
        }
    }

    /// Carries a datagram outward to the network that has its destination, rewriting its source.
    pub fn leave(
        &mut self,
        now: Instant,
        mut lan: Lan,
        from: &mut SocketAddr,
        to: SocketAddr,
    ) -> Option<Place> {
        loop {
            if let Some(&place) = self.places.get(&(lan, to.ip())) {
                return Some(place);
            }
            let RouterState { translator, parent, .. } = &mut self.routers[lan?.0];
            if to.ip() == translator.outside && !translator.nat.hairpins {
                return None;
            }
            *from = translator.outbound(now, *from, to, &mut self.rng);
            lan = *parent;
        }
    }

    /// Carries a datagram inward to a host, rewriting its destination.
    pub fn enter(
        &self,
        now: Instant,
        mut place: Place,
        from: SocketAddr,
        to: &mut SocketAddr,
    ) -> Option<Host> {
        loop {
            let router = match place {
                Place::Host(host) => return Some(host),
                Place::Router(router) => router,
            };
            *to = self.routers[router.0].translator.inbound(now, from, to.port())?;
            place = *self.places.get(&(Some(router), to.ip()))?;
        }
    }

    /// The host by which the distance to a place is measured.
    pub fn host_at(&self, place: Place) -> Option<Host> {
        match place {
            Place::Host(host) => Some(host),
            Place::Router(router) => self.routers[router.0].first_host,
        }
    }
}
