//! What the virtual network does to a datagram.

use std::{
    collections::{HashMap, HashSet},
    ops::RangeInclusive,
    time::Duration,
};

use rand::{RngExt, SeedableRng};
use relaygrid_core::Instant;
use tracing::trace;

use crate::{host::Direction, rng::Rng};

/// IPv4 and UDP headers, which take bandwidth too.
pub(crate) const HEADER_BYTES: usize = 28;

/// The conditions between all hosts. By default they are 10 to 100 ms apart and nothing goes wrong.
#[derive(Clone, Debug)]
pub struct Network {
    latency: RangeInclusive<Duration>,
    jitter: Duration,
    bandwidth: Option<u64>,
    queue_depth: Duration,
    policer: Option<Policer>,
    loss: f64,
    mean_loss_burst: f64,
    duplication: f64,
    reordering: f64,
    mtu: usize,
}

/// A token bucket on a line.
#[derive(Clone, Copy, Debug)]
struct Policer {
    bits_per_sec: u64,
    burst_bytes: usize,
}

impl Default for Network {
    fn default() -> Self {
        Self {
            latency: Duration::from_millis(10)..=Duration::from_millis(100),
            jitter: Duration::ZERO,
            bandwidth: None,
            queue_depth: Duration::from_millis(100),
            policer: None,
            loss: 0.0,
            mean_loss_burst: 1.0,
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

    /// Each host's line, in bits a second each way.
    pub fn bandwidth(self, bits_per_sec: u64) -> Self {
        Self { bandwidth: Some(bits_per_sec), ..self }
    }

    /// A line with a bandwidth drops what would have to wait longer than this (100 ms).
    pub fn queue_depth(self, queue_depth: Duration) -> Self {
        Self { queue_depth, ..self }
    }

    /// Has each host's line drop, without queueing it, what exceeds a rate by more than a burst.
    pub fn policer(self, bits_per_sec: u64, burst_bytes: usize) -> Self {
        Self { policer: Some(Policer { bits_per_sec, burst_bytes }), ..self }
    }

    /// The share of datagrams that vanish.
    #[track_caller]
    pub fn loss(self, loss: f64) -> Self {
        Self { loss: share(loss), ..self }
    }

    /// Has losses come in runs of this many datagrams on average, at the same share in all. With 1,
    /// the default, each datagram is lost by itself.
    #[track_caller]
    pub fn loss_bursts(self, mean_length: f64) -> Self {
        assert!(mean_length >= 1.0, "a burst has at least one datagram, not {mean_length}");
        Self { mean_loss_burst: mean_length, ..self }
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

    /// The chance that a datagram is lost, given the fate of the one before: Gilbert's model.
    fn loss_after(&self, was_lost: bool) -> f64 {
        if self.mean_loss_burst == 1.0 || self.loss == 0.0 || self.loss == 1.0 {
            self.loss
        } else if was_lost {
            1.0 - 1.0 / self.mean_loss_burst
        } else {
            (self.loss / (self.mean_loss_burst * (1.0 - self.loss))).min(1.0)
        }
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
    /// When the policer's bucket is full again.
    bucket_full_at: Instant,
}

impl Line {
    pub fn is_limited(&self, network: &Network) -> bool {
        self.bandwidth.or(network.bandwidth).is_some() || network.policer.is_some()
    }

    /// When a datagram is through, unless the policer drops it or the buffer is full.
    pub fn pass(&mut self, now: Instant, len: usize, network: &Network) -> Option<Instant> {
        let size = len + HEADER_BYTES;
        if let Some(Policer { bits_per_sec, burst_bytes }) = network.policer {
            if self.bucket_full_at - now > time_on_line(burst_bytes, bits_per_sec)? {
                trace!(len, "dropped a datagram: over a policer's rate");
                return None;
            }
            self.bucket_full_at = self.bucket_full_at.max(now) + time_on_line(size, bits_per_sec)?;
        }
        let Some(rate) = self.bandwidth.or(network.bandwidth) else { return Some(now) };
        if self.busy_until - now > network.queue_depth {
            trace!(len, "dropped a datagram: a line's buffer is full");
            return None;
        }
        self.busy_until = self.busy_until.max(now) + time_on_line(size, rate)?;
        Some(self.busy_until)
    }
}

/// Returns `None` for a line that carries nothing.
fn time_on_line(bytes: usize, bits_per_sec: u64) -> Option<Duration> {
    let nanos = (bytes as u64).saturating_mul(8_000_000_000).checked_div(bits_per_sec)?;
    Some(Duration::from_nanos(nanos))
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
    /// Those whose last datagram was lost.
    losing: HashSet<Direction>,
}

impl Paths {
    pub fn new(network: Network, rng: &mut Rng) -> Self {
        Self {
            network,
            seed: rng.random(),
            rng: Rng::from_rng(rng),
            paths: HashMap::new(),
            losing: HashSet::new(),
        }
    }

    /// Returns `None` if the datagram is lost.
    pub fn arrivals(&mut self, now: Instant, direction: Direction, len: usize) -> Option<Arrivals> {
        let Self { network, rng, seed, paths, losing } = self;
        let Direction { from, to } = direction;
        if len > network.mtu {
            trace!(?from, ?to, len, "dropped a datagram: too large");
            return None;
        }
        let was_lost = losing.remove(&direction);
        if rng.random_bool(network.loss_after(was_lost)) {
            trace!(?from, ?to, len, "dropped a datagram: lost");
            losing.insert(direction);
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

#[cfg(test)]
mod tests {
    use super::*;
    use crate::host::Host;

    #[test]
    fn bursts_keep_the_share_of_losses_and_have_their_mean_length() {
        let network = Network::default().loss(0.1).loss_bursts(4.0);
        let mut paths = Paths::new(network, &mut Rng::seed_from_u64(1));
        let direction = Direction { from: Host(0), to: Host(1) };
        let is_lost = |_| paths.arrivals(Instant::ZERO, direction, 100).is_none();
        let fates: Vec<bool> = (0..1_000_000).map(is_lost).collect();

        let lost = fates.iter().filter(|&&is_lost| is_lost).count();
        let bursts = fates.windows(2).filter(|pair| pair == &[false, true]).count();
        assert!((97_000..103_000).contains(&lost), "{lost} were lost");
        assert!((3.8..4.2).contains(&(lost as f64 / bursts as f64)), "in {bursts} bursts");
    }

    #[test]
    fn a_policer_passes_its_burst_and_its_rate_at_once_and_drops_the_rest() {
        let network = Network::default().policer(800_000, 10_000);
        let mut line = Line::default();
        let mut passed = 0;
        for ms in 0..1000 {
            let now = Instant::ZERO + Duration::from_millis(ms);
            if let Some(through_at) = line.pass(now, 1000 - HEADER_BYTES, &network) {
                assert_eq!(through_at, now);
                passed += 1;
            }
        }
        assert_eq!(passed, 110);
    }
}
