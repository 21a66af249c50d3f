//! Our conversation with one neighbour, apart from any one origin.

use alloc::collections::VecDeque;
use core::{ops::Bound, time::Duration};

use tracing::debug;

use super::{per_lane::PerLane, reconciliation::Reconciliation, unknown_origins::UnknownOrigins};
use crate::{
    base::{time::Instant, token_bucket::TokenBucket},
    link::{Inflow, Remote},
    wire::{
        abilities::Abilities,
        broadcast::{BroadcastMessage, Fingerprint},
        bundle::Origin,
        violation::Violation,
    },
};

/// Messages that wait for room on the link. None is needed for the promise: each has a time limit.
const MAX_QUEUED: usize = 128;
/// The answer can be long, and a newcomer asks each neighbour once.
const MAX_ASKS_FOR_STARTS: u8 = 4;
/// How many repeats a new neighbour is allowed beyond one for each origin.
const SPARE_REPEATS: u64 = 64;
/// A bundle of this size takes a second on the slowest line.
pub const LARGE_BUNDLE: usize = 8 << 10;
/// A link that has lost a packet can bring nothing for this long.
const PAUSE_IN_INFLOW: Duration = Duration::from_secs(1);

/// How far we are in telling a neighbour where we stand. It gets no data until it has done the
/// same.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Briefing {
    /// The neighbour has not said that it can use digests.
    Unwanted,
    /// The neighbour is ready, and has been sent nothing yet.
    Wanted,
    /// The first digests are being sent.
    Begun,
    Done,
}

/// Our request that a neighbour tell us where to start.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum StartsRequest {
    NotAsked,
    /// The neighbour has been chosen, and the request waits for room on the link.
    Due,
    Sent,
}

/// Why we exchange bundles with a member.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Role {
    Neighbour,
    /// The two are linked in a mesh, for the sake of their own messages. Each passes on other origins
    /// only if it is asked.
    Partner,
    /// One of the two is reading the other's logs for a while.
    Loan,
}

/// One member with which we exchange bundles.
pub struct Neighbour {
    pub remote: Remote,
    pub role: Role,
    pub starts_request: StartsRequest,
    /// While the neighbour wants to know where to start: the epochs that it has yet to hear of.
    pub starts_owed_from: Option<Bound<Fingerprint>>,
    times_asked_for_starts: u8,
    /// Whether we have told the neighbour that we can use digests.
    pub told_ready: bool,
    pub briefing: Briefing,
    /// Whether the neighbour has told us where it stands in every origin that it knows.
    pub is_synced: bool,
    /// For each lane, the origins that have something for the neighbour. They take turns.
    pub turns: PerLane<VecDeque<Origin>>,
    pub unknown: UnknownOrigins,
    pub reconciliation: Reconciliation,
    /// Control messages that wait for room on the link. They go before all others.
    pub queued: VecDeque<BroadcastMessage>,
    /// Limits the searches that the neighbour has us pass on.
    pub searches: TokenBucket,
    /// Limits the bundles that the neighbour is sent a second time.
    pub resending: TokenBucket,
    /// The cost of the neighbour's reserves, in all streams.
    pub reserved: u64,
    /// What the link was bringing at the last timeout. A new neighbour counts as just heard.
    pub inflow: Inflow,
    /// How many more times the neighbour may go back to a bundle that it has sent. Each rewind that
    /// we ask for adds one.
    pub repeats_allowed: u64,
}

impl Neighbour {
    /// What was on its way over an earlier edge on the same link may be sent again, once for each
    /// origin.
    pub fn new(now: Instant, remote: Remote, role: Role, origins: usize) -> Self {
        Self {
            remote,
            role,
            starts_request: StartsRequest::NotAsked,
            starts_owed_from: None,
            times_asked_for_starts: 0,
            told_ready: false,
            briefing: Briefing::Unwanted,
            is_synced: false,
            turns: PerLane::default(),
            unknown: UnknownOrigins::default(),
            reconciliation: Reconciliation::default(),
            queued: VecDeque::new(),
            searches: TokenBucket::default(),
            resending: TokenBucket::default(),
            reserved: 0,
            inflow: Inflow { heard: now, unfinished_size: 0 },
            repeats_allowed: SPARE_REPEATS + origins as u64,
        }
    }

    /// Whether we have chosen this neighbour to tell us where to start.
    pub fn is_asked_for_starts(&self) -> bool {
        self.starts_request != StartsRequest::NotAsked
    }

    pub fn on_asked_for_starts(&mut self) {
        if self.times_asked_for_starts == MAX_ASKS_FOR_STARTS {
            debug!(peer = ?self.remote.peer(), "ignored a neighbour that keeps asking where to start");
            return;
        }
        debug!(peer = ?self.remote.peer(), "a neighbour asks where to start");
        self.times_asked_for_starts += 1;
        self.starts_owed_from = Some(Bound::Unbounded);
    }

    /// Counts a bundle or value that the neighbour has sent before.
    pub fn on_repeat(&mut self) -> Result<(), Violation> {
        self.repeats_allowed = self.repeats_allowed.checked_sub(1).ok_or(Violation::Replay)?;
        Ok(())
    }

    pub fn can(&self, ability: Abilities) -> bool {
        self.remote.abilities.include(ability)
    }

    /// Returns whether there was room.
    pub fn queue(&mut self, message: BroadcastMessage) -> bool {
        if self.queued.len() >= MAX_QUEUED {
            debug!(peer = ?self.remote.peer(), "dropped a message for a neighbour that is not reading");
            return false;
        }
        self.queued.push_back(message);
        true
    }

    pub fn set_inflow(&mut self, inflow: Inflow) {
        self.inflow = Inflow { heard: self.inflow.heard.max(inflow.heard), ..inflow };
    }

    pub fn is_amid_large_bundle(&self, now: Instant) -> bool {
        self.inflow.unfinished_size >= LARGE_BUNDLE && now - self.inflow.heard < PAUSE_IN_INFLOW
    }

    /// Whether the neighbour is owed something on the control lane, apart from streams' digests.
    pub fn has_message(&self) -> bool {
        self.briefing != Briefing::Done
            || self.starts_owed_from.is_some()
            || self.unknown.has_reply()
            || self.reconciliation.has_message()
            || !self.queued.is_empty()
    }
}
