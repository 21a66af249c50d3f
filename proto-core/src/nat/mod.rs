//! How this node is seen and reached: its addresses, the kind of its NAT, and its relays.
//!
//! What it finds becomes the profile that every link carries. The links do the rest: they dial through
//! relays, and punch holes with the addresses in each other's profiles.

mod addresses;
mod detection;
mod home_relays;
mod responder;
mod schedule;

use alloc::vec::Vec;
use core::{
    net::{IpAddr, SocketAddr},
    time::Duration,
};

use rand::seq::{IteratorRandom, SliceRandom};
use tracing::debug;

use self::{
    addresses::Outside,
    detection::{Errand, Findings, Helper, MAX_HELPERS, Survey},
    home_relays::Homes,
    responder::Helping,
    schedule::Schedule,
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
/// The first pause between searches for helpers, the longest, and the longest while nobody can call us.
const SEARCH_PAUSES: [Duration; 3] =
    [Duration::from_secs(1), Duration::from_secs(64), Duration::from_secs(4)];

pub struct Nat {
    config: Config,
    rng: Rng,
    /// Whether the shell opens extra sockets.
    pub has_sockets: bool,
    /// Whether the user has named anyone to contact. If not, this node is itself the way in.
    is_guest: bool,
    is_closed: bool,
    portals: Vec<SocketAddr>,
    servers: Vec<SocketAddr>,
    outside: Outside,
    schedule: Schedule,
    survey: Option<Survey>,
    homes: Homes,
    helping: Helping,
    /// When helpers are next looked for, if any are lacking, and the pause after that.
    search: Option<(Instant, Duration)>,
    searched: Instant,
    /// Whether the status may have changed since this was cleared.
    pub has_news: bool,
}

impl Nat {
    pub fn new(now: Instant, config: &Config, rng: Rng) -> Self {
        let (portals, servers, outside, homes, helping) = Default::default();
        Self {
            config: config.clone(),
            rng,
            has_sockets: false,
            is_guest: false,
            is_closed: false,
            portals,
            servers,
            outside,
            schedule: Schedule::new(now),
            survey: None,
            homes,
            helping,
            search: None,
            searched: now,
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
            is_settled: self.schedule.pending.is_none(),
            mapping,
            filtering,
            helpers,
            outside: self.outside.seen(),
            is_reachable: self.is_reachable(),
            relays: self.homes.relays().iter().collect(),
        }
    }

    fn is_declared_reachable(&self) -> bool {
        self.config.is_reachable || !self.is_guest
    }

    fn is_reachable(&self) -> bool {
        let seems_open =
            self.kind() == NatKind::Unknown && self.outside.is_translated() == Some(false);
        self.is_declared_reachable() || self.kind().is_reachable() || seems_open
    }

    /// `None` while nobody could call us, when what was said before is still the best.
    pub fn presence(&self) -> Option<Reachability> {
        let (relays, is_reachable) = (self.homes.relays(), self.is_reachable());
        if self.is_guest && self.outside.is_translated().is_none() {
            return Some(Reachability { is_reachable: true, ..Reachability::default() });
        }
        (is_reachable || !relays.is_empty()).then(|| Reachability {
            addrs: self.outside.published(),
            relays,
            is_reachable,
            generation: self.homes.taken,
        })
    }

    pub fn sockets(&self) -> impl Iterator<Item = ExtraSocket> {
        self.survey.iter().flat_map(Survey::sockets).chain(self.helping.socket())
    }

    pub fn set_local_addr(&mut self, now: Instant, links: &mut Links, addr: SocketAddr) {
        if self.outside.bound.replace(addr).is_some_and(|old| old != addr) {
            self.schedule.doubt(now);
        }
        self.review(now, links);
    }

    pub fn set_interfaces(&mut self, now: Instant, links: &mut Links, ips: Vec<IpAddr>) {
        if ips != self.outside.interfaces {
            if !core::mem::replace(&mut self.outside.interfaces, ips).is_empty() {
                self.schedule.doubt(now);
            }
            self.review(now, links);
        }
    }

    /// Notes whom the user has named. Port 0 stands for a host whose port is to be found.
    pub fn add_portals(
        &mut self,
        now: Instant,
        links: &mut Links,
        addrs: impl Iterator<Item = SocketAddr>,
        knows_members: bool,
    ) {
        (self.is_guest, self.is_closed) = (self.is_guest || knows_members, false);
        for addr in addrs {
            self.is_guest = true;
            links.gate.name(addr);
            if !self.portals.contains(&addr) && self.portals.len() < MAX_PORTALS {
                self.portals.push(addr);
                links.connect(now, addr);
            }
        }
        self.review(now, links);
    }

    pub fn add_server(&mut self, now: Instant, links: &mut Links, addr: SocketAddr) {
        if !self.servers.contains(&addr) && self.servers.len() < MAX_SERVERS {
            links.gate.name(addr);
            self.servers.push(addr);
            self.schedule.doubt(now);
            self.review(now, links);
        }
    }

    pub fn on_met(
        &mut self,
        now: Instant,
        links: &mut Links,
        remote: Remote,
        seen: Option<SocketAddr>,
        is_chosen: bool,
    ) {
        if let Some((witness, seen)) = remote.addr.zip(seen)
            && self.watch_address(now, |it| it.hear(witness, seen, is_chosen))
        {
            self.schedule.doubt(now);
        }
        self.review(now, links);
    }

    pub fn on_link_changed(&mut self, now: Instant, links: &mut Links, link: LinkId) {
        if self.homes.uses(link) {
            self.review(now, links);
        }
    }

    /// Stops looking and offering to relay, since the node's links are about to close.
    pub fn close(&mut self, now: Instant, links: &mut Links) {
        (self.is_closed, self.survey, self.search) = (true, None, None);
        self.tell(now, links);
    }

    /// Makes a change to our addresses, and forgets the findings if they are of another network.
    fn watch_address<T>(&mut self, now: Instant, change: impl FnOnce(&mut Outside) -> T) -> T {
        let host = |outside: &Outside| outside.seen().first().map(SocketAddr::ip);
        let (old, result) = (host(&self.outside), change(&mut self.outside));
        if old.is_some() && old != host(&self.outside) {
            self.schedule.reset(now);
        }
        result
    }

    pub fn on_message(
        &mut self,
        now: Instant,
        links: &mut Links,
        from: Remote,
        message: NatMessage,
    ) {
        match message {
            NatMessage::Probe { from_other_port: true, .. } if !self.has_sockets => {}
            NatMessage::Probe { transaction, port, from_other_port } => self.helping.probe(
                now,
                links,
                from,
                (transaction, port, from_other_port),
                &mut self.rng,
            ),
            NatMessage::Probed { transaction } => {
                self.survey.iter_mut().for_each(|survey| survey.on_probed(from.link, transaction))
            }
        }
    }

    pub fn on_stun(&mut self, now: Instant, links: &mut Links, route: Route, stun: Stun) {
        match (stun.answer(route.remote), &mut self.survey) {
            // A fresh socket must write to nobody else.
            (Some(answer), _) if route.socket.is_none() => links.send_loose(route, answer.to_vec()),
            (None, Some(survey)) if survey.awaits(stun.transaction) => {
                if survey.on_stun(now, route, stun, &mut self.rng) {
                    links.gate.on_answer(route.remote);
                }
                self.review(now, links);
            }
            _ => links.stats.unknown_link += 1,
        }
    }

    /// The best few that can be compared: of one family and reach, and each on a host of its own.
    fn helpers(&self, now: Instant, links: &Links) -> Vec<Helper> {
        let (ours, is_translated) =
            (self.outside.seen(), self.outside.is_translated() == Some(true));
        let is_beyond =
            |addr: SocketAddr| !(is_translated && ours.iter().any(|it| it.ip() == addr.ip()));
        let nodes = self
            .ranked(now, links)
            .into_iter()
            .filter_map(|it| Some(Helper { addr: it.addr?, link: Some(it.link) }));
        let servers = self.servers.iter().map(|&addr| Helper { addr, link: None });
        let mut helpers: Vec<_> = nodes.filter(|it| is_beyond(it.addr)).chain(servers).collect();
        let class = |addr: SocketAddr| (Scope::of(addr.ip()), addr.is_ipv4());
        let best = helpers.iter().map(|it| it.addr).chain(ours.first().copied()).map(class).max();
        // Servers may be dead, or able to show only the mapping, so they take no node's place.
        let (mut hosts, mut counts) = (Vec::new(), [0; 2]);
        helpers.retain(|it| {
            let count = &mut counts[usize::from(it.link.is_some())];
            let is_new = Some(class(it.addr)) == best
                && *count < MAX_HELPERS
                && !hosts.contains(&it.addr.ip());
            *count += usize::from(is_new);
            hosts.extend(is_new.then_some(it.addr.ip()));
            is_new
        });
        helpers
    }

    fn ranked(&self, now: Instant, links: &Links) -> Vec<Remote> {
        let mut remotes: Vec<_> = links.reachable(now, LATELY).collect();
        remotes.sort_by_cached_key(|it| self.config.ranking.cost(self.kind(), &it.candidate()));
        remotes
    }

    fn advance_survey(&mut self, now: Instant, links: &mut Links) {
        if self.survey.is_none() && self.schedule.wants_helpers() {
            let helpers = self.helpers(now, links);
            let nodes = helpers.iter().filter(|it| it.link.is_some()).count();
            if self.schedule.is_worth_it(nodes, nodes < helpers.len()) {
                self.schedule.on_started(nodes);
                self.survey = Some(Survey::new(now, &helpers, self.has_sockets, &mut self.rng));
            }
        }
        if let Some(survey) = self.survey.take_if(|it| it.handle_timeout(now, &mut self.rng)) {
            self.watch_address(now, |outside| outside.replace(&survey.answers()));
            let findings = survey.findings(|ip| self.outside.is_local(ip));
            debug!(?findings, "looked at the NAT");
            self.schedule.on_ended(now, findings);
            // More helpers may have turned up meanwhile.
            return self.advance_survey(now, links);
        }
        for errand in self.survey.iter_mut().flat_map(|survey| survey.errands.drain(..)) {
            match errand {
                Errand::Send(route, stun) if links.gate.try_send(now, route.remote) => {
                    links.send_loose(route, stun.to_vec())
                }
                Errand::Send(..) => {}
                Errand::Ask(link, message) => responder::tell(now, links, link, message),
            }
        }
    }

    /// Whether a call may fail without a relay. That goes for a full cone, whose mapping must be
    /// kept and whose router may not hairpin, and for a firewall that could not be tested.
    fn needs_homes(&self) -> bool {
        let is_public =
            self.outside.seen().first().is_some_and(|it| Scope::of(it.ip()) == Scope::Public);
        let is_untested =
            self.schedule.pending.is_none() && is_public && !self.is_declared_reachable();
        match (self.outside.is_translated(), self.kind()) {
            (None, _) | (Some(false), NatKind::Open) => false,
            (Some(false), NatKind::Unknown) => is_untested,
            _ => true,
        }
    }

    fn keep_homes(&mut self, now: Instant, links: &mut Links) {
        let (is_needed, ours) =
            (self.needs_homes(), self.outside.seen().first().map(|it| Scope::of(it.ip())));
        // A node that only its own network has seen can be called from outside through one that is known there.
        let least = if is_needed {
            ours
        } else {
            ours.filter(|&it| it < Scope::Public).map(|_| Scope::Public)
        };
        let is_fit = |it: &Remote| {
            it.forwards
                && it.contact.is_reachable
                && it.addr.is_some()
                && least.is_some_and(|least| Scope::of(it.contact.addr.ip()) >= least)
        };
        if self.homes.prune(links, is_fit) {
            self.search = Some((now.max(self.searched + SEARCH_PAUSES[0]), SEARCH_PAUSES[0]));
        }
        let is_portal = |it: &Remote| it.addr.is_some_and(|addr| self.portals.contains(&addr));
        if least.is_some() && self.homes.has_room(is_portal) {
            let candidates = self.ranked(now, links).into_iter().filter(is_fit).collect();
            self.homes.fill(links, candidates, is_portal);
        }
    }

    fn lacks_homes(&self) -> bool {
        self.needs_homes() && self.homes.count() < Relays::MAX
    }

    fn lacks_helpers(&self) -> bool {
        self.survey.is_none() && self.schedule.wants_helpers()
    }

    /// Draws every consequence of a change.
    pub fn review(&mut self, now: Instant, links: &mut Links) {
        if self.survey.is_none() && self.schedule.handle_timeout(now) {
            self.search = Some((now, SEARCH_PAUSES[0]));
        }
        if self.is_closed {
            self.search = None;
            return;
        }
        links.gate.networks =
            if self.config.dials_private { Networks::ALL } else { self.outside.networks() };
        self.portals.iter().for_each(|portal| links.gate.networks.add(portal.ip()));
        self.advance_survey(now, links);
        self.keep_homes(now, links);
        let is_lacking = self.lacks_homes() || self.lacks_helpers();
        let first = (now + SEARCH_PAUSES[0], SEARCH_PAUSES[0]);
        self.search = Some(self.search.unwrap_or(first)).filter(|_| is_lacking);
        self.tell(now, links);
    }

    fn tell(&mut self, now: Instant, links: &mut Links) {
        let traits =
            Traits { kind: self.kind(), uptime_secs: 0, capacity_kbit: self.config.capacity_kbit };
        let forwards =
            self.config.relay_rate.min(self.config.relay_rate_per_link) > 0 && !self.is_closed;
        links.set_profile(
            now,
            Profile {
                traits,
                is_reachable: self.is_reachable(),
                forwards,
                addrs: self.outside.all(),
                relays: self.homes.relays(),
            },
        );
        self.has_news = true;
    }

    pub fn deadline(&self) -> Option<Instant> {
        let looking =
            self.survey.as_ref().map_or(self.schedule.deadline(), |it| Some(it.deadline()));
        earliest([looking, self.search.map(|(at, _)| at), self.helping.deadline()])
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
        self.helping.handle_timeout(now);
        self.review(now, links);
        if let Some((_, pause)) = self.search.filter(|&(at, _)| at <= now) {
            let is_cut_off = self.presence().is_none();
            let pause = pause.min(SEARCH_PAUSES[if is_cut_off { 2 } else { 1 }]);
            (self.search, self.searched) = (Some((now + pause, 2 * pause)), now);
            self.seek(now, links, known());
        }
    }

    /// Calls a few that may be of help. Those that answer are met, and ranked with the rest.
    fn seek(&mut self, now: Instant, links: &mut Links, mut known: Vec<Contact>) {
        known.retain(|it| {
            it.is_reachable && links.gate.permits(it.addr) && !self.portals.contains(&it.addr)
        });
        known.sort_unstable();
        known.dedup_by_key(|it| it.peer);
        known.shuffle(&mut self.rng);
        let portals = self.portals.iter().filter(|it| it.port() > 0).map(|&it| Callee::from(it));
        let mut callees = portals.sample(&mut self.rng, 2);
        callees.extend(
            known
                .into_iter()
                .take(MAX_HELPERS)
                .map(|it| Callee::from(Contact { relays: Relays::default(), ..it })),
        );
        let has_two = callees.iter().any(|it| it.addr.ip() != callees[0].addr.ip());
        if self.lacks_homes() || self.schedule.is_doubted || has_two {
            callees.retain(|it| !self.homes.is_at(it.addr));
            callees.into_iter().for_each(|callee| _ = links.connect_if_silent(now, callee, LATELY));
        }
    }
}
