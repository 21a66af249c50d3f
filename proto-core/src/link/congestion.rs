//! How much may be in flight, and how fast it may leave: NewReno and pacing, as in RFC 9002.

use core::time::Duration;

use super::outbound::STREAM_WINDOW;
use crate::{base::time::Instant, wire::packet::MAX_MTU};

const INITIAL_WINDOW: usize = 10 * MAX_MTU;
const MIN_WINDOW: usize = 2 * MAX_MTU;
/// A stream never has more unacknowledged, so a larger window would only hide loss.
const MAX_WINDOW: usize = STREAM_WINDOW;
/// Timers are no finer than this, so this much of the pace may leave at once.
const BURST: Duration = Duration::from_millis(2);
/// The most that may leave at once for a caller that polls late, as a game does that polls once a
/// frame.
const LONGEST_BURST: Duration = Duration::from_millis(100);

/// The least window is more than the slowest lines carry, so each packet lost at that window adds
/// this to a pause after every full packet, and each that arrives takes half of it off. The pause
/// therefore builds up only while over a third of the packets are lost.
const PAUSE_STEP: Duration = Duration::from_millis(40);
/// Losses that are needed before there is any pause, so that a run of bad luck costs nothing.
const FREE_PAUSE_STEPS: u32 = 4;
const MAX_PAUSE_STEPS: u32 = FREE_PAUSE_STEPS + 25;

pub struct Congestion {
    /// How many bytes may be in flight.
    window: usize,
    slow_start_threshold: usize,
    /// Bytes acknowledged toward the next step of congestion avoidance.
    credit: usize,
    /// Packets sent up to this time belong to a loss that has been answered.
    recovering_until: Option<Instant>,
    /// When everything sent so far would have left, at the pace.
    paced_until: Instant,
    /// How much of the pace may leave at once, from `BURST` to `LONGEST_BURST`.
    burst: Duration,
    /// The pause that losses at the least window have built up, in halves of `PAUSE_STEP`.
    pause_half_steps: u32,
    paused_until: Instant,
}

impl Congestion {
    pub fn new() -> Self {
        Self {
            window: INITIAL_WINDOW,
            slow_start_threshold: MAX_WINDOW,
            credit: 0,
            recovering_until: None,
            paced_until: Instant::ZERO,
            burst: BURST,
            pause_half_steps: 0,
            paused_until: Instant::ZERO,
        }
    }

    pub fn window(&self) -> usize {
        self.window
    }

    /// `in_flight` is from before the acknowledgement: a window that is not used does not grow.
    pub fn on_acked(&mut self, sent: Instant, size: usize, in_flight: usize) {
        self.pause_half_steps = self.pause_half_steps.saturating_sub(1);
        let is_window_unused = 2 * in_flight < self.window;
        if self.is_recovering(sent) || is_window_unused {
            return;
        }
        if self.window < self.slow_start_threshold {
            self.window += size;
        } else {
            self.credit += size;
            if self.credit >= self.window {
                self.credit -= self.window;
                self.window += MAX_MTU;
            }
        }
        self.window = self.window.min(MAX_WINDOW);
    }

    pub fn on_lost(&mut self, now: Instant, sent: Instant) {
        if self.window == MIN_WINDOW {
            self.pause_half_steps = (self.pause_half_steps + 2).min(2 * MAX_PAUSE_STEPS);
        }
        if !self.is_recovering(sent) {
            self.recovering_until = Some(now);
            self.window = (self.window / 2).max(MIN_WINDOW);
            self.slow_start_threshold = self.window;
            self.credit = 0;
        }
    }

    /// Whether a packet sent at `sent` was in flight when the window was last halved.
    fn is_recovering(&self, sent: Instant) -> bool {
        self.recovering_until.is_some_and(|until| sent <= until)
    }

    /// Nothing got through for a long time, so the old window says nothing about the path.
    pub fn collapse(&mut self) {
        self.window = MIN_WINDOW;
    }

    pub fn on_sent(&mut self, now: Instant, size: usize, rtt: Duration) {
        self.paced_until = self.paced_until.max(now) + self.time_for(size, rtt);
        let steps = (self.pause_half_steps / 2).saturating_sub(FREE_PAUSE_STEPS);
        if steps > 0 {
            self.paused_until = now + PAUSE_STEP * steps * size as u32 / MAX_MTU as u32;
        }
    }

    /// Notes how late a timer was served. Pacing more finely than that would only waste the path.
    pub fn on_timer(&mut self, late: Duration) {
        self.burst = (late + BURST).min(LONGEST_BURST);
    }

    /// When the next packet may leave.
    pub fn next_send(&self, rtt: Duration) -> Instant {
        let burst = self.time_for(INITIAL_WINDOW, rtt).max(self.burst);
        let paced = Instant::ZERO + (self.paced_until - Instant::ZERO).saturating_sub(burst);
        self.paused_until.max(paced)
    }

    /// The pace is a window and a quarter each round trip, and two in slow start.
    fn time_for(&self, size: usize, rtt: Duration) -> Duration {
        let extra =
            if self.window < self.slow_start_threshold { self.window } else { self.window / 4 };
        let nanos = (rtt.as_nanos() as u64).saturating_mul(size as u64);
        Duration::from_nanos(nanos / (self.window + extra) as u64)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const RTT: Duration = Duration::from_millis(100);

    #[test]
    fn losses_from_one_flight_halve_the_window_once() {
        let mut congestion = Congestion::new();
        congestion.on_lost(Instant::ZERO + RTT, Instant::ZERO);
        congestion.on_lost(Instant::ZERO + RTT, Instant::ZERO);
        assert_eq!(congestion.window(), INITIAL_WINDOW / 2);
    }

    #[test]
    fn a_link_pauses_only_while_much_is_lost_at_the_least_window() {
        let pause_at = |lost_in_ten: u32| {
            let mut congestion = Congestion::new();
            congestion.collapse();
            for packet in 0..1000 {
                if packet % 10 < lost_in_ten {
                    congestion.collapse();
                    congestion.on_lost(Instant::ZERO, Instant::ZERO);
                } else {
                    congestion.on_acked(Instant::ZERO, MAX_MTU, MIN_WINDOW);
                }
            }
            congestion.on_sent(Instant::ZERO, MAX_MTU, RTT);
            congestion.next_send(RTT) - Instant::ZERO
        };
        assert_eq!(pause_at(3), Duration::ZERO);
        assert!(pause_at(6) > Duration::from_millis(900));
    }

    #[test]
    fn a_large_window_is_spread_over_the_round_trip() {
        let mut congestion =
            Congestion { window: 100 * MAX_MTU, slow_start_threshold: 0, ..Congestion::new() };
        let mut at_once = 0;
        for _ in 0..100 {
            let now = congestion.next_send(RTT);
            at_once += usize::from(now == Instant::ZERO);
            congestion.on_sent(now, MAX_MTU, RTT);
        }
        assert_eq!(at_once, 11);
        assert_eq!(congestion.next_send(RTT) - Instant::ZERO, Duration::from_millis(72));
    }
}
