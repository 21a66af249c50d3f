//! The network's side of a simulation: what becomes of each datagram that a machine sends.

use std::{
    collections::{BTreeMap, HashSet},
    time::Duration,
};

use relaygrid_core::Instant;
use sha2::{Digest, Sha256};
use tracing::trace;

use crate::{
    datagram::Datagram,
    host::{Direction, Host},
    machine::Machine,
    network::{Network, Paths},
    rng::Rng,
    topology::{Place, Topology},
};

type Filter = Box<dyn FnMut(&Datagram) -> bool + Send>;

/// When a datagram reaches its place. The other fields keep those of one time in order.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
struct Arrival {
    at: Instant,
    datagram_number: u64,
    /// A duplicate goes before its original.
    is_original: bool,
}

struct InFlight {
    sender: Host,
    place: Place,
    datagram: Datagram,
}

pub(crate) struct Transport {
    pub paths: Paths,
    pub topology: Topology,
    pub filter: Option<Filter>,
    pub blocked: HashSet<Direction>,
    /// The hash of every datagram that has been sent.
    pub trace: Sha256,
    pub bytes_sent: u64,
    pub datagrams_sent: u64,
    /// On their way to routers, which judge them when they get there.
    inbound: BTreeMap<Arrival, InFlight>,
}

impl Transport {
    pub fn new(seed: u64, network: Network, rng: &mut Rng) -> Self {
        Self {
            paths: Paths::new(network, rng),
            topology: Topology::new(seed),
            filter: None,
            blocked: HashSet::new(),
            trace: Sha256::default(),
            bytes_sent: 0,
            datagrams_sent: 0,
            inbound: BTreeMap::new(),
        }
    }

    /// Nothing that is sent arrives sooner than this, so for so long no host affects another.
    pub fn lookahead(&self) -> Duration {
        self.paths.network.least_latency().saturating_sub(Duration::from_nanos(1))
    }

    /// Returns the host that has been given the datagram, if one has.
    pub fn send(
        &mut self,
        sender: Host,
        mut datagram: Datagram,
        machines: &mut [Machine],
    ) -> Option<Host> {
        // IPv6 passes no router.
        let lan = if datagram.from.is_ipv4() { machines[sender.0].lan } else { None };
        let place = self.topology.leave(datagram.at, lan, &mut datagram.from, datagram.to);
        let far_end = place.and_then(|place| self.topology.host_at(place));
        self.record(sender, far_end, &datagram);
        if let Some(filter) = &mut self.filter
            && !filter(&datagram)
        {
            trace!(?sender, to = %datagram.to, "dropped a datagram: filtered");
            return None;
        }

        let len = datagram.bytes.len();
        let left_at = machines[sender.0].uplink.pass(datagram.at, len, &self.paths.network)?;
        let (Some(place), Some(far_end)) = (place, far_end) else {
            trace!(?sender, to = %datagram.to, "dropped a datagram: no route");
            return None;
        };
        let arrivals =
            self.paths.arrivals(left_at, Direction { from: sender, to: far_end }, len)?;
        let datagram_number = self.datagrams_sent;
        if let Some(at) = arrivals.duplicate {
            let duplicate = InFlight { sender, place, datagram: datagram.clone() };
            self.forward(Arrival { at, datagram_number, is_original: false }, duplicate, machines);
        }
        let arrival = Arrival { at: arrivals.original, datagram_number, is_original: true };
        self.forward(arrival, InFlight { sender, place, datagram }, machines)
    }

    /// Adds a datagram to the trace and the totals.
    fn record(&mut self, sender: Host, far_end: Option<Host>, datagram: &Datagram) {
        let nanos = (datagram.at - Instant::ZERO).as_nanos() as u64;
        let far_end = far_end.map_or(u64::MAX, |host| host.0 as u64);
        let len = datagram.bytes.len() as u64;
        for number in [nanos, sender.0 as u64, far_end, len] {
            self.trace.update(number.to_be_bytes());
        }
        self.trace.update(&datagram.bytes);
        self.bytes_sent += len;
        self.datagrams_sent += 1;
    }

    /// Gives a datagram to its host at once, which is returned, or keeps it until it reaches its router.
    fn forward(
        &mut self,
        arrival: Arrival,
        in_flight: InFlight,
        machines: &mut [Machine],
    ) -> Option<Host> {
        let Place::Host(to) = in_flight.place else {
            self.inbound.insert(arrival, in_flight);
            return None;
        };
        self.deliver(
            arrival.at,
            Direction { from: in_flight.sender, to },
            in_flight.datagram,
            machines,
        )
    }

    /// Returns the receiver, unless the way to it is cut.
    fn deliver(
        &self,
        at: Instant,
        direction: Direction,
        datagram: Datagram,
        machines: &mut [Machine],
    ) -> Option<Host> {
        let Direction { from, to } = direction;
        if machines[from.0].side != machines[to.0].side || self.blocked.contains(&direction) {
            trace!(?from, ?to, "dropped a datagram: the way is cut");
            return None;
        }
        machines[to.0].receive(at, datagram, &self.paths.network);
        Some(to)
    }

    /// When a datagram next reaches a router.
    pub fn due(&self) -> Option<Instant> {
        self.inbound.keys().next().map(|arrival| arrival.at)
    }

    /// Takes the datagrams that reach routers by `end` through them. Returns the hosts that got one.
    pub fn run(&mut self, end: Instant, machines: &mut [Machine]) -> Vec<Host> {
        let mut receivers = Vec::new();
        while let Some(next) = self.inbound.first_entry()
            && next.key().at <= end
        {
            let at = next.key().at;
            let InFlight { sender, place, mut datagram } = next.remove();
            let Some(to) = self.topology.enter(at, place, datagram.from, &mut datagram.to) else {
                trace!(?sender, to = %datagram.to, "dropped a datagram: a router did not let it in");
                continue;
            };
            if let Some(receiver) =
                self.deliver(at, Direction { from: sender, to }, datagram, machines)
            {
                receivers.push(receiver);
            }
        }
        receivers
    }
}
