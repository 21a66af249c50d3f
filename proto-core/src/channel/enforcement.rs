//! What the guard's findings mean for the rest of a member, and the calls that go to the guard.

use alloc::string::String;

use bytes::Bytes;

use super::{
    Membership,
    broadcast::Rights,
    guard::{Change, Guard, Ruling},
    overlay::{Failure, Overlay},
};
use crate::{
    base::{
        identity::{Identity, PeerId},
        time::Instant,
    },
    link::{Links, Remote},
    model::{charter::Charter, error::GuardError, terms::Terms},
    wire::{
        bundle::Origin,
        evidence::Anchor,
        guard::Wanted,
        message::Part,
        overlay::{EdgeMessage, OverlayMessage, Standing},
        packet::LinkId,
        violation::Violation,
    },
};

/// Something that the application asks of the guard.
pub enum Order<'a> {
    Accuse(PeerId, String),
    AskForFloor,
    GiveFloor { moderator: &'a Identity, peer: PeerId, messages: u64 },
}

impl Rights for Guard {
    fn limit(&self, origin: Origin) -> u64 {
        self.limit(origin)
    }

    fn anchor(&self, origin: Origin) -> Option<Anchor> {
        self.anchor(origin)
    }

    fn is_trusted(&self, peer: PeerId) -> bool {
        self.is_trusted(peer)
    }
}

impl Membership {
    pub fn amend(
        &mut self,
        now: Instant,
        links: &mut Links,
        owner: &Identity,
        terms: Terms,
    ) -> Result<Charter, GuardError> {
        self.check_standing()?;
        let charter = self.guard.amend(now, owner, terms, self.broadcast.heard(now))?;
        self.enforce(now, links);
        Ok(charter)
    }

    pub fn obey(
        &mut self,
        now: Instant,
        identity: &Identity,
        links: &mut Links,
        order: Order<'_>,
    ) -> Result<(), GuardError> {
        self.check_standing()?;
        match order {
            Order::Accuse(peer, note) => self.guard.accuse(now, identity, peer, (None, note)),
            Order::AskForFloor => self.guard.hail(
                now,
                identity,
                Wanted::Floor { published: self.broadcast.published() },
            ),
            Order::GiveFloor { moderator, peer, messages } => {
                self.guard.give_floor(now, moderator, (peer, messages), |origin| {
                    self.broadcast.last_of(origin)
                })
            }
        }?;
        self.enforce(now, links);
        Ok(())
    }

    /// Follows the channel that this one is inside.
    pub fn inherit(&mut self, now: Instant, links: &mut Links, rulings: &[Ruling]) {
        self.guard.advance(now);
        for ruling in rulings {
            self.guard.inherit(ruling.clone());
        }
        self.enforce(now, links);
    }

    fn check_standing(&self) -> Result<(), GuardError> {
        self.exclusion.map(GuardError::Excluded).map_or(Ok(()), Err)
    }

    pub fn on_link_closed(
        &mut self,
        now: Instant,
        identity: &Identity,
        links: &mut Links,
        link: LinkId,
        (has_failed, violation): (bool, Option<Violation>),
    ) {
        self.guard.on_link_closed(now, identity, link, violation);
        self.drop_loan(now, links, link);
        if self.exclusion.is_none() {
            let is_silent = |it: &Remote| it.link == link && has_failed && violation.is_none();
            let failed = self.overlay.neighbours().find(is_silent).map(|it| it.peer());
            self.report_closed(now, links, link, failed);
            let failure = if violation.is_some() { Failure::Fault } else { Failure::Silence };
            self.overlay.on_link_closed(now, link, has_failed.then_some(failure));
            self.carry_out(now, links);
        }
        if violation.is_some() {
            self.enforce(now, links);
        }
    }

    /// Answers a peer that is barred, or any peer if we are out ourselves, so that it does not wait.
    pub(super) fn turn_away(&mut self, now: Instant, links: &mut Links, from: Remote, part: &Part) {
        let Part::Overlay { message } = part else { return };
        let mut answer = Overlay::answer_as_outsider(message);
        if let Some(OverlayMessage::Answer { standing, .. }) = &mut answer
            && self.guard.is_barred(from)
        {
            *standing = Standing::Barred;
            self.explain(now, links, from.link, from.peer());
        }
        answer
            .into_iter()
            .for_each(|message| self.tell(now, links, from.link, Part::Overlay { message }));
    }

    fn explain(&mut self, now: Instant, links: &mut Links, link: LinkId, peer: PeerId) {
        if let Some((lane, message)) =
            self.guard.explain(link, peer).filter(|it| !links.is_backed_up(link, it.0))
        {
            self.send(now, links, (link, lane), Part::Guard { message }, Bytes::new());
        }
    }

    /// Makes the overlay and the relay follow the charter and the directory.
    pub(super) fn apply_rules(&mut self, now: Instant) {
        let (degree, rules) = self.reporting.rules();
        self.broadcast.set_rules(now, rules);
        let owners_limit = self.guard.charter().and_then(|charter| charter.articles().rate_limit());
        self.broadcast.set_rate_limit(now, owners_limit.or(self.rate_limit));
        self.overlay.set_terms(now, degree, self.guard.fellows());
    }

    /// Draws every consequence of what the guard and the relay have found.
    pub(super) fn enforce(&mut self, now: Instant, links: &mut Links) {
        self.guard.advance(now);
        for evidence in self.broadcast.take_evidence() {
            self.guard.prosecute(now, evidence);
        }
        self.stir();
        let changes = self.guard.take_changes();
        if self.exclusion.is_some() {
            return;
        }
        let is_for_all = |change: &Change| matches!(change, Change::Everyone | Change::Charter);
        if changes.iter().any(is_for_all) {
            self.broadcast.relimit(now, None, &self.guard);
        }
        if changes.iter().any(|change| is_for_all(change) || matches!(change, Change::Standing(_)))
        {
            self.roster.retain(|peer| self.guard.is_member(peer));
        }
        for change in changes {
            match change {
                Change::Standing(peer) | Change::Credentials(peer) => {
                    self.broadcast.relimit(now, Some(peer), &self.guard)
                }
                Change::Succession(peer) => self.broadcast.on_succession(now, peer, &self.guard),
                Change::Floor(origin) => {
                    self.broadcast.ask_again_for(origin);
                    self.broadcast.relimit(now, Some(origin.peer), &self.guard);
                }
                Change::Charter => {
                    self.choose_directory(now, links);
                    self.apply_rules(now);
                }
                Change::Lonely(contact) => self.overlay.on_hail(now, contact),
                Change::Evicted(..) | Change::Everyone => {}
            }
        }
        self.report_findings(now, links);
        if let Some(exclusion) = self.guard.exclusion() {
            self.say_goodbye(now, links);
            self.exclusion = Some(exclusion);
        }
        for (link, peer) in self.guard.barred_neighbours() {
            self.flush_notices(now, links, link);
            self.explain(now, links, link, peer);
            self.tell(now, links, link, Part::Overlay { message: EdgeMessage::Unlink.into() });
            self.end_loans_with(now, links, peer);
            self.overlay.expel(now, link, peer);
        }
        self.carry_out(now, links);
    }

    /// Sends a neighbour that we are about to part from what it has yet to hear, within reason.
    pub(super) fn flush_notices(&mut self, now: Instant, links: &mut Links, link: LinkId) {
        while let Some(lane) = self.guard.due(link).filter(|&lane| !links.is_backed_up(link, lane))
            && let Some(message) = self.guard.poll_message(link)
        {
            self.send(now, links, (link, lane), Part::Guard { message }, Bytes::new());
        }
    }
}
