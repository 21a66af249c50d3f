//! All that a member knows of one origin's epoch: the log, and everyone's place in it.

use alloc::vec::Vec;
use core::time::Duration;

use bytes::Bytes;
use tracing::debug;

use super::{
    delivery::{Cursor, Reading},
    feed::{Due, Feed, Mark},
    log::{Log, Verified},
    pressure::Pressure,
    redundancy::Sources,
    repair::Repair,
};
use crate::{
    Event, Instant, Message, PeerId,
    arena::Arena,
    channel::Rules,
    identity::{Signature, Verifier},
    link::Lane,
    time::earliest,
    wire::{
        bundle::{LatestHeader, Origin},
        relay::{Digest, RelayMessage, Wish},
    },
};

/// The newest value of the latest class.
pub struct Latest {
    pub arrived: Instant,
    pub signature: Signature,
    pub payload: Bytes,
    pub hops: u8,
    pub unread: bool,
}

pub struct Stream {
    pub origin: Origin,
    pub verifier: Verifier,
    rules: Rules,
    /// The last message that may be taken, and the first bundle in the log that goes beyond it.
    limit: (u64, u64),
    /// Whether a bundle has been dropped for that.
    pub has_refused: bool,
    pub log: Log,
    /// The number of the newest latest value, which outlives the value.
    pub latest_seq: u64,
    pub latest: Option<Latest>,
    /// Holds that value, if it came from a neighbour.
    pub arena: Arena,
    /// For the member's own stream, the last header that is safely handed on.
    pub handed_on: Option<Verified>,
    /// `None` for the member's own stream.
    pub reader: Option<Cursor>,
    /// One for each neighbour, by seat.
    pub feeds: Vec<Feed>,
    pub sources: Sources,
    pub repair: Repair,
    pub pressure: Pressure,
    /// When it last had anything new, and how old that was then.
    pub active: (Instant, Duration),
    /// Where it stood at the last round of digests.
    digested: Mark,
    /// Whether it is waiting for its turn to be read.
    pub queued: bool,
}

impl Stream {
    pub fn new(now: Instant, origin: Origin, verifier: Verifier, rules: Rules) -> Self {
        let log = Log::default();
        Self {
            origin,
            verifier,
            rules,
            limit: (u64::MAX, u64::MAX),
            has_refused: false,
            reader: Some(Cursor::at_end(&log)),
            log,
            latest_seq: 0,
            latest: None,
            arena: Arena::default(),
            handed_on: None,
            feeds: Vec::new(),
            sources: Sources::default(),
            repair: Repair::default(),
            pressure: Pressure::default(),
            active: (now, Duration::ZERO),
            digested: Mark::default(),
            queued: false,
        }
    }

    /// Starts a newcomer after `header`, owing it nothing before.
    pub fn start_after(&mut self, header: Verified) {
        self.log.restart_after(header);
        self.reader = Some(Cursor::at_end(&self.log));
    }

    /// What is beyond the limit stays in the log, as evidence, and is neither read nor relayed.
    pub fn set_limit(&mut self, limit: u64) {
        if self.is_own() {
            return;
        }
        if limit > self.limit.0 && core::mem::take(&mut self.has_refused) {
            (0..self.feeds.len()).for_each(|seat| self.sources.rewind(seat));
        }
        self.limit = (limit, self.log.first_beyond(limit).unwrap_or(u64::MAX));
        self.latest.take_if(|_| limit < u64::MAX);
    }

    pub fn set_rules(&mut self, rules: Rules) {
        if core::mem::replace(&mut self.rules, rules).redundancy_lists != rules.redundancy_lists
            && !self.is_own()
        {
            (0..self.feeds.len()).for_each(|seat| self.sources.ask(seat));
        }
    }

    /// Checks what neighbours showed before we had the bundle that has just come.
    pub fn compare_chains(&mut self) {
        let next = self.log.next();
        for feed in &mut self.feeds {
            if let Some((_, chain)) =
                feed.chain.take_if(|(position, _)| *position <= next).filter(|it| it.0 == next)
            {
                feed.owes_header =
                    feed.owes_header.or((self.log.chain(next) != Some(chain)).then_some(next));
            }
        }
    }

    fn due(&self, seat: usize) -> Option<Due> {
        let feed = &self.feeds[seat];
        feed.due(&self.log).filter(|_| feed.cursor < self.limit.1)
    }

    pub fn add_seat(&mut self, peer: PeerId) {
        // A latest value is never sent again, so a new neighbour starts with the next.
        let mut feed = Feed::default();
        feed.latest_sent = self.latest_seq;
        if peer == self.origin.peer {
            feed.stop_unless_asked();
        }
        self.feeds.push(feed);
        self.sources.add_seat();
    }

    pub fn remove_seat(&mut self, seat: usize) {
        self.feeds.remove(seat);
        self.sources.remove_seat(seat);
        self.repair.remove_seat(seat);
    }

    pub fn is_own(&self) -> bool {
        self.reader.is_none()
    }

    /// The header after which a newcomer starts. What we have yet to hand on is still owed to it.
    pub fn start_for_newcomer(&self) -> Option<&Verified> {
        if !self.is_own() {
            return self.log.head();
        }
        [self.handed_on.as_ref(), self.log.base()].into_iter().flatten().max_by_key(|it| it.index)
    }

    pub fn cost(&self) -> u64 {
        self.log.cost() + self.latest.as_ref().map_or(0, |latest| latest.payload.len() as u64)
    }

    /// When the oldest bundle came, unless it is our own and the only copy.
    fn oldest_bundle(&self) -> Option<Instant> {
        let index = self.log.floor();
        let handed_on = || self.handed_on.as_ref().is_some_and(|it| it.index >= index);
        let has_it = |feed: &Feed| (feed.since..feed.has.next).contains(&index);
        self.log.oldest.filter(|_| !self.is_own() || handed_on() || self.feeds.iter().any(has_it))
    }

    /// When the oldest thing came that may be dropped.
    pub fn oldest(&self) -> Option<Instant> {
        earliest([self.oldest_bundle(), self.latest.as_ref().map(|latest| latest.arrived)])
    }

    pub fn drop_oldest(&mut self) {
        match self.oldest() {
            None => {}
            oldest if oldest == self.oldest_bundle() => self.log.pop(),
            _ => (self.latest, self.arena) = Default::default(),
        }
    }

    /// Values with a hop limit flood their small part of the channel, outside the origin's tree.
    fn latest_uses_tree(&self) -> bool {
        self.rules.latest_hop_limit.is_none()
    }

    pub fn mark(&self) -> Mark {
        let latest = if self.latest_uses_tree() { self.latest_seq } else { 0 };
        Mark { next: self.log.next(), latest }
    }

    /// Notes that `seat` sent the bundle before `next`.
    pub fn on_bundle_from(&mut self, seat: usize, next: u64, fresh: bool) {
        self.feeds[seat].learn(Mark { next, latest: 0 });
        self.feeds[seat].last_heard.0 = Some(next - 1);
        self.judge(seat, fresh);
    }

    /// Notes that `seat` sent a latest value.
    pub fn on_latest_from(&mut self, seat: usize, seq: u64, fresh: bool) {
        self.feeds[seat].last_heard.1 = seq;
        self.feeds[seat].latest_sent = self.feeds[seat].latest_sent.max(seq);
        if self.latest_uses_tree() {
            self.judge(seat, fresh);
        }
    }

    fn judge(&mut self, seat: usize, fresh: bool) {
        if fresh {
            self.sources.on_fresh(seat);
        }
        if self.rules.redundancy_lists {
            // Sending back up the tree could make two members each other's only source.
            self.feeds[seat].stop_unless_asked();
            if !fresh {
                self.sources.on_duplicate(seat);
            }
        }
    }

    pub fn on_digest(&mut self, seat: usize, digest: &Digest) {
        if self.log.chain(digest.next).is_some_and(|chain| chain != digest.chain) {
            self.feeds[seat].owes_header = Some(digest.next);
            return;
        }
        if digest.next > self.log.next() {
            if self.is_own() {
                return;
            }
            self.feeds[seat].chain = Some((digest.next, digest.chain));
        }
        let latest = if self.latest_uses_tree() && !self.is_own() { digest.latest } else { 0 };
        if self.latest_uses_tree() && !self.feeds[seat].is_flowing() {
            self.feeds[seat].latest_sent = self.latest_seq;
        }
        self.feeds[seat].on_digest(&Digest { latest, ..*digest });
    }

    /// Draws every consequence of a change.
    pub fn settle(&mut self, now: Instant, synced: impl Fn(usize) -> bool) {
        while let Some(header) = self.repair.take_gap(now, self.mark(), &self.feeds) {
            debug!(origin = ?self.origin.peer, through = header.completed(), "no neighbour can supply it");
            self.log.restart_after(header);
        }
        self.repair.update(now, self.mark(), &self.feeds, &mut self.sources);
        let fed =
            self.feeds.iter().enumerate().filter(|(seat, it)| it.is_flowing() && synced(*seat));
        let readers = fed.map(|(_, feed)| feed.cursor).chain(self.reader.as_ref().map(|r| r.index));
        if self.pressure.update(now, &self.log, readers) && !self.is_own() {
            for (seat, feed) in self.feeds.iter_mut().enumerate() {
                feed.owes_digest |= !self.sources.is_pruned(seat);
            }
        }
        if self.is_own() {
            self.note_handed_on();
        }
    }

    /// Two neighbours must have verified a bundle, or the only one that is owed it.
    fn note_handed_on(&mut self) {
        let mut position = self.handed_on.as_ref().map_or(0, |header| header.index + 1);
        while position < self.log.next() {
            let owed =
                || self.feeds.iter().filter(|feed| feed.since <= position).map(|it| it.has.next);
            let ranked = |(best, second): (u64, u64), next: u64| {
                (best.max(next), best.min(next).max(second))
            };
            let (best, second) = owed().fold((0, 0), ranked);
            let confirmed = match owed().count() {
                // They all started later, from members that had it.
                0 => self.feeds.iter().map(|feed| feed.since.min(feed.has.next)).min().unwrap_or(0),
                1 => best,
                _ => second,
            };
            let Some(header) = self.log.before(confirmed).filter(|_| confirmed > position) else {
                break;
            };
            (self.handed_on, position) = (Some(header.clone()), confirmed);
        }
    }

    /// How long it has had nothing new.
    pub fn silence(&self, now: Instant) -> Duration {
        now - self.active.0 + self.active.1
    }

    pub fn deadline(&self) -> Option<Instant> {
        earliest([self.repair.deadline(), self.pressure.deadline()])
    }

    pub fn has_news(&self) -> bool {
        self.mark() != self.digested
    }

    /// Owes a digest to each neighbour that the data itself does not keep informed.
    pub fn spread_news(&mut self) {
        self.digested = self.mark();
        for (seat, feed) in self.feeds.iter_mut().enumerate() {
            feed.owes_digest |= !feed.is_flowing() || self.sources.is_supplier(seat);
        }
    }

    /// What the application gets next.
    pub fn read(&mut self) -> Option<Reading> {
        let Origin { peer: origin, epoch } = self.origin;
        if let Some(latest) = self.latest.as_mut().filter(|latest| latest.unread) {
            latest.unread = false;
            let (seq, hops, payload) = (self.latest_seq, latest.hops, latest.payload.clone());
            return Some(Reading::One(Event::Latest(Message {
                origin,
                epoch,
                seq,
                hops,
                payload,
            })));
        }
        self.reader.as_mut()?.read(self.origin, &self.log, self.limit.1)
    }

    pub fn is_readable(&self) -> bool {
        let unread = |reader: &Cursor| {
            reader.index < self.log.next().min(self.limit.1)
                || self.latest.as_ref().is_some_and(|it| it.unread)
        };
        self.reader.as_ref().is_some_and(unread)
    }

    /// Whether `seat` has something coming on `lane`.
    pub fn has_due(&self, seat: usize, lane: Lane) -> bool {
        let feed = &self.feeds[seat];
        match lane {
            Lane::Control => feed.owes_digest || self.sources.has_wish(seat),
            Lane::Bulk => feed.owes_header.is_some() || self.due(seat).is_some(),
            Lane::Unreliable => self.latest.as_ref().is_some_and(|latest| {
                let in_reach = |limit| latest.hops < limit;
                feed.latest_sent < self.latest_seq
                    && self.rules.latest_hop_limit.map_or(feed.is_flowing(), in_reach)
            }),
        }
    }

    pub fn digest(&self) -> Digest {
        let Mark { next, latest } = self.mark();
        let (chain, released) = (self.log.chain(next).unwrap_or_default(), self.pressure.released);
        Digest {
            origin: self.origin,
            next,
            since: self.log.since,
            chain,
            released,
            latest,
            wish: Wish::Same,
        }
    }

    pub fn take_digest(&mut self, seat: usize) -> Digest {
        self.feeds[seat].owes_digest = false;
        Digest { wish: self.sources.take_wish(seat), ..self.digest() }
    }

    /// The bundle, skip or latest value that `seat` gets next on a data lane.
    pub fn take_data(&mut self, seat: usize, lane: Lane) -> Option<(RelayMessage, Bytes)> {
        if lane == Lane::Unreliable {
            let Latest { signature, hops, ref payload, .. } =
                *self.latest.as_ref().filter(|_| self.has_due(seat, lane))?;
            let seq = self.latest_seq;
            self.feeds[seat].latest_sent = seq;
            let (header, hops) =
                (LatestHeader { origin: self.origin, seq }, hops.saturating_add(1));
            return Some((RelayMessage::Latest { hops, header, signature }, payload.clone()));
        }
        if let Some(header) = self.feeds[seat].owes_header.take().and_then(|at| self.log.before(at))
        {
            return Some((RelayMessage::Header { header: header.signed.clone() }, Bytes::new()));
        }
        let due = self.due(seat)?;
        self.feeds[seat].on_sent(due);
        Some(match due {
            Due::Bundle(index) => {
                let entry = self.log.get(index)?;
                let (hops, header) = (entry.hops.saturating_add(1), entry.header.signed.clone());
                (RelayMessage::Bundle { hops, header }, entry.body.clone())
            }
            Due::SkipTo(position) => {
                let header = self.log.before(position)?.signed.clone();
                (RelayMessage::Skip { header }, Bytes::new())
            }
        })
    }
}
