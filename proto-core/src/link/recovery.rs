//! What is in flight, and what became of it: the loss detection of RFC 9002, section 6.

use alloc::collections::VecDeque;
use core::time::Duration;

use tracing::trace;

use super::{
    congestion::{Congestion, Demand, Packet},
    mtu::{JUMBO_MTU, Mtu},
    outbound::Outbound,
    queue_delay::{LeastRtt, QueueDelay},
    reordering::Reordering,
    repeats::RepeatPlan,
    rtt::Rtt,
    send_stream::Carried,
    way::Way,
};
use crate::{
    base::{
        backoff::Backoff,
        time::{Instant, earliest},
    },
    wire::{
        frame::Ack,
        packet::{BASE_MTU, MAX_MTU, RELAYED_MTU},
    },
};

/// A packet is lost once this many later ones are acknowledged, on a path that keeps order.
const REORDERING: u64 = 3;
/// Backing off further would leave too few tries to tell a lossy link from a dead one.
const MAX_PROBE_TIMEOUT: Duration = Duration::from_secs(1);

/// So many timeouts in a row are put down to chance, and their probes carry data.
const TIMEOUTS_WITH_DATA: u32 = 2;
/// Later probes are tiny, and come often: a line that other links keep full drops most of them.
const BARE_PROBE_INTERVAL: Duration = Duration::from_millis(170);

/// Jumbo frames are looked for only on a path as short as a LAN's.
const JUMBO_RTT: Duration = Duration::from_millis(1);
/// They are sent only while the window holds several.
const JUMBO_WINDOW: usize = 8 * JUMBO_MTU;

fn first_mtu(way: Way) -> Mtu {
    if way.is_direct() { Mtu::new() } else { Mtu::narrow() }
}

/// A packet that asks to be acknowledged.
pub struct Sent {
    pub number: u64,
    pub time: Instant,
    pub size: usize,
    pub carried: Carried,
    pub demand: Demand,
    pub is_mtu_probe: bool,
}

impl Sent {
    fn packet(&self) -> Packet {
        Packet { sent_at: self.time, size: self.size, demand: self.demand }
    }
}

/// A packet that is remembered until it and all before it are acknowledged or lost.
struct Tracked {
    sent: Sent,
    is_acked: bool,
}

pub struct Recovery {
    pub rtt: Rtt,
    pub congestion: Congestion,
    pub mtu: Mtu,
    pub largest_acked: Option<u64>,
    /// Packets that may leave whatever the window, because nothing has been heard for too long.
    pub probes: u8,
    pub packets_sent: u64,
    pub packets_lost: u64,
    least_rtt: LeastRtt,
    reordering: Reordering,
    /// By number. The front one is never acknowledged.
    flight: VecDeque<Tracked>,
    bytes_in_flight: usize,
    last_sent: Instant,
    /// Probe timeouts since anything new was acknowledged.
    timeouts: u32,
}

impl Recovery {
    pub fn new(round_trip: Option<Duration>, way: Way) -> Self {
        Self {
            rtt: Rtt::new(round_trip),
            congestion: Congestion::new(),
            mtu: first_mtu(way),
            largest_acked: None,
            probes: 0,
            packets_sent: 0,
            packets_lost: 0,
            least_rtt: LeastRtt::default(),
            reordering: Reordering::default(),
            flight: VecDeque::new(),
            bytes_in_flight: 0,
            last_sent: Instant::ZERO,
            timeouts: 0,
        }
    }

    /// Forgets what was learnt of the old path.
    pub fn on_new_path(&mut self, way: Way) {
        self.congestion = Congestion::new();
        self.mtu = first_mtu(way);
        self.forget_round_trip();
    }

    /// The old round trip would make a longer path look like a queue.
    pub fn forget_round_trip(&mut self) {
        self.rtt.forget();
        self.least_rtt = LeastRtt::default();
    }

    /// The round trip without the queues of the last minute.
    pub fn least_rtt(&self) -> Duration {
        self.least_rtt.get().map_or(self.rtt.latest, |least| least.min(self.rtt.latest))
    }

    fn queue(&self) -> QueueDelay {
        QueueDelay::new(&self.rtt, &self.least_rtt)
    }

    /// How small frames should be repeated, or `None` if the path has no room for that.
    pub fn repeat_plan(&self) -> Option<RepeatPlan> {
        Some(RepeatPlan {
            copies: self.congestion.copies_needed(&self.queue())?,
            bytes_per_rtt: self.congestion.window() / 2,
            rtt: self.rtt.smoothed,
        })
    }

    /// The largest datagram that may be sent along `way` now.
    pub fn datagram_size(&self, way: Way) -> usize {
        // A probe must get through even if the path has shrunk.
        let ceiling = if self.probes > 0 { BASE_MTU } else { JUMBO_MTU };
        self.mtu.current().min(ceiling).min(self.mtu_ceiling(way))
    }

    fn mtu_ceiling(&self, way: Way) -> usize {
        if !way.is_direct() {
            RELAYED_MTU
        } else if self.congestion.window() >= JUMBO_WINDOW {
            JUMBO_MTU
        } else {
            MAX_MTU
        }
    }

    /// The size of an MTU probe to send now, on a link that is busy.
    ///
    /// Only a socket that `has_offload` is tried with jumbo frames. One without may let the system cut
    /// the probe into fragments, and so take a path for wider than it is.
    pub fn take_mtu_probe(&mut self, now: Instant, way: Way, has_offload: bool) -> Option<usize> {
        let mut ceiling = self.mtu_ceiling(way);
        if !has_offload || self.least_rtt() >= JUMBO_RTT {
            ceiling = ceiling.min(MAX_MTU);
        }
        if self.mtu.current() >= ceiling || self.probes > 0 || !self.may_send(now) {
            return None;
        }
        self.mtu.take_probe(now, ceiling)
    }

    /// Whether the window and the pace let a packet leave.
    pub fn may_send(&self, now: Instant) -> bool {
        self.next_send().is_some_and(|at| at <= now)
    }

    /// Whether so much is in flight that the window may be what limits the link.
    pub fn uses_window(&self) -> bool {
        2 * self.bytes_in_flight >= self.congestion.window()
    }

    /// Whether probes should be bare pings. Full ones on a few links would fill a slow line by
    /// themselves.
    pub fn wants_bare_probe(&self) -> bool {
        self.probes > 0 && self.timeouts > TIMEOUTS_WITH_DATA
    }

    pub fn shrink_to(&mut self, packets: usize) {
        self.flight.shrink_to(packets);
    }

    pub fn has_packets_in_flight(&self) -> bool {
        !self.flight.is_empty()
    }

    /// When the next packet may leave, or `None` while the window is full.
    pub fn next_send(&self) -> Option<Instant> {
        let has_room = self.bytes_in_flight < self.congestion.window();
        has_room.then(|| self.congestion.next_send(self.rtt.smoothed))
    }

    pub fn on_sent(&mut self, sent: Sent) {
        self.packets_sent += 1;
        self.bytes_in_flight += sent.size;
        self.last_sent = sent.time;
        self.probes = self.probes.saturating_sub(1);
        self.congestion.on_sent(sent.time, sent.size, self.rtt.smoothed);
        self.flight.push_back(Tracked { sent, is_acked: false });
    }

    /// Returns whether anything new was acknowledged.
    pub fn on_ack(&mut self, now: Instant, ack: &Ack, outbound: &mut Outbound) -> bool {
        let Some(largest) = ack.ranges.first().map(|range| range.end - 1) else { return false };
        let largest_before = self.largest_acked;
        let is_newer = Some(largest) > largest_before;
        self.largest_acked = self.largest_acked.max(Some(largest));
        if is_newer {
            self.sample_round_trip(now, largest, Duration::from_micros(ack.delay_micros));
        }
        self.packets_lost -= self.reordering.on_ack(now, ack, self.rtt.smoothed);
        let queue = self.queue();
        let in_flight_before = self.bytes_in_flight;
        for range in ack.ranges.iter().rev() {
            let from = self.flight.partition_point(|packet| packet.sent.number < range.start);
            for Tracked { sent, is_acked } in self.flight.range_mut(from..) {
                if sent.number >= range.end {
                    break;
                }
                if *is_acked {
                    continue;
                }
                *is_acked = true;
                self.bytes_in_flight -= sent.size;
                self.congestion.on_acked(now, sent.packet(), in_flight_before, &queue);
                outbound.on_acked(&sent.carried);
                if Some(sent.number) < largest_before {
                    self.reordering.on_overtaken(now, sent.time, self.rtt.smoothed);
                }
                if sent.is_mtu_probe {
                    self.mtu.on_probe_acked(now, sent.size);
                } else if self.mtu.is_large(sent.size) {
                    self.mtu.on_large_acked();
                }
            }
        }
        let progress = is_newer || self.bytes_in_flight < in_flight_before;
        if progress {
            self.timeouts = 0;
            self.probes = 0;
        }
        self.detect_losses(now, outbound);
        progress
    }

    /// Measures the round trip of the packet `number`, if it asked to be acknowledged.
    fn sample_round_trip(&mut self, now: Instant, number: u64, ack_delay: Duration) {
        if let Ok(index) = self.flight.binary_search_by_key(&number, |packet| packet.sent.number) {
            self.rtt.sample(now - self.flight[index].sent.time, ack_delay);
            self.least_rtt.sample(now, self.rtt.smoothed);
        }
    }

    /// Forgets the oldest packets that are acknowledged or lost, and has the lost data sent again.
    fn detect_losses(&mut self, now: Instant, outbound: &mut Outbound) {
        // When the first packet was sent, in a run of losses with no acknowledgement between.
        let mut run_start = None;
        let mut last_large_lost = None;
        while self.flight.front().is_some_and(|packet| packet.is_acked) || self.is_front_lost(now) {
            let Some(Tracked { sent, is_acked }) = self.flight.pop_front() else { break };
            if is_acked {
                self.congestion.on_delivered(now, sent.packet(), self.rtt.smoothed);
                run_start = None;
                continue;
            }
            self.bytes_in_flight -= sent.size;
            if sent.is_mtu_probe {
                self.mtu.on_probe_lost(now);
                continue;
            }
            outbound.on_lost(&sent.carried);
            self.packets_lost += 1;
            trace!(number = sent.number, size = sent.size, "packet lost");
            if self.mtu.is_large(sent.size) {
                last_large_lost = Some(sent.time);
            }
            self.reordering.on_given_up(sent.number, sent.time);
            self.congestion.on_lost(now, sent.packet(), &self.queue());
            let run_length = sent.time - *run_start.get_or_insert(sent.time);
            if run_length > 3 * self.rtt.probe_timeout() {
                self.congestion.collapse();
            }
        }
        if let Some(sent_at) = last_large_lost {
            self.mtu.on_large_lost(now, sent_at);
        }
    }

    fn is_front_lost(&self, now: Instant) -> bool {
        self.loss_time().is_some_and(|at| at <= now)
    }

    /// When the oldest packet counts as lost, if a later one has been acknowledged.
    fn loss_time(&self) -> Option<Instant> {
        let oldest = &self.flight.front()?.sent;
        let later_packets = self.largest_acked?.checked_sub(oldest.number)?;
        match self.reordering.allowance() {
            Some(allowance) => Some(oldest.time + self.rtt.loss_delay() + allowance),
            None if later_packets >= REORDERING => Some(oldest.time),
            None => Some(oldest.time + self.rtt.loss_delay()),
        }
    }

    /// When to probe, if nothing is acknowledged until then.
    fn probe_time(&self) -> Option<Instant> {
        if !self.has_packets_in_flight() || self.probes > 0 {
            return None;
        }
        if self.timeouts >= TIMEOUTS_WITH_DATA {
            return Some(self.last_sent + BARE_PROBE_INTERVAL);
        }
        let base = self.rtt.probe_timeout();
        let backed_off = Backoff::new(base, TIMEOUTS_WITH_DATA).after(self.timeouts).delay();
        Some(self.last_sent + backed_off.min(MAX_PROBE_TIMEOUT).max(base))
    }

    pub fn deadline(&self) -> Option<Instant> {
        earliest([self.loss_time(), self.probe_time()])
    }

    /// Returns whether it is time to probe.
    pub fn handle_timeout(&mut self, now: Instant, outbound: &mut Outbound) -> bool {
        self.detect_losses(now, outbound);
        if self.probe_time().is_none_or(|at| now < at) {
            return false;
        }
        self.timeouts += 1;
        if self.timeouts > TIMEOUTS_WITH_DATA {
            self.probes = 1;
            return true;
        }
        self.probes = 2;
        // The probes carry the oldest data, since that is what holds up the rest.
        for packet in self.flight.iter().filter(|packet| !packet.is_acked).take(2) {
            outbound.on_lost(&packet.sent.carried);
        }
        true
    }
}
