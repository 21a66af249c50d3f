//! What each link has shown at the door, and how much it has asked.

use alloc::{boxed::Box, collections::BTreeMap};
use core::time::Duration;

use crate::{
    base::{
        identity::PeerId,
        time::Instant,
        token_bucket::{Rate, TokenBucket},
    },
    model::{charter::Charter, exclusion::Exclusion},
    wire::{
        guard::{Articles, Pass},
        packet::LinkId,
        violation::Violation,
    },
};

/// Greetings, questions and new passes. An honest link makes a few a second, and a long stall bunches them.
const REQUESTS: Rate = Rate { burst: 2048, interval: Duration::from_millis(10) };
/// What we send of those ourselves, whoever prompts us. It is half, since they bunch up on the way.
const OWN_REQUESTS: Rate =
    Rate { burst: REQUESTS.burst / 2, interval: REQUESTS.interval.saturating_mul(2) };
/// New alerts and hails. An honest neighbour passes on others', so more is dropped and not held against it.
const RUMOURS: Rate = Rate { burst: 512, interval: Duration::from_millis(16) };
/// The keys that we take on the word of one neighbour of the first release.
const REFERRALS: Rate = Rate { burst: 4096, interval: Duration::from_millis(250) };

#[derive(Default)]
struct Visitor {
    pass: Option<Box<Pass>>,
    requests: TokenBucket,
    own_requests: TokenBucket,
    rumours: TokenBucket,
    referrals: TokenBucket,
}

/// There is at most one entry for each open link.
#[derive(Default)]
pub struct Door(BTreeMap<LinkId, Visitor>);

impl Pass {
    /// Whether it is signed as it says. The charter of the day decides whether its issuer counts.
    pub(crate) fn is_genuine(&self, charter: &Charter, member: PeerId) -> bool {
        let channel = charter.id();
        self.member == member
            && (self.ticket.is_bearer || self.ticket.holder == member)
            && self.is_valid(channel)
            && self.ticket.is_valid(channel)
    }
}

impl Articles {
    /// Why `peer` may not come in at the time of day `wall`, given a pass that is genuine.
    pub(crate) fn objection(
        &self,
        peer: PeerId,
        pass: Option<&Pass>,
        wall: u64,
        is_moderator: impl Fn(PeerId) -> bool,
    ) -> Option<Exclusion> {
        let ticket = pass.map(|pass| &pass.ticket);
        let is_invited =
            ticket.is_some_and(|ticket| wall < ticket.expires && is_moderator(ticket.issuer));
        if self.names(peer) {
            None
        } else if self.is_banned(peer) || ticket.is_some_and(|ticket| self.is_banned(ticket.holder))
        {
            Some(Exclusion::Banned)
        } else if self.is_invited_only && !is_invited {
            Some(Exclusion::NotInvited)
        } else {
            None
        }
    }
}

impl Door {
    pub fn pass(&self, link: LinkId) -> Option<&Pass> {
        self.0.get(&link)?.pass.as_deref()
    }

    pub fn on_pass(
        &mut self,
        now: Instant,
        (link, peer): (LinkId, PeerId),
        pass: Box<Pass>,
        charter: &Charter,
    ) -> Result<(), Violation> {
        if self.pass(link) != Some(&pass) {
            self.on_request(now, link)?;
            pass.is_genuine(charter, peer).then_some(()).ok_or(Violation::Forgery)?;
            self.0.entry(link).or_default().pass = Some(pass);
        }
        Ok(())
    }

    pub fn on_request(&mut self, now: Instant, link: LinkId) -> Result<(), Violation> {
        self.0
            .entry(link)
            .or_default()
            .requests
            .take(now, REQUESTS)
            .then_some(())
            .ok_or(Violation::Flood)
    }

    /// Whether one more request may be sent on an open link. It is then counted.
    pub fn may_request(&mut self, now: Instant, link: LinkId) -> bool {
        self.0.entry(link).or_default().own_requests.take(now, OWN_REQUESTS)
    }

    pub fn has_room_for_rumour(&mut self, now: Instant, link: LinkId) -> bool {
        self.0.entry(link).or_default().rumours.take(now, RUMOURS)
    }

    pub fn has_room_for_referral(&mut self, now: Instant, link: LinkId) -> bool {
        self.0.entry(link).or_default().referrals.take(now, REFERRALS)
    }

    pub fn on_link_closed(&mut self, link: LinkId) {
        self.0.remove(&link);
    }
}
