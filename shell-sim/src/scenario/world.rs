//! The members of a scenario's channel, and what can happen to them.

use std::{collections::BTreeMap, net::SocketAddr, time::Duration};

use rand::{RngExt, SeedableRng, seq::IndexedRandom};
use relaygrid_core::{
    ChannelId, ChannelSpec, Config, Identity, Instant, NatKind, Ranking, Status, internals,
};
use tracing::debug;

use super::{
    event::{Among, Event, Kind},
    faults::{FaultKind, Faults},
    guarding::{Guarding, Mischief},
    plan::{Nats, Plan},
    publishers::Publishers,
};
use crate::{host::Host, nat::Nat, rng::Rng, sim::Sim, topology::Router};

/// What a throttled line carries, unless the event says.
const THROTTLED_KBIT: usize = 64;
/// How long a user watches a newcomer seek portals that have gone, before naming others.
const WAIT_FOR_PORTALS: Duration = Duration::from_secs(10);

/// A member, and the address that it had when a newcomer was told of it.
struct Portal {
    host: Host,
    addr: SocketAddr,
}

/// A member that has yet to connect.
struct Newcomer {
    portals: Vec<Portal>,
    since: Instant,
}

const MISSIGNED_MESSAGES: usize = 100;

struct CheatingHost {
    host: Host,
    crashes_at: Instant,
}

/// A scenario's simulation, and who is who in it.
pub struct World {
    pub sim: Sim,
    pub channel: ChannelId,
    /// The honest members that have not gone, oldest first.
    pub members: Vec<Host>,
    pub senders: Vec<Host>,
    newcomers: BTreeMap<Host, Newcomer>,
    faults: Faults,
    pub publishers: Publishers,
    /// Those that the last event affected.
    last_affected: Vec<Host>,
    has_lasting_portal: bool,
    cheats: Vec<CheatingHost>,
    guarding: Guarding,
    spec: ChannelSpec,
    config: Config,
    nats: Nats,
    /// Where the last member fell among the shares of NATs, from 0 to 1.
    nat_position: f64,
    /// Among NATs, the members that everyone names, which are open and come to no harm.
    open_portals: Vec<Host>,
    rng: Rng,
}

impl World {
    pub fn new(plan: &Plan) -> Self {
        let mut sim = Sim::new(plan.seed, plan.network.network());
        sim.set_keeps_events(false);
        let spec = ChannelSpec::new("relaygrid", "sim")
            .degree(plan.degree.0)
            .priority(plan.priority.into())
            .deferred_checks(plan.deferred_checks)
            .redundancy_lists(plan.redundancy_lists);
        let spec = plan.guard.apply(spec, plan.degree.0, plan.redundancy_lists);
        let config = if plan.low_power { Config::low_power() } else { Config::default() };
        let ranking = if plan.nat.ranking { Ranking::default() } else { Ranking::default().nat(0) };
        Self {
            sim,
            channel: spec.id(),
            members: Vec::new(),
            senders: Vec::new(),
            newcomers: BTreeMap::new(),
            faults: Faults::default(),
            publishers: Publishers::default(),
            last_affected: Vec::new(),
            has_lasting_portal: plan.lasting_portal,
            cheats: Vec::new(),
            guarding: plan.guard.clone(),
            spec,
            config: plan.limits.apply(config).ranking(ranking),
            nats: plan.nat.clone(),
            nat_position: Rng::seed_from_u64(plan.seed).random(),
            open_portals: Vec::new(),
            rng: Rng::seed_from_u64(!plan.seed),
        }
    }

    pub fn status(&self, host: Host) -> Option<Status> {
        self.sim.node(host).status(self.channel)
    }

    pub fn count(&self, test: impl Fn(Status) -> bool) -> usize {
        self.members.iter().filter(|&&host| self.status(host).is_some_and(&test)).count()
    }

    /// The kind of NAT for the next member, or `None` if it is to be open.
    fn next_nat_kind(&mut self) -> Option<NatKind> {
        // Steps of the golden ratio keep any number of members close to the shares.
        self.nat_position = (self.nat_position + 0.618_033_988_75) % 1.0;
        let mut position = self.nat_position;
        for (kind, share) in self.nats.shares() {
            position -= share;
            if position < 0.0 {
                return Some(kind);
            }
        }
        None
    }

    fn draw_router(&mut self) -> Option<Router> {
        let kind = self.next_nat_kind()?;
        let nat = Nat::new(kind).mapping_life(Duration::from_secs(self.nats.mapping_secs.0 as u64));
        let nat = nat.preserves_ports(self.rng.random()).hairpins(self.rng.random());
        let carrier =
            self.rng.random_bool(self.nats.nested.0).then(|| self.sim.add_router(nat, None));
        Some(self.sim.add_router(nat, carrier))
    }

    /// Adds a member, which joins through `portals`.
    pub fn add(&mut self, portals: Vec<Host>) {
        let has_nats = self.nats.total() > 0.0;
        let is_portal = has_nats && self.open_portals.len() < 2;
        let router = if has_nats && !is_portal { self.draw_router() } else { None };
        let identity = Identity::from_secret(self.rng.random());
        let host = self.sim.add_host_behind(router, identity, self.config.clone());
        self.members.push(host);
        self.join(host, portals);
        if is_portal {
            self.open_portals.push(host);
        }
    }

    fn join(&mut self, host: Host, portals: Vec<Host>) {
        let portals =
            if self.open_portals.is_empty() { portals } else { self.open_portals.clone() };
        let portals: Vec<_> =
            portals.into_iter().map(|host| Portal { host, addr: self.sim.addr(host) }).collect();
        let spec = self.guarding.invite(&self.spec, self.sim.node(host).peer_id());
        let spec = spec.portals(portals.iter().map(|portal| portal.addr));
        self.sim.join(host, spec).expect("the plan has been checked");
        // One that founds the channel is in it at once, and the next is given its address.
        if portals.is_empty() {
            self.newcomers.remove(&host);
        } else {
            self.newcomers.insert(host, Newcomer { portals, since: self.sim.now() });
        }
    }

    /// A few members that are in the channel, as a user would name them.
    fn portals_for(&mut self, host: Option<Host>) -> Vec<Host> {
        let is_inside = |member: &Host| {
            self.status(*member).is_some_and(Status::is_connected)
                || !self.newcomers.contains_key(member)
        };
        let inside: Vec<_> = self
            .members
            .iter()
            .copied()
            .filter(|&member| Some(member) != host)
            .filter(is_inside)
            .collect();
        let mut portals: Vec<_> = inside.sample(&mut self.rng, 3).copied().collect();
        if let Some(lasting) = self.lasting_portal()
            && Some(lasting) != host
            && !portals.contains(&lasting)
        {
            portals.push(lasting);
        }
        portals
    }

    fn lasting_portal(&self) -> Option<Host> {
        self.members.first().copied().filter(|_| self.has_lasting_portal)
    }

    /// Chooses whom an event affects.
    fn pick(&mut self, event: &Event, count: usize) -> Vec<Host> {
        let is_harmless = event.kind == Kind::Say;
        let first = if is_harmless { 0 } else { self.open_portals.len() };
        let mut candidates = self.members[first..].to_vec();
        if event.kind.vacates() {
            candidates.retain(|&host| Some(host) != self.lasting_portal());
        }
        if let Some(among) = event.among {
            candidates.retain(|host| self.last_affected.contains(host) == (among == Among::Same));
        }
        // A harmful event always spares one member.
        let most = self.members.len() - usize::from(!is_harmless);
        candidates.sample(&mut self.rng, count.min(most)).copied().collect()
    }

    pub fn choose_senders(&mut self, count: usize) {
        self.senders = self.members.sample(&mut self.rng, count).copied().collect();
    }

    fn remove(&mut self, host: Host) {
        self.members.retain(|&other| other != host);
        self.newcomers.remove(&host);
        self.publishers.cancel(host);
        // Another takes its place as a sender, so that the traffic goes on.
        for sender in self.senders.iter_mut().filter(|sender| **sender == host) {
            *sender = *self.members.choose(&mut self.rng).expect("one member is always spared");
        }
    }

    fn restart(&mut self, host: Host) {
        self.sim.restart(host);
        self.publishers.cancel(host);
        let portals = self.portals_for(Some(host));
        self.join(host, portals);
    }

    /// The first neighbour of `host`, or itself if it has none.
    fn first_neighbour(&self, host: Host) -> Host {
        let first = self.sim.node(host).neighbours(self.channel).first();
        let mut members = self.members.iter().copied();
        members.find(|&other| Some(&self.sim.node(other).peer_id()) == first).unwrap_or(host)
    }

    /// Has an event affect `count` members.
    pub fn apply_event(&mut self, event: &Event, count: usize) {
        debug!(kind = ?event.kind, count, "an event begins");
        if event.kind == Kind::Cheat {
            for _ in 0..count {
                self.add_cheat(event);
            }
            return;
        }
        let hosts = if event.kind == Kind::Join { Vec::new() } else { self.pick(event, count) };
        self.last_affected.clone_from(&hosts);
        if matches!(event.kind, Kind::Join | Kind::Churn) {
            for _ in 0..count {
                let portals = self.portals_for(None);
                self.add(portals);
                self.last_affected.extend(self.members.last());
            }
        }
        for &host in &hosts {
            self.apply_to_member(event, host);
        }
        if let Some(fault_kind) = self.fault_kind(event, &hosts) {
            self.faults.add(&mut self.sim, fault_kind, hosts, event.duration());
        }
        self.publishers.publish_due(&mut self.sim, self.channel);
    }

    /// Adds a member that misbehaves for as long as the event lasts, and then crashes.
    fn add_cheat(&mut self, event: &Event) {
        let Some(how) = event.how else { return };
        let identity = Identity::from_secret(self.rng.random());
        let key = identity.peer_id();
        let host = self.sim.add_host_with(identity, self.config.clone());
        let portals = self.portals_for(None);
        self.join(host, portals);
        self.newcomers.remove(&host);
        self.sim.corrupt(host, self.channel, how.cheat());
        self.sim.publish(host, self.channel, "a cheat's word").expect("a member with room");
        if how == Mischief::Missign {
            // Only bundles that follow others closely have their checks deferred.
            self.publishers.add(self.sim.now(), host, MISSIGNED_MESSAGES, 8, event.duration() / 2);
        }
        self.cheats.push(CheatingHost { host, crashes_at: self.sim.now() + event.duration() });
        if event.muted == Some(true) {
            for &member in &self.members {
                self.sim.call(member, |node, _| node.set_muted(self.channel, key, true));
            }
        }
    }

    /// Does the part of an event that needs no lifting.
    fn apply_to_member(&mut self, event: &Event, host: Host) {
        // Whether a churned member says goodbye, and whether a sleeper's clock runs.
        let coin = self.rng.random();
        match event.kind {
            Kind::Leave | Kind::Churn if event.kind == Kind::Leave || coin => {
                self.sim.leave(host, self.channel);
                self.remove(host);
            }
            Kind::Crash | Kind::Churn => {
                self.sim.crash(host);
                self.remove(host);
            }
            Kind::Restart => self.restart(host),
            Kind::Move => self.sim.change_address(host),
            Kind::Skew => {
                self.sim.skew(host, Duration::from_secs(3600), self.rng.random_range(0.9..1.1))
            }
            Kind::Stall => self.sim.stall(host, event.duration()),
            Kind::Sleep => self.sim.sleep(host, event.duration(), coin),
            Kind::Say => {
                if let (Some(messages), Some(size)) = (event.messages, event.size) {
                    self.publishers.add(self.sim.now(), host, messages.0, size.0, event.duration());
                }
            }
            _ => {}
        }
    }

    /// The part of an event that has to be lifted, if it has one.
    fn fault_kind(&self, event: &Event, hosts: &[Host]) -> Option<FaultKind> {
        match event.kind {
            Kind::Partition => Some(FaultKind::Partition),
            Kind::Pause => Some(FaultKind::Pause),
            Kind::OneWay => Some(FaultKind::OneWay(
                hosts.iter().map(|&host| self.first_neighbour(host)).collect(),
            )),
            Kind::Throttle => {
                let kbit = event.kbit_per_sec.map_or(THROTTLED_KBIT, |kbit| kbit.0);
                Some(FaultKind::Throttle { bits_per_sec: kbit as u64 * 1000 })
            }
            Kind::Flap => Some(FaultKind::Flap {
                down: Duration::from_secs(event.down_secs?.0 as u64),
                up: Duration::from_secs(event.up_secs?.0 as u64),
            }),
            _ => None,
        }
    }

    /// Lifts the faults whose time is up, lets members speak, and helps newcomers whose portals have
    /// all gone.
    pub fn update(&mut self) {
        let now = self.sim.now();
        self.faults.update(&mut self.sim);
        for cheat in self.cheats.extract_if(.., |cheat| cheat.crashes_at <= now) {
            self.publishers.cancel(cheat.host);
            self.sim.crash(cheat.host);
        }
        self.publishers.publish_due(&mut self.sim, self.channel);
        for host in self.newcomers.keys().copied().collect::<Vec<_>>() {
            let Newcomer { portals, since } = &self.newcomers[&host];
            let is_there = |portal: &Portal| {
                self.status(portal.host).is_some() && self.sim.addr(portal.host) == portal.addr
            };
            if self.status(host).is_some_and(Status::is_connected) {
                self.newcomers.remove(&host);
            } else if now - *since > WAIT_FOR_PORTALS && !portals.iter().any(is_there) {
                debug!(?host, "restarting a newcomer: all its portals have gone");
                self.restart(host);
            }
        }
    }

    /// What has yet to happen for the channel to be at rest, in words, if anything has.
    pub fn unsettled_reason(&self) -> Option<String> {
        let missing = self.sim.audit().missing;
        let seeking = self.members.len() - self.count(Status::is_connected);
        let is_flushing = |&host: &Host| self.sim.node(host).pending(self.channel) > Some(0);
        if self.members.len() == 1 {
            // What the last member publishes is rightly held.
            None
        } else if seeking > 0 {
            Some(format!("{seeking} members were not connected"))
        } else if !self.publishers.are_done() {
            Some("a member was still waiting to publish".into())
        } else if missing > 0 {
            Some(format!("{missing} deliveries were neither made nor reported"))
        } else if self.members.iter().any(is_flushing) {
            Some("a member was still waiting to flush".into())
        } else {
            None
        }
    }

    /// Whether a member holds part of a message, and has neither finished nor reported it.
    pub fn has_unfinished_message(&self) -> bool {
        let awaits_rest = |&host: &Host| internals::awaits_rest(self.sim.node(host), self.channel);
        // The last member has nobody to ask.
        self.members.len() > 1 && self.members.iter().any(awaits_rest)
    }

    /// Has every member say one thing.
    pub fn have_all_publish(&mut self) {
        for &host in &self.members {
            self.publishers.add(self.sim.now(), host, 1, 8, Duration::ZERO);
        }
    }
}
