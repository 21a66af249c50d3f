//! Checking what neighbours send: first for a duplicate, then for its signature, once.
//!
//! Nothing that an origin is said to have signed enters a stream by another way.

use alloc::{collections::BTreeSet, vec::Vec};
use core::time::Duration;

use bytes::Bytes;

use super::{
    feed::Mark,
    log::Verified,
    stream::{Latest, Stream},
    streams::Streams,
};
use crate::{
    ChannelId, ChannelStats, Instant, MAX_LATEST_SIZE, PeerId,
    channel::Rules,
    identity::{Hash, Signature},
    link::Violation,
    wire::{
        bundle::{Content, LatestHeader, Origin, SignedHeader},
        codec::MAX_LIST,
        relay::{Digest, Position, Wish},
    },
};

/// Conflicts that wait to be reported. One that does not fit is found again.
const MAX_CONFLICTS: usize = 64;

const ASK_AGAIN: Duration = Duration::from_secs(30);

/// Who sent something, and when.
#[derive(Clone, Copy)]
pub struct Arrival {
    pub now: Instant,
    pub seat: usize,
}

pub struct Intake {
    channel: ChannelId,
    rules: Rules,
    pub stats: ChannelStats,
    /// The most hops of anything new since it was last taken.
    pub farthest: Option<u8>,
    pub conflicts: BTreeSet<PeerId>,
    pub refused: Option<PeerId>,
    /// Origins that were refused, and when to ask for them again.
    turned_away: (BTreeSet<Origin>, Option<Instant>),
}

impl Intake {
    pub fn new(channel: ChannelId, rules: Rules) -> Self {
        let (stats, conflicts, turned_away) = Default::default();
        Self { channel, rules, stats, farthest: None, conflicts, refused: None, turned_away }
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
        if self.turned_away.1.take_if(|at| *at <= now).is_none() {
            return;
        }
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
        Arrival { now, seat }: Arrival,
        origin: Origin,
        (hash, signature): (&Hash, &Signature),
    ) -> Result<bool, Violation> {
        if let Some(stream) = streams.get(origin) {
            // We have everything that we signed, so nothing new can bear our name.
            let valid = !stream.is_own() && stream.verifier.verify(hash, signature);
            return valid.then_some(true).ok_or(Violation);
        }
        let verifier = origin.peer.verifier().filter(|it| it.verify(hash, signature));
        let admitted =
            streams.insert(now, Stream::new(now, origin, verifier.ok_or(Violation)?, self.rules));
        if !admitted {
            self.refused = Some(origin.peer);
            self.turned_away.0.extend((self.turned_away.0.len() < MAX_LIST).then_some(origin));
            self.turned_away.1.get_or_insert(now + ASK_AGAIN);
            streams.neighbours[seat].reply(origin, Wish::Stop);
        }
        Ok(admitted)
    }

    fn verify_header(
        &mut self,
        streams: &mut Streams,
        from: Arrival,
        signed: SignedHeader,
    ) -> Result<Option<Verified>, Violation> {
        let hash =
            signed.header.is_sound().then(|| signed.header.hash(self.channel)).ok_or(Violation)?;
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
        from @ Arrival { now, seat }: Arrival,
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
        let log = streams.get(origin).map(|stream| &stream.log);
        let next = log.map_or(0, |log| log.next());
        if index < next {
            let ours = log.and_then(|log| log.before(index + 1));
            self.stats.forks += u64::from(ours.is_some_and(|it| it.signed.header != signed.header));
            self.stats.duplicates += count;
            streams.update(now, origin, |stream| stream.on_bundle_from(seat, index + 1, false));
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
        if !signed.header.describes(&body) {
            return Err(Violation);
        }
        let Some(header) = self.verify_header(streams, from, signed)? else { return Ok(()) };
        let accepted = streams.update(now, origin, |stream| {
            let accepted = stream.log.accepts(&header);
            if accepted {
                stream.log.push(now, header, body, hops);
                stream.active = (now, Duration::ZERO);
                stream.on_bundle_from(seat, index + 1, true);
            }
            accepted
        });
        match accepted {
            Some(true) => self.on_fresh(streams, now, origin, hops),
            _ => self.stats.forks += 1,
        }
        Ok(())
    }

    pub fn on_latest(
        &mut self,
        streams: &mut Streams,
        from @ Arrival { now, seat }: Arrival,
        hops: u8,
        (header, signature): (LatestHeader, Signature),
        payload: Bytes,
    ) -> Result<(), Violation> {
        let LatestHeader { origin, seq } = header;
        self.stats.copies += 1;
        if payload.len() > MAX_LATEST_SIZE {
            return Err(Violation);
        }
        if seq <= streams.get(origin).map_or(0, |stream| stream.latest_seq) {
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
            streams.update(now, origin, |stream| {
                (stream.latest_seq, stream.active) = (seq, (now, Duration::ZERO));
                stream.latest =
                    Some(Latest { arrived: now, signature, payload, hops, unread: true });
                stream.on_latest_from(seat, seq, true);
            });
            self.on_fresh(streams, now, origin, hops);
        }
        Ok(())
    }

    pub fn on_skip(
        &mut self,
        streams: &mut Streams,
        from @ Arrival { now, seat }: Arrival,
        signed: SignedHeader,
    ) -> Result<(), Violation> {
        let origin = signed.header.origin;
        let is_behind = streams.get(origin).is_none_or(|it| it.log.next() <= signed.header.index);
        let offer = if is_behind { self.verify_header(streams, from, signed)? } else { None };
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
        from: Arrival,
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
        Arrival { now, seat }: Arrival,
        digest: &Digest,
    ) {
        let has_spoken = digest.next > 0 || digest.latest > 0;
        match streams.update(now, digest.origin, |stream| stream.on_digest(seat, digest)) {
            Some(agrees) => self.stats.forks += u64::from(!agrees),
            // A hint makes no state. A new neighbour sends an origin that we do not name unasked.
            None if has_spoken && streams.neighbours[seat].synced && !streams.is_full(now) => {
                streams.neighbours[seat].reply(digest.origin, Wish::Rewind);
            }
            None => {}
        }
    }
}
