//! The network's side of a simulation: what becomes of each datagram that a machine sends.

use std::{
    collections::{BTreeMap, HashSet},
    time::Duration,
};

use relaygrid_core::Instant;
use sha2::{Digest, Sha256};

use crate::{
    Datagram, Host, Network, Rng,
    machine::Machine,
    network::Paths,
    topology::{ChannelDescription, Topology},
};

type Filter = Box<dyn FnMut(&Datagram) -> bool + Send>;

pub(crate) struct Transport {
    pub paths: Paths,
    pub topology: Topology,
    pub filter: Option<Filter>,
    pub blocked: HashSet<(Host, Host)>,
    pub trace: Sha256,
    pub bytes_sent: u64,
    pub datagrams_sent: u64,
    /// On their way to routers, which judge them when they get there. By that time and a number.
    inbound: BTreeMap<(Instant, u64, usize), (Host, ChannelDescription, Datagram)>,
}

impl Transport {
    pub fn new(seed: u64, network: Network, rng: &mut Rng) -> Self {
        let (filter, blocked, trace, bytes_sent, datagrams_sent, inbound) = Default::default();
        let (paths, topology) = (Paths::new(network, rng), Topology::new(seed));
        Self { paths, topology, filter, blocked, trace, bytes_sent, datagrams_sent, inbound }
    }

    /// Nothing that is sent arrives sooner than this, so for so long no host affects another.
    pub fn lookahead(&self) -> Duration {
        self.paths.network.least_latency().saturating_sub(Duration::from_nanos(1))
    }

    /// Returns the host that has been given the datagram, if one has.
    pub fn send(
        &mut self,
        from: Host,
        mut datagram: Datagram,
        machines: &mut [Machine],
    ) -> Option<Host> {
        let (at, len) = (datagram.at, datagram.bytes.len());
        let lan = machines[from.0].lan.filter(|_| datagram.from.is_ipv4());
        let place = self.topology.leave(at, lan, &mut datagram.from, datagram.to);
        let (to, nanos) =
            (place.and_then(|it| self.topology.landmark(it)), (at - Instant::ZERO).as_nanos());
        for number in
            [nanos as u64, from.0 as u64, to.map_or(u64::MAX, |to| to.0 as u64), len as u64]
        {
            self.trace.update(number.to_be_bytes());
        }
        self.trace.update(&datagram.bytes);
        self.bytes_sent += len as u64;
        self.datagrams_sent += 1;
        if self.filter.as_mut().is_some_and(|filter| !filter(&datagram)) {
            return None;
        }
        let left = machines[from.0].up.pass(at, len, &self.paths.network)?;
        let [first, second] = self.paths.arrivals(left, from, to?, len);
        let copies =
            second.map(|at| (at, datagram.clone())).into_iter().chain(first.zip(Some(datagram)));
        let mut given = None;
        for (copy, (at, datagram)) in copies.enumerate() {
            match place? {
                ChannelDescription::Host(to) => {
                    given = self.deliver(at, (from, to), datagram, machines)
                }
                place => {
                    _ = self
                        .inbound
                        .insert((at, self.datagrams_sent, copy), (from, place, datagram))
                }
            }
        }
        given
    }

    fn deliver(
        &self,
        at: Instant,
        (from, to): (Host, Host),
        datagram: Datagram,
        machines: &mut [Machine],
    ) -> Option<Host> {
        let is_clear =
            machines[from.0].side == machines[to.0].side && !self.blocked.contains(&(from, to));
        is_clear.then(|| machines[to.0].receive(at, datagram, &self.paths.network)).map(|()| to)
    }

    /// When a datagram next reaches a router.
    pub fn due(&self) -> Option<Instant> {
        self.inbound.keys().next().map(|&(at, ..)| at)
    }

    /// Takes the datagrams that reach routers by `end` through them. Returns the hosts that got one.
    pub fn run(&mut self, end: Instant, machines: &mut [Machine]) -> Vec<Host> {
        let mut given = Vec::new();
        while let Some(next) = self.inbound.first_entry().filter(|it| it.key().0 <= end) {
            let ((at, ..), (from, place, mut datagram)) = next.remove_entry();
            let to = self.topology.enter(at, place, datagram.from, &mut datagram.to);
            given.extend(to.and_then(|to| self.deliver(at, (from, to), datagram, machines)));
        }
        given
    }
}
