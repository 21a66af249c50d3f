//! How long packets wait in queues on the path, as the round trip shows it.
//!
//! The least smoothed round trip of the last minute is taken for that of the empty path; the least single
//! sample would make all jitter look like a queue. The rest is queue, but for what the variation from
//! sample to sample can explain.

use core::time::Duration;

use super::rtt::Rtt;
use crate::{base::time::Instant, wire::packet::MAX_MTU};

/// The least round trip is kept for one to two of these, so that a longer route is believed in time.
const PERIOD: Duration = Duration::from_secs(30);
/// On a path as short as this, a queue cannot be told from a late wake-up, and slowing down for
/// every loss costs little.
const SHORT_PATH: Duration = Duration::from_millis(2);
/// A round trip that varies by more than this hides any queue. It does so on a line that is so slow
/// that a single packet fills its buffer.
const UNSTEADY: Duration = Duration::from_millis(40);
/// The most that is put down to jitter.
const MAX_JITTER: Duration = Duration::from_millis(40);
/// A wait as long as this counts as a queue even if few of its packets are ours.
const LONG_WAIT: Duration = Duration::from_millis(30);
/// A packet's own time on a slow line is no queue.
const OWN_TIME_BYTES: usize = 2 * MAX_MTU;

/// The least round trip, over a sliding time.
#[derive(Default)]
pub struct LeastRtt {
    this_period: Option<Duration>,
    last_period: Option<Duration>,
    period_ends: Instant,
}

impl LeastRtt {
    pub fn sample(&mut self, now: Instant, rtt: Duration) {
        if self.period_ends <= now {
            self.last_period = self.this_period.take();
            self.period_ends = now + PERIOD;
        }
        self.this_period = Some(self.this_period.map_or(rtt, |least| least.min(rtt)));
    }

    pub fn get(&self) -> Option<Duration> {
        self.this_period.into_iter().chain(self.last_period).min()
    }
}

/// What the round trip says of the path now.
#[derive(Clone, Copy, Debug)]
pub struct QueueDelay {
    pub least_rtt: Duration,
    pub smoothed_rtt: Duration,
    /// The time in queues, on average.
    pub wait: Duration,
    /// The same of the newest sample, which is ahead of the average while a queue grows fast.
    pub latest_wait: Duration,
    /// Whether there may be a queue that the round trip does not show.
    pub is_hidden: bool,
}

impl QueueDelay {
    pub fn new(rtt: &Rtt, least: &LeastRtt) -> Self {
        let least_rtt = least.get().unwrap_or(rtt.smoothed);
        let without_queue = least_rtt + least_rtt / 32 + (4 * rtt.variation).min(MAX_JITTER);
        Self {
            least_rtt,
            smoothed_rtt: rtt.smoothed,
            is_hidden: least_rtt < SHORT_PATH || rtt.variation > UNSTEADY,
            wait: rtt.smoothed.saturating_sub(without_queue),
            latest_wait: rtt.latest.saturating_sub(without_queue),
        }
    }

    /// How many of `in_flight` bytes are waiting in the queue.
    pub fn queued_bytes(&self, in_flight: usize) -> usize {
        let nanos = self.wait.as_nanos() as u64;
        let bytes = nanos.saturating_mul(in_flight as u64);
        bytes.checked_div(self.smoothed_rtt.as_nanos() as u64).unwrap_or(0) as usize
    }

    pub fn is_long(&self) -> bool {
        self.wait > LONG_WAIT
    }

    /// Whether the path is full, so that a loss is likely to be congestion.
    pub fn is_path_full(&self, in_flight: usize) -> bool {
        self.is_hidden || self.is_long() || self.queued_bytes(in_flight) > OWN_TIME_BYTES
    }
}
