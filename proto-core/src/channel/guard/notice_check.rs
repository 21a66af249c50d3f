//! Judging notices, and what follows from those that hold.
//!
//! Only a proof, the charter, or a quorum that the charter sets puts a peer out. A notice that is
//! not signed as it claims is the fault of the neighbour that passed it on. One that merely has no
//! force is dropped, since that neighbour may hold another version of the charter.

use alloc::{
    boxed::Box,
    collections::{BTreeMap, BTreeSet},
    vec::Vec,
};
use core::time::Duration;

use tracing::debug;

use super::{
    Change,
    credentials::Credentials,
    evictions::{Verdict, Verdicts},
    inheritance::Authority,
    notice_log::{Author, Board, Topic},
};
use crate::{
    base::{
        identity::PeerId,
        ids::{ChannelId, Epoch},
        time::Instant,
        token_bucket::{Rate, TokenBucket},
    },
    model::{charter::Charter, rule::Rule},
    wire::{
        bundle::Origin,
        guard::{Accusation, Grant, Hail, Notice, Pass, Signed, Wanted},
        packet::LinkId,
        violation::{MAX_NOTE, Violation},
    },
};
/// The alerts and hails that are taken from one author. It allows itself half, since they bunch up.
pub const OUTCRY: Rate = Rate { burst: 16, interval: Duration::from_secs(5) };
const MAX_AUTHORS: usize = 4096;

pub struct Court {
    pub me: Origin,
    pub channel: ChannelId,
    pub rule: Option<Rule>,
    pub charter: Option<Charter>,
    /// Those of the channels that this one is inside.
    pub parents: Vec<Authority>,
    /// A reading of the monotonic clock, and the time of day then in ms.
    pub clock: (Instant, u64),
    /// The latest time that the guard has been told.
    pub now: Instant,
    pub board: Board,
    pub verdicts: Verdicts,
    pub credentials: Credentials,
    /// Whether this member has signed that its epoch is the live one.
    pub has_succeeded: bool,
    authors: BTreeMap<PeerId, TokenBucket>,
    pub changes: Vec<Change>,
}

impl Court {
    pub fn new(
        clock: (Instant, u64),
        me: Origin,
        channel: ChannelId,
        rule: Option<Rule>,
        charter: Option<Charter>,
    ) -> Self {
        Self {
            me,
            channel,
            rule,
            charter,
            parents: Vec::new(),
            clock,
            now: clock.0,
            board: Board::default(),
            verdicts: Verdicts::new(),
            credentials: Credentials::default(),
            has_succeeded: false,
            authors: BTreeMap::new(),
            changes: Vec::new(),
        }
    }

    pub fn wall(&self, now: Instant) -> u64 {
        self.clock.1 + (now - self.clock.0).as_millis() as u64
    }

    pub fn grant(&self, origin: Origin) -> Option<&Grant> {
        let Notice::Grant { grant } = self.board.get(Topic::Grant(origin))? else { return None };
        Some(grant)
    }

    /// The newest request for the floor in any of `peer`'s epochs, with how much it had published.
    pub fn floor_request(&self, peer: PeerId) -> Option<(Origin, u64)> {
        let topic = |byte| Topic::Hail {
            origin: Origin { peer, epoch: Epoch([byte; 8]) },
            is_for_floor: byte > 0,
        };
        let requests =
            self.board.between(topic(0), topic(0xff)).filter_map(|(number, notice)| match notice {
                Notice::Hail { hail } => match hail.wanted {
                    Wanted::Floor { published } => Some((number, hail.origin, published)),
                    Wanted::Company { .. } => None,
                },
                _ => None,
            });
        requests.max().map(|(_, origin, published)| (origin, published))
    }

    pub fn grants_to(&self, peer: PeerId) -> Vec<Grant> {
        let topic = |byte| Topic::Grant(Origin { peer, epoch: Epoch([byte; 8]) });
        let grants = self.board.between(topic(0), topic(0xff));
        grants
            .filter_map(|(_, it)| {
                if let Notice::Grant { grant } = it { Some(grant.content.clone()) } else { None }
            })
            .collect()
    }

    /// Whether it could change anything, which costs no signature to tell.
    pub fn is_news(&self, notice: &Notice) -> bool {
        let is_in =
            |peer, pass: &Option<Box<Pass>>| self.objection(peer, pass.as_deref()).is_none();
        let articles = self.charter.as_ref().map(Charter::articles);
        match (notice, self.board.get(Topic::of(notice))) {
            (Notice::Proof { evidence }, _) => {
                // Anyone can make a key that convicts itself. That matters only if it could be heard.
                let origin = evidence.origin();
                let has_voice = self.charter.as_ref().is_none_or(|charter| {
                    self.has_voice(charter.id(), charter.articles(), origin.peer)
                        || charter.articles().origin_cuts().any(|cut| cut.origin == origin)
                });
                (has_voice || self.grant(origin).is_some())
                    && self.verdicts.weigh(evidence).is_some()
            }
            (Notice::Alert { accusation: it }, old) => old.is_none() && is_in(it.witness, &it.pass),
            (Notice::Grant { grant }, old) => {
                let rank = |it: &Signed<Grant>| (it.version, it.serial, it.signature);
                let is_older =
                    matches!(old, Some(Notice::Grant { grant: old }) if rank(grant) <= rank(old));
                !is_older
                    && articles.is_some_and(|articles| {
                        self.is_moderator(articles, grant.moderator)
                            && grant.version <= articles.version
                    })
            }
            (Notice::Hail { hail }, old) => {
                let (Hail { origin, serial, wanted, pass }, articles) =
                    (&hail.content, articles.filter(|it| it.has_spectators));
                let is_older =
                    matches!(old, Some(Notice::Hail { hail: old }) if *serial <= old.serial);
                let is_its = articles.is_some_and(|it| {
                    it.names(origin.peer) == matches!(wanted, Wanted::Company { .. })
                });
                !is_older && is_its && is_in(origin.peer, pass)
            }
        }
    }

    pub fn check(&self, notice: &Notice) -> Result<(), Violation> {
        let is_genuine = |peer, pass: &Option<Box<Pass>>| {
            pass.as_ref().is_none_or(|pass| {
                self.charter.as_ref().is_some_and(|it| pass.is_genuine(it, peer))
            })
        };
        let is_signed = match notice {
            Notice::Proof { evidence: it } => {
                let holds =
                    it.is_signed(self.channel) && it.shows_guilt(self.channel, self.rule.as_ref());
                return holds.then_some(()).ok_or(Violation::FalseProof);
            }
            Notice::Alert { accusation: it } if it.note.len() > MAX_NOTE => {
                return Err(Violation::Malformed);
            }
            Notice::Alert { accusation: it } => {
                it.is_valid(self.channel) && is_genuine(it.witness, &it.pass)
            }
            Notice::Grant { grant } => grant.is_valid(self.channel),
            Notice::Hail { hail } => {
                hail.is_valid(self.channel) && is_genuine(hail.origin.peer, &hail.pass)
            }
        };
        is_signed.then_some(()).ok_or(Violation::Forgery)
    }

    /// Whether the owner or a moderator chose this very key, so that it cannot be one of many made up.
    pub fn is_trusted(&self, peer: PeerId, pass: Option<&Pass>) -> bool {
        let Some(articles) = self.charter.as_ref().map(Charter::articles) else { return false };
        let is_personal =
            |pass: &Pass| !pass.ticket.is_bearer && self.is_moderator(articles, pass.ticket.issuer);
        articles.names(peer) || pass.is_some_and(is_personal)
    }

    pub fn author(&self, notice: &Notice) -> Author {
        let (peer, pass) = match notice {
            Notice::Proof { evidence } => {
                (evidence.origin().peer, self.pass_of(evidence.origin().peer))
            }
            Notice::Alert { accusation } => (accusation.witness, accusation.pass.as_deref()),
            Notice::Grant { grant } => (grant.moderator, None),
            Notice::Hail { hail } => (hail.origin.peer, hail.pass.as_deref()),
        };
        // All that come in on one ticket have one share.
        let key = pass.map_or(peer, |pass| pass.ticket.holder);
        Author { key, is_trusted: self.is_trusted(peer, pass) }
    }

    fn may_cry(&mut self, now: Instant, author: PeerId, is_trusted: bool) -> bool {
        if self.authors.len() >= MAX_AUTHORS {
            self.authors.retain(|_, allowance| !allowance.is_unused(now));
        }
        let room = if is_trusted { 2 * MAX_AUTHORS } else { MAX_AUTHORS };
        self.authors.len() < room && self.authors.entry(author).or_default().take(now, OUTCRY)
    }

    /// Takes a notice that is news and has been checked.
    pub fn admit(&mut self, now: Instant, notice: Notice, from: Option<LinkId>) {
        let author @ Author { is_trusted, .. } = self.author(&notice);
        let lasts = match &notice {
            Notice::Proof { evidence } => {
                let (peer, Some(verdict)) = (evidence.origin().peer, self.verdicts.weigh(evidence))
                else {
                    return;
                };
                self.put_out(peer, verdict);
                true
            }
            Notice::Alert { accusation } if !self.may_cry(now, accusation.witness, is_trusted) => {
                return;
            }
            Notice::Alert { accusation } => self.voter(now, accusation).is_some(),
            Notice::Grant { grant } => {
                self.changes.push(Change::Floor(grant.origin));
                true
            }
            Notice::Hail { hail } if !self.may_cry(now, hail.origin.peer, is_trusted) => return,
            Notice::Hail { hail } => match hail.wanted {
                Wanted::Floor { .. } => true,
                Wanted::Company { mut contact } => {
                    contact.peer = hail.origin.peer;
                    self.changes.extend(from.map(|_| Change::Lonely(contact)));
                    false
                }
            },
        };
        let topic = Topic::of(&notice);
        self.board.post(notice, author, from, lasts);
        if let Topic::Alert { accused, .. } = topic {
            self.count_votes(now, accused);
        }
    }

    pub fn put_out(&mut self, peer: PeerId, verdict: Verdict) {
        debug!(?peer, why = ?verdict.exclusion(), "put a peer out");
        self.verdicts.pass(peer, verdict);
        self.changes.push(Change::Standing(peer));
        // Its tickets, grants and referrals go with it.
        let is_relied_on = |charter: &Charter| {
            charter.articles().is_invited_only || charter.articles().is_moderator(peer)
        };
        if self.charters().any(is_relied_on) {
            self.changes.push(Change::Everyone);
        }
    }

    /// In whose name an alert counts toward a quorum. All that share a ticket have one vote.
    fn voter(&self, now: Instant, alert: &Accusation) -> Option<PeerId> {
        let articles = self.charter.as_ref()?.articles();
        let named = articles.names(alert.witness).then_some(alert.witness);
        // A moderator could otherwise make a quorum by itself.
        let ticket = alert
            .pass
            .as_ref()
            .map(|pass| &pass.ticket)
            .filter(|it| it.issuer == articles.owner && self.wall(now) < it.expires);
        let voter = named.or(ticket.map(|it| it.holder))?;
        let is_out = articles.is_banned(voter)
            || articles.is_banned(alert.witness)
            || self.verdicts.get(alert.witness).is_some();
        (!is_out).then_some(voter)
    }

    /// Applies a new charter's quorum to the alerts so far, as a newcomer would.
    pub fn recount(&mut self, now: Instant) {
        let topic =
            |byte| Topic::Alert { accused: PeerId([byte; 32]), witness: PeerId([byte; 32]) };
        let accused = |(_, notice)| {
            if let Topic::Alert { accused, .. } = Topic::of(notice) { Some(accused) } else { None }
        };
        let all: BTreeSet<_> =
            self.board.between(topic(0), topic(0xff)).filter_map(accused).collect();
        all.into_iter().for_each(|accused| self.count_votes(now, accused));
    }

    fn count_votes(&mut self, now: Instant, accused: PeerId) {
        let Some(articles) =
            self.charter.as_ref().map(Charter::articles).filter(|it| it.quorum > 0)
        else {
            return;
        };
        let topic = |byte| Topic::Alert { accused, witness: PeerId([byte; 32]) };
        let voter = |(_, notice): (_, &Notice)| {
            if let Notice::Alert { accusation } = notice {
                self.voter(now, accusation)
            } else {
                None
            }
        };
        let voters: BTreeSet<_> =
            self.board.between(topic(0), topic(0xff)).filter_map(voter).collect();
        if voters.len() >= articles.quorum.into()
            && accused != articles.owner
            && self.verdicts.get(accused).is_none()
        {
            self.put_out(accused, Verdict::Outvoted);
            self.changes.push(Change::Evicted(accused, crate::model::eviction::Cause::Quorum));
        }
    }
}
