//! The verdict on the delivery promise. `ledger.rs` works it out.

use std::time::Duration;

use thiserror::Error;

/// What became of the messages so far.
///
/// A member is owed what was published after it first connected. Of an origin that has crashed or
/// left, it is owed as much as any remaining member got, and all that was handed on, unless that
/// was to members that have gone too.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
#[non_exhaustive]
pub struct Audit {
    /// Deliveries owed to the present members.
    pub owed: u64,
    /// Those of them that were reported in a `Gap`.
    pub in_gaps: u64,
    /// Gaps that named a message which another member held, within reach, for the 5 s before.
    /// [`check`](Self::check) does not count them, since the audit cannot see what a
    /// [filter](crate::Sim::set_filter) drops.
    pub wrong_gaps: u64,
    /// Owed deliveries that have been neither delivered nor reported.
    pub missing: u64,
    /// All deliveries, owed or not.
    pub delivered: u64,
    /// Messages that were delivered or reported again.
    pub delivered_twice: u64,
    /// Deliveries that passed over an earlier message, and latest values that were stale.
    pub out_of_order: u64,
    /// Deliveries and gaps that do not match anything published.
    pub altered: u64,
    /// Times that a member evicted an honest peer, other than by a ban.
    pub honest_evicted: u64,
    /// Times that a member heard one honest node accuse another of a violation.
    pub honest_accused: u64,
    /// The mean number of links that a delivered message crossed.
    pub mean_hops: f64,
    /// The mean time from `publish` to delivery.
    pub mean_latency: Duration,
}

/// An [`Audit`] that shows a fault.
#[derive(Clone, Copy, Debug, Error, PartialEq)]
#[error(
    "the delivery promise is broken: {} missing, {} delivered twice, {} out of order, {} altered, \
     {} evictions and {} accusations of honest peers",
    .0.missing, .0.delivered_twice, .0.out_of_order, .0.altered, .0.honest_evicted, .0.honest_accused
)]
pub struct BrokenPromise(Audit);

impl Audit {
    /// The share of what is owed that has been delivered.
    pub fn delivered_ratio(&self) -> f64 {
        let lost = self.missing + self.in_gaps;
        if self.owed == 0 { 1.0 } else { (self.owed - lost) as f64 / self.owed as f64 }
    }

    /// Whether each owed message has been delivered once and in order, or reported in a `Gap`, and
    /// no honest peer has been blamed.
    /// Messages that are still on their way count as missing, so let the simulation settle first.
    pub fn check(&self) -> Result<(), BrokenPromise> {
        let faults = self.missing + self.delivered_twice + self.out_of_order + self.altered;
        if faults + self.honest_evicted + self.honest_accused == 0 {
            Ok(())
        } else {
            Err(BrokenPromise(*self))
        }
    }
}
