//! A node's part in one channel: its overlay, relay, guard, roster and direct messages, and what
//! passes between them.

pub mod broadcast;
pub mod direct;
mod directory_reports;
mod enforcement;
mod event_order;
pub mod guard;
#[cfg(feature = "internals")]
pub mod letter;
mod loans;
pub mod overlay;
pub mod roster;
mod send_order;

use alloc::{string::String, vec::Vec};

use core::time::Duration;

use bytes::Bytes;
use rand::{RngExt, SeedableRng};
use tracing::{debug, debug_span};

pub use self::enforcement::Order;
use self::{
    broadcast::{Broadcast, Role},
    direct::Directs,
    directory_reports::Reporting,
    event_order::Told,
    guard::{Guard, Ruling},
    loans::Loans,
    overlay::{Action, Overlay, Target, Visit},
    roster::Roster,
};
use crate::{
    base::{
        identity::{Identity, PeerId, hash},
        ids::{ChannelId, Epoch},
        random::Rng,
        time::{Instant, earliest},
    },
    link::{Lane, Links, Obstacle, Remote},
    model::{
        channel_spec::ChannelSpec,
        config::Config,
        error::{JoinError, PublishError},
        event::Status,
        exclusion::Exclusion,
        private_id::PrivateId,
        rate_limit::RateLimit,
        stats::ChannelStats,
    },
    wire::{
        bundle::Origin,
        directory::ChannelDescription,
        guard::Wanted,
        message::Part,
        overlay::{OverlayMessage, Standing},
        packet::LinkId,
        relay::RelayMessage,
        roster::{Note, RosterMessage},
        violation::Violation,
    },
};

const JUST_HEARD: Duration = Duration::from_secs(1);

pub struct Membership {
    pub id: ChannelId,
    /// For a sub-channel, its parent and its name there.
    pub parent: Option<(ChannelId, String)>,
    pub overlay: Overlay,
    pub broadcast: Broadcast,
    pub guard: Guard,
    me: Origin,
    /// For a private channel.
    pub private_id: Option<PrivateId>,
    exclusion: Option<Exclusion>,
    /// The one that the member itself set.
    rate_limit: Option<RateLimit>,
    wants_company: bool,
    /// Whether the guard, the roster or the direct messages may have something to send.
    has_side: bool,
    #[cfg(feature = "internals")]
    pub intercepted: Option<Vec<crate::channel::letter::Letter>>,
    pub roster: Roster,
    directs: Directs,
    loans: Loans,
    reporting: Reporting,
    told: Told,
    /// Visits to the ring that the overlay wants.
    pub ring_errands: Vec<Visit>,
    pub status: Status,
    /// Sorted.
    pub neighbours: Vec<PeerId>,
    /// Those of them that are behind a relay.
    pub relayed: Vec<PeerId>,
    bytes_sent: u64,
    bytes_received: u64,
}

impl Membership {
    /// `clock` is now, and the time of day in ms.
    pub fn new(
        clock @ (now, wall_ms): (Instant, u64),
        config: &Config,
        identity: &Identity,
        (spec, private_id): (&ChannelSpec, Option<PrivateId>),
        inherited: Vec<Ruling>,
        mut rng: Rng,
    ) -> Result<Self, JoinError> {
        let (id, me) = (spec.id(), Origin { peer: identity.peer_id(), epoch: Epoch(rng.random()) });
        let guard = Guard::new(clock, spec, me, identity, inherited)?;
        let (place, named) = (ChannelDescription::of(spec, private_id.as_ref()), spec.directory);
        let reporting = Reporting {
            place,
            named,
            config: config.clone(),
            rng: Rng::from_seed(hash("relaygrid 1 reporter", &[&me.epoch.0])),
            reporter: None,
        };
        let overlay = Overlay::new(now, me.peer, config, spec, private_id.is_some(), rng);
        let mut member = Self {
            id,
            guard,
            me,
            private_id,
            exclusion: None,
            rate_limit: spec.rate_limit,
            wants_company: false,
            has_side: false,
            #[cfg(feature = "internals")]
            intercepted: None,
            parent: spec.parent.map(|parent| (parent, spec.instance.clone())),
            status: overlay.status(false),
            overlay,
            broadcast: Broadcast::new(
                now,
                config,
                (id, spec.rules, spec.rule),
                (identity, me.epoch),
            ),
            roster: Roster::new(now, id, me, spec.is_listed),
            directs: Directs::default(),
            loans: Loans::default(),
            reporting,
            told: Told::default(),
            ring_errands: Vec::new(),
            neighbours: Vec::new(),
            relayed: Vec::new(),
            bytes_sent: 0,
            bytes_received: 0,
        };
        member.broadcast.set_wall_time(now, Duration::from_millis(wall_ms));
        member.broadcast.set_rate_limit(now, spec.rate_limit);
        if spec.charter.is_some() {
            member.apply_rules(now);
        }
        Ok(member)
    }

    /// What stands for the channel in the ring.
    pub fn listing(&self) -> ChannelId {
        self.private_id.as_ref().map_or(self.id, PrivateId::listing)
    }

    /// Whether a message from `peer` under `tag` is for this member. An outsider can only echo ours.
    pub fn is_named(&self, tag: ChannelId, peer: PeerId, part: &Part) -> bool {
        let Some(private_id) = &self.private_id else { return tag == self.id };
        let may_be_echo =
            matches!(part, Part::Overlay { message } if Overlay::is_outsiders(message));
        private_id.is_tag(tag, peer, self.me.peer)
            || (may_be_echo && private_id.is_tag(tag, self.me.peer, peer))
    }

    pub fn set_degree(&mut self, now: Instant, links: &mut Links, degree: usize) {
        self.reporting.place.degree = degree as u8;
        self.overlay.set_degree(now, degree);
        self.carry_out(now, links);
    }

    pub fn floor(&self) -> Option<u64> {
        let limit = if self.exclusion.is_some() { 0 } else { self.guard.limit(self.me) };
        (limit < u64::MAX).then(|| limit.saturating_sub(self.broadcast.published()))
    }

    fn check_voice(&self, has_floor: bool) -> Result<(), PublishError> {
        self.exclusion
            .map(PublishError::Excluded)
            .or((!has_floor).then_some(PublishError::NoFloor))
            .map_or(Ok(()), Err)
    }

    /// Whether `publish` would not be refused for lack of room.
    pub fn is_writable(&self) -> bool {
        self.broadcast.is_writable() || self.floor() == Some(0)
    }

    pub fn publish_latest(&mut self, now: Instant, payload: Bytes) -> Result<(), PublishError> {
        self.check_voice(self.floor().is_none())?;
        self.broadcast.publish_latest(now, payload)
    }

    pub fn publish(&mut self, now: Instant, payload: Bytes) -> Result<u64, PublishError> {
        self.check_voice(self.floor() != Some(0))?;
        let result = self.broadcast.publish(now, payload);
        self.told.full.0 |= matches!(result, Err(PublishError::Full(_)));
        result
    }

    fn link_to(&self, peer: PeerId) -> Option<LinkId> {
        let neighbour = self.overlay.neighbours().find(|remote| remote.peer() == peer);
        neighbour.map(|remote| remote.link)
    }

    pub fn send_to(&mut self, peer: PeerId, payload: Bytes) -> Result<(), PublishError> {
        let link = self.link_to(peer);
        let result = self.directs.send(link, payload);
        if matches!(result, Err(PublishError::Full(_))) {
            self.told.full.1.extend(link.filter(|it| !self.told.full.1.contains(it)));
        }
        self.stir();
        result
    }

    pub fn is_full_toward(&self, peer: PeerId) -> bool {
        self.link_to(peer).is_some_and(|link| self.directs.is_full(link))
    }

    pub fn handle(
        &mut self,
        now: Instant,
        identity: &Identity,
        links: &mut Links,
        from: Remote,
        (part, body, size): (Part, Bytes, usize),
    ) -> Result<(), Violation> {
        self.bytes_received += size as u64;
        self.guard.advance(now);
        if part.is_request() {
            self.guard.on_request(now, from.link)?;
        }
        let is_heard = matches!(&part, Part::Overlay { message } if Overlay::is_outsiders(message))
            || !self.guard.is_barred(from);
        if is_heard && self.guard.take_on_trust(identity, from, &part) {
            self.enforce(now, links);
        }
        match part {
            Part::Guard { message } => {
                self.guard.handle(now, from, message)?;
                self.enforce(now, links);
            }
            _ if !is_heard || self.exclusion.is_some() => self.turn_away(now, links, from, &part),
            Part::Overlay { message } => {
                let _span = debug_span!("channel", id = ?self.id).entered();
                if matches!(message, OverlayMessage::Answer { standing: Standing::Barred, .. })
                    && self.neighbours.is_empty()
                    && let Some(message) = self
                        .guard
                        .charter_message()
                        .filter(|_| !links.is_backed_up(from.link, Lane::Control))
                {
                    // Ours may be newer, and let us in.
                    self.tell(now, links, from.link, Part::Guard { message });
                }
                self.overlay.handle(now, from, message);
                self.carry_out(now, links);
            }
            Part::Relay { message: RelayMessage::Compare } => {
                let message = self.broadcast.show();
                self.tell(now, links, from.link, Part::Relay { message });
            }
            Part::Relay { message: RelayMessage::Loan { message } } => {
                self.on_loan_message(now, links, from, message)
            }
            Part::Relay { message } => {
                let was_started = self.broadcast.is_started();
                if let Some(hops) =
                    self.broadcast.handle(now, from, (message, body), &self.guard)?
                {
                    self.overlay.diameter.observe(now, hops);
                }
                if let Some(holder) = self.broadcast.take_holder() {
                    self.borrow_from(now, links, holder);
                }
                if self.broadcast.has_evidence() {
                    self.enforce(now, links);
                } else if !was_started {
                    self.carry_out(now, links);
                }
            }
            Part::Roster { message } => {
                let RosterMessage::Note { note: Note { origin, .. }, .. } = message;
                if !self.guard.is_member(origin.peer) {
                    debug!(author = ?origin.peer, "dropped the note of a peer that is not let in");
                    return Ok(());
                }
                self.roster.handle(now, from, message, self.guard.is_trusted(origin.peer))?;
                self.stir();
            }
            Part::Direct { message } => {
                self.directs.handle(from, message, body)?;
                self.stir();
            }
        }
        Ok(())
    }

    /// Does what the overlay wants done.
    pub fn carry_out(&mut self, now: Instant, links: &mut Links) {
        while let Some(action) = self.overlay.poll_action() {
            match action {
                _ if self.exclusion.is_some() => {}
                Action::Send(target, message) => {
                    let link = match target {
                        Target::Link(link) => Some(link),
                        // It may have been silent only because a line was down, and its next
                        // datagram may be many minutes away.
                        Target::Contact(to) if links.gate.is_rationed(to.addr) => {
                            links.connect(now, self.overlay.with_common_neighbours(to))
                        }
                        // A seeker may have just restarted, and so lost the link that we have.
                        Target::Contact(to) if message.is_for_seeker() => {
                            links.connect_if_silent(now, to, JUST_HEARD)
                        }
                        Target::Contact(to) => links.connect(now, to),
                        Target::Address(addr) => links.connect(now, addr),
                    };
                    match (link, target) {
                        // What only passes through must not cost two honest members their link.
                        (Some(link), _)
                            if message.is_passing() && links.is_backed_up(link, Lane::Control) => {}
                        (Some(link), _) => self.tell(now, links, link, Part::Overlay { message }),
                        (None, Target::Address(addr)) => {
                            self.overlay.on_unreachable(now, addr, Obstacle::Silence)
                        }
                        (None, _) => {}
                    }
                }
                Action::Attach(remote) => {
                    self.end_loans_with(now, links, remote.peer());
                    links.hold(remote.link, true);
                    self.broadcast.attach(now, remote, Role::Neighbour);
                    self.roster.attach(remote.link);
                    self.guard.attach(remote);
                    self.directs.attach(remote.link);
                    self.stir();
                }
                Action::Detach(link) => {
                    links.hold(link, false);
                    self.broadcast.detach(now, link);
                    self.roster.detach(link);
                    self.guard.detach(link);
                    self.directs.detach(link);
                }
                Action::Left(peer) => self.broadcast.on_left(now, peer),
                Action::VisitRing(visit) => self.ring_errands.push(visit),
                Action::Hail => self.wants_company = true,
                Action::Found => self.broadcast.set_founder(),
                Action::Compare(stranger) => {
                    if let Some(message) = self.broadcast.compare_with(now, stranger) {
                        self.tell(now, links, stranger.link, Part::Relay { message });
                    }
                }
            }
        }
        self.neighbours.clear();
        self.relayed.clear();
        if self.broadcast.is_started() {
            self.overlay.set_member();
            self.neighbours.extend(self.overlay.neighbours().map(|remote| remote.peer()));
            self.neighbours.sort_unstable();
            self.relayed.extend(
                self.overlay.neighbours().filter(|it| it.addr.is_none()).map(|it| it.peer()),
            );
            self.relayed.sort_unstable();
        }
        self.report_links(now);
        let status = self
            .exclusion
            .map_or(self.overlay.status(self.broadcast.is_started()), Status::Excluded);
        if core::mem::replace(&mut self.status, status) != status {
            debug!(channel = ?self.id, %status);
        }
    }

    pub fn leave(mut self, now: Instant, identity: &Identity, links: &mut Links) {
        self.roster.withdraw(now, identity);
        for (link, message) in self.broadcast.last_digests(now) {
            self.tell(now, links, link, Part::Relay { message });
        }
        self.say_goodbye(now, links);
    }

    fn say_goodbye(&mut self, now: Instant, links: &mut Links) {
        self.stop_reporting(now, links);
        self.end_all_loans(now, links);
        for link in self.overlay.neighbours().map(|remote| remote.link).collect::<Vec<_>>() {
            self.flush_notices(now, links, link);
            if let Some(message) = self.roster.poll_own(now, link) {
                self.tell(now, links, link, Part::Roster { message });
            }
        }
        self.overlay.leave();
        self.carry_out(now, links);
    }

    pub fn stats(&self, now: Instant) -> ChannelStats {
        ChannelStats {
            bytes_sent: self.bytes_sent,
            bytes_received: self.bytes_received,
            directs_dropped: self.directs.dropped,
            diameter: self.overlay.diameter.estimate(now),
            ..self.broadcast.stats()
        }
    }

    pub fn deadline(&self) -> Option<Instant> {
        let report = self.reporting.reporter.as_ref().map(|it| it.deadline());
        let parts = [
            report,
            self.overlay.deadline(),
            self.guard.deadline(),
            self.roster.deadline(),
            self.loans.deadline(),
        ];
        earliest(
            parts
                .into_iter()
                .filter(|_| self.exclusion.is_none())
                .chain([self.broadcast.deadline()]),
        )
    }

    pub fn handle_timeout(&mut self, now: Instant, identity: &Identity, links: &mut Links) {
        self.guard.advance(now);
        let better_source =
            self.broadcast.handle_timeout(now, &self.guard, |link| links.inflow(link));
        if self.guard.deadline().is_some_and(|at| at <= now) && self.exclusion.is_none() {
            self.guard.handle_timeout(now);
            self.enforce(now, links);
        }
        if self.exclusion.is_some() {
            return;
        }
        self.review_loans(now, links);
        if let Some(reporter) = &mut self.reporting.reporter {
            reporter.handle_timeout(now, links, self.guard.pass());
        }
        if self.roster.deadline().is_some_and(|at| at <= now) {
            self.roster.handle_timeout(now, identity);
            self.stir();
        }
        let is_stranded = self.broadcast.is_stranded();
        better_source.into_iter().for_each(|stranger| self.overlay.bridge(now, stranger));
        if is_stranded {
            self.overlay.leave();
        }
        if is_stranded
            || better_source.is_some()
            || self.overlay.deadline().is_some_and(|at| at <= now)
        {
            let _span = debug_span!("channel", id = ?self.id).entered();
            self.overlay.handle_timeout(
                now,
                || self.broadcast.is_settled(),
                |link| Some(links.remote(link)?.rtt),
            );
            self.carry_out(now, links);
        }
        if let Some(contact) =
            core::mem::take(&mut self.wants_company).then(|| links.contact()).flatten()
        {
            // One that is held back for being too frequent is followed by another.
            _ = self.guard.hail(now, identity, Wanted::Company { contact });
            self.stir();
        }
    }
}
