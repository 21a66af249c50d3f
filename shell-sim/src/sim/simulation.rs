//! `Sim` itself: its hosts, its measurements, and the loop that runs them.

use std::{
    fmt,
    net::{IpAddr, Ipv6Addr, SocketAddr},
    time::Duration,
};

use rand::{RngExt, SeedableRng};
use rayon::prelude::*;
use relaygrid_core::{ChannelId, ChannelSpec, Config, Event, Identity, Instant, JoinError, Node};
use sha2::Digest;

use super::gaps::{CutHistory, GapJudge};
use crate::{
    audit::Audit,
    datagram::Datagram,
    graph::Graph,
    host::Host,
    ledger::Ledger,
    machine::{Machine, Output, TimedOutput},
    nat::Nat,
    network::Network,
    rng::Rng,
    topology::{Place, Router},
    transport::Transport,
};

const PORT: u16 = 4100;
/// The time of day at which every simulation starts.
const START_WALL_TIME: Duration = Duration::from_secs(1_800_000_000);
/// How far time moves, at most, between two tests of a condition.
const CHECK_INTERVAL: Duration = Duration::from_millis(10);

/// With fewer hosts to run at once, waking other threads costs more than it saves.
const PARALLEL_FROM: usize = 48;

/// What the whole simulation has carried so far.
pub(crate) struct TrafficTotals {
    pub bytes: u64,
    pub datagrams: u64,
    /// Copies of messages that members have received.
    pub copies: u64,
}

/// A virtual network of hosts.
///
/// Calls that change a node take effect in the next `run_` call, as if the program had made them
/// between two turns of its shell. A [`Host`] of another simulation panics.
pub struct Sim {
    pub(super) now: Instant,
    pub(super) rng: Rng,
    pub(super) transport: Transport,
    pub(super) machines: Vec<Machine>,
    /// When each machine next has something to do. It is kept apart from them to be quick to scan.
    due: Vec<Option<Instant>>,
    /// The last number given to a side of a partition.
    pub(super) last_side: usize,
    pub(super) past_cuts: CutHistory,
    keeps_events: bool,
    pub(super) ledger: Ledger,
    /// Copies of messages received by members that have since gone.
    past_copies: u64,
    /// What the machines that run on this thread send from.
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
            last_side: 0,
            past_cuts: CutHistory::default(),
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
        let ip = self.transport.topology.assign(router, Place::Host(host));
        let addr = SocketAddr::new(ip, PORT);
        let seed = self.rng.random();
        self.machines.push(Machine::new(self.now, router, addr, identity, config, seed));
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
        let ip = Ipv6Addr::from_bits(0x2001_0db8 << 96 | (host.0 as u128) << 64 | 1).into();
        self.transport.topology.claim(None, ip, Place::Host(host));
        self.wake_machine(host).ipv6 = Some(ip);
        self.machines[host.0].report_interfaces(self.now);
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
    pub(super) fn forget_memberships(&mut self, host: Host) {
        while let Some(membership) = self.machines[host.0].memberships.first() {
            self.forget_membership(host, membership.channel);
        }
    }

    /// Closes the accounts of a member that is going.
    pub(super) fn forget_membership(&mut self, host: Host, channel: ChannelId) {
        let machine = &mut self.machines[host.0];
        self.past_copies += machine.copies(channel);
        self.ledger.on_leave(host, channel, machine.node.handed_on(channel));
        machine.memberships.retain(|membership| membership.channel != channel);
        machine.joining.retain(|join| join.channel != channel);
        machine.cheaters.retain(|cheater| cheater.channel != channel);
    }

    /// The true time of day, from the Unix epoch. Hosts start with it.
    pub fn wall_time(&self) -> Duration {
        START_WALL_TIME + (self.now - Instant::ZERO)
    }

    /// Sets a host's wall clock.
    pub fn set_wall_time(&mut self, host: Host, wall: Duration) {
        let now = self.clock(host);
        self.wake_machine(host).node.set_wall_time(now, wall);
    }

    /// What a host's monotonic clock shows.
    pub(super) fn clock(&self, host: Host) -> Instant {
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

    pub(crate) fn totals(&self) -> TrafficTotals {
        let mut copies = self.past_copies;
        for machine in &self.machines {
            for membership in &machine.memberships {
                copies += machine.copies(membership.channel);
            }
        }
        TrafficTotals {
            bytes: self.transport.bytes_sent,
            datagrams: self.transport.datagrams_sent,
            copies,
        }
    }

    /// How long members have taken to be fully connected for the first time.
    pub(crate) fn mean_join(&self) -> Duration {
        let times = self.machines.iter().flat_map(|machine| &machine.join_times);
        times.clone().sum::<Duration>() / times.count().max(1) as u32
    }

    /// A hash of every datagram sent so far and its time, in hexadecimal.
    pub fn trace_hash(&self) -> String {
        data_encoding::HEXLOWER.encode(&self.transport.trace.clone().finalize())
    }

    /// Lets virtual time pass.
    pub fn run_for(&mut self, duration: Duration) {
        let end = self.now + duration;
        while let Some(start) = self.next_due()
            && start <= end
        {
            let window_end = end.min(start + self.transport.lookahead());
            for host in self.transport.run(window_end, &mut self.machines) {
                self.update_due(host);
            }
            self.run_hosts(window_end);
        }
        self.now = end;
    }

    /// When a machine or a router next has something to do.
    fn next_due(&self) -> Option<Instant> {
        self.due.iter().flatten().copied().chain(self.transport.due()).min()
    }

    /// Must follow anything that changes when a host's machine is due.
    pub(super) fn update_due(&mut self, host: Host) {
        self.due[host.0] = self.machines[host.0].due();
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
    pub(super) fn wake_machine(&mut self, host: Host) -> &mut Machine {
        self.machines[host.0].wake_at = Some(self.now);
        self.update_due(host);
        &mut self.machines[host.0]
    }

    /// Runs every host up to `end`, on all cores, and then takes their outputs in a fixed order.
    fn run_hosts(&mut self, end: Instant) {
        let mut hosts = Vec::new();
        let mut machines = Vec::new();
        for (index, (machine, due)) in self.machines.iter_mut().zip(&self.due).enumerate() {
            if due.is_some_and(|at| at <= end) {
                hosts.push(Host(index));
                machines.push(machine);
            }
        }

        let network = &self.transport.paths.network;
        if machines.len() < PARALLEL_FROM {
            for machine in machines {
                machine.run(end, network, &mut self.buffer);
            }
        } else {
            machines
                .par_iter_mut()
                .for_each_init(Vec::new, |buffer, machine| machine.run(end, network, buffer));
        }

        for host in hosts {
            self.update_due(host);
            for TimedOutput { at, output } in std::mem::take(&mut self.machines[host.0].outputs) {
                match output {
                    Output::Sent(datagram) => {
                        if let Some(receiver) =
                            self.transport.send(host, datagram, &mut self.machines)
                        {
                            self.update_due(receiver);
                        }
                    }
                    Output::Connected(channel) => self.ledger.on_connected(host, channel),
                    Output::Read(channel, event) => self.on_event_read(at, host, channel, event),
                }
            }
        }
    }

    /// Audits an event that a host's application has read, and keeps it for `take_events`.
    fn on_event_read(&mut self, at: Instant, host: Host, channel: ChannelId, event: Event) {
        if let Event::Gap(gap) = &event {
            let mut judge = GapJudge {
                machines: &mut self.machines,
                blocked: &self.transport.blocked,
                past_cuts: &self.past_cuts,
                ledger: &self.ledger,
            };
            if judge.is_wrong(at, host, channel, gap) {
                self.ledger.on_wrong_gap();
            }
        }
        self.ledger.on_event(at, host, channel, &event);
        if self.keeps_events {
            self.machines[host.0].events.push((channel, event));
        }
    }
}

impl fmt::Debug for Sim {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let hosts = self.machines.len();
        f.debug_struct("Sim").field("now", &self.now).field("hosts", &hosts).finish_non_exhaustive()
    }
}
