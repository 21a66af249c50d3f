//! One detection of the NAT's kind, with the tests of RFC 5780.
//!
//! The mapping shows in what the helpers see of the node's own port. The filtering cannot be tested
//! there, since that port has written to many. So each helper is written to from a fresh socket, to
//! which it then sends from another port, and the other helpers from their addresses.
//!
//! Every finding needs two hosts' word, or that of a server which the user has named and which
//! shows it from two addresses.
//!
//! A detection goes through the mapping phase and then the filtering phase, each in ticks. It sends
//! nothing itself, but leaves [`Request`]s for its owner.

mod filter_probes;
#[cfg(test)]
mod tests;

use alloc::vec::Vec;
use core::{
    net::{IpAddr, SocketAddr},
    time::Duration,
};

use rand::RngExt;
use tracing::debug;

use self::filter_probes::{FilterProbe, Source, TRIES, Target, admits, votes_for_admitted};
use super::{addresses::Report, helpers::Helper};
use crate::{
    base::{
        nat_kind::NatKind,
        random::Rng,
        route::{ExtraSocket, Route},
        time::Instant,
    },
    model::nat::NatBehaviour,
    wire::{
        nat::NatMessage,
        packet::LinkId,
        stun::{Binding, Change, Stun, Transaction},
    },
};

const TICK: Duration = Duration::from_millis(250);
/// The ticks that each of the two phases may take.
const MAPPING_TICKS: u8 = 8;
const FILTERING_TICKS: u8 = 12;

/// What a detection wants sent.
pub enum Request {
    Stun(Route, Stun),
    Message(LinkId, NatMessage),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Progress {
    Running,
    Finished,
}

/// What a STUN message shows of the address that it came from.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Sender {
    /// The message answers a request that we sent to that address.
    Proven,
    Unproven,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Findings {
    pub kind: NatKind,
    pub mapping: Option<NatBehaviour>,
    pub filtering: Option<NatBehaviour>,
    /// How many helpers answered.
    pub helpers: usize,
}

/// The question to one helper of where it sees one of our sockets.
#[derive(Clone, Copy)]
struct MappingQuery {
    transaction: Transaction,
    seen: Option<SocketAddr>,
}

/// A helper, and the fresh socket that writes to it alone.
struct Pairing {
    helper: Helper,
    fresh_socket: ExtraSocket,
    /// From the node's own socket.
    own_query: MappingQuery,
    fresh_query: MappingQuery,
    /// A named STUN server's second address.
    second_addr: Option<SocketAddr>,
}

impl Pairing {
    fn new(helper: Helper, rng: &mut Rng) -> Self {
        let own_query = MappingQuery { transaction: rng.random(), seen: None };
        let fresh_query = MappingQuery { transaction: rng.random(), seen: None };
        let fresh_socket = ExtraSocket(rng.random());
        Self { helper, fresh_socket, own_query, fresh_query, second_addr: None }
    }

    /// Whether `route` joins the helper to one of the two sockets that write to it.
    fn is_on(&self, route: Route) -> bool {
        route.remote == self.helper.addr
            && route.socket.is_none_or(|socket| socket == self.fresh_socket)
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Phase {
    /// The helpers are asked where they see our sockets.
    Mapping,
    /// The helpers send probes to the fresh sockets.
    Filtering,
}

pub struct Detection {
    pairings: Vec<Pairing>,
    /// How many of the pairings are with helpers that were given. The rest are second addresses.
    given: usize,
    phase: Phase,
    /// Empty until the filtering phase.
    probes: Vec<FilterProbe>,
    next_tick_at: Instant,
    /// The number of the next tick in its phase.
    next_tick: u8,
    /// Whether the shell opens fresh sockets. Without them, only the mapping can be found.
    has_sockets: bool,
    pub requests: Vec<Request>,
}

impl Detection {
    pub fn new(now: Instant, helpers: &[Helper], has_sockets: bool, rng: &mut Rng) -> Self {
        Self {
            pairings: helpers.iter().map(|&helper| Pairing::new(helper, rng)).collect(),
            given: helpers.len(),
            phase: Phase::Mapping,
            probes: Vec::new(),
            next_tick_at: now,
            next_tick: 0,
            has_sockets,
            requests: Vec::new(),
        }
    }

    pub fn sockets(&self) -> impl Iterator<Item = ExtraSocket> {
        self.pairings.iter().map(|pairing| pairing.fresh_socket).filter(|_| self.has_sockets)
    }

    /// Whether `transaction` is one of this detection's.
    pub fn awaits(&self, transaction: Transaction) -> bool {
        let mut queries =
            self.pairings.iter().flat_map(|pairing| [pairing.own_query, pairing.fresh_query]);
        queries.any(|query| query.transaction == transaction)
            || self.probes.iter().any(|probe| probe.transaction == transaction)
    }

    pub fn on_stun(&mut self, now: Instant, route: Route, stun: Stun, rng: &mut Rng) -> Sender {
        match self.phase {
            Phase::Mapping => self.on_mapping_answer(now, route, stun, rng),
            Phase::Filtering => {
                self.on_probe_arrived(now, route, stun.transaction);
                Sender::Unproven
            }
        }
    }

    fn on_mapping_answer(
        &mut self,
        now: Instant,
        route: Route,
        stun: Stun,
        rng: &mut Rng,
    ) -> Sender {
        let Binding::Success { mapped, other } = stun.binding else { return Sender::Unproven };
        let Some(index) = self.pairings.iter().position(|pairing| pairing.is_on(route)) else {
            return Sender::Unproven;
        };
        let pairing = &mut self.pairings[index];
        let query =
            if route.socket.is_some() { &mut pairing.fresh_query } else { &mut pairing.own_query };
        if query.transaction != stun.transaction {
            return Sender::Unproven;
        }
        query.seen = Some(mapped);

        // Only a server that the user has named may send us on to another host.
        let is_named_server = !pairing.helper.is_node() && index < self.given;
        let is_other_host = |addr: &SocketAddr| {
            addr.ip() != route.remote.ip() && addr.is_ipv4() == route.remote.is_ipv4()
        };
        pairing.second_addr = if is_named_server { other.filter(is_other_host) } else { None };
        if let Some(addr) = pairing.second_addr
            && self.pairings.iter().all(|pairing| pairing.helper.addr.ip() != addr.ip())
        {
            debug!(server = %route.remote, %addr, "asking a STUN server's second address too");
            self.pairings.push(Pairing::new(Helper { addr, link: None }, rng));
            self.next_tick_at = now;
            self.next_tick = 0;
        }
        if self.unanswered_queries().is_empty() {
            self.next_tick_at = now;
        }
        Sender::Proven
    }

    fn on_probe_arrived(&mut self, now: Instant, route: Route, transaction: Transaction) {
        for probe in &mut self.probes {
            if probe.transaction == transaction && probe.is_as_asked(route) {
                probe.has_arrived = true;
            }
        }
        // A helper that answers from where it was written to will not probe as it is asked.
        let is_refused = |probe: &FilterProbe| {
            probe.transaction == transaction && probe.target.written_to == route.remote
        };
        self.probes.retain(|probe| probe.has_arrived || !is_refused(probe));
        if self.admits_anyone() {
            self.next_tick_at = now;
        }
    }

    /// Notes a node's word that it has sent a probe.
    pub fn on_probed(&mut self, link: LinkId, transaction: Transaction) {
        for probe in &mut self.probes {
            if probe.link == Some(link) && probe.transaction == transaction {
                probe.sent = probe.sent.saturating_add(1);
            }
        }
    }

    /// Once this is known, the other probes can add nothing.
    fn admits_anyone(&self) -> bool {
        admits(&self.probes, Source::OtherHost) == Some(true)
    }

    /// A request for each mapping that is not yet known.
    fn unanswered_queries(&self) -> Vec<Request> {
        let mut requests = Vec::new();
        for pairing in &self.pairings {
            let mut ask = |socket, query: MappingQuery| {
                if query.seen.is_none() {
                    let route = Route::new(pairing.helper.addr).with_socket(socket);
                    requests.push(binding_request(route, query.transaction, Change::default()));
                }
            };
            ask(None, pairing.own_query);
            if self.has_sockets {
                ask(Some(pairing.fresh_socket), pairing.fresh_query);
            }
        }
        requests
    }

    /// Each fresh socket that was seen is probed by every node, and by both addresses of its
    /// server.
    fn plan_probes(&self, rng: &mut Rng) -> Vec<FilterProbe> {
        let mut probes = Vec::new();
        for pairing in &self.pairings {
            let Some(seen) = pairing.fresh_query.seen else { continue };
            let written_to = pairing.helper.addr;
            let target =
                Target { socket: pairing.fresh_socket, written_to, outside_port: seen.port() };
            let mut plan = |Helper { addr, link }| {
                let source = if addr == written_to { Source::OtherPort } else { Source::OtherHost };
                probes.push(FilterProbe {
                    target,
                    link,
                    sender: addr.ip(),
                    source,
                    transaction: rng.random(),
                    sent: 0,
                    has_arrived: false,
                });
            };
            for other in self.pairings.iter().filter(|other| other.helper.is_node()) {
                plan(other.helper);
            }
            if let Some(second_addr) = pairing.second_addr {
                plan(Helper { addr: written_to, link: None });
                plan(Helper { addr: second_addr, link: None });
            }
        }
        probes
    }

    pub fn deadline(&self) -> Instant {
        self.next_tick_at
    }

    pub fn handle_timeout(&mut self, now: Instant, rng: &mut Rng) -> Progress {
        if now < self.next_tick_at {
            return Progress::Running;
        }
        if self.phase == Phase::Mapping
            && (self.next_tick == MAPPING_TICKS || self.unanswered_queries().is_empty())
        {
            self.phase = Phase::Filtering;
            self.probes = self.plan_probes(rng);
            self.next_tick = 0;
            debug!(probes = self.probes.len(), "testing the NAT's filter");
        }
        let tick = self.next_tick;
        self.next_tick += 1;
        self.next_tick_at = now + TICK;
        match self.phase {
            Phase::Filtering if self.is_filtering_over(tick) => return Progress::Finished,
            Phase::Filtering if tick < TRIES => self.request_probes(),
            Phase::Mapping if tick < TRIES => self.requests.extend(self.unanswered_queries()),
            // The later ticks only wait for what is on its way.
            Phase::Mapping | Phase::Filtering => {}
        }
        Progress::Running
    }

    fn is_filtering_over(&self, tick: u8) -> bool {
        let has_last_copy_had_time = tick > TRIES + 1;
        let is_decided = |probe: &FilterProbe| {
            probe.has_arrived || (probe.sent >= TRIES && has_last_copy_had_time)
        };
        self.admits_anyone() || tick == FILTERING_TICKS || self.probes.iter().all(is_decided)
    }

    /// Asks for another copy of each probe that has not arrived.
    fn request_probes(&mut self) {
        for probe in self.probes.iter_mut().filter(|probe| !probe.has_arrived) {
            let FilterProbe { target, transaction, source, .. } = *probe;
            let request = match probe.link {
                Some(link) => {
                    let from_other_port = source == Source::OtherPort;
                    let port = target.outside_port;
                    Request::Message(link, NatMessage::Probe { transaction, port, from_other_port })
                }
                None => {
                    // A server does not confirm its probes, so each request counts as one.
                    probe.sent += 1;
                    let route = Route::new(target.written_to).with_socket(Some(target.socket));
                    let change = Change { ip: source == Source::OtherHost, port: true };
                    binding_request(route, transaction, change)
                }
            };
            self.requests.push(request);
        }
    }

    /// Where each helper that has answered sees the node's own port.
    pub fn reports(&self) -> Vec<Report> {
        let report = |pairing: &Pairing| {
            let seen = pairing.own_query.seen?;
            Some(Report { observer: pairing.helper.addr, seen, is_chosen: true })
        };
        self.pairings.iter().filter_map(report).collect()
    }

    /// `is_local` says whether an address is one of this machine's.
    pub fn findings(&self, is_local: impl Fn(IpAddr) -> bool) -> Findings {
        use NatBehaviour::*;
        let seen: Vec<_> = self.reports().iter().map(|report| report.seen).collect();
        let agreed =
            seen.iter().find(|&addr| seen.iter().filter(|&other| other == addr).count() > 1);
        // A NAT that lets strangers in, or none at all, does not vary its ports: a helper has lied.
        let may_vary = votes_for_admitted(&self.probes, Source::OtherHost) == 0
            && !seen.iter().any(|addr| is_local(addr.ip()));
        let mapping = match agreed {
            Some(_) => Some(EndpointIndependent),
            None if seen.len() > 1 && may_vary => Some(AddressDependent),
            None => None,
        };
        let admits_other_host = admits(&self.probes, Source::OtherHost);
        let admits_other_port = admits(&self.probes, Source::OtherPort);
        let filtering = match (admits_other_host, admits_other_port) {
            (Some(true), _) => Some(EndpointIndependent),
            (Some(false), Some(true)) => Some(AddressDependent),
            (Some(false), Some(false)) => Some(AddressAndPortDependent),
            _ => None,
        };
        let kind = match (agreed, filtering) {
            (None, _) if mapping.is_some() => NatKind::Symmetric,
            (Some(addr), Some(EndpointIndependent)) if is_local(addr.ip()) => NatKind::Open,
            (Some(_), Some(EndpointIndependent)) => NatKind::FullCone,
            (Some(_), Some(AddressDependent)) => NatKind::Restricted,
            (Some(_), Some(AddressAndPortDependent)) => NatKind::PortRestricted,
            _ => NatKind::Unknown,
        };
        Findings { kind, mapping, filtering, helpers: seen.len() }
    }
}

fn binding_request(route: Route, transaction: Transaction, change: Change) -> Request {
    Request::Stun(route, Stun { transaction, binding: Binding::Request { change, unknown: None } })
}
