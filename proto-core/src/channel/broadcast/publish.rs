//! The member's own messages and values, from `publish` until they are signed and in its log.

use tracing::trace;

use super::{
    latest_values::Latest,
    outbox::{Outbox, SignedBundle},
    stream::{Activity, Stream},
    streams::Streams,
};
use crate::{
    base::{identity::Identity, ids::ChannelId, time::Instant},
    model::rule::Rule,
    wire::bundle::{LatestHeader, Origin},
};

/// Moves what is published from the outbox to the member's own stream.
pub struct Publisher {
    channel: ChannelId,
    pub me: Origin,
    pub outbox: Outbox,
}

impl Publisher {
    pub fn new(channel: ChannelId, me: Origin, rule: Option<Rule>) -> Self {
        Self { channel, me, outbox: Outbox::new(rule) }
    }

    pub fn has_unsigned(&self) -> bool {
        !self.outbox.is_empty() || self.outbox.latest.is_some()
    }

    /// Signs the next bundle and the newest latest value, as far as the neighbours can take them.
    /// Returns whether it signed anything.
    pub fn sign(&mut self, now: Instant, identity: &Identity, streams: &mut Streams) -> bool {
        if !self.has_unsigned() {
            return false;
        }
        let Some(own) = streams.get(self.me) else { return false };
        let Some(lead) = fastest_neighbours_position(own, streams) else { return false };
        let bundle = if own.back_pressure.admits_more(&own.log, lead) {
            self.outbox.sign_bundle(now, self.channel, self.me, identity, &own.log)
        } else {
            None
        };
        let value = self.outbox.take_value(now);
        let has_signed = bundle.is_some() || value.is_some();
        streams.update(now, self.me, |own| {
            if has_signed {
                own.last_active = Activity::new(now);
            }
            if let Some(SignedBundle { header, body }) = bundle {
                trace!(header.index, "signed a bundle");
                own.log.push(now, header, body, 0);
            }
            if let Some(payload) = value {
                let header = LatestHeader { origin: self.me, seq: self.outbox.latest_seq };
                let signature = identity.sign(&header.hash(self.channel, &payload));
                own.values.seq = header.seq;
                own.values.latest =
                    Some(Latest { arrived: now, signature, payload, hops: 0, unread: false });
            }
        });
        has_signed
    }
}

/// How far in our own log the fastest neighbour has got, or `None` if none has told us where it
/// stands.
fn fastest_neighbours_position(own: &Stream, streams: &Streams) -> Option<u64> {
    let pairs = own.send_cursors.iter().zip(&streams.neighbours);
    let synced = pairs.filter(|(_, neighbour)| neighbour.is_synced).map(|(cursor, _)| cursor);
    let fastest = synced.max_by_key(|cursor| (!cursor.has_muted(), cursor.next_to_send))?;
    // If every neighbour has muted us, there is nobody to wait for.
    Some(if fastest.has_muted() { own.log.next() } else { fastest.next_to_send })
}
