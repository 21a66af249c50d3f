//! The directory itself. Worlds, channels, orders and postings are saved; the graph is only ever reported.
//!
//! [`Directory`] owns the parts, charges each message to its link, and passes it on. Start at `on_ask` for a
//! request, and at `on_member` for a member's message.
//!
//! - `request_limits` has each link's rate, and puts large queries together.
//! - `lookup` answers questions from the `catalogue`, and `changes` decides who may change that.
//! - The `catalogue` has the worlds and a `channel_state` for each channel, and writes the `journal`.
//! - The `monitor` lists members, keeps each channel's `topology`, and joins its islands.
//!
//! A channel exists while it has members or is persistent, that is, has a creator, orders or postings. A
//! directory that saves answers a change only once the change is on the disk.

mod catalogue;
mod changes;
mod channel_state;
mod journal;
mod lookup;
mod monitor;
mod request_limits;
mod topology;

use alloc::vec::Vec;
use core::{fmt, time::Duration};

use rand::SeedableRng;
use tracing::debug;

pub(crate) use self::channel_state::MAX_PROOF_BYTES;
pub(crate) use self::request_limits::QueryPiece;
use self::{
    catalogue::Catalogue,
    changes::Changes,
    channel_state::ChannelState,
    journal::Journal,
    lookup::look_up,
    monitor::{Context, Monitor, Outgoing, Removal, SendOrders},
    request_limits::RequestLimits,
};
pub use self::{catalogue::Vetting, journal::Unsaved};
use super::send::send;
use crate::{
    base::{
        identity::PeerId,
        ids::ChannelId,
        random::Rng,
        time::{Instant, earliest},
        token_bucket::{Rate, TokenBucket},
    },
    link::{Lane, Links, Queue, Remote},
    model::{
        channel_spec::ChannelSpec,
        directory::{DirectoryStats, Findings, Shape},
    },
    wire::{
        directory::{Change, DirectoryMessage, FromMember, Query, Reply, Stored},
        directory_values::{DirectoryError, Posting, Summary, World},
        packet::LinkId,
    },
};

/// Changes from all but the operators together: so many at once, and then one in this time.
const CHANGE_RATE: Rate = Rate { burst: 2000, interval: Duration::from_millis(2) };
/// With so many changes waiting for the disk, more are refused.
const MAX_UNANSWERED: usize = 4096;
/// A list or a change may look at every channel, so it counts as a message of this size too.
const LOOKUP_SIZE: usize = 8 << 10;
/// How often expired postings are removed.
const SWEEP_INTERVAL: Duration = Duration::from_secs(3600);

/// The present, by both clocks.
#[derive(Clone, Copy)]
pub(crate) struct Clock {
    pub now: Instant,
    /// The time of day.
    pub wall_ms: u64,
}

impl Clock {
    fn wall_secs(self) -> u64 {
        self.wall_ms / 1000
    }
}

/// A directory's state, for [`Node::serve_directory`](crate::Node::serve_directory).
///
/// Its views show what is public, and nothing of a private channel, one by invitation, or a restricted world.
pub struct Directory {
    catalogue: Catalogue,
    monitor: Monitor,
    limits: RequestLimits,
    /// Shared by all but the operators.
    change_allowance: TokenBucket,
    next_sweep: Instant,
    stats: DirectoryStats,
    rng: Rng,
}

impl Default for Directory {
    /// An empty directory that saves nothing, and so answers changes at once.
    fn default() -> Self {
        Self {
            catalogue: Catalogue::default(),
            monitor: Monitor::new(),
            limits: RequestLimits::default(),
            change_allowance: TokenBucket::default(),
            next_sweep: Instant::default(),
            stats: DirectoryStats::default(),
            rng: Rng::from_seed([0; 32]),
        }
    }
}

impl Directory {
    /// A directory with the values of all [records](Unsaved::records) that were saved, in any order, or with
    /// none at first. It answers a change only when that has been saved too.
    ///
    /// It returns `None` if a value is damaged, or was written by a later version.
    pub fn restore(values: impl IntoIterator<Item: AsRef<[u8]>>) -> Option<Self> {
        let mut records = Vec::new();
        for value in values {
            records.push(journal::decode(value.as_ref())?);
        }
        // Postings go last, since each needs its channel.
        records.sort_by_key(|record| matches!(record, Stored::Posting { .. }));
        let mut directory = Self::default();
        for record in records {
            directory.catalogue.restore(record)?;
        }
        directory.catalogue.journal = Journal::On(Unsaved::default());
        Some(directory)
    }

    /// Adds a key that may create worlds, see everything, and give orders to any channel.
    pub fn operator(mut self, peer: PeerId) -> Self {
        self.catalogue.operators.insert(peer);
        self
    }

    /// Sets which postings are taken. By default any is, unless it would replace another author's.
    pub fn vetting(mut self, vetting: Vetting) -> Self {
        self.catalogue.vetting = Some(vetting);
        self
    }

    /// The worlds, sorted by name.
    pub fn worlds(&self) -> Vec<World> {
        self.catalogue.visible_worlds(None, None).collect()
    }

    /// A world's channels, sorted by id.
    pub fn channels(&self, world: &str) -> Vec<Summary> {
        match self.catalogue.visible_channels(world, None, None) {
            Ok(channels) => channels.collect(),
            Err(_) => Vec::new(),
        }
    }

    fn public_channel(&self, key: ChannelId) -> Option<&ChannelState> {
        self.catalogue.visible_channel(key, None).ok()
    }

    /// One channel.
    pub fn summary(&self, channel: ChannelId) -> Option<Summary> {
        self.public_channel(channel)?.summary()
    }

    /// A channel's names, rules and charter.
    pub fn spec(&self, channel: ChannelId) -> Option<ChannelSpec> {
        let state = self.public_channel(channel)?;
        state.description.spec(state.charter.clone())
    }

    /// Whether `peer` is in a channel and reports.
    pub fn has_member(&self, channel: ChannelId, peer: PeerId) -> bool {
        self.public_channel(channel).is_some_and(|state| state.topology.contains(peer))
    }

    /// A channel's graph.
    pub fn shape(&self, channel: ChannelId) -> Option<Shape> {
        self.public_channel(channel).map(|state| state.topology.shape())
    }

    /// A channel's proofs and alerts.
    pub fn findings(&self, channel: ChannelId) -> Option<Findings> {
        self.public_channel(channel).map(ChannelState::findings)
    }

    /// A channel's postings, sorted by name.
    pub fn postings(&self, channel: ChannelId) -> impl Iterator<Item = &Posting> {
        self.public_channel(channel).into_iter().flat_map(|state| state.postings.values())
    }

    /// The counters.
    pub fn stats(&self) -> DirectoryStats {
        self.stats
    }

    /// Whether there are changes to save.
    pub fn has_unsaved(&self) -> bool {
        self.catalogue.journal.has_unsaved()
    }

    pub(crate) fn take_unsaved(&mut self) -> Option<Unsaved> {
        self.catalogue.journal.take_unsaved()
    }

    pub(crate) fn seeded(self, rng: Rng) -> Self {
        Self { rng, ..self }
    }

    /// Lends the monitor the other parts for `work`, and then sends the messages that it has queued.
    fn with_monitor<T>(
        &mut self,
        clock: Clock,
        links: &mut Links,
        work: impl FnOnce(&mut Monitor, &mut Context<'_>) -> T,
    ) -> T {
        let Clock { now, wall_ms } = clock;
        let Self { catalogue, monitor, limits, stats, rng, .. } = self;
        let result = work(monitor, &mut Context { now, wall_ms, catalogue, limits, stats, rng });
        while let Some(Outgoing { link, channel, message }) = monitor.poll_outgoing() {
            send(now, links, link, Lane::Control, DirectoryMessage::ToMember { channel, message });
        }
        result
    }

    fn count_message(&mut self, sender: PeerId, refusal: Option<DirectoryError>) {
        self.stats.messages += 1;
        let Some(why) = refusal else { return };
        debug!(peer = ?sender, ?why, "the directory refused a message");
        if matches!(why, DirectoryError::TooLarge | DirectoryError::Full | DirectoryError::TooOften)
        {
            self.stats.over_limit += 1;
        }
    }

    /// Takes a member's message, which had `size` bytes on the wire.
    pub(crate) fn on_member(
        &mut self,
        clock: Clock,
        links: &mut Links,
        from: Remote,
        channel: ChannelId,
        message: FromMember,
        size: usize,
    ) -> Result<(), DirectoryError> {
        let mut outcome = self.limits.charge(clock.now, from.link, from.peer(), size);
        if outcome.is_ok() {
            outcome = self.with_monitor(clock, links, |monitor, context| {
                monitor.handle(context, from, channel, message)
            });
        }
        self.count_message(from.peer(), outcome.err());
        outcome
    }

    /// Takes a piece of a request, and returns the reply if that is due now.
    pub(crate) fn on_ask(
        &mut self,
        clock: Clock,
        links: &mut Links,
        from: Remote,
        piece: QueryPiece<'_>,
    ) -> Result<Option<Reply>, DirectoryError> {
        let outcome = self.on_query_piece(clock, links, from, piece);
        self.count_message(from.peer(), outcome.as_ref().err().copied());
        outcome
    }

    fn on_query_piece(
        &mut self,
        clock: Clock,
        links: &mut Links,
        from: Remote,
        piece: QueryPiece<'_>,
    ) -> Result<Option<Reply>, DirectoryError> {
        self.limits.charge(clock.now, from.link, from.peer(), piece.bytes.len())?;
        let Some(query) = self.limits.reassemble(clock.now, from.link, piece)? else {
            return Ok(None);
        };
        if !matches!(query, Query::Join { .. }) {
            self.limits.charge(clock.now, from.link, from.peer(), LOOKUP_SIZE)?;
        }
        if let Query::Change { change } = query {
            return self.on_change(clock, links, from, piece.request, change);
        }
        if !links.has_room(from.link, Queue::Lane(Lane::Bulk)) {
            return Err(DirectoryError::TooOften);
        }
        look_up(&self.catalogue, &mut self.rng, from.peer(), query).map(Some)
    }

    /// Makes a change and tells the members that it concerns. Returns no reply if that must wait for the disk.
    fn on_change(
        &mut self,
        clock: Clock,
        links: &mut Links,
        from: Remote,
        request: u64,
        change: Change,
    ) -> Result<Option<Reply>, DirectoryError> {
        let asker = from.peer();
        if self.catalogue.journal.waiting_requests() >= MAX_UNANSWERED {
            return Err(DirectoryError::TooOften);
        }
        let is_operator = self.catalogue.operators.contains(&asker);
        if !is_operator && !self.change_allowance.take(clock.now, CHANGE_RATE) {
            return Err(DirectoryError::TooOften);
        }

        let sets_restriction = matches!(change, Change::CreateWorld { .. });
        let send_orders = match change {
            Change::CreateWorld { .. } | Change::Admit { .. } | Change::CreateChannel { .. } => {
                SendOrders::No
            }
            _ => SendOrders::Yes,
        };
        let mut changes =
            Changes { catalogue: &mut self.catalogue, asker, wall_secs: clock.wall_secs() };
        let concerned = changes.apply(change)?;
        self.with_monitor(clock, links, |monitor, context| {
            for key in concerned {
                monitor.review_members(context, key, send_orders);
                if sets_restriction {
                    monitor.welcome_again(context.catalogue, key);
                }
            }
        });

        match &mut self.catalogue.journal {
            Journal::Off => Ok(Some(Reply::Done)),
            Journal::On(unsaved) => {
                unsaved.receipts.push((from.link, request));
                Ok(None)
            }
        }
    }

    pub(crate) fn on_link_closed(&mut self, clock: Clock, links: &mut Links, link: LinkId) {
        let Some(visitor) = self.limits.on_link_closed(link) else { return };
        self.with_monitor(clock, links, |monitor, context| {
            for key in visitor.channels {
                monitor.remove_member(context, key, visitor.peer, Removal::LinkClosed);
            }
        });
    }

    pub(crate) fn deadline(&self) -> Option<Instant> {
        earliest([self.monitor.deadline(), Some(self.next_sweep)])
    }

    pub(crate) fn handle_timeout(&mut self, clock: Clock, links: &mut Links) {
        let now = clock.now;
        if self.next_sweep <= now {
            self.next_sweep = now + SWEEP_INTERVAL;
            self.catalogue.expire_postings(clock.wall_secs());
        }
        self.with_monitor(clock, links, Monitor::handle_timeout);
    }
}

impl fmt::Debug for Directory {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Directory").field("stats", &self.stats).finish_non_exhaustive()
    }
}
