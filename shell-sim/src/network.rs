//! What the virtual network does to a datagram.

use std::{collections::HashMap, ops::RangeInclusive, time::Duration};

use rand::{RngExt, SeedableRng};
use relaygrid_core::Instant;

use crate::{Host, Rng};

/// IPv4 and UDP headers, which take bandwidth too.
const HEADERS: usize = 28;
/// A line drops what would have to wait longer than this.
const BUFFER: Duration = Duration::from_millis(100);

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
        if self.busy_until - now > BUFFER {
            return None;
        }
        let nanos = ((len + HEADERS) as u64 * 8 * 1_000_000_000).checked_div(rate)?;
        self.busy_until = self.busy_until.max(now) + Duration::from_nanos(nanos);
        Some(self.busy_until)
    }
}

/// The way between the hosts' lines.
pub(crate) struct Paths {
    pub network: Network,
    seed: u64,
    rng: Rng,
    /// For each direction that has been used: where its delay lies in the range, and when its last
    /// datagram arrives.
    paths: HashMap<(Host, Host), (f64, Instant)>,
}

impl Paths {
    pub fn new(network: Network, rng: &mut Rng) -> Self {
        Self { network, seed: rng.random(), rng: Rng::from_rng(rng), paths: HashMap::new() }
    }

    /// When each copy of a datagram arrives.
    pub fn arrivals(
        &mut self,
        now: Instant,
        from: Host,
        to: Host,
        len: usize,
    ) -> [Option<Instant>; 2] {
        let Self { network, rng, seed, paths } = self;
        if len > network.mtu || rng.random_bool(network.loss) {
            return [None, None];
        }
        let (place, last) = paths.entry((from, to)).or_insert_with(|| {
            let pair = (from.min(to).0 as u64) << 32 | from.max(to).0 as u64;
            (Rng::seed_from_u64(*seed ^ pair).random(), now)
        });
        let (least, most) = (*network.latency.start(), *network.latency.end());
        let latency = least + (most - least).mul_f64(*place);
        *last = (*last).max(now + latency + network.jitter.mul_f64(rng.random()));
        let mut late =
            |chance| rng.random_bool(chance).then(|| *last + latency.mul_f64(rng.random()));
        [late(network.reordering).or(Some(*last)), late(network.duplication)]
    }
}
