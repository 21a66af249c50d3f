//! Where the peer is: at an address of its own, or behind a relay.
//!
//! Another way is taken only once a challenge sent along it is answered. Challenges also punch the
//! holes: both ends of a relayed link send them to each other's addresses at the same time.

use alloc::vec::Vec;
use core::time::Duration;

use rand::RngExt;

use super::way::Way;
use crate::base::{random::Rng, time::Instant};

/// The least time between two challenges along one way.
const CHALLENGE_INTERVAL: Duration = Duration::from_millis(100);
/// When each challenge of a punch is sent, in ms. The first may meet a filter that is still shut.
const PUNCH_SCHEDULE: [u64; 10] = [0, 150, 500, 1500, 5000, 5500, 20_000, 20_500, 60_000, 60_500];
/// After the schedule, its last two challenges are repeated at this interval.
const PUNCH_AGAIN: Duration = Duration::from_secs(300);
/// After a change of way, packets that the peer sent before it followed are still coming.
const SETTLING_TIME: Duration = Duration::from_millis(1500);
/// The limit on ways being tried, and on echoes that are owed.
const MAX_TRIALS: usize = 16;

type Token = [u8; 8];

/// Why a way is thought to lead to the peer.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Basis {
    /// A packet has come that way.
    Seen,
    /// Only the peer's word, so the way may lead to a stranger.
    Claimed,
}

/// A way that is not proven until its token is echoed.
struct Trial {
    way: Way,
    token: Token,
    basis: Basis,
    /// `None` while a challenge is waiting to be sent.
    challenged_at: Option<Instant>,
}

/// A packet that must go along a way of its own.
pub enum Probe {
    Challenge { way: Way, token: Token, basis: Basis },
    Echo { way: Way, token: Token },
}

/// A challenge from the peer that has yet to be answered.
struct OwedEcho {
    way: Way,
    token: Token,
}

/// How far hole punching has got in `PUNCH_SCHEDULE`.
#[derive(Clone, Copy)]
struct Punch {
    began: Instant,
    rounds_sent: usize,
}

impl Punch {
    fn next_round(self) -> Instant {
        let repeats = self.rounds_sent.saturating_sub(PUNCH_SCHEDULE.len() - 2) / 2;
        let offset = Duration::from_millis(PUNCH_SCHEDULE[self.rounds_sent - 2 * repeats]);
        self.began + offset + PUNCH_AGAIN * repeats as u32
    }
}

/// The way that a link uses, and the others that it is trying.
pub struct Path {
    pub way: Way,
    /// When each end has picked another way, the one that does not lead gives in.
    leads: bool,
    settling_until: Instant,
    /// The oldest first.
    trials: Vec<Trial>,
    echoes: Vec<OwedEcho>,
    /// Only a relayed link punches.
    punch: Option<Punch>,
}

impl Path {
    pub fn new(way: Way, leads: bool) -> Self {
        Self {
            way,
            leads,
            settling_until: Instant::ZERO,
            trials: Vec::new(),
            echoes: Vec::new(),
            punch: None,
        }
    }

    /// Lets the system choose the address to send from, since the one that we used may have gone.
    pub fn forget_local_ip(&mut self) {
        if let Way::Direct(route) = &mut self.way {
            route.local_ip = None;
        }
    }

    /// Has a challenge sent along `way`, unless one just was.
    pub fn try_way(&mut self, now: Instant, way: Way, basis: Basis, rng: &mut Rng) {
        if let Some(trial) = self.trials.iter_mut().find(|trial| trial.way.has_same_hop(way)) {
            let is_newly_seen = basis == Basis::Seen && trial.basis == Basis::Claimed;
            let is_stale = trial.challenged_at.is_some_and(|at| now - at >= CHALLENGE_INTERVAL);
            if is_newly_seen || is_stale {
                trial.challenged_at = None;
            }
            trial.way = way;
            trial.basis = basis;
        } else if !way.has_same_hop(self.way) {
            if self.trials.len() == MAX_TRIALS {
                self.trials.remove(0);
            }
            self.trials.push(Trial { way, token: rng.random(), basis, challenged_at: None });
        }
    }

    /// Notes where the newest packet came from. Each packet draws one small challenge at most.
    ///
    /// `is_probe` is set if the packet held only challenges and echoes, and so does not show that
    /// the peer has moved.
    pub fn observe(&mut self, now: Instant, way: Way, is_probe: bool, rng: &mut Rng) {
        if way.has_same_hop(self.way) {
            self.way = way;
            return;
        }
        let is_upgrade = way.is_direct() && !self.way.is_direct();
        let is_downgrade = !way.is_direct() && self.way.is_direct();
        let keeps_way = now < self.settling_until && (self.leads || is_downgrade);
        if is_upgrade || (!is_probe && !keeps_way) {
            self.try_way(now, way, Basis::Seen, rng);
        }
    }

    pub fn on_challenge(&mut self, way: Way, token: Token) {
        self.echoes.retain(|echo| !echo.way.has_same_hop(way));
        if self.echoes.len() < MAX_TRIALS {
            self.echoes.push(OwedEcho { way, token });
        }
    }

    /// Takes the way that the echo proves, if that is better. Returns the way that has been left.
    pub fn on_echo(&mut self, now: Instant, token: Token, is_failing: bool) -> Option<Way> {
        let index = self.trials.iter().position(|trial| trial.token == token)?;
        let proven = self.trials.remove(index);
        let is_seen = proven.basis == Basis::Seen;
        let is_upgrade = proven.way.is_direct() && !self.way.is_direct();
        let is_needed = (is_seen || is_failing) && self.settling_until <= now;
        let gives_in = is_seen && !self.leads && proven.way.is_direct() == self.way.is_direct();
        if !(is_upgrade || is_needed || gives_in) {
            return None;
        }
        // What was seen before this says nothing of where the peer is after it.
        for trial in &mut self.trials {
            trial.basis = Basis::Claimed;
        }
        let old = core::mem::replace(&mut self.way, proven.way);
        self.settling_until = now + SETTLING_TIME;
        self.start_punching(now);
        Some(old)
    }

    /// The next echo or challenge that is waiting to be sent.
    pub fn take_probe(&mut self, now: Instant) -> Option<Probe> {
        if let Some(OwedEcho { way, token }) = self.echoes.pop() {
            return Some(Probe::Echo { way, token });
        }
        let trial = self.trials.iter_mut().find(|trial| trial.challenged_at.is_none())?;
        trial.challenged_at = Some(now);
        Some(Probe::Challenge { way: trial.way, token: trial.token, basis: trial.basis })
    }

    /// Starts the schedule from its beginning on a relayed link, and stops it on a direct one.
    pub fn start_punching(&mut self, now: Instant) {
        self.punch = match self.way {
            Way::Direct(_) => None,
            Way::Relayed { .. } => Some(Punch { began: now, rounds_sent: 0 }),
        };
    }

    pub fn deadline(&self) -> Option<Instant> {
        self.punch.map(Punch::next_round)
    }

    /// Whether it is time to challenge the peer's addresses. Rounds that were missed count as one.
    pub fn take_punch(&mut self, now: Instant) -> bool {
        let Some(punch) = &mut self.punch else { return false };
        let mut is_due = false;
        while punch.next_round() <= now {
            punch.rounds_sent += 1;
            is_due = true;
        }
        is_due
    }
}
