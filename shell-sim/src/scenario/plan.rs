//! The keys of a scenario, and what each may hold.

use std::time::Duration;

use relaygrid_core::{Config, NatKind, Priority};
use serde::{Deserialize, Serialize};

use super::{
    bounded::{Count, Kbit, MessageSize, Millis, Secs, Share, UpTo},
    error::ScenarioError,
    event::Event,
    guarding::{Guarding, MAX_TIMED_MESSAGE},
};
use crate::network::Network;

/// The newest version of the format. Version 2 added keys, and changed none.
const VERSION: i64 = 2;

/// Everything that a scenario says. The fields are its keys.
#[derive(Clone, Debug, Deserialize, Serialize)]
#[serde(default, deny_unknown_fields)]
pub struct Plan {
    pub version: Count<1, VERSION>,
    pub name: String,
    pub seed: u64,
    pub peers: Count<2, 100_000>,
    pub degree: Count<3, 32>,
    pub redundancy_lists: bool,
    pub priority: Urgency,
    pub deferred_checks: bool,
    pub low_power: bool,
    pub joins_per_sec: Count<1, 100_000>,
    /// How long the channel is left alone between forming and the traffic.
    pub settle_secs: Secs,
    /// How long the traffic lasts, unless the events last longer.
    pub secs: Secs,
    /// How long the channel is watched at the end, with no traffic.
    pub idle_secs: Secs,
    /// Whether every member publishes its name at the end, and another resolves it.
    pub names: bool,
    /// Whether the first member is everyone's portal, and so never goes for good or moves.
    pub lasting_portal: bool,
    pub limits: Limits,
    pub guard: Guarding,
    pub network: Conditions,
    pub nat: Nats,
    pub traffic: Traffic,
    pub expect: Expect,
    #[serde(rename = "event")]
    pub events: Vec<Event>,
}

impl Default for Plan {
    fn default() -> Self {
        Self {
            version: Count(VERSION as usize),
            name: "A plain broadcast".into(),
            seed: 1,
            peers: Count(100),
            degree: Count(6),
            redundancy_lists: true,
            priority: Urgency::Normal,
            deferred_checks: false,
            low_power: false,
            joins_per_sec: Count(100),
            secs: UpTo(1.9),
            idle_secs: UpTo(0.0),
            network: Conditions::default(),
            nat: Nats::default(),
            names: false,
            lasting_portal: false,
            limits: Limits::default(),
            guard: Guarding::default(),
            settle_secs: UpTo(0.0),
            traffic: Traffic::default(),
            expect: Expect::default(),
            events: Vec::new(),
        }
    }
}

/// A [`Priority`], as a scenario names it.
#[derive(Clone, Copy, Debug, Deserialize, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Urgency {
    Realtime,
    Normal,
    Bulk,
}

impl From<Urgency> for Priority {
    fn from(urgency: Urgency) -> Self {
        match urgency {
            Urgency::Realtime => Self::Realtime,
            Urgency::Normal => Self::Normal,
            Urgency::Bulk => Self::Bulk,
        }
    }
}

/// Every member's limits, where they are not those of [`Config`].
#[derive(Clone, Debug, Default, Deserialize, Serialize)]
#[serde(default, deny_unknown_fields)]
pub struct Limits {
    pub log_secs: Option<Count<10, 604_800>>,
    pub origin_log_mib: Option<Count<4, 1024>>,
    pub node_log_mib: Option<Count<4, 1024>>,
    pub max_origins: Option<Count<1, 1_000_000>>,
}

impl Limits {
    /// How long a member waits for the rest of a long message, as the guarantees state it.
    pub fn wait_for_rest(&self) -> Duration {
        let log_secs = self.log_secs.map_or(600, |Count(secs)| secs);
        Duration::from_secs(log_secs.max(60) as u64)
    }

    pub fn apply(&self, mut config: Config) -> Config {
        const CHECKED: &str = "the keys have the ranges of `Config`";
        if let Some(Count(secs)) = self.log_secs {
            config = config.log_age(Duration::from_secs(secs as u64)).expect(CHECKED);
        }
        if let Some(Count(mib)) = self.origin_log_mib {
            config = config.origin_log_bytes(mib << 20).expect(CHECKED);
        }
        if let Some(Count(mib)) = self.node_log_mib {
            config = config.node_log_bytes(mib << 20).expect(CHECKED);
        }
        if let Some(Count(count)) = self.max_origins {
            config = config.max_origins(count).expect(CHECKED);
        }
        config
    }
}

/// The network between all members.
#[derive(Clone, Debug, Deserialize, Serialize)]
#[serde(default, deny_unknown_fields)]
pub struct Conditions {
    pub latency_ms: [Millis; 2],
    pub jitter_ms: Millis,
    pub kbit_per_sec: Option<Kbit>,
    pub queue_ms: Millis,
    /// Whether `kbit_per_sec` is a policer's, whose burst is `queue_ms` of that rate.
    pub policed: bool,
    pub loss: Share,
    pub loss_burst: Count<1, 1000>,
    pub duplication: Share,
    pub reordering: Share,
    pub mtu: Count<100, 65_000>,
}

impl Default for Conditions {
    fn default() -> Self {
        Self {
            latency_ms: [UpTo(10.0), UpTo(100.0)],
            jitter_ms: UpTo(0.0),
            kbit_per_sec: None,
            queue_ms: UpTo(100.0),
            policed: false,
            loss: UpTo(0.0),
            loss_burst: Count(1),
            duplication: UpTo(0.0),
            reordering: UpTo(0.0),
            mtu: Count(1472),
        }
    }
}

impl Conditions {
    pub fn network(&self) -> Network {
        let millis = |ms: Millis| Duration::from_secs_f64(ms.0 / 1e3);
        let [one, other] = self.latency_ms.map(millis);
        let network = Network::default()
            .latency(one.min(other)..=one.max(other))
            .jitter(millis(self.jitter_ms))
            .queue_depth(millis(self.queue_ms))
            .loss(self.loss.0)
            .loss_bursts(self.loss_burst.0 as f64)
            .duplication(self.duplication.0)
            .reordering(self.reordering.0)
            .mtu(self.mtu.0);
        match self.kbit_per_sec {
            Some(Count(kbit)) if self.policed => {
                let burst_bytes = kbit as f64 * self.queue_ms.0 / 8.0;
                network.policer(kbit as u64 * 1000, burst_bytes as usize)
            }
            Some(Count(kbit)) => network.bandwidth(kbit as u64 * 1000),
            None => network,
        }
    }
}

/// The shares of members that are behind each kind of NAT. The rest are open.
#[derive(Clone, Debug, Deserialize, Serialize)]
#[serde(default, deny_unknown_fields)]
pub struct Nats {
    pub full_cone: Share,
    pub restricted: Share,
    pub port_restricted: Share,
    pub symmetric: Share,
    /// The share of those that are behind a carrier's NAT of the same kind too.
    pub nested: Share,
    pub mapping_secs: Count<1, 86_400>,
    /// Whether members look at NATs when they choose neighbours.
    pub ranking: bool,
}

impl Default for Nats {
    fn default() -> Self {
        Self {
            full_cone: UpTo(0.0),
            restricted: UpTo(0.0),
            port_restricted: UpTo(0.0),
            symmetric: UpTo(0.0),
            nested: UpTo(0.0),
            mapping_secs: Count(30),
            ranking: true,
        }
    }
}

impl Nats {
    pub fn shares(&self) -> [(NatKind, f64); 4] {
        use NatKind::*;
        [
            (FullCone, self.full_cone.0),
            (Restricted, self.restricted.0),
            (PortRestricted, self.port_restricted.0),
            (Symmetric, self.symmetric.0),
        ]
    }

    pub fn total(&self) -> f64 {
        self.shares().iter().map(|&(_, share)| share).sum()
    }

    fn check(&self) -> Result<(), &'static str> {
        // Decimal shares do not add up exactly.
        if self.total() > 1.000_001 {
            Err("the shares in `nat` add up to more than 1")
        } else {
            Ok(())
        }
    }
}

/// The steady stream of messages, beside what the events have members say.
#[derive(Clone, Debug, Deserialize, Serialize)]
#[serde(default, deny_unknown_fields)]
pub struct Traffic {
    pub senders: Count<0, 100_000>,
    /// By all senders together.
    pub per_sec: UpTo<100_000>,
    pub size: MessageSize,
}

impl Default for Traffic {
    fn default() -> Self {
        Self { senders: Count(10), per_sec: UpTo(100.0), size: Count(64) }
    }
}

/// What a run must achieve to pass.
#[derive(Clone, Debug, Deserialize, Serialize)]
#[serde(default, deny_unknown_fields)]
pub struct Expect {
    /// From the end of the last event to one regular graph.
    pub healed_within_secs: Secs,
    /// From the end of the last event until every message is accounted for and no member waits to
    /// publish or flush. After that, as long again until every member has heard from every other.
    pub settled_within_secs: Option<Secs>,
    pub gaps: Gaps,
}

/// Which gaps a run may have.
#[derive(Clone, Copy, Debug, Deserialize, Serialize)]
#[serde(try_from = "toml::Value", into = "toml::Value")]
pub enum Gaps {
    /// Any, up to this share of the deliveries that are owed.
    UpTo(Share),
    /// Only those that no member within reach could have filled.
    Unavoidable,
}

impl TryFrom<toml::Value> for Gaps {
    type Error = String;

    fn try_from(value: toml::Value) -> Result<Self, String> {
        match value {
            toml::Value::Float(share) => share.try_into().map(Self::UpTo),
            toml::Value::Integer(share) => (share as f64).try_into().map(Self::UpTo),
            toml::Value::String(word) if word == "unavoidable" => Ok(Self::Unavoidable),
            _ => Err("give a share from 0 to 1, or \"unavoidable\"".into()),
        }
    }
}

impl From<Gaps> for toml::Value {
    fn from(gaps: Gaps) -> Self {
        match gaps {
            Gaps::UpTo(share) => share.0.into(),
            Gaps::Unavoidable => "unavoidable".into(),
        }
    }
}

impl Default for Expect {
    fn default() -> Self {
        Self {
            healed_within_secs: UpTo(120.0),
            settled_within_secs: None,
            gaps: Gaps::UpTo(UpTo(0.0)),
        }
    }
}

/// Where each event stands in the text.
#[derive(Deserialize)]
struct Places {
    #[serde(default)]
    event: Vec<toml::Spanned<toml::Table>>,
}

impl Plan {
    fn check(&self) -> Result<(), &'static str> {
        let mut sizes =
            self.events.iter().filter_map(|event| event.size).chain([self.traffic.size]);
        if self.guard.timed_rule && sizes.any(|size| size.0 > MAX_TIMED_MESSAGE) {
            return Err("under `timed_rule`, a message has at most 30710 bytes");
        }
        self.nat.check()
    }

    pub fn parse(text: &str) -> Result<Self, ScenarioError> {
        let refuse = |offset: usize, message: &str| {
            let line_index = text.bytes().take(offset).filter(|&byte| byte == b'\n').count();
            let line = text.lines().nth(line_index).unwrap_or_default();
            let key = line.split('=').next().unwrap_or_default().trim();
            ScenarioError(format!("line {}, at `{key}`: {}", line_index + 1, message.trim()))
        };
        let explain = |error: toml::de::Error| {
            refuse(error.span().map_or(0, |span| span.start), error.message())
        };
        let plan: Self = toml::from_str(text).map_err(explain)?;
        let places: Places = toml::from_str(text).map_err(explain)?;
        for (event, place) in plan.events.iter().zip(places.event) {
            event.check().map_err(|message| refuse(place.span().start, message))?;
        }
        plan.check().map_err(|message| ScenarioError(message.into()))?;
        Ok(plan)
    }

    /// A copy with one value replaced, which is checked as if it had been read.
    pub fn set(&self, key: &str, value: &str) -> Result<Self, ScenarioError> {
        let refuse = |message: &str| ScenarioError(format!("`{key}`: {}", message.trim()));
        let mut table = toml::Table::try_from(self).map_err(|error| refuse(&error.to_string()))?;
        let (section, name) = match key.split_once('.') {
            Some((section, name)) => {
                (table.get_mut(section).and_then(toml::Value::as_table_mut), name)
            }
            None => (Some(&mut table), key),
        };
        let value = value.parse().map_err(|error: toml::de::Error| refuse(error.message()))?;
        section.ok_or_else(|| refuse("there is no such section"))?.insert(name.into(), value);
        let plan: Self =
            table.try_into().map_err(|error: toml::de::Error| refuse(error.message()))?;
        for event in &plan.events {
            event.check().map_err(refuse)?;
        }
        plan.check().map_err(refuse)?;
        Ok(plan)
    }
}
