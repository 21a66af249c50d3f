//! Checking an origin's signatures now and then, and not for each bundle.
//!
//! A bundle that comes straight from its origin is vouched for by the link. Headers are chained, so a
//! good signature on one *covers* the content of all before it. It says nothing of their own
//! signatures, which a cheat may have spoilt so that whoever passes them on is taken for a forger.
//!
//! Invariant: a header leaves this member only once its own signature has been checked. There are three
//! ways out: a data lane, through [`DeferredChecks::check_outgoing`]; a newcomer's starts, through
//! [`DeferredChecks::check_head`]; and evidence, which is checked whole.

use core::time::Duration;

use tracing::debug;

use super::log::{Log, VerifiedHeader};
use crate::{
    base::{identity::Verifier, ids::ChannelId, time::Instant},
    wire::bundle::SignedHeader,
};

/// A bundle that comes this long after the oldest uncovered one is checked at once.
const INTERVAL: Duration = Duration::from_millis(100);
/// The last bundles before a silence are checked by a timer. It is set late enough that it never
/// has to wake a member whose origin keeps publishing.
const LONGEST_WAIT: Duration = Duration::from_millis(200);

#[derive(Clone, Copy)]
enum State {
    /// Every bundle in the log is covered.
    Covered,
    /// The messages from `first` on have no signature checked behind them.
    Uncovered { first: u64, since: Instant },
    /// A signature was bad. `doubt_from` is set until that has been reported.
    Failed { doubt_from: Option<u64> },
}

/// The checks that one stream still owes.
pub struct DeferredChecks {
    channel: ChannelId,
    verifier: Verifier,
    state: State,
}

impl DeferredChecks {
    pub fn new(channel: ChannelId, verifier: Verifier) -> Self {
        Self { channel, verifier, state: State::Covered }
    }

    pub fn has_failed(&self) -> bool {
        matches!(self.state, State::Failed { .. })
    }

    /// Notes the bundle that has just been added to `log`, and checks it if that is due.
    pub fn on_appended(&mut self, now: Instant, log: &mut Log) {
        let Some(head) = log.head() else { return };
        match self.state {
            State::Failed { .. } => {}
            _ if head.is_signature_checked => self.state = State::Covered,
            State::Covered => self.state = State::Uncovered { first: head.first, since: now },
            State::Uncovered { since, .. } if now - since >= INTERVAL => self.check_head(log),
            State::Uncovered { .. } => {}
        }
    }

    /// Covers all that `log` has, or finds that it cannot be covered.
    pub fn check_head(&mut self, log: &mut Log) {
        if matches!(self.state, State::Uncovered { .. }) {
            let is_good = log.before_mut(log.next()).is_some_and(|head| self.check(head));
            if is_good { self.state = State::Covered } else { self.fail(log) }
        }
    }

    /// Checks a header that is or was in `log`, and returns whether it may be passed on. A bad one
    /// fails the whole stream.
    pub fn check_outgoing(&mut self, log: &mut Log, signed: &SignedHeader) -> bool {
        if self.has_failed() {
            return false;
        }
        let is_good = match log.before_mut(signed.header.index + 1) {
            Some(header) if header.signed == *signed => self.check(header),
            _ => self.verifier.verify(&signed.header.hash(self.channel), &signed.signature),
        };
        if !is_good {
            self.fail(log);
        } else if signed.header.index + 1 == log.next() {
            self.state = State::Covered;
        }
        is_good
    }

    fn check(&self, header: &mut VerifiedHeader) -> bool {
        if !header.is_signature_checked {
            header.is_signature_checked =
                self.verifier.verify(&header.hash, &header.signed.signature);
        }
        header.is_signature_checked
    }

    /// Notes that the origin has sent a bad signature.
    pub fn fail(&mut self, log: &Log) {
        let doubt_from = match self.state {
            State::Failed { .. } => return,
            State::Uncovered { first, .. } => first,
            State::Covered => log.head().map_or(0, |head| head.completed()) + 1,
        };
        debug!(doubt_from, "a signature whose check was deferred is bad");
        self.state = State::Failed { doubt_from: Some(doubt_from) };
    }

    /// The first message that no good signature covers, once, after a check has failed.
    pub fn take_failure(&mut self) -> Option<u64> {
        match &mut self.state {
            State::Failed { doubt_from } => doubt_from.take(),
            _ => None,
        }
    }

    pub fn deadline(&self) -> Option<Instant> {
        match self.state {
            State::Uncovered { since, .. } => Some(since + LONGEST_WAIT),
            _ => None,
        }
    }

    pub fn update(&mut self, now: Instant, log: &mut Log) {
        if self.deadline().is_some_and(|at| at <= now) {
            self.check_head(log);
        }
    }
}
