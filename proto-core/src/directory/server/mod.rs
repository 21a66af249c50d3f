//! The directory itself. Worlds, channels, orders and postings are saved; the graph is only ever reported.

mod catalogue;
mod channel_state;
mod journal;
mod monitor;
mod request_limits;
mod topology;

use alloc::vec::Vec;
use core::{fmt, ops::Bound, time::Duration};

use rand::SeedableRng;

pub(crate) use self::channel_state::MAX_PROOF_BYTES;
pub use self::journal::Unsaved;
use self::{
    catalogue::Catalogue,
    monitor::{Desk, Watch},
    request_limits::Visitors,
};
use super::send;
use crate::{
    base::{
        identity::PeerId,
        ids::ChannelId,
        random::Rng,
        time::{Instant, earliest},
        token_bucket::{Rate, TokenBucket},
    },
    link::{Lane, Links, Remote},
    model::{
        channel_spec::ChannelSpec,
        directory::{DirectoryStats, Findings, Shape},
    },
    wire::{
        codec::MAX_LIST,
        directory::{Change, DirectoryMessage, FromMember, Query, Reply, Stored, ToMember},
        directory_values::{DirectoryError, Posting, Summary, World},
        packet::LinkId,
    },
};

/// Changes from all but the operators together: so many at once, and then one in this time.
const CHANGES: Rate = Rate { burst: 2000, interval: Duration::from_millis(2) };
/// With so many changes waiting for the disk, more are refused.
const MAX_UNANSWERED: usize = 4096;
/// A list or a change may look at every channel, so it counts as a message of this size too.
const LOOKUP_SIZE: usize = 8 << 10;
/// Larger postings are not listed, and a page of them stops at twice this.
const MAX_LISTED: usize = 16 << 10;
const SWEEP_INTERVAL: Duration = Duration::from_secs(3600);

/// Says whether a posting is taken, given the one that it would replace.
pub type Vetting = fn(&Posting, Option<&Posting>) -> bool;

/// A directory's state, for [`Node::serve_directory`](crate::Node::serve_directory).
///
/// Its views show what is public, and nothing of a private channel, one by invitation, or a restricted world.
pub struct Directory {
    catalogue: Catalogue,
    watch: Watch,
    visitors: Visitors,
    changes: TokenBucket,
    next_sweep: Instant,
    stats: DirectoryStats,
    rng: Rng,
}

impl Default for Directory {
    /// An empty directory that saves nothing, and so answers changes at once.
    fn default() -> Self {
        let (catalogue, visitors, changes, next_sweep, stats) = Default::default();
        Self {
            catalogue,
            watch: Watch::new(),
            visitors,
            changes,
            next_sweep,
            stats,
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
        let mut all =
            values.into_iter().map(|it| journal::read(it.as_ref())).collect::<Option<Vec<_>>>()?;
        all.sort_by_key(|it| matches!(it, Stored::Posting { .. }));
        let mut directory = Self::default();
        all.into_iter().try_for_each(|it| directory.catalogue.restore(it))?;
        directory.catalogue.journal.0 = Some(Unsaved::default());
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
        self.catalogue.worlds(None, None).collect()
    }

    /// A world's channels, sorted by id.
    pub fn channels(&self, world: &str) -> Vec<Summary> {
        self.catalogue.channels(world, None, None).into_iter().flatten().collect()
    }

    /// One channel.
    pub fn summary(&self, channel: ChannelId) -> Option<Summary> {
        self.catalogue.room(channel, None).ok()?.summary()
    }

    /// A channel's names, rules and charter.
    pub fn spec(&self, channel: ChannelId) -> Option<ChannelSpec> {
        let room = self.catalogue.room(channel, None).ok()?;
        room.place.spec(room.charter.clone())
    }

    /// Whether `peer` is in a channel and reports.
    pub fn has_member(&self, channel: ChannelId, peer: PeerId) -> bool {
        self.catalogue.room(channel, None).is_ok_and(|room| room.census.get(peer).is_some())
    }

    /// A channel's graph.
    pub fn shape(&self, channel: ChannelId) -> Option<Shape> {
        self.catalogue.room(channel, None).ok().map(|room| room.census.shape())
    }

    /// A channel's proofs and alerts.
    pub fn findings(&self, channel: ChannelId) -> Option<Findings> {
        self.catalogue.room(channel, None).ok().map(|room| room.findings())
    }

    /// A channel's postings, sorted by name.
    pub fn postings(&self, channel: ChannelId) -> impl Iterator<Item = &Posting> {
        self.catalogue.room(channel, None).into_iter().flat_map(|room| room.postings.values())
    }

    /// The counters.
    pub fn stats(&self) -> DirectoryStats {
        self.stats
    }

    /// Whether there are changes to save.
    pub fn has_unsaved(&self) -> bool {
        self.catalogue.journal.0.as_ref().is_some_and(|it| !it.is_empty())
    }

    pub(crate) fn take_unsaved(&mut self) -> Option<Unsaved> {
        self.catalogue.journal.0.as_mut().filter(|it| !it.is_empty()).map(core::mem::take)
    }

    pub(crate) fn seeded(self, rng: Rng) -> Self {
        Self { rng, ..self }
    }

    /// Has the watch do something, and sends what that has to say. `wall` is the time of day in ms.
    fn with_watch<T>(
        &mut self,
        (now, wall): (Instant, u64),
        links: &mut Links,
        work: impl FnOnce(&mut Watch, &mut Desk<'_>) -> T,
    ) -> T {
        let Self { catalogue, watch, visitors, stats, rng, .. } = self;
        let result = work(watch, &mut Desk { now, wall, catalogue, visitors, stats, rng });
        for (link, channel, message) in watch.outbox.drain(..) {
            send(
                now,
                links,
                (link, Lane::Control),
                DirectoryMessage::ToMember { channel, message },
            );
        }
        result
    }

    fn count(&mut self, error: Option<DirectoryError>) {
        use DirectoryError::*;
        self.stats.messages += 1;
        self.stats.over_limit += u64::from(matches!(error, Some(TooLarge | Full | TooOften)));
    }

    pub(crate) fn on_member(
        &mut self,
        clock: (Instant, u64),
        links: &mut Links,
        from: Remote,
        (channel, message, size): (ChannelId, FromMember, usize),
    ) -> Result<(), DirectoryError> {
        let outcome = self.visitors.charge(clock.0, from.link, from.peer(), size).and_then(|()| {
            self.with_watch(clock, links, |watch, desk| watch.handle(desk, from, channel, message))
        });
        self.count(outcome.err());
        outcome
    }

    /// Takes a piece of a request, and returns the reply if that is due now.
    pub(crate) fn on_ask(
        &mut self,
        clock @ (now, _): (Instant, u64),
        links: &mut Links,
        from: Remote,
        (place, piece): ((u64, usize, usize), &[u8]),
    ) -> Result<Option<Reply>, DirectoryError> {
        let mut answer = || {
            self.visitors.charge(now, from.link, from.peer(), piece.len())?;
            let Some(query) = self.visitors.gather(now, from.link, place, piece)? else {
                return Ok(None);
            };
            if !matches!(query, Query::Join { .. }) {
                self.visitors.charge(now, from.link, from.peer(), LOOKUP_SIZE)?;
            }
            match query {
                Query::Change { change } => self.change(clock, links, (from, place.0), change),
                _ if !links.has_room(from.link, Lane::Bulk) => Err(DirectoryError::TooOften),
                query => self.look_up(from.peer(), query).map(Some),
            }
        };
        let outcome = answer();
        self.count(outcome.as_ref().err().copied());
        outcome
    }

    fn look_up(&mut self, asker: PeerId, query: Query) -> Result<Reply, DirectoryError> {
        fn paged<T>(all: impl Iterator<Item = T>, size: impl Fn(&T) -> usize) -> (Vec<T>, bool) {
            let (mut all, mut page, mut bytes) = (all.peekable(), Vec::new(), 0);
            while let Some(next) = all.next_if(|_| page.len() < MAX_LIST && bytes < MAX_LISTED) {
                bytes += size(&next);
                page.push(next);
            }
            (page, all.peek().is_some())
        }
        let (catalogue, who) = (&self.catalogue, Some(asker));
        Ok(match query {
            Query::Worlds { after } => {
                let (page, has_more) = paged(catalogue.worlds(who, after), |_| 0);
                Reply::Worlds { page, has_more }
            }
            Query::Channels { world, after } => {
                let (page, has_more) = paged(catalogue.channels(&world, who, after)?, |_| 0);
                Reply::Channels { page, has_more }
            }
            Query::Postings { channel, after } => {
                let range = (after.map_or(Bound::Unbounded, Bound::Excluded), Bound::Unbounded);
                let later = catalogue.room(channel, who)?.postings.range(range).map(|(_, it)| it);
                let (page, has_more) =
                    paged(later.filter(|it| it.body.len() <= MAX_LISTED).cloned(), |it| {
                        it.body.len()
                    });
                Reply::Postings { page, has_more }
            }
            Query::Join { channel } => {
                let room = catalogue.room(channel, who)?;
                let summary = room.summary().ok_or(DirectoryError::Unknown)?;
                let is_banned =
                    room.charter.as_ref().is_some_and(|it| it.articles().is_banned(asker));
                if is_banned || room.has_put_out(asker) {
                    return Err(DirectoryError::Expelled);
                }
                Reply::Entry {
                    summary,
                    place: room.place.clone().into(),
                    members: room.census.introduce(asker, &mut self.rng),
                }
            }
            Query::Findings { channel } => {
                Reply::Findings { findings: catalogue.room(channel, who)?.findings().into_reply() }
            }
            Query::Change { .. } => return Err(DirectoryError::Invalid),
        })
    }

    fn change(
        &mut self,
        clock @ (now, wall): (Instant, u64),
        links: &mut Links,
        (from, request): (Remote, u64),
        change: Change,
    ) -> Result<Option<Reply>, DirectoryError> {
        let is_behind =
            self.catalogue.journal.0.as_ref().is_some_and(|it| it.receipts.len() >= MAX_UNANSWERED);
        if is_behind
            || !(self.catalogue.operators.contains(&from.peer()) || self.changes.take(now, CHANGES))
        {
            return Err(DirectoryError::TooOften);
        }
        let is_of_world = matches!(change, Change::CreateWorld { .. });
        let is_order =
            !(is_of_world || matches!(change, Change::Admit { .. } | Change::CreateChannel { .. }));
        let concerned = self.catalogue.change(from.peer(), wall / 1000, change)?;
        self.with_watch(clock, links, |watch, desk| {
            for key in concerned {
                watch.review(desk, key, is_order);
                if is_of_world {
                    watch.greet(desk.catalogue, key);
                }
            }
        });
        let Some(unsaved) = &mut self.catalogue.journal.0 else { return Ok(Some(Reply::Done)) };
        unsaved.receipts.push((from.link, request));
        Ok(None)
    }

    pub(crate) fn on_link_closed(
        &mut self,
        clock: (Instant, u64),
        links: &mut Links,
        link: LinkId,
    ) {
        let seats = self.visitors.on_link_closed(link);
        self.with_watch(clock, links, |watch, desk| {
            seats.for_each(|(key, peer)| watch.unseat(desk, key, peer, None))
        });
    }

    pub(crate) fn deadline(&self) -> Option<Instant> {
        earliest([self.watch.deadline(), Some(self.next_sweep)])
    }

    pub(crate) fn handle_timeout(
        &mut self,
        clock @ (now, wall): (Instant, u64),
        links: &mut Links,
    ) {
        if self.next_sweep <= now {
            self.next_sweep = now + SWEEP_INTERVAL;
            self.catalogue.expire(wall / 1000);
        }
        self.with_watch(clock, links, Watch::handle_timeout);
    }
}

/// Sends a request's one answer.
pub(crate) fn reply(now: Instant, links: &mut Links, (link, request): (LinkId, u64), reply: Reply) {
    let lane = if matches!(reply, Reply::Done | Reply::Refused { .. }) {
        Lane::Control
    } else {
        Lane::Bulk
    };
    send(now, links, (link, lane), DirectoryMessage::Reply { request, reply: reply.into() });
}

/// Tells a member that its report was not taken.
pub(crate) fn refuse(
    now: Instant,
    links: &mut Links,
    link: LinkId,
    channel: ChannelId,
    why: DirectoryError,
) {
    send(
        now,
        links,
        (link, Lane::Control),
        DirectoryMessage::ToMember { channel, message: ToMember::Refused { why } },
    );
}

impl fmt::Debug for Directory {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Directory").field("stats", &self.stats).finish_non_exhaustive()
    }
}
