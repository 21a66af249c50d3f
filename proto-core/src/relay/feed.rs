//! What one neighbour has of one origin, and what it is sent next.

use super::{
    log::{Log, MAX_COST},
    pressure::{CREDIT_LIMIT, WINDOW},
};
use crate::wire::relay::{Digest, Wish};

/// How far someone has got in an epoch.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Mark {
    pub next: u64,
    pub latest: u64,
}

impl Mark {
    pub fn exceeds(self, other: Self) -> bool {
        self.next > other.next || self.latest > other.latest
    }
}

#[derive(Clone, Copy, Default, PartialEq, Eq)]
enum Flow {
    #[default]
    Open,
    /// It has asked, so only it can stop the flow.
    Asked,
    /// It is on the redundancy list.
    Stopped,
}

/// What a neighbour should get next on the bulk lane.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Due {
    Bundle(u64),
    /// It needs what is no longer here, and can be served again from this position.
    SkipTo(u64),
}

#[derive(Default)]
pub struct Feed {
    flow: Flow,
    /// The bundle to send next.
    pub cursor: u64,
    /// What it has said or shown that it has. A hint: it may be lying.
    pub has: Mark,
    /// The index from which it has verified them itself, and not just started after them.
    pub since: u64,
    released: u64,
    /// The newest latest value that it has been sent.
    pub latest_sent: u64,
    /// Whether the last thing that it was sent was a skip.
    skipped: bool,
    /// Whether it is owed a digest.
    pub owes_digest: bool,
    /// The chain that it has shown for a position that we had not reached.
    pub chain: Option<(u64, [u8; 16])>,
    /// The position before which it is owed our header, since its history seems to differ.
    pub owes_header: Option<u64>,
    /// The last bundle and the last latest value that it sent us.
    pub last_heard: (Option<u64>, u64),
    /// The lanes on which this origin is waiting for its turn.
    pub queued: [bool; 3],
}

impl Feed {
    pub fn is_flowing(&self) -> bool {
        self.flow != Flow::Stopped
    }

    /// It gets the origin from elsewhere, so stop unless it has asked.
    pub fn stop_unless_asked(&mut self) {
        if self.flow == Flow::Open {
            self.flow = Flow::Stopped;
        }
    }

    pub fn learn(&mut self, mark: Mark) {
        let Mark { next, latest } = self.has;
        self.has = Mark { next: next.max(mark.next), latest: latest.max(mark.latest) };
        self.cursor = self.cursor.max(mark.next);
    }

    pub fn on_digest(&mut self, digest: &Digest) {
        self.learn(Mark { next: digest.next, latest: digest.latest });
        self.since = digest.since;
        self.released = self.released.max(digest.released);
        match digest.wish {
            Wish::Same => {}
            Wish::Stop => self.flow = Flow::Stopped,
            Wish::Send => self.flow = Flow::Asked,
            Wish::Rewind => {
                (self.flow, self.cursor) = (Flow::Asked, digest.next);
                (self.has.next, self.released) = (digest.next, digest.released);
            }
        }
    }

    pub fn due(&self, log: &Log) -> Option<Due> {
        if !self.is_flowing() || self.cursor >= log.next() {
            None
        } else if self.cursor < log.floor() {
            // If it missed the floor once, the log moves faster than it can answer.
            let slack = if self.skipped { (log.next() - log.floor()) / 2 } else { 0 };
            Some(Due::SkipTo(log.floor() + slack))
        } else {
            // What has left our log may have been large, and going over the limit is a violation.
            let (known, unknown) = (
                log.cost_between(self.released, self.cursor),
                log.floor().saturating_sub(self.released),
            );
            let has_credit = known < WINDOW
                && known + unknown.saturating_mul(MAX_COST).min(CREDIT_LIMIT) < CREDIT_LIMIT;
            has_credit.then_some(Due::Bundle(self.cursor))
        }
    }

    pub fn on_sent(&mut self, sent: Due) {
        self.skipped = matches!(sent, Due::SkipTo(_));
        match sent {
            Due::Bundle(index) => self.cursor = index + 1,
            Due::SkipTo(_) => self.flow = Flow::Stopped,
        }
    }
}
