//! Who may be in a channel and who may speak in it, and what is done about those that cheat.
//!
//! The owner signs a *charter*, which names moderators, participants and bans. Where the charter
//! admits only those invited, a key shows a *pass*. A *notice* is a signed statement that floods the
//! channel: a proof, an alert, a grant of the floor, or a request for the floor or for a link.
//!
//! To the guard a peer is let in, *blocked* for a while by this member alone, or out: banned, not
//! invited or *evicted*. A peer that is blocked or out is *barred*, and is no neighbour.
//!
//! There are two kinds of evidence, which are never confused. A proof convicts by its own bytes, and
//! every member checks it again. An alert is one witness's word: the witness drops the neighbour,
//! and the others only report it, unless the charter sets a quorum.
//!
//! The guard decides and does not act: it hands [`Change`]s to the rest of the member. Start at
//! [`Guard::handle`], and then read `permissions.rs`, which holds the facts that the other files
//! add to.

mod change;
mod charter_with_pass;
mod credentials;
mod events;
mod evictions;
mod inheritance;
mod link_checks;
mod moderation;
mod neighbours;
mod notice_check;
mod notice_log;
mod own_notices;
mod passes;
mod permissions;
mod quorum;
mod succession;
#[cfg(test)]
mod tests;
mod wall_clock;

use alloc::{boxed::Box, collections::BTreeSet, string::String, vec::Vec};

use tracing::{debug, trace};

pub use self::{change::Change, inheritance::ParentUpdate, wall_clock::WallClock};
use self::{
    charter_with_pass::CharterWithPass, events::Events, evictions::EvictionReason,
    inheritance::Inheritance, link_checks::LinkChecks, neighbours::Neighbours,
    notice_check::NoticeCheck, notice_log::Topic, own_notices::OwnNotices, passes::IfEarly,
    permissions::Permissions, succession::OwnSuccession,
};
use crate::{
    base::{
        identity::{Identity, PeerId},
        time::{Instant, earliest},
    },
    link::{Lane, Remote},
    model::{
        channel_spec::ChannelSpec,
        charter::{Charter, precedence},
        error::{GuardError, JoinError},
        event::Event,
        eviction::{Cause, Eviction},
        exclusion::Exclusion,
        terms::Terms,
    },
    wire::{
        abilities::Abilities,
        bundle::Origin,
        codec::MAX_LIST,
        evidence::{Anchor, Evidence},
        guard::{Articles, Cut, GuardMessage, Notice, Pass, Signed, Wanted},
        message::Part,
        packet::LinkId,
        violation::Violation,
    },
};

/// A message that shows a peer why it is barred.
pub struct Explanation {
    pub lane: Lane,
    pub message: GuardMessage,
}

pub struct Guard {
    permissions: Permissions,
    link_checks: LinkChecks,
    neighbours: Neighbours,
    notice_check: NoticeCheck,
    own_notices: OwnNotices,
    own_succession: OwnSuccession,
    inheritance: Inheritance,
    events: Events,
}

impl Guard {
    /// Fails if the charters already exclude this member.
    pub fn new(
        clock: WallClock,
        spec: &ChannelSpec,
        me: Origin,
        identity: &Identity,
        inherited: Vec<ParentUpdate>,
    ) -> Result<Self, JoinError> {
        let own_pass = passes::own_pass(spec, identity);
        let permissions = Permissions::new(clock, spec, me, own_pass);
        let mut guard = Self {
            events: Events::new(&permissions),
            permissions,
            link_checks: LinkChecks::default(),
            neighbours: Neighbours::default(),
            notice_check: NoticeCheck::new(spec.rule),
            own_notices: OwnNotices::default(),
            own_succession: OwnSuccession::default(),
            inheritance: Inheritance::default(),
        };
        passes::keep_own_passes(&mut guard.permissions);
        for update in inherited {
            guard.inherit(update);
        }
        // Nothing has been heard yet that these could change, and there is no sub-channel.
        guard.permissions.changes.clear();
        guard.inheritance = Inheritance::default();
        match guard.exclusion() {
            Some(exclusion) => Err(JoinError::Excluded(exclusion)),
            None => Ok(guard),
        }
    }

    pub fn set_clock(&mut self, clock: WallClock) {
        self.permissions.clock = clock;
    }

    pub fn advance(&mut self, now: Instant) {
        self.permissions.now = now;
    }

    pub fn charter(&self) -> Option<&Charter> {
        self.permissions.charter.as_ref()
    }

    pub fn charter_message(&self) -> Option<GuardMessage> {
        self.charter().map(neighbours::charter_message)
    }

    pub fn own_pass(&self) -> Option<&Pass> {
        self.permissions.own_pass.as_deref()
    }

    pub fn is_trusted(&self, peer: PeerId) -> bool {
        self.permissions.is_trusted(peer, self.permissions.pass_of(peer))
    }

    pub fn is_member(&self, peer: PeerId) -> bool {
        peer == self.permissions.me.peer || self.permissions.is_member(peer)
    }

    /// The number of the last message of `origin` that may be taken.
    pub fn limit(&self, origin: Origin) -> u64 {
        self.permissions.limit(origin)
    }

    /// Where the history of a convicted origin ends.
    pub fn anchor(&self, origin: Origin) -> Option<Anchor> {
        self.permissions.evictions.get(origin.peer)?.anchor(origin)
    }

    /// Why this member is out, if it is.
    pub fn exclusion(&self) -> Option<Exclusion> {
        let me = self.permissions.me.peer;
        if let Some(exclusion) = self.permissions.objection(me, self.own_pass()) {
            return Some(exclusion);
        }
        if self.own_succession.is_superseded(&self.permissions) {
            return Some(Exclusion::Superseded);
        }
        self.permissions.parents_objection(me)
    }

    /// Whether this member must have nothing to do with the peer on a link.
    pub fn is_barred(&self, remote: Remote) -> bool {
        let permissions = &self.permissions;
        let peer = remote.peer();
        let is_too_old = !remote.abilities.include(Abilities::CREDENTIALS)
            && permissions.charters().any(|charter| !charter.articles().admits_first_release());
        is_too_old
            || permissions.evictions.is_blocked(peer)
            || permissions.objection(peer, self.link_checks.pass(remote.link)).is_some()
            || permissions.parents_objection(peer).is_some()
    }

    /// Whether `peer` is barred whatever pass it may show.
    pub fn shuns(&self, peer: PeerId) -> bool {
        let evictions = &self.permissions.evictions;
        evictions.is_blocked(peer) || evictions.contains(peer)
    }

    pub fn barred_neighbours(&self) -> Vec<Remote> {
        self.neighbours.remotes().filter(|&remote| self.is_barred(remote)).collect()
    }

    /// What shows a barred peer why it is barred: the proof against it, or else the charter. A peer
    /// that has shown no ticket is not shown who is inside.
    pub fn explanation_for(&self, remote: Remote) -> Option<Explanation> {
        let peer = remote.peer();
        if let Some(notice) = self.permissions.notices.get(Topic::Proof(peer)) {
            let message = GuardMessage::Notice { notice: notice.clone() };
            return Some(Explanation { lane: Lane::Bulk, message });
        }
        let articles = self.permissions.articles()?;
        let was_inside = self.link_checks.pass(remote.link).is_some()
            || self.neighbours.contains(remote.link)
            || articles.is_banned(peer)
            || articles.names(peer);
        if articles.is_invited_only && !was_inside {
            return None;
        }
        Some(Explanation { lane: Lane::Control, message: self.charter_message()? })
    }

    pub fn other_participants(&self) -> BTreeSet<PeerId> {
        self.permissions.other_participants()
    }

    /// What has changed since the last call. The application, the sub-channels and the neighbours are
    /// told of it too.
    pub fn take_changes(&mut self) -> Vec<Change> {
        let changes = core::mem::take(&mut self.permissions.changes);
        for change in &changes {
            match *change {
                Change::EvictionToReport(peer, ref cause) => {
                    let cause = cause.clone();
                    self.events.push_eviction(Eviction { peer, cause, doubt_from: None });
                }
                Change::Evicted(peer) => self.inheritance.pass_on_eviction(&self.permissions, peer),
                Change::Charter | Change::AllPermissions => {
                    self.permissions.credentials.show_again();
                }
                _ => {}
            }
        }
        changes
    }

    pub fn has_changes(&self) -> bool {
        !self.permissions.changes.is_empty()
    }

    pub fn has_event(&self) -> bool {
        self.events.has_event(&self.permissions)
    }

    pub fn poll_event(&mut self) -> Option<Event> {
        self.events.poll(&mut self.permissions)
    }

    /// When a block ends, a notice may be sent, or a ticket that matters runs out.
    pub fn deadline(&self) -> Option<Instant> {
        let Permissions { evictions, notices, .. } = &self.permissions;
        let expiry = self.neighbours.first_ticket_expiry(&self.permissions, &self.link_checks);
        earliest([evictions.deadline(), notices.deadline(), expiry])
    }

    pub fn handle_timeout(&mut self, now: Instant) {
        self.permissions.notices.handle_timeout(now);
        self.permissions.evictions.handle_timeout(now);
    }
}

/// Links, and what is sent on them.
impl Guard {
    pub fn attach(&mut self, remote: Remote) {
        self.neighbours.attach(&mut self.permissions, remote);
    }

    pub fn detach(&mut self, link: LinkId) {
        self.neighbours.detach(&mut self.permissions, link);
    }

    /// A neighbour whose link closed for a `violation` is blocked, and accused.
    pub fn on_link_closed(
        &mut self,
        now: Instant,
        identity: &Identity,
        link: LinkId,
        violation: Option<Violation>,
    ) {
        self.link_checks.on_link_closed(link);
        if violation.is_some()
            && let Some(peer) = self.neighbours.peer(link)
        {
            debug!(?peer, ?violation, "blocked a neighbour");
            self.permissions.evictions.block(now, peer);
            if let Err(error) = self.accuse(now, identity, peer, violation, String::new()) {
                debug!(?peer, %error, "raised no alert, but the neighbour stays blocked");
            }
        }
    }

    pub fn on_request(&mut self, now: Instant, link: LinkId) -> Result<(), Violation> {
        self.link_checks.on_request(now, link)
    }

    pub fn allow_own_request(&mut self, now: Instant, link: LinkId) -> bool {
        self.link_checks.allow_own_request(now, link)
    }

    /// The lane of what `link` is to be sent next, if anything.
    pub fn next_lane(&mut self, link: LinkId) -> Option<Lane> {
        self.neighbours.next_lane(&mut self.permissions, link)
    }

    pub fn poll_message(&mut self, link: LinkId) -> Option<GuardMessage> {
        self.neighbours.poll_message(&mut self.permissions, link)
    }

    /// What must go ahead of a message on `link`, so that a peer that is no neighbour lets us in.
    pub fn passes_for(&self, link: LinkId) -> Vec<GuardMessage> {
        if self.neighbours.contains(link) {
            return Vec::new();
        }
        passes::own_pass_messages(&self.permissions)
    }

    /// The credentials that must go ahead of `part` on a reliable lane.
    pub fn credentials_for(&mut self, link: LinkId, lane: Lane, part: &Part) -> Vec<GuardMessage> {
        let Permissions { credentials, now, .. } = &mut self.permissions;
        let mut messages = Vec::new();
        if !credentials.is_empty() {
            for author in part.authors() {
                messages.extend(credentials.take_unshown(*now, link, lane, author));
            }
        }
        messages
    }
}

/// What comes from peers.
impl Guard {
    pub fn handle(
        &mut self,
        now: Instant,
        from: Remote,
        message: GuardMessage,
    ) -> Result<(), Violation> {
        let is_neighbour = self.neighbours.contains(from.link);
        match message {
            GuardMessage::Pass { pass } => {
                let charter = self.permissions.charter.as_ref().ok_or(Violation::Malformed)?;
                self.link_checks.on_pass(now, from, pass, charter)
            }
            GuardMessage::Charter { charter } => self.on_charter(now, *charter),
            GuardMessage::Admission { charter, admission } => {
                // A peer that is no neighbour may show only its own.
                let member = admission.member();
                if member == self.permissions.me.peer || (!is_neighbour && member != from.peer()) {
                    trace!(?member, from = ?from.peer(), "dropped a needless admission");
                    return Ok(());
                }
                let if_early = if is_neighbour { IfEarly::Keep } else { IfEarly::Drop };
                passes::on_admission(&mut self.permissions, charter, admission, if_early)
            }
            GuardMessage::Succession { succession } => {
                if !is_neighbour {
                    debug!(from = ?from.peer(), "dropped a succession: not from a neighbour");
                    return Ok(());
                }
                succession::on_succession(&mut self.permissions, succession)
            }
            GuardMessage::Notice { notice } => self.on_notice(now, from, notice),
        }
    }

    fn on_charter(&mut self, now: Instant, new: Signed<Articles>) -> Result<(), Violation> {
        let old = self.charter().ok_or(Violation::Malformed)?;
        if precedence(&new) <= precedence(old.articles()) {
            trace!(version = new.version, "dropped a charter: it is not newer");
            return Ok(());
        }
        let has_same_owner = new.owner == old.owner();
        match Charter::verified(self.permissions.unruled_id, new) {
            Some(charter) if has_same_owner => self.adopt(now, charter),
            _ => return Err(Violation::Forgery),
        }
        Ok(())
    }

    fn adopt(&mut self, now: Instant, charter: Charter) {
        debug!(version = charter.articles().version, "adopted a charter");
        let old = self.permissions.charter.replace(charter.clone());
        self.events.on_charter(&charter, old.as_ref());
        self.permissions.changes.push(Change::Charter);
        let pass = self.permissions.own_pass.clone();
        self.inheritance.pass_on_charter(CharterWithPass { charter, pass });
        passes::keep_own_passes(&mut self.permissions);
        quorum::recount(&mut self.permissions, now);
    }

    fn on_notice(&mut self, now: Instant, from: Remote, notice: Notice) -> Result<(), Violation> {
        let topic = Topic::of(&notice);
        // Any peer may show this member why it is out.
        let is_proof_against_us = topic == Topic::Proof(self.permissions.me.peer);
        if !is_proof_against_us && !self.neighbours.contains(from.link) {
            debug!(?topic, from = ?from.peer(), "dropped a notice: not from a neighbour");
            return Ok(());
        }
        if !notice_check::is_news(&self.permissions, &notice) {
            trace!(?topic, "dropped a notice: it is known, or has no force");
            return Ok(());
        }
        let is_untrusted = notice_check::rate_limited_signer(&notice).is_some()
            && !notice_check::author(&self.permissions, &notice).is_trusted;
        if is_untrusted && !self.link_checks.allow_untrusted_notice(now, from.link) {
            debug!(?topic, from = ?from.peer(), "dropped a notice: too many by this link");
            return Ok(());
        }
        self.notice_check.verify(&self.permissions, &notice)?;
        self.notice_check.accept(&mut self.permissions, now, notice, Some(from.link));
        Ok(())
    }

    /// Whether `from` is a neighbour of the first release, which can show no passes, in a channel
    /// that asks for them.
    pub fn needs_referrals(&self, from: Remote) -> bool {
        !from.abilities.include(Abilities::CREDENTIALS)
            && self.permissions.charters().any(|charter| charter.articles().is_invited_only)
            && self.neighbours.contains(from.link)
    }

    /// Takes the word of such a neighbour for the authors of `part`.
    pub fn refer_authors(&mut self, identity: &Identity, from: Remote, part: &Part) {
        let Self { permissions, link_checks, .. } = self;
        passes::refer_authors(permissions, link_checks, identity, from, part);
    }
}

/// What this member signs or finds itself.
impl Guard {
    /// Takes what the broadcast has found. It is checked like any proof, so that this member can
    /// never pass on a false one.
    pub fn on_evidence(&mut self, now: Instant, evidence: Box<Evidence>) {
        let notice = Notice::Proof { evidence };
        if !notice_check::is_news(&self.permissions, &notice) {
            return;
        }
        match self.notice_check.verify(&self.permissions, &notice) {
            Ok(()) => self.notice_check.accept(&mut self.permissions, now, notice, None),
            Err(_) => debug!(topic = ?Topic::of(&notice), "dropped evidence: it proves nothing"),
        }
    }

    /// Evicts an origin whose signature has failed a deferred check. A bad signature proves nothing to
    /// others, so they only get an alert.
    pub fn on_bad_signature(&mut self, now: Instant, identity: &Identity, cut: Cut) {
        let Origin { peer, epoch } = cut.origin;
        if self.permissions.evictions.contains(peer) {
            return;
        }
        if let Err(error) =
            self.accuse(now, identity, peer, Some(Violation::Forgery), String::new())
        {
            debug!(?peer, %error, "raised no alert, but the origin is evicted");
        }
        self.permissions.evict(peer, EvictionReason::BadlySigned(cut));
        let doubt_from = Some((epoch, cut.through + 1));
        self.events.push_eviction(Eviction { peer, cause: Cause::BadSignature, doubt_from });
    }

    pub fn accuse(
        &mut self,
        now: Instant,
        identity: &Identity,
        accused: PeerId,
        violation: Option<Violation>,
        note: String,
    ) -> Result<(), GuardError> {
        let Self { permissions, own_notices, notice_check, .. } = self;
        let alert = own_notices.sign_alert(permissions, now, identity, accused, violation, note)?;
        if let Some(alert) = alert {
            notice_check.accept_own(permissions, now, alert);
        }
        Ok(())
    }

    /// Asks the whole channel for the floor, or for a link to another participant.
    pub fn ask_for(
        &mut self,
        now: Instant,
        identity: &Identity,
        wanted: Wanted,
    ) -> Result<(), GuardError> {
        let request = self.own_notices.sign_request(&self.permissions, now, identity, wanted)?;
        self.notice_check.accept_own(&mut self.permissions, now, request);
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
        let charter = moderation::next_charter(&self.permissions, owner, terms, heard)?;
        self.adopt(now, charter.clone());
        Ok(charter)
    }

    /// With no `messages`, takes the floor back. `last_heard` gives an origin's last message here.
    pub fn give_floor(
        &mut self,
        now: Instant,
        moderator: &Identity,
        peer: PeerId,
        messages: u64,
        last_heard: impl Fn(Origin) -> u64,
    ) -> Result<(), GuardError> {
        let Self { permissions, notice_check, .. } = self;
        let signer = moderator.peer_id();
        for grant in moderation::grants(permissions, signer, peer, messages, last_heard)? {
            let grant = Box::new(Signed::new(permissions.channel, grant, moderator));
            notice_check.accept_own(permissions, now, Notice::Grant { grant });
        }
        Ok(())
    }

    /// Whether this member must sign that its epoch is the live one, before it is heard.
    pub fn must_sign_succession(&self) -> bool {
        self.own_succession.is_due(&self.permissions)
    }

    pub fn sign_succession(&mut self, identity: &Identity, heard: Vec<Cut>) {
        self.own_succession.sign(&mut self.permissions, identity, heard);
    }
}

/// The directory, and the channels above and below this one.
impl Guard {
    /// Obeys the directory, which cannot evict the owner.
    pub fn expel(&mut self, peer: PeerId) {
        let is_owner = self.permissions.articles().is_some_and(|articles| articles.owner == peer);
        if !is_owner && !self.permissions.evictions.contains(peer) {
            self.permissions.evict(peer, EvictionReason::Expelled);
            self.permissions.changes.push(Change::EvictionToReport(peer, Cause::Directory));
        }
    }

    /// The proofs, and this member's own alerts, that the directory has not been told of.
    pub fn take_unreported(&mut self) -> Vec<Notice> {
        let me = self.permissions.me.peer;
        self.permissions.notices.take_unreported(MAX_LIST, |notice| match Topic::of(notice) {
            Topic::Proof(_) => true,
            Topic::Alert { witness, .. } => witness == me,
            Topic::Grant(_) | Topic::Wanted { .. } => false,
        })
    }

    pub fn report_again(&mut self) {
        self.permissions.notices.report_again();
    }

    /// All that a new sub-channel starts with.
    pub fn snapshot_for_sub_channel(&self) -> Vec<ParentUpdate> {
        Inheritance::snapshot(&self.permissions)
    }

    pub fn take_updates_for_sub_channels(&mut self) -> Vec<ParentUpdate> {
        self.inheritance.take_pending()
    }

    pub fn inherit(&mut self, update: ParentUpdate) {
        self.inheritance.inherit(&mut self.permissions, &mut self.events, update);
    }

    pub fn lacks_parents_admission(&self, peer: PeerId) -> bool {
        self.permissions.lacks_parents_admission(peer)
    }

    pub fn credentials_of(&self, peer: PeerId) -> Vec<GuardMessage> {
        self.permissions.credentials.of(peer).cloned().collect()
    }

    pub fn inherit_credentials(&mut self, peer: PeerId, credentials: Vec<GuardMessage>) {
        inheritance::inherit_credentials(&mut self.permissions, peer, credentials);
    }
}
