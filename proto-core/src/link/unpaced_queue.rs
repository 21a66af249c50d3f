//! Datagrams that wait for no link's turn: handshakes, STUN, and what goes through a relay.
//!
//! A relay passes on only from one open link to another, and within its quotas. What it drops, the
//! link inside takes for congestion.

use alloc::{collections::VecDeque, vec::Vec};
use core::time::Duration;

use tracing::debug;

use super::{open_links::OpenLinks, session::Session, way::Way};
use crate::{
    base::{route::Route, time::Instant, token_bucket::TokenBucket},
    model::config::Config,
    wire::{
        frame::Frame,
        packet::{LinkId, RELAYED_MTU},
    },
};

/// More datagrams are dropped, as a network might.
const MAX_WAITING: usize = 8192;
/// A small datagram costs a relay as much work as one of this size.
const MIN_CHARGE: usize = 128;

/// How far ahead of its rate a sender may run.
const BURST: Duration = Duration::from_millis(250);

/// Why a relay did not pass a datagram on.
#[derive(Clone, Copy, Debug)]
pub enum NotRelayed {
    NoDirectLink,
    SenderGone,
    TooLarge,
    OverLinkQuota,
    OverTotalQuota,
}

pub struct UnpacedQueue {
    waiting: VecDeque<(Route, Vec<u8>)>,
    /// Limits what we relay for all peers together.
    relay_quota: TokenBucket,
    /// In bytes a second, as is the next. At 0, nothing is relayed.
    relay_rate: u64,
    relay_rate_per_link: u64,
}

impl UnpacedQueue {
    pub fn new(config: &Config) -> Self {
        Self {
            waiting: VecDeque::new(),
            relay_quota: TokenBucket::default(),
            relay_rate: config.relay_rate,
            relay_rate_per_link: config.relay_rate_per_link,
        }
    }

    pub fn is_empty(&self) -> bool {
        self.waiting.is_empty()
    }

    pub fn push(&mut self, route: Route, datagram: Vec<u8>) {
        if self.waiting.len() >= MAX_WAITING {
            debug!(to = %route.remote, "dropped a datagram: too many are waiting to be sent");
            return;
        }
        self.waiting.push_back((route, datagram));
    }

    pub fn pop(&mut self) -> Option<(Route, Vec<u8>)> {
        self.waiting.pop_front()
    }

    /// Sends a frame that holds another link's datagram.
    pub fn push_enclosed(&mut self, now: Instant, session: &mut Session, frame: &Frame<'_>) {
        if let Way::Direct(route) = session.path.way {
            self.push(route, session.write_forward(now, frame));
        }
    }

    /// Passes a datagram from the link `from` to the direct link among `to` that was heard from
    /// last.
    pub fn relay(
        &mut self,
        now: Instant,
        open: &mut OpenLinks,
        from: LinkId,
        to: impl Iterator<Item = LinkId>,
        datagram: &[u8],
    ) -> Result<(), NotRelayed> {
        let (to, _) = to
            .filter_map(|id| Some((id, open.get(id)?)))
            .filter(|(_, session)| session.path.way.is_direct())
            .max_by_key(|(_, session)| session.liveness.last_heard)
            .ok_or(NotRelayed::NoDirectLink)?;
        let source = open.get_mut(from).ok_or(NotRelayed::SenderGone)?;
        let size = datagram.len();
        if size > RELAYED_MTU {
            return Err(NotRelayed::TooLarge);
        }

        // Neither quota is charged unless both have room.
        let link_quota = charged(source.relay_quota, now, size, self.relay_rate_per_link)
            .ok_or(NotRelayed::OverLinkQuota)?;
        let total_quota = charged(self.relay_quota, now, size, self.relay_rate)
            .ok_or(NotRelayed::OverTotalQuota)?;
        source.relay_quota = link_quota;
        self.relay_quota = total_quota;

        let frame = Frame::Forwarded { from: source.session.theirs.peer, datagram };
        let target = open.wake(to).ok_or(NotRelayed::NoDirectLink)?;
        self.push_enclosed(now, &mut target.session, &frame);
        Ok(())
    }
}

/// `quota` after a datagram of `size` bytes, or `None` if it has no room.
fn charged(
    quota: TokenBucket,
    now: Instant,
    size: usize,
    bytes_per_sec: u64,
) -> Option<TokenBucket> {
    let nanos = (size.max(MIN_CHARGE) as u64 * 1_000_000_000).checked_div(bytes_per_sec)?;
    quota.charged(now, Duration::from_nanos(nanos), BURST)
}
