//! The settings of a channel that its description and its charter share, and their limits.

use core::time::Duration;

use crate::base::error::RangeError;

pub(crate) const MAX_DEGREE: usize = 32;

pub(crate) const MAX_NAME: usize = 255;

/// How many sub-channels of one channel a member may be in.
pub(crate) const MAX_SUB_CHANNELS: usize = 16;

/// How a member chooses among those that offer to be its neighbours. Under every rule, an offer that
/// would need a relay waits 750 ms for a better one.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum ConnectionRule {
    /// The first to answer, which is the quickest way in.
    #[default]
    FirstToAnswer,
    /// The fastest, the slowest and the rest at random, which keeps far members in touch. It asks
    /// twice as many, and waits 750 ms for their answers.
    Spread,
    /// The best by the node's [`Ranking`](crate::Ranking). It asks and waits as `Spread` does.
    Ranked,
}

/// Whose messages go first when a member's channels share a line. Channels of one priority take turns,
/// and a lower one is never stopped altogether.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
#[non_exhaustive]
pub enum Priority {
    /// For a game's moves. They go first, and small ones are sent twice before any loss has been seen.
    ///
    /// In a channel of up to 16, the realtime members also all link to each other, so that a message
    /// takes one hop. A member whose uplink cannot carry that keeps to the regular graph.
    Realtime,
    /// For everything else. It shares a line evenly with TCP.
    #[default]
    Normal,
    /// For files. It gives way to all other traffic, so as to keep the line's queue short.
    Bulk,
}

/// How a member picks and keeps neighbours.
#[derive(Clone, Copy, Debug)]
pub(crate) struct NeighbourRules {
    pub degree: usize,
    pub min_degree: usize,
    pub rule: ConnectionRule,
    pub ceiling: Duration,
    pub may_be_forced: bool,
    pub seeks_islands: bool,
}

/// How a channel passes messages on.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct BroadcastRules {
    pub redundancy_lists: bool,
    pub latest_hop_limit: Option<u8>,
}

pub(crate) fn check_degree(degree: usize) -> Result<(), RangeError> {
    RangeError::check("the degree", degree, 3, MAX_DEGREE as u64)
}

impl NeighbourRules {
    pub fn check(&self) -> Result<(), RangeError> {
        check_degree(self.degree)?;
        RangeError::check("the least degree", self.min_degree, 0, self.degree as u64)?;
        RangeError::check("the response ceiling in ms", self.ceiling.as_millis(), 1, 600_000)
    }
}

impl BroadcastRules {
    pub fn check(&self) -> Result<(), RangeError> {
        RangeError::check("the hop limit", self.latest_hop_limit.unwrap_or(1), 1, 255)
    }
}

/// Whether it may name an application, a channel or a posting.
pub fn is_name(name: &str) -> bool {
    (1..=MAX_NAME).contains(&name.len())
}
