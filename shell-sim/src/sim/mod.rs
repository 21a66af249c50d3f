//! The hosts, and the loop that moves time and datagrams between them.

mod apps;
mod calls;
mod faults;
mod gaps;

use std::{
    fmt,
    net::{IpAddr, Ipv6Addr, SocketAddr},
    time::Duration,
};

use rand::{RngExt, SeedableRng};
use rayon::prelude::*;
use relaygrid_core::{ChannelId, ChannelSpec, Config, Event, Identity, Instant, JoinError, Node};
use sha2::Digest;

use crate::{
    Audit, Graph, Nat, Network, Rng, Router,
    audit::Ledger,
    machine::{Machine, Output},
    topology::ChannelDescription,
    transport::Transport,
};

const PORT: u16 = 4100;
/// The time of day at which every simulation starts.
const EPOCH: Duration = Duration::from_secs(1_800_000_000);
/// How far time moves, at most, between two tests of a condition.
const CHECK_INTERVAL: Duration = Duration::from_millis(10);

/// With fewer hosts to run at once, waking other threads costs more than it saves.
const PARALLEL_FROM: usize = 48;

/// A machine in a [`Sim`], which runs one node.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Host(pub(crate) usize);

/// A datagram on the virtual network.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Datagram {
    /// When it was sent. [`Sim::inject`] ignores this.
    pub at: Instant,
    /// Its source, as the routers on the way out have rewritten it.
    pub from: SocketAddr,
    /// Its destination.
    pub to: SocketAddr,
    /// Its payload.
    pub bytes: Vec<u8>,
}

/// A virtual network of hosts.
///
/// Calls that change a node take effect in the next `run_` call, as if the program had made them
/// between two turns of its shell. A [`Host`] of another simulation panics.
pub struct Sim {
    now: Instant,
    rng: Rng,
    transport: Transport,
    machines: Vec<Machine>,
    /// When each machine next has something to do.
    due: Vec<Option<Instant>>,

    sides: usize,
    past_cuts: Vec<gaps::PastCuts>,
    keeps_events: bool,
    ledger: Ledger,

    /// Copies of messages received by members that have since gone.
    past_copies: u64,
    buffer: Vec<u8>,
}

impl Sim {
    /// An empty network. The seed decides every key, delay and fault.
    pub fn new(seed: u64, network: Network) -> Self {
        let mut rng = Rng::seed_from_u64(seed);
        Self {
            now: Instant::ZERO,
            transport: Transport::new(seed, network, &mut rng),
            rng,
            machines: Vec::new(),

            due: Vec::new(),

            sides: 0,
            past_cuts: Vec::new(),
            keeps_events: true,
            ledger: Ledger::default(),

            past_copies: 0,
            buffer: Vec::new(),
        }
    }

    /// The virtual time.
    pub fn now(&self) -> Instant {
        self.now
    }

    /// Changes the conditions from now on.
    pub fn set_network(&mut self, network: Network) {
        self.transport.paths.network = network;
    }

    /// Shows every datagram to `filter` as it is sent, and drops those for which it returns false.
    pub fn set_filter(&mut self, filter: impl FnMut(&Datagram) -> bool + Send + 'static) {
        self.transport.filter = Some(Box::new(filter));
    }

    /// Whether events are kept for [`take_events`](Self::take_events) (they are). They are audited
    /// either way, and a large run needs far less memory without them.
    pub fn set_keeps_events(&mut self, keeps: bool) {
        self.keeps_events = keeps;
    }

    /// Adds a host with a new identity and the default limits.
    pub fn add_host(&mut self) -> Host {
        let identity = Identity::from_secret(self.rng.random());
        self.add_host_with(identity, Config::default())
    }

    /// Adds a host with this identity and these limits.
    pub fn add_host_with(&mut self, identity: Identity, config: Config) -> Host {
        self.add_host_behind(None, identity, config)
    }

    /// The same behind a router, or with `None` on the public network.
    pub fn add_host_behind(
        &mut self,
        router: Option<Router>,
        identity: Identity,
        config: Config,
    ) -> Host {
        let host = Host(self.machines.len());
        let addr =
            (self.transport.topology.assign(router, ChannelDescription::Host(host)), PORT).into();
        self.machines.push(Machine::new(
            self.now,
            (router, addr),
            identity,
            config,
            self.rng.random(),
        ));
        self.due.push(None);
        self.set_wall_time(host, self.wall_time());
        host
    }

    /// Adds `members` hosts at once. The first founds the channel and is the others' portal.
    pub fn add_channel(
        &mut self,
        members: usize,
        spec: &ChannelSpec,
    ) -> Result<(Vec<Host>, ChannelId), JoinError> {
        let hosts: Vec<_> = (0..members).map(|_| self.add_host()).collect();
        for &host in &hosts {
            let portal = (host != hosts[0]).then(|| self.addr(hosts[0]));
            self.join(host, spec.clone().portals(portal))?;
        }
        Ok((hosts, spec.id()))
    }

    /// Adds a router behind another, or with `None` on the public network.
    pub fn add_router(&mut self, nat: Nat, behind: Option<Router>) -> Router {
        self.transport.topology.add_router(nat, behind)
    }

    /// A router's outside address.
    pub fn outside_ip(&self, router: Router) -> IpAddr {
        self.transport.topology.outside(router)
    }

    /// Gives a host a public IPv6 address too, which no router filters.
    pub fn add_ipv6(&mut self, host: Host) -> IpAddr {
        let (now, ip) =
            (self.now, Ipv6Addr::from_bits(0x2001_0db8 << 96 | (host.0 as u128) << 64 | 1).into());
        self.transport.topology.claim(None, ip, ChannelDescription::Host(host));
        self.stir(host).ipv6 = Some(ip);
        self.machines[host.0].show_interfaces(now);
        ip
    }

    /// A host's IPv4 address on its own network.
    pub fn addr(&self, host: Host) -> SocketAddr {
        self.machines[host.0].addr
    }

    /// A host's node, for its status, neighbours and counters.
    pub fn node(&self, host: Host) -> &Node {
        &self.machines[host.0].node
    }

    /// Closes the accounts of a host that is going from all its channels.
    fn forget_all(&mut self, host: Host) {
        while let Some(stay) = self.machines[host.0].channels.first() {
            self.forget(host, stay.channel);
        }
    }

    /// Closes the accounts of a member that is going.
    fn forget(&mut self, host: Host, channel: ChannelId) {
        let machine = &mut self.machines[host.0];
        self.past_copies += machine.copies(channel);
        self.ledger.on_leave(host, channel, machine.node.handed_on(channel));
        machine.channels.retain(|stay| stay.channel != channel);
        machine.joining.retain(|&(other, _)| other != channel);
        machine.rogues.retain(|rogue| rogue.channel != channel);
    }

    /// The true time of day, from the Unix epoch. Hosts start with it.
    pub fn wall_time(&self) -> Duration {
        EPOCH + (self.now - Instant::ZERO)
    }

    /// Sets a host's wall clock.
    pub fn set_wall_time(&mut self, host: Host, wall: Duration) {
        let now = self.clock(host);
        self.stir(host).node.set_wall_time(now, wall);
    }

    fn clock(&self, host: Host) -> Instant {
        self.machines[host.0].clock.read(self.now)
    }

    /// Who is whose neighbour among the members of a channel.
    pub fn graph(&self, channel: ChannelId) -> Graph {
        let nodes =
            self.machines.iter().enumerate().map(|(host, machine)| (Host(host), &machine.node));
        Graph::new(channel, nodes.filter(|(_, node)| node.status(channel).is_some()))
    }

    /// What has become of the messages so far.
    pub fn audit(&self) -> Audit {
        self.ledger.audit()
    }

    /// The bytes and datagrams that have been sent, and the copies of messages received.
    pub(crate) fn totals(&self) -> (u64, u64, u64) {
        let copies = self
            .machines
            .iter()
            .flat_map(|it| it.channels.iter().map(|stay| it.copies(stay.channel)));
        (
            self.transport.bytes_sent,
            self.transport.datagrams_sent,
            self.past_copies + copies.sum::<u64>(),
        )
    }

    /// How long members have taken to be fully connected for the first time.
    pub(crate) fn mean_join(&self) -> Duration {
        let times = self.machines.iter().flat_map(|machine| &machine.joined);
        times.clone().sum::<Duration>() / times.count().max(1) as u32
    }

    /// A hash of every datagram sent so far and its time, in hexadecimal.
    pub fn trace_hash(&self) -> String {
        data_encoding::HEXLOWER.encode(&self.transport.trace.clone().finalize())
    }

    /// Lets virtual time pass.
    pub fn run_for(&mut self, duration: Duration) {
        let end = self.now + duration;
        let first = |sim: &Self| sim.due.iter().flatten().copied().chain(sim.transport.due()).min();
        while let Some(start) = first(self).filter(|&at| at <= end) {
            let end = end.min(start + self.transport.lookahead());
            for host in self.transport.run(end, &mut self.machines) {
                self.due[host.0] = self.machines[host.0].due();
            }
            self.run_hosts(end);
        }
        self.now = end;
    }

    /// Runs until `condition` holds, testing it every 10 ms. Returns false if `limit` passes first.
    #[must_use]
    pub fn run_until(
        &mut self,
        limit: Duration,
        mut condition: impl FnMut(&mut Self) -> bool,
    ) -> bool {
        let end = self.now + limit;
        while !condition(self) {
            if self.now >= end {
                return false;
            }
            self.run_for(CHECK_INTERVAL.min(end - self.now));
        }
        true
    }

    /// The machine of a host that is about to change, and so must have a turn.
    fn stir(&mut self, host: Host) -> &mut Machine {
        self.machines[host.0].wake = Some(self.now);
        self.due[host.0] = self.machines[host.0].due();
        &mut self.machines[host.0]
    }

    /// Runs every host up to `end`, on all cores, and then takes their outputs in a fixed order.
    fn run_hosts(&mut self, end: Instant) {
        let is_due = |host: &usize| self.due[*host].is_some_and(|at| at <= end);
        let hosts: Vec<_> = (0..self.machines.len()).filter(is_due).collect();
        let machines = self.machines.iter_mut().enumerate().filter(|(host, _)| is_due(host));
        let mut machines: Vec<_> = machines.map(|(_, machine)| machine).collect();
        let run = |buffer: &mut Vec<u8>, it: &mut &mut Machine| {
            it.run(end, &self.transport.paths.network, buffer)
        };
        if machines.len() < PARALLEL_FROM {
            machines.iter_mut().for_each(|machine| run(&mut self.buffer, machine));
        } else {
            machines.par_iter_mut().for_each_init(Vec::new, run);
        }
        for host in hosts.into_iter().map(Host) {
            self.due[host.0] = self.machines[host.0].due();
            for (at, output) in std::mem::take(&mut self.machines[host.0].outputs) {
                match output {
                    Output::Sent(datagram) => {
                        if let Some(to) = self.transport.send(host, datagram, &mut self.machines) {
                            self.due[to.0] = self.machines[to.0].due();
                        }
                    }
                    Output::Connected(channel) => self.ledger.on_connected(host, channel),
                    Output::Read(channel, event) => {
                        if let Event::Gap(gap) = &event
                            && self.is_wrong(at, host, channel, gap)
                        {
                            self.ledger.on_wrong_gap();
                        }
                        self.ledger.on_event(at, host, channel, &event);
                        self.machines[host.0]
                            .events
                            .extend(self.keeps_events.then_some((channel, event)));
                    }
                }
            }
        }
    }
}

impl fmt::Debug for Sim {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let hosts = self.machines.len();
        f.debug_struct("Sim").field("now", &self.now).field("hosts", &hosts).finish_non_exhaustive()
    }
}
