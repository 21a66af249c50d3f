//! Going, suppress and gone, for one high bid.
//!
//! The high bidder calls each a pace after the last. Another member believes a call no sooner than its own
//! clock allows, counted from when it heard the bid, and makes the call itself if that is a pace late.

use core::time::Duration;

use serde::{Deserialize, Serialize};

use crate::Instant;

/// Where an auction stands.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[non_exhaustive]
pub enum Phase {
    /// Its start has not come.
    Scheduled,
    /// Bids are taken.
    Open,
    /// Bids are still taken, and it is about to close.
    Going,
    /// No more bids are made, and those on their way are waited for.
    Suppressed,
    /// The high bid has won, unless a higher one is heard before the seller accepts.
    Gone,
    /// The seller has accepted a bid, or withdrawn the item.
    Settled,
}

const CALLS: [Phase; 3] = [Phase::Going, Phase::Suppressed, Phase::Gone];

/// The countdown of one high bid.
pub struct Closing {
    /// When this member heard the bid.
    pub since: Instant,
    /// The last call that the high bidder has made.
    pub called: Phase,
}

impl Closing {
    pub fn new(since: Instant) -> Self {
        Self { since, called: Phase::Open }
    }

    /// Each call, and when it takes effect. `is_ours` says that this member is the high bidder.
    fn calls(&self, pace: Duration, is_ours: bool) -> impl Iterator<Item = (Phase, Instant)> {
        CALLS.into_iter().zip(1..).map(move |(call, paces)| {
            let waits_for_bidder = !is_ours && self.called < call;
            let paces: u32 = if waits_for_bidder { paces + 1 } else { paces };
            (call, self.since + pace * paces)
        })
    }

    pub fn phase(&self, now: Instant, pace: Duration, is_ours: bool) -> Phase {
        let mut phase = Phase::Open;
        for (call, at) in self.calls(pace, is_ours) {
            if at <= now {
                phase = call;
            }
        }
        phase
    }

    /// When the next call takes effect.
    pub fn deadline(&self, now: Instant, pace: Duration, is_ours: bool) -> Option<Instant> {
        self.calls(pace, is_ours).map(|(_, at)| at).find(|&at| at > now)
    }
}
