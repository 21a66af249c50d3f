//! Checking notices, and what follows from those that hold.
//!
//! A notice passes three steps: [`is_news`], [`NoticeCheck::verify`] and [`NoticeCheck::accept`].
//!
//! Only a proof, the charter, or a quorum that the charter sets evicts a peer. A notice that is not
//! signed as it claims is the fault of the neighbour that passed it on. One that merely has no force
//! is dropped, since that neighbour may hold another version of the charter.

use alloc::collections::BTreeMap;
use core::time::Duration;

use tracing::debug;

use super::{
    change::Change,
    notice_log::{Audience, Author, Topic},
    permissions::Permissions,
    quorum,
};
use crate::{
    base::{
        identity::PeerId,
        time::Instant,
        token_bucket::{Rate, TokenBucket},
    },
    model::rule::Rule,
    wire::{
        evidence::Evidence,
        guard::{ChannelRequest, Grant, Notice, Pass, Signed, Wanted},
        packet::LinkId,
        violation::{MAX_NOTE, Violation},
    },
};

/// How often an author may raise an alert, or ask for the floor or for a link.
pub const AUTHOR_RATE: Rate = Rate { burst: 16, interval: Duration::from_secs(5) };
/// How many authors' rates are followed. Trusted authors have as much room again.
const MAX_AUTHORS: usize = 4096;

pub struct NoticeCheck {
    /// The channel's rule, which a proof may show to be broken.
    rule: Option<Rule>,
    author_rates: BTreeMap<PeerId, TokenBucket>,
}

impl NoticeCheck {
    pub fn new(rule: Option<Rule>) -> Self {
        Self { rule, author_rates: BTreeMap::new() }
    }

    /// Checks the signatures of a notice, and that a proof shows what it claims.
    pub fn verify(&self, permissions: &Permissions, notice: &Notice) -> Result<(), Violation> {
        let channel = permissions.channel;
        let is_pass_genuine = |peer, pass: Option<&Pass>| {
            let Some(pass) = pass else { return true };
            permissions.charter.as_ref().is_some_and(|charter| pass.is_genuine(charter, peer))
        };
        let is_signed = match notice {
            Notice::Proof { evidence } => {
                let holds = evidence.is_signed(channel)
                    && evidence.shows_guilt(channel, self.rule.as_ref());
                return if holds { Ok(()) } else { Err(Violation::FalseProof) };
            }
            Notice::Alert { accusation } => {
                if accusation.note.len() > MAX_NOTE {
                    return Err(Violation::Malformed);
                }
                accusation.is_valid(channel)
                    && is_pass_genuine(accusation.witness, accusation.pass.as_deref())
            }
            Notice::Grant { grant } => grant.is_valid(channel),
            Notice::Request { request } => {
                request.is_valid(channel)
                    && is_pass_genuine(request.origin.peer, request.pass.as_deref())
            }
        };
        if is_signed { Ok(()) } else { Err(Violation::Forgery) }
    }

    /// Acts on a notice that is news and has been verified, and logs it to be passed on. `from` is
    /// `None` for one of this member's own.
    pub fn accept(
        &mut self,
        permissions: &mut Permissions,
        now: Instant,
        notice: Notice,
        from: Option<LinkId>,
    ) {
        let author = author(permissions, &notice);
        let topic = Topic::of(&notice);
        if let Some(signer) = rate_limited_signer(&notice)
            && !self.allow_notice_by(now, signer, author.is_trusted)
        {
            debug!(?topic, "dropped a notice: its author has sent too many, or there is no room");
            return;
        }
        let audience = match &notice {
            Notice::Proof { evidence } => {
                let Some(reason) = permissions.evictions.reason_from(evidence) else { return };
                permissions.evict(evidence.origin().peer, reason);
                Audience::PresentAndFuture
            }
            // A newcomer needs only the alerts that count as votes.
            Notice::Alert { accusation } => match quorum::voter(permissions, now, accusation) {
                Some(_) => Audience::PresentAndFuture,
                None => Audience::Present,
            },
            Notice::Grant { grant } => {
                permissions.changes.push(Change::Floor(grant.origin));
                Audience::PresentAndFuture
            }
            Notice::Request { request } => match request.wanted {
                Wanted::Floor { .. } => Audience::PresentAndFuture,
                Wanted::ParticipantLink { mut contact } => {
                    // A participant may ask only for a link to itself.
                    contact.peer = request.origin.peer;
                    if from.is_some() {
                        permissions.changes.push(Change::ParticipantLinkWanted(contact));
                    }
                    Audience::Present
                }
            },
        };
        debug!(?topic, ?from, "accepted a notice");
        permissions.notices.insert(notice, author, from, audience);
        if let Topic::Alert { accused, .. } = topic {
            quorum::count_votes(permissions, now, accused);
        }
    }

    /// Accepts a notice that this member has just signed, and so need not verify.
    pub fn accept_own(&mut self, permissions: &mut Permissions, now: Instant, notice: Notice) {
        if is_news(permissions, &notice) {
            self.accept(permissions, now, notice, None);
        } else {
            debug!(topic = ?Topic::of(&notice), "dropped a notice of our own: it has no force");
        }
    }

    /// Whether `signer` is within [`AUTHOR_RATE`]. The notice is then counted.
    fn allow_notice_by(&mut self, now: Instant, signer: PeerId, is_trusted: bool) -> bool {
        if self.author_rates.len() >= MAX_AUTHORS {
            self.author_rates.retain(|_, rate| !rate.is_unused(now));
        }
        let room = if is_trusted { 2 * MAX_AUTHORS } else { MAX_AUTHORS };
        if self.author_rates.len() >= room {
            return false;
        }
        self.author_rates.entry(signer).or_default().take(now, AUTHOR_RATE)
    }
}

/// The signer of a notice of a kind that any member may sign at will, and that is therefore limited.
pub fn rate_limited_signer(notice: &Notice) -> Option<PeerId> {
    match notice {
        Notice::Alert { accusation } => Some(accusation.witness),
        Notice::Request { request } => Some(request.origin.peer),
        Notice::Proof { .. } | Notice::Grant { .. } => None,
    }
}

/// Who answers for the room that `notice` takes. For a proof, that is the offender.
pub fn author(permissions: &Permissions, notice: &Notice) -> Author {
    let (peer, pass) = match notice {
        Notice::Proof { evidence } => {
            let offender = evidence.origin().peer;
            (offender, permissions.pass_of(offender))
        }
        Notice::Alert { accusation } => (accusation.witness, accusation.pass.as_deref()),
        Notice::Grant { grant } => (grant.moderator, None),
        Notice::Request { request } => (request.origin.peer, request.pass.as_deref()),
    };
    // All keys that come in on one ticket have one share.
    let key = pass.map_or(peer, |pass| pass.ticket.holder);
    Author { key, is_trusted: permissions.is_trusted(peer, pass) }
}

/// Whether `notice` could change anything, which can be told without checking a signature.
pub fn is_news(permissions: &Permissions, notice: &Notice) -> bool {
    let old = permissions.notices.get(Topic::of(notice));
    match notice {
        Notice::Proof { evidence } => is_proof_news(permissions, evidence),
        Notice::Alert { accusation } => {
            old.is_none()
                && permissions.objection(accusation.witness, accusation.pass.as_deref()).is_none()
        }
        Notice::Grant { grant } => is_grant_news(permissions, grant, old),
        Notice::Request { request } => is_request_news(permissions, request, old),
    }
}

fn is_proof_news(permissions: &Permissions, evidence: &Evidence) -> bool {
    // Anyone can make a key that convicts itself. That matters only if the key could be heard.
    let origin = evidence.origin();
    let could_publish = permissions.charter.as_ref().is_none_or(|charter| {
        permissions.may_publish(charter.id(), charter.articles(), origin.peer)
            || charter.articles().origin_cuts().any(|cut| cut.origin == origin)
    });
    let could_be_heard = could_publish || permissions.notices.grant(origin).is_some();
    could_be_heard && permissions.evictions.reason_from(evidence).is_some()
}

fn is_grant_news(permissions: &Permissions, grant: &Signed<Grant>, old: Option<&Notice>) -> bool {
    let precedence = |grant: &Signed<Grant>| (grant.version, grant.serial, grant.signature);
    if let Some(Notice::Grant { grant: old }) = old
        && precedence(grant) <= precedence(old)
    {
        return false;
    }
    let Some(articles) = permissions.articles() else { return false };
    permissions.is_moderator(articles, grant.moderator) && grant.version <= articles.version
}

/// In a channel with spectators, only they ask for the floor, and only participants for a link.
fn is_request_news(
    permissions: &Permissions,
    request: &ChannelRequest,
    old: Option<&Notice>,
) -> bool {
    if let Some(Notice::Request { request: old }) = old
        && request.serial <= old.serial
    {
        return false;
    }
    let Some(articles) = permissions.articles() else { return false };
    if !articles.has_spectators {
        return false;
    }
    let peer = request.origin.peer;
    let suits_role = match request.wanted {
        Wanted::Floor { .. } => !articles.names(peer),
        Wanted::ParticipantLink { .. } => articles.names(peer),
    };
    suits_role && permissions.objection(peer, request.pass.as_deref()).is_none()
}
