//! The phases of a scenario.

use std::{collections::HashMap, time::Duration};

use relaygrid_core::{Bytes, Instant, Status};
use tracing::debug;

use super::{
    event::{Event, Kind},
    names,
    plan::Plan,
    report::{Moment, Report},
    world::World,
};
use crate::{audit::Audit, graph::Graph, network::HEADER_BYTES};

/// How often the graph is looked at.
const SAMPLE_INTERVAL: Duration = Duration::from_millis(500);
/// Longer than a handover, or a broadcast and its prunes.
const SETTLING_TIME: Duration = Duration::from_secs(3);
/// How long the graph must stay regular to count as healed. A dead link takes this to be noticed.
const STEADY_TIME: Duration = Duration::from_secs(12);
/// How long the channel may take to form, and the last message to arrive.
const MAX_WAIT: Duration = Duration::from_secs(120);

/// How far a run has got.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct Progress {
    /// What it is doing, in a word.
    pub phase: &'static str,
    /// How much of that is done, from 0 to 1.
    pub done: f64,
}

enum Action<'a> {
    /// The traffic's message with this number.
    Publish(usize),
    Apply(&'a Event),
    /// One of the replacements that a churn is made of.
    Replace(&'a Event),
}

struct Step<'a> {
    at: Instant,
    action: Action<'a>,
}

/// Sums over the whole run, up to `at`.
#[derive(Clone, Copy)]
struct Totals {
    at: Instant,
    bytes: u64,
    copies: u64,
    delivered: u64,
}

/// The totals at the end of each phase.
struct Milestones {
    formed: Totals,
    /// Each sender's first message, which makes its tree, has been delivered.
    warmed_up: Totals,
    sent: Totals,
    healed: Totals,
    idled: Totals,
}

/// What the audit said when the channel was last looked at.
#[derive(Default)]
struct Sample {
    at: Instant,
    audit: Audit,
}

struct Run<'a, P> {
    plan: &'a Plan,
    world: World,
    progress: P,
    payload: Bytes,
    published: u64,
    refused: u64,
    timeline: Vec<Moment>,
    /// When the last event is over, or else the last join.
    events_end: Instant,
    /// Since when, after that, the graph has stayed regular.
    healed_at: Option<Instant>,
    last_sample: Sample,
    /// What had not happened when it should have.
    overdue: Option<String>,
    /// These three are as in [`Report`].
    connected: usize,
    settled: Option<Duration>,
    names_resolved: Option<usize>,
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
        events_end: Instant::ZERO,
        healed_at: None,
        last_sample: Sample::default(),
        overdue: None,
        connected: 0,
        settled: None,
        names_resolved: None,
    };
    run.form();
    let formed = run.totals();
    run.connected = run.world.count(Status::is_connected);
    debug!(connected = run.connected, "the channel has formed");

    run.world.choose_senders(plan.traffic.senders.0);
    for sender in 0..run.world.senders.len() {
        run.publish(sender);
    }
    run.drain();
    let warmed_up = run.totals();

    run.play();
    let sent = run.totals();
    debug!(published = run.published, refused = run.refused, "the traffic and the events are over");

    if let Some(limit) = plan.expect.settled_within_secs {
        run.settled = run.settle(limit.duration());
    }
    run.heal();
    run.drain();
    run.heal();
    let healed = run.totals();

    run.pass("idling", plan.idle_secs.duration());
    let idled = run.totals();

    if plan.names {
        run.names_resolved = Some(names::resolve_all(&mut run.world.sim, &run.world.members));
    }
    run.into_report(Milestones { formed, warmed_up, sent, healed, idled })
}

fn ratio(part: u64, whole: u64) -> f64 {
    part as f64 / whole.max(1) as f64
}

/// For each member of `graph`, the index of the one from which it gets the first sender's messages.
fn parents(world: &World, graph: &Graph) -> Vec<Option<usize>> {
    let peer_id = |host| world.sim.node(host).peer_id();
    let indices: HashMap<_, _> =
        graph.hosts.iter().enumerate().map(|(index, &host)| (peer_id(host), index)).collect();
    let parent = |&host| {
        let origin = peer_id(*world.senders.first()?);
        let upstream = world.sim.node(host).upstream(world.channel, origin)?;
        indices.get(&upstream).copied()
    };
    graph.hosts.iter().map(parent).collect()
}

impl<'a, P: FnMut(Progress)> Run<'a, P> {
    fn into_report(self, milestones: Milestones) -> Report {
        let Milestones { formed, warmed_up, sent, healed, idled } = milestones;
        let World { sim, channel, members, senders, publishers, .. } = &self.world;
        let per_member_and_sec = |bytes: u64, from: Totals, to: Totals| {
            if to.at <= from.at {
                return None;
            }
            Some(ratio(bytes, members.len() as u64) / (to.at - from.at).as_secs_f64())
        };
        let payload_bytes =
            sent.copies.saturating_sub(warmed_up.copies) * self.plan.traffic.size.0 as u64;
        let control_bytes = sent.bytes.checked_sub(warmed_up.bytes + payload_bytes);
        let idle_bytes = idled.bytes.saturating_sub(healed.bytes);
        let relayed_ends: usize =
            members.iter().map(|&member| sim.node(member).relayed(*channel).len()).sum();
        let graph = sim.graph(*channel);
        Report {
            peers: self.plan.peers.0,
            connected: self.connected,
            refused: self.refused,
            mean_join: sim.mean_join(),
            names_resolved: self.names_resolved,
            relayed_links: relayed_ends.div_ceil(2),
            audit: sim.audit(),
            settled: self.settled,
            overdue: self.overdue,
            healed: self.healed_at.map(|at| at - self.events_end),
            payload_copies_per_delivery: ratio(
                healed.copies.saturating_sub(warmed_up.copies),
                healed.delivered - warmed_up.delivered,
            ),
            copies_per_broadcast: ratio(healed.copies, self.published + publishers.published),
            join_bytes: ratio(formed.bytes, self.plan.peers.0 as u64),
            control_bytes_per_sec: control_bytes
                .and_then(|bytes| per_member_and_sec(bytes, warmed_up, sent)),
            idle_bytes_per_sec: per_member_and_sec(idle_bytes, healed, idled),
            duration: sim.now() - Instant::ZERO,
            trace_hash: sim.trace_hash(),
            parents: parents(&self.world, &graph),
            origin: senders
                .first()
                .and_then(|origin| graph.hosts.iter().position(|host| host == origin)),
            graph,
            timeline: self.timeline,
            started: warmed_up.at - Instant::ZERO,
            plan: self.plan.clone(),
        }
    }

    fn now(&self) -> Instant {
        self.world.sim.now()
    }

    /// Counts every host that there has been, so that the sums never fall.
    fn totals(&self) -> Totals {
        let traffic = self.world.sim.totals();
        Totals {
            at: self.now(),
            bytes: traffic.bytes + HEADER_BYTES as u64 * traffic.datagrams,
            copies: traffic.copies,
            delivered: self.world.sim.audit().delivered,
        }
    }

    /// Moves time on, looking at the channel at regular moments.
    fn advance_to(&mut self, end: Instant, phase: &'static str, done: impl Fn(Instant) -> f64) {
        while self.now() < end {
            let next_sample = self.last_sample.at + SAMPLE_INTERVAL;
            self.world.sim.run_for(next_sample.min(end) - self.now());
            if self.now() >= next_sample {
                self.sample();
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

    /// Lets the world act on what is due, and adds a moment to the timeline.
    fn sample(&mut self) {
        self.world.update();
        let now = self.now();
        let audit = self.world.sim.audit();
        if now >= self.events_end {
            self.healed_at = if self.is_regular() { self.healed_at.or(Some(now)) } else { None };
        }
        let before = self.last_sample.audit;
        self.last_sample = Sample { at: now, audit };
        let total_latency =
            |audit: Audit| audit.mean_latency.as_secs_f64() * audit.delivered as f64;
        let deliveries = audit.delivered - before.delivered;
        self.timeline.push(Moment {
            secs: (now - Instant::ZERO).as_secs_f64(),
            members: self.world.members.len(),
            fully_connected: self.world.count(|status| status == Status::FullyConnected),
            undelivered: audit.missing + audit.in_gaps,
            latency_ms: (deliveries > 0)
                .then(|| 1e3 * (total_latency(audit) - total_latency(before)) / deliveries as f64),
        });
    }

    /// Waits until `is_done`, or for `limit`.
    fn wait(&mut self, phase: &'static str, limit: Duration, is_done: impl Fn(&Self) -> bool) {
        let start = self.now();
        while !is_done(self) && self.now() - start < limit {
            self.advance_to(self.now() + SAMPLE_INTERVAL, phase, |now| {
                (now - start).div_duration_f64(limit)
            });
        }
    }

    /// Adds the peers one by one, and waits until their graph is regular.
    fn form(&mut self) {
        let peers = self.plan.peers.0;
        let pause = Duration::from_secs(1) / self.plan.joins_per_sec.0 as u32;
        self.events_end = self.now() + pause * peers as u32;
        for joined in 0..peers {
            self.world.add(self.world.members.first().copied().into_iter().collect());
            self.advance_to(self.now() + pause, "joining", |_| joined as f64 / peers as f64);
        }
        self.wait("forming", MAX_WAIT, |run| run.healed_at.is_some());
        self.pass("forming", SETTLING_TIME + self.plan.settle_secs.duration());
    }

    /// The senders take turns.
    fn publish(&mut self, turn: usize) {
        let Some(&sender) = self.world.senders.get(turn % self.world.senders.len().max(1)) else {
            return;
        };
        match self.world.sim.publish(sender, self.world.channel, self.payload.clone()) {
            Ok(_) => self.published += 1,
            Err(_) => self.refused += 1,
        }
    }

    /// Waits until every message is accounted for.
    fn drain(&mut self) {
        self.wait("delivering", MAX_WAIT, |run| run.world.sim.audit().missing == 0);
        self.pass("delivering", SETTLING_TIME);
    }

    /// The steps that the events are made of, in order, if the traffic begins at `start`.
    fn event_steps(&self, start: Instant) -> Vec<Step<'a>> {
        let at = |secs: f64| start + Duration::from_secs_f64(secs);
        let mut steps = Vec::new();
        for event in &self.plan.events {
            if event.kind != Kind::Churn {
                steps.push(Step { at: at(event.at.0), action: Action::Apply(event) });
                continue;
            }
            // A churn's number is for each minute, and the members go one by one.
            let lasts = event.duration().as_secs_f64();
            let total = (event.how_many(self.plan.peers.0) as f64 * lasts / 60.0).ceil() as usize;
            for replaced in 0..total {
                let secs = event.at.0 + lasts * replaced as f64 / total as f64;
                steps.push(Step { at: at(secs), action: Action::Replace(event) });
            }
        }
        steps.sort_by_key(|step| step.at);
        steps
    }

    /// Sends the traffic, and has the events happen meanwhile.
    fn play(&mut self) {
        let Plan { secs, traffic, events, .. } = self.plan;
        // Every event must meet some traffic.
        let ends = events.iter().map(|event| event.at.0 + event.duration().as_secs_f64() + 1.0);
        let secs = ends.fold(secs.0, f64::max);
        let start = self.now();
        let at = |secs: f64| start + Duration::from_secs_f64(secs);
        if let Some(end) = events.iter().map(|event| at(event.at.0) + event.duration()).max() {
            self.events_end = end;
            self.healed_at = None;
        }

        let message_count = (secs * traffic.per_sec.0).round() as usize;
        let message_step = |number: usize| Step {
            at: at(number as f64 / traffic.per_sec.0),
            action: Action::Publish(number),
        };
        let mut message_steps = (0..message_count).map(message_step).peekable();
        let mut event_steps = self.event_steps(start).into_iter().peekable();
        let end = at(secs);
        let done = |now: Instant| (now - start).div_duration_f64(end - start);
        loop {
            // An event goes before a message of the same time.
            let is_first =
                |step: &Step| message_steps.peek().is_none_or(|message| step.at <= message.at);
            let Some(step) = event_steps.next_if(is_first).or_else(|| message_steps.next()) else {
                break;
            };
            self.advance_to(step.at, "sending", done);
            match step.action {
                Action::Publish(number) => self.publish(number),
                Action::Replace(event) => self.world.apply_event(event, 1),
                Action::Apply(event) => {
                    self.world.apply_event(event, event.how_many(self.world.members.len()));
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
        let is_at_rest = |run: &Self| run.world.unsettled_reason().is_none();
        self.wait("settling", self.events_end + limit - self.now(), is_at_rest);
        if let Some(reason) = self.world.unsettled_reason() {
            self.overdue = Some(format!("{limit:.0?} after the last event, {reason}"));
            return None;
        }
        let settled = self.now() - self.events_end;

        // Only time shows that an origin has crashed in the middle of a message.
        let longest = self.plan.limits.wait_for_rest() + limit;
        self.wait("settling", longest, |run| !run.world.has_unfinished_message());
        if self.world.has_unfinished_message() {
            self.overdue = Some(format!("after {longest:.0?}, half a message was not reported"));
        }

        self.world.have_all_publish();
        self.wait("settling", limit, is_at_rest);
        if let Some(reason) = self.world.unsettled_reason() {
            self.overdue = Some(format!("{limit:.0?} after every member spoke, {reason}"));
        }
        Some(settled)
    }

    /// Waits well past what is expected, so that the report can say by how much that was missed.
    fn heal(&mut self) {
        let limit = self.plan.expect.healed_within_secs.duration() + MAX_WAIT;
        let steady = if self.plan.events.is_empty() { Duration::ZERO } else { STEADY_TIME };
        self.wait("healing", limit, |run| {
            run.healed_at.is_some_and(|at| run.now() - at >= steady) && run.is_regular()
        });
    }
}
