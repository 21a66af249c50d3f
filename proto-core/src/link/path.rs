//! Where the peer is. A new address is believed only once a challenge sent there is answered.

use core::time::Duration;

use rand::RngExt;

use crate::{Instant, Rng, Route};

const CHALLENGE_INTERVAL: Duration = Duration::from_millis(100);

pub struct Path {
    pub route: Route,
    candidate: Option<Candidate>,
}

struct Candidate {
    route: Route,
    token: [u8; 8],
    /// `None` while a challenge is waiting to be sent.
    challenged: Option<Instant>,
}

impl Path {
    pub fn new(route: Route) -> Self {
        Self { route, candidate: None }
    }

    /// Notes where the newest packet came from. Each packet draws one small challenge at most.
    pub fn observe(&mut self, now: Instant, route: Route, rng: &mut Rng) {
        match &mut self.candidate {
            _ if route.remote == self.route.remote => self.route = route,
            Some(candidate) if candidate.route.remote == route.remote => {
                candidate.challenged.take_if(|at| now - *at >= CHALLENGE_INTERVAL);
            }
            slot => *slot = Some(Candidate { route, token: rng.random(), challenged: None }),
        }
    }

    pub fn take_challenge(&mut self, now: Instant) -> Option<(Route, [u8; 8])> {
        let candidate = self.candidate.as_mut().filter(|it| it.challenged.is_none())?;
        candidate.challenged = Some(now);
        Some((candidate.route, candidate.token))
    }

    /// Returns whether the peer has moved to another host, and not just another port.
    pub fn on_echo(&mut self, token: [u8; 8]) -> bool {
        let Some(proven) = self.candidate.take_if(|it| it.token == token) else { return false };
        core::mem::replace(&mut self.route, proven.route).remote.ip() != proven.route.remote.ip()
    }
}
