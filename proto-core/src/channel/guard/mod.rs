//! Who may be in a channel and who may speak in it, and what is done about those that cheat.
//!
//! There are two kinds of evidence, which are never confused. A proof convicts by its own bytes, and
//! every member checks it again. An alert is one witness's word: the witness drops the neighbour,
//! and the others only report it, unless the charter sets a quorum.

mod admission;
mod credentials;
mod evictions;
mod inheritance;
mod moderation;
mod notice_check;
mod notice_log;
mod passes;
mod permissions;
mod succession;
#[cfg(test)]
mod tests;

use alloc::{
    boxed::Box,
    collections::{BTreeMap, BTreeSet, VecDeque},
    string::String,
    vec::Vec,
};
use core::time::Duration;

pub use self::inheritance::Ruling;
use self::{
    admission::Door,
    evictions::Verdict,
    inheritance::Authority,
    notice_check::{Court, OUTCRY},
    notice_log::Topic,
};
use crate::{
    base::{
        contact::Contact,
        error::RangeError,
        identity::{Identity, PeerId},
        ids::ChannelId,
        time::{Instant, earliest},
        token_bucket::{Rate, TokenBucket},
    },
    link::{Lane, Remote},
    model::{
        channel_spec::ChannelSpec,
        charter::{Charter, precedence},
        error::{GuardError, JoinError},
        event::Event,
        eviction::{Cause, Eviction},
        exclusion::Exclusion,
        proof::Proof,
        terms::Terms,
    },
    wire::{
        abilities::Abilities,
        bundle::Origin,
        codec::MAX_LIST,
        evidence::{Anchor, Evidence},
        guard::{Accusation, Articles, Cut, GuardMessage, Hail, Notice, Pass, Signed, Wanted},
        packet::LinkId,
        violation::{Alert, MAX_NOTE, Violation},
    },
};

/// A larger notice goes on the bulk lane.
const MAX_PROMPT: usize = 2048;
/// Bans and lost votes that wait to be reported. One more displaces the oldest.
const MAX_UNTOLD: usize = 4096;

/// What the rest of the member must act on.
pub enum Change {
    /// A peer has been put out.
    Standing(PeerId),
    /// It has shown a right to be heard.
    Credentials(PeerId),
    /// It has a new live epoch.
    Succession(PeerId),
    /// Anyone may have lost that right.
    Everyone,
    Evicted(PeerId, Cause),
    Floor(Origin),
    Charter,
    /// A participant that has no other for a neighbour.
    Lonely(Contact),
}

struct Neighbour {
    remote: Remote,
    /// The charter that it was last sent.
    charter: Option<Charter>,
}

pub struct Guard {
    me: Origin,
    unruled: ChannelId,
    pass: Option<Box<Pass>>,
    court: Court,
    door: Door,
    neighbours: BTreeMap<LinkId, Neighbour>,
    outcry: TokenBucket,
    hails: u64,
    untold: VecDeque<Eviction>,
    is_charter_told: bool,
    /// For the sub-channels.
    rulings: Vec<Ruling>,
}

impl Guard {
    pub fn new(
        clock: (Instant, u64),
        spec: &ChannelSpec,
        me: Origin,
        identity: &Identity,
        inherited: Vec<Ruling>,
    ) -> Result<Self, JoinError> {
        let unruled = spec.unruled_id();
        let pass = spec.credential.as_ref().and_then(|it| it.pass(unruled, identity));
        let pass = pass
            .filter(|pass| spec.charter.as_ref().is_some_and(|it| pass.is_genuine(it, me.peer)));
        let (door, neighbours, outcry, untold) = Default::default();
        let court = Court::new(clock, me, spec.id(), spec.rule, spec.charter.clone());
        let mut guard = Self {
            me,
            unruled,
            pass: pass.map(Box::new),
            court,
            door,
            neighbours,
            outcry,
            hails: 0,
            untold,
            is_charter_told: spec.charter.is_none(),
            rulings: Vec::new(),
        };
        guard.keep_passes();
        for ruling in inherited {
            guard.inherit(ruling);
        }
        // Nothing has been heard yet that these could change.
        guard.court.changes.clear();
        guard.rulings.clear();
        guard.exclusion().map(JoinError::Excluded).map_or(Ok(guard), Err)
    }

    pub fn set_clock(&mut self, clock: (Instant, u64)) {
        self.court.clock = clock;
    }

    pub fn advance(&mut self, now: Instant) {
        self.court.now = now;
    }

    pub fn is_trusted(&self, peer: PeerId) -> bool {
        self.court.is_trusted(peer, self.court.pass_of(peer))
    }

    pub fn is_member(&self, peer: PeerId) -> bool {
        peer == self.me.peer || self.court.is_member(peer)
    }

    pub fn charter(&self) -> Option<&Charter> {
        self.court.charter.as_ref()
    }

    fn articles(&self) -> Option<&Articles> {
        self.charter().map(|charter| &charter.articles().content)
    }

    pub fn limit(&self, origin: Origin) -> u64 {
        self.court.limit(origin)
    }

    pub fn anchor(&self, origin: Origin) -> Option<Anchor> {
        self.court.verdicts.get(origin.peer)?.anchor(origin)
    }

    /// Why this member is out, if it is.
    pub fn exclusion(&self) -> Option<Exclusion> {
        let own = self.court.objection(self.me.peer, self.pass.as_deref());
        let superseded = self.court.is_superseded().then_some(Exclusion::Superseded);
        own.or(superseded).or_else(|| self.court.parents_objection(self.me.peer))
    }

    /// Whether this member must sign that its epoch is the live one, before it is heard.
    pub fn must_succeed(&self) -> bool {
        !self.court.has_succeeded && self.court.demands_one_epoch()
    }

    pub fn succeed(&mut self, identity: &Identity, heard: Vec<Cut>) {
        self.court.succeed(identity, heard);
    }

    pub fn is_barred(&self, remote: Remote) -> bool {
        let is_too_old = !remote.abilities.include(Abilities::CREDENTIALS)
            && self.court.charters().any(|charter| !charter.articles().admits_first_release());
        is_too_old
            || self.court.verdicts.has_grudge(remote.peer())
            || self.court.objection(remote.peer(), self.door.pass(remote.link)).is_some()
            || self.court.parents_objection(remote.peer()).is_some()
    }

    pub fn barred_neighbours(&self) -> Vec<(LinkId, PeerId)> {
        let remotes = self.neighbours.values().map(|neighbour| neighbour.remote);
        let barred = remotes.filter(|&remote| self.is_barred(remote));
        barred.map(|remote| (remote.link, remote.peer())).collect()
    }

    /// What shows a barred peer why it is. One that has shown no ticket is not shown who is inside.
    pub fn explain(&self, link: LinkId, peer: PeerId) -> Option<(Lane, GuardMessage)> {
        if let Some(notice) = self.court.board.get(Topic::Proof(peer)) {
            return Some((Lane::Bulk, GuardMessage::Notice { notice: notice.clone() }));
        }
        let articles = self.charter()?.articles();
        let was_inside = self.door.pass(link).is_some()
            || self.neighbours.contains_key(&link)
            || articles.is_banned(peer)
            || articles.names(peer);
        (was_inside || !articles.is_invited_only)
            .then_some((Lane::Control, self.charter_message()?))
    }

    pub fn charter_message(&self) -> Option<GuardMessage> {
        Some(GuardMessage::Charter { charter: self.charter()?.articles().clone().into() })
    }

    /// The other participants, if this member is one among spectators.
    pub fn fellows(&self) -> BTreeSet<PeerId> {
        let articles = self.articles().filter(|it| it.has_spectators && it.names(self.me.peer));
        let named = articles.into_iter().flat_map(|it| {
            it.participants
                .iter()
                .chain(&it.moderators)
                .chain([&it.owner])
                .filter(|&&peer| it.names(peer))
        });
        named.copied().filter(|&peer| peer != self.me.peer).collect()
    }

    pub fn pass(&self) -> Option<&Pass> {
        self.pass.as_deref()
    }

    /// Obeys the directory, which cannot put the owner out.
    pub fn expel(&mut self, peer: PeerId) {
        if self.court.verdicts.get(peer).is_none()
            && self.articles().is_none_or(|it| it.owner != peer)
        {
            self.court.put_out(peer, Verdict::Expelled);
            self.court.changes.push(Change::Evicted(peer, Cause::Directory));
        }
    }

    /// Proofs, and this member's own alerts.
    pub fn take_unreported(&mut self) -> Vec<Notice> {
        self.court.board.take_unreported(MAX_LIST, |notice| match Topic::of(notice) {
            Topic::Alert { witness, .. } => witness == self.me.peer,
            topic => matches!(topic, Topic::Proof(_)),
        })
    }

    pub fn report_again(&mut self) {
        self.court.board.unreported = 0;
    }

    pub fn take_changes(&mut self) -> Vec<Change> {
        let changes = core::mem::take(&mut self.court.changes);
        for change in &changes {
            match *change {
                Change::Evicted(peer, ref cause) => {
                    self.report(Eviction { peer, cause: cause.clone(), doubt_from: None })
                }
                Change::Standing(peer) => self.hand_down_verdict(peer),
                Change::Charter | Change::Everyone => self.court.credentials.show_again(),
                _ => {}
            }
        }
        changes
    }

    fn report(&mut self, eviction: Eviction) {
        self.untold.drain(..self.untold.len().saturating_sub(MAX_UNTOLD - 1));
        self.untold.push_back(eviction);
    }

    pub fn attach(&mut self, remote: Remote) {
        self.neighbours.insert(remote.link, Neighbour { remote, charter: None });
        self.court.board.attach(remote.link);
        if remote.abilities.include(Abilities::CREDENTIALS) {
            self.court.credentials.attach(remote.link);
        }
    }

    pub fn detach(&mut self, link: LinkId) {
        self.neighbours.remove(&link);
        self.court.board.detach(link);
        self.court.credentials.detach(link);
    }

    /// With a violation, that is why it closed.
    pub fn on_link_closed(
        &mut self,
        now: Instant,
        identity: &Identity,
        link: LinkId,
        violation: Option<Violation>,
    ) {
        self.door.on_link_closed(link);
        if let Some(neighbour) = self.neighbours.get(&link).filter(|_| violation.is_some()) {
            let peer = neighbour.remote.peer();
            self.court.verdicts.begrudge(now, peer);
            // The neighbour is dropped even if we have raised too many.
            _ = self.accuse(now, identity, peer, (violation, String::new()));
        }
    }

    pub fn on_request(&mut self, now: Instant, link: LinkId) -> Result<(), Violation> {
        self.door.on_request(now, link)
    }

    pub fn may_request(&mut self, now: Instant, link: LinkId) -> bool {
        self.door.may_request(now, link)
    }

    pub fn handle(
        &mut self,
        now: Instant,
        from: Remote,
        message: GuardMessage,
    ) -> Result<(), Violation> {
        match (message, self.court.charter.as_ref()) {
            (GuardMessage::Pass { pass }, Some(charter)) => {
                self.door.on_pass(now, (from.link, from.peer()), pass, charter)?
            }
            (GuardMessage::Charter { charter: new }, Some(old)) => {
                if precedence(&new) > precedence(old.articles()) {
                    let is_owners = new.owner == old.owner();
                    self.adopt(
                        now,
                        Charter::verified(self.unruled, *new)
                            .filter(|_| is_owners)
                            .ok_or(Violation::Forgery)?,
                    );
                }
            }
            (GuardMessage::Pass { .. } | GuardMessage::Charter { .. }, None) => {
                return Err(Violation::Malformed);
            }
            (GuardMessage::Admission { charter, admission }, _) => {
                let is_neighbours = self.neighbours.contains_key(&from.link);
                let member = admission.member();
                if member != self.me.peer && (is_neighbours || member == from.peer()) {
                    self.court.on_admission(charter, admission, is_neighbours)?;
                }
            }
            (GuardMessage::Succession { succession }, _) => {
                if self.neighbours.contains_key(&from.link) {
                    self.court.on_succession(succession)?;
                }
            }
            (GuardMessage::Notice { notice }, _) => {
                let is_ours = Topic::of(&notice) == Topic::Proof(self.me.peer);
                let is_rumour = matches!(notice, Notice::Alert { .. } | Notice::Hail { .. })
                    && !self.court.author(&notice).is_trusted;
                if (is_ours || self.neighbours.contains_key(&from.link))
                    && self.court.is_news(&notice)
                    && (!is_rumour || self.door.has_room_for_rumour(now, from.link))
                {
                    self.court.check(&notice)?;
                    self.court.admit(now, notice, Some(from.link));
                }
            }
        }
        Ok(())
    }

    fn adopt(&mut self, now: Instant, charter: Charter) {
        let (new, old) = (charter.articles(), self.court.charter.replace(charter.clone()));
        for peer in new.banned_since(old.as_ref().map(Charter::articles)) {
            let cut = new.cuts.iter().find(|cut| cut.origin.peer == peer);
            let doubt_from = cut.map(|cut| (cut.origin.epoch, cut.through + 1));
            self.report(Eviction { peer, cause: Cause::Ban, doubt_from });
        }
        self.is_charter_told = false;
        self.court.changes.push(Change::Charter);
        self.rulings.push(Ruling::Charter(Authority { charter, pass: self.pass.clone() }));
        self.keep_passes();
        self.court.recount(now);
    }

    fn announce(&mut self, now: Instant, notice: Notice) {
        if self.court.is_news(&notice) {
            self.court.admit(now, notice, None);
        }
    }

    /// Takes what the relay has found. It is checked as any other, so that we can never pass on a false proof.
    pub fn prosecute(&mut self, now: Instant, evidence: Box<Evidence>) {
        let notice = Notice::Proof { evidence };
        if self.court.is_news(&notice) && self.court.check(&notice).is_ok() {
            self.court.admit(now, notice, None);
        }
    }

    fn cry(&mut self, now: Instant) -> Result<(), GuardError> {
        self.outcry
            .take(now, Rate { burst: OUTCRY.burst / 2, interval: 2 * OUTCRY.interval })
            .then_some(())
            .ok_or(GuardError::TooOften)
    }

    pub fn accuse(
        &mut self,
        now: Instant,
        identity: &Identity,
        accused: PeerId,
        (violation, note): (Option<Violation>, String),
    ) -> Result<(), GuardError> {
        RangeError::check("the note's length in bytes", note.len(), 0, MAX_NOTE as u64)?;
        let witness = self.me.peer;
        if self.court.board.get(Topic::Alert { accused, witness }).is_none() {
            self.cry(now)?;
            let accusation =
                Accusation { witness, accused, violation, note, pass: self.pass.clone() };
            self.announce(
                now,
                Notice::Alert {
                    accusation: Signed::new(self.court.channel, accusation, identity).into(),
                },
            );
        }
        Ok(())
    }

    pub fn hail(
        &mut self,
        now: Instant,
        identity: &Identity,
        wanted: Wanted,
    ) -> Result<(), GuardError> {
        self.articles().ok_or(GuardError::NotOwned)?;
        self.cry(now)?;
        self.hails += 1;
        let hail = Hail { origin: self.me, serial: self.hails, wanted, pass: self.pass.clone() };
        self.announce(
            now,
            Notice::Hail { hail: Signed::new(self.court.channel, hail, identity).into() },
        );
        Ok(())
    }

    /// `heard` gives each origin with its last message here, the most recently active first.
    pub fn amend(
        &mut self,
        now: Instant,
        owner: &Identity,
        terms: Terms,
        heard: Vec<Cut>,
    ) -> Result<Charter, GuardError> {
        let old = self.articles().ok_or(GuardError::NotOwned)?;
        if old.owner != owner.peer_id() {
            return Err(GuardError::NotOwner);
        }
        let cuts = |new: &Articles| moderation::cuts(&self.court, self.unruled, old, new, heard);
        let charter = Charter::sign(self.unruled, (owner, old.version + 1), terms, cuts)?;
        self.adopt(now, charter.clone());
        Ok(charter)
    }

    /// With no messages, it takes the floor back. `heard` gives an origin's last message here.
    pub fn give_floor(
        &mut self,
        now: Instant,
        moderator: &Identity,
        (peer, messages): (PeerId, u64),
        heard: impl Fn(Origin) -> u64,
    ) -> Result<(), GuardError> {
        let grants = moderation::grants(&self.court, moderator.peer_id(), (peer, messages), heard)?;
        for grant in grants {
            self.announce(
                now,
                Notice::Grant { grant: Signed::new(self.court.channel, grant, moderator).into() },
            );
        }
        Ok(())
    }

    /// The lane of what `link` is to be sent next. The charter goes first, since the rest may depend on it.
    pub fn due(&mut self, link: LinkId) -> Option<Lane> {
        if self.neighbours.get(&link)?.charter != self.court.charter {
            return Some(Lane::Control);
        }
        let size = self.court.board.peek(self.court.now, link)?;
        Some(if size > MAX_PROMPT { Lane::Bulk } else { Lane::Control })
    }

    pub fn poll_message(&mut self, link: LinkId) -> Option<GuardMessage> {
        let sent = &mut self.neighbours.get_mut(&link)?.charter;
        if let Some(charter) = self.court.charter.as_ref().filter(|&it| Some(it) != sent.as_ref()) {
            *sent = Some(charter.clone());
            return Some(GuardMessage::Charter { charter: charter.articles().clone().into() });
        }
        let notice = self.court.board.take(self.court.now, link)?;
        Some(GuardMessage::Notice { notice })
    }

    pub fn has_event(&self) -> bool {
        !self.is_charter_told || !self.untold.is_empty() || self.court.board.is_readable()
    }

    pub fn poll_event(&mut self) -> Option<Event> {
        if !core::mem::replace(&mut self.is_charter_told, true) {
            return self.charter().cloned().map(Event::Charter);
        }
        while let Some(notice) = self.court.board.read().cloned() {
            return Some(match notice {
                Notice::Proof { evidence } => {
                    let proof = Proof::new(self.court.channel, self.unruled, evidence);
                    Event::Evicted(Eviction {
                        peer: proof.offender(),
                        doubt_from: proof.doubt_from(),
                        cause: Cause::Proof(proof),
                    })
                }
                Notice::Alert { accusation } => {
                    let Accusation { witness, accused, violation, note, .. } = accusation.content;
                    Event::Alert(Alert { witness, accused, violation, note })
                }
                Notice::Grant { grant } => {
                    Event::Floor { peer: grant.origin.peer, through: grant.through }
                }
                Notice::Hail { hail } => match hail.wanted {
                    Wanted::Floor { published } if self.limit(hail.origin) <= published => {
                        Event::FloorAsked(hail.origin.peer)
                    }
                    _ => continue,
                },
            });
        }
        self.untold.pop_front().map(Event::Evicted)
    }

    /// When a grudge or, where that matters, our own or a neighbour's ticket runs out.
    pub fn deadline(&self) -> Option<Instant> {
        let mut expiry = None;
        for charter in self.court.charters().filter(|charter| charter.articles().is_invited_only) {
            let is_own = charter.id() == self.unruled;
            let neighbours = self.neighbours.values().map(|neighbour| neighbour.remote);
            let passes = neighbours.filter_map(|remote| match is_own {
                true => self.door.pass(remote.link),
                false => self.court.pass_under(charter, remote.peer()),
            });
            for pass in passes.chain(self.court.pass_under(charter, self.me.peer)) {
                let expires = pass.ticket.expires;
                if !charter.articles().names(pass.member) && expiry.is_none_or(|at| expires < at) {
                    expiry = Some(expires);
                }
            }
        }
        let expiry = expiry.map(|at: u64| {
            self.court.clock.0 + Duration::from_millis(at.saturating_sub(self.court.clock.1))
        });
        earliest([self.court.verdicts.deadline(), self.court.board.resume_at, expiry])
    }

    pub fn handle_timeout(&mut self, now: Instant) {
        self.court.board.resume_at.take_if(|at| *at <= now);
        self.court.verdicts.handle_timeout(now);
    }
}
