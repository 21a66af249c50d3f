//! What the virtual network does to a datagram.

use std::{collections::HashMap, ops::RangeInclusive, time::Duration};

use rand::{RngExt, SeedableRng};
use relaygrid_core::Instant;
use tracing::trace;

use crate::{host::Direction, rng::Rng};

/// IPv4 and UDP headers, which take bandwidth too.
pub(crate) const HEADER_BYTES: usize = 28;
/// A line drops what would have to wait longer than this.
const MAX_QUEUE_DELAY: Duration = Duration::from_millis(100);

/// The conditions between all hosts. By default they are 10 to 100 ms apart and nothing goes wrong.
#[derive(Clone, Debug)]
pub struct Network {
    latency: RangeInclusive<Duration>,
    jitter: Duration,
    bandwidth: Option<u64>,
    loss: f64,
    duplication: f64,
    reordering: f64,
    mtu: usize,
}

impl Default for Network {
    fn default() -> Self {
        Self {
            latency: Duration::from_millis(10)..=Duration::from_millis(100),
            jitter: Duration::ZERO,
            bandwidth: None,
            loss: 0.0,
            duplication: 0.0,
            reordering: 0.0,
            mtu: 1472,
        }
    }
}

#[track_caller]
fn share(value: f64) -> f64 {
    assert!((0.0..=1.0).contains(&value), "a share is from 0 to 1, not {value}");
    value
}

/// A value that makes no sense, such as a share above 1, panics: it is a mistake in the test.
impl Network {
    /// The one-way delay. Each pair of hosts has its own, drawn evenly from the range.
    #[track_caller]
    pub fn latency(self, latency: RangeInclusive<Duration>) -> Self {
        assert!(!latency.is_empty(), "the range of latencies is empty");
        Self { latency, ..self }
    }

    /// The most extra delay that a datagram may get. It does not reorder them.
    pub fn jitter(self, jitter: Duration) -> Self {
        Self { jitter, ..self }
    }

    /// Each host's line, in bits a second each way, with a buffer of 100 ms.
    pub fn bandwidth(self, bits_per_sec: u64) -> Self {
        Self { bandwidth: Some(bits_per_sec), ..self }
    }

    /// The share of datagrams that vanish.
    #[track_caller]
    pub fn loss(self, loss: f64) -> Self {
        Self { loss: share(loss), ..self }
    }

    /// The share of datagrams that arrive twice.
    #[track_caller]
    pub fn duplication(self, duplication: f64) -> Self {
        Self { duplication: share(duplication), ..self }
    }

    /// The share of datagrams that take up to twice as long, and so may be overtaken.
    #[track_caller]
    pub fn reordering(self, reordering: f64) -> Self {
        Self { reordering: share(reordering), ..self }
    }

    /// The largest UDP payload (1,472). Larger ones vanish without a word.
    pub fn mtu(self, mtu: usize) -> Self {
        Self { mtu, ..self }
    }

    pub(crate) fn least_latency(&self) -> Duration {
        *self.latency.start()
    }
}

/// One direction of a host's line.
#[derive(Clone, Copy, Default)]
pub(crate) struct Line {
    /// In place of the network's.
    pub bandwidth: Option<u64>,
    busy_until: Instant,
}

impl Line {
    pub fn is_limited(&self, network: &Network) -> bool {
        self.bandwidth.or(network.bandwidth).is_some()
    }

    /// When a datagram is through, unless the buffer is full.
    pub fn pass(&mut self, now: Instant, len: usize, network: &Network) -> Option<Instant> {
        let Some(rate) = self.bandwidth.or(network.bandwidth) else { return Some(now) };
        if self.busy_until - now > MAX_QUEUE_DELAY {
            trace!(len, "dropped a datagram: a line's buffer is full");
            return None;
        }
        let nanos = ((len + HEADER_BYTES) as u64 * 8 * 1_000_000_000).checked_div(rate)?;
        self.busy_until = self.busy_until.max(now) + Duration::from_nanos(nanos);
        Some(self.busy_until)
    }
}

/// One direction between two hosts.
struct Path {
    /// Where its delay lies in the network's range, from 0 to 1. Both directions have the same.
    distance: f64,
    /// Jitter never makes a datagram arrive before this.
    last_arrival: Instant,
}

/// When each copy of a datagram arrives.
pub(crate) struct Arrivals {
    pub original: Instant,
    pub duplicate: Option<Instant>,
}

/// The way between the hosts' lines.
pub(crate) struct Paths {
    pub network: Network,
    seed: u64,
    rng: Rng,
    /// Those that have been used.
    paths: HashMap<Direction, Path>,
}

impl Paths {
    pub fn new(network: Network, rng: &mut Rng) -> Self {
        Self { network, seed: rng.random(), rng: Rng::from_rng(rng), paths: HashMap::new() }
    }

    /// Returns `None` if the datagram is lost.
    pub fn arrivals(&mut self, now: Instant, direction: Direction, len: usize) -> Option<Arrivals> {
        let Self { network, rng, seed, paths } = self;
        let Direction { from, to } = direction;
        if len > network.mtu || rng.random_bool(network.loss) {
            trace!(?from, ?to, len, "dropped a datagram: lost or too large");
            return None;
        }
        let path = paths.entry(direction).or_insert_with(|| {
            let pair = (from.min(to).0 as u64) << 32 | from.max(to).0 as u64;
            Path { distance: Rng::seed_from_u64(*seed ^ pair).random(), last_arrival: now }
        });
        let least = *network.latency.start();
        let most = *network.latency.end();
        let latency = least + (most - least).mul_f64(path.distance);
        let jitter = network.jitter.mul_f64(rng.random());
        let in_order = path.last_arrival.max(now + latency + jitter);
        path.last_arrival = in_order;

        let mut arrivals = Arrivals { original: in_order, duplicate: None };
        if rng.random_bool(network.reordering) {
            arrivals.original = in_order + latency.mul_f64(rng.random());
        }
        if rng.random_bool(network.duplication) {
            arrivals.duplicate = Some(in_order + latency.mul_f64(rng.random()));
        }
        Some(arrivals)
    }
}
