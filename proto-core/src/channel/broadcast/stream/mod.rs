//! All that a member knows of one origin's epoch: the log, and everyone's place in it.

mod sending;

use alloc::vec::Vec;
use core::{ops::Range, time::Duration};

use tracing::debug;

use super::{
    back_pressure::BackPressure,
    epoch_index::PastEpoch,
    gap::GapWait,
    handed_on::HandedOn,
    held_back::HeldBack,
    inbox::{Inbox, Limit},
    latest_values::LatestValues,
    log::{Log, VerifiedHeader},
    mute::Mute,
    neighbour::{LARGE_BUNDLE, Neighbour},
    offers::Offers,
    partial_message::{self, PartialMessageWait},
    progress::Progress,
    read_cursor::{ReadCursor, Reading},
    redundancy::Sources,
    repair::Repair,
    resumed::Resumed,
    rights::Rights,
    send_cursor::SendCursor,
    standings::Standings,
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
    has_rule: bool,
    pub is_rate_limited: bool,
    limit: Limit,
    /// Whether a bundle has been dropped for being beyond the limit.
    pub has_refused: bool,
    /// See [`Rights::is_trusted`].
    pub is_trusted: bool,
    pub log: Log,
    pub held_back: HeldBack,
    pub mute: Mute,
    pub values: LatestValues,
    /// Used only in the member's own stream.
    pub handed_on: HandedOn,
    /// `None` for the member's own stream.
    pub inbox: Option<Inbox>,
    /// One for each neighbour, by seat.
    pub send_cursors: Vec<SendCursor>,
    pub sources: Sources,
    repair: Repair,
    pub offers: Offers,
    pub gap: GapWait,
    partial_message: PartialMessageWait,
    pub back_pressure: BackPressure,
    /// When it last had anything new, and how old that was then.
    pub active: (Instant, Duration),
    /// Where it stood at the last round of digests.
    digested: Progress,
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
            has_rule: false,
            is_rate_limited: false,
            limit: Limit::NONE,
            has_refused: false,
            is_trusted: false,
            inbox: Some(Inbox::new(ReadCursor::at_end(&log))),
            log,
            held_back: HeldBack::default(),
            mute: Mute::default(),
            values: LatestValues::default(),
            handed_on: HandedOn::default(),
            send_cursors: Vec::new(),
            sources: Sources::default(),
            repair: Repair::default(),
            offers: Offers::default(),
            gap: GapWait::default(),
            partial_message: PartialMessageWait::default(),
            back_pressure: BackPressure::default(),
            active: (now, Duration::ZERO),
            digested: Progress::default(),
            queued: false,
            is_queued_for_search: false,
        }
    }

    /// Keeps what `rule` will be shown.
    pub fn apply(&mut self, rule: Rule) {
        self.has_rule = true;
        self.log.look_back = rule.look_back() as u64;
        self.values.has_rule = rule.tests_values();
    }

    /// Starts a newcomer after `header`, owing it nothing before.
    pub fn start_after(&mut self, header: VerifiedHeader) {
        self.log.restart_after(header);
        self.resumed = Resumed::default();
        self.inbox = Some(Inbox::new(ReadCursor::at_end(&self.log)));
    }

    /// Goes on from the record of an earlier stream, or of what had ended before we joined.
    pub fn resume_from(&mut self, past: PastEpoch, neighbours: &[Neighbour]) {
        self.resumed = Resumed::new(past);
        self.inbox = Some(Inbox::new(ReadCursor::new(0, past.record.untouched)));
        for (cursor, neighbour) in self.send_cursors.iter_mut().zip(neighbours) {
            // Had it stood anywhere else, its checksums would have differed, or it would have said so.
            if !cursor.is_in_use() && neighbour.can(Abilities::RECORDS) {
                cursor.presume(past.record.next);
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
    pub fn to_past(&self) -> Option<PastEpoch> {
        Some(PastEpoch { record: self.record()?, is_inherited: self.resumed.is_inherited() })
    }

    /// Whether it holds nothing, and waits for nothing.
    pub fn is_idle(&self) -> bool {
        self.cost() == 0
            && self.values.latest.is_none()
            && self.resumed.deadline().is_none()
            && !self.is_readable()
            && (self.handed_on.next() == self.log.next() || !self.is_own())
            && self.send_cursors.iter().all(|cursor| cursor.has.next <= self.log.next())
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
            self.held_back.freeze(&self.log, anchor);
        }
        if limit > self.limit.last_message && core::mem::take(&mut self.has_refused) {
            (0..self.send_cursors.len()).for_each(|seat| self.sources.rewind(seat));
        }
        if limit < self.limit.last_message {
            for cursor in &mut self.send_cursors {
                cursor.drop_reserve();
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
            (0..self.send_cursors.len()).for_each(|seat| self.sources.ask(seat));
        }
    }

    /// Checks what neighbours showed before we had the bundle that has just come.
    pub fn compare_chains(&mut self) {
        let next = self.log.next();
        for cursor in &mut self.send_cursors {
            if let Some((_, chain)) =
                cursor.chain.take_if(|(position, _)| *position <= next).filter(|it| it.0 == next)
            {
                cursor.owes_header =
                    cursor.owes_header.or((self.log.chain(next) != Some(chain)).then_some(next));
            }
        }
    }

    pub fn add_neighbour(&mut self, neighbour: &mut Neighbour) {
        // A latest value is never sent again, so a new neighbour starts with the next.
        let mut cursor = SendCursor::default();
        cursor.latest_sent = self.values.seq;
        if neighbour.remote.peer() == self.origin.peer {
            cursor.stop_unless_asked();
        }
        cursor.learn(Progress { next: neighbour.unknown.remove(self.origin), latest: 0 });
        self.send_cursors.push(cursor);
        self.sources.add_neighbour();
    }

    pub fn remove_neighbour(&mut self, seat: usize) {
        self.send_cursors.remove(seat);
        self.sources.remove_neighbour(seat);
        self.offers.remove_neighbour(seat);
        self.gap.on_neighbour_lost();
    }

    pub fn is_own(&self) -> bool {
        self.inbox.is_none()
    }

    /// The header after which a newcomer starts. What we have yet to hand on is still owed to it.
    pub fn start_for_newcomer(&self) -> Option<&VerifiedHeader> {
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
            let end = self.limit.end.min(self.held_back.doubtful_from());
            return (inbox.cursor.needs_from..end).contains(&index);
        }
        let has_it = |cursor: &SendCursor| (cursor.since..cursor.has.next).contains(&index);
        self.handed_on.next() <= index && !self.send_cursors.iter().any(has_it)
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

    pub fn progress(&self) -> Progress {
        let latest = if self.latest_uses_tree() { self.values.seq } else { 0 };
        Progress { next: self.log.next(), latest }
    }

    /// Notes that `seat` sent the bundle before `next`.
    pub fn on_bundle_from(&mut self, seat: usize, next: u64, fresh: bool) {
        self.send_cursors[seat].learn(Progress { next, latest: 0 });
        self.send_cursors[seat].last_heard.0 = Some(next - 1);
        self.judge(seat, fresh);
    }

    /// Notes that `seat` sent a latest value.
    pub fn on_latest_from(&mut self, seat: usize, seq: u64, fresh: bool) {
        self.send_cursors[seat].last_heard.1 = seq;
        self.send_cursors[seat].latest_sent = self.send_cursors[seat].latest_sent.max(seq);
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
            self.send_cursors[seat].stop_unless_asked();
            if !fresh {
                self.sources.on_duplicate(seat);
            }
        }
    }

    pub fn on_digest(&mut self, seat: usize, digest: &Digest) {
        if self.log.chain(digest.next).is_some_and(|chain| chain != digest.chain) {
            self.send_cursors[seat].owes_header = Some(digest.next);
            return;
        }
        if digest.next > self.log.next() {
            if self.is_own() {
                return;
            }
            self.send_cursors[seat].chain = Some((digest.next, digest.chain));
        }
        let latest = if self.latest_uses_tree() && !self.is_own() { digest.latest } else { 0 };
        if self.latest_uses_tree() && !self.send_cursors[seat].is_flowing() {
            self.send_cursors[seat].latest_sent = self.values.seq;
        }
        self.send_cursors[seat].on_digest(&Digest { latest, ..*digest });
    }

    /// Notes that `seat` has stopped, since it lacks what it took us to need next.
    pub fn on_skip(&mut self, seat: usize, offer: Option<VerifiedHeader>) {
        self.sources.on_stopped(seat);
        let completed = self.log.head().map_or(0, |head| head.completed());
        match offer {
            // An origin whose numbers run backwards would have messages delivered twice.
            Some(header) if header.completed() < completed => {}
            Some(header) => {
                self.send_cursors[seat].learn(Progress { next: header.index + 1, latest: 0 });
                self.offers.add(seat, header);
            }
            None => {}
        }
    }

    /// Has a neighbour go on, whose offer to skip is behind us. Repair does that for one that is known
    /// to be ahead, but a released peer does not say that it is.
    pub fn resume(&mut self, seat: usize) {
        if self.send_cursors[seat].has.next <= self.log.next() {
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
        self.partial_message.is_overdue(now, self.awaited_message(), due)
    }

    /// Notes that the origin is not expected to finish the message `seq`.
    pub fn on_abandoned(&mut self, seq: u64) {
        self.partial_message.on_abandoned(&self.log, seq);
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
            self.inbox = Some(Inbox::new(ReadCursor::new(0, 1)));
        }
        let (has_small_bundles, is_rate_limited) = (self.has_small_bundles(), self.is_rate_limited);
        let is_rest_overdue = self.is_rest_overdue(now, log_age) && !neighbours.is_empty();
        let standings = Standings {
            own: self.progress(),
            has_small_bundles,
            is_rate_limited,
            send_cursors: &self.send_cursors,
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
            own: self.progress(),
            has_small_bundles,
            is_rate_limited,
            send_cursors: &self.send_cursors,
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
        self.held_back.update(now, &self.log);
        let is_origin = |neighbour: &Neighbour| neighbour.remote.peer() == self.origin.peer;
        let must_check = self.has_rule && neighbours.iter().any(is_origin);
        self.mute.update(now, &mut self.send_cursors, &mut self.sources, must_check);
        if self.mute.is_paused() {
            self.offers = Offers::default();
            self.repair = Repair::default();
            self.partial_message = PartialMessageWait::default();
            self.resumed.put_off();
            self.gap.clear();
        } else {
            self.pursue_missing(now, neighbours, log_age);
        }
        self.partial_message.spread(self.origin, &self.log, &mut self.send_cursors, neighbours);
        for (cursor, neighbour) in self.send_cursors.iter_mut().zip(neighbours.iter_mut()) {
            cursor.update(now);
            cursor.has_no_backlog |= neighbour.is_synced && cursor.has.next <= self.log.next();
            neighbour.reserved =
                neighbour.reserved + cursor.reserved_cost() - cursor.counted_reserve;
            cursor.counted_reserve = cursor.reserved_cost();
        }
        let fed = self
            .send_cursors
            .iter()
            .zip(&*neighbours)
            .filter(|(cursor, neighbour)| cursor.is_flowing() && neighbour.is_synced);
        let application = self.inbox.as_ref().map(|inbox| inbox.cursor.index);
        let readers = fed.map(|(cursor, _)| cursor.next_to_send).chain(application);
        if self.back_pressure.update(now, &self.log, self.held_back.end_of(&self.log), readers)
            && !self.is_own()
        {
            for (seat, cursor) in self.send_cursors.iter_mut().enumerate() {
                cursor.owes_digest |= !self.sources.is_pruned(seat);
            }
        }
        if self.is_own() {
            self.handed_on.advance(&self.log, &self.send_cursors, neighbours);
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
            self.partial_message.deadline(),
            self.resumed.deadline(),
            self.back_pressure.deadline(),
            self.held_back.deadline(),
            self.mute.deadline(),
        ];
        earliest(own.into_iter().chain(self.send_cursors.iter().map(SendCursor::deadline)))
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
            let reading = inbox.read(self.origin, &self.log, self.limit, self.held_back.start())?;
            if self.mute.quiet_until == 0 || inbox.cursor.index > self.mute.quiet_until {
                return Some(reading);
            }
        }
    }

    pub fn is_readable(&self) -> bool {
        let has_unread_value = self.values.latest.as_ref().is_some_and(|latest| latest.unread);
        self.inbox.as_ref().is_some_and(|inbox| {
            has_unread_value || inbox.is_readable(&self.log, self.limit, self.held_back.start())
        })
    }
}
