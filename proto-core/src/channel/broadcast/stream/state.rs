//! The state of one stream, and the changes that neighbours and the application make to it.

use alloc::{boxed::Box, vec::Vec};
use core::{ops::Range, time::Duration};

use tracing::debug;

use crate::{
    base::{
        identity::Verifier,
        time::{Instant, earliest},
    },
    channel::broadcast::{
        back_pressure::BackPressure,
        deferred_checks::DeferredChecks,
        epoch_index::PastEpoch,
        gap::GapWait,
        handed_on::HandedOn,
        held_back::HeldBack,
        inbox::{Inbox, Limit},
        indexed_times::IndexedTimes,
        latest_values::LatestValues,
        log::{Log, VerifiedHeader},
        mute::Mute,
        neighbour::{LARGE_BUNDLE, Neighbour, Role},
        neighbour_index::NeighbourIndex,
        offers::Offers,
        origin_link::LateCopy,
        partial_message::PartialMessageWait,
        progress::Progress,
        read_cursor::{ReadCursor, Reading},
        redundancy::Sources,
        repair::Repair,
        resumed::Resumed,
        rights::Rights,
        send_cursor::{SendCursor, ShownChain},
    },
    model::{
        channel_rules::BroadcastRules,
        event::{Event, Message},
        rule::Rule,
    },
    wire::{
        abilities::Abilities,
        broadcast::{Digest, Fingerprint, Record, Want},
        bundle::Origin,
    },
};

/// When a stream last had anything new.
#[derive(Clone, Copy)]
pub struct Activity {
    pub at: Instant,
    /// How old that news already was. A newcomer is told this with its start.
    pub age: Duration,
}

impl Activity {
    pub fn new(now: Instant) -> Self {
        Self { at: now, age: Duration::ZERO }
    }
}

/// Whether a neighbour was the first to send us a bundle or value.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Novelty {
    Fresh,
    Duplicate,
}

/// One epoch of one origin.
pub struct Stream {
    pub origin: Origin,
    pub fingerprint: Fingerprint,
    pub(super) resumed: Resumed,
    pub verifier: Verifier,
    pub(super) rules: BroadcastRules,
    /// Whether the channel has a rule for what may be published.
    pub(super) has_rule: bool,
    pub is_rate_limited: bool,
    /// How much of the origin its rights let us read and pass on.
    pub(super) limit: Limit,
    /// Whether a bundle has been dropped for being beyond the limit.
    pub has_refused: bool,
    /// See [`Rights::is_trusted`].
    pub is_trusted: bool,
    pub log: Log,
    /// `None` if every signature is checked as it comes.
    pub deferred_checks: Option<Box<DeferredChecks>>,
    pub held_back: HeldBack,
    pub mute: Mute,
    pub values: LatestValues,
    /// Used only in the member's own stream.
    pub handed_on: HandedOn,
    /// `None` for the member's own stream.
    pub inbox: Option<Inbox>,
    /// One for each neighbour, by [`NeighbourIndex`].
    pub send_cursors: Vec<SendCursor>,
    pub sources: Sources,
    pub(super) repair: Repair,
    pub offers: Offers,
    pub gap: GapWait,
    pub(super) partial_message: PartialMessageWait,
    pub back_pressure: BackPressure,
    /// When the stream last had anything new.
    pub last_active: Activity,
    /// Where the stream stood at the last round of digests.
    pub(super) digested: Progress,
    pub indexed_times: IndexedTimes,
    /// Whether the stream is waiting for its turn to be read.
    pub is_queued_for_reading: bool,
    /// Whether the stream is waiting for the next round of digests.
    pub is_queued_for_digests: bool,
    /// Whether the stream is waiting for its turn to be searched for.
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
            deferred_checks: None,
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
            last_active: Activity::new(now),
            digested: Progress::default(),
            indexed_times: IndexedTimes::default(),
            is_queued_for_reading: false,
            is_queued_for_digests: false,
            is_queued_for_search: false,
        }
    }

    /// Has the log and the values keep what `rule` will be shown.
    pub fn apply_rule(&mut self, rule: Rule) {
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
            // Had the neighbour stood elsewhere, its checksums would have differed, or it would
            // have said so.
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
        [from_log, self.resumed.record()].into_iter().flatten().max_by_key(|record| record.next)
    }

    /// What is kept of the stream when it is forgotten.
    pub fn to_past(&self) -> Option<PastEpoch> {
        Some(PastEpoch { record: self.record()?, is_inherited: self.resumed.is_inherited() })
    }

    /// Whether the stream holds nothing, and waits for nothing.
    pub fn is_idle(&self) -> bool {
        self.cost() == 0
            && self.values.latest.is_none()
            && self.resumed.deadline().is_none()
            && !self.is_readable()
            && (self.handed_on.next() == self.log.next() || !self.is_own())
            && self.send_cursors.iter().all(|cursor| cursor.has.next <= self.log.next())
    }

    /// Whether a record can stand for the stream. Should the origin speak again, it is simply no
    /// longer ended.
    pub fn has_ended(&self, now: Instant, log_age: Duration) -> bool {
        self.silence(now) >= log_age && self.is_idle()
    }

    /// What is beyond the limit stays in the log, as evidence, and is neither read nor passed on.
    pub fn set_rights(&mut self, rights: &dyn Rights) {
        if self.is_own() {
            return;
        }
        let limit = rights.limit(self.origin);
        self.is_trusted = rights.is_trusted(self.origin.peer);
        if let Some(anchor) = rights.anchor(self.origin) {
            self.held_back.freeze(&self.log, anchor);
        }
        if limit > self.limit.last_message && self.has_refused {
            self.has_refused = false;
            self.sources.rewind_all();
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
        let lists_changed = self.rules.redundancy_lists != rules.redundancy_lists;
        self.rules = rules;
        if lists_changed && !self.is_own() {
            self.sources.ask_all();
        }
    }

    /// Checks what neighbours showed before we had the bundle that has just come.
    pub fn compare_chains(&mut self) {
        let next = self.log.next();
        for cursor in &mut self.send_cursors {
            let Some(shown) = cursor.shown_chain.take_if(|shown| shown.position <= next) else {
                continue;
            };
            if shown.position == next && self.log.chain(next) != Some(shown.chain) {
                cursor.owes_header.get_or_insert(next);
            }
        }
    }

    pub fn add_neighbour(&mut self, neighbour: &mut Neighbour) {
        // A latest value is never sent again, so a new neighbour starts with the next.
        let mut cursor = SendCursor::default();
        cursor.latest_sent = self.values.seq;
        cursor.is_for_partner = neighbour.role == Role::Partner;
        let is_origin = neighbour.remote.peer() == self.origin.peer;
        if is_origin {
            cursor.stop_unless_asked();
        }
        cursor.learn(Progress::bundles(neighbour.unknown.remove(self.origin)));
        self.send_cursors.push(cursor);
        self.sources.add_neighbour(neighbour.remote.least_rtt, is_origin);
        if neighbour.role == Role::Partner && !is_origin && !self.is_own() {
            // In a mesh, each would otherwise get a new origin from all the others at once.
            let index = NeighbourIndex(self.send_cursors.len() - 1);
            self.send_cursors[index].stop_unless_asked();
            self.sources.on_stopped(index);
        }
    }

    pub fn remove_neighbour(&mut self, neighbour: NeighbourIndex) {
        self.send_cursors.remove(neighbour.0);
        self.sources.remove_neighbour(neighbour);
        self.offers.remove_neighbour(neighbour);
        self.gap.on_neighbour_lost();
    }

    pub fn is_own(&self) -> bool {
        self.inbox.is_none()
    }

    /// Whether a deferred check has failed, after which the stream is neither fetched nor passed on.
    pub fn is_badly_signed(&self) -> bool {
        self.deferred_checks.as_ref().is_some_and(|checks| checks.has_failed())
    }

    /// Checks the newest signature now, if that has been deferred.
    pub fn check_head(&mut self) {
        if let Some(checks) = &mut self.deferred_checks {
            checks.check_head(&mut self.log);
        }
    }

    /// The header after which a newcomer starts. What we have yet to hand on is still owed to it.
    pub fn start_for_newcomer(&self) -> Option<&VerifiedHeader> {
        if !self.is_own() {
            return self.log.head().filter(|head| head.is_signature_checked);
        }
        [self.handed_on.last(), self.log.base()]
            .into_iter()
            .flatten()
            .max_by_key(|header| header.index)
    }

    /// What the stream holds, as it counts against the limits on logs.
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

    /// When the oldest unread bundle came, which is dropped only if there is no other way to make
    /// room.
    pub fn oldest_unread(&self) -> Option<Instant> {
        self.inbox.as_ref()?.oldest().or(self.log.oldest.filter(|_| self.needs_oldest_bundle()))
    }

    /// Drops the oldest bundle or value, and an unread one only if there is no other. Returns
    /// whether there was anything that may be dropped.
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

    /// Where we stand, as repair compares it with the neighbours.
    pub fn progress(&self) -> Progress {
        let latest = if self.latest_uses_tree() { self.values.seq } else { 0 };
        Progress { next: self.log.next(), latest }
    }

    /// Notes that `neighbour` sent the bundle `index`.
    pub fn on_bundle_from(
        &mut self,
        now: Instant,
        neighbour: NeighbourIndex,
        index: u64,
        novelty: Novelty,
    ) {
        let cursor = &mut self.send_cursors[neighbour];
        cursor.learn(Progress::bundles(index + 1));
        cursor.last_bundle_heard = Some(index);
        let copy = self.log.get(index).map_or(LateCopy::STALE, |first| LateCopy {
            lag: now - first.arrived,
            is_large: first.body.len() >= LARGE_BUNDLE,
        });
        self.update_tree(now, neighbour, novelty, copy);
    }

    /// Notes that `neighbour` sent a latest value.
    pub fn on_latest_from(
        &mut self,
        now: Instant,
        neighbour: NeighbourIndex,
        seq: u64,
        novelty: Novelty,
    ) {
        let cursor = &mut self.send_cursors[neighbour];
        cursor.last_value_heard = seq;
        cursor.latest_sent = cursor.latest_sent.max(seq);
        if self.latest_uses_tree() {
            let first = self.values.latest.as_ref().filter(|_| seq == self.values.seq);
            let copy = first.map_or(LateCopy::STALE, |first| LateCopy {
                lag: now - first.arrived,
                is_large: false,
            });
            self.update_tree(now, neighbour, novelty, copy);
        }
    }

    /// Shapes the origin's tree by who was first, and who was not.
    fn update_tree(
        &mut self,
        now: Instant,
        neighbour: NeighbourIndex,
        novelty: Novelty,
        copy: LateCopy,
    ) {
        if novelty == Novelty::Fresh {
            self.sources.on_fresh(now, neighbour);
        }
        if self.rules.redundancy_lists {
            // Sending back up the tree could make two members each other's only source.
            self.send_cursors[neighbour].stop_unless_asked();
            if novelty == Novelty::Duplicate {
                self.sources.on_duplicate(now, neighbour, copy);
            }
        }
    }

    /// Takes in where `neighbour` stands. If its chain differs from ours, it is owed our header.
    pub fn on_digest(&mut self, neighbour: NeighbourIndex, digest: &Digest) {
        if self.log.chain(digest.next).is_some_and(|chain| chain != digest.chain) {
            debug!(origin = ?self.origin.peer, next = digest.next, "a neighbour's history differs from ours");
            self.send_cursors[neighbour].owes_header = Some(digest.next);
            return;
        }
        if digest.next > self.log.next() {
            if self.is_own() {
                return;
            }
            self.send_cursors[neighbour].shown_chain =
                Some(ShownChain { position: digest.next, chain: digest.chain });
        }
        let latest = if self.latest_uses_tree() && !self.is_own() { digest.latest } else { 0 };
        if self.latest_uses_tree() && !self.send_cursors[neighbour].is_flowing() {
            self.send_cursors[neighbour].latest_sent = self.values.seq;
        }
        self.send_cursors[neighbour].on_digest(&Digest { latest, ..*digest });
    }

    /// Notes that `neighbour` has stopped, since it lacks what it took us to need next.
    pub fn on_skip(&mut self, neighbour: NeighbourIndex, offer: Option<VerifiedHeader>) {
        self.sources.on_stopped(neighbour);
        let Some(header) = offer else { return };
        let completed = self.log.head().map_or(0, |head| head.completed());
        if header.completed() < completed {
            // An origin whose numbers run backwards would have messages delivered twice.
            debug!(origin = ?self.origin.peer, header.index, "ignored a skip: its numbers run backwards");
            return;
        }
        self.send_cursors[neighbour].learn(Progress::bundles(header.index + 1));
        self.offers.add(neighbour, header);
    }

    /// Has a neighbour go on, whose offer to skip is behind us. Repair does that for one that is
    /// known to be ahead, but a released peer does not say that it is.
    pub fn resume(&mut self, neighbour: NeighbourIndex) {
        if self.send_cursors[neighbour].has.next <= self.log.next() {
            self.sources.ask(neighbour);
        }
    }

    /// The message of which the application is waiting for the rest.
    pub fn awaited_message(&self) -> Option<u64> {
        let inbox = self.inbox.as_ref()?;
        self.log.unfinished().filter(|_| inbox.cursor.awaits_rest(&self.log))
    }

    /// Notes that the origin is not expected to finish the message `seq`.
    pub fn on_abandoned(&mut self, seq: u64) {
        self.partial_message.on_abandoned(&self.log, seq);
    }

    /// Whether the newest bundle in the log is small.
    pub fn has_small_bundles(&self) -> bool {
        self.log.newest().is_some_and(|entry| entry.body.len() < LARGE_BUNDLE)
    }

    /// What to search the channel for, if that is still wanted.
    pub fn begin_search(&mut self) -> Option<Want> {
        self.is_queued_for_search = false;
        let missing = self.gap.begin_search()?;
        Some(Want { epoch: self.fingerprint, next: missing.start, until: missing.end })
    }

    /// Whether a member that lacks these bundles could finish a message with some of ours.
    ///
    /// Parts of a message whose end we lack do not count, unless we are yet to sign that end. If
    /// nobody has the end, fetching them would only fill slow lines and put the gap off.
    pub fn can_supply(&self, missing: Range<u64>) -> bool {
        let is_signing_rest = self.is_own() && self.log.unfinished().is_some();
        let end = if is_signing_rest { self.log.next() + 1 } else { self.log.end_of_finished() };
        let end = end.min(self.limit.end);
        self.log.resume_point(missing.start) < end.min(missing.end)
    }

    /// How long the stream has had nothing new.
    pub fn silence(&self, now: Instant) -> Duration {
        now - self.last_active.at + self.last_active.age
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
            self.deferred_checks.as_ref().and_then(|checks| checks.deadline()),
        ];
        earliest(own.into_iter().chain(self.send_cursors.iter().map(SendCursor::deadline)))
    }

    /// What the application gets next.
    pub fn read(&mut self) -> Option<Reading> {
        let Origin { peer: origin, epoch } = self.origin;
        if let Some(latest) = self.values.latest.as_mut().filter(|latest| latest.unread) {
            latest.unread = false;
            let value = Message {
                origin,
                epoch,
                seq: self.values.seq,
                hops: latest.hops,
                time: None,
                payload: latest.payload.clone(),
            };
            return Some(Reading::One(Event::Latest(value)));
        }
        let inbox = self.inbox.as_mut()?;
        loop {
            let reading = inbox.read(self.origin, &self.log, self.limit, self.held_back.start())?;
            if !self.mute.hides_all_before(inbox.cursor.index) {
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
