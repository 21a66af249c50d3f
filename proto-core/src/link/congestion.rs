//! How much may be in flight, and how fast it may leave.
//!
//! The window grows as NewReno's does, but a loss alone does not shrink it, since a radio loses
//! packets with no queue full. It shrinks:
//!
//! - for a loss while the round trip shows a [queue](super::queue_delay), which shares a line fairly
//!   with TCP;
//! - for a long queue, with or without loss, and for a short one while it sends only files;
//! - for any loss while a quarter of all packets are lost.
//!
//! Lighter loss with no queue is left to the [`PolicerWatch`], which limits the pace.

use core::time::Duration;

use tracing::trace;

use super::{
    policer::{Fate, PolicerWatch},
    queue_delay::QueueDelay,
    send_stream::STREAM_WINDOW,
};
use crate::{base::time::Instant, wire::packet::MAX_MTU};

const INITIAL_WINDOW: usize = 10 * MAX_MTU;
const MIN_WINDOW: usize = 2 * MAX_MTU;
/// A stream never has more unacknowledged, so a larger window would only hide loss.
const MAX_WINDOW: usize = STREAM_WINDOW;
/// The share of the window that is kept after a loss. With `GROWTH_AT_QUEUE`, in packets a round
/// trip, the link takes a little more of a line than NewReno does, and a little less than CUBIC.
const DECREASE: f64 = 0.7;
const GROWTH_AT_QUEUE: f64 = 0.6;
/// CUBIC regrows by the clock, while a deep queue makes round trips few. So for this long after a
/// loss in such a queue, the window grows as often as on the empty path, up to `MAX_REGROWTH`.
const REGROWTH_TIME: Duration = Duration::from_secs(3);
const MAX_REGROWTH: f64 = 4.0;
/// The same in slow start, which overshoots twice, under heavy loss, and for a newcomer.
const SHARP_DECREASE: f64 = 0.5;
/// The share of recent packets that are lost, from which each loss counts as congestion.
const HEAVY_LOSS: f64 = 0.25;
/// The weight of the newest packet in that share.
const LOSS_GAIN: f64 = 1.0 / 32.0;
/// Only so many losses in a row count toward that share, since one outage is not a full line.
const LONGEST_COUNTED_RUN: u8 = 4;
/// For so many packets after one was lost with no queue, the line counts as lossy.
const LOSSY_PACKETS: u16 = 1000;
/// From this share of recent losses on, one copy of a packet is too often lost as well.
const DOUBLE_LOSS: f64 = 0.04;
/// The longest queue that a link puts up with. In a deep buffer, a longer one would make this node
/// and its neighbours take each other for slow or dead.
const MAX_WAIT: Duration = Duration::from_millis(500);
/// The same for data of bulk priority. A game on any link of this node waits in that queue too.
const MAX_BACKGROUND_WAIT: Duration = Duration::from_millis(20);
/// The share of what the empty path holds to which such data falls back, so that the queue drains.
const DRAINED: f64 = 0.9;
/// The longest that the pace keeps a packet waiting. A jump of the clock can make the round trip
/// look like minutes, and only further packets correct that.
const LONGEST_INTERVAL: Duration = Duration::from_secs(1);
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

/// How much of the window the link wanted when it sent a packet.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Demand {
    /// The packet left nothing waiting, and most of the window free.
    #[default]
    Light,
    Busy,
    /// As `Busy`, with data of bulk priority alone.
    Background,
}

/// A packet that has been acknowledged or lost.
#[derive(Clone, Copy)]
pub struct Packet {
    pub sent_at: Instant,
    pub size: usize,
    pub demand: Demand,
}

pub struct Congestion {
    /// How many bytes may be in flight.
    window: usize,
    slow_start_threshold: usize,
    /// The window at which the path was last found to be full.
    full_window: usize,
    /// Bytes acknowledged toward the next step of congestion avoidance.
    credit: usize,
    /// Packets sent up to this time were in flight when the window last shrank.
    recovering_until: Option<Instant>,
    /// The share of recent packets that were lost.
    recent_loss: f64,
    /// How many of the last packets in a row were lost.
    loss_run: u8,
    /// For how many more packets the line counts as lossy.
    lossy_packets: u16,
    policer: PolicerWatch,
    /// When everything sent so far would have left, at the pace.
    paced_until: Instant,
    last_sent: Instant,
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
            full_window: MAX_WINDOW,
            credit: 0,
            recovering_until: None,
            recent_loss: 0.0,
            loss_run: 0,
            lossy_packets: 0,
            policer: PolicerWatch::default(),
            paced_until: Instant::ZERO,
            last_sent: Instant::ZERO,
            burst: BURST,
            pause_half_steps: 0,
            paused_until: Instant::ZERO,
        }
    }

    pub fn window(&self) -> usize {
        self.window
    }

    /// How many copies of a small frame would make up for the line's losses, or `None` if copies
    /// would add to congestion.
    pub fn copies_needed(&self, queue: &QueueDelay) -> Option<u8> {
        let is_congested = queue.is_path_full(self.window)
            || self.recent_loss > HEAVY_LOSS
            || self.policer.max_rate().is_some();
        if is_congested {
            None
        } else if self.lossy_packets == 0 {
            Some(0)
        } else if self.recent_loss < DOUBLE_LOSS {
            Some(1)
        } else {
            Some(2)
        }
    }

    fn is_in_slow_start(&self) -> bool {
        self.window < self.slow_start_threshold
    }

    /// `in_flight` is from before the acknowledgement: a window that is not used does not grow.
    pub fn on_acked(&mut self, now: Instant, packet: Packet, in_flight: usize, queue: &QueueDelay) {
        self.pause_half_steps = self.pause_half_steps.saturating_sub(1);
        if self.is_recovering(packet) || packet.demand == Demand::Light {
            return;
        }
        if queue.latest_wait > MAX_WAIT {
            self.shrink(now, SHARP_DECREASE, "the queue is long");
        } else if packet.demand == Demand::Background
            && queue.latest_wait > MAX_BACKGROUND_WAIT
            && queue.queued_bytes(in_flight) > MIN_WINDOW
        {
            let on_path = queue.least_rtt.div_duration_f64(queue.smoothed_rtt);
            self.shrink(now, SHARP_DECREASE.max(DRAINED * on_path), "a file gives way to a queue");
        } else if 2 * in_flight >= self.window {
            self.grow(packet, queue);
        }
    }

    fn grow(&mut self, packet: Packet, queue: &QueueDelay) {
        if self.is_in_slow_start() {
            self.window += packet.size;
        } else {
            self.credit += packet.size;
            let step = (self.window as f64 / self.packets_per_round_trip(packet, queue)) as usize;
            if self.credit >= step {
                self.credit = (self.credit - step).min(step);
                self.window += MAX_MTU;
            }
        }
        self.window = self.window.min(MAX_WINDOW);
    }

    /// How fast the window grows after slow start.
    fn packets_per_round_trip(&self, packet: Packet, queue: &QueueDelay) -> f64 {
        if !queue.is_path_full(self.window) {
            // Past the point at which it was last full, an empty path has room that is worth finding.
            let beyond = self.window.saturating_sub(self.full_window);
            return 1.0 + (beyond / (4 * MAX_MTU)) as f64;
        }
        let has_just_shrunk =
            self.recovering_until.is_some_and(|at| packet.sent_at - at < REGROWTH_TIME);
        let is_large = self.window > INITIAL_WINDOW;
        if has_just_shrunk && is_large && queue.wait > queue.least_rtt / 2 {
            MAX_REGROWTH.min(queue.smoothed_rtt.div_duration_f64(queue.least_rtt))
        } else {
            GROWTH_AT_QUEUE
        }
    }

    /// Takes each packet in the order of sending, once it is known to have arrived.
    pub fn on_delivered(&mut self, now: Instant, packet: Packet, rtt: Duration) {
        self.lossy_packets = self.lossy_packets.saturating_sub(1);
        self.record(now, packet, false, rtt);
    }

    pub fn on_lost(&mut self, now: Instant, packet: Packet, queue: &QueueDelay) {
        self.record(now, packet, true, queue.smoothed_rtt);
        if self.window == MIN_WINDOW {
            self.pause_half_steps = (self.pause_half_steps + 2).min(2 * MAX_PAUSE_STEPS);
        }
        let is_path_full = queue.is_path_full(self.window);
        if is_path_full {
            // The queue explains the losses so far.
            self.policer.start_over(now);
        } else {
            self.lossy_packets = LOSSY_PACKETS;
        }
        if self.is_recovering(packet) {
            if self.recent_loss > HEAVY_LOSS && !is_path_full {
                // Halving is not enough after a policer's bucket has let the window grow far too large.
                self.window = self.window.saturating_sub(packet.size / 2).max(MIN_WINDOW);
            }
            return;
        }
        if is_path_full && packet.demand != Demand::Light {
            // A path that is full sooner than last time has a newcomer, which is given room.
            let has_newcomer =
                self.window < self.full_window - self.full_window / 5 && queue.is_long();
            let share =
                if self.is_in_slow_start() || has_newcomer { SHARP_DECREASE } else { DECREASE };
            self.shrink(now, share, "a packet was lost at a queue");
        } else if self.recent_loss > HEAVY_LOSS {
            self.shrink(now, SHARP_DECREASE, "the loss is heavy");
        }
    }

    fn record(&mut self, now: Instant, packet: Packet, is_lost: bool, rtt: Duration) {
        self.loss_run = if is_lost { self.loss_run.saturating_add(1) } else { 0 };
        if self.loss_run <= LONGEST_COUNTED_RUN {
            self.recent_loss += (f64::from(is_lost) - self.recent_loss) * LOSS_GAIN;
        }
        let Packet { sent_at, size, demand } = packet;
        let fate = Fate { sent_at, size, is_lost, was_busy: demand != Demand::Light };
        self.policer.record(now, fate, rtt);
        if let Some(rate) = self.policer.max_rate() {
            // The window must not flood the path as soon as the limit is lifted.
            let enough = (2.0 * rate * rtt.as_secs_f64()) as usize;
            self.window = self.window.min(enough.max(MIN_WINDOW));
        }
    }

    fn shrink(&mut self, now: Instant, share_kept: f64, reason: &str) {
        self.recovering_until = Some(now);
        self.full_window = self.window;
        self.window = ((self.window as f64 * share_kept) as usize).max(MIN_WINDOW);
        self.slow_start_threshold = self.window;
        self.credit = 0;
        trace!(window = self.window, reason, "shrank the window");
    }

    fn is_recovering(&self, packet: Packet) -> bool {
        self.recovering_until.is_some_and(|until| packet.sent_at <= until)
    }

    /// Nothing got through for a long time, so the old window says nothing about the path.
    pub fn collapse(&mut self) {
        self.window = MIN_WINDOW;
    }

    pub fn on_sent(&mut self, now: Instant, size: usize, rtt: Duration) {
        let paced_until = self.paced_until.max(now) + self.time_for(size, rtt);
        self.paced_until = paced_until.min(now + self.burst_time(rtt) + LONGEST_INTERVAL);
        self.last_sent = now;
        let steps = (self.pause_half_steps / 2).saturating_sub(FREE_PAUSE_STEPS);
        if steps > 0 {
            self.paused_until = now + PAUSE_STEP * steps * size as u32 / MAX_MTU as u32;
        }
    }

    /// Notes how late a timer was served. Pacing more finely than that would only waste the path.
    pub fn on_timer(&mut self, late: Duration) {
        self.burst = (late + BURST).min(LONGEST_BURST);
    }

    /// How much of the pace may leave at once.
    fn burst_time(&self, rtt: Duration) -> Duration {
        // A policer's bucket may be small.
        let burst_bytes = if self.policer.max_rate().is_some() { MAX_MTU } else { INITIAL_WINDOW };
        self.time_for(burst_bytes, rtt).max(self.burst)
    }

    /// When the next packet may leave.
    pub fn next_send(&self, rtt: Duration) -> Instant {
        let paced = (self.paced_until - Instant::ZERO).saturating_sub(self.burst_time(rtt));
        let paced = (Instant::ZERO + paced).min(self.last_sent + LONGEST_INTERVAL);
        self.paused_until.max(paced)
    }

    /// The pace is a window and a quarter each round trip, and two in slow start, or what a policer
    /// allows if that is less.
    fn time_for(&self, size: usize, rtt: Duration) -> Duration {
        let extra = if self.is_in_slow_start() { self.window } else { self.window / 4 };
        let nanos = (rtt.as_nanos() as u64).saturating_mul(size as u64);
        let by_window = Duration::from_nanos(nanos / (self.window + extra) as u64);
        match self.policer.max_rate() {
            Some(rate) => by_window.max(Duration::from_secs_f64(size as f64 / rate)),
            None => by_window,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const RTT: Duration = Duration::from_millis(100);
    const BUSY: Packet = Packet { sent_at: Instant::ZERO, size: MAX_MTU, demand: Demand::Busy };

    fn queue_of(wait_ms: u64) -> QueueDelay {
        let wait = Duration::from_millis(wait_ms);
        QueueDelay {
            least_rtt: RTT,
            smoothed_rtt: RTT + wait,
            wait,
            latest_wait: wait,
            is_hidden: false,
        }
    }

    #[test]
    fn losses_from_one_flight_at_a_queue_halve_the_window_once() {
        let mut congestion = Congestion::new();
        congestion.on_lost(Instant::ZERO + RTT, BUSY, &queue_of(50));
        congestion.on_lost(Instant::ZERO + RTT, BUSY, &queue_of(50));
        assert_eq!(congestion.window(), INITIAL_WINDOW / 2);
    }

    #[test]
    fn a_loss_with_no_queue_or_of_a_flow_that_uses_little_leaves_the_window() {
        let mut congestion = Congestion::new();
        congestion.on_lost(Instant::ZERO + RTT, BUSY, &queue_of(0));
        let light = Packet { demand: Demand::Light, ..BUSY };
        congestion.on_lost(Instant::ZERO + RTT, light, &queue_of(50));
        assert_eq!(congestion.window(), INITIAL_WINDOW);
    }

    #[test]
    fn heavy_loss_shrinks_the_window_with_no_queue() {
        let mut congestion = Congestion::new();
        for _ in 0..15 {
            congestion.on_lost(Instant::ZERO + RTT, BUSY, &queue_of(0));
            congestion.on_delivered(Instant::ZERO + RTT, BUSY, RTT);
        }
        assert!(congestion.window() <= INITIAL_WINDOW / 2);
    }

    #[test]
    fn one_run_of_losses_with_no_queue_leaves_the_window() {
        let mut congestion = Congestion::new();
        for _ in 0..50 {
            congestion.on_lost(Instant::ZERO + RTT, BUSY, &queue_of(0));
        }
        assert_eq!(congestion.window(), INITIAL_WINDOW);
    }

    #[test]
    fn a_link_pauses_only_while_much_is_lost_at_the_least_window() {
        let pause_at = |lost_in_ten: u32| {
            let mut congestion = Congestion::new();
            congestion.collapse();
            for packet in 0..1000 {
                if packet % 10 < lost_in_ten {
                    congestion.collapse();
                    congestion.on_lost(Instant::ZERO, BUSY, &queue_of(50));
                } else {
                    congestion.on_acked(Instant::ZERO, BUSY, MIN_WINDOW, &queue_of(50));
                }
            }
            congestion.on_sent(Instant::ZERO, MAX_MTU, RTT);
            congestion.next_send(RTT) - Instant::ZERO
        };
        assert_eq!(pause_at(3), Duration::ZERO);
        assert!(pause_at(6) > Duration::from_millis(900));
    }

    #[test]
    fn a_round_trip_that_looked_like_an_hour_holds_up_no_packet_for_over_a_second() {
        let mut congestion = Congestion::new();
        for _ in 0..5 {
            congestion.on_sent(Instant::ZERO, MAX_MTU, Duration::from_secs(3600));
        }
        assert_eq!(congestion.next_send(RTT), Instant::ZERO + LONGEST_INTERVAL);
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
