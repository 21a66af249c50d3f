//! Where the peer is: at an address of its own, or behind a relay.
//!
//! Another way is taken only once a challenge sent along it is answered. Challenges also punch the
//! holes: both ends of a relayed link send them to each other's addresses at the same time.

use alloc::vec::Vec;
use core::{net::SocketAddr, time::Duration};

use rand::RngExt;

use crate::base::{identity::PeerId, random::Rng, route::Route, time::Instant};

const CHALLENGE_INTERVAL: Duration = Duration::from_millis(100);
/// When each challenge of a punch is sent, in ms. The first may meet a filter that is still shut.
const PUNCH: [u64; 10] = [0, 150, 500, 1500, 5000, 5500, 20_000, 20_500, 60_000, 60_500];
/// After that, the last two are repeated at this interval.
const PUNCH_AGAIN: Duration = Duration::from_secs(300);
/// After a change of way, packets that the peer sent before it followed are still coming.
const CALM: Duration = Duration::from_millis(1500);
const MAX_TRIALS: usize = 16;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Way {
    Direct(Route),
    /// To `peer`, inside our link to the node at `relay`.
    Relayed {
        relay: SocketAddr,
        peer: PeerId,
    },
}

impl Way {
    pub fn to(addr: SocketAddr) -> Self {
        Self::Direct(Route::new(addr))
    }

    /// Where its datagrams go first.
    pub fn first_hop(self) -> SocketAddr {
        match self {
            Self::Direct(route) => route.remote,
            Self::Relayed { relay, .. } => relay,
        }
    }

    pub fn direct(self) -> Option<SocketAddr> {
        matches!(self, Self::Direct(_)).then(|| self.first_hop())
    }

    pub fn relay(self) -> Option<SocketAddr> {
        matches!(self, Self::Relayed { .. }).then(|| self.first_hop())
    }

    pub fn is(self, other: Self) -> bool {
        (self.direct(), self.relay()) == (other.direct(), other.relay())
    }
}

struct Trial {
    way: Way,
    token: [u8; 8],
    /// Whether a packet has come this way. Otherwise it is only the peer's word.
    is_seen: bool,
    /// `None` while a challenge is waiting to be sent.
    challenged: Option<Instant>,
}

/// A packet that must go along a way of its own.
pub enum Probe {
    Challenge { token: [u8; 8], is_guess: bool },
    Echo([u8; 8]),
}

pub struct Path {
    pub way: Way,
    /// When each end has picked another way, the one that does not lead gives in.
    leads: bool,
    calm_until: Instant,
    /// The oldest first.
    trials: Vec<Trial>,
    echoes: Vec<(Way, [u8; 8])>,
    /// When the punching began, and how many challenges it has sent.
    punch: Option<(Instant, usize)>,
}

impl Path {
    pub fn new(way: Way, leads: bool) -> Self {
        let (calm_until, trials, echoes, punch) = Default::default();
        Self { way, leads, calm_until, trials, echoes, punch }
    }

    /// Lets the system choose the address to send from, since the one that we used may have gone.
    pub fn unpin(&mut self) {
        if let Way::Direct(route) = &mut self.way {
            route.local_ip = None;
        }
    }

    /// Has a challenge sent along `way`, unless one just was.
    pub fn try_way(&mut self, now: Instant, way: Way, is_seen: bool, rng: &mut Rng) {
        if let Some(trial) = self.trials.iter_mut().find(|it| it.way.is(way)) {
            trial
                .challenged
                .take_if(|at| now - *at >= CHALLENGE_INTERVAL || (is_seen && !trial.is_seen));
            (trial.way, trial.is_seen) = (way, is_seen);
        } else if !way.is(self.way) {
            self.trials.drain(..self.trials.len().saturating_sub(MAX_TRIALS - 1));
            self.trials.push(Trial { way, token: rng.random(), is_seen, challenged: None });
        }
    }

    /// Notes where the newest packet came from. Each packet draws one small challenge at most.
    pub fn observe(&mut self, now: Instant, way: Way, is_probe: bool, rng: &mut Rng) {
        if way.is(self.way) {
            self.way = way;
            return;
        }
        let [is_direct, was_direct] = [way, self.way].map(|it| it.direct().is_some());
        let stands_firm = now < self.calm_until && (self.leads || (was_direct && !is_direct));
        if (is_direct && !was_direct) || !(is_probe || stands_firm) {
            self.try_way(now, way, true, rng);
        }
    }

    pub fn on_challenge(&mut self, way: Way, token: [u8; 8]) {
        self.echoes.retain(|(other, _)| !other.is(way));
        self.echoes.extend((self.echoes.len() < MAX_TRIALS).then_some((way, token)));
    }

    /// Returns the way that has been left, if the one that is now proven is better.
    pub fn on_echo(&mut self, now: Instant, token: [u8; 8], is_failing: bool) -> Option<Way> {
        let proven = self.trials.extract_if(.., |it| it.token == token).next()?;
        let is_upgrade = proven.way.direct().is_some() && self.way.direct().is_none();
        let is_needed = (proven.is_seen || is_failing) && self.calm_until <= now;
        let gives_in = proven.is_seen
            && !self.leads
            && proven.way.direct().is_some() == self.way.direct().is_some();
        if !(is_upgrade || is_needed || gives_in) {
            return None;
        }
        // What was seen before this says nothing of where the peer is after it.
        self.trials.iter_mut().for_each(|trial| trial.is_seen = false);
        let old = core::mem::replace(&mut self.way, proven.way);
        self.calm_until = now + CALM;
        self.start_punching(now);
        Some(old)
    }

    pub fn take_probe(&mut self, now: Instant) -> Option<(Way, Probe)> {
        if let Some((way, token)) = self.echoes.pop() {
            return Some((way, Probe::Echo(token)));
        }
        let trial = self.trials.iter_mut().find(|it| it.challenged.is_none())?;
        trial.challenged = Some(now);
        Some((trial.way, Probe::Challenge { token: trial.token, is_guess: !trial.is_seen }))
    }

    pub fn start_punching(&mut self, now: Instant) {
        self.punch = self.way.relay().map(|_| (now, 0));
    }

    pub fn deadline(&self) -> Option<Instant> {
        let (began, sent) = self.punch?;
        let repeats = sent.saturating_sub(PUNCH.len() - 2) / 2;
        let offset = Duration::from_millis(PUNCH[sent - 2 * repeats]);
        Some(began + offset + PUNCH_AGAIN * repeats as u32)
    }

    /// Whether it is time to challenge the peer's addresses.
    pub fn take_punch(&mut self, now: Instant) -> bool {
        let mut is_due = false;
        while self.deadline().is_some_and(|at| at <= now) {
            (self.punch, is_due) = (self.punch.map(|(began, sent)| (began, sent + 1)), true);
        }
        is_due
    }
}
