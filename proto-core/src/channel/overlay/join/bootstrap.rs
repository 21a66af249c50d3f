//! Asking portals the way in, for as long as a member has no neighbour.

use alloc::vec::Vec;
use core::{net::SocketAddr, time::Duration};

use rand::seq::IteratorRandom;

use super::portal_ports;
use crate::{
    base::{
        identity::PeerId,
        random::Rng,
        time::{Instant, earliest},
    },
    link::Obstacle,
    model::{channel_spec::ChannelSpec, event::Seeking, portal_ports::DEPTH},
    wire::overlay::Standing,
};

const FIRST_PAUSE: Duration = Duration::from_millis(250);
const LONGEST_PAUSE: Duration = Duration::from_secs(5);
/// Between two ports of the hosts that were named without one, and between two sweeps of them all.
const SWEEP_PAUSES: (Duration, Duration) = (Duration::from_millis(100), Duration::from_secs(15));
/// How long a member portal has to link us in before another answer is taken up.
const ENTRY_TIME: Duration = Duration::from_secs(3);
/// The id of a seeker that has gone would otherwise circle among the others for ever.
const MAX_DISTANCE: u8 = 32;

#[derive(Clone, Copy, PartialEq, Eq)]
enum Heard {
    Nothing,
    Standing(Standing),
    Obstacle(Obstacle),
}

/// A portal to ask, and our number for it.
pub type Portal = (u8, SocketAddr);

pub struct Seeker {
    me: PeerId,
    /// Those that were named with a port, and then the guesses for each host that was not.
    portals: Vec<(SocketAddr, Heard)>,
    named: usize,
    /// `None` while the member has a neighbour.
    search: Option<Search>,
}

struct Search {
    /// When the named portals are next asked, and the pause after that.
    round: (Instant, Duration),
    /// When the next port is guessed, and its place in the order.
    sweep: (Instant, usize),
    /// Following two answers would link us in twice.
    entering_until: Instant,
}

impl Seeker {
    pub fn new(me: PeerId, spec: &ChannelSpec, rng: &mut Rng) -> Self {
        if spec.secret.is_some() {
            // Asking a portal would give it the channel's id.
            return Self { me, portals: Vec::new(), named: 0, search: None };
        }
        let guesses = portal_ports::sweep(spec.id(), &spec.portal_hosts, rng);
        let portals =
            spec.portals.iter().chain(&guesses).map(|&addr| (addr, Heard::Nothing)).collect();
        Self { me, portals, named: spec.portals.len(), search: None }
    }

    pub fn set_active(&mut self, now: Instant, active: bool) {
        if !active {
            self.search = None;
        } else if self.search.is_none() {
            self.portals.iter_mut().for_each(|(_, heard)| *heard = Heard::Nothing);
            self.search =
                Some(Search { round: (now, FIRST_PAUSE), sweep: (now, 0), entering_until: now });
        }
    }

    fn numbered(&self) -> impl Iterator<Item = (Portal, Heard)> {
        (0..).zip(&self.portals).map(|(number, &(addr, heard))| ((number, addr), heard))
    }

    /// The portals that it is time to ask.
    pub fn take_due(&mut self, now: Instant) -> Vec<Portal> {
        let hosts = (self.portals.len() - self.named) / DEPTH;
        let Some(search) = self.search.as_mut().filter(|it| it.entering_until <= now) else {
            return Vec::new();
        };
        let (mut is_round, mut guessed) = (false, 0..0);
        if let (at, pause) = search.round
            && at <= now
        {
            search.round = (now + pause, (2 * pause).min(LONGEST_PAUSE));
            is_round = true;
        }
        if let (at, depth) = search.sweep
            && at <= now
        {
            let next = (depth + 1) % DEPTH;
            search.sweep = (now + if next > 0 { SWEEP_PAUSES.0 } else { SWEEP_PAUSES.1 }, next);
            guessed = self.named + depth * hosts..self.named + (depth + 1) * hosts;
        }
        // A guess that has answered is as good as a portal that was named.
        let is_due = |number: usize, heard| {
            guessed.contains(&number)
                || (is_round && (number < self.named || matches!(heard, Heard::Standing(_))))
        };
        self.numbered()
            .filter(|&((number, _), heard)| is_due(number.into(), heard))
            .map(|it| it.0)
            .collect()
    }

    /// A portal for a member to visit, in case it is on another island.
    pub fn choose(&self, rng: &mut Rng) -> Option<SocketAddr> {
        let is_likely = |(number, _): Portal, heard| match heard {
            Heard::Obstacle(Obstacle::Ourselves) => false,
            Heard::Standing(_) => true,
            _ => usize::from(number) < self.named,
        };
        self.numbered()
            .filter(|&(portal, heard)| is_likely(portal, heard))
            .map(|it| it.0.1)
            .choose(rng)
    }

    pub fn has(&self, (number, addr): Portal) -> bool {
        self.portals.get(usize::from(number)).is_some_and(|portal| portal.0 == addr)
    }

    /// Returns whether to enter through this portal.
    pub fn on_answer(&mut self, now: Instant, (number, addr): Portal, standing: Standing) -> bool {
        let portal = self.portals.get_mut(usize::from(number)).filter(|portal| portal.0 == addr);
        let Some((_, heard)) = portal else { return false };
        *heard = Heard::Standing(standing);
        let is_member = matches!(standing, Standing::Member { .. });
        let search = self.search.as_mut().filter(|it| is_member && it.entering_until <= now);
        search.map(|search| search.entering_until = now + ENTRY_TIME).is_some()
    }

    pub fn on_unreachable(&mut self, addr: SocketAddr, obstacle: Obstacle) {
        for (_, heard) in self.portals.iter_mut().filter(|(portal, _)| *portal == addr) {
            *heard = Heard::Obstacle(obstacle);
        }
    }

    /// Whether silence elsewhere can be put down to a wrong guess, or a name's other address.
    fn has_any_answer(&self) -> bool {
        self.numbered().any(|((number, _), heard)| match heard {
            Heard::Obstacle(Obstacle::Ourselves) => usize::from(number) >= self.named,
            heard => matches!(heard, Heard::Standing(_)),
        })
    }

    /// The least id among the seekers that we wait for, directly or not, and how far off it is.
    fn lowest_awaited(&self) -> Option<(PeerId, u8)> {
        let awaited = self.portals.iter().filter_map(|&(_, heard)| match heard {
            Heard::Standing(Standing::Seeking { lowest, distance: distance @ ..MAX_DISTANCE }) => {
                Some((lowest, distance + 1))
            }
            _ => None,
        });
        awaited.min()
    }

    /// What to tell those who take us for their portal while we seek.
    pub fn standing(&self) -> Standing {
        let own = (self.me, 0);
        let (lowest, distance) = self.lowest_awaited().map_or(own, |awaited| awaited.min(own));
        Standing::Seeking { lowest, distance }
    }

    /// Why we are not in, or `None` if the portals have answered and there is no member to wait
    /// for. Seekers that wait for each other in a ring leave it to the one whose own id comes back.
    pub fn obstacle(&self) -> Option<Seeking> {
        let ring_is_ours = self.lowest_awaited().is_some_and(|(lowest, _)| lowest == self.me);
        let has_any_answer = self.has_any_answer();
        let reasons = self.portals.iter().filter_map(|&(_, heard)| match heard {
            Heard::Standing(Standing::Member { .. }) => Some((0, Seeking::Contacting)),
            Heard::Obstacle(Obstacle::KeyInUse) => Some((1, Seeking::KeyInUse)),
            Heard::Obstacle(Obstacle::Version(v)) => Some((2, Seeking::VersionMismatch(v))),
            Heard::Nothing => Some((3, Seeking::Contacting)),
            Heard::Standing(Standing::Seeking { .. }) if !ring_is_ours => {
                Some((4, Seeking::NoMember))
            }
            Heard::Obstacle(Obstacle::Silence) if !has_any_answer => Some((5, Seeking::NoAnswer)),
            Heard::Standing(_) | Heard::Obstacle(_) => None,
        });
        reasons.min_by_key(|&(rank, _)| rank).map(|(_, most_telling)| most_telling)
    }

    pub fn deadline(&self) -> Option<Instant> {
        let search = self.search.as_ref()?;
        let round = (!self.portals.is_empty()).then_some(search.round.0);
        let sweep = (self.portals.len() > self.named).then_some(search.sweep.0);
        earliest([round, sweep]).map(|at| at.max(search.entering_until))
    }
}
