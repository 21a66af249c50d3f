//! Which host or router has which address on which network, and so where a datagram goes.

use std::{
    collections::HashMap,
    net::{IpAddr, Ipv4Addr, SocketAddr},
};

use rand::SeedableRng;
use relaygrid_core::Instant;

use crate::{Host, Nat, Rng, nat::Translator};

/// Public addresses are numbered upward from here, in the range that is set aside for benchmarks.
const FIRST_PUBLIC: Ipv4Addr = Ipv4Addr::new(198, 18, 0, 1);

/// A router in a [`Sim`](crate::Sim), with a private network behind it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Router(usize);

/// The network behind a router, or with `None` the public one.
pub(crate) type Lan = Option<Router>;

#[derive(Clone, Copy)]
pub(crate) enum ChannelDescription {
    Host(Host),
    Router(Router),
}

struct Site {
    translator: Translator,
    parent: Lan,
    /// A host inside, whose distances from others the router shares.
    first: Option<Host>,
}

pub(crate) struct Topology {
    sites: Vec<Site>,
    places: HashMap<(Lan, IpAddr), ChannelDescription>,
    given: HashMap<Lan, u32>,
    rng: Rng,
}

impl Topology {
    pub fn new(seed: u64) -> Self {
        let (sites, places, given) = Default::default();
        Self { sites, places, given, rng: Rng::seed_from_u64(seed) }
    }

    fn outward(&self, lan: Lan) -> impl Iterator<Item = Router> {
        std::iter::successors(lan, |router| self.sites[router.0].parent)
    }

    /// Gives out an address. Networks that are equally deep use the same ones, as real homes do.
    pub fn assign(&mut self, lan: Lan, place: ChannelDescription) -> IpAddr {
        let depth = self.outward(lan).count() as u8;
        let first = if depth == 0 { FIRST_PUBLIC } else { Ipv4Addr::new(10, depth, 0, 2) };
        let given = self.given.entry(lan).or_default();
        let ip = Ipv4Addr::from_bits(first.to_bits() + *given).into();
        *given += 1;
        self.claim(lan, ip, place);
        ip
    }

    pub fn claim(&mut self, lan: Lan, ip: IpAddr, place: ChannelDescription) {
        self.places.insert((lan, ip), place);
        if let ChannelDescription::Host(host) = place {
            let routers: Vec<_> = self.outward(lan).collect();
            routers.into_iter().for_each(|it| _ = self.sites[it.0].first.get_or_insert(host));
        }
    }

    pub fn release(&mut self, lan: Lan, ip: IpAddr) {
        self.places.remove(&(lan, ip));
    }

    pub fn add_router(&mut self, nat: Nat, parent: Lan) -> Router {
        let router = Router(self.sites.len());
        let outside = self.assign(parent, ChannelDescription::Router(router));
        self.sites.push(Site { translator: Translator::new(nat, outside), parent, first: None });
        router
    }

    pub fn outside(&self, router: Router) -> IpAddr {
        self.sites[router.0].translator.outside
    }

    pub fn rebind(&mut self, router: Router, moves: bool) {
        self.sites[router.0].translator.rebind();
        if moves {
            let parent = self.sites[router.0].parent;
            self.release(parent, self.outside(router));
            self.sites[router.0].translator.outside =
                self.assign(parent, ChannelDescription::Router(router));
        }
    }

    /// Carries a datagram outward to the network that has its destination, rewriting its source.
    pub fn leave(
        &mut self,
        now: Instant,
        mut lan: Lan,
        from: &mut SocketAddr,
        to: SocketAddr,
    ) -> Option<ChannelDescription> {
        loop {
            if let Some(&place) = self.places.get(&(lan, to.ip())) {
                return Some(place);
            }
            let Site { translator, parent, .. } = &mut self.sites[lan?.0];
            if to.ip() == translator.outside && !translator.nat.hairpins {
                return None;
            }
            (*from, lan) = (translator.outbound(now, *from, to, &mut self.rng), *parent);
        }
    }

    /// Carries a datagram inward to a host, rewriting its destination.
    pub fn enter(
        &self,
        now: Instant,
        mut place: ChannelDescription,
        from: SocketAddr,
        to: &mut SocketAddr,
    ) -> Option<Host> {
        loop {
            let router = match place {
                ChannelDescription::Host(host) => return Some(host),
                ChannelDescription::Router(router) => router,
            };
            *to = self.sites[router.0].translator.inbound(now, from, to.port())?;
            place = *self.places.get(&(Some(router), to.ip()))?;
        }
    }

    /// The host by which the distance to a place is measured.
    pub fn landmark(&self, place: ChannelDescription) -> Option<Host> {
        match place {
            ChannelDescription::Host(host) => Some(host),
            ChannelDescription::Router(router) => self.sites[router.0].first,
        }
    }
}
