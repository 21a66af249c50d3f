//! Passing each message from a neighbour to the part that handles it.
//!
//! A member that does not yet know where to start takes part in searches and in the talk about
//! starts. It ignores all else, since it has nothing to compare that with.

use alloc::vec::Vec;

use bytes::Bytes;
use tracing::debug;

use super::{
    ended_epochs,
    epoch_index::PastEpoch,
    neighbour::{Briefing, Role},
    receive::{Arrival, Receiver},
    search::Searches,
    start_positions::{self, StartWait},
    streams::Streams,
};
use crate::{
    link::Remote,
    wire::{
        broadcast::{BroadcastMessage, Digest, Fingerprint, FlowRequest, Position, Record},
        evidence::Value,
        violation::Violation,
    },
};

/// The parts that one message may change, borrowed while it is handled.
pub struct Dispatch<'a> {
    pub arrival: Arrival<'a>,
    pub remote: Remote,
    pub start: &'a mut Option<StartWait>,
    pub streams: &'a mut Streams,
    pub receiver: &'a mut Receiver,
    pub searches: &'a mut Searches,
}

impl Dispatch<'_> {
    pub fn handle(&mut self, message: BroadcastMessage, body: Bytes) -> Result<(), Violation> {
        let arrival @ Arrival { now, sender, .. } = self.arrival;
        match message {
            BroadcastMessage::AskStarts => {
                self.streams.neighbours[sender].on_asked_for_starts();
                start_positions::pursue(now, self.start, self.streams);
            }
            BroadcastMessage::Starts { starts, last } => self.on_starts(starts, last)?,
            BroadcastMessage::Ready => self.on_ready(),
            BroadcastMessage::Records { records } => self.on_records(records),
            BroadcastMessage::Search { search } => {
                self.searches.on_search(now, self.streams, sender, search)?
            }
            BroadcastMessage::Found { found } => {
                self.searches.on_found(now, self.streams, self.remote, found)
            }
            BroadcastMessage::Searched { id, is_complete } => {
                self.searches.on_searched(now, self.streams, self.remote.link, id, is_complete);
            }
            // These may come from a member that is no neighbour, and so are handled before this.
            BroadcastMessage::Compare
            | BroadcastMessage::Shown { .. }
            | BroadcastMessage::Loan { .. }
            | BroadcastMessage::Mesh { .. } => {}

            _ if self.start.is_some() => {
                debug!(peer = ?self.remote.peer(), "dropped a message: we do not know where to start");
            }

            BroadcastMessage::Bundle { hops, header } => {
                self.receiver.on_bundle(self.streams, arrival, hops, header, body)?
            }
            BroadcastMessage::Latest { hops, header, signature } => {
                let value = Value { header, signature, payload: body };
                self.receiver.on_latest(self.streams, arrival, hops, value)?;
            }
            BroadcastMessage::Header { header } => {
                self.receiver.on_header(self.streams, arrival, header)?
            }
            BroadcastMessage::Skip { header } => {
                self.receiver.on_skip(self.streams, arrival, header)?
            }
            BroadcastMessage::Digests { digests, complete } => self.on_digests(&digests, complete),
            BroadcastMessage::Checksums { checksums } => {
                ended_epochs::on_checksums(now, self.streams, sender, &checksums)
            }
            BroadcastMessage::AskAbout { epochs } => {
                for epoch in epochs {
                    ended_epochs::on_question(now, self.streams, sender, epoch);
                }
            }
            BroadcastMessage::Abandoned { origin, seq } => {
                self.streams.update(now, origin, |stream| stream.on_abandoned(seq));
            }
        }
        Ok(())
    }

    fn on_starts(&mut self, starts: Vec<Position>, is_last: bool) -> Result<(), Violation> {
        let Some(start) = self.start else { return Ok(()) };
        self.receiver.on_starts(self.streams, self.arrival, starts)?;
        start.on_progress(self.arrival.now);
        if is_last {
            debug!(peer = ?self.remote.peer(), "a neighbour has told us where to start");
            *self.start = None;
        }
        Ok(())
    }

    fn on_ready(&mut self) {
        let neighbour = &mut self.streams.neighbours[self.arrival.sender];
        if neighbour.briefing == Briefing::Unwanted {
            debug!(peer = ?self.remote.peer(), "a neighbour is ready for digests");
            neighbour.briefing = Briefing::Wanted;
        }
    }

    /// A newcomer inherits records from a neighbour that it has asked. Any other member compares
    /// them.
    fn on_records(&mut self, records: Vec<Record>) {
        let Arrival { now, sender, .. } = self.arrival;
        let Some(start) = self.start else {
            return ended_epochs::on_records(self.streams, sender, &records);
        };
        if !self.streams.neighbours[sender].is_asked_for_starts() {
            debug!(peer = ?self.remote.peer(), "dropped records that we did not ask for");
            return;
        }
        let epoch_index = &mut self.streams.epoch_index;
        for record in records {
            if epoch_index.get(record.epoch).is_none() {
                let is_within_share = true;
                epoch_index.add_record(PastEpoch { record, is_inherited: true }, is_within_share);
            }
        }
        start.on_progress(now);
    }

    /// `is_complete` once the neighbour has named every origin that it knows.
    fn on_digests(&mut self, digests: &[Digest], is_complete: bool) {
        let Arrival { now, sender, .. } = self.arrival;
        for digest in digests {
            let updated =
                self.streams.update(now, digest.origin, |stream| stream.on_digest(sender, digest));
            if updated.is_none() {
                self.on_digest_without_stream(digest);
            }
        }
        let neighbour = &mut self.streams.neighbours[sender];
        if is_complete && !neighbour.is_synced {
            debug!(peer = ?self.remote.peer(), "a neighbour has told us where it stands in every origin");
            neighbour.is_synced = true;
            // The neighbour may be sent data from now on, so each stream looks at what it has for
            // it.
            self.streams.update_all(now, |_| ());
        }
    }

    /// Keeps the neighbour's word of an origin that has no stream, and asks for the origin if need
    /// be.
    fn on_digest_without_stream(&mut self, digest: &Digest) {
        let Arrival { now, sender, rights, .. } = self.arrival;
        let origin = digest.origin;
        let epoch = Fingerprint::of(origin);
        let kept = self.streams.epoch_index.kept(epoch);
        let is_behind_record = kept.is_some_and(|kept| digest.next < kept.record.next);
        if is_behind_record && digest.flow != FlowRequest::Stop {
            // Only the epoch's last header can show the neighbour how far behind it is.
            ended_epochs::on_question(now, self.streams, sender, epoch);
        }
        let has_bundles =
            digest.next > 0 && self.streams.epoch_index.wants_bundles(epoch, digest.next);
        let neighbour = &mut self.streams.neighbours[sender];
        if has_bundles {
            neighbour.unknown.note(origin, digest.next);
        }
        if neighbour.unknown.is_put_off(origin) {
            return;
        }
        if rights.limit(origin) == 0 {
            debug!(origin = ?origin.peer, "put off an origin that may not publish");
            neighbour.unknown.put_off(origin);
            return;
        }
        let should_ask = if neighbour.is_synced || neighbour.role == Role::Partner {
            has_bundles || digest.latest > 0
        } else {
            // A new neighbour sends unasked each origin that we neither name nor have a record of.
            has_bundles && kept.is_some()
        };
        if should_ask {
            neighbour.unknown.ask(origin);
        }
    }
}
