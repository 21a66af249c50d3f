//! What each neighbour is sent next of one epoch: a digest, a header, a bundle or a value.

use bytes::Bytes;

use super::Stream;
use crate::{
    base::time::Instant,
    channel::broadcast::{
        latest_values::Latest,
        progress::Progress,
        send_cursor::{MUTED, Quota},
    },
    link::Lane,
    wire::{
        bundle::LatestHeader,
        relay::{Digest, FlowRequest, RelayMessage},
    },
};

impl Stream {
    /// What neighbours are shown leaves out what is held, or they would ask for it in vain.
    fn shown(&self) -> Progress {
        Progress { next: self.held_back.end_of(&self.log), ..self.progress() }
    }

    pub fn has_news(&self) -> bool {
        self.shown() != self.digested
    }

    /// Owes a digest to each neighbour that the data itself does not keep informed.
    pub fn spread_news(&mut self) {
        self.digested = self.shown();
        for (seat, cursor) in self.send_cursors.iter_mut().enumerate() {
            cursor.owes_digest |= !cursor.is_shown_all(&self.log) || self.sources.is_supplier(seat);
        }
    }

    fn is_due(&self, seat: usize) -> bool {
        let cursor = &self.send_cursors[seat];
        cursor.is_due(&self.log) && cursor.next_to_send < self.limit.end.min(self.held_back.start())
    }

    /// Whether `seat` has something coming on `lane`.
    pub fn has_due(&self, seat: usize, lane: Lane) -> bool {
        let cursor = &self.send_cursors[seat];
        match lane {
            Lane::Control => cursor.owes_digest || self.sources.has_request(seat),
            Lane::Bulk => cursor.owes_header.is_some() || self.is_due(seat),
            Lane::Unreliable => self.values.latest.as_ref().is_some_and(|latest| {
                let in_reach = |limit| latest.hops < limit;
                cursor.latest_sent < self.values.seq
                    && self.rules.latest_hop_limit.map_or(cursor.is_flowing(), in_reach)
            }),
        }
    }

    pub fn digest(&self) -> Digest {
        let Progress { next, latest } = self.shown();
        let (chain, released) =
            (self.log.chain(next).unwrap_or_default(), self.back_pressure.released);
        Digest {
            origin: self.origin,
            next,
            // The origin must not wait for us to confirm what we do not ask for.
            since: if self.mute.is_paused() { MUTED } else { self.log.since },
            chain,
            released,
            latest,
            flow: FlowRequest::Same,
        }
    }

    pub fn take_digest(&mut self, seat: usize) -> Digest {
        self.send_cursors[seat].owes_digest = false;
        Digest { flow: self.sources.take_request(seat), ..self.digest() }
    }

    /// The bundle, skip or latest value that `seat` gets next on a data lane.
    pub fn take_data(
        &mut self,
        now: Instant,
        seat: usize,
        lane: Lane,
        quota: &mut Quota,
    ) -> Option<(RelayMessage, Bytes)> {
        if lane == Lane::Unreliable {
            let Latest { signature, hops, ref payload, .. } =
                *self.values.latest.as_ref().filter(|_| self.has_due(seat, lane))?;
            let seq = self.values.seq;
            self.send_cursors[seat].latest_sent = seq;
            let (header, hops) =
                (LatestHeader { origin: self.origin, seq }, hops.saturating_add(1));
            return Some((RelayMessage::Latest { hops, header, signature }, payload.clone()));
        }
        if let Some(header) =
            self.send_cursors[seat].owes_header.take().and_then(|at| self.log.before(at))
        {
            return Some((RelayMessage::Header { header: header.signed.clone() }, Bytes::new()));
        }
        if !self.is_due(seat) {
            return None;
        }
        self.send_cursors[seat].take_next(now, &self.log, quota)
    }
}
