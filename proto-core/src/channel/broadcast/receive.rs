//! Checking what neighbours send: first for a duplicate, then for its signature, once.
//! The check of a bundle that comes straight from its origin may be [deferred](super::deferred_checks).
//!
//! Nothing that an origin is said to have signed enters a stream by another way.

use alloc::{boxed::Box, collections::BTreeSet, vec::Vec};
use core::time::Duration;

use bytes::Bytes;
use tracing::{debug, trace};

use super::{
    back_pressure::CREDIT_LIMIT,
    clock_check::ClockCheck,
    deferred_checks::DeferredChecks,
    evidence,
    log::VerifiedHeader,
    metering,
    neighbour_index::NeighbourIndex,
    progress::Progress,
    rate_meter::Amount,
    refused_origins::RefusedOrigins,
    rights::Rights,
    stream::{Activity, Novelty, Stream},
    streams::Streams,
};
use crate::{
    base::{
        hash::Hash,
        identity::{PeerId, Signature},
        ids::ChannelId,
        limits::MAX_LATEST_SIZE,
        time::Instant,
    },
    model::{
        channel_rules::BroadcastRules, rate_limit::RateLimit, rule::Rule, stats::ChannelStats,
    },
    wire::{
        abilities::Abilities,
        broadcast::{Fingerprint, Position},
        bundle::{Content, Header, LatestHeader, Origin, SignedHeader},
        evidence::{Evidence, Value},
        violation::Violation,
    },
};

/// Conflicts that wait to be reported. One that does not fit is found again.
const MAX_CONFLICTS: usize = 64;

/// Who sent something, and when.
#[derive(Clone, Copy)]
pub struct Arrival<'a> {
    pub now: Instant,
    pub sender: NeighbourIndex,
    pub rights: &'a dyn Rights,
    /// Whether we are being told where to start.
    pub is_start: bool,
}

/// Whether an origin whose signature is good has a stream.
#[derive(PartialEq, Eq)]
enum StreamOutcome {
    Admitted,
    Refused,
}

/// The checks on what arrives, and what they have found.
pub struct Receiver {
    channel: ChannelId,
    pub rules: BroadcastRules,
    rule: Option<Rule>,
    pub defers_checks: bool,
    pub rate_limit: Option<RateLimit>,
    pub clock_check: ClockCheck,
    /// What has been found against origins since this was last taken.
    #[allow(clippy::vec_box)]
    pub evidence: Vec<Box<Evidence>>,
    pub stats: ChannelStats,
    /// The most hops of any new bundle or value since this was last taken.
    pub most_hops: Option<u8>,
    /// The keys with two live epochs, until the application is told.
    pub conflicts: BTreeSet<PeerId>,
    pub refused: RefusedOrigins,
}

impl Receiver {
    pub fn new(channel: ChannelId, rules: BroadcastRules, rule: Option<Rule>) -> Self {
        Self {
            channel,
            rules,
            rule,
            defers_checks: false,
            rate_limit: None,
            clock_check: ClockCheck::new(rule),
            evidence: Vec::new(),
            stats: ChannelStats::default(),
            most_hops: None,
            conflicts: BTreeSet::new(),
            refused: RefusedOrigins::default(),
        }
    }

    pub fn report_conflict(&mut self, peer: PeerId) {
        if self.conflicts.len() < MAX_CONFLICTS {
            self.conflicts.insert(peer);
        }
    }

    /// Keeps evidence that is made of headers, unless it turns out to hold a bad signature whose check
    /// was deferred.
    fn report(&mut self, streams: &mut Streams, now: Instant, evidence: Box<Evidence>) {
        if !self.defers_checks || evidence.is_signed(self.channel) {
            return self.evidence.push(evidence);
        }
        streams.update(now, evidence.origin(), |stream| {
            if let Some(checks) = &mut stream.deferred_checks {
                checks.fail(&stream.log);
            }
        });
    }

    /// Checks a signature, and makes a stream for a new origin.
    fn verify(
        &mut self,
        streams: &mut Streams,
        arrival: Arrival<'_>,
        origin: Origin,
        hash: &Hash,
        signature: &Signature,
    ) -> Result<StreamOutcome, Violation> {
        if let Some(stream) = streams.get(origin) {
            // We have everything that we signed, so nothing new can bear our name.
            if stream.is_own() || !stream.verifier.verify(hash, signature) {
                return Err(Violation::Forgery);
            }
            return Ok(StreamOutcome::Admitted);
        }
        let verifier = origin.peer.verifier().ok_or(Violation::Forgery)?;
        if !verifier.verify(hash, signature) {
            return Err(Violation::Forgery);
        }
        let Arrival { now, sender, rights, is_start } = arrival;
        let mut stream = Stream::new(now, origin, verifier, self.rules);
        stream.set_rights(rights);
        if self.defers_checks {
            stream.deferred_checks =
                Some(Box::new(DeferredChecks::new(self.channel, stream.verifier.clone())));
        }
        stream.is_rate_limited = self.rate_limit.is_some();
        if let Some(rule) = self.rule {
            stream.apply_rule(rule);
        }
        let is_within_rate = is_start
            || self
                .rate_limit
                .is_none_or(|limit| metering::pay_for_epoch(now, streams, origin.peer, limit));
        if is_within_rate && streams.insert(now, stream) {
            return Ok(StreamOutcome::Admitted);
        }
        debug!(origin = ?origin.peer, is_within_rate, "refused an origin: too many epochs");
        self.refused.add(now, streams, sender, origin);
        Ok(StreamOutcome::Refused)
    }

    /// Checks a header. Returns `None` if it is true, but its origin has been refused a stream.
    fn verify_header(
        &mut self,
        streams: &mut Streams,
        arrival: Arrival<'_>,
        signed: SignedHeader,
    ) -> Result<Option<VerifiedHeader>, Violation> {
        if !signed.header.is_sound() {
            return Err(Violation::Forgery);
        }
        let hash = signed.header.hash(self.channel);
        match self.verify(streams, arrival, signed.header.origin, &hash, &signed.signature)? {
            StreamOutcome::Admitted => {
                Ok(Some(VerifiedHeader { signed, hash, is_signature_checked: true }))
            }
            StreamOutcome::Refused => Ok(None),
        }
    }

    fn on_fresh(&mut self, streams: &mut Streams, now: Instant, origin: Origin, hops: u8) {
        self.most_hops = self.most_hops.max(Some(hops));
        if streams.conflicts.on_fresh(now, origin) {
            self.report_conflict(origin.peer);
        }
    }

    /// Takes a bundle. Only the one that its log needs next is verified and kept.
    pub fn on_bundle(
        &mut self,
        streams: &mut Streams,
        arrival: Arrival<'_>,
        hops: u8,
        signed: SignedHeader,
        body: Bytes,
    ) -> Result<(), Violation> {
        let Arrival { now, sender, rights, .. } = arrival;
        let Header { origin, index, content, .. } = signed.header;
        let count = content.messages_begun();
        self.stats.copies += count;
        let mut next = 0;
        if let Some(stream) = streams.get(origin) {
            next = stream.log.next();
            if stream.send_cursors[sender].last_bundle_heard.is_some_and(|last| index <= last) {
                streams.neighbours[sender].on_repeat()?;
            }
        } else if !streams.epoch_index.wants_bundles(Fingerprint::of(origin), index + 1) {
            debug!(origin = ?origin.peer, index, "dropped a bundle: its epoch has ended");
            self.stats.duplicates += count;
            streams.neighbours[sender].unknown.decline(origin);
            return Ok(());
        }
        if index < next {
            self.stats.duplicates += count;
            return self.on_duplicate_bundle(streams, arrival, signed, &body);
        }
        if !is_allowed(&signed.header, rights) {
            // The neighbour may have heard of a grant before us, or not yet of a ban.
            debug!(origin = ?origin.peer, index, "dropped a bundle: its origin may not publish it");
            self.stats.unauthorised += count;
            if streams.update(now, origin, |stream| stream.has_refused = true).is_none() {
                streams.neighbours[sender].unknown.put_off(origin);
            }
            return Ok(());
        }
        if index > next {
            debug!(origin = ?origin.peer, index, next, "dropped a bundle: we lack those before it");
            ask_for_earlier(streams, arrival, origin, index);
            return Ok(());
        }
        self.check_body(streams, &signed.header, &body)?;
        let is_from_origin = streams.neighbours[sender].remote.peer() == origin.peer;
        if is_from_origin
            && streams.get(origin).is_some_and(|stream| stream.deferred_checks.is_some())
        {
            let hash = signed.header.hash(self.channel);
            let header = VerifiedHeader { signed, hash, is_signature_checked: false };
            return self.append(streams, arrival, hops, header, body);
        }
        match self.verify_header(streams, arrival, signed)? {
            Some(header) => self.append(streams, arrival, hops, header, body),
            None => Ok(()),
        }
    }

    /// Drops a bundle that we have had, after comparing it with ours.
    fn on_duplicate_bundle(
        &mut self,
        streams: &mut Streams,
        arrival: Arrival<'_>,
        signed: SignedHeader,
        body: &Bytes,
    ) -> Result<(), Violation> {
        let Arrival { now, sender, .. } = arrival;
        let Header { origin, index, .. } = signed.header;
        trace!(origin = ?origin.peer, index, "dropped a duplicate bundle");
        let ours = streams.get(origin).and_then(|stream| stream.log.get(index));
        if ours.is_some_and(|ours| ours.header.signed == signed && ours.body != *body) {
            return Err(Violation::Forgery);
        }
        self.compare_header(streams, arrival, signed)?;
        streams.update(now, origin, |stream| {
            stream.on_bundle_from(now, sender, index, Novelty::Duplicate)
        });
        Ok(())
    }

    /// Checks that a body fits the rule, is within the sender's credit, and is the one that
    /// `header` names.
    fn check_body(&self, streams: &Streams, header: &Header, body: &[u8]) -> Result<(), Violation> {
        if let Some(max_body) = self.rule.and_then(|rule| rule.max_body())
            && (body.len() > max_body || matches!(header.content, Content::Part { .. }))
        {
            return Err(Violation::Malformed);
        }
        if let Some(stream) = streams.get(header.origin)
            && stream.log.cost_from(stream.back_pressure.released) >= CREDIT_LIMIT
        {
            return Err(Violation::Flood);
        }
        if !header.describes(body) {
            return Err(Violation::Forgery);
        }
        Ok(())
    }

    /// Adds a verified bundle to its log, unless it forks the history or breaks the rule.
    fn append(
        &mut self,
        streams: &mut Streams,
        arrival: Arrival<'_>,
        hops: u8,
        header: VerifiedHeader,
        body: Bytes,
    ) -> Result<(), Violation> {
        let Arrival { now, sender, .. } = arrival;
        let Header { origin, index, content, .. } = *header;
        let Some(Stream { log, .. }) = streams.get(origin) else { return Ok(()) };
        if !log.accepts(&header) {
            // With nothing before the bundle, no correct node would have passed it on.
            let head = log.head().ok_or(Violation::Malformed)?;
            debug!(origin = ?origin.peer, index, "dropped a bundle: it is of another history");
            let fork = evidence::fork(&head.signed, &header.signed);
            self.report(streams, now, fork);
            self.stats.forks += 1;
            streams.update(now, origin, |stream| {
                stream.send_cursors[sender].owes_header = Some(index)
            });
            return Ok(());
        }
        if let Some(rule) = &self.rule
            && let Some(breach) = evidence::breach(rule, log, &header.signed, &body)
        {
            debug!(origin = ?origin.peer, index, "dropped a bundle: it breaks the rule");
            self.report(streams, now, breach);
            return Ok(());
        }
        trace!(origin = ?origin.peer, index, hops, "took a bundle");
        let amount = Amount { messages: content.messages_begun(), bytes: body.len() as u64 };
        let paid_at = match self.rate_limit {
            Some(limit) => metering::pay_for_bundle(now, streams, sender, origin, amount, limit),
            None => now,
        };
        if now < paid_at {
            self.stats.over_rate_limit += amount.messages;
        }
        let timely_at = self.clock_check.bundle_due(now, origin.peer, &body);
        streams.update(now, origin, |stream| {
            stream.held_back.for_rate_limit.keep_until(now, index, paid_at);
            stream.held_back.for_clock.keep_until(now, index, timely_at);
            stream.log.push(now, header, body, hops);
            if let Some(checks) = &mut stream.deferred_checks {
                checks.on_appended(now, &mut stream.log);
            }
            stream.last_active = Activity::new(now);
            stream.compare_chains();
            stream.on_bundle_from(now, sender, index, Novelty::Fresh);
        });
        streams.trim_logs_of(now, origin.peer);
        self.on_fresh(streams, now, origin, hops);
        Ok(())
    }

    /// Takes a header that a neighbour shows: for comparison, or to prove a record.
    pub fn on_header(
        &mut self,
        streams: &mut Streams,
        arrival: Arrival<'_>,
        signed: SignedHeader,
    ) -> Result<(), Violation> {
        let origin = signed.header.origin;
        if streams.get(origin).is_some() {
            return self.compare_header(streams, arrival, signed);
        }
        // An ended epoch is speaking again, and this is the header that its record stands for.
        let kept = streams.epoch_index.kept(Fingerprint::of(origin));
        if kept.is_some_and(|kept| kept.record.next == signed.header.index + 1)
            && let Some(header) = self.verify_header(streams, arrival, signed)?
        {
            streams.update(arrival.now, origin, |stream| stream.start_after(header));
        }
        Ok(())
    }

    /// Compares a header with ours at its place. If they differ before that too, the two neighbours
    /// take turns to show the one before, until they find where the histories part.
    fn compare_header(
        &mut self,
        streams: &mut Streams,
        Arrival { now, sender, .. }: Arrival<'_>,
        theirs: SignedHeader,
    ) -> Result<(), Violation> {
        let header = &theirs.header;
        let Some(stream) = streams.get(header.origin) else { return Ok(()) };
        let Some(ours) = stream.log.before(header.index + 1) else { return Ok(()) };
        if ours.signed.header == *header {
            return Ok(());
        }
        if !header.is_sound()
            || !stream.verifier.verify(&header.hash(self.channel), &theirs.signature)
        {
            return Err(Violation::Forgery);
        }
        debug!(origin = ?header.origin.peer, header.index, "found two headers for one place");
        self.stats.forks += 1;
        let parts_earlier = ours.previous != header.previous;
        let fork = evidence::fork(&ours.signed, &theirs);
        self.report(streams, now, fork);
        if parts_earlier {
            streams.update(now, header.origin, |stream| {
                stream.send_cursors[sender].owes_header = Some(header.index)
            });
        }
        Ok(())
    }

    /// Compares a value that is not new with ours of its number.
    fn compare_value(&mut self, stream: &Stream, theirs: Value) -> Result<(), Violation> {
        let ours = stream.values.numbered(theirs.header.seq);
        let Some(ours) = ours.filter(|ours| ours.payload != theirs.payload) else { return Ok(()) };
        let hash = theirs.header.hash(self.channel, &theirs.payload);
        if !stream.verifier.verify(&hash, &theirs.signature) {
            return Err(Violation::Forgery);
        }
        self.stats.forks += 1;
        debug!(origin = ?stream.origin.peer, ours.seq, "found two values with one number");
        let one = ours.to_value(stream.origin);
        self.evidence.push(Box::new(Evidence::LatestFork { one, other: theirs }));
        Ok(())
    }

    /// Takes a latest value. Only one that is newer than ours is verified and kept.
    pub fn on_latest(
        &mut self,
        streams: &mut Streams,
        arrival: Arrival<'_>,
        hops: u8,
        value: Value,
    ) -> Result<(), Violation> {
        let Arrival { now, sender, rights, .. } = arrival;
        let LatestHeader { origin, seq } = value.header;
        self.stats.copies += 1;
        if value.payload.len() > MAX_LATEST_SIZE {
            return Err(Violation::Malformed);
        }
        if streams
            .get(origin)
            .is_some_and(|stream| stream.send_cursors[sender].last_value_heard == seq)
        {
            streams.neighbours[sender].on_repeat()?;
        }
        if rights.limit(origin) < u64::MAX {
            debug!(origin = ?origin.peer, seq, "dropped a value: its origin may not publish it");
            self.stats.unauthorised += 1;
            return Ok(());
        }
        let stream = streams.get(origin);
        if seq > stream.map_or(0, |stream| stream.values.seq) {
            return self.on_newer_value(streams, arrival, hops, value);
        }
        trace!(origin = ?origin.peer, seq, "dropped a value that is not new");
        self.stats.duplicates += 1;
        if let Some(stream) = stream {
            self.compare_value(stream, value)?;
        }
        streams.update(now, origin, |stream| {
            stream.on_latest_from(now, sender, seq, Novelty::Duplicate);
            stream.values.on_duplicate(seq, hops);
        });
        Ok(())
    }

    /// Keeps a value that passes the rate limit, the signature, the rule and the clock, in that
    /// order.
    fn on_newer_value(
        &mut self,
        streams: &mut Streams,
        arrival: Arrival<'_>,
        hops: u8,
        value: Value,
    ) -> Result<(), Violation> {
        let Arrival { now, sender, .. } = arrival;
        let LatestHeader { origin, seq } = value.header;
        if let Some(limit) = self.rate_limit
            && let Some(account) = streams.key_usage.get(origin.peer)
            && !account.meter.admits_value(now, value.payload.len(), limit)
        {
            debug!(origin = ?origin.peer, seq, "dropped a value: over the rate limit");
            self.stats.over_rate_limit += 1;
            return Ok(());
        }
        let hash = value.header.hash(self.channel, &value.payload);
        if self.verify(streams, arrival, origin, &hash, &value.signature)? == StreamOutcome::Refused
        {
            return Ok(());
        }
        if let Some(rule) = &self.rule
            && let Some(stream) = streams.get(origin)
            && let Some(breach) = evidence::latest_breach(rule, &stream.values, &value)
        {
            debug!(origin = ?origin.peer, seq, "dropped a value: it breaks the rule");
            self.evidence.push(breach);
            return Ok(());
        }
        if !self.clock_check.admits_value(now, origin.peer, &value.payload) {
            return Ok(());
        }
        if let Some(limit) = self.rate_limit
            && let Some(account) = streams.key_usage.get_mut(origin.peer)
        {
            account.meter.on_value(now, value.payload.len(), limit);
        }
        streams.update(now, origin, |stream| {
            stream.values.receive(now, value, hops);
            stream.last_active = Activity::new(now);
            stream.on_latest_from(now, sender, seq, Novelty::Fresh);
        });
        self.on_fresh(streams, now, origin, hops);
        Ok(())
    }

    /// Takes a neighbour's word that it can go on only after `signed`.
    pub fn on_skip(
        &mut self,
        streams: &mut Streams,
        arrival: Arrival<'_>,
        signed: SignedHeader,
    ) -> Result<(), Violation> {
        let Arrival { now, sender, rights, .. } = arrival;
        let origin = signed.header.origin;
        let next = signed.header.index + 1;
        let is_behind = match streams.get(origin) {
            Some(stream) => stream.log.next() < next,
            // A released peer whose skip goes unanswered skips half of its log the next time.
            None if !streams.neighbours[sender].can(Abilities::RECORDS) && streams.has_room() => {
                true
            }
            None => streams.epoch_index.wants_bundles(Fingerprint::of(origin), next),
        };
        let is_allowed = is_allowed(&signed.header, rights);
        let offer = if is_behind && is_allowed {
            self.verify_header(streams, arrival, signed)?
        } else {
            None
        };
        let updated = streams.update(now, origin, |stream| {
            stream.on_skip(sender, offer);
            if !is_allowed {
                stream.has_refused = true;
            }
            if !is_behind {
                stream.resume(sender);
            }
        });
        if updated.is_none() && is_behind {
            streams.neighbours[sender].unknown.put_off(origin);
        }
        Ok(())
    }

    /// Starts each origin that has no stream yet after the header that we are told.
    pub fn on_starts(
        &mut self,
        streams: &mut Streams,
        arrival: Arrival<'_>,
        starts: Vec<Position>,
    ) -> Result<(), Violation> {
        for Position { header: signed, silent_secs } in starts {
            let origin = signed.header.origin;
            if streams.get(origin).is_none()
                && let Some(header) = self.verify_header(streams, arrival, signed)?
            {
                streams.update(arrival.now, origin, |stream| {
                    stream.start_after(header);
                    stream.last_active.age = Duration::from_secs(silent_secs.min(u32::MAX.into()));
                });
            }
        }
        Ok(())
    }
}

/// Whether the origin may publish every message of which this bundle holds a byte.
fn is_allowed(header: &Header, rights: &dyn Rights) -> bool {
    header.untouched().saturating_sub(1) <= rights.limit(header.origin)
}

/// Has the sender of the bundle `index` go back, since we refused or forgot what came before.
fn ask_for_earlier(streams: &mut Streams, arrival: Arrival<'_>, origin: Origin, index: u64) {
    let Arrival { now, sender, .. } = arrival;
    let updated = streams.update(now, origin, |stream| {
        stream.send_cursors[sender].learn(Progress::bundles(index + 1));
        stream.sources.rewind(sender);
    });
    let unknown = &mut streams.neighbours[sender].unknown;
    if updated.is_none() && !unknown.is_put_off(origin) {
        unknown.note(origin, index + 1);
        unknown.ask(origin);
    }
}
