//! The round-trip estimate of RFC 9002, section 5.

use core::time::Duration;

use super::acks::MAX_ACK_DELAY;

/// The estimate when the handshake gave none.
const INITIAL: Duration = Duration::from_millis(200);
/// How exact timers are taken to be.
const GRANULARITY: Duration = Duration::from_millis(1);
/// A sample exceeds the estimate by at most this, or by the estimate itself if that is more.
const MAX_JUMP: Duration = Duration::from_secs(1);

#[derive(Clone, Copy)]
pub struct Rtt {
    pub smoothed: Duration,
    pub variation: Duration,
    pub latest: Duration,
    has_sample: bool,
}

impl Rtt {
    /// A handshake's round trip is only a first guess: it may include a retransmission.
    pub fn new(guess: Option<Duration>) -> Self {
        let smoothed = guess.map_or(INITIAL, |guess| guess.min(2 * INITIAL));
        Self { smoothed, variation: smoothed / 2, latest: smoothed, has_sample: false }
    }

    /// Has the next sample replace the estimate.
    pub fn forget(&mut self) {
        self.has_sample = false;
    }

    pub fn sample(&mut self, measured: Duration, ack_delay: Duration) {
        // The RFC ignores a delay that would take the sample under the least yet seen. Small
        // packets are nearly always acknowledged late here, so that least would mislead.
        let sample = measured.saturating_sub(ack_delay.min(MAX_ACK_DELAY));
        // A packet that was in flight while either end slept says nothing about the path. A path
        // that is really slower takes a few samples to be believed.
        let sample = sample.min(self.smoothed + self.smoothed.max(MAX_JUMP));
        self.latest = sample;
        if self.has_sample {
            self.variation = (3 * self.variation + self.smoothed.abs_diff(sample)) / 4;
            self.smoothed = (7 * self.smoothed + sample) / 8;
        } else {
            self.has_sample = true;
            self.smoothed = sample;
            self.variation = sample / 2;
        }
    }

    /// How long after a later packet's sending an unacknowledged one counts as lost.
    pub fn loss_delay(&self) -> Duration {
        (self.smoothed.max(self.latest) * 9 / 8).max(GRANULARITY)
    }

    /// How long to wait for an acknowledgement before sending a probe.
    pub fn probe_timeout(&self) -> Duration {
        self.smoothed + (4 * self.variation).max(GRANULARITY) + MAX_ACK_DELAY
    }
}
