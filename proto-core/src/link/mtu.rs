//! How large a datagram the path carries, found by probing as in RFC 8899.
//!
//! A path may also drop, without a word, datagrams that it should carry. So while large packets are
//! lost and small ones are not, the size steps down, as far as [`MIN_MTU`].

use core::time::Duration;

use tracing::debug;

use crate::{
    base::time::Instant,
    wire::packet::{BASE_MTU, MAX_MTU},
};

/// The least that a path must carry. With its headers, it fits the 576 bytes that IPv4 promises.
pub const MIN_MTU: usize = 512;
/// What fits a path that carries IP packets of only 1,200 bytes, even inside a link to a relay.
const NARROW_MTU: usize = 1024;
/// The sizes to try. The first three are what is left of Ethernet, of common tunnels, and of the
/// least that IPv6 allows.
const SIZES: [usize; 5] = [MAX_MTU, 1352, 1232, BASE_MTU, NARROW_MTU];
/// What is left of a jumbo frame, which loopback and some LANs carry. It is tried after [`MAX_MTU`].
pub const JUMBO_MTU: usize = 8952;
/// Pings and acknowledgements are smaller than this, and so say nothing of the least size.
const SMALL_PACKET: usize = MIN_MTU / 2;
const TRIES_PER_SIZE: usize = 2;
/// Large packets lost in a row, in separate rounds, before the path is taken to have shrunk.
const BLACK_HOLE_ROUNDS: u8 = 3;
/// The same for a step below `BASE_MTU`, which few paths need.
const NARROW_ROUNDS: u8 = 6;
/// The same before the path is given up. No line that is only full or noisy loses so many.
const HOPELESS_ROUNDS: u8 = 40;
/// The pause after a search has ended.
const SEARCH_AGAIN: Duration = Duration::from_secs(60);

pub struct Mtu {
    current: usize,
    search: Search,
    lost_rounds: u8,
    /// When the last round was counted. What was in flight then belongs to that round.
    last_round: Instant,
}

/// The search for a larger size. `tries` counts its lost probes, and so says which size is next.
enum Search {
    Due { at: Instant, tries: usize },
    Probing { tries: usize },
}

impl Mtu {
    pub fn new() -> Self {
        let search = Search::Due { at: Instant::ZERO, tries: 0 };
        Self { current: BASE_MTU, search, lost_rounds: 0, last_round: Instant::ZERO }
    }

    /// For a relayed link. It crosses two paths, and is slow to notice that one of them is narrow.
    pub fn narrow() -> Self {
        Self { current: NARROW_MTU, ..Self::new() }
    }

    pub fn current(&self) -> usize {
        self.current
    }

    /// The size of a probe to send now, of at most `ceiling`. Only a link that fills its datagrams
    /// should ask.
    pub fn take_probe(&mut self, now: Instant, ceiling: usize) -> Option<usize> {
        let Search::Due { at, tries } = self.search else { return None };
        if now < at {
            return None;
        }
        let sizes: &[usize] = if self.current == MAX_MTU { &[JUMBO_MTU] } else { &SIZES };
        match sizes.get(tries / TRIES_PER_SIZE).map(|&size| size.min(ceiling)) {
            Some(size) if size > self.current => {
                self.search = Search::Probing { tries };
                Some(size)
            }
            _ => {
                self.search = Self::later(now);
                None
            }
        }
    }

    pub fn on_probe_acked(&mut self, now: Instant, size: usize) {
        if !matches!(self.search, Search::Probing { .. }) {
            // The probe was sent before the path changed.
            return;
        }
        debug!(mtu = size, "the path carries larger datagrams");
        let search =
            if size == MAX_MTU { Search::Due { at: now, tries: 0 } } else { Self::later(now) };
        *self = Self { current: size, search, ..Self::new() };
    }

    pub fn on_probe_lost(&mut self, now: Instant) {
        if let Search::Probing { tries } = self.search {
            self.search = Search::Due { at: now, tries: tries + 1 };
        }
    }

    /// The size to go on with if the present one fails.
    fn fallback(&self) -> Option<usize> {
        [BASE_MTU, NARROW_MTU, MIN_MTU].into_iter().find(|&size| size < self.current)
    }

    /// Whether a packet of this size would have been smaller after the next step down.
    pub fn is_large(&self, size: usize) -> bool {
        size <= self.current && size > self.fallback().unwrap_or(SMALL_PACKET)
    }

    /// Notes that a [large](Self::is_large) packet, other than a probe, got through.
    pub fn on_large_acked(&mut self) {
        self.lost_rounds = 0;
    }

    /// Notes that a large packet has been lost, while a later packet got through.
    pub fn on_large_lost(&mut self, now: Instant, sent_at: Instant) {
        if sent_at < self.last_round {
            return;
        }
        self.last_round = now;
        self.lost_rounds = self.lost_rounds.saturating_add(1);
        let rounds = if self.current > BASE_MTU { BLACK_HOLE_ROUNDS } else { NARROW_ROUNDS };
        if let Some(smaller) = self.fallback()
            && self.lost_rounds >= rounds
        {
            debug!(mtu = smaller, "large packets keep being lost, so smaller ones are sent");
            *self = Self { current: smaller, ..Self::new() };
        }
    }

    /// Whether the path seems not to carry even `MIN_MTU`.
    pub fn is_hopeless(&self) -> bool {
        self.lost_rounds >= HOPELESS_ROUNDS
    }

    fn later(now: Instant) -> Search {
        Search::Due { at: now + SEARCH_AGAIN, tries: 0 }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_losses_of_one_flight_are_one_round_however_they_are_noticed() {
        let mut mtu = Mtu::new();
        let at = |ms| Instant::ZERO + Duration::from_millis(ms);
        for ms in 0..100 {
            mtu.on_large_lost(at(100 + ms), at(ms));
        }
        assert_eq!(mtu.current(), BASE_MTU);

        for round in 1..u64::from(NARROW_ROUNDS) {
            mtu.on_large_lost(at(200 * round + 100), at(200 * round));
        }
        assert_eq!(mtu.current(), NARROW_MTU);
    }

    #[test]
    fn jumbo_frames_are_tried_twice_a_minute_once_ethernets_size_has_got_through() {
        let mut mtu = Mtu::new();
        let now = Instant::ZERO;
        assert_eq!(mtu.take_probe(now, JUMBO_MTU), Some(MAX_MTU));
        mtu.on_probe_acked(now, MAX_MTU);
        for _ in 0..TRIES_PER_SIZE {
            assert_eq!(mtu.take_probe(now, JUMBO_MTU), Some(JUMBO_MTU));
            mtu.on_probe_lost(now);
        }
        assert_eq!((mtu.take_probe(now, JUMBO_MTU), mtu.current()), (None, MAX_MTU));

        assert_eq!(mtu.take_probe(now + SEARCH_AGAIN, JUMBO_MTU), Some(JUMBO_MTU));
        mtu.on_probe_acked(now + SEARCH_AGAIN, JUMBO_MTU);
        assert_eq!(mtu.current(), JUMBO_MTU);
    }
}
