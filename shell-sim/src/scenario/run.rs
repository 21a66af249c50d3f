//! The phases of a scenario.

use std::time::Duration;

use relaygrid_core::{Bytes, Instant, Status};

use super::{
    event::{Event, Kind},
    plan::Plan,
    report::{Moment, Report},
    world::World,
};
use crate::Audit;

/// How often the graph is looked at.
const GLANCE: Duration = Duration::from_millis(500);
/// Longer than a handover, or a broadcast and its prunes.
const SETTLING: Duration = Duration::from_secs(3);
/// How long the graph must stay regular to count as healed. A dead link takes this to be noticed.
const STEADY: Duration = Duration::from_secs(12);
/// How long the channel may take to form, and the last message to arrive.
const PATIENCE: Duration = Duration::from_secs(120);
/// IPv4 and UDP headers.
const HEADERS: u64 = 28;

/// How far a run has got.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct Progress {
    /// What it is doing, in a word.
    pub phase: &'static str,
    /// How much of that is done, from 0 to 1.
    pub done: f64,
}

enum Step<'a> {
    Publish(usize),
    Strike(&'a Event),
    /// One of the replacements that a churn is made of.
    Replace(&'a Event),
}

/// Sums over the present members.
#[derive(Clone, Copy)]
struct Totals {
    at: Instant,
    bytes: u64,
    copies: u64,
    delivered: u64,
}

struct Run<'a, P> {
    plan: &'a Plan,
    world: World,
    progress: P,
    payload: Bytes,
    published: u64,
    refused: u64,
    timeline: Vec<Moment>,
    /// When the last event is over, and since when after that the graph has stayed regular.
    calm_from: Instant,
    healed_at: Option<Instant>,
    last_glance: (Instant, Audit),
    /// What had not happened when it should have.
    overdue: Option<String>,
}

pub fn run(plan: &Plan, progress: impl FnMut(Progress)) -> Report {
    let mut run = Run {
        plan,
        world: World::new(plan),
        progress,
        payload: vec![b'.'; plan.traffic.size.0].into(),
        published: 0,
        refused: 0,
        timeline: Vec::new(),
        calm_from: Instant::ZERO,
        healed_at: None,
        last_glance: Default::default(),
        overdue: None,
    };
    run.form();
    let formed = run.totals();
    let connected = run.world.count(Status::is_connected);
    run.world.choose_senders(plan.traffic.senders.0);
    (0..run.world.senders.len()).for_each(|sender| run.publish(sender));
    run.drain();
    let warm = run.totals();
    run.play();
    let played = run.totals();
    let settled = plan.expect.settled_within_secs.and_then(|limit| run.settle(limit.duration()));
    run.heal();
    run.drain();
    run.heal();
    let end = run.totals();
    run.pass("idling", plan.idle_secs.duration());
    let idle = run.totals();
    let names_resolved =
        plan.names.then(|| super::names::resolve_all(&mut run.world.sim, &run.world.members));

    let World { sim, channel, members, senders, speeches, .. } = &run.world;
    let ratio = |part: u64, whole: u64| part as f64 / whole.max(1) as f64;
    let rate = |bytes: u64, from: Totals, to: Totals| {
        (to.at > from.at)
            .then(|| ratio(bytes, members.len() as u64) / (to.at - from.at).as_secs_f64())
    };
    let payload = played.copies.saturating_sub(warm.copies) * plan.traffic.size.0 as u64;
    let (graph, origin) = (sim.graph(*channel), senders.first().copied());
    let upstream = |host| sim.node(host).upstream(*channel, sim.node(origin?).peer_id());
    let places: std::collections::HashMap<_, _> =
        graph.hosts.iter().enumerate().map(|(at, &it)| (sim.node(it).peer_id(), at)).collect();
    Report {
        peers: plan.peers.0,
        connected,
        refused: run.refused,
        mean_join: sim.mean_join(),
        names_resolved,
        relayed_links: members
            .iter()
            .map(|&it| sim.node(it).relayed(*channel).len())
            .sum::<usize>()
            .div_ceil(2),
        audit: sim.audit(),
        settled,
        overdue: run.overdue,
        healed: run.healed_at.map(|at| at - run.calm_from),
        payload_copies_per_delivery: ratio(
            end.copies.saturating_sub(warm.copies),
            end.delivered - warm.delivered,
        ),
        copies_per_broadcast: ratio(end.copies, run.published + speeches.published),
        join_bytes: ratio(formed.bytes, plan.peers.0 as u64),
        control_bytes_per_sec: played
            .bytes
            .checked_sub(warm.bytes + payload)
            .and_then(|it| rate(it, warm, played)),
        idle_bytes_per_sec: rate(idle.bytes.saturating_sub(end.bytes), end, idle),
        duration: sim.now() - Instant::ZERO,
        trace_hash: sim.trace_hash(),
        parents: graph.hosts.iter().map(|&host| places.get(&upstream(host)?).copied()).collect(),
        origin: origin.and_then(|origin| graph.hosts.iter().position(|&host| host == origin)),
        graph,
        timeline: run.timeline,
        started: warm.at - Instant::ZERO,
        plan: plan.clone(),
    }
}

impl<P: FnMut(Progress)> Run<'_, P> {
    fn now(&self) -> Instant {
        self.world.sim.now()
    }

    /// Counts every host that there has been, so that the sums never fall.
    fn totals(&self) -> Totals {
        let traffic = self.world.sim.totals();
        Totals {
            at: self.now(),
            bytes: traffic.bytes + HEADERS * traffic.datagrams,
            copies: traffic.copies,
            delivered: self.world.sim.audit().delivered,
        }
    }

    /// Moves time on, looking at the channel at regular moments.
    fn advance_to(&mut self, end: Instant, phase: &'static str, done: impl Fn(Instant) -> f64) {
        while self.now() < end {
            let glance = self.last_glance.0 + GLANCE;
            self.world.sim.run_for(glance.min(end) - self.now());
            if self.now() >= glance {
                self.glance();
                let done = done(self.now()).clamp(0.0, 1.0);
                (self.progress)(Progress { phase, done });
            }
        }
    }

    fn pass(&mut self, phase: &'static str, duration: Duration) {
        let start = self.now();
        self.advance_to(start + duration, phase, |now| (now - start).div_duration_f64(duration));
    }

    fn is_regular(&self) -> bool {
        self.world.sim.graph(self.world.channel).is_regular(self.plan.degree.0)
    }

    fn glance(&mut self) {
        self.world.tend();
        let (now, audit) = (self.now(), self.world.sim.audit());
        if now >= self.calm_from {
            self.healed_at = self.is_regular().then(|| self.healed_at.unwrap_or(now));
        }
        let (_, before) = std::mem::replace(&mut self.last_glance, (now, audit));
        let latency = |audit: Audit| audit.mean_latency.as_secs_f64() * audit.delivered as f64;
        let deliveries = audit.delivered - before.delivered;
        self.timeline.push(Moment {
            secs: (now - Instant::ZERO).as_secs_f64(),
            members: self.world.members.len(),
            fully_connected: self.world.count(|status| status == Status::FullyConnected),
            undelivered: audit.missing + audit.in_gaps,
            latency_ms: (deliveries > 0)
                .then(|| 1e3 * (latency(audit) - latency(before)) / deliveries as f64),
        });
    }

    /// Waits until `is_done`, or for `limit`.
    fn wait(&mut self, phase: &'static str, limit: Duration, is_done: impl Fn(&Self) -> bool) {
        let start = self.now();
        while !is_done(self) && self.now() - start < limit {
            self.advance_to(self.now() + GLANCE, phase, |now| {
                (now - start).div_duration_f64(limit)
            });
        }
    }

    fn form(&mut self) {
        let (peers, pause) =
            (self.plan.peers.0, Duration::from_secs(1) / self.plan.joins_per_sec.0 as u32);
        self.calm_from = self.now() + pause * peers as u32;
        for joined in 0..peers {
            self.world.add(self.world.members.first().copied().into_iter().collect());
            self.advance_to(self.now() + pause, "joining", |_| joined as f64 / peers as f64);
        }
        self.wait("forming", PATIENCE, |run| run.healed_at.is_some());
        self.pass("forming", SETTLING + self.plan.settle_secs.duration());
    }

    fn publish(&mut self, turn: usize) {
        let Some(&sender) = self.world.senders.get(turn % self.world.senders.len().max(1)) else {
            return;
        };
        match self.world.sim.publish(sender, self.world.channel, self.payload.clone()) {
            Ok(_) => self.published += 1,
            Err(_) => self.refused += 1,
        }
    }

    fn drain(&mut self) {
        self.wait("delivering", PATIENCE, |run| run.world.sim.audit().missing == 0);
        self.pass("delivering", SETTLING);
    }

    fn play(&mut self) {
        let Plan { secs, traffic, events, .. } = self.plan;
        // Every event must meet some traffic.
        let ends = events.iter().map(|event| event.at.0 + event.duration().as_secs_f64() + 1.0);
        let secs = ends.fold(secs.0, f64::max);
        let (start, count) = (self.now(), (secs * traffic.per_sec.0).round() as usize);
        let at = |secs: f64| start + Duration::from_secs_f64(secs);
        let mut steps = Vec::new();
        for event in events {
            if event.kind == Kind::Churn {
                // Its number is for each minute, and they go one by one.
                let lasts = event.duration().as_secs_f64();
                let total =
                    (event.how_many(self.plan.peers.0) as f64 * lasts / 60.0).ceil() as usize;
                steps.extend((0..total).map(|n| {
                    (at(event.at.0 + lasts * n as f64 / total as f64), Step::Replace(event))
                }));
            } else {
                steps.push((at(event.at.0), Step::Strike(event)));
            }
        }
        steps.sort_by_key(|&(at, _)| at);
        if let Some(end) = events.iter().map(|event| at(event.at.0) + event.duration()).max() {
            (self.calm_from, self.healed_at) = (end, None);
        }
        let mut strikes = steps.into_iter().peekable();
        let mut messages =
            (0..count).map(|n| (at(n as f64 / traffic.per_sec.0), Step::Publish(n))).peekable();
        let end = at(secs);
        let done = |now: Instant| (now - start).div_duration_f64(end - start);
        while let Some((when, step)) = strikes
            .next_if(|it| messages.peek().is_none_or(|next| it.0 <= next.0))
            .or_else(|| messages.next())
        {
            self.advance_to(when, "sending", done);
            match step {
                Step::Publish(turn) => self.publish(turn),
                Step::Replace(event) => self.world.strike(event, 1),
                Step::Strike(event) => {
                    self.world.strike(event, event.how_many(self.world.members.len()));
                    // The graph cannot have healed before it has been hurt.
                    self.healed_at = None;
                }
            }
        }
        self.advance_to(end, "sending", done);
    }

    /// Checks that the channel comes to rest with nobody speaking, since a later message would hide
    /// a lost tail, and then that every member hears every other. Returns how long the first took.
    fn settle(&mut self, limit: Duration) -> Option<Duration> {
        let is_at_rest = |run: &Self| run.world.unrest().is_none();
        self.wait("settling", self.calm_from + limit - self.now(), is_at_rest);
        if let Some(unrest) = self.world.unrest() {
            self.overdue = Some(format!("{limit:.0?} after the last event, {unrest}"));
            return None;
        }
        let settled = self.now() - self.calm_from;

        // Only time shows that an origin has crashed in the middle of a message.
        let longest = self.plan.limits.wait_for_rest() + limit;
        self.wait("settling", longest, |run| !run.world.has_unfinished_message());
        if self.world.has_unfinished_message() {
            self.overdue = Some(format!("after {longest:.0?}, half a message was not reported"));
        }

        self.world.call_roll();
        self.wait("settling", limit, is_at_rest);
        if let Some(unrest) = self.world.unrest() {
            self.overdue = Some(format!("{limit:.0?} after every member spoke, {unrest}"));
        }
        Some(settled)
    }

    /// Waits well past what is expected, so that the report can say by how much that was missed.
    fn heal(&mut self) {
        let limit = self.plan.expect.healed_within_secs.duration() + PATIENCE;
        let steady = if self.plan.events.is_empty() { Duration::ZERO } else { STEADY };
        self.wait("healing", limit, |run| {
            run.healed_at.is_some_and(|at| run.now() - at >= steady) && run.is_regular()
        });
    }
}
