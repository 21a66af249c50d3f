//! How a scenario went.

use std::time::Duration;

use super::plan::{Gaps, Plan};
use crate::{audit::Audit, graph::Graph};

/// The channel at one time.
#[derive(Clone, Copy, Debug)]
pub(super) struct Moment {
    pub secs: f64,
    pub members: usize,
    pub fully_connected: usize,
    pub undelivered: u64,
    /// Of the deliveries since the moment before.
    pub latency_ms: Option<f64>,
}

/// How a [`Scenario`](super::Scenario) went. Bytes are each member's, with IP and UDP headers.
#[derive(Clone, Debug)]
pub struct Report {
    /// How many peers there were at first.
    pub peers: usize,
    /// How many of them were in the channel when the sending began.
    pub connected: usize,
    /// How many messages were not published, because their senders had no room.
    pub refused: u64,
    /// From the call to join until the member was first fully connected.
    pub mean_join: Duration,
    /// How many of the graph's edges run through a relay at the end.
    pub relayed_links: usize,
    /// How many of the members at the end were found by name, if that was tried.
    pub names_resolved: Option<usize>,
    /// What became of the messages.
    pub audit: Audit,
    /// The channel at the end.
    pub graph: Graph,
    /// From the end of the last event, or else the last join, to one graph that stayed regular.
    pub healed: Option<Duration>,
    /// From the end of the last event until every message was accounted for and no member waited to
    /// publish or flush, if the scenario sets a limit for that and it was kept.
    pub settled: Option<Duration>,
    /// What had not happened when it should have.
    pub(super) overdue: Option<String>,
    /// Copies that crossed a link for each delivery, after each sender's first message.
    pub payload_copies_per_delivery: f64,
    /// Copies that crossed a link for each message, including the first.
    pub copies_per_broadcast: f64,
    /// What was sent until the channel had formed.
    pub join_bytes: f64,
    /// All but payload that was sent during the traffic.
    pub control_bytes_per_sec: Option<f64>,
    /// What was sent while the channel was idle at the end.
    pub idle_bytes_per_sec: Option<f64>,
    /// The virtual time that the run took.
    pub duration: Duration,
    /// See [`Sim::trace_hash`](crate::Sim::trace_hash).
    pub trace_hash: String,
    /// The first sender's index in the graph.
    pub(super) origin: Option<usize>,
    /// From whom each member gets the first sender's messages.
    pub(super) parents: Vec<Option<usize>>,
    pub(super) timeline: Vec<Moment>,
    /// When the traffic and the events began.
    pub(super) started: Duration,
    pub(super) plan: Plan,
}

impl Report {
    /// The share of owed deliveries that were made. A peer that never got in counts as getting none.
    pub fn delivered_ratio(&self) -> f64 {
        let others = |peers: usize| peers.saturating_sub(1) as f64;
        self.audit.delivered_ratio() * others(self.connected) / others(self.peers)
    }

    /// Every promise or expectation that was not met, in words.
    pub fn failures(&self) -> Vec<String> {
        let Plan { degree, expect, .. } = &self.plan;
        let mut failures = Vec::new();
        if let Err(broken) = self.audit.check() {
            failures.push(broken.to_string());
        }
        if let Some(overdue) = &self.overdue {
            failures.push(overdue.clone());
        }
        let outside = self.peers - self.connected;
        if outside > 0 {
            failures.push(format!("{outside} of the peers had not joined when the sending began"));
        }
        if self.refused > 0 {
            failures.push(format!("{} messages were refused for lack of room", self.refused));
        }
        let Audit { owed, in_gaps, wrong_gaps, .. } = self.audit;
        match expect.gaps {
            Gaps::UpTo(share) if in_gaps as f64 > share.0 * owed as f64 => {
                failures.push(format!("{in_gaps} deliveries were lost in gaps"));
            }
            Gaps::Unavoidable if wrong_gaps > 0 => {
                failures.push(format!("{wrong_gaps} gaps named messages that were within reach"));
            }
            _ => {}
        }
        if !self.graph.is_regular(degree.0) {
            let islands = self.graph.islands();
            failures.push(format!("the graph did not end whole and regular (islands: {islands})"));
        }
        let unresolved = self.names_resolved.map_or(0, |found| self.graph.members().len() - found);
        if unresolved > 0 {
            failures.push(format!("{unresolved} names did not resolve"));
        }
        let took = self.healed.unwrap_or_default().as_secs_f64();
        let limit = expect.healed_within_secs.0;
        if took > limit {
            failures.push(format!("healing took {took:.1} s, which is more than {limit} s"));
        }
        failures
    }
}
