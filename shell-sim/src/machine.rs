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
use tracing::info_span;

use crate::{Datagram, Network, cheat::Rogue, network::Line, topology::Lan};

/// What a machine has done, for the simulation to act on.
pub(crate) enum Output {
    Sent(Datagram),
    Read(ChannelId, Event),
    Connected(ChannelId),
}

enum Input {
    /// It has reached the machine's line.
    Arrival(Datagram),
    /// It is through that line.
    Delivery(Datagram),
}

/// What a socket holds for a process that is not running.
const SOCKET_BUFFER: usize = 256;
/// Apart from channels' ports, and from those that a move gives.
const EXTRA_PORTS: std::ops::Range<u16> = 33_000..49_000;

/// A machine's monotonic clock.
#[derive(Clone, Copy)]
pub(crate) struct Clock {
    /// A true time, and what the clock showed then.
    pub anchor: (Instant, Instant),
    pub rate: f64,
}

impl Clock {
    pub fn read(self, now: Instant) -> Instant {
        let elapsed = now - self.anchor.0;
        self.anchor.1 + if self.rate == 1.0 { elapsed } else { elapsed.mul_f64(self.rate) }
    }

    /// A true time at which the clock has reached `shown`.
    fn reaches(self, shown: Instant) -> Instant {
        let ahead = shown - self.anchor.1;
        self.anchor.0
            + if self.rate == 1.0 {
                ahead
            } else {
                ahead.div_f64(self.rate) + Duration::from_micros(1)
            }
    }
}

/// A machine's part in one channel.
pub(crate) struct Stay {
    pub channel: ChannelId,
    has_connected: bool,
    /// Each neighbour, in the node's order, and since when it has been one.
    neighbours: Vec<(PeerId, Instant)>,
}

impl Stay {
    pub fn new(channel: ChannelId) -> Self {
        Self { channel, has_connected: false, neighbours: Vec::new() }
    }

    fn set_neighbours(&mut self, now: Instant, peers: &[PeerId]) {
        if self.neighbours.iter().map(|(peer, _)| peer).eq(peers) {
            return;
        }
        let before = std::mem::take(&mut self.neighbours);
        for &peer in peers {
            let kept = before.iter().find(|(other, _)| *other == peer);
            self.neighbours.push(kept.copied().unwrap_or((peer, now)));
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
    /// The extra sockets, their ports, and the last port given to one.
    extras: (Vec<(ExtraSocket, u16)>, u16),
    pub is_up: bool,
    pub is_reading: bool,
    pub rogues: Vec<Rogue>,
    pub channels: Vec<Stay>,
    /// The joins that have yet to be completed, and how long the others took.
    pub joining: Vec<(ChannelId, Instant)>,
    pub joined: Vec<Duration>,
    pub events: Vec<(ChannelId, Event)>,
    pub ring_events: Vec<RingEvent>,
    pub deliveries: Vec<Delivery>,
    pub wake: Option<Instant>,
    pub clock: Clock,
    /// Until then it does not run, and until the second it is off the network too.
    pub stalled_until: Instant,
    pub asleep_until: Instant,
    /// When it last got a new address.
    pub moved_at: Instant,
    /// Hosts on different sides cannot reach each other.
    pub side: usize,
    pub up: Line,
    pub down: Line,
    /// By time, and then by a number that keeps those of one time in order.
    inputs: BTreeMap<(Instant, u64), Input>,
    received: u64,
    pub outputs: Vec<(Instant, Output)>,
}

impl Machine {
    pub fn new(
        now: Instant,
        (lan, addr): (Lan, SocketAddr),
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
            extras: (Vec::new(), 0),
            is_up: true,
            is_reading: true,
            rogues: Vec::new(),
            channels: Vec::new(),
            joining: Vec::new(),
            joined: Vec::new(),
            events: Vec::new(),
            ring_events: Vec::new(),
            deliveries: Vec::new(),
            wake: None,
            clock: Clock { anchor: (now, now), rate: 1.0 },
            stalled_until: now,
            asleep_until: now,
            moved_at: now,
            side: 0,
            up: Line::default(),
            down: Line::default(),
            inputs: BTreeMap::new(),
            received: 0,
            outputs: Vec::new(),
        };
        machine.boot(now);
        machine
    }

    /// What a shell tells a new node.
    pub fn boot(&mut self, now: Instant) {
        self.node.allow_extra_sockets();
        self.node
            .set_local_addr(self.clock.read(now), (Ipv6Addr::UNSPECIFIED, self.addr.port()).into());
        self.show_interfaces(now);
    }

    pub fn show_interfaces(&mut self, now: Instant) {
        self.node
            .set_interfaces(self.clock.read(now), [self.addr.ip()].into_iter().chain(self.ipv6));
    }

    /// The route by which a datagram reaches the node, if a socket is there.
    fn route(&self, from: SocketAddr, to: SocketAddr) -> Option<Route> {
        let extra = self.extras.0.iter().find(|it| it.1 == to.port()).map(|it| it.0);
        let is_ours = self.is_up && (to.ip() == self.addr.ip() || Some(to.ip()) == self.ipv6);
        (is_ours && (to.port() == self.addr.port() || extra.is_some()))
            .then(|| Route::new(from).with_socket(extra))
    }

    /// Where a datagram leaves from, if the machine has an address of its family.
    fn source(&mut self, route: Route) -> Option<SocketAddr> {
        let (open, last) = &mut self.extras;
        let port = route.socket().map_or(self.addr.port(), |id| {
            open.iter().find(|it| it.0 == id).map(|it| it.1).unwrap_or_else(|| {
                *last = (*last + 1) % EXTRA_PORTS.len() as u16;
                open.push((id, EXTRA_PORTS.start + *last));
                EXTRA_PORTS.start + *last
            })
        });
        Some((if route.remote().is_ipv4() { self.addr.ip() } else { self.ipv6? }, port).into())
    }

    pub fn receive(&mut self, at: Instant, datagram: Datagram, network: &Network) {
        if at < self.asleep_until || (at < self.stalled_until && self.inputs.len() >= SOCKET_BUFFER)
        {
            return;
        }
        let is_limited = self.down.is_limited(network);
        self.schedule(
            at,
            if is_limited { Input::Arrival(datagram) } else { Input::Delivery(datagram) },
        );
    }

    fn schedule(&mut self, at: Instant, input: Input) {
        self.received += 1;
        self.inputs.insert((at, self.received), input);
    }

    pub fn copies(&self, channel: ChannelId) -> u64 {
        self.node.channel_stats(channel).map_or(0, |stats| stats.copies)
    }

    /// Its neighbours in a channel, and since when each has been one.
    pub fn neighbours_since(&self, channel: ChannelId) -> &[(PeerId, Instant)] {
        let stay = self.channels.iter().find(|stay| stay.channel == channel);
        stay.map_or(&[], |stay| &stay.neighbours)
    }

    /// When it next has something to do.
    pub fn due(&self) -> Option<Instant> {
        self.inputs
            .keys()
            .next()
            .map(|&(at, _)| at)
            .into_iter()
            .chain(self.wake)
            .min()
            .map(|at| at.max(self.stalled_until))
    }

    /// Does everything that is due up to and including `end`.
    pub fn run(&mut self, end: Instant, network: &Network, buffer: &mut Vec<u8>) {
        while let Some(now) = self.due().filter(|&at| at <= end) {
            let _span = info_span!("sim", ms = (now - Instant::ZERO).as_millis(), me = ?self.node.peer_id()).entered();
            match self.inputs.first_entry().filter(|next| next.key().0 <= now).map(|it| it.remove())
            {
                Some(Input::Arrival(datagram)) => {
                    let through = self.down.pass(now, datagram.bytes.len(), network);
                    through
                        .into_iter()
                        .zip(Some(datagram))
                        .for_each(|(at, it)| self.schedule(at, Input::Delivery(it)));
                    continue;
                }
                Some(Input::Delivery(Datagram { from, to, mut bytes, .. })) => {
                    let Some(route) = self.route(from, to) else { continue };
                    self.node.handle_datagram(self.clock.read(now), route, &mut bytes);
                }
                None if !self.is_up => {
                    self.wake = None;
                    continue;
                }
                None => self.node.handle_timeout(self.clock.read(now)),
            }
            self.turn(now, buffer);
        }
    }

    /// What a shell does after any input: read the events, send the datagrams, set the timer.
    fn turn(&mut self, now: Instant, buffer: &mut Vec<u8>) {
        for stay in &mut self.channels {
            stay.set_neighbours(now, self.node.neighbours(stay.channel));
            if !stay.has_connected
                && self.node.status(stay.channel).is_some_and(Status::is_connected)
            {
                stay.has_connected = true;
                self.outputs.push((now, Output::Connected(stay.channel)));
            }
        }
        let is_over = |&mut (channel, _): &mut _| {
            self.node.status(channel).is_none_or(|it| it == Status::FullyConnected)
        };
        let over =
            self.joining.extract_if(.., is_over).filter(|it| self.node.status(it.0).is_some());
        self.joined.extend(over.map(|(_, since)| now - since));
        while self.is_reading
            && let Some((channel, event)) = self.node.poll_event()
        {
            self.outputs.push((now, Output::Read(channel, event)));
        }
        if self.is_reading {
            self.ring_events.extend(std::iter::from_fn(|| self.node.poll_ring_event()));
            self.deliveries.extend(std::iter::from_fn(|| self.node.poll_delivery()));
        }
        while let Some(transmit) = self.poll_transmit(self.clock.read(now), buffer) {
            let (Some(from), to) = (self.source(transmit.route), transmit.route.remote()) else {
                continue;
            };
            let datagrams = buffer.chunks(transmit.segment_size).map(|it| Datagram {
                at: now,
                from,
                to,
                bytes: it.to_vec(),
            });
            self.outputs.extend(datagrams.map(|datagram| (now, Output::Sent(datagram))));
        }
        self.extras.0.retain(|&(id, _)| self.node.extra_sockets().any(|it| it == id));
        let deadline =
            self.rogues.iter().filter_map(Rogue::deadline).chain(self.node.poll_timeout()).min();
        self.wake = deadline.map(|at| self.clock.reaches(at).max(now));
    }

    fn poll_transmit(&mut self, now: Instant, buffer: &mut Vec<u8>) -> Option<Transmit> {
        loop {
            self.rogues.iter_mut().for_each(|rogue| _ = rogue.act(now, &mut self.node));
            let transmit = self.node.poll_transmit(now, 64, buffer);
            if transmit.is_some()
                || !self.rogues.iter_mut().any(|rogue| rogue.act(now, &mut self.node))
            {
                return transmit;
            }
        }
    }
}
