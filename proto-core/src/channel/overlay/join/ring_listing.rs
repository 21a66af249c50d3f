//! The channel's entry in the ring: when to ask who is in it, and when to be listed ourselves.

use core::net::SocketAddr;

use tracing::debug;

use crate::{
    channel::overlay::action::{Action, Actions, Visit},
    model::{channel_spec::ChannelSpec, event::Seeking},
};

/// How many upkeep intervals pass between a listed member's visits.
const UPKEEPS_PER_VISIT: u32 = 2;
/// How many upkeep intervals a listing lasts, which allows for a visit that fails.
pub const LISTED_ROUNDS: u32 = 2 * UPKEEPS_PER_VISIT + 1;

/// How far a newcomer has got with asking the ring who is in the channel.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Stage {
    /// A sub-channel with no secret is found through its parent, and never uses the ring.
    NeverListed,
    Unasked,
    /// The channel is not founded before the answer, since it may be running already.
    Asked,
    /// The ring has not answered, and is being asked again.
    Silent,
    Answered,
}

pub struct RingListing {
    stage: Stage,
    /// The upkeeps for which we have been near the root, modulo `UPKEEPS_PER_VISIT`.
    upkeeps: u32,
}

impl RingListing {
    pub fn new(spec: &ChannelSpec) -> Self {
        let is_listed = spec.parent.is_none() || spec.secret.is_some();
        let stage = if is_listed { Stage::Unasked } else { Stage::NeverListed };
        Self { stage, upkeeps: 0 }
    }

    /// Why the channel may not be founded yet.
    pub fn obstacle(&self) -> Option<Seeking> {
        match self.stage {
            Stage::Asked => Some(Seeking::Contacting),
            Stage::Silent => Some(Seeking::NoAnswer),
            Stage::NeverListed | Stage::Unasked | Stage::Answered => None,
        }
    }

    fn is_waiting(&self) -> bool {
        matches!(self.stage, Stage::Asked | Stage::Silent)
    }

    /// Asks the ring who is in the channel, unless that has been done.
    pub fn ask(&mut self, portal: Option<SocketAddr>, actions: &mut Actions) {
        if self.stage == Stage::Unasked {
            debug!(?portal, "asking the ring for members");
            self.stage = Stage::Asked;
            actions.push(Action::VisitRing(Visit { portal, fetch: true }));
        }
    }

    pub fn on_silence(&mut self, actions: &mut Actions) {
        if self.is_waiting() {
            debug!("the ring did not answer; asking again");
            self.stage = Stage::Silent;
            self.list_and_fetch(actions);
        }
    }

    /// The ring has answered, or a member has been found without it.
    pub fn stop_waiting(&mut self) {
        if self.is_waiting() {
            self.stage = Stage::Answered;
        }
    }

    /// Lists us in the ring, and fetches the others that are listed.
    pub fn list_and_fetch(&self, actions: &mut Actions) {
        self.visit(Visit { portal: None, fetch: true }, actions);
    }

    fn visit(&self, visit: Visit, actions: &mut Actions) {
        if self.stage != Stage::NeverListed {
            actions.push(Action::VisitRing(visit));
        }
    }

    /// The root and its neighbours are listed. Only the root looks for other islands.
    pub fn on_upkeep(&mut self, root_distance: u8, actions: &mut Actions) {
        if root_distance > 1 {
            self.upkeeps = 0;
            return;
        }
        self.upkeeps = (self.upkeeps + 1) % UPKEEPS_PER_VISIT;
        if self.upkeeps == 1 {
            self.visit(Visit { portal: None, fetch: root_distance == 0 }, actions);
        }
    }
}
