//! The members of a scenario's channel, and what can befall them.

use std::{collections::BTreeMap, net::SocketAddr, time::Duration};

use rand::{RngExt, SeedableRng, seq::IndexedRandom};
use relaygrid_core::{ChannelId, ChannelSpec, Config, Identity, Instant, Ranking, Status};

use super::plan::{Kind, Nats, Plan};
use crate::{Host, Nat, Rng, Router, Sim};

/// What a throttled line carries.
const THROTTLED: u64 = 64_000;
/// How long a user watches a newcomer seek portals that have gone, before naming others.
const USERS_PATIENCE: Duration = Duration::from_secs(10);

/// A fault that has to be lifted.
struct Fault {
    until: Instant,
    kind: Kind,
    hosts: Vec<Host>,
    /// For one-way links, the far end of each.
    others: Vec<Host>,
}

pub struct World {
    pub sim: Sim,
    pub channel: ChannelId,
    pub members: Vec<Host>,
    pub senders: Vec<Host>,
    /// Members that have yet to connect, with their portals and when they were given them.
    newcomers: BTreeMap<Host, (Vec<(Host, SocketAddr)>, Instant)>,
    faults: Vec<Fault>,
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
        let config = if plan.low_power { Config::low_power() } else { Config::default() };
        Self {
            sim,
            channel: spec.id(),
            members: Vec::new(),
            senders: Vec::new(),
            newcomers: BTreeMap::new(),
            faults: Vec::new(),
            spec,
            config: config.ranking(if plan.nat.ranking {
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
        let spec = self.spec.clone().portals(portals.iter().map(|&(_, addr)| addr));
        self.sim.join(host, spec).expect("the plan has been checked");
        self.newcomers.insert(host, (portals, self.sim.now()));
    }

    /// A few members that are in the channel, as a user would name them.
    fn portals_for(&mut self, host: Option<Host>) -> Vec<Host> {
        let is_inside = |it: &Host| {
            self.status(*it).is_some_and(Status::is_connected) || !self.newcomers.contains_key(it)
        };
        let inside: Vec<_> =
            self.members.iter().copied().filter(|&it| Some(it) != host).filter(is_inside).collect();
        inside.sample(&mut self.rng, 3).copied().collect()
    }

    fn pick(&mut self, count: usize) -> Vec<Host> {
        let others = &self.members[self.portals.len()..];
        others.sample(&mut self.rng, count.min(self.members.len() - 1)).copied().collect()
    }

    pub fn choose_senders(&mut self, count: usize) {
        self.senders = self.members.sample(&mut self.rng, count).copied().collect();
    }

    fn remove(&mut self, host: Host) {
        self.members.retain(|&other| other != host);
        self.newcomers.remove(&host);
        // Another takes its place as a sender, so that the traffic goes on.
        for sender in self.senders.iter_mut().filter(|sender| **sender == host) {
            *sender = *self.members.choose(&mut self.rng).expect("one member is always spared");
        }
    }

    /// Has something befall `count` members.
    pub fn strike(&mut self, kind: Kind, count: usize, duration: Duration) {
        let hosts = if kind == Kind::Join { Vec::new() } else { self.pick(count) };
        for _ in 0..if matches!(kind, Kind::Join | Kind::Churn) { count } else { 0 } {
            let portals = self.portals_for(None);
            self.add(portals);
        }
        let mut others = Vec::new();
        for &host in &hosts {
            let coin = self.rng.random();
            match kind {
                Kind::Leave | Kind::Churn if kind == Kind::Leave || coin => {
                    self.sim.leave(host, self.channel);
                    self.remove(host);
                }
                Kind::Crash | Kind::Churn => {
                    self.sim.crash(host);
                    self.remove(host);
                }
                Kind::Restart => {
                    self.sim.restart(host);
                    let portals = self.portals_for(Some(host));
                    self.enter(host, portals);
                }
                Kind::Move => self.sim.change_address(host),
                Kind::Skew => {
                    self.sim.skew(host, Duration::from_secs(3600), self.rng.random_range(0.9..1.1))
                }
                Kind::Stall => self.sim.stall(host, duration),
                Kind::Sleep => self.sim.sleep(host, duration, coin),
                Kind::OneWay => {
                    let first = self.sim.node(host).neighbours(self.channel).first();
                    let neighbour = self
                        .members
                        .iter()
                        .find(|&&it| Some(&self.sim.node(it).peer_id()) == first);
                    others.push(neighbour.copied().unwrap_or(host));
                }
                Kind::Join | Kind::Leave | Kind::Partition | Kind::Throttle => {}
            }
        }
        if matches!(kind, Kind::Partition | Kind::OneWay | Kind::Throttle) {
            self.faults.push(Fault { until: self.sim.now() + duration, kind, hosts, others });
            self.apply_faults();
        }
    }

    fn apply_faults(&mut self) {
        self.sim.heal();
        for Fault { kind, hosts, others, .. } in &self.faults {
            match kind {
                Kind::Partition => self.sim.partition(hosts),
                Kind::OneWay => {
                    hosts.iter().zip(others).for_each(|(&from, &to)| self.sim.block(from, to))
                }
                _ => hosts.iter().for_each(|&host| self.sim.set_bandwidth(host, Some(THROTTLED))),
            }
        }
    }

    /// Lifts the faults whose time is up, and helps newcomers whose portals have all gone.
    pub fn tend(&mut self) {
        let now = self.sim.now();
        let over: Vec<_> = self.faults.extract_if(.., |fault| fault.until <= now).collect();
        over.iter()
            .flat_map(|fault| &fault.hosts)
            .for_each(|&host| self.sim.set_bandwidth(host, None));
        if !over.is_empty() {
            self.apply_faults();
        }
        for host in self.newcomers.keys().copied().collect::<Vec<_>>() {
            let (portals, since) = &self.newcomers[&host];
            let is_there = |portal: &(Host, SocketAddr)| {
                self.status(portal.0).is_some() && self.sim.addr(portal.0) == portal.1
            };
            if portals.is_empty() || self.status(host).is_some_and(Status::is_connected) {
                self.newcomers.remove(&host);
            } else if now - *since > USERS_PATIENCE && !portals.iter().any(is_there) {
                self.sim.restart(host);
                let portals = self.portals_for(Some(host));
                self.enter(host, portals);
            }
        }
    }
}
