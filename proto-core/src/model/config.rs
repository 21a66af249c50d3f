//! A node's limits.

use core::time::Duration;

use super::ranking::{FAIR_CAPACITY_KBIT, Ranking};
use crate::base::error::RangeError;

const MIB: usize = 1 << 20;

/// A node's limits and timeouts. The defaults suit games on the open internet.
///
/// ```
/// # use {core::time::Duration, relaygrid_core::Config};
/// let config = Config::default().log_age(Duration::from_secs(60))?.max_links(256)?;
/// # Ok::<(), relaygrid_core::RangeError>(())
/// ```
#[derive(Clone, Debug)]
pub struct Config {
    pub(crate) max_links: usize,
    pub(crate) max_links_per_ip: usize,
    pub(crate) max_origins: usize,
    pub(crate) origin_log_bytes: usize,
    pub(crate) node_log_bytes: usize,
    pub(crate) log_age: Duration,
    pub(crate) ping_interval: Duration,
    pub(crate) link_timeout: Duration,
    pub(crate) upkeep_interval: Duration,
    pub(crate) name_life: Duration,
    pub(crate) ranking: Ranking,
    pub(crate) capacity_kbit: u32,
    pub(crate) relay_rate: u64,
    pub(crate) relay_rate_per_link: u64,
    pub(crate) is_reachable: bool,
    pub(crate) dials_private: bool,
}

impl Default for Config {
    fn default() -> Self {
        Self {
            max_links: 4096,
            max_links_per_ip: 1024,
            max_origins: 16_384,
            origin_log_bytes: 16 * MIB,
            node_log_bytes: 64 * MIB,
            log_age: Duration::from_secs(600),
            ping_interval: Duration::from_secs(2),
            link_timeout: Duration::from_secs(8),
            upkeep_interval: Duration::from_secs(20),
            name_life: Duration::from_secs(30 * 60),
            ranking: Ranking::default(),
            capacity_kbit: FAIR_CAPACITY_KBIT,
            relay_rate: 4 << 20,
            relay_rate_per_link: 1 << 20,
            is_reachable: false,
            dials_private: false,
        }
    }
}

impl Config {
    /// For members that run on batteries. An idle one sends a tenth as much, but a crash is noticed
    /// in 40 s and islands meet in minutes. It saves most when every member uses it, since a ping
    /// must be answered.
    pub fn low_power() -> Self {
        Self {
            // The most that still holds a mapping in a router that forgets after 30 s.
            ping_interval: Duration::from_secs(25),
            link_timeout: Duration::from_secs(15),
            upkeep_interval: Duration::from_secs(180),
            name_life: Duration::from_secs(6 * 3600),
            ..Self::default()
        }
    }

    /// For a node on a server, which others name as their portal. It is [reachable](Self::reachable),
    /// has a capacity of 1 Gbit/s, and relays 64 MiB/s in all and 8 MiB/s for one link.
    pub fn portal() -> Self {
        Self {
            is_reachable: true,
            capacity_kbit: 1_000_000,
            relay_rate: 64 << 20,
            relay_rate_per_link: 8 << 20,
            ..Self::default()
        }
    }

    /// For a portal that is a [directory](crate::directory) too, and so has a link to each member: up to 65,536.
    pub fn directory() -> Self {
        Self { max_links: 65_536, ..Self::portal() }
    }

    /// Says that strangers can reach this node's port, whatever its NAT seems to be, as when that one
    /// port is forwarded. It then routes and relays. So does any node that is given nobody to contact.
    pub fn reachable(self, is_reachable: bool) -> Self {
        Self { is_reachable, ..self }
    }

    /// Whether private and loopback addresses that others name are dialled even by a node that is not
    /// in such a network itself (they are not).
    pub fn dial_private(self, dials_private: bool) -> Self {
        Self { dials_private, ..self }
    }

    /// How neighbours, relays and the ring's entries are chosen.
    pub fn ranking(self, ranking: Ranking) -> Self {
        Self { ranking, ..self }
    }

    /// What this node tells others that it can send, in kbit/s (10,000). It limits nothing.
    pub fn capacity_kbit(self, capacity_kbit: u32) -> Self {
        Self { capacity_kbit, ..self }
    }

    /// How many bytes a second this node relays for others (4 MiB). More is dropped. With 0, it is
    /// never chosen as a relay.
    pub fn relay_rate(self, relay_rate: u64) -> Self {
        Self { relay_rate, ..self }
    }

    /// The same for what comes from one link (1 MiB).
    pub fn relay_rate_per_link(self, relay_rate_per_link: u64) -> Self {
        Self { relay_rate_per_link, ..self }
    }

    /// How often a member drops slow neighbours, makes itself known, and looks for islands (20 s).
    pub fn upkeep_interval(self, upkeep_interval: Duration) -> Result<Self, RangeError> {
        RangeError::check("upkeep_interval in seconds", upkeep_interval.as_secs(), 1, 86_400)?;
        Ok(Self { upkeep_interval, ..self })
    }

    /// How long this node's certificates and pointers last (30 minutes). It renews them after a third.
    pub fn name_life(self, name_life: Duration) -> Result<Self, RangeError> {
        RangeError::check(
            "name_life in seconds",
            name_life.as_secs(),
            30,
            crate::model::config::LONGEST_LIFE.as_secs(),
        )?;
        Ok(Self { name_life, ..self })
    }

    /// How many links the node keeps (4,096). One more displaces the quietest that no channel uses.
    pub fn max_links(self, max_links: usize) -> Result<Self, RangeError> {
        RangeError::check("max_links", max_links, 16, 1 << 20)?;
        Ok(Self { max_links, ..self })
    }

    /// The same for one IP address (1,024, so that a campus behind one router fits).
    pub fn max_links_per_ip(self, max_links_per_ip: usize) -> Result<Self, RangeError> {
        RangeError::check("max_links_per_ip", max_links_per_ip, 2, 1 << 20)?;
        Ok(Self { max_links_per_ip, ..self })
    }

    /// How many epochs of other origins a channel follows (16,384). One more displaces one whose
    /// messages are all older than [`log_age`](Self::log_age), of which a short record stays, or else is
    /// [refused](crate::Event::OriginRefused) until there is room.
    pub fn max_origins(self, max_origins: usize) -> Result<Self, RangeError> {
        RangeError::check("max_origins", max_origins, 1, 1 << 24)?;
        Ok(Self { max_origins, ..self })
    }

    /// How much of one origin is kept for members that fall behind (16 MiB).
    pub fn origin_log_bytes(self, origin_log_bytes: usize) -> Result<Self, RangeError> {
        // The least is the back-pressure window and the largest message, with room to spare.
        RangeError::check("origin_log_bytes", origin_log_bytes, 4 << 20, 1 << 40)?;
        Ok(Self { origin_log_bytes, ..self })
    }

    /// How much is kept of all origins in all channels (64 MiB). The channel that holds most
    /// gives way first.
    pub fn node_log_bytes(self, node_log_bytes: usize) -> Result<Self, RangeError> {
        RangeError::check("node_log_bytes", node_log_bytes, 4 << 20, 1 << 40)?;
        Ok(Self { node_log_bytes, ..self })
    }

    /// How long a message is kept for members that fall behind (10 minutes).
    pub fn log_age(self, log_age: Duration) -> Result<Self, RangeError> {
        RangeError::check("log_age in seconds", log_age.as_secs(), 10, 7 * 86_400)?;
        Ok(Self { log_age, ..self })
    }

    /// How long a neighbour may be silent before it is pinged (2 s).
    pub fn ping_interval(self, ping_interval: Duration) -> Result<Self, RangeError> {
        RangeError::check("ping_interval in ms", ping_interval.as_millis(), 50, 25_000)?;
        Ok(Self { ping_interval, ..self })
    }

    /// How long a link may acknowledge nothing before it is closed (8 s: eight tries or more).
    pub fn link_timeout(self, link_timeout: Duration) -> Result<Self, RangeError> {
        RangeError::check("link_timeout in ms", link_timeout.as_millis(), 500, 600_000)?;
        Ok(Self { link_timeout, ..self })
    }
}

pub const LONGEST_LIFE: Duration = Duration::from_secs(86_400);
