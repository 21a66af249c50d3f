//! A simulation of open portals and hosts behind routers, in the words that the stories use.

use relaygrid_sim::*;

use crate::net::*;

/// Portals that are in no channel and know each other.
pub fn portals(sim: &mut Sim, count: usize, config: Config) -> Vec<Host> {
    let hosts: Vec<_> = (0..count)
        .map(|n| sim.add_host_with(identity(60_000 + n as u16), config.clone()))
        .collect();
    let first = sim.addr(hosts[0]);
    hosts[1..].iter().for_each(|&host| sim.ring(host).add_portal(first));
    hosts.iter().for_each(|&host| _ = sim.ring(host).join().unwrap());
    sim.run_for(secs(2));
    hosts
}

/// A router that forgets as soon as any does, or none for an open host.
pub fn router(sim: &mut Sim, kind: NatKind) -> Option<Router> {
    (kind != NatKind::Open).then(|| sim.add_router(Nat::new(kind).mapping_life(secs(30)), None))
}

impl Net {
    pub fn with_portals(self, count: usize) -> Self {
        self.with_portals_of(count, Config::portal())
    }

    pub fn with_portals_of(mut self, count: usize, config: Config) -> Self {
        self.portals = portals(&mut self, count, config);
        self
    }

    /// Adds a member that names every portal, and waits until it is in.
    pub fn join_behind(&mut self, router: Option<Router>) -> Host {
        let host = self.add_behind(router);
        self.enter(host, &self.portals.clone());
        self.wait("the newcomer", |net| !matches!(net.status(host), Status::Seeking(_)));
        host
    }

    pub fn join_as(&mut self, kind: NatKind) -> Host {
        let router = router(self, kind);
        self.join_behind(router)
    }

    pub fn kind(&self, host: Host) -> NatKind {
        self.node(host).nat().kind
    }

    /// The link between two members, as the first sees it.
    pub fn link(&self, from: Host, to: Host) -> LinkStats {
        let links = self.node(from).link_stats().into_iter();
        links.filter(|it| it.contact.peer() == self.id(to)).max_by_key(|it| it.bytes_sent).unwrap()
    }

    pub fn is_relayed(&self, one: Host, other: Host) -> bool {
        assert!(self.neighbours(one).contains(&other));
        let ends = [(one, other), (other, one)];
        let [ours, theirs] =
            ends.map(|(a, b)| self.node(a).relayed(self.channel).contains(&self.id(b)));
        assert_eq!(ours, theirs);
        ours
    }

    pub fn everyone_speaks(&mut self) {
        self.members.clone().into_iter().for_each(|host| self.say(host, "hello"));
        self.assert_all_delivered();
    }
}
