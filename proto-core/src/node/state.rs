//! The node's fields, and the small calls that every other file of the node builds on.

use alloc::{boxed::Box, vec::Vec};
use core::{fmt, time::Duration};

use rand::{RngExt, SeedableRng};

use super::channel_table::ChannelTable;
use crate::{
    base::{
        hash::application_hash,
        identity::{Identity, PeerId},
        ids::ChannelId,
        keyed_map::HashKey,
        random::Rng,
        time::Instant,
    },
    channel::{Membership, guard::WallClock},
    directory::{Directory, DirectoryClient},
    link::Links,
    model::{
        config::Config,
        nat::NatStatus,
        stats::{LinkStats, Stats},
    },
    nat::Nat,
    ring::Ring,
};

/// One running peer: the whole protocol, with no clock, socket or thread.
///
/// Any call is valid at any time. After calls that give it something, call
/// [`poll_transmit`](Self::poll_transmit) until it returns `None`, and then ask
/// [`poll_timeout`](Self::poll_timeout) when to come back. The [crate's page](crate) has the loop.
pub struct Node {
    pub(super) config: Config,
    pub(super) identity: Identity,
    pub(super) rng: Rng,
    /// The latest time that the caller has given. A clock that runs backwards stands still.
    pub(super) now: Instant,
    /// The same for publishing alone, which must not hide that the driver has not run.
    pub(super) publishing_time: Instant,
    pub(super) links: Links,
    pub(super) nat: Nat,
    /// A copy that [`nat`](Self::nat) can lend.
    pub(super) nat_status: NatStatus,
    pub(super) ring: Ring,
    pub(super) directory_client: DirectoryClient,
    /// The directory that this node serves, if any.
    pub(super) directory: Option<Box<Directory>>,
    pub(super) channels: ChannelTable,
    /// Which channel is first at the links. Channels take turns, so that none starves.
    pub(super) first_to_send: usize,
    /// The same for events.
    pub(super) first_to_report: usize,
}

impl Node {
    /// A node with no channel.
    ///
    /// `seed` becomes the node's session keys. It must be random, secret and never used again,
    /// except in a simulation: the same seed and inputs give the same bytes.
    pub fn new(config: Config, identity: Identity, seed: [u8; 32], now: Instant) -> Self {
        let mut rng = Rng::from_seed(seed);
        let mut links = Links::new(now, config.clone(), &identity, Rng::from_rng(&mut rng));
        let ring = Ring::new(now, &config, identity.clone(), Rng::from_rng(&mut rng));
        let mut nat = Nat::new(now, &config, Rng::from_rng(&mut rng));
        nat.review(now, &mut links);
        let nat_status = nat.status();
        let channels = ChannelTable::new(HashKey::derived_from(&rng));
        Self {
            config,
            identity,
            rng,
            now,
            publishing_time: now,
            links,
            nat,
            nat_status,
            ring,
            directory_client: DirectoryClient::new(),
            directory: None,
            channels,
            first_to_send: 0,
            first_to_report: 0,
        }
    }

    /// This node's id.
    pub fn peer_id(&self) -> PeerId {
        self.identity.peer_id()
    }

    /// Signs something for an application, which [`PeerId::verify`] checks. A signature holds only for its `purpose`.
    pub fn sign(&self, purpose: &str, message: &[u8]) -> [u8; 64] {
        self.identity.sign(&application_hash(purpose, message))
    }

    /// A seed for an application's own generator, so that a simulation repeats its choices too.
    pub fn random_seed(&mut self) -> [u8; 32] {
        self.rng.random()
    }

    /// The time of day at `now`, from the Unix epoch, by what the node was [last told](Self::set_wall_time).
    pub fn wall_time(&self, now: Instant) -> Duration {
        Duration::from_millis(self.ring.wall(now.max(self.now)))
    }

    /// The node's counters.
    pub fn stats(&self) -> Stats {
        self.links.stats()
    }

    /// The state of each open link.
    pub fn link_stats(&self) -> Vec<LinkStats> {
        self.links.link_stats().collect()
    }

    /// Moves the node's clock on, and returns its time. A long gap since the links' deadline shows
    /// that the driver has not run.
    pub(super) fn advance(&mut self, now: Instant) -> Instant {
        // Nearly every call ends at the first test, which costs nothing.
        if now - self.now >= self.config.link_timeout
            && let Some(deadline) = self.links.deadline()
        {
            self.links.on_absence(now, now - deadline);
        }
        self.now = self.now.max(now);
        self.now
    }

    pub(crate) fn channel(&self, id: ChannelId) -> Option<&Membership> {
        self.channels.by_id(id)
    }

    pub(super) fn channel_mut(&mut self, id: ChannelId) -> Option<&mut Membership> {
        self.channels.by_id_mut(id)
    }

    /// A channel together with the links, for calls that may send.
    pub(crate) fn channel_and_links(
        &mut self,
        id: ChannelId,
    ) -> Option<(&mut Membership, &mut Links)> {
        let channel = self.channels.by_id_mut(id)?;
        Some((channel, &mut self.links))
    }

    pub(super) fn wall_clock(&self) -> WallClock {
        WallClock { read_at: self.now, unix_ms: self.ring.wall(self.now) }
    }
}

impl fmt::Debug for Node {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Node").field("peer_id", &self.peer_id()).finish_non_exhaustive()
    }
}
