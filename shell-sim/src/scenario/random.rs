//! A scenario drawn from a seed, as an adversary would draw it.
//!
//! Faults last from a second to an hour and overlap. Members speak while they last, often for the
//! first time and beyond what the logs keep, and then fall silent, so that no later message can
//! hide a lost one. Large channels get shorter faults and fewer bursts, to keep the runs quick.

use rand::{RngExt, SeedableRng, seq::IndexedRandom};
use relaygrid_core::MAX_MESSAGE_SIZE;

use super::{
    bounded::{Count, Secs, UpTo},
    event::{Among, Event, Kind},
    guarding::{Guarding, MAX_TIMED_MESSAGE, Mischief},
    plan::{Conditions, Expect, Gaps, Limits, Nats, Plan, Traffic, Urgency},
};
use crate::{rng::Rng, spam::Spam};

/// The faults to draw from. Those that keep a member from hearing the others come more than once.
const FAULTS: [Kind; 20] = {
    use Kind::*;
    [
        Join, Leave, Crash, Restart, Restart, Move, Skew, Churn, Partition, Partition, OneWay,
        Stall, Sleep, Sleep, Sleep, Throttle, Throttle, Flap, Flap, Pause,
    ]
};
/// A channel of up to so many peers is cheap enough for long faults and frequent bursts.
const SMALL_CHANNEL: usize = 9;
/// The least that a member may keep of one origin.
const ORIGIN_LOG_MIB: usize = 4;
const SLOWEST_LINE_KBIT: f64 = 64.0;
const FASTEST_LINE_KBIT: f64 = 100_000.0;
/// On a slower line, a shallow queue or a policer's burst would not hold a packet for each link.
const SHALLOW_FROM_KBIT: usize = 2000;
/// What IP packets of 1,200 bytes leave for a datagram.
const NARROW_PATH: usize = 1172;
/// How long the channel has to settle and to heal, beyond the time that its traffic needs.
const SETTLING_SECS: f64 = 120.0;

/// The time over which members publish.
struct Span {
    at: Secs,
    secs: f64,
}

/// Draws the parts of a plan. The order of the draws decides which plan a seed gives.
struct Adversary {
    rng: Rng,
    peers: usize,
    events: Vec<Event>,
}

pub fn draw(seed: u64) -> Plan {
    let mut rng = Rng::seed_from_u64(seed);
    let peers = if rng.random() {
        // The lesser of two, since a member with few neighbours has few to make up for a fault.
        rng.random_range(2..=SMALL_CHANNEL).min(rng.random_range(2..=SMALL_CHANNEL))
    } else {
        // The least of three, since the cost of a run grows faster than its size.
        (0..3).map(|_| rng.random_range(SMALL_CHANNEL + 1..=50)).fold(50, usize::min)
    };
    let mut adversary = Adversary { rng, peers, events: Vec::new() };
    let degree = adversary.one_of([3, 4, 4, 4, 5, 6, 6, 6]);
    let nat = adversary.nats();
    let network = adversary.network(&nat);
    adversary.add_faults();
    adversary.add_say_events();
    adversary.events.sort_by(|one, other| one.at.0.total_cmp(&other.at.0));

    let allowed = UpTo(SETTLING_SECS + adversary.transfer_secs(&network, degree));
    let mut plan = Plan {
        name: format!("Random faults from seed {seed}"),
        seed,
        peers: Count(peers),
        degree: Count(degree),
        redundancy_lists: adversary.rng.random_bool(0.9),
        secs: UpTo(0.0),
        lasting_portal: adversary.can_lose_every_address(),
        limits: adversary.limits(),
        network,
        nat,
        traffic: Traffic { senders: Count(0), per_sec: UpTo(0.0), ..Traffic::default() },
        expect: Expect {
            healed_within_secs: allowed,
            settled_within_secs: Some(allowed),
            gaps: Gaps::Unavoidable,
        },
        events: adversary.events,
        ..Plan::default()
    };
    add_guard(&mut plan, &mut adversary.rng);
    vary_lines(&mut plan, &mut adversary.rng);
    defer_checks(&mut plan, &mut adversary.rng);
    plan
}

/// Draws the channel's priority, and the ways in which real lines differ beyond speed and loss.
fn vary_lines(plan: &mut Plan, rng: &mut Rng) {
    plan.priority = match rng.random_range(0..6) {
        0 | 2 => Urgency::Realtime,
        1 => Urgency::Bulk,
        _ => Urgency::Normal,
    };
    let network = &mut plan.network;
    if rng.random_bool(0.3) {
        network.loss_burst = Count(rng.random_range(2..=3));
    }
    if rng.random_bool(0.1) {
        network.mtu = Count(NARROW_PATH);
    }
    let is_fast = network.kbit_per_sec.is_some_and(|Count(kbit)| kbit >= SHALLOW_FROM_KBIT);
    match rng.random_range(0..6) {
        0 => network.queue_ms = UpTo(1000.0),
        1 if is_fast => network.queue_ms = UpTo(20.0),
        2 if is_fast => network.policed = true,
        _ => {}
    }
}

/// Defers the checks in a quarter of the channels, and has half of their cheats aim at that.
fn defer_checks(plan: &mut Plan, rng: &mut Rng) {
    plan.deferred_checks = rng.random_bool(0.25);
    for event in &mut plan.events {
        if plan.deferred_checks && event.kind == Kind::Cheat && rng.random() {
            event.how = Some(Mischief::Missign);
        }
    }
}

/// Guards a third of the channels, and sends cheats into some, where the faults allow for that.
fn add_guard(plan: &mut Plan, rng: &mut Rng) {
    let has = |kinds: &[Kind]| plan.events.iter().any(|event| kinds.contains(&event.kind));
    // What a member has handed on to a cheat alone, or beyond the cut of its next epoch, goes when it does.
    let everyone_stays = !has(&[Kind::Leave, Kind::Crash, Kind::Churn, Kind::Restart]);
    let has_fast_lines = plan.network.kbit_per_sec.is_none() && !has(&[Kind::Throttle]);
    let counts_and_sizes =
        || plan.events.iter().filter_map(|event| Some((event.messages?.0, event.size?.0)));
    if rng.random_bool(0.33) {
        let fits_rule =
            !has(&[Kind::Skew]) && counts_and_sizes().all(|(_, size)| size <= MAX_TIMED_MESSAGE);
        let messages = rng.random_range(10..200);
        let bytes = rng.random_range(65_536..1_000_000);
        plan.guard = Guarding {
            invited_only: rng.random(),
            one_epoch_per_key: !has(&[Kind::Restart]) && rng.random(),
            timed_rule: fits_rule && rng.random(),
            rate_limit: if rng.random() { Some((Count(messages), Count(bytes))) } else { None },
        };
        if plan.guard.rate_limit.is_some() {
            let secs = |(count, size): (usize, usize)| count / messages + count * size / bytes + 1;
            let allowed = &mut plan.expect.healed_within_secs;
            allowed.0 += counts_and_sizes().map(secs).sum::<usize>() as f64;
            plan.expect.settled_within_secs = Some(*allowed);
        }
    }
    if everyone_stays && has_fast_lines && rng.random_bool(0.6) {
        let at = plan.events[rng.random_range(0..plan.events.len())].at;
        let mut event = Event::new(at, Kind::Cheat, rng.random_range(1..=2));
        let others = [
            Mischief::Fork,
            Mischief::Alter,
            Mischief::Replay,
            Mischief::Ask,
            Mischief::Accuse,
            Mischief::Frame,
        ];
        let ways: Vec<_> = Spam::ALL.iter().copied().map(Mischief::Spam).chain(others).collect();
        event.how = ways.choose(rng).copied();
        event.muted = Some(rng.random_bool(0.3));
        event.secs = Some(UpTo(rng.random_range(3..20).into()));
        plan.events.push(event);
        plan.events.sort_by(|one, other| one.at.0.total_cmp(&other.at.0));
        // The table was drawn with no room for made-up keys.
        plan.limits.max_origins = None;
    }
}

impl Adversary {
    fn one_of<T: Copy, const N: usize>(&mut self, values: [T; N]) -> T {
        values[self.rng.random_range(0..N)]
    }

    /// A whole number, as likely to lie in one power of ten as in another.
    fn log_uniform(&mut self, least: f64, most: f64) -> usize {
        (least * (most / least).powf(self.rng.random())).round() as usize
    }

    fn is_small(&self) -> bool {
        self.peers <= SMALL_CHANNEL
    }

    fn network(&mut self, nats: &Nats) -> Conditions {
        // Among NATs, two portals relay for everyone, and so need everyone's share of a line.
        let slowest = if nats.total() > 0.0 {
            SLOWEST_LINE_KBIT * self.peers as f64
        } else {
            SLOWEST_LINE_KBIT
        };
        let is_limited = self.rng.random_bool(0.3);
        Conditions {
            latency_ms: self.one_of([[1.0, 5.0], [10.0, 100.0], [10.0, 100.0]]).map(UpTo),
            jitter_ms: UpTo(self.one_of([0.0, 5.0, 30.0])),
            kbit_per_sec: is_limited.then(|| Count(self.log_uniform(slowest, FASTEST_LINE_KBIT))),
            loss: UpTo(self.one_of([0.0, 0.0, 0.02, 0.1])),
            duplication: UpTo(self.one_of([0.0, 0.05])),
            reordering: UpTo(self.one_of([0.0, 0.05])),
            ..Conditions::default()
        }
    }

    fn nats(&mut self) -> Nats {
        match self.rng.random_range(0..8) {
            0 => Nats { port_restricted: UpTo(0.6), symmetric: UpTo(0.4), ..Nats::default() },
            1 => Nats {
                full_cone: UpTo(0.1),
                restricted: UpTo(0.15),
                port_restricted: UpTo(0.45),
                symmetric: UpTo(0.2),
                nested: UpTo(0.2),
                ..Nats::default()
            },
            _ => Nats::default(),
        }
    }

    /// A time while an earlier event lasts, or just after it has ended.
    fn overlapping_time(&mut self) -> Secs {
        let Some(earlier) = self.events.choose(&mut self.rng) else {
            return UpTo(self.rng.random_range(0..10).into());
        };
        let from = earlier.at.0;
        let lasts = earlier.duration().as_secs_f64();
        let at = if self.rng.random_bool(0.75) {
            from + lasts * self.rng.random::<f64>()
        } else {
            from + lasts + self.rng.random_range(0.0..10.0)
        };
        UpTo((10.0 * at).ceil() / 10.0)
    }

    /// One member, or many.
    fn victim_count(&mut self, kind: Kind) -> usize {
        let most = match kind {
            // Members that all move at once have no address left at which to meet.
            Kind::Move => 1,
            Kind::Restart => self.peers - 1,
            _ => self.peers.div_ceil(2),
        };
        if self.rng.random() { 1 } else { self.rng.random_range(1..=most) }
    }

    /// Often an event picks on the victims of the one before, or spares them.
    fn among(&mut self) -> Option<Among> {
        self.one_of([None, None, Some(Among::Same), Some(Among::Others)])
    }

    fn add_faults(&mut self) {
        let may_last_an_hour = self.rng.random_bool(0.02) || self.is_small();
        let longest = if may_last_an_hour { 3600.0 } else { 150.0 };
        for _ in 0..self.rng.random_range(1..=6) {
            let kind = self.one_of(FAULTS);
            let mut event = Event::new(self.overlapping_time(), kind, self.victim_count(kind));
            if !self.events.is_empty() && !matches!(kind, Kind::Join | Kind::Churn) {
                event.among = self.among();
            }
            if kind.lasts() {
                let longest = if kind == Kind::Churn { 120.0 } else { longest };
                event.secs = Some(UpTo(self.log_uniform(1.0, longest) as f64));
            }
            if kind == Kind::Throttle {
                event.kbit_per_sec = Some(Count(self.log_uniform(SLOWEST_LINE_KBIT, 2000.0)));
            }
            if kind == Kind::Flap {
                event.down_secs = Some(Count(self.log_uniform(1.0, 40.0)));
                event.up_secs = Some(Count(self.log_uniform(1.0, 120.0)));
            }
            self.events.push(event);
        }
    }

    fn add_say_events(&mut self) {
        // What an application has not read is lost when its own log is full, whoever else holds it.
        let has_pause = self.events.iter().any(|event| event.kind == Kind::Pause);
        let burst_odds = if self.is_small() { 0.3 } else { 0.04 };
        if !has_pause && self.rng.random_bool(burst_odds) {
            let size =
                self.log_uniform(1000.0, 1.5 * MAX_MESSAGE_SIZE as f64).min(MAX_MESSAGE_SIZE);
            let bytes = self.rng.random_range(1.1..2.0) * (ORIGIN_LOG_MIB << 20) as f64;
            let speakers = self.one_of([1, 1, 1, 2]);
            let burst = self.add_say(speakers, (bytes / size as f64).ceil() as usize, size, 0.0);
            if self.rng.random() {
                self.slow_a_listener(burst);
            }
        }
        if self.rng.random_bool(0.25) {
            let size = self.log_uniform(70_000.0, MAX_MESSAGE_SIZE as f64);
            self.add_say(1, 1, size, 0.0);
        }
        for _ in 0..self.rng.random_range(1..=4) {
            let speakers = self.log_uniform(1.0, 6.0);
            let messages = self.log_uniform(1.0, 1500.0 / (self.peers * speakers) as f64 + 1.0);
            let size = self.one_of([0, 64, 64, 3000]);
            let lasts = self.events.iter().map(Event::duration).max().unwrap_or_default();
            let secs = (lasts.as_secs_f64() * self.rng.random::<f64>()).round();
            match self.span_of_a_fault() {
                Some(span) if self.rng.random_bool(0.3) => {
                    self.add_say_at(span.at, speakers, messages, size, span.secs);
                }
                _ => {
                    self.add_say(speakers, messages, size, secs);
                }
            }
        }
    }

    /// A time from the start of a fault to just before its end. When it ends, the logs hold only the last
    /// of what was said in that time.
    fn span_of_a_fault(&mut self) -> Option<Span> {
        let faults = self.events.iter().filter(|event| event.kind != Kind::Say);
        let fault = faults.max_by_key(|event| event.duration())?;
        let secs = fault.duration().as_secs_f64() - self.rng.random_range(1.0..5.0);
        if secs <= 0.0 {
            return None;
        }
        Some(Span { at: UpTo(fault.at.0 + 1.0), secs: secs.floor() })
    }

    fn slow_a_listener(&mut self, at: Secs) {
        let mut event = Event::new(at, Kind::Throttle, 1);
        event.among = Some(Among::Others);
        event.secs = Some(UpTo(self.log_uniform(10.0, 600.0) as f64));
        event.kbit_per_sec = Some(Count(self.log_uniform(SLOWEST_LINE_KBIT, 2000.0)));
        self.events.push(event);
    }

    /// Returns when it begins.
    fn add_say(&mut self, speakers: usize, messages: usize, size: usize, secs: f64) -> Secs {
        let at = self.overlapping_time();
        self.add_say_at(at, speakers, messages, size, secs);
        at
    }

    fn add_say_at(&mut self, at: Secs, speakers: usize, messages: usize, size: usize, secs: f64) {
        let mut event = Event::new(at, Kind::Say, speakers);
        event.among = self.among();
        event.messages = Some(Count(messages));
        event.size = Some(Count(size));
        event.secs = Some(UpTo(secs));
        self.events.push(event);
        // Some go, or are cut off, while their words are still on the way.
        if self.rng.random_bool(0.2) {
            let at = UpTo(at.0 + self.one_of([0.1, 0.5, 2.0]));
            let kind = self.one_of([Kind::Leave, Kind::Crash, Kind::Restart, Kind::Sleep]);
            let mut event = Event::new(at, kind, 1);
            event.among = Some(Among::Same);
            event.secs = kind.lasts().then(|| UpTo(self.log_uniform(1.0, 150.0) as f64));
            self.events.push(event);
        }
    }

    fn limits(&mut self) -> Limits {
        // A log that is a little shorter than a fault ends it with part of what was said, and not all or none.
        let longest = self.events.iter().map(Event::duration).max().unwrap_or_default();
        let most_of_it = (longest.as_secs_f64() * self.rng.random_range(0.3..0.9)) as usize;
        let most_of_it = most_of_it.clamp(10, 600);
        let log_secs = self.one_of([10, 30, 600, most_of_it, most_of_it, most_of_it]);
        // A member is not told of an epoch that all the others forgot while it was away.
        let is_never_away = self.events.iter().all(|event| {
            matches!(event.kind, Kind::Say | Kind::Churn) || event.duration().as_secs() < 10
        });
        let joins =
            self.events.iter().filter(|event| matches!(event.kind, Kind::Join | Kind::Churn));
        let newcomers: usize = joins.map(|event| event.how_many(self.peers)).sum();
        Limits {
            log_secs: Some(Count(log_secs)),
            origin_log_mib: Some(Count(ORIGIN_LOG_MIB)),
            node_log_mib: Some(Count(self.one_of([6, 64]))),
            max_origins: if is_never_away && log_secs <= 30 {
                Some(Count(self.peers + newcomers))
            } else {
                None
            },
        }
    }

    /// Whether a member might come back to find nobody at any address that it knows.
    fn can_lose_every_address(&self) -> bool {
        let vacating = self.events.iter().filter(|event| event.kind.vacates()).count();
        let is_away =
            |event: &Event| event.kind.lasts() && !matches!(event.kind, Kind::Say | Kind::Pause);
        vacating > 1 || (vacating == 1 && self.events.iter().any(is_away))
    }

    /// How long all that is said takes on the network, after the faults have been lifted.
    fn transfer_secs(&self, network: &Conditions, degree: usize) -> f64 {
        const HEADER_BYTES: usize = 300;
        const PACKET_BYTES: f64 = 1200.0;
        let mut bytes = self.peers * HEADER_BYTES;
        for event in &self.events {
            if let (Some(messages), Some(size)) = (event.messages, event.size) {
                bytes += event.how_many(self.peers) * messages.0 * (size.0 + HEADER_BYTES);
            }
        }
        // A member may have to send everything to each neighbour, and only half of a line is payload.
        let line = network.kbit_per_sec.map_or(f64::MAX, |kbit| 125.0 * kbit.0 as f64);
        let by_line = line / (2 * degree) as f64;
        // What loss leaves of a link's speed, by the formula of Mathis and others, halved.
        let round_trip = 2.0 * (network.latency_ms[1].0 + network.jitter_ms.0) / 1e3 + 0.025;
        let loss = (network.loss.0 + network.reordering.0).max(1e-4);
        let by_loss = PACKET_BYTES / (round_trip * loss.sqrt()) / 2.0;
        (bytes as f64 / by_line.min(by_loss)).ceil()
    }
}
