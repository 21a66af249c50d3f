//! One host: its node, its application, and the shell that runs them.
//!
//! A machine touches nothing outside itself, so many can run at once.

use std::{
    collections::BTreeMap,
    net::{IpAddr, Ipv6Addr, SocketAddr},
    time::Duration,
};

use relaygrid_core::{
    ChannelId, Config, Delivery, Event, ExtraSocket, Identity, Instant, Node, PeerId, RingEvent,
    Route, Status, Transmit,
};
use tracing::{info_span, trace};

use crate::{
    cheater::Cheater,
    clock::Clock,
    datagram::Datagram,
    download::Download,
    network::{Line, Network},
    topology::Lan,
};

/// What a machine has done, for the simulation to act on.
pub(crate) enum Output {
    Sent(Datagram),
    Read(ChannelId, Event),
    Connected(ChannelId),
}

pub(crate) struct TimedOutput {
    pub at: Instant,
    pub output: Output,
}

enum Input {
    /// The datagram has reached the machine's line.
    Arrival(Datagram),
    /// The datagram is through that line.
    Delivery(Datagram),
}

/// The datagrams that a socket holds for a process that is not running.
const SOCKET_BUFFER: usize = 256;
/// The ports of extra sockets: apart from channels' ports, and from those that a move gives.
const EXTRA_PORTS: std::ops::Range<u16> = 33_000..49_000;
/// The most datagrams that the node may put in one batch.
const MAX_SEGMENTS: usize = 64;

struct ExtraPort {
    socket: ExtraSocket,
    port: u16,
}

/// The extra sockets that the node has open.
#[derive(Default)]
struct ExtraPorts {
    open: Vec<ExtraPort>,
    /// Where in `EXTRA_PORTS` the last one was opened.
    last_offset: u16,
}

impl ExtraPorts {
    fn socket_at(&self, port: u16) -> Option<ExtraSocket> {
        self.open.iter().find(|open| open.port == port).map(|open| open.socket)
    }

    /// Opens the socket if it is new.
    fn port_of(&mut self, socket: ExtraSocket) -> u16 {
        if let Some(open) = self.open.iter().find(|open| open.socket == socket) {
            return open.port;
        }
        self.last_offset = (self.last_offset + 1) % EXTRA_PORTS.len() as u16;
        let port = EXTRA_PORTS.start + self.last_offset;
        self.open.push(ExtraPort { socket, port });
        port
    }
}

#[derive(Clone, Copy)]
pub(crate) struct Neighbour {
    pub peer: PeerId,
    /// Since when it has been a neighbour without a break.
    pub since: Instant,
}

/// A join that has yet to make the member fully connected.
pub(crate) struct Join {
    pub channel: ChannelId,
    pub began: Instant,
}

/// A machine's part in one channel.
pub(crate) struct Membership {
    pub channel: ChannelId,
    has_connected: bool,
    /// In the node's order.
    neighbours: Vec<Neighbour>,
}

impl Membership {
    pub fn new(channel: ChannelId) -> Self {
        Self { channel, has_connected: false, neighbours: Vec::new() }
    }

    fn set_neighbours(&mut self, now: Instant, peers: &[PeerId]) {
        if self.neighbours.iter().map(|neighbour| &neighbour.peer).eq(peers) {
            return;
        }
        let before = std::mem::take(&mut self.neighbours);
        for &peer in peers {
            let kept = before.iter().find(|neighbour| neighbour.peer == peer);
            self.neighbours.push(kept.copied().unwrap_or(Neighbour { peer, since: now }));
        }
    }
}

pub(crate) struct Machine {
    pub node: Node,
    pub config: Config,
    pub identity: Identity,
    pub addr: SocketAddr,
    pub lan: Lan,
    pub ipv6: Option<IpAddr>,
    extra_ports: ExtraPorts,
    /// False from a crash until a restart.
    pub is_up: bool,
    /// Whether the application reads its events.
    pub is_reading: bool,
    pub cheaters: Vec<Cheater>,
    pub memberships: Vec<Membership>,
    pub joining: Vec<Join>,
    /// How long each completed join took.
    pub join_times: Vec<Duration>,
    /// What the application has read, until the test takes it.
    pub events: Vec<(ChannelId, Event)>,
    pub ring_events: Vec<RingEvent>,
    pub deliveries: Vec<Delivery>,
    /// When the shell takes a turn, even if nothing arrives.
    pub wake_at: Option<Instant>,
    pub clock: Clock,
    /// Until then the process does not run.
    pub stalled_until: Instant,
    /// Until then the machine is off the network too.
    pub asleep_until: Instant,
    /// When it last got a new address.
    pub moved_at: Instant,
    /// Hosts on different sides cannot reach each other.
    pub side: usize,
    pub uplink: Line,
    pub downlink: Line,
    pub download: Option<Download>,
    /// By time, and then by a number that keeps those of one time in order.
    inputs: BTreeMap<(Instant, u64), Input>,
    last_input_number: u64,
    pub outputs: Vec<TimedOutput>,
}

impl Machine {
    pub fn new(
        now: Instant,
        lan: Lan,
        addr: SocketAddr,
        identity: Identity,
        config: Config,
        seed: [u8; 32],
    ) -> Self {
        let mut machine = Self {
            node: Node::new(config.clone(), identity.clone(), seed, now),
            config,
            identity,
            addr,
            lan,
            ipv6: None,
            extra_ports: ExtraPorts::default(),
            is_up: true,
            is_reading: true,
            cheaters: Vec::new(),
            memberships: Vec::new(),
            joining: Vec::new(),
            join_times: Vec::new(),
            events: Vec::new(),
            ring_events: Vec::new(),
            deliveries: Vec::new(),
            wake_at: None,
            clock: Clock { set_at: now, set_to: now, rate: 1.0 },
            stalled_until: now,
            asleep_until: now,
            moved_at: now,
            side: 0,
            uplink: Line::default(),
            downlink: Line::default(),
            download: None,
            inputs: BTreeMap::new(),
            last_input_number: 0,
            outputs: Vec::new(),
        };
        machine.boot(now);
        machine
    }

    /// What a shell tells a new node.
    pub fn boot(&mut self, now: Instant) {
        self.node.allow_extra_sockets();
        let local_addr = (Ipv6Addr::UNSPECIFIED, self.addr.port()).into();
        self.node.set_local_addr(self.clock.read(now), local_addr);
        self.report_interfaces(now);
    }

    pub fn report_interfaces(&mut self, now: Instant) {
        let ips = [self.addr.ip()].into_iter().chain(self.ipv6);
        self.node.set_interfaces(self.clock.read(now), ips);
    }

    /// The route by which a datagram reaches the node, if a socket is there.
    fn route(&self, from: SocketAddr, to: SocketAddr) -> Option<Route> {
        let extra = self.extra_ports.socket_at(to.port());
        let has_ip = to.ip() == self.addr.ip() || Some(to.ip()) == self.ipv6;
        let has_port = to.port() == self.addr.port() || extra.is_some();
        if !(self.is_up && has_ip && has_port) {
            trace!(%from, %to, "dropped a datagram: no socket is there");
            return None;
        }
        Some(Route::new(from).with_socket(extra))
    }

    /// Where a datagram leaves from, if the machine has an address of its family.
    fn source(&mut self, route: Route) -> Option<SocketAddr> {
        let port = match route.socket() {
            Some(socket) => self.extra_ports.port_of(socket),
            None => self.addr.port(),
        };
        let ip = if route.remote().is_ipv4() { self.addr.ip() } else { self.ipv6? };
        Some(SocketAddr::new(ip, port))
    }

    pub fn receive(&mut self, at: Instant, datagram: Datagram, network: &Network) {
        let is_socket_full = at < self.stalled_until && self.inputs.len() >= SOCKET_BUFFER;
        if at < self.asleep_until || is_socket_full {
            trace!(to = %datagram.to, is_socket_full, "dropped a datagram: the host is not running");
            return;
        }
        let input = if self.downlink.is_limited(network) {
            Input::Arrival(datagram)
        } else {
            Input::Delivery(datagram)
        };
        self.schedule(at, input);
    }

    fn schedule(&mut self, at: Instant, input: Input) {
        self.last_input_number += 1;
        self.inputs.insert((at, self.last_input_number), input);
    }

    /// The first input, if it is due.
    fn take_input(&mut self, now: Instant) -> Option<Input> {
        let first = self.inputs.first_entry()?;
        let &(at, _) = first.key();
        if at <= now { Some(first.remove()) } else { None }
    }

    /// How many copies of a channel's messages the node has received.
    pub fn copies(&self, channel: ChannelId) -> u64 {
        self.node.channel_stats(channel).map_or(0, |stats| stats.copies)
    }

    /// Its neighbours in a channel, and since when each has been one.
    pub fn neighbours(&self, channel: ChannelId) -> &[Neighbour] {
        let membership = self.memberships.iter().find(|membership| membership.channel == channel);
        membership.map_or(&[], |membership| &membership.neighbours)
    }

    /// When it next has something to do.
    pub fn due(&self) -> Option<Instant> {
        let download_due = self.download.as_ref().and_then(Download::due);
        download_due.into_iter().chain(self.node_due()).min()
    }

    fn node_due(&self) -> Option<Instant> {
        let next_input = self.inputs.keys().next().map(|&(at, _)| at);
        let first = next_input.into_iter().chain(self.wake_at).min()?;
        Some(first.max(self.stalled_until))
    }

    /// Does everything that is due up to and including `end`.
    pub fn run(&mut self, end: Instant, network: &Network, buffer: &mut Vec<u8>) {
        while let Some(now) = self.due().filter(|&at| at <= end) {
            if let Some(download) = &mut self.download
                && download.due() == Some(now)
            {
                download.run(now, &mut self.downlink, network);
                continue;
            }
            let ms = (now - Instant::ZERO).as_millis();
            let _span = info_span!("sim", ms, me = ?self.node.peer_id()).entered();
            match self.take_input(now) {
                Some(Input::Arrival(datagram)) => {
                    if let Some(through_at) = self.downlink.pass(now, datagram.bytes.len(), network)
                    {
                        self.schedule(through_at, Input::Delivery(datagram));
                    }
                    continue;
                }
                Some(Input::Delivery(Datagram { from, to, mut bytes, .. })) => {
                    let Some(route) = self.route(from, to) else { continue };
                    self.node.handle_datagram(self.clock.read(now), route, &mut bytes);
                }
                None if !self.is_up => {
                    self.wake_at = None;
                    continue;
                }
                None => self.node.handle_timeout(self.clock.read(now)),
            }
            self.turn(now, buffer);
        }
    }

    /// What a shell does after any input: read the events, send the datagrams, set the timer.
    fn turn(&mut self, now: Instant, buffer: &mut Vec<u8>) {
        self.observe_memberships(now);
        if self.is_reading {
            self.read_events(now);
        }
        self.send(now, buffer);
        self.extra_ports
            .open
            .retain(|open| self.node.extra_sockets().any(|wanted| wanted == open.socket));
        let cheaters_deadlines = self.cheaters.iter().filter_map(Cheater::deadline);
        let deadline = cheaters_deadlines.chain(self.node.poll_timeout()).min();
        self.wake_at = deadline.map(|at| self.clock.reaches(at).max(now));
    }

    /// Notes what the audit and the report need: neighbours, first connections and how long joins take.
    fn observe_memberships(&mut self, now: Instant) {
        for membership in &mut self.memberships {
            let channel = membership.channel;
            membership.set_neighbours(now, self.node.neighbours(channel));
            if !membership.has_connected
                && self.node.status(channel).is_some_and(Status::is_connected)
            {
                membership.has_connected = true;
                self.outputs.push(TimedOutput { at: now, output: Output::Connected(channel) });
            }
        }
        self.joining.retain(|join| match self.node.status(join.channel) {
            Some(Status::FullyConnected) => {
                self.join_times.push(now - join.began);
                false
            }
            Some(_) => true,
            None => false,
        });
    }

    fn read_events(&mut self, now: Instant) {
        while let Some((channel, event)) = self.node.poll_event() {
            self.outputs.push(TimedOutput { at: now, output: Output::Read(channel, event) });
        }
        while let Some(event) = self.node.poll_ring_event() {
            self.ring_events.push(event);
        }
        while let Some(delivery) = self.node.poll_delivery() {
            self.deliveries.push(delivery);
        }
    }

    fn send(&mut self, now: Instant, buffer: &mut Vec<u8>) {
        while let Some(transmit) = self.poll_transmit(self.clock.read(now), buffer) {
            let to = transmit.route.remote();
            let Some(from) = self.source(transmit.route) else {
                trace!(%to, "dropped a datagram: the host has no IPv6 address");
                continue;
            };
            for segment in buffer.chunks(transmit.segment_size) {
                let datagram = Datagram { at: now, from, to, bytes: segment.to_vec() };
                self.outputs.push(TimedOutput { at: now, output: Output::Sent(datagram) });
            }
        }
    }

    /// The node's next batch. Cheaters get at what the node would send first.
    fn poll_transmit(&mut self, now: Instant, buffer: &mut Vec<u8>) -> Option<Transmit> {
        loop {
            for cheater in &mut self.cheaters {
                cheater.act(now, &mut self.node);
            }
            if let Some(transmit) = self.node.poll_transmit(now, MAX_SEGMENTS, buffer) {
                return Some(transmit);
            }
            // Polling may have given a cheater more to pass on.
            let has_sent = self.cheaters.iter_mut().any(|cheater| cheater.act(now, &mut self.node));
            if !has_sent {
                return None;
            }
        }
    }
}
