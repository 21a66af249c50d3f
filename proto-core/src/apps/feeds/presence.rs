//! Subscribers' signed notes of how long they have been connected, and the operator's totals.
//!
//! A note holds the sum for a whole run, so one that is lost or repeated changes no total.

use alloc::{collections::BTreeMap, vec::Vec};
use core::{fmt, str::FromStr, time::Duration};

use serde::{Deserialize, Serialize};

use super::super::{
    access::Access,
    format::{Signed, Statement, from_text, to_text},
};
use crate::{ChannelId, Instant, PeerId, TextError};

/// The runs that a ledger holds, of all subscribers together.
const MAX_RUNS: usize = 1 << 17;
const MAX_RUNS_PER_SUBSCRIBER: usize = 4096;

/// A presence note. It is signed and stored, so the order of its fields is fixed.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Presence {
    channel: [u8; 16],
    pub subscriber: PeerId,
    /// Drawn at random each time that the subscriber starts.
    run: [u8; 8],
    connected_ms: u64,
}

impl Statement for Presence {
    const PURPOSE: &str = "relaygrid feeds 1 presence";

    fn signer(&self) -> PeerId {
        self.subscriber
    }
}

/// Counts a subscriber's connected time, and writes its notes.
pub struct Stopwatch {
    pub channel: ChannelId,
    interval: Duration,
    run: [u8; 8],
    total: Duration,
    /// While the stopwatch runs, when `total` was last brought up to date.
    since: Option<Instant>,
    /// The total in the last note.
    noted: Duration,
}

impl Stopwatch {
    pub fn new(node: &mut dyn Access, channel: ChannelId, interval: Duration) -> Self {
        let seed = node.random_seed();
        let run = core::array::from_fn(|i| seed[i]);
        Self { channel, interval, run, total: Duration::ZERO, since: None, noted: Duration::ZERO }
    }

    pub fn set_running(&mut self, now: Instant, is_running: bool) {
        if let Some(since) = self.since {
            // This is called at least once an interval, so a longer gap means that the machine slept.
            self.total += (now - since).min(2 * self.interval);
        }
        self.since = is_running.then_some(now);
    }

    /// A note, if one is due: after each interval, and whenever the stopwatch has stopped.
    pub fn poll_note(&mut self, node: &dyn Access) -> Option<Signed<Presence>> {
        let unnoted = self.total - self.noted;
        let has_just_stopped = self.since.is_none() && !unnoted.is_zero();
        if unnoted < self.interval && !has_just_stopped {
            return None;
        }
        self.noted = self.total;
        let presence = Presence {
            channel: *self.channel.as_bytes(),
            subscriber: node.peer_id(),
            run: self.run,
            connected_ms: self.total.as_millis() as u64,
        };
        Some(Signed::new(node, presence))
    }

    pub fn deadline(&self) -> Option<Instant> {
        Some(self.since? + self.interval.saturating_sub(self.total - self.noted))
    }
}

/// One run of one subscriber.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
struct RunKey {
    subscriber: PeerId,
    run: [u8; 8],
}

impl RunKey {
    fn of(note: &Presence) -> Self {
        Self { subscriber: note.subscriber, run: note.run }
    }
}

/// What a ledger has done with a note.
pub enum NoteOutcome {
    Added,
    NoRoom,
    /// The note is stale, or not genuine.
    Rejected,
}

/// The newest note of each run of each subscriber of one feed. As text, it begins with `ledger1:`, and
/// reading it checks every signature.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Ledger {
    notes: BTreeMap<RunKey, Signed<Presence>>,
}

impl Ledger {
    fn runs(&self, subscriber: PeerId) -> impl Iterator<Item = &Signed<Presence>> {
        let first = RunKey { subscriber, run: [0; 8] };
        let last = RunKey { subscriber, run: [0xff; 8] };
        self.notes.range(first..=last).map(|(_, note)| note)
    }

    /// How long a subscriber says that it has been connected.
    pub fn total(&self, subscriber: PeerId) -> Duration {
        let runs_ms = self.runs(subscriber).map(|note| note.connected_ms);
        Duration::from_millis(runs_ms.fold(0, u64::saturating_add))
    }

    /// The total of every subscriber.
    pub fn totals(&self) -> Vec<(PeerId, Duration)> {
        let mut subscribers: Vec<_> = self.notes.keys().map(|key| key.subscriber).collect();
        subscribers.dedup();
        subscribers.into_iter().map(|subscriber| (subscriber, self.total(subscriber))).collect()
    }

    /// Whether all notes are of this channel.
    pub(super) fn is_of(&self, channel: ChannelId) -> bool {
        self.notes.values().all(|note| note.channel == *channel.as_bytes())
    }

    pub(super) fn add(&mut self, channel: ChannelId, note: Signed<Presence>) -> NoteOutcome {
        let key = RunKey::of(&note);
        let earlier = self.notes.get(&key);
        let is_stale = earlier.is_some_and(|earlier| earlier.connected_ms >= note.connected_ms);
        if is_stale || note.channel != *channel.as_bytes() || !note.is_valid() {
            return NoteOutcome::Rejected;
        }
        if earlier.is_none() && !self.has_room_for_a_run(key.subscriber) {
            return NoteOutcome::NoRoom;
        }
        self.notes.insert(key, note);
        NoteOutcome::Added
    }

    fn has_room_for_a_run(&self, subscriber: PeerId) -> bool {
        self.notes.len() < MAX_RUNS && self.runs(subscriber).count() < MAX_RUNS_PER_SUBSCRIBER
    }
}

impl fmt::Display for Ledger {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&to_text("ledger", &Vec::from_iter(self.notes.values())))
    }
}

impl FromStr for Ledger {
    type Err = TextError;

    fn from_str(text: &str) -> Result<Self, TextError> {
        let notes: Vec<Signed<Presence>> = from_text("ledger", text)?;
        if !notes.iter().all(Signed::is_valid) {
            return Err(TextError::Damaged("ledger"));
        }
        Ok(Self { notes: notes.into_iter().map(|note| (RunKey::of(&note), note)).collect() })
    }
}
