//! The relay's conversation with one neighbour, apart from any one origin.

use alloc::collections::VecDeque;
use core::{ops::Bound, time::Duration};

use tracing::debug;

use super::{reconciliation::Reconciliation, unknown_origins::UnknownOrigins};
use crate::{
    base::{time::Instant, token_bucket::TokenBucket},
    link::{Inflow, Remote},
    wire::{
        abilities::Abilities,
        bundle::Origin,
        relay::{Fingerprint, RelayMessage},
        violation::Violation,
    },
};

/// Messages that wait for room on the link. None is needed for the promise: each has a time limit.
const MAX_QUEUED: usize = 128;
/// The answer can be long, and a newcomer asks each neighbour once.
const MAX_ASKS_FOR_STARTS: u8 = 4;
/// A bundle of this size takes a second on the slowest line.
pub const LARGE_BUNDLE: usize = 8 << 10;
/// A link that has lost a packet can bring nothing for this long.
const PAUSE_IN_INFLOW: Duration = Duration::from_secs(1);

/// How far we are in telling a neighbour where we stand. It gets no data until it has done the same.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Briefing {
    /// It has not said that it can use digests.
    Unwanted,
    Wanted,
    Begun,
    Done,
}

/// Why a member has a seat.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Role {
    Neighbour,
    /// One of the two is reading the other's logs for a while.
    Loan,
}

pub struct Neighbour {
    pub remote: Remote,
    pub role: Role,
    /// `Some` once it is to be asked where we start, and `true` once it has been.
    pub asked_for_starts: Option<bool>,
    /// While it wants to know where to start: the epochs that it has yet to hear of.
    pub starts: Option<Bound<Fingerprint>>,
    times_asked_for_starts: u8,
    pub told_ready: bool,
    pub briefing: Briefing,
    /// Whether it has told us where it stands in every origin that it knows.
    pub is_synced: bool,
    /// For each lane, the origins that have something for it. They take turns.
    pub turns: [VecDeque<Origin>; 3],
    pub unknown: UnknownOrigins,
    pub reconciliation: Reconciliation,
    pub queued: VecDeque<RelayMessage>,
    /// For the searches that it has us pass on.
    pub searches: TokenBucket,
    /// For the bundles that it is sent a second time.
    pub resending: TokenBucket,
    /// The cost of its reserves, in all streams.
    pub reserved: u64,
    /// As of the last timeout. A new neighbour counts as just heard.
    pub inflow: Inflow,
    /// How many more times it may go back to a bundle that it has sent. Each rewind that we ask for adds one.
    pub repeats_allowed: u64,
}

impl Neighbour {
    /// What was on its way over an earlier edge on the same link may be sent again, once for each origin.
    pub fn new(now: Instant, remote: Remote, role: Role, origins: usize) -> Self {
        Self {
            remote,
            role,
            asked_for_starts: None,
            starts: None,
            times_asked_for_starts: 0,
            told_ready: false,
            briefing: Briefing::Unwanted,
            is_synced: false,
            turns: Default::default(),
            unknown: UnknownOrigins::default(),
            reconciliation: Reconciliation::default(),
            queued: VecDeque::new(),
            searches: TokenBucket::default(),
            resending: TokenBucket::default(),
            reserved: 0,
            inflow: Inflow { heard: now, unfinished_size: 0 },
            repeats_allowed: 64 + origins as u64,
        }
    }

    pub fn on_asked_for_starts(&mut self) {
        if self.times_asked_for_starts == MAX_ASKS_FOR_STARTS {
            debug!(peer = ?self.remote.peer(), "ignored a neighbour that keeps asking where to start");
            return;
        }
        self.times_asked_for_starts += 1;
        self.starts = Some(Bound::Unbounded);
    }

    pub fn on_repeat(&mut self) -> Result<(), Violation> {
        self.repeats_allowed = self.repeats_allowed.checked_sub(1).ok_or(Violation::Replay)?;
        Ok(())
    }

    pub fn can(&self, ability: Abilities) -> bool {
        self.remote.abilities.include(ability)
    }

    /// Returns whether there was room.
    pub fn queue(&mut self, message: RelayMessage) -> bool {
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

    /// Whether it is owed something on the control lane, apart from streams' digests.
    pub fn has_message(&self) -> bool {
        self.briefing != Briefing::Done
            || self.starts.is_some()
            || self.unknown.has_reply()
            || self.reconciliation.has_message()
            || !self.queued.is_empty()
    }
}
