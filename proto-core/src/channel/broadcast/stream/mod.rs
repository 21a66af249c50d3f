//! All that a member knows of one origin's epoch: the log, and everyone's place in it.

mod sending;

use alloc::vec::Vec;
use core::{ops::Range, time::Duration};

use tracing::debug;

use super::{
    back_pressure::Pressure,
    epoch_index::Past,
    gap::{GapWait, Offers},
    handed_on::HandedOn,
    held_back::Hold,
    inbox::{Inbox, Limit},
    latest_values::Values,
    log::{Log, Verified},
    mute::Mute,
    neighbour::{LARGE_BUNDLE, Neighbour},
    partial_message::{self, RestWait},
    read_cursor::{Cursor, Reading},
    redundancy::Sources,
    repair::{Repair, Standings},
    resumed::Resumed,
    rights::Rights,
    send_cursor::{Feed, Mark},
};
use crate::{
    base::{
        identity::Verifier,
        time::{Instant, earliest},
    },
    model::{
        channel_rules::BroadcastRules,
        event::{Event, Message},
        rule::Rule,
    },
    wire::{
        abilities::Abilities,
        bundle::Origin,
        relay::{Digest, Fingerprint, Record, Want},
    },
};

pub struct Stream {
    pub origin: Origin,
    pub fingerprint: Fingerprint,
    resumed: Resumed,
    pub verifier: Verifier,
    rules: BroadcastRules,
    is_ruled: bool,
    pub is_rate_limited: bool,
    limit: Limit,
    /// Whether a bundle has been dropped for being beyond the limit.
    pub has_refused: bool,
    /// See [`Rights::is_trusted`].
    pub is_trusted: bool,
    pub log: Log,
    pub hold: Hold,
    pub mute: Mute,
    pub values: Values,
    /// Used only in the member's own stream.
    pub handed_on: HandedOn,
    /// `None` for the member's own stream.
    pub inbox: Option<Inbox>,
    /// One for each neighbour, by seat.
    pub feeds: Vec<Feed>,
    pub sources: Sources,
    repair: Repair,
    pub offers: Offers,
    pub gap: GapWait,
    rest: RestWait,
    pub pressure: Pressure,
    /// When it last had anything new, and how old that was then.
    pub active: (Instant, Duration),
    /// Where it stood at the last round of digests.
    digested: Mark,
    /// Whether it is waiting for its turn to be read.
    pub queued: bool,
    /// Whether it is waiting for its turn to be searched for.
    pub is_queued_for_search: bool,
}

impl Stream {
    pub fn new(now: Instant, origin: Origin, verifier: Verifier, rules: BroadcastRules) -> Self {
        let log = Log::default();
        Self {
            origin,
            fingerprint: Fingerprint::of(origin),
            resumed: Resumed::default(),
            verifier,
            rules,
            is_ruled: false,
            is_rate_limited: false,
            limit: Limit::NONE,
            has_refused: false,
            is_trusted: false,
            inbox: Some(Inbox::new(Cursor::at_end(&log))),
            log,
            hold: Hold::default(),
            mute: Mute::default(),
            values: Values::default(),
            handed_on: HandedOn::default(),
            feeds: Vec::new(),
            sources: Sources::default(),
            repair: Repair::default(),
            offers: Offers::default(),
            gap: GapWait::default(),
            rest: RestWait::default(),
            pressure: Pressure::default(),
            active: (now, Duration::ZERO),
            digested: Mark::default(),
            queued: false,
            is_queued_for_search: false,
        }
    }

    /// Keeps what `rule` will be shown.
    pub fn apply(&mut self, rule: Rule) {
        self.is_ruled = true;
        self.log.look_back = rule.look_back() as u64;
        self.values.is_ruled = rule.tests_values();
    }

    /// Starts a newcomer after `header`, owing it nothing before.
    pub fn start_after(&mut self, header: Verified) {
        self.log.restart_after(header);
        self.resumed = Resumed::default();
        self.inbox = Some(Inbox::new(Cursor::at_end(&self.log)));
    }

    /// Goes on from the record of an earlier stream, or of what had ended before we joined.
    pub fn resume_from(&mut self, past: Past, neighbours: &[Neighbour]) {
        self.resumed = Resumed::new(past);
        self.inbox = Some(Inbox::new(Cursor::new(0, past.record.untouched)));
        for (feed, neighbour) in self.feeds.iter_mut().zip(neighbours) {
            // Had it stood anywhere else, its checksums would have differed, or it would have said so.
            if !feed.is_in_use() && neighbour.can(Abilities::RECORDS) {
                feed.presume(past.record.next);
            }
        }
    }

    /// The first bundle that we are owed and lack.
    pub fn owed_from(&self) -> u64 {
        self.log.next().max(self.resumed.record().map_or(0, |record| record.next))
    }

    /// How far the epoch has got, if it has any bundle.
    pub fn record(&self) -> Option<Record> {
        let from_log = self.log.head().map(|head| Record {
            epoch: self.fingerprint,
            next: head.index + 1,
            untouched: head.untouched(),
        });
        from_log.into_iter().chain(self.resumed.record()).max_by_key(|record| record.next)
    }

    /// What is kept of it when it is forgotten.
    pub fn to_past(&self) -> Option<Past> {
        Some(Past { record: self.record()?, is_inherited: self.resumed.is_inherited() })
    }

    /// Whether it holds nothing, and waits for nothing.
    pub fn is_idle(&self) -> bool {
        self.cost() == 0
            && self.values.latest.is_none()
            && self.resumed.deadline().is_none()
            && !self.is_readable()
            && (self.handed_on.next() == self.log.next() || !self.is_own())
            && self.feeds.iter().all(|feed| feed.has.next <= self.log.next())
    }

    /// Whether a record can stand for it. Should it speak again, it is simply no longer ended.
    pub fn has_ended(&self, now: Instant, log_age: Duration) -> bool {
        self.silence(now) >= log_age && self.is_idle()
    }

    /// What is beyond the limit stays in the log, as evidence, and is neither read nor relayed.
    pub fn set_rights(&mut self, rights: &dyn Rights) {
        if self.is_own() {
            return;
        }
        let limit = rights.limit(self.origin);
        self.is_trusted = rights.is_trusted(self.origin.peer);
        if let Some(anchor) = rights.anchor(self.origin) {
            self.hold.freeze(&self.log, anchor);
        }
        if limit > self.limit.last_message && core::mem::take(&mut self.has_refused) {
            (0..self.feeds.len()).for_each(|seat| self.sources.rewind(seat));
        }
        if limit < self.limit.last_message {
            for feed in &mut self.feeds {
                feed.drop_reserve();
            }
        }
        self.limit = Limit::new(limit, &self.log);
        if limit < u64::MAX {
            self.values.expire();
        }
    }

    pub fn set_rules(&mut self, rules: BroadcastRules) {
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

    pub fn add_seat(&mut self, neighbour: &mut Neighbour) {
        // A latest value is never sent again, so a new neighbour starts with the next.
        let mut feed = Feed::default();
        feed.latest_sent = self.values.seq;
        if neighbour.remote.peer() == self.origin.peer {
            feed.stop_unless_asked();
        }
        feed.learn(Mark { next: neighbour.unknown.remove(self.origin), latest: 0 });
        self.feeds.push(feed);
        self.sources.add_seat();
    }

    pub fn remove_seat(&mut self, seat: usize) {
        self.feeds.remove(seat);
        self.sources.remove_seat(seat);
        self.offers.remove_seat(seat);
        self.gap.on_neighbour_lost();
    }

    pub fn is_own(&self) -> bool {
        self.inbox.is_none()
    }

    /// The header after which a newcomer starts. What we have yet to hand on is still owed to it.
    pub fn start_for_newcomer(&self) -> Option<&Verified> {
        if !self.is_own() {
            return self.log.head();
        }
        [self.handed_on.last(), self.log.base()].into_iter().flatten().max_by_key(|it| it.index)
    }

    pub fn cost(&self) -> u64 {
        self.log.cost() + self.inbox.as_ref().map_or(0, Inbox::cost) + self.values.cost()
    }

    /// What has expired, and is kept only to be shown to the rule.
    pub fn context_cost(&self) -> usize {
        self.log.context_cost() + self.values.context_cost()
    }

    /// Whether the oldest bundle is unread, or is our own and the only copy.
    fn needs_oldest_bundle(&self) -> bool {
        let index = self.log.floor();
        if let Some(inbox) = &self.inbox {
            // A bundle that is dated years ahead must not keep its room for as long.
            let end = self.limit.end.min(self.hold.doubtful_from());
            return (inbox.cursor.needs_from..end).contains(&index);
        }
        let has_it = |feed: &Feed| (feed.since..feed.has.next).contains(&index);
        self.handed_on.next() <= index && !self.feeds.iter().any(has_it)
    }

    fn oldest_spare_bundle(&self) -> Option<Instant> {
        self.log.oldest.filter(|_| !self.needs_oldest_bundle())
    }

    /// When the oldest thing came that may be dropped for its age.
    pub fn oldest(&self) -> Option<Instant> {
        earliest([
            self.oldest_spare_bundle(),
            self.values.latest.as_ref().map(|latest| latest.arrived),
        ])
    }

    /// When the oldest unread bundle came, which is dropped only if there is no other way to make room.
    pub fn oldest_unread(&self) -> Option<Instant> {
        self.inbox.as_ref()?.oldest().or(self.log.oldest.filter(|_| self.needs_oldest_bundle()))
    }

    /// Returns whether there was anything that may be dropped.
    pub fn drop_oldest(&mut self) -> bool {
        match self.oldest() {
            Some(oldest) if Some(oldest) == self.oldest_spare_bundle() => self.log.pop(),
            Some(_) => self.values.expire(),
            None if self.oldest_unread().is_none() => return false,
            None => {
                debug!(origin = ?self.origin.peer, "dropped an unread bundle to make room");
                if !self.inbox.as_mut().is_some_and(Inbox::drop_oldest) {
                    self.log.pop();
                }
            }
        }
        true
    }

    /// Values with a hop limit flood their small part of the channel, outside the origin's tree.
    fn latest_uses_tree(&self) -> bool {
        self.rules.latest_hop_limit.is_none()
    }

    pub fn mark(&self) -> Mark {
        let latest = if self.latest_uses_tree() { self.values.seq } else { 0 };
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
            self.feeds[seat].latest_sent = self.values.seq;
        }
        self.feeds[seat].on_digest(&Digest { latest, ..*digest });
    }

    /// Notes that `seat` has stopped, since it lacks what it took us to need next.
    pub fn on_skip(&mut self, seat: usize, offer: Option<Verified>) {
        self.sources.on_stopped(seat);
        let completed = self.log.head().map_or(0, |head| head.completed());
        match offer {
            // An origin whose numbers run backwards would have messages delivered twice.
            Some(header) if header.completed() < completed => {}
            Some(header) => {
                self.feeds[seat].learn(Mark { next: header.index + 1, latest: 0 });
                self.offers.add(seat, header);
            }
            None => {}
        }
    }

    /// Has a neighbour go on, whose offer to skip is behind us. Repair does that for one that is known
    /// to be ahead, but a released peer does not say that it is.
    pub fn resume(&mut self, seat: usize) {
        if self.feeds[seat].has.next <= self.log.next() {
            self.sources.ask(seat);
        }
    }

    /// Goes on after the nearest header that a neighbour has offered.
    fn skip(&mut self) {
        let Some((seat, header)) = self.offers.take_nearest() else { return };
        debug!(origin = ?self.origin.peer, from = self.log.next(), through = header.index, "skipping bundles");
        let earlier = self.log.restart_after(header);
        if let Some(inbox) = &mut self.inbox {
            inbox.keep(earlier);
        }
        self.sources.ask(seat);
    }

    /// The message of which the application is waiting for the rest.
    pub fn awaited_message(&self) -> Option<u64> {
        let inbox = self.inbox.as_ref()?;
        self.log.unfinished().filter(|_| inbox.cursor.awaits_rest(&self.log))
    }

    /// Whether that seems not to be coming.
    fn is_rest_overdue(&mut self, now: Instant, log_age: Duration) -> bool {
        let due = self.active.0 + log_age.max(partial_message::LEAST_WAIT);
        self.rest.is_overdue(now, self.awaited_message(), due)
    }

    /// Notes that the origin is not expected to finish the message `seq`.
    pub fn on_abandoned(&mut self, seq: u64) {
        self.rest.on_abandoned(&self.log, seq);
    }

    fn give_up_on_rest(&mut self) {
        let (Some(inbox), Some(seq)) = (&mut self.inbox, self.log.unfinished()) else { return };
        debug!(origin = ?self.origin.peer, seq, "giving up on the rest of a message");
        inbox.cursor.give_up_on_rest();
        self.on_abandoned(seq);
    }

    /// Whether the newest bundle in the log is small.
    pub fn has_small_bundles(&self) -> bool {
        self.log.newest().is_some_and(|entry| entry.body.len() < LARGE_BUNDLE)
    }

    /// Keeps asking for what we are owed, or gives it up.
    fn pursue_missing(&mut self, now: Instant, neighbours: &[Neighbour], log_age: Duration) {
        while self
            .offers
            .resume_point()
            .is_some_and(|point| self.log.next() < point && point <= self.owed_from())
        {
            self.skip();
        }
        self.resume_passed_offers();
        if let Some(record) = self.resumed.take_if_false(now, &self.log) {
            debug!(origin = ?self.origin.peer, ?record, "dropped a record that no header bears out");
            self.inbox = Some(Inbox::new(Cursor::new(0, 1)));
        }
        let (has_small_bundles, is_rate_limited) = (self.has_small_bundles(), self.is_rate_limited);
        let is_rest_overdue = self.is_rest_overdue(now, log_age) && !neighbours.is_empty();
        let standings = Standings {
            own: self.mark(),
            has_small_bundles,
            is_rate_limited,
            feeds: &self.feeds,
            neighbours,
        };
        if self.offers.is_empty() && !is_rest_overdue {
            self.gap.clear();
        } else if self.gap.update(now, standings, &self.offers) {
            if self.offers.is_empty() {
                self.give_up_on_rest();
            } else {
                self.skip();
                // A further offer may leave us stuck again, but not yet given up.
                return self.pursue_missing(now, neighbours, log_age);
            }
        }
        let standings = Standings {
            own: self.mark(),
            has_small_bundles,
            is_rate_limited,
            feeds: &self.feeds,
            neighbours,
        };
        self.repair.update(now, standings, &self.offers, &mut self.sources);
    }

    fn resume_passed_offers(&mut self) {
        while let Some(seat) = self.offers.take_passed(self.log.next()) {
            self.resume(seat);
        }
    }

    /// What to search the channel for, if that is still wanted.
    pub fn begin_search(&mut self) -> Option<Want> {
        self.is_queued_for_search = false;
        let missing = self.gap.begin_search()?;
        Some(Want { epoch: self.fingerprint, next: missing.start, until: missing.end })
    }

    /// Whether a member that lacks these bundles could have some of them from us.
    pub fn can_supply(&self, missing: Range<u64>) -> bool {
        let is_signing_rest = self.is_own() && self.log.unfinished().is_some();
        let end = (self.log.next() + u64::from(is_signing_rest)).min(self.limit.end);
        self.log.resume_point(missing.start) < end.min(missing.end)
    }

    /// Draws every consequence of a change.
    pub fn settle(&mut self, now: Instant, neighbours: &mut [Neighbour], log_age: Duration) {
        self.hold.update(now, &self.log);
        let is_origin = |neighbour: &Neighbour| neighbour.remote.peer() == self.origin.peer;
        let must_check = self.is_ruled && neighbours.iter().any(is_origin);
        self.mute.update(now, &mut self.feeds, &mut self.sources, must_check);
        if self.mute.is_paused() {
            self.offers = Offers::default();
            self.repair = Repair::default();
            self.rest = RestWait::default();
            self.resumed.put_off();
            self.gap.clear();
        } else {
            self.pursue_missing(now, neighbours, log_age);
        }
        self.rest.spread(self.origin, &self.log, &mut self.feeds, neighbours);
        for (feed, neighbour) in self.feeds.iter_mut().zip(neighbours.iter_mut()) {
            feed.update(now);
            feed.has_no_backlog |= neighbour.synced && feed.has.next <= self.log.next();
            neighbour.reserved = neighbour.reserved + feed.reserved_cost() - feed.counted_reserve;
            feed.counted_reserve = feed.reserved_cost();
        }
        let fed = self
            .feeds
            .iter()
            .zip(&*neighbours)
            .filter(|(feed, neighbour)| feed.is_flowing() && neighbour.synced);
        let application = self.inbox.as_ref().map(|inbox| inbox.cursor.index);
        let readers = fed.map(|(feed, _)| feed.cursor).chain(application);
        if self.pressure.update(now, &self.log, self.hold.end_of(&self.log), readers)
            && !self.is_own()
        {
            for (seat, feed) in self.feeds.iter_mut().enumerate() {
                feed.owes_digest |= !self.sources.is_pruned(seat);
            }
        }
        if self.is_own() {
            self.handed_on.advance(&self.log, &self.feeds, neighbours);
        }
    }

    /// How long it has had nothing new.
    pub fn silence(&self, now: Instant) -> Duration {
        now - self.active.0 + self.active.1
    }

    pub fn deadline(&self) -> Option<Instant> {
        let own = [
            self.repair.deadline(),
            self.gap.deadline(),
            self.rest.deadline(),
            self.resumed.deadline(),
            self.pressure.deadline(),
            self.hold.deadline(),
            self.mute.deadline(),
        ];
        earliest(own.into_iter().chain(self.feeds.iter().map(Feed::deadline)))
    }

    /// What the application gets next.
    pub fn read(&mut self) -> Option<Reading> {
        let Origin { peer: origin, epoch } = self.origin;
        if let Some(latest) = self.values.latest.as_mut().filter(|latest| latest.unread) {
            latest.unread = false;
            let (seq, hops, payload) = (self.values.seq, latest.hops, latest.payload.clone());
            return Some(Reading::One(Event::Latest(Message {
                origin,
                epoch,
                seq,
                hops,
                time: None,
                payload,
            })));
        }
        let inbox = self.inbox.as_mut()?;
        loop {
            let reading = inbox.read(self.origin, &self.log, self.limit, self.hold.start())?;
            if self.mute.quiet_until == 0 || inbox.cursor.index > self.mute.quiet_until {
                return Some(reading);
            }
        }
    }

    pub fn is_readable(&self) -> bool {
        let has_unread_value = self.values.latest.as_ref().is_some_and(|latest| latest.unread);
        self.inbox.as_ref().is_some_and(|inbox| {
            has_unread_value || inbox.is_readable(&self.log, self.limit, self.hold.start())
        })
    }
}
