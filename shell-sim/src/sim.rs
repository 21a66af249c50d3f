//! The hosts, and the loop that moves time and datagrams between them.

use std::{
    collections::{HashMap, HashSet},
    fmt,
    net::{Ipv4Addr, SocketAddr},
    time::Duration,
};

use rand::{RngExt, SeedableRng};
use rayon::prelude::*;
use relaygrid_core::{
    Bytes, ChannelId, ChannelSpec, Config, Delivery, Event, Identity, Instant, JoinError, Node,
    PeerId, PublishError, RangeError, RingAccess, RingEvent,
};
use sha2::{Digest, Sha256};

use crate::{
    Audit, Graph, Network, Rng,
    audit::Ledger,
    machine::{Clock, Machine, Output},
    network::Paths,
};

/// Hosts are numbered upward from here, in the range that is set aside for benchmarks.
const FIRST_ADDRESS: Ipv4Addr = Ipv4Addr::new(198, 18, 0, 1);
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
    /// Its source.
    pub from: SocketAddr,
    /// Its destination.
    pub to: SocketAddr,
    /// Its payload.
    pub bytes: Vec<u8>,
}

type Filter = Box<dyn FnMut(&Datagram) -> bool + Send>;

/// A virtual network of hosts.
///
/// Calls that change a node take effect in the next `run_` call, as if the program had made them
/// between two turns of its shell. A [`Host`] of another simulation panics.
pub struct Sim {
    now: Instant,
    rng: Rng,
    paths: Paths,
    machines: Vec<Machine>,
    by_addr: HashMap<SocketAddr, Host>,
    addresses_given: u32,
    /// When each machine next has something to do.
    due: Vec<Option<Instant>>,
    filter: Option<Filter>,
    blocked: HashSet<(Host, Host)>,
    sides: usize,
    keeps_events: bool,
    ledger: Ledger,
    trace: Sha256,
    bytes_sent: u64,
    datagrams_sent: u64,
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
            paths: Paths::new(network, &mut rng),
            rng,
            machines: Vec::new(),
            by_addr: HashMap::new(),
            addresses_given: 0,
            due: Vec::new(),
            filter: None,
            blocked: HashSet::new(),
            sides: 0,
            keeps_events: true,
            ledger: Ledger::default(),
            trace: Sha256::new(),
            bytes_sent: 0,
            datagrams_sent: 0,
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
        self.paths.network = network;
    }

    /// Shows every datagram to `filter` as it is sent, and drops those for which it returns false.
    pub fn set_filter(&mut self, filter: impl FnMut(&Datagram) -> bool + Send + 'static) {
        self.filter = Some(Box::new(filter));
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
        let (host, addr) = (Host(self.machines.len()), self.new_address());
        self.machines.push(Machine::new(self.now, addr, identity, config, self.rng.random()));
        self.due.push(None);
        self.by_addr.insert(addr, host);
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

    fn new_address(&mut self) -> SocketAddr {
        self.addresses_given += 1;
        (Ipv4Addr::from_bits(FIRST_ADDRESS.to_bits() + self.addresses_given - 1), PORT).into()
    }

    /// A host's address.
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
        let now = self.clock(host);
        let machine = self.stir(host);
        let channel = machine.node.join(now, spec)?;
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
        self.blocked.insert((from, to));
    }

    /// Undoes every partition and block.
    pub fn heal(&mut self) {
        self.machines.iter_mut().for_each(|machine| machine.side = 0);
        self.blocked.clear();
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
        machine.is_up = false;
    }

    /// Crashes a host and starts it again, with the same key and address and in no channel.
    pub fn restart(&mut self, host: Host) {
        self.crash(host);
        self.stir(host).is_up = true;
        self.set_wall_time(host, self.wall_time());
    }

    /// Gives a host a new address and port without telling its node, as a router might.
    pub fn change_address(&mut self, host: Host) {
        let addr = (self.new_address().ip(), self.rng.random_range(49_152..=65_535));
        self.move_to(host, addr.into());
    }

    /// Moves a host's node to another port of its address.
    pub fn set_port(&mut self, host: Host, port: u16) {
        self.move_to(host, (self.addr(host).ip(), port).into());
    }

    fn move_to(&mut self, host: Host, addr: SocketAddr) {
        self.by_addr.remove(&std::mem::replace(&mut self.machines[host.0].addr, addr));
        self.by_addr.insert(addr, host);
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
    pub fn inject(&mut self, datagram: Datagram) {
        if let Some(&host) = self.by_addr.get(&datagram.to) {
            self.arrive(self.now, host, datagram);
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
        (self.bytes_sent, self.datagrams_sent, self.past_copies + copies.sum::<u64>())
    }

    /// A hash of every datagram sent so far and its time, in hexadecimal.
    pub fn trace_hash(&self) -> String {
        data_encoding::HEXLOWER.encode(&self.trace.clone().finalize())
    }

    /// Lets virtual time pass.
    pub fn run_for(&mut self, duration: Duration) {
        let end = self.now + duration;
        // Nothing that is sent arrives sooner than this, so for so long no host affects another.
        let lookahead = self.paths.network.least_latency().saturating_sub(Duration::from_nanos(1));
        while let Some(&start) = self.due.iter().flatten().min().filter(|&&at| at <= end) {
            self.run_hosts(end.min(start + lookahead));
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
        let run =
            |buffer: &mut Vec<u8>, it: &mut &mut Machine| it.run(end, &self.paths.network, buffer);
        if machines.len() < PARALLEL_FROM {
            machines.iter_mut().for_each(|machine| run(&mut self.buffer, machine));
        } else {
            machines.par_iter_mut().for_each_init(Vec::new, run);
        }
        for host in hosts.into_iter().map(Host) {
            self.due[host.0] = self.machines[host.0].due();
            for (at, output) in std::mem::take(&mut self.machines[host.0].outputs) {
                match output {
                    Output::Sent(datagram) => self.send(at, host, datagram),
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

    fn send(&mut self, at: Instant, from: Host, datagram: Datagram) {
        let (len, to) = (datagram.bytes.len(), self.by_addr.get(&datagram.to).copied());
        let nanos = (at - Instant::ZERO).as_nanos() as u64;
        for number in [nanos, from.0 as u64, to.map_or(u64::MAX, |to| to.0 as u64), len as u64] {
            self.trace.update(number.to_be_bytes());
        }
        self.trace.update(&datagram.bytes);
        self.bytes_sent += len as u64;
        self.datagrams_sent += 1;
        if self.filter.as_mut().is_some_and(|filter| !filter(&datagram)) {
            return;
        }
        let left = self.machines[from.0].up.pass(at, len, &self.paths.network);
        let Some((left, to)) = left.zip(to) else { return };
        if self.machines[from.0].side != self.machines[to.0].side
            || self.blocked.contains(&(from, to))
        {
            return;
        }
        let [first, second] = self.paths.arrivals(left, from, to, len);
        second.into_iter().for_each(|at| self.arrive(at, to, datagram.clone()));
        if let Some(at) = first {
            self.arrive(at, to, datagram);
        }
    }

    fn arrive(&mut self, at: Instant, host: Host, datagram: Datagram) {
        self.machines[host.0].receive(at, datagram, &self.paths.network);
        self.due[host.0] = self.machines[host.0].due();
    }
}

impl fmt::Debug for Sim {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let hosts = self.machines.len();
        f.debug_struct("Sim").field("now", &self.now).field("hosts", &hosts).finish_non_exhaustive()
    }
}
