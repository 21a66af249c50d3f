//! A channel's streams, and the indexes that say which of them need attention.
//!
//! A stream is changed only through [`Streams::update`], which keeps the indexes true. Nothing on
//! the path of a message scans the table.

use alloc::{
    boxed::Box,
    collections::{BTreeMap, BTreeSet, VecDeque},
    vec::Vec,
};
use core::{ops::Bound, time::Duration};

use tracing::debug;

use super::{
    epoch_conflict::EpochConflicts,
    epoch_index::{EpochIndex, KnownEpoch},
    key_usage::KeyUsage,
    neighbour::{Neighbour, Role},
    read_cursor::Reading,
    stream::Stream,
};
use crate::{
    base::{
        identity::PeerId,
        ids::Epoch,
        time::{Deadlines, Instant, earliest},
    },
    link::{Lane, Remote},
    model::config::Config,
    wire::{
        bundle::Origin,
        packet::LinkId,
        relay::{Fingerprint, Record},
    },
};

/// News is collected for this long, so that one digest covers many bundles.
const DIGEST_INTERVAL: Duration = Duration::from_millis(200);
/// How many origins a stranger is shown.
const RECENT: usize = 8;
/// How long a full table is taken to have nothing that may be forgotten, after a look at all of it.
const STAYS_FULL: Duration = Duration::from_secs(1);
/// How many places in a full table a key is sure of: half of them, within these bounds.
const LEAST_SHARE: usize = 4;
const GREATEST_SHARE: usize = 16;
/// What all streams may keep of expired messages for the rule. A little is kept in any case.
const MAX_CONTEXT: usize = 16 << 20;
const SMALL_CONTEXT: usize = 2048;

pub struct Streams {
    config: Config,
    table: BTreeMap<Origin, Box<Stream>>,
    pub key_usage: KeyUsage,
    pub muted: BTreeSet<PeerId>,
    pub epoch_index: EpochIndex,
    /// A neighbour's place here is its seat in every stream.
    pub neighbours: Vec<Neighbour>,
    pub conflicts: EpochConflicts,
    timers: Deadlines<Origin>,
    /// When the oldest thing in each stream came.
    ages: Deadlines<Origin>,
    /// The same for what the application has not read.
    unread_ages: Deadlines<Origin>,
    /// The streams that want the channel searched, and since when.
    pub to_search: VecDeque<(Instant, Origin)>,
    news: BTreeSet<Origin>,
    recent: VecDeque<Origin>,
    digests_due: Option<Instant>,
    readable: VecDeque<Origin>,
    cost: u64,
    context_cost: usize,
    /// Until when the table is known to have nothing that may be forgotten.
    full_until: Instant,
    /// Whether something may be waiting to be sent.
    pub needs_poll: bool,
}

impl Streams {
    pub fn new(config: Config) -> Self {
        Self {
            epoch_index: EpochIndex::new(config.max_origins),
            config,
            table: BTreeMap::new(),
            key_usage: KeyUsage::default(),
            muted: BTreeSet::new(),
            neighbours: Vec::new(),
            conflicts: EpochConflicts::default(),
            timers: Deadlines::new(),
            ages: Deadlines::new(),
            unread_ages: Deadlines::new(),
            to_search: VecDeque::new(),
            news: BTreeSet::new(),
            recent: VecDeque::new(),
            digests_due: None,
            readable: VecDeque::new(),
            cost: 0,
            context_cost: 0,
            full_until: Instant::ZERO,
            needs_poll: false,
        }
    }

    pub fn get(&self, origin: Origin) -> Option<&Stream> {
        self.table.get(&origin).map(|stream| &**stream)
    }

    pub fn after(&self, start: Bound<Origin>) -> impl Iterator<Item = &Stream> {
        self.table.range((start, Bound::Unbounded)).map(|(_, stream)| &**stream)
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
        self.epoch_index.from(start).filter_map(move |(_, known)| match known {
            KnownEpoch::Record(kept) => Some(kept.record),
            KnownEpoch::Stream(origin) => {
                self.get(origin).filter(|stream| self.has_ended(now, stream))?.record()
            }
        })
    }

    pub fn seat(&self, link: LinkId) -> Option<usize> {
        self.neighbours.iter().position(|neighbour| neighbour.remote.link == link)
    }

    pub fn count(&self) -> usize {
        self.table.len()
    }

    pub fn cost(&self) -> u64 {
        self.cost
    }

    /// The streams that last had news.
    pub fn recent(&self) -> impl Iterator<Item = &Stream> {
        self.recent.iter().filter_map(|&origin| self.get(origin))
    }

    fn streams_of(&self, peer: PeerId) -> impl Iterator<Item = &Stream> {
        let first = Bound::Included(Origin { peer, epoch: Epoch([0; 8]) });
        self.after(first).take_while(move |stream| stream.origin.peer == peer)
    }

    pub fn epochs_of(&self, peer: PeerId) -> impl Iterator<Item = Origin> {
        self.streams_of(peer).map(|stream| stream.origin)
    }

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

    /// Forgets a stream that is no longer needed, if one more would not fit otherwise. Returns whether it does.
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
        let surplus = greediest.and_then(|peer| self.streams_of(peer).find(may_go));
        let untrusted = || {
            let streams = self.after(Bound::Unbounded).filter(|stream| !stream.is_trusted);
            streams.take_while(|_| is_for_trusted).find(may_go)
        };
        surplus.or_else(untrusted).map(|stream| stream.origin)
    }

    /// Returns whether there was room.
    pub fn insert(&mut self, now: Instant, mut stream: Stream) -> bool {
        let peer = stream.origin.peer;
        if !self.make_room(now) {
            let may_displace = self.may_displace(peer, stream.is_trusted);
            match may_displace.then(|| self.displaceable(stream.is_trusted)).flatten() {
                Some(displaced) => self.forget(displaced),
                None => return false,
            }
        }
        self.key_usage.add_epoch(peer);
        stream.mute.set(now, self.muted.contains(&peer), &[], None);
        let earlier = self.epochs_of(stream.origin.peer).next();
        if let Some(earlier) = earlier {
            self.conflicts.watch(earlier);
        }
        for neighbour in &mut self.neighbours {
            stream.add_neighbour(neighbour);
            // To make room for this origin it may forget another, and then be sent that one again.
            neighbour.repeats_allowed += 1;
        }
        if let Some(past) = self.epoch_index.add_stream(stream.fingerprint, stream.origin) {
            stream.resume_from(past, &self.neighbours);
        }
        self.table.insert(stream.origin, Box::new(stream));
        true
    }

    /// Whether a stream's record can take its place.
    fn may_forget(&self, now: Instant, stream: &Stream) -> bool {
        // Its header is what shows a neighbour that is behind how much it has missed.
        let is_needed = !stream.is_idle()
            || stream.send_cursors.iter().any(|cursor| cursor.next_to_send < stream.log.next());
        // A neighbour that stays behind, or claims what it never sends, cannot keep it for good.
        let is_stale = stream.silence(now) >= 2 * self.config.log_age
            && (stream.cost() == 0 || stream.held_back.is_timed())
            && !stream.gap.is_stuck();
        !stream.is_own() && !stream.is_readable() && (is_stale || !is_needed)
    }

    /// Forgets the stream that has been silent longest, of those that may be. Returns whether there was one.
    fn forget_idle(&mut self, now: Instant) -> bool {
        let greediest = self.key_usage.epochs.greediest_over(self.share());
        let is_near =
            |peer| self.neighbours.iter().any(|neighbour| neighbour.remote.peer() == peer);
        let candidates = self.table.values().filter(|stream| self.may_forget(now, stream));
        // A neighbour is likely to speak again, so it goes last.
        let stalest = candidates.max_by_key(|stream| {
            let peer = stream.origin.peer;
            (Some(peer) == greediest, !is_near(peer), stream.silence(now))
        });
        let Some(origin) = stalest.map(|stream| stream.origin) else {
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
        for timers in [&mut self.timers, &mut self.ages, &mut self.unread_ages] {
            timers.set(origin, None);
        }
        if self.epochs_of(origin.peer).nth(1).is_none() {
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
        let mut epochs: Vec<_> = holding.map(|stream| (stream.active.0, stream.origin)).collect();
        epochs.sort_unstable();
        for (_, origin) in epochs {
            while is_over(self) && self.update(now, origin, Stream::drop_oldest) == Some(true) {}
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
        let before = (stream.deadline(), stream.oldest(), stream.oldest_unread());
        let old_cost = stream.cost();
        self.context_cost -= stream.context_cost();
        let result = change(stream);
        while stream.cost() > self.config.origin_log_bytes as u64 && stream.drop_oldest() {}
        stream.settle(now, &mut self.neighbours, self.config.log_age);
        if self.context_cost > MAX_CONTEXT && stream.context_cost() > SMALL_CONTEXT {
            debug!(origin = ?origin.peer, "dropped what was kept for the rule: too much");
            stream.log.drop_context();
            stream.values.drop_context();
        }
        let new_cost = stream.cost();
        if new_cost != old_cost
            && let Some(account) = self.key_usage.get_mut(origin.peer)
        {
            account.cost = account.cost + new_cost - old_cost;
            self.cost = self.cost + new_cost - old_cost;
        }
        self.context_cost += stream.context_cost();

        // A timer that has fired is no longer in the table, even if its time has not changed.
        if before.0 != stream.deadline() || before.0.is_some_and(|at| at <= now) {
            self.timers.set(origin, stream.deadline());
        }
        if before.1 != stream.oldest() {
            self.ages.set(origin, stream.oldest());
        }
        if before.2 != stream.oldest_unread() {
            self.unread_ages.set(origin, stream.oldest_unread());
        }
        if stream.gap.wants_search() && !core::mem::replace(&mut stream.is_queued_for_search, true)
        {
            self.to_search.push_back((now, origin));
        }
        if stream.has_news() && self.news.insert(origin) {
            self.digests_due.get_or_insert(now + DIGEST_INTERVAL);
        }
        if !stream.queued && stream.is_readable() {
            stream.queued = true;
            self.readable.push_back(origin);
        }
        for (seat, neighbour) in self.neighbours.iter_mut().enumerate() {
            self.needs_poll |= !neighbour.queued.is_empty();
            for lane in [Lane::Control, Lane::Unreliable, Lane::Bulk] {
                let may_send = neighbour.is_synced || lane == Lane::Control;
                if may_send
                    && !stream.send_cursors[seat].queued[lane as usize]
                    && stream.has_due(seat, lane)
                {
                    stream.send_cursors[seat].queued[lane as usize] = true;
                    neighbour.turns[lane as usize].push_back(origin);
                    self.needs_poll = true;
                }
            }
        }
        Some(result)
    }

    /// Changes every stream. It is for a change of neighbours, which is rare.
    pub fn update_all(&mut self, now: Instant, mut change: impl FnMut(&mut Stream)) {
        for origin in self.table.keys().copied().collect::<Vec<_>>() {
            self.update(now, origin, &mut change);
        }
    }

    pub fn add_neighbour(&mut self, now: Instant, remote: Remote, role: Role) {
        let mut neighbour = Neighbour::new(now, remote, role, self.table.len());
        for stream in self.table.values_mut() {
            stream.add_neighbour(&mut neighbour);
        }
        self.neighbours.push(neighbour);
        self.needs_poll = true;
    }

    pub fn remove_neighbour(&mut self, now: Instant, seat: usize) {
        self.neighbours.remove(seat);
        self.update_all(now, |stream| stream.remove_neighbour(seat));
    }

    /// What `take` gets from the next stream that has something for `seat` on `lane`.
    pub fn take_turn<T>(
        &mut self,
        now: Instant,
        seat: usize,
        lane: Lane,
        mut take: impl FnMut(&mut Stream) -> Option<T>,
    ) -> Option<T> {
        loop {
            let origin = self.neighbours[seat].turns[lane as usize].pop_front()?;
            let taken = self.update(now, origin, |stream| {
                stream.send_cursors[seat].queued[lane as usize] = false;
                take(stream)
            });
            if let Some(taken) = taken.flatten() {
                return Some(taken);
            }
        }
    }

    pub fn is_readable(&self) -> bool {
        !self.readable.is_empty()
    }

    /// What the application gets next. Origins take turns, a bundle at a time.
    pub fn read(&mut self, now: Instant) -> Option<Reading> {
        loop {
            let origin = self.readable.pop_front()?;
            let reading = self.update(now, origin, |stream| {
                stream.queued = false;
                stream.read()
            });
            if let Some(reading) = reading.flatten() {
                return Some(reading);
            }
        }
    }

    /// When the oldest thing came that may be dropped for its age.
    fn oldest(&self) -> Option<Instant> {
        self.ages.first()
    }

    /// Whether `drop_oldest` would make room.
    pub fn can_drop(&self) -> bool {
        self.ages.first().or(self.unread_ages.first()).is_some()
    }

    /// What the application has read goes before what it has not.
    pub fn drop_oldest(&mut self, now: Instant) {
        let origin = self.ages.keys().chain(self.unread_ages.keys()).next();
        origin.and_then(|origin| self.update(now, origin, Stream::drop_oldest));
    }

    fn expiry(&self) -> Option<Instant> {
        // A second's grace lets one wake-up drop many bundles.
        self.oldest().map(|oldest| oldest + self.config.log_age + Duration::from_secs(1))
    }

    pub fn deadline(&self) -> Option<Instant> {
        earliest([self.timers.first(), self.digests_due, self.expiry()])
    }

    /// Brings the next round of digests forward.
    pub fn hurry_digests(&mut self, now: Instant) {
        self.digests_due = self.digests_due.and(Some(now));
        self.handle_timeout(now);
    }

    pub fn handle_timeout(&mut self, now: Instant) {
        for (_, origin) in self.timers.take_due(now) {
            self.update(now, origin, |_| ());
        }
        if self.digests_due.take_if(|at| *at <= now).is_some() {
            for origin in core::mem::take(&mut self.news) {
                self.update(now, origin, Stream::spread_news);
                if !self.recent.contains(&origin) {
                    self.recent.truncate(RECENT - 1);
                    self.recent.push_front(origin);
                }
            }
        }
        while self.oldest().is_some_and(|oldest| oldest + self.config.log_age <= now) {
            self.drop_oldest(now);
        }
    }
}
