//! The member's own messages and values, from `publish` until they are signed and in its log.

use core::time::Duration;

use bytes::Bytes;

use super::{Broadcast, latest_values::Latest};
use crate::{
    base::{identity::Identity, time::Instant},
    model::error::PublishError,
    wire::bundle::LatestHeader,
};

impl Broadcast {
    pub fn publish(&mut self, now: Instant, payload: Bytes) -> Result<u64, PublishError> {
        self.streams.needs_poll = true;
        self.outbox.push(self.receiver.clock_check.wall(now), payload)
    }

    pub fn publish_latest(&mut self, now: Instant, payload: Bytes) -> Result<(), PublishError> {
        self.streams.needs_poll = true;
        self.outbox.set_latest(self.receiver.clock_check.wall(now), payload)
    }

    pub fn is_writable(&self) -> bool {
        !self.outbox.is_full()
    }

    pub fn published(&self) -> u64 {
        self.outbox.published
    }

    pub fn handed_on(&self) -> u64 {
        let header = self.streams.get(self.me).and_then(|own| own.handed_on.last());
        header.map_or(0, |header| header.completed())
    }

    /// Whether we have published anything, and have a neighbour that has told us where it stands.
    pub fn has_begun_to_speak(&self) -> bool {
        self.outbox.published + self.outbox.latest_seq > 0
            && self.streams.neighbours.iter().any(|neighbour| neighbour.is_synced)
    }

    pub fn has_unsigned(&self) -> bool {
        !self.outbox.is_empty() || self.outbox.latest.is_some()
    }

    /// Signs the next bundle and the newest latest value, as far as the neighbours can take them.
    /// Returns whether it signed anything.
    pub fn seal(&mut self, now: Instant, identity: &Identity) -> bool {
        if !self.has_unsigned() {
            return false;
        }
        let Some(own) = self.streams.get(self.me) else { return false };
        let seats = own.send_cursors.iter().zip(&self.streams.neighbours);
        let send_cursors =
            seats.filter(|(_, neighbour)| neighbour.is_synced).map(|(cursor, _)| cursor);
        // If every neighbour has muted us, there is nobody to wait for.
        let Some(leader) =
            send_cursors.max_by_key(|cursor| (!cursor.has_muted(), cursor.next_to_send))
        else {
            return false;
        };
        let lead = if leader.has_muted() { own.log.next() } else { leader.next_to_send };
        let admitted = own.back_pressure.admits_more(&own.log, lead);
        let bundle = admitted
            .then(|| self.outbox.sign_bundle(now, (self.channel, self.me), identity, &own.log))
            .flatten();
        let (latest, latest_seq) = (self.outbox.take_value(now), self.outbox.latest_seq);
        let sealed = bundle.is_some() || latest.is_some();
        self.streams.update(now, self.me, |own| {
            if sealed {
                own.active = (now, Duration::ZERO);
            }
            if let Some((header, body)) = bundle {
                own.log.push(now, header, body, 0);
            }
            if let Some(payload) = latest {
                own.values.seq = latest_seq;
                let header = LatestHeader { origin: own.origin, seq: own.values.seq };
                let signature = identity.sign(&header.hash(self.channel, &payload));
                own.values.latest =
                    Some(Latest { arrived: now, signature, payload, hops: 0, unread: false });
            }
        });
        if sealed && self.streams.conflicts.on_fresh(now, self.me) {
            self.report_conflict(self.me.peer);
        }
        sealed
    }
}
