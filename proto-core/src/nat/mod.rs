//! How this node is seen and reached: its addresses, the kind of its NAT, and its relays.
//!
//! What it finds becomes the profile that every link carries. The links do the rest: they dial
//! through relays, and punch holes with the addresses in each other's profiles.
//!
//! [`Nat`] owns the parts:
//!
//! - `addresses.rs`: where we listen, and the vote on where others see us.
//! - `schedule.rs`: the NAT's kind is unsettled at first, and then known or settled as unknown. A
//!   detection becomes due when the findings are old or doubted, and starts once it has helpers.
//! - `detection/`: one run of the tests, with the nodes and STUN servers that `helpers.rs` chooses.
//! - `home_relays.rs`: the relays through which others call us.
//! - `search_timer.rs`: when to call more peers, while helpers or relays are lacking.
//! - `responder.rs`: our part in other nodes' detections.
//!
//! Invariant: the links carry a profile that matches this state, because every change ends in
//! [`Nat::review`]. Start reading there.

mod addresses;
mod detection;
mod helpers;
mod home_relays;
mod responder;
mod schedule;
mod search_timer;

use alloc::vec::Vec;
use core::{
    net::{IpAddr, SocketAddr},
    time::Duration,
};

use rand::seq::{IteratorRandom, SliceRandom};
use tracing::debug;

use self::{
    addresses::{Addresses, Report},
    detection::{Detection, Findings, Progress, Request, Sender},
    helpers::MAX_HELPERS,
    home_relays::HomeRelays,
    responder::{ProbeRequest, Responder},
    schedule::Schedule,
    search_timer::SearchTimer,
};
use crate::{
    base::{
        contact::{Contact, Relays},
        nat_kind::NatKind,
        random::Rng,
        route::{ExtraSocket, Route, Scope},
        time::{Instant, earliest},
    },
    link::{Callee, Links, Networks, Remote},
    model::{
        config::Config,
        nat::{NatStatus, Reachability},
    },
    wire::{
        nat::{NatMessage, Profile, Traits},
        packet::LinkId,
        stun::Stun,
    },
};

const MAX_PORTALS: usize = 128;
const MAX_SERVERS: usize = 16;
/// A peer that has been silent for longer may have gone.
const LATELY: Duration = Duration::from_secs(5);
/// How many portals one search calls.
const PORTALS_PER_SEARCH: usize = 2;

pub struct Nat {
    config: Config,
    rng: Rng,
    /// Whether the shell opens extra sockets.
    pub has_sockets: bool,
    /// Whether the user has named anyone to contact. If not, this node is itself the way in.
    is_joiner: bool,
    is_closed: bool,
    portals: Vec<SocketAddr>,
    stun_servers: Vec<SocketAddr>,
    addresses: Addresses,
    schedule: Schedule,
    /// The detection that is running, if any.
    detection: Option<Detection>,
    home_relays: HomeRelays,
    responder: Responder,
    search_timer: SearchTimer,
    /// Whether the status may have changed since this was cleared.
    pub has_news: bool,
}

impl Nat {
    pub fn new(now: Instant, config: &Config, rng: Rng) -> Self {
        Self {
            config: config.clone(),
            rng,
            has_sockets: false,
            is_joiner: false,
            is_closed: false,
            portals: Vec::new(),
            stun_servers: Vec::new(),
            addresses: Addresses::default(),
            schedule: Schedule::new(now),
            detection: None,
            home_relays: HomeRelays::default(),
            responder: Responder::default(),
            search_timer: SearchTimer::new(now),
            has_news: false,
        }
    }

    pub fn kind(&self) -> NatKind {
        self.schedule.findings.kind
    }

    pub fn status(&self) -> NatStatus {
        let Findings { kind, mapping, filtering, helpers } = self.schedule.findings;
        NatStatus {
            kind,
            is_settled: self.schedule.is_settled(),
            mapping,
            filtering,
            helpers,
            outside: self.addresses.seen(),
            is_reachable: self.is_reachable(),
            relays: self.home_relays.addrs().iter().collect(),
        }
    }

    fn is_declared_reachable(&self) -> bool {
        self.config.is_reachable || !self.is_joiner
    }

    fn is_reachable(&self) -> bool {
        let seems_open =
            self.kind() == NatKind::Unknown && self.addresses.is_translated() == Some(false);
        self.is_declared_reachable() || self.kind().is_reachable() || seems_open
    }

    /// What the ring should publish of the ways to us. `None` while nobody could call us,
    /// when what was said before is still the best.
    pub fn reachability(&self) -> Option<Reachability> {
        let relays = self.home_relays.addrs();
        let is_reachable = self.is_reachable();
        if self.is_joiner && self.addresses.is_translated().is_none() {
            return Some(Reachability { is_reachable: true, ..Reachability::default() });
        }
        if !is_reachable && relays.is_empty() {
            return None;
        }
        Some(Reachability {
            addrs: self.addresses.published(),
            relays,
            is_reachable,
            generation: self.home_relays.generation,
        })
    }

    pub fn sockets(&self) -> impl Iterator<Item = ExtraSocket> {
        self.detection.iter().flat_map(Detection::sockets).chain(self.responder.socket())
    }

    pub fn set_local_addr(&mut self, now: Instant, links: &mut Links, addr: SocketAddr) {
        if self.addresses.bound.is_some_and(|old| old != addr) {
            debug!(%addr, "our socket has moved, so the NAT is in doubt");
            self.schedule.doubt(now);
        }
        self.addresses.bound = Some(addr);
        self.review(now, links);
    }

    pub fn set_interfaces(&mut self, now: Instant, links: &mut Links, ips: Vec<IpAddr>) {
        if ips == self.addresses.interfaces {
            return;
        }
        if !self.addresses.interfaces.is_empty() {
            debug!(?ips, "our interfaces have changed, so the NAT is in doubt");
            self.schedule.doubt(now);
        }
        self.addresses.interfaces = ips;
        self.review(now, links);
    }

    /// Notes whom the user has named. Port 0 stands for a host whose port is to be found.
    pub fn add_portals(
        &mut self,
        now: Instant,
        links: &mut Links,
        addrs: impl Iterator<Item = SocketAddr>,
        knows_members: bool,
    ) {
        self.is_closed = false;
        if knows_members {
            self.is_joiner = true;
        }
        for addr in addrs {
            self.is_joiner = true;
            links.amplification.name(addr);
            if !self.portals.contains(&addr) && self.portals.len() < MAX_PORTALS {
                self.portals.push(addr);
                links.connect(now, addr);
            }
        }
        self.review(now, links);
    }

    /// Adds a STUN server that the user has named.
    pub fn add_server(&mut self, now: Instant, links: &mut Links, addr: SocketAddr) {
        if !self.stun_servers.contains(&addr) && self.stun_servers.len() < MAX_SERVERS {
            links.amplification.name(addr);
            self.stun_servers.push(addr);
            self.schedule.doubt(now);
            self.review(now, links);
        }
    }

    /// A peer has sent its profile, and where it has `seen` us. `is_chosen` is set if we dialled
    /// it.
    pub fn on_met(
        &mut self,
        now: Instant,
        links: &mut Links,
        remote: Remote,
        seen: Option<SocketAddr>,
        is_chosen: bool,
    ) {
        if let Some(observer) = remote.addr
            && let Some(seen) = seen
        {
            let old_ip = self.outside_ip();
            let hints_at_change = self.addresses.record(Report { observer, seen, is_chosen });
            self.reset_if_moved(now, old_ip);
            if hints_at_change {
                debug!(%observer, %seen, "we are seen elsewhere, so the NAT is in doubt");
                self.schedule.doubt(now);
            }
        }
        self.review(now, links);
    }

    pub fn on_link_changed(&mut self, now: Instant, links: &mut Links, link: LinkId) {
        if self.home_relays.uses(link) {
            self.review(now, links);
        }
    }

    /// Stops looking and offering to relay, since the node's links are about to close.
    pub fn close(&mut self, now: Instant, links: &mut Links) {
        self.is_closed = true;
        self.detection = None;
        self.search_timer.stop();
        self.publish_profile(now, links);
    }

    /// The most widely useful address at which others see us.
    fn outside_ip(&self) -> Option<IpAddr> {
        self.addresses.seen().first().map(SocketAddr::ip)
    }

    /// Forgets the findings if our outside address is no longer `old_ip`: they are of another
    /// network.
    fn reset_if_moved(&mut self, now: Instant, old_ip: Option<IpAddr>) {
        let new_ip = self.outside_ip();
        if old_ip.is_some() && old_ip != new_ip {
            debug!(?old_ip, ?new_ip, "our outside address has changed, so the findings are void");
            self.schedule.reset(now);
        }
    }

    /// Takes a peer's request to help it look at its NAT, or a helper's answer to ours.
    pub fn on_message(
        &mut self,
        now: Instant,
        links: &mut Links,
        from: Remote,
        message: NatMessage,
    ) {
        match message {
            NatMessage::Probe { from_other_port: true, .. } if !self.has_sockets => {
                debug!(peer = ?from.peer(), "dropped a probe request: we have no second port");
            }
            NatMessage::Probe { transaction, port, from_other_port } => {
                let request = ProbeRequest { transaction, port, from_other_port };
                self.responder.send_probe(now, links, from, request, &mut self.rng);
            }
            NatMessage::Probed { transaction } => {
                if let Some(detection) = &mut self.detection {
                    detection.on_probed(from.link, transaction);
                }
            }
        }
    }

    /// Answers a STUN request, or gives any other STUN message to the detection that awaits it.
    pub fn on_stun(&mut self, now: Instant, links: &mut Links, route: Route, stun: Stun) {
        match (stun.answer(route.remote), &mut self.detection) {
            // Only the node's own socket answers: a fresh one must write to its helper alone.
            (Some(answer), _) if route.socket.is_none() => {
                links.send_unlinked(route, answer.to_vec())
            }
            (None, Some(detection)) if detection.awaits(stun.transaction) => {
                if detection.on_stun(now, route, stun, &mut self.rng) == Sender::Proven {
                    links.amplification.on_answer(route.remote);
                }
                self.review(now, links);
            }
            _ => {
                debug!(from = %route.remote, "dropped a STUN message that nothing awaits");
                links.stats.unknown_link += 1;
            }
        }
    }

    /// Draws every consequence of a change.
    pub fn review(&mut self, now: Instant, links: &mut Links) {
        if self.detection.is_none() {
            let has_become_due = self.schedule.handle_timeout(now);
            if has_become_due {
                self.search_timer.restart_at(now);
            }
        }
        if self.is_closed {
            self.search_timer.stop();
            return;
        }
        links.amplification.networks = self.permitted_networks();
        self.advance_detection(now, links);
        self.update_home_relays(now, links);
        if self.lacks_home_relays() || self.lacks_helpers() {
            self.search_timer.start_if_stopped(now);
        } else {
            self.search_timer.stop();
        }
        self.publish_profile(now, links);
    }

    /// The private networks that may be sent into: our own, and those of the portals.
    fn permitted_networks(&self) -> Networks {
        let mut networks =
            if self.config.dials_private { Networks::ALL } else { self.addresses.networks() };
        for portal in &self.portals {
            networks.add(portal.ip());
        }
        networks
    }

    /// The reachable peers that we have lately heard from, best first.
    fn ranked_peers(&self, now: Instant, links: &Links) -> Vec<Remote> {
        let mut remotes: Vec<_> = links.reachable(now, LATELY).collect();
        remotes.sort_by_cached_key(|remote| {
            self.config.ranking.cost(self.kind(), &remote.candidate())
        });
        remotes
    }

    /// Starts, runs or ends a detection, whichever is due.
    fn advance_detection(&mut self, now: Instant, links: &mut Links) {
        if self.lacks_helpers() {
            self.try_start_detection(now, links);
        }
        let Some(mut detection) = self.detection.take() else { return };
        match detection.handle_timeout(now, &mut self.rng) {
            Progress::Running => {
                for request in detection.requests.drain(..) {
                    send_request(now, links, request);
                }
                self.detection = Some(detection);
            }
            Progress::Finished => {
                let old_ip = self.outside_ip();
                self.addresses.replace_reports(&detection.reports());
                self.reset_if_moved(now, old_ip);
                self.schedule.on_ended(now, detection.findings(|ip| self.addresses.is_local(ip)));
                // More helpers may have turned up meanwhile.
                self.advance_detection(now, links);
            }
        }
    }

    fn try_start_detection(&mut self, now: Instant, links: &Links) {
        let peers = self.ranked_peers(now, links);
        let helpers = helpers::choose(&peers, &self.stun_servers, &self.addresses);
        let nodes = helpers.iter().filter(|helper| helper.is_node()).count();
        let servers = helpers.len() - nodes;
        if self.schedule.should_start(nodes, servers > 0) {
            debug!(nodes, servers, "NAT detection started");
            self.schedule.on_started(nodes);
            self.detection = Some(Detection::new(now, &helpers, self.has_sockets, &mut self.rng));
        }
    }

    fn outside_scope(&self) -> Option<Scope> {
        self.outside_ip().map(Scope::of)
    }

    /// Whether a call may fail without a relay. That goes for a full cone, whose mapping must be
    /// kept and whose router may not hairpin, and for a firewall that could not be tested.
    fn needs_home_relays(&self) -> bool {
        match (self.addresses.is_translated(), self.kind()) {
            (None, _) | (Some(false), NatKind::Open) => false,
            (Some(false), NatKind::Unknown) => {
                self.schedule.is_settled()
                    && self.outside_scope() == Some(Scope::Public)
                    && !self.is_declared_reachable()
            }
            _ => true,
        }
    }

    /// The narrowest scope that a relay's address may have, or `None` if no relay is of use.
    fn min_relay_scope(&self) -> Option<Scope> {
        let ours = self.outside_scope()?;
        if self.needs_home_relays() {
            Some(ours)
        } else if ours < Scope::Public {
            // A node that only its own network has seen can be called from outside through a relay
            // that is known there.
            Some(Scope::Public)
        } else {
            None
        }
    }

    fn update_home_relays(&mut self, now: Instant, links: &mut Links) {
        let min_scope = self.min_relay_scope();
        let is_fit = |remote: &Remote| {
            remote.forwards
                && remote.contact.is_reachable
                && remote.addr.is_some()
                && min_scope.is_some_and(|min| Scope::of(remote.contact.addr.ip()) >= min)
        };
        let lost = self.home_relays.prune(links, is_fit);
        if lost > 0 {
            self.search_timer.restart_soon(now);
        }
        let is_portal =
            |remote: &Remote| remote.addr.is_some_and(|addr| self.portals.contains(&addr));
        if min_scope.is_some() && self.home_relays.has_room(is_portal) {
            let candidates = self.ranked_peers(now, links).into_iter().filter(is_fit).collect();
            self.home_relays.fill(links, candidates, is_portal);
        }
    }

    fn lacks_home_relays(&self) -> bool {
        self.needs_home_relays() && !self.home_relays.is_full()
    }

    fn lacks_helpers(&self) -> bool {
        self.detection.is_none() && self.schedule.wants_helpers()
    }

    fn publish_profile(&mut self, now: Instant, links: &mut Links) {
        // The links fill in the uptime.
        let traits =
            Traits { kind: self.kind(), uptime_secs: 0, capacity_kbit: self.config.capacity_kbit };
        let has_relay_quota = self.config.relay_rate > 0 && self.config.relay_rate_per_link > 0;
        let profile = Profile {
            traits,
            is_reachable: self.is_reachable(),
            forwards: has_relay_quota && !self.is_closed,
            addrs: self.addresses.all(),
            relays: self.home_relays.addrs(),
        };
        links.set_profile(now, profile);
        self.has_news = true;
    }

    pub fn deadline(&self) -> Option<Instant> {
        let detection = match &self.detection {
            Some(detection) => Some(detection.deadline()),
            None => self.schedule.deadline(),
        };
        earliest([detection, self.search_timer.deadline(), self.responder.deadline()])
    }

    /// `known` gives the peers that the node has heard of.
    pub fn handle_timeout(
        &mut self,
        now: Instant,
        links: &mut Links,
        known: impl FnOnce() -> Vec<Contact>,
    ) {
        if self.deadline().is_none_or(|at| now < at) {
            return;
        }
        self.responder.handle_timeout(now);
        self.review(now, links);
        if self.search_timer.deadline().is_some_and(|at| at <= now) {
            let is_cut_off = self.reachability().is_none();
            self.search_timer.on_search(now, is_cut_off);
            self.search(now, links, known());
        }
    }

    /// Calls a few peers that may be of help. Those that answer are met, and ranked with the rest.
    fn search(&mut self, now: Instant, links: &mut Links, known: Vec<Contact>) {
        let callees = self.pick_callees(links, known);
        // One host alone is too few for a detection, unless the findings are doubted.
        let has_two_hosts = callees.iter().any(|callee| callee.addr.ip() != callees[0].addr.ip());
        let lacks_relays = self.lacks_home_relays();
        if !(lacks_relays || self.schedule.is_doubted || has_two_hosts) {
            debug!(
                callees = callees.len(),
                "too few hosts are known to detect the kind of the NAT"
            );
            return;
        }
        debug!(callees = callees.len(), lacks_relays, "searching for NAT helpers and relays");
        for callee in callees {
            if !self.home_relays.has_relay_at(callee.addr) {
                links.connect_if_silent(now, callee, LATELY);
            }
        }
    }

    /// Some portals and some reachable peers, at random.
    fn pick_callees(&mut self, links: &Links, mut known: Vec<Contact>) -> Vec<Callee> {
        known.retain(|contact| {
            contact.is_reachable
                && links.amplification.permits(contact.addr)
                && !self.portals.contains(&contact.addr)
        });
        known.sort_unstable();
        known.dedup_by_key(|contact| contact.peer);
        known.shuffle(&mut self.rng);
        let portals =
            self.portals.iter().filter(|addr| addr.port() > 0).map(|&addr| Callee::from(addr));
        let mut callees = portals.sample(&mut self.rng, PORTALS_PER_SEARCH);
        for contact in known.into_iter().take(MAX_HELPERS) {
            // Only a direct link is of use.
            callees.push(Callee::from(Contact { relays: Relays::default(), ..contact }));
        }
        callees
    }
}

fn send_request(now: Instant, links: &mut Links, request: Request) {
    match request {
        Request::Stun(route, stun) => {
            if links.amplification.try_send(now, route.remote) {
                links.send_unlinked(route, stun.to_vec());
            }
        }
        Request::Message(link, message) => responder::send_message(now, links, link, message),
    }
}
