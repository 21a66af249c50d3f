//! When to ping a link, give it up, or let it lapse.

use core::time::Duration;

use crate::{base::time::Instant, model::config::Config};

/// How long a link that nothing uses is kept.
const IDLE_LIFE: Duration = Duration::from_secs(30);
/// A timer that fires later than this shows that we, not the peer, were stalled.
const STALL: Duration = Duration::from_millis(250);

const LEAST_PATIENCE: Duration = Duration::from_secs(1);

pub enum Verdict {
    Ping,
    Dead,
    Lapsed,
}

/// We have been suspended, and the peer has probably closed the link meanwhile.
#[derive(Clone, Copy)]
struct Doubt {
    /// Our first packet since. An answer to an earlier one may have been waiting in the socket.
    first_packet: u64,
    until: Instant,
}

pub struct Liveness {
    /// How many channels use the link.
    pub holds: u32,
    pub heard: Instant,
    /// Since when we have been sending with nothing acknowledged.
    unanswered_since: Option<Instant>,
    doubt: Option<Doubt>,
    ping_interval: Duration,
    timeout: Duration,
}

impl Liveness {
    pub fn new(now: Instant, config: &Config) -> Self {
        let (ping_interval, timeout) = (config.ping_interval, config.link_timeout);
        Self { holds: 0, heard: now, unanswered_since: None, doubt: None, ping_interval, timeout }
    }

    pub fn on_asked(&mut self, now: Instant) {
        self.unanswered_since.get_or_insert(now);
    }

    pub fn on_answered(&mut self, now: Instant, still_waiting: bool) {
        self.unanswered_since = still_waiting.then_some(now);
    }

    /// Gives the peer only a moment to acknowledge `first_packet` or a later one.
    pub fn doubt(&mut self, now: Instant, first_packet: u64, probe_timeout: Duration) {
        self.doubt = Some(Doubt { first_packet, until: now + self.patience(probe_timeout) });
        self.unanswered_since = self.unanswered_since.and(Some(now));
    }

    pub fn on_acknowledged(&mut self, packet: u64) {
        self.doubt.take_if(|doubt| doubt.first_packet <= packet);
    }

    /// Time for a few probes.
    fn patience(&self, probe_timeout: Duration) -> Duration {
        (4 * probe_timeout).max(LEAST_PATIENCE).min(self.timeout / 3)
    }

    /// Whether the peer is sure to have the link still, so that something new may use it.
    pub fn is_fresh(&self, now: Instant) -> bool {
        self.holds > 0 || (now - self.heard < IDLE_LIFE / 2 && self.doubt.is_none())
    }

    /// When the way to the peer is in doubt, with time left to find another.
    pub fn failing_from(&self, probe_timeout: Duration) -> Option<Instant> {
        Some(self.unanswered_since? + self.patience(probe_timeout))
    }

    /// Whether a link that is held would be pinged by now.
    pub fn is_overdue(&self, now: Instant) -> bool {
        self.unanswered_since.is_none() && now - self.heard > self.ping_interval
    }

    /// Does not count against the peer the time for which our own timer was overdue.
    pub fn excuse(&mut self, now: Instant, late: Duration) {
        if late > STALL {
            self.unanswered_since = self.unanswered_since.map(|since| now.min(since + late));
        }
    }

    /// What happens next if nothing is heard, and when.
    pub fn next(&self) -> (Instant, Verdict) {
        if let Some(doubt) = self.doubt {
            return (doubt.until, Verdict::Dead);
        }
        match self.unanswered_since {
            Some(since) => (since + self.timeout, Verdict::Dead),
            None if self.holds > 0 => (self.heard + self.ping_interval, Verdict::Ping),
            None => (self.heard + IDLE_LIFE, Verdict::Lapsed),
        }
    }
}
