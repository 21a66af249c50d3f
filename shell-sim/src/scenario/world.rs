//! The members of a scenario's channel, and what can befall them.

use std::{collections::BTreeMap, net::SocketAddr, time::Duration};

use rand::{RngExt, SeedableRng, seq::IndexedRandom};
use relaygrid_core::{
    ChannelId, ChannelSpec, Config, Identity, Instant, Ranking, Status, internals,
};

use super::{
    event::{Among, Event, Kind},
    faults::{Faults, Trouble},
    guarding::Guarding,
    plan::{Nats, Plan},
    publishers::Speeches,
};
use crate::{Host, Nat, Router, Sim, rng::Rng};

/// What a throttled line carries, unless the event says.
const THROTTLED_KBIT: usize = 64;
/// How long a user watches a newcomer seek portals that have gone, before naming others.
const USERS_PATIENCE: Duration = Duration::from_secs(10);

pub struct World {
    pub sim: Sim,
    pub channel: ChannelId,
    pub members: Vec<Host>,
    pub senders: Vec<Host>,
    /// Members that have yet to connect, with their portals and when they were given them.
    newcomers: BTreeMap<Host, (Vec<(Host, SocketAddr)>, Instant)>,
    faults: Faults,
    pub speeches: Speeches,
    /// Those that the last event befell.
    struck: Vec<Host>,
    has_lasting_portal: bool,
    /// Each with the time at which it goes.
    cheats: Vec<(Host, Instant)>,
    guarding: Guarding,
    spec: ChannelSpec,
    config: Config,
    nats: Nats,
    draw: f64,
    /// Among NATs, the members that everyone names, which are open and come to no harm.
    portals: Vec<Host>,
    rng: Rng,
}

impl World {
    pub fn new(plan: &Plan) -> Self {
        let mut sim = Sim::new(plan.seed, plan.network.network());
        sim.set_keeps_events(false);
        let spec = ChannelSpec::new("relaygrid", "sim")
            .degree(plan.degree.0)
            .redundancy_lists(plan.redundancy_lists);
        let spec = plan.guard.apply(spec, plan.degree.0, plan.redundancy_lists);
        let config = if plan.low_power { Config::low_power() } else { Config::default() };
        Self {
            sim,
            channel: spec.id(),
            members: Vec::new(),
            senders: Vec::new(),
            newcomers: BTreeMap::new(),
            faults: Faults::default(),
            speeches: Speeches::default(),
            struck: Vec::new(),
            has_lasting_portal: plan.lasting_portal,
            cheats: Vec::new(),
            guarding: plan.guard.clone(),
            spec,
            config: plan.limits.apply(config).ranking(if plan.nat.ranking {
                Ranking::default()
            } else {
                Ranking::default().nat(0)
            }),
            nats: plan.nat.clone(),
            draw: Rng::seed_from_u64(plan.seed).random(),
            portals: Vec::new(),
            rng: Rng::seed_from_u64(!plan.seed),
        }
    }

    pub fn status(&self, host: Host) -> Option<Status> {
        self.sim.node(host).status(self.channel)
    }

    pub fn count(&self, test: impl Fn(Status) -> bool) -> usize {
        self.members.iter().filter(|&&host| self.status(host).is_some_and(&test)).count()
    }

    fn draw_router(&mut self) -> Option<Router> {
        // Steps of the golden ratio keep any number of members close to the shares.
        self.draw = (self.draw + 0.618_033_988_75) % 1.0;
        let mut place = self.draw;
        let (kind, _) = self.nats.shares().into_iter().find(|&(_, share)| {
            place -= share;
            place < 0.0
        })?;
        let nat = Nat::new(kind).mapping_life(Duration::from_secs(self.nats.mapping_secs.0 as u64));
        let nat = nat.preserves_ports(self.rng.random()).hairpins(self.rng.random());
        let carrier =
            self.rng.random_bool(self.nats.nested.0).then(|| self.sim.add_router(nat, None));
        Some(self.sim.add_router(nat, carrier))
    }

    /// Adds a member, which joins through `portals`.
    pub fn add(&mut self, portals: Vec<Host>) {
        let has_nats = self.nats.total() > 0.0;
        let is_portal = has_nats && self.portals.len() < 2;
        let router = (has_nats && !is_portal).then(|| self.draw_router()).flatten();
        let identity = Identity::from_secret(self.rng.random());
        let host = self.sim.add_host_behind(router, identity, self.config.clone());
        self.members.push(host);
        self.enter(host, portals);
        self.portals.extend(is_portal.then_some(host));
    }

    fn enter(&mut self, host: Host, portals: Vec<Host>) {
        let portals = if self.portals.is_empty() { portals } else { self.portals.clone() };
        let portals: Vec<_> = portals.into_iter().map(|it| (it, self.sim.addr(it))).collect();
        let spec = self.guarding.invite(&self.spec, self.sim.node(host).peer_id());
        let spec = spec.portals(portals.iter().map(|&(_, addr)| addr));
        self.sim.join(host, spec).expect("the plan has been checked");
        // One that founds the channel is in it at once, and the next is given its address.
        if portals.is_empty() {
            self.newcomers.remove(&host);
        } else {
            self.newcomers.insert(host, (portals, self.sim.now()));
        }
    }

    /// A few members that are in the channel, as a user would name them.
    fn portals_for(&mut self, host: Option<Host>) -> Vec<Host> {
        let is_inside = |it: &Host| {
            self.status(*it).is_some_and(Status::is_connected) || !self.newcomers.contains_key(it)
        };
        let inside: Vec<_> =
            self.members.iter().copied().filter(|&it| Some(it) != host).filter(is_inside).collect();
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

    /// Chooses whom an event befalls.
    fn pick(&mut self, event: &Event, count: usize) -> Vec<Host> {
        let is_harmless = event.kind == Kind::Say;
        let first = if is_harmless { 0 } else { self.portals.len() };
        let mut candidates = self.members[first..].to_vec();
        if event.kind.vacates() {
            candidates.retain(|&host| Some(host) != self.lasting_portal());
        }
        if let Some(among) = event.among {
            candidates.retain(|host| self.struck.contains(host) == (among == Among::Same));
        }
        let most = self.members.len() - usize::from(!is_harmless);
        candidates.sample(&mut self.rng, count.min(most)).copied().collect()
    }

    pub fn choose_senders(&mut self, count: usize) {
        self.senders = self.members.sample(&mut self.rng, count).copied().collect();
    }

    fn remove(&mut self, host: Host) {
        self.members.retain(|&other| other != host);
        self.newcomers.remove(&host);
        self.speeches.cancel(host);
        // Another takes its place as a sender, so that the traffic goes on.
        for sender in self.senders.iter_mut().filter(|sender| **sender == host) {
            *sender = *self.members.choose(&mut self.rng).expect("one member is always spared");
        }
    }

    fn restart(&mut self, host: Host) {
        self.sim.restart(host);
        self.speeches.cancel(host);
        let portals = self.portals_for(Some(host));
        self.enter(host, portals);
    }

    /// The first neighbour of `host`, or itself if it has none.
    fn first_neighbour(&self, host: Host) -> Host {
        let first = self.sim.node(host).neighbours(self.channel).first();
        let mut members = self.members.iter().copied();
        members.find(|&other| Some(&self.sim.node(other).peer_id()) == first).unwrap_or(host)
    }

    /// Has an event befall `count` members.
    pub fn strike(&mut self, event: &Event, count: usize) {
        if event.kind == Kind::Cheat {
            for _ in 0..count {
                self.add_cheat(event);
            }
            return;
        }
        let hosts = if event.kind == Kind::Join { Vec::new() } else { self.pick(event, count) };
        self.struck.clone_from(&hosts);
        if matches!(event.kind, Kind::Join | Kind::Churn) {
            for _ in 0..count {
                let portals = self.portals_for(None);
                self.add(portals);
                self.struck.extend(self.members.last());
            }
        }
        for &host in &hosts {
            self.strike_one(event, host);
        }
        if let Some(trouble) = self.trouble(event, &hosts) {
            self.faults.add(&mut self.sim, trouble, hosts, event.duration());
        }
        self.speeches.proceed(&mut self.sim, self.channel);
    }

    /// Adds a member that misbehaves for as long as the event lasts, and then crashes.
    fn add_cheat(&mut self, event: &Event) {
        let Some(how) = event.how else { return };
        let identity = Identity::from_secret(self.rng.random());
        let key = identity.peer_id();
        let (host, portals) =
            (self.sim.add_host_with(identity, self.config.clone()), self.portals_for(None));
        self.enter(host, portals);
        self.newcomers.remove(&host);
        self.sim.corrupt(host, self.channel, how.cheat());
        self.sim.publish(host, self.channel, "a cheat's word").expect("a member with room");
        self.cheats.push((host, self.sim.now() + event.duration()));
        for &member in self.members.iter().filter(|_| event.muted == Some(true)) {
            self.sim.call(member, |node, _| node.set_muted(self.channel, key, true));
        }
    }

    /// Does the part of an event that needs no lifting.
    fn strike_one(&mut self, event: &Event, host: Host) {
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
                    self.speeches.add(self.sim.now(), host, messages.0, size.0, event.duration());
                }
            }
            _ => {}
        }
    }

    /// The part of an event that has to be lifted, if it has one.
    fn trouble(&self, event: &Event, hosts: &[Host]) -> Option<Trouble> {
        match event.kind {
            Kind::Partition => Some(Trouble::Partition),
            Kind::Pause => Some(Trouble::Pause),
            Kind::OneWay => Some(Trouble::OneWay(
                hosts.iter().map(|&host| self.first_neighbour(host)).collect(),
            )),
            Kind::Throttle => {
                let kbit = event.kbit_per_sec.map_or(THROTTLED_KBIT, |kbit| kbit.0);
                Some(Trouble::Throttle { bits_per_sec: kbit as u64 * 1000 })
            }
            Kind::Flap => Some(Trouble::Flap {
                down: Duration::from_secs(event.down_secs?.0 as u64),
                up: Duration::from_secs(event.up_secs?.0 as u64),
            }),
            _ => None,
        }
    }

    /// Lifts the faults whose time is up, lets members speak, and helps newcomers whose portals have
    /// all gone.
    pub fn tend(&mut self) {
        let now = self.sim.now();
        self.faults.update(&mut self.sim);
        for (cheat, _) in self.cheats.extract_if(.., |(_, until)| *until <= now) {
            self.sim.crash(cheat);
        }
        self.speeches.proceed(&mut self.sim, self.channel);
        for host in self.newcomers.keys().copied().collect::<Vec<_>>() {
            let (portals, since) = &self.newcomers[&host];
            let is_there = |portal: &(Host, SocketAddr)| {
                self.status(portal.0).is_some() && self.sim.addr(portal.0) == portal.1
            };
            if self.status(host).is_some_and(Status::is_connected) {
                self.newcomers.remove(&host);
            } else if now - *since > USERS_PATIENCE && !portals.iter().any(is_there) {
                self.restart(host);
            }
        }
    }

    /// What has yet to happen for the channel to be at rest, in words, if anything has.
    pub fn unrest(&self) -> Option<String> {
        let missing = self.sim.audit().missing;
        let seeking = self.members.len() - self.count(Status::is_connected);
        let is_flushing = |&host: &Host| self.sim.node(host).pending(self.channel) > Some(0);
        if self.members.len() == 1 {
            // What the last member publishes is rightly held.
            None
        } else if seeking > 0 {
            Some(format!("{seeking} members were not connected"))
        } else if !self.speeches.are_over() {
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
    pub fn call_roll(&mut self) {
        for &host in &self.members {
            self.speeches.add(self.sim.now(), host, 1, 8, Duration::ZERO);
        }
    }
}
