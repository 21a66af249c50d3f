//! Subscribers' signed notes of how long they have been connected, and the operator's totals.
//!
//! A note holds the sum for a whole run, so one that is lost or repeated changes no total.

use alloc::{collections::BTreeMap, vec::Vec};
use core::{fmt, str::FromStr, time::Duration};

use serde::{Deserialize, Serialize};

use crate::{
    ChannelId, Instant, PeerId, TextError,
    apps::{
        Access,
        format::{Signed, Statement, from_text, to_text},
    },
};

const MAX_NOTES: usize = 1 << 17;
const MAX_RUNS: usize = 4096;

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Presence {
    channel: [u8; 16],
    pub subscriber: PeerId,
    run: [u8; 8],
    connected_ms: u64,
}

impl Statement for Presence {
    const PURPOSE: &str = "relaygrid feeds 1 presence";

    fn signer(&self) -> PeerId {
        self.subscriber
    }
}

/// A subscriber's side.
pub struct Stopwatch {
    pub channel: ChannelId,
    interval: Duration,
    run: [u8; 8],
    total: Duration,
    /// Since when it has been running.
    since: Option<Instant>,
    /// The total in the last note.
    noted: Duration,
}

impl Stopwatch {
    pub fn new(node: &mut dyn Access, channel: ChannelId, interval: Duration) -> Self {
        let run = node.random_seed().as_chunks().0[0];
        Self { channel, interval, run, total: Duration::ZERO, since: None, noted: Duration::ZERO }
    }

    pub fn set_running(&mut self, now: Instant, is_running: bool) {
        // It is read at least once an interval, unless the machine sleeps.
        self.total +=
            self.since.map_or(Duration::ZERO, |since| (now - since).min(2 * self.interval));
        self.since = is_running.then_some(now);
    }

    /// A note, if one is due. One is whenever it has stopped.
    pub fn poll_note(&mut self, node: &dyn Access) -> Option<Signed<Presence>> {
        let unnoted = self.total - self.noted;
        (unnoted >= self.interval || (self.since.is_none() && !unnoted.is_zero())).then(|| {
            self.noted = self.total;
            let (channel, connected_ms) = (*self.channel.as_bytes(), self.total.as_millis() as u64);
            Signed::new(
                node,
                Presence { channel, subscriber: node.peer_id(), run: self.run, connected_ms },
            )
        })
    }

    pub fn deadline(&self) -> Option<Instant> {
        Some(self.since? + self.interval.saturating_sub(self.total - self.noted))
    }
}

/// The newest note of each run of each subscriber of one feed. As text, it begins with `ledger1:`, and
/// reading it checks every signature.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Ledger(BTreeMap<(PeerId, [u8; 8]), Signed<Presence>>);

impl Ledger {
    fn runs(&self, subscriber: PeerId) -> impl Iterator<Item = &Signed<Presence>> {
        self.0.range((subscriber, [0; 8])..=(subscriber, [0xff; 8])).map(|(_, note)| note)
    }

    /// How long a subscriber says that it has been connected.
    pub fn total(&self, subscriber: PeerId) -> Duration {
        Duration::from_millis(
            self.runs(subscriber).fold(0, |sum, it| sum.saturating_add(it.connected_ms)),
        )
    }

    /// That for every subscriber.
    pub fn totals(&self) -> Vec<(PeerId, Duration)> {
        let mut subscribers: Vec<_> = self.0.keys().map(|it| it.0).collect();
        subscribers.dedup();
        subscribers.into_iter().map(|it| (it, self.total(it))).collect()
    }

    pub(super) fn is_of(&self, channel: ChannelId) -> bool {
        self.0.values().all(|it| it.channel == *channel.as_bytes())
    }

    /// Returns `None` for a note that is stale or not genuine, and otherwise whether there was room.
    pub(super) fn add(&mut self, channel: ChannelId, note: Signed<Presence>) -> Option<bool> {
        let key = (note.subscriber, note.run);
        let old = self.0.get(&key).map(|it| it.connected_ms);
        if old >= Some(note.connected_ms) || note.channel != *channel.as_bytes() || !note.is_valid()
        {
            return None;
        }
        let has_room =
            old.is_some() || (self.0.len() < MAX_NOTES && self.runs(key.0).count() < MAX_RUNS);
        if has_room {
            self.0.insert(key, note);
        }
        Some(has_room)
    }
}

impl fmt::Display for Ledger {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&to_text("ledger", &Vec::from_iter(self.0.values())))
    }
}

impl FromStr for Ledger {
    type Err = TextError;

    fn from_str(text: &str) -> Result<Self, TextError> {
        let notes: Vec<Signed<Presence>> = from_text("ledger", text)?;
        let entries =
            notes.into_iter().map(|it| it.is_valid().then_some(((it.subscriber, it.run), it)));
        entries.collect::<Option<_>>().map(Self).ok_or(TextError::Damaged("ledger"))
    }
}
