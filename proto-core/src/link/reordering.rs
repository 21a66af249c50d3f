//! How late a packet may be before it counts as lost, on a path that reorders.
//!
//! A packet that is acknowledged after a later one shows by how much. That is allowed for until the
//! path has kept order for a while.

use alloc::collections::VecDeque;
use core::time::Duration;

use tracing::trace;

use crate::{base::time::Instant, wire::frame::Ack};

/// For how long one late packet is remembered.
const MEMORY: Duration = Duration::from_secs(10);
/// How many packets that were given up are kept, to notice if they come after all.
const MAX_GIVEN_UP: usize = 32;

struct GivenUp {
    number: u64,
    sent_at: Instant,
}

#[derive(Default)]
pub struct Reordering {
    given_up: VecDeque<GivenUp>,
    allowance: Duration,
    forget_at: Instant,
}

impl Reordering {
    /// How much longer than a round trip a packet may take, or `None` on a path that keeps order.
    pub fn allowance(&self) -> Option<Duration> {
        if self.allowance.is_zero() { None } else { Some(self.allowance) }
    }

    pub fn on_given_up(&mut self, number: u64, sent_at: Instant) {
        if self.given_up.len() == MAX_GIVEN_UP {
            self.given_up.pop_front();
        }
        self.given_up.push_back(GivenUp { number, sent_at });
    }

    /// Notes a packet that was acknowledged after a later one.
    pub fn on_overtaken(&mut self, now: Instant, sent_at: Instant, rtt: Duration) {
        let lateness = (now - sent_at).saturating_sub(rtt);
        trace!(?lateness, "a packet was overtaken");
        // Waiting for more than another round trip would cost more than sending again.
        self.allowance = self.allowance.max((lateness * 5 / 4).clamp(rtt / 8, rtt));
        self.forget_at = now + MEMORY;
    }

    /// Returns how many of the packets that were given up `ack` shows to have arrived.
    pub fn on_ack(&mut self, now: Instant, ack: &Ack, rtt: Duration) -> u64 {
        if self.forget_at <= now {
            self.allowance = Duration::ZERO;
        }
        while self.given_up.pop_front_if(|packet| now - packet.sent_at > 4 * rtt).is_some() {}
        let is_named =
            |packet: &GivenUp| ack.ranges.iter().any(|range| range.contains(&packet.number));
        let mut arrived = 0;
        while let Some(index) = self.given_up.iter().position(is_named)
            && let Some(packet) = self.given_up.remove(index)
        {
            self.on_overtaken(now, packet.sent_at, rtt);
            arrived += 1;
        }
        arrived
    }
}
