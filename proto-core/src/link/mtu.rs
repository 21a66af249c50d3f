//! How large a datagram the path carries, found by probing as in RFC 8899.

use core::time::Duration;

use tracing::debug;

use crate::{
    base::time::Instant,
    wire::packet::{BASE_MTU, MAX_MTU},
};

/// What is left of Ethernet, of common tunnels, and of the least that IPv6 allows.
const SIZES: [usize; 3] = [MAX_MTU, 1352, 1232];
const TRIES_PER_SIZE: usize = 2;
/// Large packets lost in a row, in separate rounds, before the path is taken to have shrunk.
const BLACK_HOLE_ROUNDS: u8 = 3;
/// The pause after a search has ended.
const SEARCH_AGAIN: Duration = Duration::from_secs(60);

pub struct Mtu {
    current: usize,
    search: Search,
    lost_rounds: u8,
}

/// The search for a larger size. `tries` counts its lost probes, and so says which size is next.
enum Search {
    Due { at: Instant, tries: usize },
    Probing { tries: usize },
}

impl Mtu {
    pub fn new() -> Self {
        let search = Search::Due { at: Instant::ZERO, tries: 0 };
        Self { current: BASE_MTU, search, lost_rounds: 0 }
    }

    pub fn current(&self) -> usize {
        self.current
    }

    /// The size of a probe to send now. Only a link that fills its datagrams should ask.
    pub fn take_probe(&mut self, now: Instant) -> Option<usize> {
        let Search::Due { at, tries } = self.search else { return None };
        if now < at {
            return None;
        }
        match SIZES.get(tries / TRIES_PER_SIZE) {
            Some(&size) if size > self.current => {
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
        debug!(mtu = size, "the path carries larger datagrams");
        *self = Self { current: size, search: Self::later(now), lost_rounds: 0 };
    }

    pub fn on_probe_lost(&mut self, now: Instant) {
        if let Search::Probing { tries } = self.search {
            self.search = Search::Due { at: now, tries: tries + 1 };
        }
    }

    /// Notes that a packet over `BASE_MTU`, other than a probe, got through.
    pub fn on_large_acked(&mut self) {
        self.lost_rounds = 0;
    }

    pub fn on_large_lost(&mut self) {
        self.lost_rounds += 1;
        if self.lost_rounds == BLACK_HOLE_ROUNDS {
            debug!(mtu = self.current, "large packets keep being lost, so the MTU is reset");
            *self = Self::new();
        }
    }

    fn later(now: Instant) -> Search {
        Search::Due { at: now + SEARCH_AGAIN, tries: 0 }
    }
}
