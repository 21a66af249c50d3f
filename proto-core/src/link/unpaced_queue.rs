//! Datagrams that wait for no link's turn: handshakes, STUN, and what goes through a relay.
//!
//! A relay passes on only from one open link to another, and within its quotas. What it drops, the
//! link inside takes for congestion.

use alloc::{collections::VecDeque, vec::Vec};
use core::time::Duration;

use super::{open_links::Open, path::Way, session::Session};
use crate::{
    base::{route::Route, time::Instant, token_bucket::TokenBucket},
    model::config::Config,
    wire::{
        frame::Frame,
        packet::{LinkId, RELAYED_MTU},
    },
};

/// More are dropped, as a network might.
const MAX_WAITING: usize = 8192;
/// A small datagram costs a relay as much work as one of this size.
const LEAST_CHARGE: usize = 128;

/// How far ahead of its rate a sender may run.
const BURST: Duration = Duration::from_millis(250);

pub struct Post {
    waiting: VecDeque<(Route, Vec<u8>)>,
    quota: TokenBucket,
    rate: u64,
    rate_per_link: u64,
}

impl Post {
    pub fn new(config: &Config) -> Self {
        let (waiting, quota) = Default::default();
        Self { waiting, quota, rate: config.relay_rate, rate_per_link: config.relay_rate_per_link }
    }

    pub fn is_empty(&self) -> bool {
        self.waiting.is_empty()
    }

    pub fn push(&mut self, route: Route, datagram: Vec<u8>) {
        if self.waiting.len() < MAX_WAITING {
            self.waiting.push_back((route, datagram));
        }
    }

    pub fn pop(&mut self) -> Option<(Route, Vec<u8>)> {
        self.waiting.pop_front()
    }

    /// Sends a frame that holds another link's datagram.
    pub fn enclose(&mut self, now: Instant, session: &mut Session, frame: &Frame<'_>) {
        if let Way::Direct(route) = session.path.way {
            self.push(route, session.write_forward(now, frame));
        }
    }

    /// Passes a datagram from one link to the liveliest of some others, if it may.
    pub fn forward(
        &mut self,
        now: Instant,
        open: &mut Open,
        (from, to): (LinkId, impl Iterator<Item = LinkId>),
        datagram: &[u8],
    ) -> Option<()> {
        let direct = to
            .filter_map(|id| Some((id, open.get(id).filter(|it| it.path.way.direct().is_some())?)));
        let (to, _) = direct.max_by_key(|(_, it)| it.liveness.heard)?;
        let source = open.get_mut(from).filter(|_| datagram.len() <= RELAYED_MTU)?;
        let cost = |rate| {
            (datagram.len().max(LEAST_CHARGE) as u64 * 1_000_000_000)
                .checked_div(rate)
                .map(Duration::from_nanos)
        };
        (source.quota, self.quota) = (
            source.quota.charged(now, cost(self.rate_per_link)?, BURST)?,
            self.quota.charged(now, cost(self.rate)?, BURST)?,
        );
        let frame = Frame::Forwarded { from: source.session.theirs.peer, datagram };
        self.enclose(now, &mut open.stir(to)?.session, &frame);
        Some(())
    }
}
