//! Edges that have been pinned, and carry data until the new links can.
//!
//! A newcomer holds nothing from before its start. An end that is still behind that start needs
//! its old neighbour, so the edge closes only when both ends have said that they are done.

use alloc::vec::Vec;
use core::time::Duration;

use crate::{
    base::{identity::PeerId, time::Instant},
    channel::overlay::action::{Action, Actions},
    link::Remote,
    wire::{overlay::EdgeMessage, packet::LinkId},
};

const CHECK_INTERVAL: Duration = Duration::from_millis(500);
/// The first check leaves time for the new neighbours to say what they lack, which on a fast network is short.
const FIRST_CHECK_ROUND_TRIPS: u32 = 32;
/// Until the edge closes its ends cannot link again, and their first search must find them others.
const EARLIEST_CHECK: Duration = Duration::from_millis(200);
const LONGEST: Duration = Duration::from_secs(10);

struct Retiring {
    remote: Remote,
    until: Instant,
    /// When to see whether we are done. `None` once we are.
    check: Option<Instant>,
    they_are_done: bool,
}

#[derive(Default)]
pub struct Handover(Vec<Retiring>);

impl Handover {
    pub fn begin(&mut self, now: Instant, remote: Remote, actions: &mut Actions) {
        if self.0.len() == crate::model::channel_rules::MAX_DEGREE {
            self.0.remove(0).close(actions);
        }
        let wait = (FIRST_CHECK_ROUND_TRIPS * remote.rtt).clamp(EARLIEST_CHECK, CHECK_INTERVAL);
        let (until, check) = (now + LONGEST, Some(now + wait));
        self.0.push(Retiring { remote, until, check, they_are_done: false });
    }

    pub fn involves(&self, peer: PeerId) -> bool {
        self.0.iter().any(|edge| edge.remote.peer() == peer)
    }

    pub fn on_unlink(&mut self, link: LinkId, actions: &mut Actions) {
        self.0.iter_mut().for_each(|edge| edge.they_are_done |= edge.remote.link == link);
        self.close_if(actions, Retiring::is_over);
    }

    pub fn on_link_closed(&mut self, link: LinkId, actions: &mut Actions) {
        self.close_if(actions, |edge| edge.remote.link == link);
    }

    pub fn close_all(&mut self, actions: &mut Actions) {
        self.close_if(actions, |_| true);
    }

    fn close_if(&mut self, actions: &mut Actions, test: impl Fn(&Retiring) -> bool) {
        self.0.extract_if(.., |edge| test(edge)).for_each(|edge| edge.close(actions));
    }

    pub fn deadline(&self) -> Option<Instant> {
        self.0.iter().map(|edge| edge.check.map_or(edge.until, |at| at.min(edge.until))).min()
    }

    /// `settled` says whether every neighbour can supply all that we lack.
    pub fn handle_timeout(&mut self, now: Instant, settled: impl Fn() -> bool, out: &mut Actions) {
        for edge in self.0.iter_mut().filter(|edge| edge.check.is_some_and(|at| at <= now)) {
            edge.check = (!settled()).then(|| now + CHECK_INTERVAL);
            if edge.check.is_none() {
                out.tell(edge.remote, EdgeMessage::Unlink);
            }
        }
        self.close_if(out, |edge| edge.is_over() || edge.until <= now);
    }
}

impl Retiring {
    fn is_over(&self) -> bool {
        self.they_are_done && self.check.is_none()
    }

    fn close(self, actions: &mut Actions) {
        if self.check.is_some() {
            actions.tell(self.remote, EdgeMessage::Unlink);
        }
        actions.push(Action::Detach(self.remote.link));
    }
}
