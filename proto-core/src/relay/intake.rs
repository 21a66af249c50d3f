//! Checking what neighbours send: first for a duplicate, then for its signature, once.
//!
//! Nothing that an origin is said to have signed enters a stream by another way.

use alloc::{boxed::Box, collections::BTreeSet, vec::Vec};
use core::time::Duration;

use bytes::Bytes;

use super::{
    evidence,
    feed::Mark,
    log::Verified,
    pressure::CREDIT_LIMIT,
    stream::{Latest, Stream},
    streams::Streams,
};
use crate::{
    ChannelId, ChannelStats, Instant, MAX_LATEST_SIZE, PeerId, Rule, Violation,
    channel::Rules,
    identity::{Hash, Signature},
    wire::{
        bundle::{Content, LatestHeader, Origin, SignedHeader},
        codec::MAX_LIST,
        guard::{Evidence, Value},
        relay::{Digest, Position, Wish},
    },
};

/// Conflicts that wait to be reported. One that does not fit is found again.
const MAX_CONFLICTS: usize = 64;

const ASK_AGAIN: Duration = Duration::from_secs(30);

/// The number of the last message that may be taken from an origin.
pub type Limit<'a> = &'a dyn Fn(Origin) -> u64;

/// Who sent something, and when.
#[derive(Clone, Copy)]
pub struct Arrival<'a> {
    pub now: Instant,
    pub seat: usize,
    pub limit: Limit<'a>,
}

pub struct Intake {
    channel: ChannelId,
    pub rules: Rules,
    rule: Option<Rule>,
    /// What has been found against origins since it was last taken.
    #[allow(clippy::vec_box)]
    pub evidence: Vec<Box<Evidence>>,
    pub stats: ChannelStats,
    /// The most hops of anything new since it was last taken.
    pub farthest: Option<u8>,
    pub conflicts: BTreeSet<PeerId>,
    pub refused: Option<PeerId>,
    /// Origins that were refused, and when to ask for them again.
    turned_away: (BTreeSet<Origin>, Option<Instant>),
}

impl Intake {
    pub fn new(channel: ChannelId, rules: Rules, rule: Option<Rule>) -> Self {
        let (stats, conflicts, turned_away) = Default::default();
        Self {
            channel,
            rules,
            rule,
            evidence: Vec::new(),
            stats,
            farthest: None,
            conflicts,
            refused: None,
            turned_away,
        }
    }

    pub fn report_conflict(&mut self, peer: PeerId) {
        if self.conflicts.len() < MAX_CONFLICTS {
            self.conflicts.insert(peer);
        }
    }

    pub fn deadline(&self) -> Option<Instant> {
        self.turned_away.1
    }

    /// Asks again for the origins that there was no room for, since they may never speak again.
    pub fn handle_timeout(&mut self, now: Instant, streams: &mut Streams) {
        if self.turned_away.1.take_if(|at| *at <= now).is_some() {
            self.ask_again(streams);
        }
    }

    pub fn turn_away(&mut self, origin: Origin) {
        if self.turned_away.0.len() == MAX_LIST {
            self.turned_away.0.pop_first();
        }
        self.turned_away.0.insert(origin);
    }

    pub fn ask_again(&mut self, streams: &mut Streams) {
        for origin in core::mem::take(&mut self.turned_away.0) {
            if streams.get(origin).is_none() {
                streams.neighbours.iter_mut().for_each(|it| it.reply(origin, Wish::Rewind));
                streams.stirred = true;
            }
        }
    }

    /// Checks a signature, and makes a stream for a new origin. Returns whether it has a stream.
    fn verify(
        &mut self,
        streams: &mut Streams,
        Arrival { now, seat, limit }: Arrival<'_>,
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
        stream.set_limit(limit(origin));
        let admitted = streams.insert(now, stream);
        if !admitted {
            self.refused = Some(origin.peer);
            self.turn_away(origin);
            self.turned_away.1.get_or_insert(now + ASK_AGAIN);
            streams.neighbours[seat].reply(origin, Wish::Stop);
        }
        Ok(admitted)
    }

    fn verify_header(
        &mut self,
        streams: &mut Streams,
        from: Arrival<'_>,
        signed: SignedHeader,
    ) -> Result<Option<Verified>, Violation> {
        let hash = signed
            .header
            .is_sound()
            .then(|| signed.header.hash(self.channel))
            .ok_or(Violation::Forgery)?;
        let admitted =
            self.verify(streams, from, signed.header.origin, (&hash, &signed.signature))?;
        Ok(admitted.then_some(Verified { signed, hash }))
    }

    fn on_fresh(&mut self, streams: &mut Streams, now: Instant, origin: Origin, hops: u8) {
        self.farthest = self.farthest.max(Some(hops));
        if streams.conflicts.on_fresh(now, origin) {
            self.report_conflict(origin.peer);
        }
    }

    pub fn on_bundle(
        &mut self,
        streams: &mut Streams,
        from @ Arrival { now, seat, limit }: Arrival<'_>,
        hops: u8,
        signed: SignedHeader,
        body: Bytes,
    ) -> Result<(), Violation> {
        let (origin, index) = (signed.header.origin, signed.header.index);
        let count = match signed.header.content {
            Content::Whole { count } => count as u64,
            Content::Part { offset, .. } => u64::from(offset == 0),
        };
        self.stats.copies += count;
        let (mut next, mut is_repeat) = (0, false);
        if let Some(stream) = streams.get(origin) {
            (next, is_repeat) = (stream.log.next(), Some(index) <= stream.feeds[seat].last_heard.0);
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
            self.on_header(streams, from, signed)?;
            streams.update(now, origin, |stream| stream.on_bundle_from(seat, index + 1, false));
            return Ok(());
        }
        if signed.header.untouched().saturating_sub(1) > limit(origin) {
            // The neighbour may have heard of a grant before us, or not yet of a ban.
            self.stats.unauthorised += count;
            if streams.update(now, origin, |stream| stream.has_refused = true).is_none() {
                self.turn_away(origin);
            }
            return Ok(());
        }
        if index > next {
            // We refused or forgot what came before.
            if streams.update(now, origin, |stream| stream.sources.rewind(seat)).is_none() {
                let wish = if streams.is_full(now) { Wish::Stop } else { Wish::Rewind };
                streams.neighbours[seat].reply(origin, wish);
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
            .is_some_and(|it| it.log.cost_from(it.pressure.released) >= CREDIT_LIMIT)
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
            streams.update(now, origin, |stream| stream.feeds[seat].owes_header = Some(index));
        } else if let Some(breach) =
            self.rule.and_then(|rule| evidence::breach(&rule, log, &header.signed, &body))
        {
            self.evidence.push(breach);
        } else {
            streams.update(now, origin, |stream| {
                stream.log.push(now, header, body, hops);
                stream.active = (now, Duration::ZERO);
                stream.compare_chains();
                stream.on_bundle_from(seat, index + 1, true);
            });
            self.on_fresh(streams, now, origin, hops);
        }
        Ok(())
    }

    /// Compares a header with ours at its place. If they differ before that too, the two neighbours
    /// take turns to show the one before, until they find where the histories part.
    pub fn on_header(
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
                stream.feeds[seat].owes_header = Some(header.index)
            });
        }
        Ok(())
    }

    pub fn on_latest(
        &mut self,
        streams: &mut Streams,
        from @ Arrival { now, seat, limit }: Arrival<'_>,
        hops: u8,
        (header, signature): (LatestHeader, Signature),
        payload: Bytes,
    ) -> Result<(), Violation> {
        let LatestHeader { origin, seq } = header;
        self.stats.copies += 1;
        if payload.len() > MAX_LATEST_SIZE {
            return Err(Violation::Malformed);
        }
        if streams.get(origin).is_some_and(|stream| stream.feeds[seat].last_heard.1 == seq) {
            streams.neighbours[seat].on_repeat()?;
        }
        if limit(origin) < u64::MAX {
            self.stats.unauthorised += 1;
        } else if seq <= streams.get(origin).map_or(0, |stream| stream.latest_seq) {
            self.stats.duplicates += 1;
            streams.update(now, origin, |stream| {
                stream.on_latest_from(seat, seq, false);
                // Under a hop limit, a copy that came a shorter way can go further.
                if let Some(latest) = stream.latest.as_mut().filter(|_| seq == stream.latest_seq) {
                    latest.hops = latest.hops.min(hops);
                }
            });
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
            streams.update(now, origin, |stream| {
                (stream.latest_seq, stream.active) = (seq, (now, Duration::ZERO));
                // The old value goes first, so that its room is used again.
                stream.latest = None;
                stream.latest = Some(Latest {
                    arrived: now,
                    signature,
                    payload: stream.arena.adopt(value.payload, 0),
                    hops,
                    unread: true,
                });
                stream.on_latest_from(seat, seq, true);
            });
            self.on_fresh(streams, now, origin, hops);
        }
        Ok(())
    }

    pub fn on_skip(
        &mut self,
        streams: &mut Streams,
        from @ Arrival { now, seat, limit }: Arrival<'_>,
        signed: SignedHeader,
    ) -> Result<(), Violation> {
        let origin = signed.header.origin;
        let is_behind = streams.get(origin).is_none_or(|it| it.log.next() <= signed.header.index);
        let is_allowed = signed.header.untouched().saturating_sub(1) <= limit(origin);
        let offer =
            if is_behind && is_allowed { self.verify_header(streams, from, signed)? } else { None };
        streams.update(now, origin, |stream| {
            stream.sources.on_stopped(seat);
            let Some(header) = offer else { return };
            // An origin whose numbers run backwards would have messages delivered twice.
            if header.completed() >= stream.log.head().map_or(0, |head| head.completed()) {
                stream.feeds[seat].learn(Mark { next: header.index + 1, latest: 0 });
                stream.repair.on_offer(seat, header);
            }
        });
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
        Arrival { now, seat, limit }: Arrival<'_>,
        digest: &Digest,
    ) {
        let has_spoken = digest.next > 0 || digest.latest > 0;
        match streams.update(now, digest.origin, |stream| stream.on_digest(seat, digest)) {
            Some(()) => {}
            None if limit(digest.origin) == 0 => self.turn_away(digest.origin),
            // A hint makes no state. A new neighbour sends an origin that we do not name unasked.
            None if has_spoken && streams.neighbours[seat].synced && !streams.is_full(now) => {
                streams.neighbours[seat].reply(digest.origin, Wish::Rewind);
            }
            None => {}
        }
    }
}
