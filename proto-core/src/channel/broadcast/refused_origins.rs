//! Asking again for origins that were turned away, since they may never speak again.
//!
//! An origin is turned away when the table of streams is full, or when it has no right to publish.
//! Each neighbour's [`UnknownOrigins`](super::unknown_origins::UnknownOrigins) remembers which.

use core::time::Duration;

use super::{neighbour_index::NeighbourIndex, rights::Rights, streams::Streams};
use crate::{
    base::{identity::PeerId, time::Instant},
    wire::bundle::Origin,
};

/// How often a full table is looked at, while origins are waiting for room in it.
const ASK_AGAIN: Duration = Duration::from_secs(5);

#[derive(Default)]
pub struct RefusedOrigins {
    /// The last key that was refused, until the application is told.
    pub unreported: Option<PeerId>,
    /// When to see whether there is room.
    ask_again_at: Option<Instant>,
}

impl RefusedOrigins {
    /// Notes that there was no room for `origin`, and has `sender` stop sending it for now.
    pub fn add(
        &mut self,
        now: Instant,
        streams: &mut Streams,
        sender: NeighbourIndex,
        origin: Origin,
    ) {
        self.unreported = Some(origin.peer);
        self.ask_again_at.get_or_insert(now + ASK_AGAIN);
        let unknown = &mut streams.neighbours[sender].unknown;
        unknown.put_off(origin);
        unknown.decline(origin);
    }

    pub fn deadline(&self) -> Option<Instant> {
        self.ask_again_at
    }

    pub fn handle_timeout(&mut self, now: Instant, streams: &mut Streams, rights: &dyn Rights) {
        if self.ask_again_at.is_some_and(|at| at <= now) {
            self.ask_again_at = None;
            self.ask_again(now, streams, rights);
        }
    }

    /// Asks for the origins that were put off, and that may publish and would find room now.
    pub fn ask_again(&mut self, now: Instant, streams: &mut Streams, rights: &dyn Rights) {
        let has_room = self.ask_again_at.is_none() && streams.make_room(now);
        if !has_room {
            self.ask_again_at.get_or_insert(now + ASK_AGAIN);
        }
        for neighbour in NeighbourIndex::all(streams.neighbours.len()) {
            // Taken out for a moment, since the test looks at `streams`.
            let mut unknown = core::mem::take(&mut streams.neighbours[neighbour].unknown);
            unknown.ask_again(|origin @ Origin { peer, .. }| {
                rights.limit(origin) > 0
                    && (has_room || streams.may_displace(peer, rights.is_trusted(peer)))
            });
            streams.neighbours[neighbour].unknown = unknown;
        }
        streams.needs_poll = true;
    }
}
