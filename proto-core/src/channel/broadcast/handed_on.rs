//! How far a member's own bundles have safely left it.
//!
//! Two neighbours must have verified a bundle, or the only one that is owed it. Then the member's
//! crash, together with any one other, does not lose it.

use super::{
    log::{Log, Verified},
    neighbour::{Neighbour, Role},
    send_cursor::Feed,
};

#[derive(Default)]
pub struct HandedOn {
    last: Option<Verified>,
}

impl HandedOn {
    /// The header of the last bundle that is handed on.
    pub fn last(&self) -> Option<&Verified> {
        self.last.as_ref()
    }

    /// The first bundle that is not.
    pub fn next(&self) -> u64 {
        self.last.as_ref().map_or(0, |header| header.index + 1)
    }

    /// Moves on as far as the neighbours have confirmed. `feeds` and `neighbours` are by seat.
    pub fn advance(&mut self, log: &Log, feeds: &[Feed], neighbours: &[Neighbour]) {
        let seats = feeds.iter().zip(neighbours);
        let feeds =
            seats.filter(|(_, neighbour)| neighbour.role == Role::Neighbour).map(|(feed, _)| feed);
        let mut position = self.next();
        while position < log.next() {
            let confirmed = confirmed_from(position, feeds.clone()).min(log.next());
            if confirmed <= position {
                break;
            }
            // The log may have dropped this header, and still have a later one that is confirmed too.
            if let Some(header) = log.before(confirmed) {
                self.last = Some(header.clone());
            }
            position = confirmed;
        }
    }
}

/// How far the neighbours that are owed the bundle at `position` have got, by the second best of them.
fn confirmed_from<'a>(position: u64, feeds: impl Iterator<Item = &'a Feed> + Clone) -> u64 {
    let (mut owed, mut best, mut second) = (0, 0, 0);
    for feed in feeds.clone().filter(|feed| feed.since <= position) {
        owed += 1;
        second = second.max(best.min(feed.has.next));
        best = best.max(feed.has.next);
    }
    match owed {
        // They all started later, from members that had it, or do not want it.
        0 => {
            let start = |feed: &Feed| {
                if feed.has_muted() { u64::MAX } else { feed.since.min(feed.has.next) }
            };
            feeds.map(start).min().unwrap_or(0)
        }
        1 => best,
        _ => second,
    }
}
