//! The channel's entry in the ring: when to ask who is in it, and when to be listed ourselves.

use core::net::SocketAddr;

use crate::{
    channel::overlay::action::{Action, Actions},
    model::{channel_spec::ChannelSpec, event::Seeking},
};

/// How many upkeep intervals pass between a listed member's visits.
const ROUNDS_APART: u32 = 2;
/// How many upkeep intervals a listing lasts, which allows for a visit that fails.
pub const LISTED_ROUNDS: u32 = 2 * ROUNDS_APART + 1;

/// Leave our address under the channel in the ring.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Visit {
    /// A way in, if one has just shown itself.
    pub portal: Option<SocketAddr>,
    /// Whether to fetch the others that are listed.
    pub fetch: bool,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Stage {
    Unasked,
    /// The channel is not founded before the answer, since it may be running already.
    Asked,
    Silent,
    Answered,
}

pub struct Listing {
    /// `None` for a sub-channel, which is found through its parent.
    stage: Option<Stage>,
    round: u32,
}

impl Listing {
    pub fn new(spec: &ChannelSpec) -> Self {
        let is_listed = spec.parent.is_none() || spec.secret.is_some();
        Self { stage: is_listed.then_some(Stage::Unasked), round: 0 }
    }

    /// Why the channel may not be founded yet.
    pub fn obstacle(&self) -> Option<Seeking> {
        match self.stage? {
            Stage::Asked => Some(Seeking::Contacting),
            Stage::Silent => Some(Seeking::NoAnswer),
            Stage::Unasked | Stage::Answered => None,
        }
    }

    pub fn ask(&mut self, portal: Option<SocketAddr>, actions: &mut Actions) {
        if self.stage == Some(Stage::Unasked) {
            self.stage = Some(Stage::Asked);
            actions.push(Action::VisitRing(Visit { portal, fetch: true }));
        }
    }

    pub fn on_silence(&mut self, actions: &mut Actions) {
        if self.obstacle().is_some() {
            self.stage = Some(Stage::Silent);
            self.visit(true, actions);
        }
    }

    /// The ring has answered, or a member has been found without it.
    pub fn stop_waiting(&mut self) {
        if self.obstacle().is_some() {
            self.stage = Some(Stage::Answered);
        }
    }

    pub fn visit(&self, fetch: bool, actions: &mut Actions) {
        if self.stage.is_some() {
            actions.push(Action::VisitRing(Visit { portal: None, fetch }));
        }
    }

    /// The root and its neighbours are listed. Only the root looks for other islands.
    pub fn keep_up(&mut self, distance: u8, actions: &mut Actions) {
        self.round = if distance <= 1 { (self.round + 1) % ROUNDS_APART } else { 0 };
        if self.round == 1 {
            self.visit(distance == 0, actions);
        }
    }
}
