//! The round-trip estimate of RFC 9002, section 5.

use core::time::Duration;

use super::acks::MAX_ACK_DELAY;

const INITIAL: Duration = Duration::from_millis(200);
const GRANULARITY: Duration = Duration::from_millis(1);
const LARGEST_SURPRISE: Duration = Duration::from_secs(1);

#[derive(Clone, Copy)]
pub struct Rtt {
    pub smoothed: Duration,
    variation: Duration,
    latest: Duration,
    sampled: bool,
}

impl Rtt {
    /// Has the next sample replace the estimate.
    pub fn forget(&mut self) {
        self.sampled = false;
    }

    /// A handshake's round trip is only a first guess: it may include a retransmission.
    pub fn new(guess: Option<Duration>) -> Self {
        let smoothed = guess.map_or(INITIAL, |guess| guess.min(2 * INITIAL));
        Self { smoothed, variation: smoothed / 2, latest: smoothed, sampled: false }
    }

    pub fn sample(&mut self, measured: Duration, ack_delay: Duration) {
        // The RFC ignores a delay that would take the sample under the least yet seen. Small
        // packets are nearly always acknowledged late here, so that least would mislead.
        let net = measured.saturating_sub(ack_delay.min(MAX_ACK_DELAY));
        // A packet that was in flight while either end slept says nothing about the path. One that
        // is really slower takes a few samples to be believed.
        let net = net.min(self.smoothed + self.smoothed.max(LARGEST_SURPRISE));
        self.latest = net;
        if core::mem::replace(&mut self.sampled, true) {
            self.variation = (3 * self.variation + self.smoothed.abs_diff(net)) / 4;
            self.smoothed = (7 * self.smoothed + net) / 8;
        } else {
            (self.smoothed, self.variation) = (net, net / 2);
        }
    }

    /// How long after a later packet's sending an unacknowledged one counts as lost.
    pub fn loss_delay(&self) -> Duration {
        (self.smoothed.max(self.latest) * 9 / 8).max(GRANULARITY)
    }

    pub fn probe_timeout(&self) -> Duration {
        self.smoothed + (4 * self.variation).max(GRANULARITY) + MAX_ACK_DELAY
    }
}
