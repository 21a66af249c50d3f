//! What one neighbour has of one origin, and what it is sent next.

use alloc::boxed::Box;

use bytes::Bytes;
use tracing::debug;

use super::{
    back_pressure::{CREDIT_LIMIT, WINDOW},
    log::{Entry, Log, MAX_COST},
    per_lane::PerLane,
    progress::Progress,
    reserve::Reserve,
};
use crate::{
    base::{
        time::{Instant, earliest},
        token_bucket::{ByteRate, TokenBucket},
    },
    wire::{
        broadcast::{BroadcastMessage, Digest, FlowRequest},
        codec::MAX_VARINT,
    },
};

/// What a neighbour can have sent again by asking. An honest one needs that after it has refused
/// something.
const RESENDING: ByteRate = ByteRate { per_sec: 64 << 10, burst: 128 << 10 };
/// About what a bundle takes on the wire beside its body.
const HEADER_SIZE: usize = 200;

/// What a member gives for `since` while it does not ask for a muted origin.
pub const MUTED: u64 = MAX_VARINT;

/// What one neighbour may still be given, in all origins.
pub struct Quota {
    pub may_reserve: bool,
    pub resending: TokenBucket,
}

/// Whether the neighbour is sent the origin's bundles.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
enum Flow {
    /// The neighbour has said nothing, and is sent them unless it turns out to have another source.
    #[default]
    Open,
    /// The neighbour asked for this origin, so only the neighbour may stop it.
    Asked,
    /// The neighbour is on the redundancy list.
    Stopped,
}

/// The hash chain that a neighbour's digest showed before `position`.
#[derive(Clone, Copy)]
pub struct ShownChain {
    pub position: u64,
    pub chain: [u8; 16],
}

/// How many bundles the two neighbours that are furthest ahead have shown.
#[derive(Default)]
pub struct Leaders {
    /// How many neighbours were compared.
    pub count: usize,
    pub first: u64,
    pub second: u64,
}

impl Leaders {
    pub fn among<'a>(send_cursors: impl IntoIterator<Item = &'a SendCursor>) -> Self {
        let mut leaders = Self::default();
        for cursor in send_cursors {
            leaders.count += 1;
            leaders.second = leaders.second.max(leaders.first.min(cursor.has.next));
            leaders.first = leaders.first.max(cursor.has.next);
        }
        leaders
    }
}

/// One neighbour's place in one stream.
#[derive(Default)]
pub struct SendCursor {
    flow: Flow,
    /// Whether the neighbour is a partner in a mesh, which hears our news less often.
    pub is_for_partner: bool,
    /// The bundle to send next.
    pub next_to_send: u64,
    /// The neighbour has been sent, or told to skip, the bundles before this.
    sent_until: u64,
    /// Set while the neighbour has had too much sent again.
    paused_until: Option<Instant>,
    /// What the neighbour has said or shown that it has. A hint: it may be lying.
    pub has: Progress,
    /// Whether we have ever had all that the neighbour had shown, so that what it sends now is new.
    pub has_no_backlog: bool,
    /// The index from which the neighbour has verified bundles itself, and not just started after
    /// them.
    pub since: u64,
    /// The neighbour has released the bundles before this, and takes one window beyond them.
    released: u64,
    /// The newest latest value that the neighbour has been sent.
    pub latest_sent: u64,
    /// Whether `next_to_send` is only where the neighbour stands by our records, since neither of
    /// us has named the origin.
    is_presumed: bool,
    reserve: Option<Box<Reserve>>,
    /// What the reserve cost when the neighbour's total was last made up.
    pub counted_reserve: u64,
    /// The message that the neighbour has last been told is abandoned.
    pub told_abandoned: u64,
    /// Whether we owe the neighbour a digest.
    pub owes_digest: bool,
    /// The chain that the neighbour has shown for a position that we had not reached.
    pub shown_chain: Option<ShownChain>,
    /// The position before which we owe the neighbour our header, since its history seems to
    /// differ.
    pub owes_header: Option<u64>,
    /// The index of the last bundle that the neighbour sent us.
    pub last_bundle_heard: Option<u64>,
    /// The number of the last latest value that the neighbour sent us.
    pub last_value_heard: u64,
    /// Whether this origin is waiting for its turn on each of the neighbour's lanes.
    pub is_queued: PerLane<bool>,
}

impl SendCursor {
    pub fn is_flowing(&self) -> bool {
        self.flow != Flow::Stopped
    }

    /// Whether the neighbour has stopped asking for the origin, and so will confirm nothing.
    pub fn has_muted(&self) -> bool {
        self.since == MUTED
    }

    /// Stops sending to a neighbour that gets the origin from elsewhere, unless it has asked.
    pub fn stop_unless_asked(&mut self) {
        if self.flow == Flow::Open {
            self.flow = Flow::Stopped;
        }
    }

    /// Notes that the neighbour has got at least this far.
    pub fn learn(&mut self, progress: Progress) {
        self.has.next = self.has.next.max(progress.next);
        self.has.latest = self.has.latest.max(progress.latest);
        self.next_to_send = self.next_to_send.max(progress.next);
    }

    /// Takes the neighbour to stand at `position`, until it says otherwise.
    pub fn presume(&mut self, position: u64) {
        self.is_presumed = true;
        self.next_to_send = position;
        self.released = position;
    }

    /// Whether the neighbour has named the origin or sent any of it, or is about to be told of it.
    pub fn is_in_use(&self) -> bool {
        self.has != Progress::default() || self.flow == Flow::Asked || self.owes_digest
    }

    /// Whether the bundles that the neighbour has been sent show it all that `log` has.
    pub fn is_shown_all(&self, log: &Log) -> bool {
        self.is_flowing() && !self.is_presumed && self.next_to_send >= log.next()
    }

    pub fn on_digest(&mut self, digest: &Digest) {
        if self.is_presumed {
            self.is_presumed = false;
            self.next_to_send = digest.next;
            self.released = digest.released;
            self.owes_digest = true;
        }
        self.learn(Progress { next: digest.next, latest: digest.latest });
        self.since = digest.since;
        self.released = self.released.max(digest.released);
        match digest.flow {
            FlowRequest::Same => {}
            FlowRequest::Stop => self.flow = Flow::Stopped,
            FlowRequest::Send => self.flow = Flow::Asked,
            FlowRequest::Rewind => {
                self.flow = Flow::Asked;
                self.next_to_send = digest.next;
                self.has.next = digest.next;
                self.released = digest.released;
            }
        }
    }

    pub fn reserved_cost(&self) -> u64 {
        self.reserve.as_ref().map_or(0, |reserve| reserve.cost())
    }

    pub fn deadline(&self) -> Option<Instant> {
        earliest([self.reserve.as_ref().map(|reserve| reserve.expires), self.paused_until])
    }

    /// Ends a pause that is over. Lets go of the reserved bundles that the neighbour has passed, or
    /// has left unused for too long.
    pub fn update(&mut self, now: Instant) {
        self.paused_until.take_if(|until| *until <= now);
        if let Some(reserve) = &mut self.reserve {
            reserve.advance_to(now, self.next_to_send);
            if reserve.is_empty() || reserve.expires <= now {
                self.reserve = None;
            }
        }
    }

    pub fn drop_reserve(&mut self) {
        self.reserve = None;
    }

    /// Whether the bundle that the neighbour needs next is no longer here.
    fn must_skip(&self, log: &Log) -> bool {
        self.next_to_send < log.floor()
            && self.reserve.as_ref().is_none_or(|reserve| reserve.get(self.next_to_send).is_none())
    }

    /// Whether one more bundle is within the neighbour's window.
    fn has_credit(&self, log: &Log) -> bool {
        let known = log.cost_between(self.released, self.next_to_send);
        // What has left our log may have been large, and going over the limit is a violation.
        let dropped = log.floor().min(self.next_to_send).saturating_sub(self.released);
        known < WINDOW && known.saturating_add(dropped.saturating_mul(MAX_COST)) < CREDIT_LIMIT
    }

    /// Whether the neighbour should be sent a bundle or a skip.
    pub fn is_due(&self, log: &Log) -> bool {
        self.is_flowing()
            && self.paused_until.is_none()
            && self.next_to_send < log.next()
            && (self.must_skip(log) || self.has_credit(log))
    }

    /// What the neighbour is sent next, given that something [is due](Self::is_due).
    pub fn take_next(
        &mut self,
        now: Instant,
        log: &Log,
        quota: &mut Quota,
    ) -> Option<(BroadcastMessage, Bytes)> {
        if self.is_presumed {
            self.is_presumed = false;
            // A neighbour that has only a record of the epoch needs this header to chain the bundle
            // to.
            if let Some(header) = log.before(self.next_to_send) {
                return Some((
                    BroadcastMessage::Header { header: header.signed.clone() },
                    Bytes::new(),
                ));
            }
        }
        if self.next_to_send < self.sent_until {
            let size = HEADER_SIZE + self.next_entry(log).map_or(0, |entry| entry.body.len());
            if let Err(room_at) = quota.resending.spend(now, size, RESENDING) {
                debug!(
                    next = self.next_to_send,
                    "paused a neighbour that has had too much sent again"
                );
                self.paused_until = Some(room_at);
                return None;
            }
        }
        if self.must_skip(log) {
            return Some((self.take_skip(now, log, quota.may_reserve)?, Bytes::new()));
        }
        let entry = self.next_entry(log)?;
        let hops = entry.hops.saturating_add(1);
        let bundle = BroadcastMessage::Bundle { hops, header: entry.header.signed.clone() };
        let body = entry.body.clone();
        self.next_to_send += 1;
        self.sent_until = self.sent_until.max(self.next_to_send);
        Some((bundle, body))
    }

    fn next_entry<'a>(&'a self, log: &'a Log) -> Option<&'a Entry> {
        log.get(self.next_to_send).or_else(|| self.reserve.as_ref()?.get(self.next_to_send))
    }

    /// Stops the flow until the neighbour has looked elsewhere, and asks again.
    fn take_skip(
        &mut self,
        now: Instant,
        log: &Log,
        may_reserve: bool,
    ) -> Option<BroadcastMessage> {
        let position = log.resume_point(self.next_to_send);
        if self.reserve.is_none() && may_reserve {
            self.reserve = Reserve::new(now, log, position).map(Box::new);
        }
        self.flow = Flow::Stopped;
        // The skip shows only where we can go on from, and the digest how far.
        self.owes_digest = true;
        let reserved = self.reserve.as_ref().map(|reserve| reserve.base());
        let header = reserved.or(log.before(position))?.signed.clone();
        self.sent_until = self.sent_until.max(header.header.index + 1);
        debug!(
            origin = ?header.header.origin.peer,
            from = self.next_to_send,
            through = header.header.index,
            "offering a skip: the bundles are gone"
        );
        Some(BroadcastMessage::Skip { header })
    }
}
