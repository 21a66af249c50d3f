//! Checking what neighbours send: first for a duplicate, then for its signature, once.
//!
//! Nothing that an origin is said to have signed enters a stream by another way.

use alloc::{boxed::Box, collections::BTreeSet, vec::Vec};
use core::time::Duration;

use bytes::Bytes;
use tracing::debug;

use super::{
    back_pressure::CREDIT_LIMIT, clock_check::ClockCheck, ended_epochs, evidence,
    log::VerifiedHeader, progress::Progress, rate_meter::Amount, rights::Rights, stream::Stream,
    streams::Streams,
};
use crate::{
    base::{
        identity::{Hash, PeerId, Signature},
        ids::ChannelId,
        limits::MAX_LATEST_SIZE,
        time::Instant,
    },
    model::{
        channel_rules::BroadcastRules, rate_limit::RateLimit, rule::Rule, stats::ChannelStats,
    },
    wire::{
        abilities::Abilities,
        bundle::{Content, LatestHeader, Origin, SignedHeader},
        evidence::{Evidence, Value},
        relay::{Digest, Fingerprint, FlowRequest, Position},
        violation::Violation,
    },
};

/// Conflicts that wait to be reported. One that does not fit is found again.
const MAX_CONFLICTS: usize = 64;

/// How often a full table is looked at, while origins are waiting for room in it.
const ASK_AGAIN: Duration = Duration::from_secs(5);

/// Who sent something, and when.
#[derive(Clone, Copy)]
pub struct Arrival<'a> {
    pub now: Instant,
    pub seat: usize,
    pub rights: &'a dyn Rights,
    /// Whether we are being told where to start.
    pub is_start: bool,
}

pub struct Receiver {
    channel: ChannelId,
    pub rules: BroadcastRules,
    rule: Option<Rule>,
    pub rate_limit: Option<RateLimit>,
    pub clock_check: ClockCheck,
    /// What has been found against origins since it was last taken.
    #[allow(clippy::vec_box)]
    pub evidence: Vec<Box<Evidence>>,
    pub stats: ChannelStats,
    /// The most hops of anything new since it was last taken.
    pub most_hops: Option<u8>,
    pub conflicts: BTreeSet<PeerId>,
    pub refused: Option<PeerId>,
    /// When to see whether there is room for the origins that were refused.
    ask_again_at: Option<Instant>,
}

impl Receiver {
    pub fn new(channel: ChannelId, rules: BroadcastRules, rule: Option<Rule>) -> Self {
        Self {
            channel,
            rules,
            rule,
            rate_limit: None,
            clock_check: ClockCheck::new(rule),
            evidence: Vec::new(),
            stats: ChannelStats::default(),
            most_hops: None,
            conflicts: BTreeSet::new(),
            refused: None,
            ask_again_at: None,
        }
    }

    pub fn report_conflict(&mut self, peer: PeerId) {
        if self.conflicts.len() < MAX_CONFLICTS {
            self.conflicts.insert(peer);
        }
    }

    pub fn deadline(&self) -> Option<Instant> {
        self.ask_again_at
    }

    pub fn handle_timeout(&mut self, now: Instant, streams: &mut Streams, rights: &dyn Rights) {
        if self.ask_again_at.take_if(|at| *at <= now).is_some() {
            self.ask_again(now, streams, rights);
        }
    }

    /// Asks for the origins that were put off, since they may never speak again.
    pub fn ask_again(&mut self, now: Instant, streams: &mut Streams, rights: &dyn Rights) {
        let has_room = self.ask_again_at.is_none() && streams.make_room(now);
        if !has_room {
            self.ask_again_at.get_or_insert(now + ASK_AGAIN);
        }
        for seat in 0..streams.neighbours.len() {
            let mut unknown = core::mem::take(&mut streams.neighbours[seat].unknown);
            unknown.ask_again(|origin @ Origin { peer, .. }| {
                rights.limit(origin) > 0
                    && (has_room || streams.may_displace(peer, rights.is_trusted(peer)))
            });
            streams.neighbours[seat].unknown = unknown;
        }
        streams.needs_poll = true;
    }

    /// For an origin with no stream: whether a neighbour that has `next` bundles has anything for us.
    fn is_news(streams: &mut Streams, origin: Origin, next: u64) -> bool {
        let epoch = Fingerprint::of(origin);
        match streams.epoch_index.kept(epoch) {
            Some(kept) if next <= kept.record.next => kept.is_wanted,
            _ => {
                streams.epoch_index.want(epoch);
                true
            }
        }
    }

    /// Checks a signature, and makes a stream for a new origin. Returns whether it has a stream.
    fn verify(
        &mut self,
        streams: &mut Streams,
        Arrival { now, seat, rights, is_start }: Arrival<'_>,
        origin: Origin,
        (hash, signature): (&Hash, &Signature),
    ) -> Result<bool, Violation> {
        if let Some(stream) = streams.get(origin) {
            // We have everything that we signed, so nothing new can bear our name.
            let valid = !stream.is_own() && stream.verifier.verify(hash, signature);
            return valid.then_some(true).ok_or(Violation::Forgery);
        }
        let verifier = origin.peer.verifier().filter(|it| it.verify(hash, signature));
        let mut stream = Stream::new(now, origin, verifier.ok_or(Violation::Forgery)?, self.rules);
        stream.set_rights(rights);
        stream.is_rate_limited = self.rate_limit.is_some();
        if let Some(rule) = self.rule {
            stream.apply(rule);
        }
        let is_in_time = is_start || self.pay_for_epoch(now, streams, origin.peer);
        let admitted = is_in_time && streams.insert(now, stream);
        if !admitted {
            debug!(origin = ?origin.peer, is_in_time, "refused an origin: too many epochs");
            self.refused = Some(origin.peer);
            self.ask_again_at.get_or_insert(now + ASK_AGAIN);
            streams.neighbours[seat].unknown.put_off(origin);
            streams.neighbours[seat].unknown.decline(origin);
        }
        Ok(admitted)
    }

    /// Under a rate limit, each epoch beyond a key's share counts as a message. Returns whether it may begin.
    fn pay_for_epoch(&self, now: Instant, streams: &mut Streams, peer: PeerId) -> bool {
        let Some(limit) = self.rate_limit.filter(|_| streams.has_used_share(peer)) else {
            return true;
        };
        let log_age = streams.log_age();
        let Some(account) = streams.key_usage.get_mut(peer) else { return true };
        if account.meter.is_overdrawn(now, limit) {
            return false;
        }
        account.meter.on_bundle(now, Amount::one_of(0), true, limit, log_age);
        true
    }

    /// Counts a new bundle against the rate limit, and returns when it may be read and relayed.
    fn meter_bundle(
        &mut self,
        streams: &mut Streams,
        Arrival { now, seat, .. }: Arrival<'_>,
        origin: Origin,
        amount: Amount,
    ) -> Option<Instant> {
        let (limit, log_age) = (self.rate_limit?, streams.log_age());
        let is_live = streams.neighbours[seat].remote.peer() == origin.peer
            && streams.get(origin)?.send_cursors[seat].has_no_backlog;
        let meter = &mut streams.key_usage.get_mut(origin.peer)?.meter;
        let due = meter.on_bundle(now, amount, is_live, limit, log_age);
        if now < due {
            debug!(origin = ?origin.peer, delay = ?(due - now), "held a bundle: over the rate limit");
            self.stats.over_rate_limit += amount.messages;
        }
        Some(due)
    }

    fn verify_header(
        &mut self,
        streams: &mut Streams,
        from: Arrival<'_>,
        signed: SignedHeader,
    ) -> Result<Option<VerifiedHeader>, Violation> {
        let hash = signed
            .header
            .is_sound()
            .then(|| signed.header.hash(self.channel))
            .ok_or(Violation::Forgery)?;
        let admitted =
            self.verify(streams, from, signed.header.origin, (&hash, &signed.signature))?;
        Ok(admitted.then_some(VerifiedHeader { signed, hash }))
    }

    fn on_fresh(&mut self, streams: &mut Streams, now: Instant, origin: Origin, hops: u8) {
        self.most_hops = self.most_hops.max(Some(hops));
        if streams.conflicts.on_fresh(now, origin) {
            self.report_conflict(origin.peer);
        }
    }

    pub fn on_bundle(
        &mut self,
        streams: &mut Streams,
        from @ Arrival { now, seat, rights, .. }: Arrival<'_>,
        hops: u8,
        signed: SignedHeader,
        body: Bytes,
    ) -> Result<(), Violation> {
        let (origin, index) = (signed.header.origin, signed.header.index);
        let count = signed.header.content.messages_begun();
        self.stats.copies += count;
        let (mut next, mut is_repeat) = (0, false);
        if let Some(stream) = streams.get(origin) {
            (next, is_repeat) =
                (stream.log.next(), Some(index) <= stream.send_cursors[seat].last_heard.0);
        } else if !Self::is_news(streams, origin, index + 1) {
            self.stats.duplicates += count;
            streams.neighbours[seat].unknown.decline(origin);
            return Ok(());
        }
        if is_repeat {
            streams.neighbours[seat].on_repeat()?;
        }
        if index < next {
            self.stats.duplicates += count;
            let ours = streams.get(origin).and_then(|stream| stream.log.get(index));
            if ours.is_some_and(|it| it.header.signed == signed && it.body != body) {
                return Err(Violation::Forgery);
            }
            self.compare_header(streams, from, signed)?;
            streams.update(now, origin, |stream| stream.on_bundle_from(seat, index + 1, false));
            return Ok(());
        }
        if signed.header.untouched().saturating_sub(1) > rights.limit(origin) {
            // The neighbour may have heard of a grant before us, or not yet of a ban.
            self.stats.unauthorised += count;
            if streams.update(now, origin, |stream| stream.has_refused = true).is_none() {
                streams.neighbours[seat].unknown.put_off(origin);
            }
            return Ok(());
        }
        if index > next {
            // We refused or forgot what came before.
            let rewound = streams.update(now, origin, |stream| {
                stream.send_cursors[seat].learn(Progress { next: index + 1, latest: 0 });
                stream.sources.rewind(seat);
            });
            let unknown = &mut streams.neighbours[seat].unknown;
            if rewound.is_none() && !unknown.is_put_off(origin) {
                unknown.note(origin, index + 1);
                unknown.ask(origin);
            }
            return Ok(());
        }
        let max_body = self.rule.and_then(|rule| rule.max_body());
        if max_body.is_some_and(|most| {
            body.len() > most || matches!(signed.header.content, Content::Part { .. })
        }) {
            return Err(Violation::Malformed);
        }
        if streams
            .get(origin)
            .is_some_and(|it| it.log.cost_from(it.back_pressure.released) >= CREDIT_LIMIT)
        {
            return Err(Violation::Flood);
        }
        if !signed.header.describes(&body) {
            return Err(Violation::Forgery);
        }
        let Some(header) = self.verify_header(streams, from, signed)? else { return Ok(()) };
        let Some(log) = streams.get(origin).map(|stream| &stream.log) else { return Ok(()) };
        if !log.accepts(&header) {
            // With nothing before it, no correct node would have passed it on.
            self.evidence.push(evidence::fork(
                &log.head().ok_or(Violation::Malformed)?.signed,
                &header.signed,
            ));
            self.stats.forks += 1;
            streams
                .update(now, origin, |stream| stream.send_cursors[seat].owes_header = Some(index));
        } else if let Some(breach) =
            self.rule.and_then(|rule| evidence::breach(&rule, log, &header.signed, &body))
        {
            self.evidence.push(breach);
        } else {
            let amount = Amount { messages: count, bytes: body.len() as u64 };
            let due = self.meter_bundle(streams, from, origin, amount).unwrap_or(now);
            let timely_from = self.clock_check.bundle_due(now, origin.peer, &body);
            streams.update(now, origin, |stream| {
                stream.held_back.for_rate_limit.keep_until(now, index, due);
                stream.held_back.for_clock.keep_until(now, index, timely_from);
                stream.log.push(now, header, body, hops);
                stream.active = (now, Duration::ZERO);
                stream.compare_chains();
                stream.on_bundle_from(seat, index + 1, true);
            });
            streams.trim_logs_of(now, origin.peer);
            self.on_fresh(streams, now, origin, hops);
        }
        Ok(())
    }

    pub fn on_header(
        &mut self,
        streams: &mut Streams,
        from: Arrival<'_>,
        signed: SignedHeader,
    ) -> Result<(), Violation> {
        let origin = signed.header.origin;
        if streams.get(origin).is_some() {
            return self.compare_header(streams, from, signed);
        }
        // An ended epoch is speaking again, and this is the header that its record stands for.
        let kept = streams.epoch_index.kept(Fingerprint::of(origin));
        if kept.is_some_and(|kept| kept.record.next == signed.header.index + 1)
            && let Some(header) = self.verify_header(streams, from, signed)?
        {
            streams.update(from.now, origin, |stream| stream.start_after(header));
        }
        Ok(())
    }

    /// Compares a header with ours at its place. If they differ before that too, the two neighbours
    /// take turns to show the one before, until they find where the histories part.
    fn compare_header(
        &mut self,
        streams: &mut Streams,
        Arrival { now, seat, .. }: Arrival<'_>,
        theirs: SignedHeader,
    ) -> Result<(), Violation> {
        let (header, Some(stream)) = (&theirs.header, streams.get(theirs.header.origin)) else {
            return Ok(());
        };
        let Some(ours) =
            stream.log.before(header.index + 1).filter(|it| it.signed.header != *header)
        else {
            return Ok(());
        };
        if !(header.is_sound()
            && stream.verifier.verify(&header.hash(self.channel), &theirs.signature))
        {
            return Err(Violation::Forgery);
        }
        self.stats.forks += 1;
        self.evidence.push(evidence::fork(&ours.signed, &theirs));
        if ours.previous != header.previous {
            streams.update(now, header.origin, |stream| {
                stream.send_cursors[seat].owes_header = Some(header.index)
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
        let one = ours.to_value(stream.origin);
        self.evidence.push(Box::new(Evidence::LatestFork { one, other: theirs }));
        Ok(())
    }

    pub fn on_latest(
        &mut self,
        streams: &mut Streams,
        from @ Arrival { now, seat, rights, .. }: Arrival<'_>,
        hops: u8,
        (header, signature): (LatestHeader, Signature),
        payload: Bytes,
    ) -> Result<(), Violation> {
        let LatestHeader { origin, seq } = header;
        self.stats.copies += 1;
        if payload.len() > MAX_LATEST_SIZE {
            return Err(Violation::Malformed);
        }
        if streams.get(origin).is_some_and(|stream| stream.send_cursors[seat].last_heard.1 == seq) {
            streams.neighbours[seat].on_repeat()?;
        }
        if rights.limit(origin) < u64::MAX {
            self.stats.unauthorised += 1;
        } else if seq <= streams.get(origin).map_or(0, |stream| stream.values.seq) {
            self.stats.duplicates += 1;
            if let Some(stream) = streams.get(origin) {
                self.compare_value(stream, Value { header, signature, payload })?;
            }
            streams.update(now, origin, |stream| {
                stream.on_latest_from(seat, seq, false);
                // Under a hop limit, a copy that came a shorter way can go further.
                if let Some(latest) =
                    stream.values.latest.as_mut().filter(|_| seq == stream.values.seq)
                {
                    latest.hops = latest.hops.min(hops);
                }
            });
        } else if let Some((limit, account)) =
            self.rate_limit.zip(streams.key_usage.get(origin.peer))
            && !account.meter.admits_value(now, payload.len(), limit)
        {
            debug!(origin = ?origin.peer, seq, "dropped a value: over the rate limit");
            self.stats.over_rate_limit += 1;
        } else if self.verify(
            streams,
            from,
            origin,
            (&header.hash(self.channel, &payload), &signature),
        )? {
            let value = Value { header, signature, payload };
            if let Some(breach) = self
                .rule
                .and_then(|rule| evidence::latest_breach(&rule, streams.get(origin)?, &value))
            {
                self.evidence.push(breach);
                return Ok(());
            }
            if !self.clock_check.admits_value(now, origin.peer, &value.payload) {
                return Ok(());
            }
            if let Some((limit, account)) =
                self.rate_limit.zip(streams.key_usage.get_mut(origin.peer))
            {
                account.meter.on_value(now, value.payload.len(), limit);
            }
            streams.update(now, origin, |stream| {
                stream.values.receive(now, value, hops);
                stream.active = (now, Duration::ZERO);
                stream.on_latest_from(seat, seq, true);
            });
            self.on_fresh(streams, now, origin, hops);
        }
        Ok(())
    }

    pub fn on_skip(
        &mut self,
        streams: &mut Streams,
        from @ Arrival { now, seat, rights, .. }: Arrival<'_>,
        signed: SignedHeader,
    ) -> Result<(), Violation> {
        let origin = signed.header.origin;
        let next = signed.header.index + 1;
        let is_behind = match streams.get(origin) {
            Some(stream) => stream.log.next() < next,
            // A released peer whose skip goes unanswered skips half of its log the next time.
            None if !streams.neighbours[seat].can(Abilities::RECORDS) && streams.has_room() => true,
            None => Self::is_news(streams, origin, next),
        };
        let is_allowed = signed.header.untouched().saturating_sub(1) <= rights.limit(origin);
        let offer =
            if is_behind && is_allowed { self.verify_header(streams, from, signed)? } else { None };
        let known = streams.update(now, origin, |stream| {
            stream.on_skip(seat, offer);
            stream.has_refused |= !is_allowed;
            if !is_behind {
                stream.resume(seat);
            }
        });
        if known.is_none() && is_behind {
            streams.neighbours[seat].unknown.put_off(origin);
        }
        Ok(())
    }

    pub fn on_starts(
        &mut self,
        streams: &mut Streams,
        from: Arrival<'_>,
        starts: Vec<Position>,
    ) -> Result<(), Violation> {
        for Position { header: signed, silent_secs } in starts {
            let origin = signed.header.origin;
            if streams.get(origin).is_none()
                && let Some(header) = self.verify_header(streams, from, signed)?
            {
                streams.update(from.now, origin, |stream| {
                    stream.start_after(header);
                    stream.active.1 = Duration::from_secs(silent_secs.min(u32::MAX.into()));
                });
            }
        }
        Ok(())
    }

    pub fn on_digest(
        &mut self,
        streams: &mut Streams,
        Arrival { now, seat, rights, .. }: Arrival<'_>,
        digest: &Digest,
    ) {
        let origin = digest.origin;
        if streams.update(now, origin, |stream| stream.on_digest(seat, digest)).is_some() {
            return;
        }
        let epoch = Fingerprint::of(origin);
        let kept = streams.epoch_index.kept(epoch);
        let is_synced = streams.neighbours[seat].is_synced;
        if digest.flow != FlowRequest::Stop
            && kept.is_some_and(|kept| digest.next < kept.record.next)
        {
            // It is behind, and only the header can show it by how much.
            ended_epochs::on_question(now, streams, seat, epoch);
        }
        let has_bundles = digest.next > 0 && Self::is_news(streams, origin, digest.next);
        let has_values = digest.latest > 0 && is_synced;
        let unknown = &mut streams.neighbours[seat].unknown;
        if has_bundles {
            unknown.note(origin, digest.next);
        }
        if unknown.is_put_off(origin) {
            return;
        }
        if rights.limit(origin) == 0 {
            unknown.put_off(origin);
        } else if has_values || (has_bundles && (is_synced || kept.is_some())) {
            // Otherwise it is a new neighbour, which sends an origin that we do not name unasked.
            unknown.ask(origin);
        }
    }
}
