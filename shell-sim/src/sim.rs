//! The hosts, and the loop that moves time and datagrams between them.

use std::{
    collections::HashMap,
    fmt,
    net::{IpAddr, Ipv6Addr, SocketAddr},
    time::Duration,
};

use rand::{RngExt, SeedableRng};
use rayon::prelude::*;
use relaygrid_core::{
    Bytes, ChannelId, ChannelSpec, Config, Delivery, Event, Identity, Instant, JoinError, Node,
    PeerId, PublishError, RangeError, RingAccess, RingEvent,
};
use sha2::Digest;

use crate::{
    Audit, Cheat, Graph, Nat, Network, Rng, Router,
    audit::Ledger,
    cheat::Rogue,
    machine::{Clock, Machine, Output},
    topology::Place,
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
        let addr = (self.transport.topology.assign(router, Place::Host(host)), PORT).into();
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

    /// Has a router forget its mappings and use other ports, at a new outside address if it `moves`.
    pub fn rebind(&mut self, router: Router, moves: bool) {
        self.transport.topology.rebind(router, moves);
    }

    /// Gives a host a public IPv6 address too, which no router filters.
    pub fn add_ipv6(&mut self, host: Host) -> IpAddr {
        let (now, ip) =
            (self.now, Ipv6Addr::from_bits(0x2001_0db8 << 96 | (host.0 as u128) << 64 | 1).into());
        self.transport.topology.claim(None, ip, Place::Host(host));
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

    /// The events that a host's application has read since the last call.
    pub fn take_events(&mut self, host: Host) -> Vec<(ChannelId, Event)> {
        std::mem::take(&mut self.machines[host.0].events)
    }

    /// Calls [`Node::join`].
    pub fn join(&mut self, host: Host, spec: ChannelSpec) -> Result<ChannelId, JoinError> {
        let (began, now) = (self.now, self.clock(host));
        let machine = self.stir(host);
        let channel = machine.node.join(now, spec)?;
        machine.joining.push((channel, began));
        machine.channels.push((channel, false));
        let (peer, epoch) = (machine.node.peer_id(), machine.node.epoch(channel).expect("joined"));
        self.ledger.on_join(host, (channel, peer, epoch));
        Ok(channel)
    }

    /// Calls [`Node::leave`].
    pub fn leave(&mut self, host: Host, channel: ChannelId) {
        self.forget(host, channel);
        let now = self.clock(host);
        self.stir(host).node.leave(now, channel);
    }

    /// Closes the accounts of a member that is going.
    fn forget(&mut self, host: Host, channel: ChannelId) {
        let machine = &mut self.machines[host.0];
        self.past_copies += machine.copies(channel);
        self.ledger.on_leave(host, channel, machine.node.handed_on(channel));
        machine.channels.retain(|&(other, _)| other != channel);
        machine.joining.retain(|&(other, _)| other != channel);
        machine.rogues.retain(|rogue| rogue.channel != channel);
    }

    /// Calls [`Node::publish`].
    pub fn publish(
        &mut self,
        host: Host,
        channel: ChannelId,
        payload: impl Into<Bytes>,
    ) -> Result<u64, PublishError> {
        let payload = payload.into();
        let seq = self.stir(host).node.publish(channel, payload.clone())?;
        self.ledger.on_publish(self.now, host, channel, &payload);
        Ok(seq)
    }

    /// Calls [`Node::publish_latest`].
    pub fn publish_latest(
        &mut self,
        host: Host,
        channel: ChannelId,
        payload: impl Into<Bytes>,
    ) -> Result<(), PublishError> {
        let payload = payload.into();
        self.stir(host).node.publish_latest(channel, payload.clone())?;
        self.ledger.on_publish_latest(host, channel, &payload);
        Ok(())
    }

    /// Calls [`Node::ring`].
    pub fn ring(&mut self, host: Host) -> RingAccess<'_> {
        let now = self.clock(host);
        self.stir(host).node.ring(now)
    }

    /// The ring's events that a host's application has read since the last call.
    pub fn take_ring_events(&mut self, host: Host) -> Vec<RingEvent> {
        std::mem::take(&mut self.machines[host.0].ring_events)
    }

    /// The payloads of lists that it has read since the last call.
    pub fn take_deliveries(&mut self, host: Host) -> Vec<Delivery> {
        std::mem::take(&mut self.machines[host.0].deliveries)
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

    /// Calls [`Node::close`].
    pub fn close(&mut self, host: Host) {
        self.machines[host.0]
            .channels
            .clone()
            .into_iter()
            .for_each(|(channel, _)| self.forget(host, channel));
        let now = self.clock(host);
        self.stir(host).node.close(now);
    }

    /// Makes any other call on a host's node, at the time that its clock shows. Do not join, leave or
    /// publish by it, or the audit will not know.
    pub fn call<T>(&mut self, host: Host, call: impl FnOnce(&mut Node, Instant) -> T) -> T {
        let now = self.clock(host);
        call(&mut self.stir(host).node, now)
    }

    /// Has a member misbehave from now on. The audit then leaves out what it is sent and what it says.
    pub fn corrupt(&mut self, host: Host, channel: ChannelId, cheat: Cheat) {
        self.ledger.on_corrupt(host, channel);
        let (seed, machine) = (self.rng.random(), &self.machines[host.0]);
        let rogue = Rogue::new(self.clock(host), channel, cheat, machine.identity.clone(), seed);
        self.stir(host).rogues.push(rogue);
    }

    /// Leaves a member out of the audit, as for one that is evicted on purpose.
    pub fn disregard(&mut self, host: Host, channel: ChannelId) {
        self.ledger.on_corrupt(host, channel);
    }

    /// Calls [`Node::send_to`].
    pub fn send_to(
        &mut self,
        host: Host,
        channel: ChannelId,
        neighbour: PeerId,
        payload: impl Into<Bytes>,
    ) -> Result<(), PublishError> {
        self.stir(host).node.send_to(channel, neighbour, payload)
    }

    /// Calls [`Node::set_degree`].
    pub fn set_degree(
        &mut self,
        host: Host,
        channel: ChannelId,
        degree: usize,
    ) -> Result<(), RangeError> {
        let now = self.clock(host);
        self.stir(host).node.set_degree(now, channel, degree)
    }

    /// Cuts these hosts off from all others. Cuts add up.
    pub fn partition(&mut self, hosts: &[Host]) {
        let mut new_sides = HashMap::new();
        for host in hosts {
            let side = &mut self.machines[host.0].side;
            *side = *new_sides.entry(*side).or_insert_with(|| {
                self.sides += 1;
                self.sides
            });
        }
    }

    /// Drops what one host sends to another, and not the reverse.
    pub fn block(&mut self, from: Host, to: Host) {
        self.transport.blocked.insert((from, to));
    }

    /// Undoes every partition and block.
    pub fn heal(&mut self) {
        self.machines.iter_mut().for_each(|machine| machine.side = 0);
        self.transport.blocked.clear();
    }

    /// Keeps a host's process from running. Its clock goes on, and its socket fills up.
    pub fn stall(&mut self, host: Host, duration: Duration) {
        let until = self.now + duration;
        let machine = &mut self.machines[host.0];
        machine.stalled_until = machine.stalled_until.max(until);
        self.due[host.0] = machine.due();
    }

    /// Suspends a host, as a laptop does. Some systems' monotonic clocks run meanwhile, and some
    /// do not.
    pub fn sleep(&mut self, host: Host, duration: Duration, clock_runs: bool) {
        self.stall(host, duration);
        let (until, shown, machine) =
            (self.now + duration, self.clock(host), &mut self.machines[host.0]);
        machine.asleep_until = machine.asleep_until.max(until);
        if !clock_runs {
            machine.clock.anchor = (until, shown);
            // Its wall clock is right when it wakes.
            self.set_wall_time(host, self.wall_time() + duration);
        }
    }

    /// Makes a host's monotonic clock jump ahead, and run at `rate` times the true speed from now on.
    ///
    /// # Panics
    ///
    /// If the rate is not from 0.1 to 10.
    pub fn skew(&mut self, host: Host, jump: Duration, rate: f64) {
        assert!((0.1..=10.0).contains(&rate), "a clock's rate is from 0.1 to 10, not {rate}");
        let anchor = (self.now, self.clock(host) + jump);
        self.stir(host).clock = Clock { anchor, rate };
        self.set_wall_time(host, self.wall_time());
    }

    fn clock(&self, host: Host) -> Instant {
        self.machines[host.0].clock.read(self.now)
    }

    /// Stops a host without a word to anyone.
    pub fn crash(&mut self, host: Host) {
        self.machines[host.0]
            .channels
            .clone()
            .into_iter()
            .for_each(|(channel, _)| self.forget(host, channel));
        let machine = &mut self.machines[host.0];
        let (config, identity) = (machine.config.clone(), machine.identity.clone());
        machine.node = Node::new(config, identity, self.rng.random(), machine.clock.read(self.now));
        machine.boot(self.now);
        machine.is_up = false;
    }

    /// Crashes a host and starts it again, with the same key and address and in no channel.
    pub fn restart(&mut self, host: Host) {
        self.crash(host);
        self.stir(host).is_up = true;
        self.set_wall_time(host, self.wall_time());
    }

    /// Gives a host a new address and port. Its node is told the address, and sends nothing for that.
    /// For a host behind a router, it is the router that moves.
    pub fn change_address(&mut self, host: Host) {
        if let Some(router) = self.machines[host.0].lan {
            return self.rebind(router, true);
        }
        let (now, topology) = (self.now, &mut self.transport.topology);
        topology.release(None, self.machines[host.0].addr.ip());
        let addr =
            (topology.assign(None, Place::Host(host)), self.rng.random_range(49_152..=65_535));
        self.stir(host).addr = addr.into();
        self.machines[host.0].show_interfaces(now);
    }

    /// Moves a host's node to another port of its address.
    pub fn set_port(&mut self, host: Host, port: u16) {
        self.machines[host.0].addr.set_port(port);
    }

    /// Stops or resumes the reading of events by a host's application.
    pub fn set_reading(&mut self, host: Host, reading: bool) {
        self.stir(host).is_reading = reading;
    }

    /// Gives one host a line of its own speed, in bits a second each way, or the network's again.
    pub fn set_bandwidth(&mut self, host: Host, bits_per_sec: Option<u64>) {
        let machine = &mut self.machines[host.0];
        (machine.up.bandwidth, machine.down.bandwidth) = (bits_per_sec, bits_per_sec);
    }

    /// Delivers a datagram of the caller's making.
    pub fn inject(&mut self, mut datagram: Datagram) {
        let Transport { topology, paths, .. } = &mut self.transport;
        let place = topology.leave(self.now, None, &mut datagram.from, datagram.to);
        if let Some(host) =
            place.and_then(|it| topology.enter(self.now, it, datagram.from, &mut datagram.to))
        {
            self.machines[host.0].receive(self.now, datagram, &paths.network);
            self.due[host.0] = self.machines[host.0].due();
        }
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
            .flat_map(|it| it.channels.iter().map(|&(channel, _)| it.copies(channel)));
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
