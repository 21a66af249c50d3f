//! How far a member's own bundles have safely left it.
//!
//! Two neighbours must have verified a bundle, or the only one that is owed it. Then the member's
//! crash, together with any one other, does not lose it.

use super::{
    log::{Log, VerifiedHeader},
    neighbour::{Neighbour, Role},
    send_cursor::{Leaders, SendCursor},
};

#[derive(Default)]
pub struct HandedOn {
    last: Option<VerifiedHeader>,
}

impl HandedOn {
    /// The header of the last bundle that is handed on.
    pub fn last(&self) -> Option<&VerifiedHeader> {
        self.last.as_ref()
    }

    /// The first bundle that is not handed on.
    pub fn next(&self) -> u64 {
        self.last.as_ref().map_or(0, |header| header.index + 1)
    }

    /// Moves on as far as the neighbours have confirmed. Members that only have a loan do not
    /// count.
    pub fn advance(&mut self, log: &Log, send_cursors: &[SendCursor], neighbours: &[Neighbour]) {
        let pairs = send_cursors.iter().zip(neighbours);
        let send_cursors = pairs
            .filter(|(_, neighbour)| neighbour.role == Role::Neighbour)
            .map(|(cursor, _)| cursor);
        let mut position = self.next();
        while position < log.next() {
            let confirmed = confirmed_from(position, send_cursors.clone()).min(log.next());
            if confirmed <= position {
                break;
            }
            // The log may have dropped this header, and still have a later one that is confirmed
            // too.
            if let Some(header) = log.before(confirmed) {
                self.last = Some(header.clone());
            }
            position = confirmed;
        }
    }
}

/// How far the neighbours that are owed the bundle at `position` have got, by the second best of
/// them.
fn confirmed_from<'a>(
    position: u64,
    send_cursors: impl Iterator<Item = &'a SendCursor> + Clone,
) -> u64 {
    let owed = Leaders::among(send_cursors.clone().filter(|cursor| cursor.since <= position));
    match owed.count {
        // All neighbours started later, from members that had it, or do not want it.
        0 => {
            let start = |cursor: &SendCursor| {
                if cursor.has_muted() { u64::MAX } else { cursor.since.min(cursor.has.next) }
            };
            send_cursors.map(start).min().unwrap_or(0)
        }
        1 => owed.first,
        _ => owed.second,
    }
}
