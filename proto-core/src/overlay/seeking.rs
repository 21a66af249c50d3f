//! Asking portals the way in, for as long as a member has no neighbour.

use alloc::vec::Vec;
use core::{net::SocketAddr, time::Duration};

use super::action::{Actions, Target};
use crate::{
    Instant, PeerId, Seeking, Status,
    link::Obstacle,
    wire::overlay::{OverlayMessage, Standing},
};

const FIRST_PAUSE: Duration = Duration::from_millis(250);
const LONGEST_PAUSE: Duration = Duration::from_secs(5);
/// How long a member portal has to link us in before the portals are asked again.
const ENTRY_TIME: Duration = Duration::from_secs(3);
/// The id of a seeker that has gone would otherwise circle among the others for ever.
const MAX_DISTANCE: u8 = 32;

#[derive(Clone, Copy, PartialEq, Eq)]
enum Heard {
    Nothing,
    Standing(Standing),
    Obstacle(Obstacle),
}

pub struct Seeker {
    me: PeerId,
    portals: Vec<(SocketAddr, Heard)>,
    /// `None` while the member has a neighbour.
    round: Option<Round>,
}

#[derive(Clone, Copy)]
struct Round {
    ends: Instant,
    pause: Duration,
    /// Whether a portal's answer has been taken up. Following two would link us in twice.
    entering: bool,
}

impl Seeker {
    pub fn new(me: PeerId, portals: &[SocketAddr]) -> Self {
        let portals = portals.iter().map(|&addr| (addr, Heard::Nothing)).collect();
        Self { me, portals, round: None }
    }

    pub fn set_active(&mut self, now: Instant, active: bool, actions: &mut Actions) {
        if !active {
            self.round = None;
        } else if self.round.is_none() && !self.portals.is_empty() {
            self.portals.iter_mut().for_each(|(_, heard)| *heard = Heard::Nothing);
            self.ask(now, FIRST_PAUSE, actions);
        }
    }

    fn ask(&mut self, now: Instant, pause: Duration, actions: &mut Actions) {
        self.round = Some(Round { ends: now + pause, pause, entering: false });
        for (portal, &(addr, _)) in (0..).zip(&self.portals) {
            actions.send(Target::Portal(addr), OverlayMessage::Hello { portal });
        }
    }

    /// Returns whether to enter through this portal.
    pub fn on_answer(&mut self, now: Instant, portal: u8, standing: Standing) -> bool {
        let portal = self.portals.get_mut(usize::from(portal));
        let (Some(round), Some((_, heard))) = (&mut self.round, portal) else { return false };
        *heard = Heard::Standing(standing);
        let enter = matches!(standing, Standing::Open | Standing::Full) && !round.entering;
        if enter {
            *round = Round { ends: now + ENTRY_TIME, entering: true, ..*round };
        }
        enter
    }

    pub fn on_unreachable(&mut self, addr: SocketAddr, obstacle: Obstacle) {
        if let Some((_, heard)) = self.portals.iter_mut().find(|(portal, _)| *portal == addr) {
            *heard = Heard::Obstacle(obstacle);
        }
    }

    fn heard(&self) -> impl Iterator<Item = Heard> {
        self.portals.iter().map(|&(_, heard)| heard)
    }

    /// The least id among the seekers that we wait for, directly or not, and how far off it is.
    fn lowest_awaited(&self) -> Option<(PeerId, u8)> {
        let awaited = self.heard().filter_map(|heard| match heard {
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

    /// Whether every portal has answered and there is no member to wait for. Seekers that wait
    /// for each other in a ring leave it to the one whose own id comes back to it.
    pub fn should_found(&self) -> bool {
        let ring_is_ours = self.lowest_awaited().is_some_and(|(lowest, _)| lowest == self.me);
        self.heard().all(|heard| match heard {
            Heard::Standing(Standing::Absent) | Heard::Obstacle(Obstacle::Ourselves) => true,
            Heard::Standing(Standing::Seeking { .. }) => ring_is_ours,
            _ => false,
        })
    }

    /// The status of a node with no neighbour.
    pub fn status(&self) -> Status {
        if self.should_found() {
            return Status::Alone;
        }
        let reasons = self.heard().filter_map(|heard| match heard {
            Heard::Standing(Standing::Open | Standing::Full) => Some((0, Seeking::Contacting)),
            Heard::Obstacle(Obstacle::KeyInUse) => Some((1, Seeking::KeyInUse)),
            Heard::Obstacle(Obstacle::Version(v)) => Some((2, Seeking::VersionMismatch(v))),
            Heard::Nothing => Some((3, Seeking::Contacting)),
            Heard::Standing(_) => Some((4, Seeking::NoMember)),
            Heard::Obstacle(Obstacle::Silence) => Some((5, Seeking::NoAnswer)),
            Heard::Obstacle(Obstacle::Ourselves) => None,
        });
        let most_telling = reasons.min_by_key(|&(rank, _)| rank);
        Status::Seeking(most_telling.map_or(Seeking::Contacting, |(_, reason)| reason))
    }

    pub fn deadline(&self) -> Option<Instant> {
        self.round.map(|round| round.ends)
    }

    pub fn handle_timeout(&mut self, now: Instant, actions: &mut Actions) {
        if let Some(round) = self.round.filter(|round| round.ends <= now) {
            self.ask(now, (2 * round.pause).min(LONGEST_PAUSE), actions);
        }
    }
}
