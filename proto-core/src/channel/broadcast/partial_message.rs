//! Waiting for the rest of a long message, whose origin may have gone in the middle of it.
//!
//! No neighbour can show a header past such a message, so only time, or word that the origin has left,
//! tells a member that it is stuck. [`super::gap`] then decides whether the rest is lost.

use core::time::Duration;

use super::{log::Log, neighbour::Neighbour, send_cursor::SendCursor};
use crate::{
    base::time::Instant,
    wire::{abilities::Abilities, broadcast::BroadcastMessage, bundle::Origin},
};

/// The rest of a long message is awaited for `log_age`, and at least for this long.
pub const LEAST_WAIT: Duration = Duration::from_secs(60);

/// One stream's wait for the rest of its unfinished message.
#[derive(Default)]
pub struct PartialMessageWait {
    /// The message that the origin is not expected to finish, or 0.
    abandoned: u64,
    /// When the wait ends, while there is one.
    deadline: Option<Instant>,
}

impl PartialMessageWait {
    pub fn deadline(&self) -> Option<Instant> {
        self.deadline
    }

    /// Whether the rest of the message `awaited` seems not to be coming, given that it is `due`
    /// then.
    pub fn is_overdue(&mut self, now: Instant, awaited: Option<u64>, due: Instant) -> bool {
        let is_overdue = awaited.is_some_and(|seq| seq == self.abandoned || due <= now);
        self.deadline = if awaited.is_some() && !is_overdue { Some(due) } else { None };
        is_overdue
    }

    /// Notes that the origin is not expected to finish the message `seq`. That is only a hint, so
    /// it shortens the wait for the one message that is unfinished now, and for no other.
    pub fn on_abandoned(&mut self, log: &Log, seq: u64) {
        if log.unfinished() == Some(seq) {
            self.abandoned = seq;
        }
    }

    /// Tells the neighbours that hold as much of an abandoned message as we do that no more will
    /// come.
    pub fn spread(
        &self,
        origin: Origin,
        log: &Log,
        send_cursors: &mut [SendCursor],
        neighbours: &mut [Neighbour],
    ) {
        let seq = self.abandoned;
        if seq == 0 || log.unfinished() != Some(seq) {
            return;
        }
        for (cursor, neighbour) in send_cursors.iter_mut().zip(neighbours) {
            let should_hear = cursor.has.next == log.next()
                && cursor.told_abandoned < seq
                && neighbour.can(Abilities::SEARCH);
            if should_hear && neighbour.queue(BroadcastMessage::Abandoned { origin, seq }) {
                cursor.told_abandoned = seq;
            }
        }
    }
}
