//! The pass that the peer on each link has shown, and the limits on how much a link may ask.
//!
//! Whether a pass lets its holder in is decided by [`crate::model::admission`].

use alloc::{boxed::Box, collections::BTreeMap};
use core::time::Duration;

use tracing::debug;

use crate::{
    base::{
        time::Instant,
        token_bucket::{Rate, TokenBucket},
    },
    link::Remote,
    model::charter::Charter,
    wire::{guard::Pass, packet::LinkId, violation::Violation},
};

/// Greetings, questions and new passes. An honest link makes a few a second, and a long stall
/// bunches them.
const REQUESTS: Rate = Rate { burst: 2048, interval: Duration::from_millis(10) };
/// The requests that this member sends, whoever prompts them. The rate is half of [`REQUESTS`],
/// since they bunch up on the way.
const OWN_REQUESTS: Rate =
    Rate { burst: REQUESTS.burst / 2, interval: REQUESTS.interval.saturating_mul(2) };
/// New alerts, proofs and requests, which any key can sign, from authors that are not trusted. An honest neighbour passes
/// on others' notices, so the excess is dropped and not held against the neighbour.
const UNTRUSTED_NOTICES: Rate = Rate { burst: 512, interval: Duration::from_millis(16) };
/// The keys that this member takes on the word of one neighbour of the first release.
const REFERRALS: Rate = Rate { burst: 4096, interval: Duration::from_millis(250) };

#[derive(Default)]
struct LinkState {
    /// The latest genuine pass that the peer has shown.
    pass: Option<Box<Pass>>,
    requests: TokenBucket,
    own_requests: TokenBucket,
    untrusted_notices: TokenBucket,
    referrals: TokenBucket,
}

/// The passes and rate limits of links, whether or not they lead to neighbours.
#[derive(Default)]
pub struct LinkChecks {
    /// There is at most one entry for each open link.
    links: BTreeMap<LinkId, LinkState>,
}

impl LinkChecks {
    fn link_mut(&mut self, link: LinkId) -> &mut LinkState {
        self.links.entry(link).or_default()
    }

    pub fn pass(&self, link: LinkId) -> Option<&Pass> {
        self.links.get(&link)?.pass.as_deref()
    }

    /// Keeps the pass that a peer shows. A new one counts as a request, since it must be verified.
    pub fn on_pass(
        &mut self,
        now: Instant,
        from: Remote,
        pass: Box<Pass>,
        charter: &Charter,
    ) -> Result<(), Violation> {
        if self.pass(from.link) == Some(&pass) {
            return Ok(());
        }
        self.on_request(now, from.link)?;
        if !pass.is_genuine(charter, from.peer()) {
            debug!(peer = ?from.peer(), "refused a pass: it is forged, or for another key");
            return Err(Violation::Forgery);
        }
        debug!(peer = ?from.peer(), expires = pass.ticket.expires, "a peer has shown a pass");
        self.link_mut(from.link).pass = Some(pass);
        Ok(())
    }

    /// Counts a request that has come on `link`.
    pub fn on_request(&mut self, now: Instant, link: LinkId) -> Result<(), Violation> {
        if !self.link_mut(link).requests.take(now, REQUESTS) {
            debug!(?link, "refused a request: the link has sent too many");
            return Err(Violation::Flood);
        }
        Ok(())
    }

    /// Whether one more request may be sent on an open link. The request is then counted.
    pub fn allow_own_request(&mut self, now: Instant, link: LinkId) -> bool {
        self.link_mut(link).own_requests.take(now, OWN_REQUESTS)
    }

    pub fn allow_untrusted_notice(&mut self, now: Instant, link: LinkId) -> bool {
        self.link_mut(link).untrusted_notices.take(now, UNTRUSTED_NOTICES)
    }

    pub fn allow_referral(&mut self, now: Instant, link: LinkId) -> bool {
        self.link_mut(link).referrals.take(now, REFERRALS)
    }

    pub fn on_link_closed(&mut self, link: LinkId) {
        self.links.remove(&link);
    }
}
