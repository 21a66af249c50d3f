//! Which packets have arrived: the replay window, and when and what to acknowledge.

use core::time::Duration;

use super::ranges::RangeSet;
use crate::{
    base::time::Instant,
    wire::frame::{Ack, MAX_ACK_RANGES},
};

pub const MAX_ACK_DELAY: Duration = Duration::from_millis(25);
/// About two full packets, which is the least that can block a sender. Small ones can wait.
const ACK_AFTER_BYTES: usize = 2000;
/// The replay window. With more holes than this, packets from the oldest are refused.
const MAX_RANGES: usize = 64;
/// How many acknowledgements name each packet, in case some are lost.
const REPEATS: usize = 4;

#[derive(Default)]
pub struct Acks {
    received: RangeSet,
    /// Packets before this one are too old to tell from replays.
    floor: u64,
    /// One past the number of the newest packet.
    next_expected: u64,
    /// When the newest packet came.
    newest_at: Instant,
    unacked_bytes: usize,
    /// When the acknowledgement that is owed must go.
    due: Option<Instant>,
    /// For each of the last acknowledgements, oldest first, the first number that it did not name.
    first_unnamed: [u64; REPEATS],
}

impl Acks {
    pub fn is_replay(&self, number: u64) -> bool {
        number < self.floor || self.received.contains(number)
    }

    pub fn is_newest(&self, number: u64) -> bool {
        number >= self.next_expected
    }

    /// Notes a packet. `eliciting` is its size, if it asks to be acknowledged.
    pub fn record(&mut self, now: Instant, number: u64, eliciting: Option<usize>) {
        let in_order = number == self.next_expected;
        if self.is_newest(number) {
            self.next_expected = number + 1;
            self.newest_at = now;
        }
        // A packet that comes late must be named as often as any other.
        self.first_unnamed = self.first_unnamed.map(|first| first.min(number));
        self.received.insert(number..number + 1);
        if self.received.iter().len() > MAX_RANGES {
            self.floor = self.received.first().map_or(0, |oldest| oldest.end);
            self.received.remove(0..self.floor);
        }
        if let Some(size) = eliciting {
            self.unacked_bytes += size;
            let urgent = !in_order || self.unacked_bytes >= ACK_AFTER_BYTES;
            let due = if urgent { now } else { now + MAX_ACK_DELAY };
            self.due = Some(self.due.map_or(due, |old| old.min(due)));
        }
    }

    /// When an acknowledgement must go, even alone.
    pub fn deadline(&self) -> Option<Instant> {
        self.due
    }

    /// The acknowledgement that is owed, if any.
    pub fn take(&mut self, now: Instant) -> Option<Ack> {
        self.due.take()?;
        self.unacked_bytes = 0;
        let newest = self.received.iter().rev().take(MAX_ACK_RANGES);
        let ranges = newest.take_while(|range| range.end > self.first_unnamed[0]).collect();
        self.first_unnamed.rotate_left(1);
        self.first_unnamed[REPEATS - 1] = self.next_expected;
        Some(Ack { delay_micros: (now - self.newest_at).as_micros() as u64, ranges })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_packet_is_refused_for_good_and_one_that_never_came_is_never_acknowledged() {
        let mut acks = Acks::default();
        for number in (0..1000).step_by(2) {
            assert!(!acks.is_replay(number));
            acks.record(Instant::ZERO, number, Some(100));
            let ack = acks.take(Instant::ZERO).unwrap();
            assert!(ack.ranges.into_iter().flatten().all(|number| number % 2 == 0));
        }
        assert!((0..1000).step_by(2).all(|number| acks.is_replay(number)));
        assert!(!acks.is_replay(901), "a late packet inside the window is welcome");
    }
}
