//! When to ping a link, give it up, or let it lapse.

use core::time::Duration;

use crate::{base::time::Instant, model::config::Config};

/// How long a link that nothing uses is kept.
const IDLE_LIFE: Duration = Duration::from_secs(30);
/// A timer that fires later than this shows that we, not the peer, were stalled.
const STALL: Duration = Duration::from_millis(250);

/// The least time that a peer has to acknowledge before its link counts as failing.
const MIN_PATIENCE: Duration = Duration::from_secs(1);

/// What becomes of a link when its timer runs out.
pub enum Expiry {
    Ping,
    /// The peer has not answered.
    Dead,
    /// Nothing uses the link.
    Lapsed,
}

/// We have been suspended, and the peer has probably closed the link meanwhile.
#[derive(Clone, Copy)]
struct ResumeCheck {
    /// Our first packet since resuming. An answer to an earlier one may have been waiting in the
    /// socket.
    first_packet: u64,
    until: Instant,
}

pub struct Liveness {
    /// How many channels use the link.
    pub holds: u32,
    pub last_heard: Instant,
    /// Since when we have been sending with nothing acknowledged.
    unanswered_since: Option<Instant>,
    resume_check: Option<ResumeCheck>,
    ping_interval: Duration,
    timeout: Duration,
}

impl Liveness {
    pub fn new(now: Instant, config: &Config) -> Self {
        Self {
            holds: 0,
            last_heard: now,
            unanswered_since: None,
            resume_check: None,
            ping_interval: config.ping_interval,
            timeout: config.link_timeout,
        }
    }

    /// Notes a packet that asks to be acknowledged.
    pub fn on_eliciting_sent(&mut self, now: Instant) {
        self.unanswered_since.get_or_insert(now);
    }

    /// The peer has acknowledged something, so the wait for the rest starts afresh.
    pub fn on_progress(&mut self, now: Instant) {
        self.unanswered_since = Some(now);
    }

    /// No packet is left for the peer to acknowledge.
    pub fn on_nothing_in_flight(&mut self) {
        self.unanswered_since = None;
    }

    /// Gives the peer only a moment to acknowledge `first_packet` or a later one.
    pub fn start_resume_check(&mut self, now: Instant, first_packet: u64, probe_timeout: Duration) {
        self.resume_check =
            Some(ResumeCheck { first_packet, until: now + self.patience(probe_timeout) });
        if self.unanswered_since.is_some() {
            self.unanswered_since = Some(now);
        }
    }

    pub fn on_acknowledged(&mut self, packet: u64) {
        self.resume_check.take_if(|check| check.first_packet <= packet);
    }

    /// Time for a few probes.
    fn patience(&self, probe_timeout: Duration) -> Duration {
        (4 * probe_timeout).max(MIN_PATIENCE).min(self.timeout / 3)
    }

    /// Whether the peer is sure to have the link still, so that something new may use it.
    pub fn is_fresh(&self, now: Instant) -> bool {
        self.holds > 0 || (now - self.last_heard < IDLE_LIFE / 2 && self.resume_check.is_none())
    }

    /// When the way to the peer is in doubt, with time left to find another.
    pub fn failing_from(&self, probe_timeout: Duration) -> Option<Instant> {
        Some(self.unanswered_since? + self.patience(probe_timeout))
    }

    /// Whether a link that is held would be pinged by now.
    pub fn is_ping_overdue(&self, now: Instant) -> bool {
        self.unanswered_since.is_none() && now - self.last_heard > self.ping_interval
    }

    /// Does not count against the peer the time for which our own timer was overdue.
    pub fn discount_stall(&mut self, now: Instant, late: Duration) {
        if late > STALL {
            self.unanswered_since = self.unanswered_since.map(|since| now.min(since + late));
        }
    }

    /// What happens next if nothing is heard, and when.
    pub fn next_expiry(&self) -> (Instant, Expiry) {
        if let Some(check) = self.resume_check {
            return (check.until, Expiry::Dead);
        }
        match self.unanswered_since {
            Some(since) => (since + self.timeout, Expiry::Dead),
            None if self.holds > 0 => (self.last_heard + self.ping_interval, Expiry::Ping),
            None => (self.last_heard + IDLE_LIFE, Expiry::Lapsed),
        }
    }
}
