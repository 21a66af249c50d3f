//! When the NAT is looked at, and what is believed of it meanwhile.

use core::time::Duration;

use super::detection::{Findings, MAX_HELPERS};
use crate::base::{
    nat_kind::NatKind,
    time::{Instant, earliest},
};

/// How long helpers have to turn up before the answer is "unknown". A dial takes up to 5 s.
const PATIENCE: Duration = Duration::from_secs(6);
/// Anyone can cast doubt, so no survey follows another sooner.
const REST: Duration = Duration::from_secs(5);
/// How long findings stand.
const LIFE: Duration = Duration::from_secs(30 * 60);

pub struct Schedule {
    pub findings: Findings,
    /// Until then, an unknown kind is only not yet known.
    pub pending: Option<Instant>,
    due: Instant,
    /// Whether `due` has come, so that only helpers are lacking.
    is_due: bool,
    pub is_doubted: bool,
    /// When the last survey ended, and the wait after the next that leaves a question open.
    last: Option<Instant>,
    pause: Duration,
    /// With more helpers than this, it is worth looking again at once.
    enough: usize,
}

impl Schedule {
    pub fn new(now: Instant) -> Self {
        Self {
            findings: Findings::default(),
            pending: Some(now + PATIENCE),
            due: now,
            is_due: true,
            is_doubted: false,
            last: None,
            pause: 2 * REST,
            enough: 0,
        }
    }

    /// Forgets the findings, since the node is in another network.
    pub fn reset(&mut self, now: Instant) {
        *self = Self {
            last: self.last,
            due: now + REST,
            is_due: false,
            enough: MAX_HELPERS,
            ..Self::new(now)
        };
        self.doubt(now);
    }

    pub fn doubt(&mut self, now: Instant) {
        (self.due, self.is_doubted) = (self.due.min(self.last.map_or(now, |it| it + REST)), true);
    }

    /// Whether some number of helpers would start a survey.
    pub fn wants_helpers(&self) -> bool {
        self.is_due || self.enough < MAX_HELPERS
    }

    /// `helpers` are nodes, beside any STUN servers.
    pub fn is_worth_it(&self, helpers: usize, has_server: bool) -> bool {
        let least = if has_server { 0 } else { 2 - usize::from(self.is_doubted) };
        helpers >= least && (self.is_due || helpers > self.enough)
    }

    pub fn on_started(&mut self, helpers: usize) {
        (self.is_due, self.is_doubted, self.enough) = (false, false, helpers);
        self.due += 2 * LIFE;
    }

    pub fn on_ended(&mut self, now: Instant, findings: Findings) {
        // Either of two helpers could make a cone look symmetric.
        let is_open = findings.kind == NatKind::Unknown
            || (findings.kind == NatKind::Symmetric && findings.helpers < MAX_HELPERS);
        if findings.kind != NatKind::Unknown || self.findings.kind == NatKind::Unknown {
            self.findings = findings;
        }
        self.pending.take_if(|_| findings.kind != NatKind::Unknown);
        let rest = if self.is_doubted {
            REST
        } else if is_open {
            self.pause
        } else {
            LIFE
        };
        (self.last, self.due, self.is_due) = (Some(now), now + rest, false);
        self.pause = if is_open { LIFE.min(2 * self.pause) } else { 2 * REST };
        self.enough = if is_open { self.enough } else { MAX_HELPERS };
    }

    pub fn deadline(&self) -> Option<Instant> {
        earliest([self.pending, (!self.is_due).then_some(self.due)])
    }

    /// Returns whether a survey has just become due.
    pub fn handle_timeout(&mut self, now: Instant) -> bool {
        self.pending.take_if(|until| *until <= now);
        self.due <= now && !core::mem::replace(&mut self.is_due, true)
    }
}
