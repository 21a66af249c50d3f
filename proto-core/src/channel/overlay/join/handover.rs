//! Edges that have been pinned or shed, and carry data until the new links can.
//!
//! A newcomer holds nothing from before its start. An end that is still behind that start needs
//! its old neighbour, so the edge closes only when both ends have said that they are done.

use alloc::vec::Vec;
use core::time::Duration;

use tracing::debug;

use crate::{
    base::{identity::PeerId, time::Instant},
    channel::overlay::action::{Action, Actions},
    link::Remote,
    model::channel_rules::MAX_DEGREE,
    wire::{overlay::EdgeMessage, packet::LinkId},
};

const CHECK_INTERVAL: Duration = Duration::from_millis(500);
/// The first check leaves time for the new neighbours to say what they lack, which on a fast network
/// is short.
const FIRST_CHECK_ROUND_TRIPS: u32 = 32;
/// Until the edge closes its ends cannot link again, and their first search must find them others.
const EARLIEST_CHECK: Duration = Duration::from_millis(200);
/// After this time the edge closes, whether or not its ends are done.
const LONGEST_HANDOVER: Duration = Duration::from_secs(10);

struct RetiringEdge {
    remote: Remote,
    expires_at: Instant,
    /// When to see whether we are done. `None` once we are, and have sent `Unlink`.
    next_check: Option<Instant>,
    is_other_end_done: bool,
}

impl RetiringEdge {
    fn are_both_done(&self) -> bool {
        self.is_other_end_done && self.next_check.is_none()
    }

    fn deadline(&self) -> Instant {
        self.next_check.map_or(self.expires_at, |at| at.min(self.expires_at))
    }

    fn close(self, actions: &mut Actions) {
        debug!(peer = ?self.remote.peer(), both_done = self.are_both_done(), "closed a retired edge");
        if self.next_check.is_some() {
            actions.tell(self.remote, EdgeMessage::Unlink);
        }
        actions.push(Action::Detach(self.remote.link));
    }
}

#[derive(Default)]
pub struct Handover {
    /// The oldest first.
    edges: Vec<RetiringEdge>,
}

impl Handover {
    pub fn begin(&mut self, now: Instant, remote: Remote, actions: &mut Actions) {
        debug!(peer = ?remote.peer(), "retiring an edge");
        if self.edges.len() == MAX_DEGREE {
            self.edges.remove(0).close(actions);
        }
        let wait = (FIRST_CHECK_ROUND_TRIPS * remote.rtt).clamp(EARLIEST_CHECK, CHECK_INTERVAL);
        self.edges.push(RetiringEdge {
            remote,
            expires_at: now + LONGEST_HANDOVER,
            next_check: Some(now + wait),
            is_other_end_done: false,
        });
    }

    pub fn involves(&self, peer: PeerId) -> bool {
        self.edges.iter().any(|edge| edge.remote.peer() == peer)
    }

    pub fn on_unlink(&mut self, link: LinkId, actions: &mut Actions) {
        for edge in &mut self.edges {
            if edge.remote.link == link {
                edge.is_other_end_done = true;
            }
        }
        self.close_if(actions, RetiringEdge::are_both_done);
    }

    pub fn on_link_closed(&mut self, link: LinkId, actions: &mut Actions) {
        self.close_if(actions, |edge| edge.remote.link == link);
    }

    pub fn close_all(&mut self, actions: &mut Actions) {
        self.close_if(actions, |_| true);
    }

    fn close_if(&mut self, actions: &mut Actions, should_close: impl Fn(&RetiringEdge) -> bool) {
        for edge in self.edges.extract_if(.., |edge| should_close(edge)) {
            edge.close(actions);
        }
    }

    pub fn deadline(&self) -> Option<Instant> {
        self.edges.iter().map(RetiringEdge::deadline).min()
    }

    /// `is_settled` says whether the neighbours can supply all that we lack.
    pub fn handle_timeout(
        &mut self,
        now: Instant,
        is_settled: impl Fn() -> bool,
        actions: &mut Actions,
    ) {
        for edge in &mut self.edges {
            if edge.next_check.is_none_or(|at| now < at) {
                continue;
            }
            if is_settled() {
                edge.next_check = None;
                actions.tell(edge.remote, EdgeMessage::Unlink);
            } else {
                edge.next_check = Some(now + CHECK_INTERVAL);
            }
        }
        self.close_if(actions, |edge| edge.are_both_done() || edge.expires_at <= now);
    }
}
