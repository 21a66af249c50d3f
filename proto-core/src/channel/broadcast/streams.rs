//! The table of a channel's streams: which may enter it, which leave it, and how one is changed.
//!
//! A stream is changed only through [`Streams::update`], which keeps the
//! [indexes](super::stream_indexes) true. Nothing on the path of a message scans the table.

use alloc::{boxed::Box, collections::BTreeSet, vec::Vec};
use core::{ops::Bound, time::Duration};

use tracing::debug;

use super::{
    epoch_conflict::EpochConflicts,
    epoch_index::{EpochIndex, KnownEpoch},
    key_usage::KeyUsage,
    neighbour::{Neighbour, Role},
    neighbour_index::{NeighbourIndex, indexed},
    read_cursor::Reading,
    stream::{
        Stream,
        sending::{self, Audience},
        settle::settle,
    },
    stream_indexes::StreamIndexes,
};
use crate::{
    base::{
        identity::PeerId,
        ids::Epoch,
        keyed_map::{HashKey, KeyedMap},
        time::{Instant, earliest},
    },
    link::{Lane, Remote},
    model::config::Config,
    wire::{
        broadcast::{Digest, Fingerprint, Record},
        bundle::Origin,
        guard::Cut,
        packet::LinkId,
    },
};

/// A second's grace before what has expired is dropped lets one wake-up drop many bundles.
const EXPIRY_GRACE: Duration = Duration::from_secs(1);
/// How long a full table is taken to have nothing that may be forgotten, after a look at all of it.
const STAYS_FULL: Duration = Duration::from_secs(1);
/// How many places in a full table a key is sure of: half of them, within these bounds.
const LEAST_SHARE: usize = 4;
const GREATEST_SHARE: usize = 16;
/// What all streams may keep of expired messages for the rule. A little is kept in any case.
const MAX_CONTEXT: usize = 16 << 20;
const SMALL_CONTEXT: usize = 2048;

/// Every stream of one channel, and the neighbours that they share.
pub struct Streams {
    config: Config,
    table: KeyedMap<Origin, Box<Stream>>,
    pub key_usage: KeyUsage,
    /// The keys that the application has muted, whether or not they have a stream.
    pub muted: BTreeSet<PeerId>,
    pub epoch_index: EpochIndex,
    /// A neighbour's place here is its [`NeighbourIndex`] in every stream.
    pub neighbours: Vec<Neighbour>,
    pub conflicts: EpochConflicts,
    pub indexes: StreamIndexes,
    /// The sum of [`Stream::cost`].
    cost: u64,
    /// The sum of [`Stream::context_cost`].
    context_cost: usize,
    /// Until when the table is known to have nothing that may be forgotten.
    full_until: Instant,
    /// The origins whose deferred checks have failed, each with its last message that is covered.
    pub badly_signed: Vec<Cut>,
    /// Whether something may be waiting to be sent.
    pub needs_poll: bool,
}

impl Streams {
    pub fn new(config: Config, hash_key: HashKey) -> Self {
        Self {
            epoch_index: EpochIndex::new(config.max_origins),
            config,
            table: KeyedMap::new(hash_key),
            key_usage: KeyUsage::default(),
            muted: BTreeSet::new(),
            neighbours: Vec::new(),
            conflicts: EpochConflicts::default(),
            indexes: StreamIndexes::new(),
            cost: 0,
            context_cost: 0,
            full_until: Instant::ZERO,
            badly_signed: Vec::new(),
            needs_poll: false,
        }
    }

    pub fn get(&self, origin: Origin) -> Option<&Stream> {
        self.table.get(&origin).map(|stream| &**stream)
    }

    /// Every stream, in the order of their origins.
    pub fn iter(&self) -> impl Iterator<Item = &Stream> {
        self.table.iter().map(|(_, stream)| &**stream)
    }

    pub fn by_fingerprint(&self, epoch: Fingerprint) -> Option<&Stream> {
        match self.epoch_index.get(epoch)? {
            KnownEpoch::Stream(origin) => self.get(origin),
            KnownEpoch::Record(_) => None,
        }
    }

    pub fn has_ended(&self, now: Instant, stream: &Stream) -> bool {
        stream.has_ended(now, self.config.log_age)
    }

    pub fn log_age(&self) -> Duration {
        self.config.log_age
    }

    /// A record of each epoch that has ended, whether or not it has a stream.
    pub fn records_from(
        &self,
        now: Instant,
        start: Bound<Fingerprint>,
    ) -> impl Iterator<Item = Record> {
        self.epoch_index.iter_from(start).filter_map(move |(_, known)| match known {
            KnownEpoch::Record(kept) => Some(kept.record),
            KnownEpoch::Stream(origin) => {
                self.get(origin).filter(|stream| self.has_ended(now, stream))?.record()
            }
        })
    }

    pub fn neighbour_on(&self, link: LinkId) -> Option<NeighbourIndex> {
        self.neighbours
            .iter()
            .position(|neighbour| neighbour.remote.link == link)
            .map(NeighbourIndex)
    }

    pub fn neighbour_with_key(&self, peer: PeerId) -> Option<NeighbourIndex> {
        self.neighbours
            .iter()
            .position(|neighbour| neighbour.remote.peer() == peer)
            .map(NeighbourIndex)
    }

    pub fn count(&self) -> usize {
        self.table.len()
    }

    pub fn cost(&self) -> u64 {
        self.cost
    }

    /// The streams that last had news.
    pub fn recent(&self) -> impl Iterator<Item = &Stream> {
        self.indexes.recent.iter().filter_map(|&origin| self.get(origin))
    }

    /// The streams of one key, in the order of their epochs.
    pub fn streams_of(&self, peer: PeerId) -> impl Iterator<Item = &Stream> {
        let first = Origin { peer, epoch: Epoch([0; 8]) };
        let from_first = self.table.range(first..).map(|(_, stream)| &**stream);
        from_first.take_while(move |stream| stream.origin.peer == peer)
    }

    /// The origins of one key's streams, in a list of their own so that the streams can be changed.
    pub fn epochs_of(&self, peer: PeerId) -> Vec<Origin> {
        self.streams_of(peer).map(|stream| stream.origin).collect()
    }

    /// How many places in a full table a key is sure of.
    fn share(&self) -> usize {
        (self.config.max_origins / 2).clamp(LEAST_SHARE, GREATEST_SHARE)
    }

    pub fn has_used_share(&self, peer: PeerId) -> bool {
        self.key_usage.epochs.count(peer) >= self.share()
    }

    /// Whether a new origin would be refused.
    pub fn is_full(&self, now: Instant) -> bool {
        !self.has_room() && now < self.full_until
    }

    /// Whether one more stream fits without another being forgotten.
    pub fn has_room(&self) -> bool {
        self.table.len() <= self.config.max_origins
    }

    /// Forgets a stream that is no longer needed, if one more would not fit otherwise. Returns
    /// whether one more fits.
    pub fn make_room(&mut self, now: Instant) -> bool {
        self.has_room() || (!self.is_full(now) && self.forget_idle(now))
    }

    /// Whether a new epoch of `peer` may take the place of a stream that is still in use.
    pub fn may_displace(&self, peer: PeerId, is_trusted: bool) -> bool {
        !self.has_used_share(peer)
            && (is_trusted || self.key_usage.epochs.greediest_over(self.share()).is_some())
    }

    /// A stream of the key that is furthest over its share, or else of one that may be made up.
    fn displaceable(&self, is_for_trusted: bool) -> Option<Origin> {
        let may_go = |stream: &&Stream| !stream.is_own() && !stream.is_readable();
        let greediest = self.key_usage.epochs.greediest_over(self.share());
        if let Some(surplus) = greediest.and_then(|peer| self.streams_of(peer).find(may_go)) {
            return Some(surplus.origin);
        }
        if !is_for_trusted {
            return None;
        }
        let untrusted = self.iter().filter(|stream| !stream.is_trusted).find(may_go)?;
        Some(untrusted.origin)
    }

    /// Adds a stream, in the place of another if need be. Returns whether there was room.
    pub fn insert(&mut self, now: Instant, mut stream: Stream) -> bool {
        let peer = stream.origin.peer;
        if !self.make_room(now) {
            if !self.may_displace(peer, stream.is_trusted) {
                return false;
            }
            let Some(displaced) = self.displaceable(stream.is_trusted) else { return false };
            self.forget(displaced);
        }
        self.key_usage.add_epoch(peer);
        stream.mute.set(now, self.muted.contains(&peer), &[], None);
        let earlier = self.streams_of(peer).next().map(|earlier| earlier.origin);
        if let Some(earlier) = earlier {
            self.conflicts.watch(earlier);
        }
        for neighbour in &mut self.neighbours {
            stream.add_neighbour(neighbour);
            // To make room for this origin the neighbour may forget another, and be sent that
            // again.
            neighbour.repeats_allowed += 1;
        }
        if let Some(past) = self.epoch_index.add_stream(stream.fingerprint, stream.origin) {
            stream.resume_from(past, &self.neighbours);
        }
        debug!(origin = ?peer, epoch = %stream.origin.epoch, "began a stream");
        self.table.insert(stream.origin, Box::new(stream));
        true
    }

    /// Whether a stream's record can take its place.
    fn may_forget(&self, now: Instant, stream: &Stream) -> bool {
        // The stream's header is what shows a neighbour that is behind how much it has missed.
        let is_needed = !stream.is_idle()
            || stream.send_cursors.iter().any(|cursor| cursor.next_to_send < stream.log.next());
        // A neighbour that stays behind, or claims what it never sends, cannot keep it for good.
        let is_stale = stream.silence(now) >= 2 * self.config.log_age
            && (stream.cost() == 0 || stream.held_back.is_timed())
            && !stream.gap.is_stuck();
        !stream.is_own() && !stream.is_readable() && (is_stale || !is_needed)
    }

    /// Forgets the stream that has been silent longest, of those that may be. Returns whether there
    /// was one.
    fn forget_idle(&mut self, now: Instant) -> bool {
        let greediest = self.key_usage.epochs.greediest_over(self.share());

        let candidates = self.iter().filter(|stream| self.may_forget(now, stream));
        // A neighbour is likely to speak again, so it goes last.
        let stalest = candidates.max_by_key(|stream| {
            let peer = stream.origin.peer;
            let is_greediest = Some(peer) == greediest;
            let is_distant = self.neighbour_with_key(peer).is_none();
            (is_greediest, is_distant, stream.silence(now))
        });
        let Some(origin) = stalest.map(|stream| stream.origin) else {
            debug!(
                streams = self.count(),
                "the table of streams is full, and none may be forgotten"
            );
            self.full_until = now + STAYS_FULL;
            return false;
        };
        self.forget(origin);
        true
    }

    /// Replaces a stream by its record.
    fn forget(&mut self, origin: Origin) {
        let Some(stream) = self.table.remove(&origin) else { return };
        self.key_usage.remove_epoch(origin.peer, stream.cost());
        debug!(origin = ?origin.peer, epoch = %origin.epoch, "keeping only a record of an epoch");
        self.epoch_index.remove(stream.fingerprint);
        if let Some(past) = stream.to_past() {
            self.epoch_index.add_record(past, !self.has_used_share(origin.peer));
        }
        for (cursor, neighbour) in stream.send_cursors.iter().zip(&mut self.neighbours) {
            neighbour.reserved -= cursor.counted_reserve;
            // What a neighbour has shown must not go with the stream.
            if cursor.has.next > stream.owed_from() {
                self.epoch_index.want(stream.fingerprint);
                neighbour.unknown.note(origin, cursor.has.next);
                neighbour.unknown.ask(origin);
                self.needs_poll = true;
            }
        }
        self.cost -= stream.cost();
        self.context_cost -= stream.context_cost();
        self.indexes.on_forgotten(origin);
        if self.streams_of(origin.peer).nth(1).is_none() {
            self.conflicts.forget(origin.peer);
        }
    }

    /// Keeps the logs of all of a key's epochs to twice what one may hold, from the longest silent.
    pub fn trim_logs_of(&mut self, now: Instant, peer: PeerId) {
        let most = 2 * self.config.origin_log_bytes as u64;
        let is_over =
            |streams: &Self| streams.key_usage.get(peer).is_some_and(|account| account.cost > most);
        if !is_over(self) {
            return;
        }
        debug!(origin = ?peer, "dropping the logs of a key's older epochs: they hold too much");
        let holding = self.streams_of(peer).filter(|stream| stream.cost() > 0 && !stream.is_own());
        let mut epochs: Vec<_> =
            holding.map(|stream| (stream.last_active.at, stream.origin)).collect();
        epochs.sort_unstable();
        for (_, origin) in epochs {
            while is_over(self) {
                let has_dropped = self.update(now, origin, Stream::drop_oldest);
                if has_dropped != Some(true) {
                    break;
                }
            }
        }
    }

    /// Changes a stream, if there is one, and draws every consequence.
    pub fn update<T>(
        &mut self,
        now: Instant,
        origin: Origin,
        change: impl FnOnce(&mut Stream) -> T,
    ) -> Option<T> {
        let stream = self.table.get_mut(&origin)?;
        let old_cost = stream.cost();
        self.context_cost -= stream.context_cost();
        let result = change(stream);
        while stream.cost() > self.config.origin_log_bytes as u64 {
            if !stream.drop_oldest() {
                break;
            }
        }
        settle(now, stream, &mut self.neighbours, self.config.log_age);
        if let Some(doubt_from) =
            stream.deferred_checks.as_mut().and_then(|checks| checks.take_failure())
        {
            self.badly_signed.push(Cut { origin, through: doubt_from - 1 });
            self.needs_poll = true;
        }
        if self.context_cost > MAX_CONTEXT && stream.context_cost() > SMALL_CONTEXT {
            debug!(origin = ?origin.peer, "dropped what was kept for the rule: too much");
            stream.log.drop_rule_context();
            stream.values.drop_rule_context();
        }
        let new_cost = stream.cost();
        if new_cost != old_cost
            && let Some(account) = self.key_usage.get_mut(origin.peer)
        {
            account.cost = account.cost + new_cost - old_cost;
            self.cost = self.cost + new_cost - old_cost;
        }
        self.context_cost += stream.context_cost();

        self.indexes.on_changed(now, stream);
        if queue_turns(stream, &mut self.neighbours) {
            self.needs_poll = true;
        }
        Some(result)
    }

    /// Changes every stream of one key.
    pub fn update_epochs_of(
        &mut self,
        now: Instant,
        peer: PeerId,
        mut change: impl FnMut(&mut Stream),
    ) {
        for origin in self.epochs_of(peer) {
            self.update(now, origin, &mut change);
        }
    }

    /// Changes every stream. This is for a change of neighbours or rules, which is rare.
    pub fn update_all(&mut self, now: Instant, mut change: impl FnMut(&mut Stream)) {
        let origins: Vec<_> = self.table.keys().collect();
        for origin in origins {
            self.update(now, origin, &mut change);
        }
    }

    pub fn add_neighbour(&mut self, now: Instant, remote: Remote, role: Role) {
        let mut neighbour = Neighbour::new(now, remote, role, self.table.len());
        self.table.change_each(|_, stream| stream.add_neighbour(&mut neighbour));
        self.neighbours.push(neighbour);
        self.needs_poll = true;
    }

    pub fn remove_neighbour(&mut self, now: Instant, neighbour: NeighbourIndex) {
        self.neighbours.remove(neighbour.0);
        self.update_all(now, |stream| stream.remove_neighbour(neighbour));
    }

    /// What `take` gets from the next stream that has something for `neighbour` on `lane`.
    pub fn take_turn<T>(
        &mut self,
        now: Instant,
        neighbour: NeighbourIndex,
        lane: Lane,
        mut take: impl FnMut(&mut Stream) -> Option<T>,
    ) -> Option<T> {
        loop {
            let origin = self.neighbours[neighbour].turns[lane].pop_front()?;
            let taken = self.update(now, origin, |stream| {
                stream.send_cursors[neighbour].is_queued[lane] = false;
                take(stream)
            });
            if let Some(taken) = taken.flatten() {
                return Some(taken);
            }
        }
    }

    /// The next digest that `neighbour` is owed. Taking one has no consequence for its stream.
    pub fn take_digest(&mut self, neighbour: NeighbourIndex) -> Option<Digest> {
        loop {
            let origin = self.neighbours[neighbour].turns[Lane::Control].pop_front()?;
            if let Some(stream) = self.table.get_mut(&origin) {
                stream.send_cursors[neighbour].is_queued[Lane::Control] = false;
                return Some(sending::take_digest(stream, neighbour));
            }
        }
    }

    pub fn is_readable(&self) -> bool {
        !self.indexes.readable.is_empty()
    }

    /// What the application gets next. Origins take turns, a bundle at a time.
    pub fn read(&mut self, now: Instant) -> Option<Reading> {
        loop {
            let origin = self.indexes.readable.pop_front()?;
            let reading = self.update(now, origin, |stream| {
                stream.is_queued_for_reading = false;
                stream.read()
            });
            if let Some(reading) = reading.flatten() {
                return Some(reading);
            }
        }
    }

    /// When the oldest thing came that may be dropped for its age.
    fn oldest(&self) -> Option<Instant> {
        self.indexes.ages.first()
    }

    /// Whether `drop_oldest` would make room.
    pub fn can_drop(&self) -> bool {
        self.indexes.ages.first().is_some() || self.indexes.unread_ages.first().is_some()
    }

    /// Drops the oldest thing in any stream. What the application has read goes before what it has
    /// not.
    pub fn drop_oldest(&mut self, now: Instant) {
        let origin = self.indexes.ages.keys().chain(self.indexes.unread_ages.keys()).next();
        if let Some(origin) = origin {
            self.update(now, origin, Stream::drop_oldest);
        }
    }

    fn expiry(&self) -> Option<Instant> {
        self.oldest().map(|oldest| oldest + self.config.log_age + EXPIRY_GRACE)
    }

    pub fn deadline(&self) -> Option<Instant> {
        let StreamIndexes { timers, news, news_for_partners, .. } = &self.indexes;
        earliest([timers.first(), news.due, news_for_partners.due, self.expiry()])
    }

    /// Brings the next round of digests forward.
    pub fn hurry_digests(&mut self, now: Instant) {
        if let Some(due) = &mut self.indexes.news.due {
            *due = now;
        }
        self.handle_timeout(now);
    }

    pub fn handle_timeout(&mut self, now: Instant) {
        for (_, origin) in self.indexes.timers.take_due(now) {
            // Settling the stream is what runs its timers.
            self.update(now, origin, |_| ());
        }
        for origin in self.indexes.news.take_due(now) {
            self.update(now, origin, |stream| sending::spread_news(stream, Audience::Neighbours));
            self.indexes.add_recent(origin);
            if self.neighbours.iter().any(|neighbour| neighbour.role == Role::Partner) {
                self.indexes.news_for_partners.add(now, origin);
            }
        }
        for origin in self.indexes.news_for_partners.take_due(now) {
            self.update(now, origin, |stream| sending::spread_news(stream, Audience::Partners));
        }
        while self.oldest().is_some_and(|oldest| oldest + self.config.log_age <= now) {
            self.drop_oldest(now);
        }
    }
}

/// Gives `stream` a turn on each lane of each neighbour for which it has something. Returns whether
/// it gave any, or a neighbour has a message queued.
fn queue_turns(stream: &mut Stream, neighbours: &mut [Neighbour]) -> bool {
    let mut needs_poll = false;
    for (index, neighbour) in indexed(neighbours) {
        if !neighbour.queued.is_empty() {
            needs_poll = true;
        }
        for lane in [Lane::Control, Lane::Unreliable, Lane::Bulk] {
            let may_send = neighbour.is_synced || lane == Lane::Control;
            if may_send
                && !stream.send_cursors[index].is_queued[lane]
                && sending::has_due(stream, index, lane)
            {
                stream.send_cursors[index].is_queued[lane] = true;
                neighbour.turns[lane].push_back(stream.origin);
                needs_poll = true;
            }
        }
    }
    needs_poll
}
