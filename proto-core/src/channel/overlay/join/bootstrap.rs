//! Asking portals the way in, for as long as a member has no neighbour.
//!
//! The portals that were named with a port are asked in rounds. For a host that was named without
//! one, the channel's ports are guessed in a sweep.

use alloc::vec::Vec;
use core::{net::SocketAddr, time::Duration};

use rand::seq::IteratorRandom;
use tracing::debug;

use super::portal_ports;
use crate::{
    base::{
        backoff::Backoff,
        identity::PeerId,
        random::Rng,
        time::{Instant, earliest},
    },
    link::Obstacle,
    model::{channel_spec::ChannelSpec, event::Seeking, portal_ports::DEPTH},
    wire::overlay::Standing,
};

const BETWEEN_ROUNDS: Backoff = Backoff::new(Duration::from_millis(250), 5);
const LONGEST_BETWEEN_ROUNDS: Duration = Duration::from_secs(5);
const BETWEEN_GUESSES: Duration = Duration::from_millis(100);
const BETWEEN_SWEEPS: Duration = Duration::from_secs(15);
/// How long a member portal has to link us in before another answer is taken up.
const ENTRY_TIME: Duration = Duration::from_secs(3);
/// The id of a seeker that has gone would otherwise circle among the others for ever.
const MAX_DISTANCE: u8 = 32;

/// A portal to ask.
#[derive(Clone, Copy)]
pub struct Portal {
    /// Our own number for the portal, which its answer repeats.
    pub number: u8,
    pub addr: SocketAddr,
}

/// What to do about a portal's answer.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum AnswerOutcome {
    /// No portal of ours has that number and address.
    NotOurPortal,
    /// The portal is no member, we are in already, or we are entering through another.
    Noted,
    /// Enter the channel through this portal.
    Enter,
}

/// The last that was heard of a portal.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Heard {
    Nothing,
    Standing(Standing),
    Obstacle(Obstacle),
}

struct PortalState {
    addr: SocketAddr,
    /// Whether the port was given, and is not a guess.
    is_named: bool,
    heard: Heard,
}

impl PortalState {
    fn has_answered(&self) -> bool {
        matches!(self.heard, Heard::Standing(_))
    }

    fn is_ourselves(&self) -> bool {
        self.heard == Heard::Obstacle(Obstacle::Ourselves)
    }
}

/// A seeker that we wait for, directly or not, and how many portals away it is.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct Awaited {
    peer: PeerId,
    distance: u8,
}

/// Why one portal has not let us in.
struct Reason {
    /// The least is the most telling.
    rank: u8,
    seeking: Seeking,
}

/// The timers of a member that has no neighbour.
struct Search {
    /// When the named portals are next asked.
    next_round_at: Instant,
    pause_after_round: Backoff,
    next_guess_at: Instant,
    /// The place of the next guess in the order of ports.
    next_guess: usize,
    /// Until then, nobody is asked and no answer is followed. Following two would link us in twice.
    entering_until: Instant,
}

impl Search {
    /// Returns whether a round is due, and if so schedules the next.
    fn take_round(&mut self, now: Instant) -> bool {
        if now < self.next_round_at {
            return false;
        }
        self.next_round_at = now + self.pause_after_round.delay().min(LONGEST_BETWEEN_ROUNDS);
        self.pause_after_round = self.pause_after_round.doubled();
        true
    }

    /// The place of the port that it is time to guess on every host, if it is.
    fn take_guess(&mut self, now: Instant) -> Option<usize> {
        if now < self.next_guess_at {
            return None;
        }
        let guess = self.next_guess;
        self.next_guess = (guess + 1) % DEPTH;
        let pause = if self.next_guess > 0 { BETWEEN_GUESSES } else { BETWEEN_SWEEPS };
        self.next_guess_at = now + pause;
        Some(guess)
    }
}

pub struct Bootstrap {
    me: PeerId,
    /// Those that were named with a port, and then the guesses for each host that was not.
    portals: Vec<PortalState>,
    named_count: usize,
    /// `None` while the member has a neighbour.
    search: Option<Search>,
}

impl Bootstrap {
    pub fn new(me: PeerId, spec: &ChannelSpec, rng: &mut Rng) -> Self {
        if spec.secret.is_some() {
            // Asking a portal would give it the channel's id.
            return Self { me, portals: Vec::new(), named_count: 0, search: None };
        }
        let mut portals = Vec::new();
        for &addr in &spec.portals {
            portals.push(PortalState { addr, is_named: true, heard: Heard::Nothing });
        }
        for addr in portal_ports::sweep(spec.id(), &spec.portal_hosts, rng) {
            portals.push(PortalState { addr, is_named: false, heard: Heard::Nothing });
        }
        Self { me, portals, named_count: spec.portals.len(), search: None }
    }

    fn guess_count(&self) -> usize {
        self.portals.len() - self.named_count
    }

    /// Starts or stops the search. A new search forgets what the portals said before.
    pub fn set_active(&mut self, now: Instant, is_active: bool) {
        if !is_active {
            self.search = None;
        } else if self.search.is_none() {
            debug!(portals = self.named_count, guesses = self.guess_count(), "seeking a way in");
            for portal in &mut self.portals {
                portal.heard = Heard::Nothing;
            }
            self.search = Some(Search {
                next_round_at: now,
                pause_after_round: BETWEEN_ROUNDS,
                next_guess_at: now,
                next_guess: 0,
                entering_until: now,
            });
        }
    }

    /// The portals that it is time to ask.
    pub fn take_due(&mut self, now: Instant) -> Vec<Portal> {
        let host_count = self.guess_count() / DEPTH;
        let Some(search) = self.search.as_mut().filter(|search| search.entering_until <= now)
        else {
            return Vec::new();
        };
        let is_round = search.take_round(now);
        let guessed = match search.take_guess(now) {
            Some(guess) => {
                let first = self.named_count + guess * host_count;
                first..first + host_count
            }
            None => 0..0,
        };
        let mut due = Vec::new();
        for (number, portal) in (0..).zip(&self.portals) {
            // A guess that has answered is as good as a portal that was named.
            let is_in_rounds = portal.is_named || portal.has_answered();
            if guessed.contains(&usize::from(number)) || (is_round && is_in_rounds) {
                due.push(Portal { number, addr: portal.addr });
            }
        }
        due
    }

    /// A portal for a member to visit, in case the portal is on another island.
    pub fn choose(&self, rng: &mut Rng) -> Option<SocketAddr> {
        let is_likely = |portal: &&PortalState| {
            portal.has_answered() || (portal.is_named && !portal.is_ourselves())
        };
        self.portals.iter().filter(is_likely).map(|portal| portal.addr).choose(rng)
    }

    pub fn on_answer(&mut self, now: Instant, from: Portal, standing: Standing) -> AnswerOutcome {
        let portal = self.portals.get_mut(usize::from(from.number));
        let Some(portal) = portal.filter(|portal| portal.addr == from.addr) else {
            return AnswerOutcome::NotOurPortal;
        };
        portal.heard = Heard::Standing(standing);
        let is_member = matches!(standing, Standing::Member { .. });
        match &mut self.search {
            Some(search) if is_member && search.entering_until <= now => {
                search.entering_until = now + ENTRY_TIME;
                AnswerOutcome::Enter
            }
            _ => AnswerOutcome::Noted,
        }
    }

    pub fn on_unreachable(&mut self, addr: SocketAddr, obstacle: Obstacle) {
        for portal in &mut self.portals {
            if portal.addr == addr {
                portal.heard = Heard::Obstacle(obstacle);
            }
        }
    }

    /// Whether silence elsewhere can be put down to a wrong guess, or a name's other address.
    fn has_any_answer(&self) -> bool {
        let mut portals = self.portals.iter();
        portals.any(|portal| portal.has_answered() || (!portal.is_named && portal.is_ourselves()))
    }

    /// The seeker with the least id among those that we wait for.
    fn lowest_awaited(&self) -> Option<Awaited> {
        let awaited = self.portals.iter().filter_map(|portal| match portal.heard {
            Heard::Standing(Standing::Seeking { lowest, distance }) if distance < MAX_DISTANCE => {
                Some(Awaited { peer: lowest, distance: distance + 1 })
            }
            _ => None,
        });
        awaited.min()
    }

    /// What to tell those who take us for their portal while we seek.
    pub fn standing(&self) -> Standing {
        let own = Awaited { peer: self.me, distance: 0 };
        let lowest = self.lowest_awaited().map_or(own, |awaited| awaited.min(own));
        Standing::Seeking { lowest: lowest.peer, distance: lowest.distance }
    }

    /// Why we are not in, or `None` if the portals have answered and there is no member to wait for.
    ///
    /// Seekers that wait for each other in a cycle leave the founding to the one whose own id comes
    /// back.
    pub fn obstacle(&self) -> Option<Seeking> {
        let is_ours_to_found = self.lowest_awaited().is_some_and(|lowest| lowest.peer == self.me);
        let has_any_answer = self.has_any_answer();
        let reason = |rank, seeking| Some(Reason { rank, seeking });
        let reasons = self.portals.iter().filter_map(|portal| match portal.heard {
            Heard::Standing(Standing::Member { .. }) => reason(0, Seeking::Contacting),
            Heard::Obstacle(Obstacle::KeyInUse) => reason(1, Seeking::KeyInUse),
            Heard::Obstacle(Obstacle::Version(theirs)) => {
                reason(2, Seeking::VersionMismatch(theirs))
            }
            Heard::Nothing => reason(3, Seeking::Contacting),
            Heard::Standing(Standing::Seeking { .. }) if !is_ours_to_found => {
                reason(4, Seeking::NoMember)
            }
            Heard::Obstacle(Obstacle::Silence) if !has_any_answer => reason(5, Seeking::NoAnswer),
            Heard::Standing(_) | Heard::Obstacle(_) => None,
        });
        let most_telling = reasons.min_by_key(|reason| reason.rank)?;
        Some(most_telling.seeking)
    }

    pub fn deadline(&self) -> Option<Instant> {
        let search = self.search.as_ref()?;
        let round = (!self.portals.is_empty()).then_some(search.next_round_at);
        let guess = (self.guess_count() > 0).then_some(search.next_guess_at);
        earliest([round, guess]).map(|at| at.max(search.entering_until))
    }
}
