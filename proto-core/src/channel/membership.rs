//! One member of one channel: it owns the parts, and lends them to the job that each call needs.

use alloc::{boxed::Box, string::String, vec::Vec};
use core::time::Duration;

use bytes::Bytes;
use rand::RngExt;
use tracing::{debug, debug_span};

use super::{
    broadcast::Broadcast,
    context::{Context, DeferredActions},
    direct::Directs,
    directory_reports::DirectoryReports,
    enforcement,
    event_order::EventOrder,
    guard::{Guard, ParentUpdate, WallClock},
    loans::Loans,
    member_state::MemberState,
    mesh::Mesh,
    mesh_actions,
    overlay::{Failure, Overlay, Visit},
    overlay_actions,
    parts::Parts,
    receive,
    roster::Roster,
    send_order::SendOrder,
    sender::Sender,
};
use crate::{
    base::{
        identity::{Identity, PeerId},
        ids::{ChannelId, Epoch},
        keyed_map::HashKey,
        random::Rng,
        time::{Instant, earliest},
    },
    link::{Links, Remote},
    model::{
        channel_rules::Priority,
        channel_spec::ChannelSpec,
        charter::Charter,
        config::Config,
        error::{GuardError, JoinError, PublishError},
        event::Event,
        private_id::PrivateId,
        rate_limit::RateLimit,
        stats::ChannelStats,
        terms::Terms,
    },
    wire::{
        bundle::Origin, directory::ToMember, guard::Wanted, message::Part, packet::LinkId,
        violation::Violation,
    },
};

/// Where a sub-channel belongs.
pub struct Parent {
    pub id: ChannelId,
    /// The sub-channel's name in the parent.
    pub name: String,
}

/// A message that has come for the channel.
pub struct Incoming {
    pub from: Remote,
    pub part: Part,
    pub body: Bytes,
    /// In bytes, with the envelope.
    pub size: usize,
}

#[derive(Clone, Copy)]
pub struct ClosedLink {
    pub link: LinkId,
    /// Whether the peer stopped answering or broke the protocol.
    pub has_failed: bool,
    pub violation: Option<Violation>,
}

/// Something that the application asks of the guard.
pub enum GuardCall<'a> {
    Accuse { peer: PeerId, note: String },
    AskForFloor,
    GiveFloor { moderator: &'a Identity, peer: PeerId, messages: u64 },
}

pub struct Membership {
    pub id: ChannelId,
    pub parent: Option<Parent>,
    pub parts: Parts,
    pub state: MemberState,
    pub reports: DirectoryReports,
    loans: Loans,
    events: EventOrder,
    deferred: DeferredActions,
    /// The limit that the member itself set. A charter's takes its place.
    own_rate_limit: Option<RateLimit>,
    bytes_received: u64,
}

impl Membership {
    /// `clock` must have been read just now.
    pub fn new(
        clock: WallClock,
        config: &Config,
        identity: &Identity,
        spec: &ChannelSpec,
        private_id: Option<PrivateId>,
        inherited: Vec<ParentUpdate>,
        mut rng: Rng,
    ) -> Result<Self, JoinError> {
        let now = clock.read_at;
        let id = spec.id();
        let me = Origin { peer: identity.peer_id(), epoch: Epoch(rng.random()) };
        let guard = Guard::new(clock, spec, me, identity, inherited)?;
        let reports = DirectoryReports::new(config, spec, private_id.as_ref(), me.epoch);
        let hash_key = HashKey::derived_from(&rng);
        let overlay = Overlay::new(now, me.peer, config, spec, private_id.is_some(), rng);
        let state = MemberState::new(overlay.status(false));
        let is_realtime = spec.priority == Priority::Realtime;
        let mut parts = Parts {
            me,
            overlay,
            mesh: is_realtime.then(|| Box::new(Mesh::new(me.peer))),
            broadcast: Broadcast::new(now, config, spec, identity, me.epoch, hash_key),
            guard,
            roster: Roster::new(now, id, me, spec.is_listed),
            directs: Directs::default(),
            sender: Sender::new(id, spec.priority, me.peer, private_id),
            needs_full_poll: false,
        };
        parts.broadcast.set_wall_time(now, Duration::from_millis(clock.unix_ms));
        parts.broadcast.set_rate_limit(now, spec.rate_limit);
        if spec.charter.is_some() {
            enforcement::apply_rules(now, &mut parts, &reports, spec.rate_limit);
        }
        Ok(Self {
            id,
            parent: spec.parent.map(|id| Parent { id, name: spec.instance.clone() }),
            parts,
            state,
            reports,
            loans: Loans::default(),
            events: EventOrder::default(),
            deferred: DeferredActions::default(),
            own_rate_limit: spec.rate_limit,
            bytes_received: 0,
        })
    }

    fn context<'a>(&'a mut self, now: Instant, links: &'a mut Links) -> Context<'a> {
        Context {
            now,
            channel: self.id,
            own_rate_limit: self.own_rate_limit,
            links,
            parts: &mut self.parts,
            loans: &mut self.loans,
            reports: &mut self.reports,
            state: &mut self.state,
            deferred: &mut self.deferred,
        }
    }

    /// Does what the overlay wants done.
    pub fn carry_out(&mut self, now: Instant, links: &mut Links) {
        overlay_actions::carry_out(&mut self.context(now, links));
    }

    fn enforce(&mut self, now: Instant, links: &mut Links) {
        enforcement::enforce(&mut self.context(now, links));
    }

    /// `None` unless the channel is private.
    pub fn private_id(&self) -> Option<&PrivateId> {
        self.parts.sender.private_id.as_ref()
    }

    /// What stands for the channel in the ring.
    pub fn listing(&self) -> ChannelId {
        self.private_id().map_or(self.id, PrivateId::listing)
    }

    /// The visits to the ring that the overlay has asked for since the last call.
    pub fn take_ring_visits(&mut self) -> Vec<Visit> {
        core::mem::take(&mut self.deferred.ring_visits)
    }

    /// Whether a message from `peer` under `tag` is for this member.
    pub fn is_addressed(&self, tag: ChannelId, peer: PeerId, part: &Part) -> bool {
        let Some(private_id) = self.private_id() else { return tag == self.id };
        let me = self.parts.me.peer;
        // An outsider cannot make a tag, so its answer echoes ours.
        private_id.is_tag(tag, peer, me)
            || (receive::is_outsiders_answer(part) && private_id.is_tag(tag, me, peer))
    }

    pub fn set_clock(&mut self, clock: WallClock) {
        self.parts.guard.set_clock(clock);
        self.parts.broadcast.set_wall_time(clock.read_at, Duration::from_millis(clock.unix_ms));
    }

    pub fn set_degree(&mut self, now: Instant, links: &mut Links, degree: usize) {
        self.reports.set_own_degree(degree);
        self.parts.overlay.set_degree(now, degree);
        self.carry_out(now, links);
    }

    /// How many more messages this member may publish, or `None` if there is no limit.
    pub fn floor(&self) -> Option<u64> {
        if self.state.is_excluded() {
            return Some(0);
        }
        match self.parts.guard.limit(self.parts.me) {
            u64::MAX => None,
            limit => Some(limit.saturating_sub(self.parts.broadcast.published())),
        }
    }

    /// Whether `publish` would not be refused for lack of room.
    pub fn is_writable(&self) -> bool {
        self.parts.broadcast.is_writable() || self.floor() == Some(0)
    }

    pub fn publish(&mut self, now: Instant, payload: Bytes) -> Result<u64, PublishError> {
        if let Some(exclusion) = self.state.exclusion {
            return Err(PublishError::Excluded(exclusion));
        }
        if self.floor() == Some(0) {
            return Err(PublishError::NoFloor);
        }
        let result = self.parts.broadcast.publish(now, payload);
        if matches!(result, Err(PublishError::Full(_))) {
            self.events.on_publish_full();
        }
        result
    }

    /// Only a member that may publish without limit has latest values.
    pub fn publish_latest(&mut self, now: Instant, payload: Bytes) -> Result<(), PublishError> {
        if let Some(exclusion) = self.state.exclusion {
            return Err(PublishError::Excluded(exclusion));
        }
        if self.floor().is_some() {
            return Err(PublishError::NoFloor);
        }
        self.parts.broadcast.publish_latest(now, payload)
    }

    pub fn send_to(&mut self, peer: PeerId, payload: Bytes) -> Result<(), PublishError> {
        let link = self.parts.link_to_neighbour(peer);
        let result = self.parts.directs.send(link, payload);
        if let Some(link) = link
            && matches!(result, Err(PublishError::Full(_)))
        {
            self.events.on_direct_full(link);
        }
        self.parts.request_full_poll();
        result
    }

    pub fn is_full_toward(&self, peer: PeerId) -> bool {
        self.parts.link_to_neighbour(peer).is_some_and(|link| self.parts.directs.is_full(link))
    }

    pub fn amend(
        &mut self,
        now: Instant,
        links: &mut Links,
        owner: &Identity,
        terms: Terms,
    ) -> Result<Charter, GuardError> {
        self.parts.guard.advance(now);
        self.check_not_excluded()?;
        let heard = self.parts.broadcast.heard(now);
        let charter = self.parts.guard.amend(now, owner, terms, heard)?;
        self.enforce(now, links);
        Ok(charter)
    }

    pub fn call_guard(
        &mut self,
        now: Instant,
        identity: &Identity,
        links: &mut Links,
        call: GuardCall<'_>,
    ) -> Result<(), GuardError> {
        self.parts.guard.advance(now);
        self.check_not_excluded()?;
        let Parts { guard, broadcast, .. } = &mut self.parts;
        match call {
            GuardCall::Accuse { peer, note } => guard.accuse(now, identity, peer, None, note)?,
            GuardCall::AskForFloor => {
                guard.ask_for(now, identity, Wanted::Floor { published: broadcast.published() })?;
            }
            GuardCall::GiveFloor { moderator, peer, messages } => {
                let last_heard = |origin| broadcast.last_of(origin);
                guard.give_floor(now, moderator, peer, messages, last_heard)?;
            }
        }
        self.enforce(now, links);
        Ok(())
    }

    fn check_not_excluded(&self) -> Result<(), GuardError> {
        match self.state.exclusion {
            Some(exclusion) => Err(GuardError::Excluded(exclusion)),
            None => Ok(()),
        }
    }

    /// Follows the channel that this one is inside.
    pub fn inherit(&mut self, now: Instant, links: &mut Links, updates: &[ParentUpdate]) {
        self.parts.guard.advance(now);
        for update in updates {
            self.parts.guard.inherit(update.clone());
        }
        self.enforce(now, links);
    }

    pub fn handle(
        &mut self,
        now: Instant,
        identity: &Identity,
        links: &mut Links,
        incoming: Incoming,
    ) -> Result<(), Violation> {
        let Incoming { from, part, body, size } = incoming;
        self.bytes_received += size as u64;
        receive::on_message(&mut self.context(now, links), identity, from, part, body)?;
        self.evict_badly_signed(now, identity, links);
        Ok(())
    }

    pub fn on_directory_message(
        &mut self,
        now: Instant,
        links: &mut Links,
        link: LinkId,
        message: ToMember,
    ) {
        receive::on_directory_message(&mut self.context(now, links), link, message);
    }

    pub fn on_link_closed(
        &mut self,
        now: Instant,
        identity: &Identity,
        links: &mut Links,
        closed: ClosedLink,
    ) {
        let ClosedLink { link, has_failed, violation } = closed;
        self.parts.guard.on_link_closed(now, identity, link, violation);
        self.loans.remove(now, links, &mut self.parts, link);
        if let Some(mesh) = &mut self.parts.mesh {
            mesh.on_link_closed(now, link);
        }
        if !self.state.is_excluded() {
            let failure = match violation {
                _ if !has_failed => None,
                Some(_) => Some(Failure::Fault),
                None => Some(Failure::Silence),
            };
            let mut silent_neighbour = None;
            if matches!(failure, Some(Failure::Silence)) {
                let neighbour = self.parts.overlay.neighbours().find(|remote| remote.link == link);
                silent_neighbour = neighbour.map(|remote| remote.peer());
            }
            self.reports.on_link_closed(now, links, link, silent_neighbour);
            self.parts.overlay.on_link_closed(now, link, failure);
            self.carry_out(now, links);
        }
        if violation.is_some() {
            self.enforce(now, links);
        }
    }

    /// Signs what has been published, and gives each link as much as it has room for.
    pub fn fill_links(&mut self, now: Instant, identity: &Identity, links: &mut Links) {
        let Parts { guard, broadcast, .. } = &mut self.parts;
        guard.advance(now);
        if guard.must_sign_succession() && broadcast.has_begun_to_speak() {
            guard.sign_succession(identity, broadcast.heard(now));
            self.enforce(now, links);
        }
        let has_left_mesh = mesh_actions::check_uplink(&mut self.context(now, links));
        if has_left_mesh {
            self.carry_out(now, links);
        }
        SendOrder { now, links, parts: &mut self.parts }.fill_links(identity);
        self.evict_badly_signed(now, identity, links);
    }

    /// A deferred check can fail when a bundle comes, when one is sent, and on a timer.
    fn evict_badly_signed(&mut self, now: Instant, identity: &Identity, links: &mut Links) {
        while let Some(cut) = self.parts.broadcast.take_badly_signed() {
            self.parts.guard.on_bad_signature(now, identity, cut);
            self.enforce(now, links);
        }
    }

    pub fn has_event(&self) -> bool {
        self.events.has_event(&self.parts, &self.reports, &self.state)
    }

    pub fn poll_event(&mut self, now: Instant) -> Option<Event> {
        self.events.poll(now, &mut self.parts, &mut self.reports, &self.state)
    }

    pub fn leave(mut self, now: Instant, identity: &Identity, links: &mut Links) {
        debug!(channel = ?self.id, "leaving a channel");
        self.parts.roster.withdraw(now, identity);
        for (link, message) in self.parts.broadcast.last_digests(now) {
            self.parts.send_control(now, links, link, Part::Relay { message });
        }
        overlay_actions::say_goodbye(&mut self.context(now, links));
    }

    pub fn stats(&self, now: Instant) -> ChannelStats {
        ChannelStats {
            bytes_sent: self.parts.sender.bytes_sent,
            bytes_received: self.bytes_received,
            directs_dropped: self.parts.directs.dropped,
            diameter: self.parts.overlay.diameter.estimate(now),
            ..self.parts.broadcast.stats()
        }
    }

    pub fn deadline(&self) -> Option<Instant> {
        if self.state.is_excluded() {
            return self.parts.broadcast.deadline();
        }
        earliest([
            self.reports.deadline(),
            self.parts.overlay.deadline(),
            self.parts.guard.deadline(),
            self.parts.roster.deadline(),
            self.loans.deadline(),
            self.parts.mesh.as_ref().and_then(|mesh| mesh.deadline()),
            self.parts.broadcast.deadline(),
        ])
    }

    pub fn handle_timeout(&mut self, now: Instant, identity: &Identity, links: &mut Links) {
        let is_due = |deadline: Option<Instant>| deadline.is_some_and(|at| at <= now);
        self.parts.guard.advance(now);
        let better_source =
            self.parts.broadcast.handle_timeout(now, &self.parts.guard, |link| links.inflow(link));
        self.evict_badly_signed(now, identity, links);
        if is_due(self.parts.guard.deadline()) && !self.state.is_excluded() {
            self.parts.guard.handle_timeout(now);
            self.enforce(now, links);
        }
        if self.state.is_excluded() {
            return;
        }
        self.loans.handle_timeout(now, links, &mut self.parts);
        if let Some(mesh) = &mut self.parts.mesh
            && is_due(mesh.deadline())
        {
            mesh.handle_timeout(now);
            self.carry_out(now, links);
        }
        self.reports.handle_timeout(now, links, &self.parts.guard);
        if is_due(self.parts.roster.deadline()) {
            self.parts.roster.handle_timeout(now, identity);
            self.parts.request_full_poll();
        }

        let Parts { overlay, broadcast, .. } = &mut self.parts;
        let is_stranded = broadcast.is_stranded();
        if let Some(stranger) = better_source {
            overlay.bridge(now, stranger);
        }
        if is_stranded {
            debug!(channel = ?self.id, "leaving the neighbours: none will say where to start");
            overlay.leave();
        }
        if is_stranded || better_source.is_some() || is_due(overlay.deadline()) {
            let _span = debug_span!("channel", id = ?self.id).entered();
            let rtt_of = |link| Some(links.remote(link)?.least_rtt);
            overlay.handle_timeout(now, || broadcast.is_settled(), rtt_of);
            self.carry_out(now, links);
        }
        if self.deferred.wants_participant_link {
            self.deferred.wants_participant_link = false;
            self.ask_for_participant_link(now, identity, links);
        }
    }

    fn ask_for_participant_link(&mut self, now: Instant, identity: &Identity, links: &mut Links) {
        let Some(contact) = links.contact() else {
            debug!(channel = ?self.id, "cannot ask for a participant: our address is not known");
            return;
        };
        // A request that is held back for being too frequent is followed by another.
        if let Err(error) =
            self.parts.guard.ask_for(now, identity, Wanted::ParticipantLink { contact })
        {
            debug!(channel = ?self.id, %error, "did not ask for a link to a participant");
        }
        self.parts.request_full_poll();
    }
}
