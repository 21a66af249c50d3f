//! What the jobs that involve the whole member borrow for the length of one call.

use alloc::vec::Vec;

use super::{
    directory_reports::DirectoryReports, loans::Loans, member_state::MemberState, overlay::Visit,
    parts::Parts,
};
use crate::{
    base::{ids::ChannelId, time::Instant},
    link::Links,
    model::rate_limit::RateLimit,
    wire::{message::Part, packet::LinkId},
};

/// The overlay's actions that cannot be carried out at once.
#[derive(Default)]
pub struct DeferredActions {
    /// These wait for the node, which has the ring.
    pub ring_visits: Vec<Visit>,
    /// This waits for the next timeout, which has the key to sign the request with.
    pub wants_participant_link: bool,
}

pub struct Context<'a> {
    pub now: Instant,
    pub channel: ChannelId,
    /// The limit that the member itself set.
    pub own_rate_limit: Option<RateLimit>,
    pub links: &'a mut Links,
    pub parts: &'a mut Parts,
    pub loans: &'a mut Loans,
    pub reports: &'a mut DirectoryReports,
    pub state: &'a mut MemberState,
    pub deferred: &'a mut DeferredActions,
}

impl Context<'_> {
    pub fn send_control(&mut self, link: LinkId, part: Part) {
        self.parts.send_control(self.now, self.links, link, part);
    }
}
