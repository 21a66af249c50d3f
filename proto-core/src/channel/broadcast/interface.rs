//! [`Broadcast`], which owns the parts of this folder and is all that the rest of a channel sees of them.

use alloc::{boxed::Box, vec::Vec};
use core::time::Duration;

use bytes::Bytes;
use tracing::debug;

use super::{
    control_lane,
    delivery::Delivery,
    dispatch::Dispatch,
    neighbour::{Role, StartsRequest},
    neighbour_index::{NeighbourIndex, indexed},
    offers::Help,
    publish::Publisher,
    receive::{Arrival, Receiver},
    reserve::MAX_RESERVED,
    rights::Rights,
    search::Searches,
    send_cursor::Quota,
    start_positions::{self, StartWait},
    stream::{Stream, sending},
    streams::Streams,
    withholding::{self, WithholdingCheck},
};
use crate::{
    base::{
        contact::Contact,
        identity::{Identity, PeerId},
        ids::Epoch,
        keyed_map::HashKey,
        time::{Instant, earliest},
        token_bucket::Rate,
    },
    link::{Inflow, Lane, Remote},
    model::{
        channel_rules::BroadcastRules, channel_spec::ChannelSpec, config::Config,
        error::PublishError, event::Event, rate_limit::RateLimit, stats::ChannelStats,
    },
    wire::{
        broadcast::BroadcastMessage, bundle::Origin, evidence::Evidence, guard::Cut,
        packet::LinkId, violation::Violation,
    },
};

/// Messages of digests that a leaver sends each neighbour, at most.
const LAST_DIGESTS: usize = 4;
/// How often news of a key's live epoch goes by itself. More waits for that key's next message.
const SUCCESSIONS: Rate = Rate { burst: 4, interval: Duration::from_secs(5) };

/// One member's part in the broadcast of one channel.
pub struct Broadcast {
    /// `None` once we know where each origin starts for us.
    start: Option<StartWait>,
    streams: Streams,
    publisher: Publisher,
    receiver: Receiver,
    delivery: Delivery,
    searches: Searches,
    withholding_check: Option<WithholdingCheck>,
}

impl Broadcast {
    pub fn new(
        now: Instant,
        config: &Config,
        spec: &ChannelSpec,
        identity: &Identity,
        epoch: Epoch,
        hash_key: HashKey,
    ) -> Self {
        let channel = spec.id();
        let ChannelSpec { rules, rule, .. } = *spec;
        let me = Origin { peer: identity.peer_id(), epoch };
        let mut own = Stream::new(now, me, identity.verifier(), rules);
        own.inbox = None;
        let mut streams = Streams::new(config.clone(), hash_key);
        streams.insert(now, own);
        let mut receiver = Receiver::new(channel, rules, rule);
        receiver.defers_checks = spec.defers_checks;
        Self {
            start: Some(StartWait::default()),
            streams,
            publisher: Publisher::new(channel, me, rule),
            receiver,
            delivery: Delivery::default(),
            searches: Searches::new(me),
            withholding_check: None,
        }
    }

    pub fn epoch(&self) -> Epoch {
        self.publisher.me.epoch
    }

    /// Queues a message to be signed, and returns its number.
    pub fn publish(&mut self, now: Instant, payload: Bytes) -> Result<u64, PublishError> {
        self.streams.needs_poll = true;
        self.publisher.outbox.push(self.receiver.clock_check.wall(now), payload)
    }

    pub fn publish_latest(&mut self, now: Instant, payload: Bytes) -> Result<(), PublishError> {
        self.streams.needs_poll = true;
        self.publisher.outbox.set_latest(self.receiver.clock_check.wall(now), payload)
    }

    pub fn is_writable(&self) -> bool {
        !self.publisher.outbox.is_full()
    }

    pub fn published(&self) -> u64 {
        self.publisher.outbox.published
    }

    /// The number of the last of our messages that has [safely left us](super::handed_on).
    pub fn handed_on(&self) -> u64 {
        let header = self.streams.get(self.publisher.me).and_then(|own| own.handed_on.last());
        header.map_or(0, |header| header.completed())
    }

    /// Whether we have published anything, and have a neighbour that has told us where it stands.
    pub fn has_begun_to_speak(&self) -> bool {
        let outbox = &self.publisher.outbox;
        outbox.published + outbox.latest_seq > 0
            && self.streams.neighbours.iter().any(|neighbour| neighbour.is_synced)
    }

    pub fn has_unsigned(&self) -> bool {
        self.publisher.has_unsigned()
    }

    /// Signs what has been published, as far as the neighbours can take it. Returns whether it
    /// signed anything.
    pub fn sign(&mut self, now: Instant, identity: &Identity) -> bool {
        let me = self.publisher.me;
        let has_signed = self.publisher.sign(now, identity, &mut self.streams);
        if has_signed && self.streams.conflicts.on_fresh(now, me) {
            self.report_conflict(me.peer);
        }
        has_signed
    }

    pub fn stats(&self) -> ChannelStats {
        ChannelStats {
            origins: self.streams.count(),
            log_bytes: self.log_bytes(),
            ..self.receiver.stats
        }
    }

    pub fn set_rules(&mut self, now: Instant, rules: BroadcastRules) {
        if self.receiver.rules != rules {
            self.receiver.rules = rules;
            self.streams.update_all(now, |stream| stream.set_rules(rules));
        }
    }

    pub fn set_wall_time(&mut self, now: Instant, wall: Duration) {
        if let Some(old) = self.receiver.clock_check.set(now, wall) {
            self.streams.update_all(now, |stream| stream.held_back.for_clock.shift(old, wall));
        }
    }

    pub fn set_rate_limit(&mut self, now: Instant, rate_limit: Option<RateLimit>) {
        if rate_limit.is_some() != self.receiver.rate_limit.is_some() {
            self.streams.update_all(now, |stream| stream.is_rate_limited = rate_limit.is_some());
        }
        self.publisher.outbox.rate_limit = rate_limit;
        self.receiver.rate_limit = rate_limit;
        self.streams.needs_poll = true;
    }

    /// Follows a change in what `peer`, or anyone, may publish.
    pub fn on_rights_changed(&mut self, now: Instant, peer: Option<PeerId>, rights: &dyn Rights) {
        let set_rights = |stream: &mut Stream| stream.set_rights(rights);
        match peer {
            Some(peer) => self.streams.update_epochs_of(now, peer, set_rights),
            None => self.streams.update_all(now, set_rights),
        }
        self.receiver.refused.ask_again(now, &mut self.streams, rights);
    }

    /// Follows a change of `peer`'s live epoch.
    pub fn on_succession(&mut self, now: Instant, peer: PeerId, rights: &dyn Rights) {
        self.on_rights_changed(now, Some(peer), rights);
        let account = self.streams.key_usage.get_mut(peer);
        let is_urgent = account.is_some_and(|account| account.successions.take(now, SUCCESSIONS));
        for origin in self.streams.epochs_of(peer) {
            if self.last_of(origin) > rights.limit(origin) {
                self.report_conflict(peer);
            }
            // The news goes ahead of a digest, and so reaches the neighbours that have had
            // everything.
            self.streams.update(now, origin, |stream| {
                if is_urgent && rights.limit(origin) > 0 {
                    for cursor in &mut stream.send_cursors {
                        cursor.owes_digest = true;
                    }
                }
            });
        }
    }

    pub fn is_muted(&self, peer: PeerId) -> bool {
        self.streams.muted.contains(&peer)
    }

    pub fn set_muted(&mut self, now: Instant, peer: PeerId, is_muted: bool) {
        if is_muted {
            self.streams.muted.insert(peer);
        } else {
            self.streams.muted.remove(&peer);
        }
        let neighbour = self.streams.neighbour_with_key(peer);
        self.streams.update_epochs_of(now, peer, |stream| {
            let cursor_to_origin = neighbour.map(|neighbour| &stream.send_cursors[neighbour]);
            let is_on = is_muted && !stream.is_own();
            stream.mute.set(now, is_on, &stream.send_cursors, cursor_to_origin);
        });
    }

    /// Has the next `on_rights_changed` ask for an origin whose first bundles may have been dropped.
    pub fn ask_again_for(&mut self, origin: Origin) {
        if self.streams.get(origin).is_none() {
            for neighbour in &mut self.streams.neighbours {
                neighbour.unknown.put_off(origin);
            }
        }
    }

    pub fn has_evidence(&self) -> bool {
        !self.receiver.evidence.is_empty()
    }

    pub fn take_evidence(&mut self) -> impl Iterator<Item = Box<Evidence>> + use<> {
        core::mem::take(&mut self.receiver.evidence).into_iter()
    }

    /// An origin whose deferred check has failed, with the last of its messages that is covered.
    pub fn take_badly_signed(&mut self) -> Option<Cut> {
        self.streams.badly_signed.pop()
    }

    /// The number of the last whole message that we have of `origin`.
    pub fn last_of(&self, origin: Origin) -> u64 {
        let head = self.streams.get(origin).and_then(|stream| stream.log.head());
        head.map_or(0, |head| head.completed())
    }

    /// Since when the log has held a whole message of those that `gap` names.
    #[cfg(feature = "internals")]
    pub fn held_since(&self, gap: &crate::model::event::Gap) -> Option<Instant> {
        let log = &self.streams.get(Origin { peer: gap.origin, epoch: gap.epoch })?.log;
        let first_whole = log.base().map_or(1, |base| base.untouched()).max(gap.first);
        let mut entries = (log.floor()..log.next()).filter_map(|index| log.get(index));
        let entry = entries.find(|entry| entry.header.completed() >= first_whole)?;
        if first_whole <= gap.last { Some(entry.arrived) } else { None }
    }

    #[cfg(feature = "internals")]
    pub fn awaits_rest(&self) -> bool {
        self.streams.iter().any(|stream| stream.awaited_message().is_some())
    }

    /// The last whole message of every origin, from the most recently active.
    pub fn heard(&self, now: Instant) -> Vec<Cut> {
        let mut streams: Vec<_> = self.streams.iter().collect();
        streams.sort_by_key(|stream| stream.silence(now));
        let origins = streams.iter().map(|stream| stream.origin);
        origins.map(|origin| Cut { origin, through: self.last_of(origin) }).collect()
    }

    pub fn set_founder(&mut self) {
        if let Some(start) = &mut self.start {
            start.is_founder = true;
        }
    }

    pub fn is_started(&self) -> bool {
        self.start.is_none()
    }

    /// Whether no neighbour will tell us where to start.
    pub fn is_stranded(&self) -> bool {
        self.start.as_ref().is_some_and(StartWait::is_stranded)
    }

    /// Whether every neighbour can supply whatever we lack.
    pub fn is_settled(&self) -> bool {
        self.streams.neighbours.iter().all(|neighbour| neighbour.is_synced)
            && self.streams.iter().all(|stream| stream.offers.is_empty())
    }

    /// A member that is no neighbour, and holds bundles that we lack.
    pub fn take_holder(&mut self) -> Option<Contact> {
        self.searches.take_holder()
    }

    /// Whether we exchange bundles with `peer`, as a neighbour or by a loan.
    pub fn has_neighbour(&self, peer: PeerId) -> bool {
        self.streams.neighbour_with_key(peer).is_some()
    }

    /// Whether the member on `link` may be able to get us past a place where we are stuck.
    pub fn is_of_use(&self, link: LinkId) -> bool {
        let Some(neighbour) = self.streams.neighbour_on(link) else { return false };
        let is_synced = self.streams.neighbours[neighbour].is_synced;
        let mut stuck = self.streams.iter().filter(|stream| stream.gap.is_stuck());
        stuck
            .any(|stream| !is_synced || stream.send_cursors[neighbour].has.next > stream.log.next())
    }

    /// The most that the member on `link` can do for us, wherever we are stuck.
    pub fn help_from(&self, link: LinkId) -> Help {
        let Some(neighbour) = self.streams.neighbour_on(link) else { return Help::Nothing };
        if !self.streams.neighbours[neighbour].is_synced {
            return Help::MaySupply;
        }
        let ahead = self.streams.iter().filter(|stream| {
            stream.gap.is_stuck() && stream.send_cursors[neighbour].has.next > stream.log.next()
        });
        ahead.map(|stream| stream.offers.help_from(neighbour)).max().unwrap_or(Help::Nothing)
    }

    /// Notes that `peer` has left the channel, and so will not finish a message that it had begun.
    pub fn on_left(&mut self, now: Instant, peer: PeerId) {
        self.streams.update_epochs_of(now, peer, |stream| {
            if let Some(seq) = stream.log.unfinished() {
                stream.on_abandoned(seq);
            }
        });
    }

    pub fn attach(&mut self, now: Instant, remote: Remote, role: Role) {
        debug!(peer = ?remote.peer(), ?role, "broadcast has a new neighbour");
        self.streams.add_neighbour(now, remote, role);
        start_positions::pursue(now, &mut self.start, &mut self.streams);
    }

    pub fn detach(&mut self, now: Instant, link: LinkId) {
        let Some(neighbour) = self.streams.neighbour_on(link) else { return };
        debug!(peer = ?self.streams.neighbours[neighbour].remote.peer(), "broadcast lost a neighbour");
        self.streams.remove_neighbour(now, neighbour);
        self.searches.on_neighbour_lost(now, &mut self.streams, link);
        self.streams.needs_poll = true;
        start_positions::pursue(now, &mut self.start, &mut self.streams);
    }

    /// The link of the neighbour at `index`. Neighbours are numbered from 0, with no holes.
    pub fn link(&self, index: usize) -> Option<LinkId> {
        self.streams.neighbours.get(index).map(|neighbour| neighbour.remote.link)
    }

    /// Takes a message from a link. Returns the hop count, if it was a new bundle or latest value.
    pub fn handle(
        &mut self,
        now: Instant,
        sender: Remote,
        message: BroadcastMessage,
        body: Bytes,
        rights: &dyn Rights,
    ) -> Result<Option<u8>, Violation> {
        if let BroadcastMessage::Shown { digests } = &message
            && let Some(check) = &mut self.withholding_check
            && check.stranger.link == sender.link
        {
            check.on_answer(now, digests);
        }
        // What a former neighbour had already sent is no fault.
        let Some(neighbour) = self.streams.neighbour_on(sender.link) else { return Ok(None) };
        let is_data =
            matches!(message, BroadcastMessage::Bundle { .. } | BroadcastMessage::Latest { .. });
        let mut dispatch = Dispatch {
            arrival: Arrival { now, sender: neighbour, rights, is_start: self.start.is_some() },
            remote: sender,
            start: &mut self.start,
            streams: &mut self.streams,
            receiver: &mut self.receiver,
            searches: &mut self.searches,
        };
        dispatch.handle(message, body)?;
        // Data changes only its stream, which says for itself whether there is something to send.
        if !is_data || self.streams.neighbours[neighbour].has_message() {
            self.streams.needs_poll = true;
        }
        Ok(self.receiver.most_hops.take())
    }

    /// Whether there may be something to sign or send.
    pub fn needs_poll(&self) -> bool {
        self.streams.needs_poll
    }

    pub fn set_needs_poll(&mut self, needs_poll: bool) {
        self.streams.needs_poll = needs_poll;
    }

    /// Whether `poll_message` may have something for the neighbour at `index` on `lane`.
    pub fn has_message(&self, index: usize, lane: Lane) -> bool {
        let neighbour = &self.streams.neighbours[index];
        (lane == Lane::Control && neighbour.has_message()) || !neighbour.turns[lane].is_empty()
    }

    /// What the neighbour at `index` should be sent next on `lane`.
    pub fn poll_message(
        &mut self,
        now: Instant,
        index: usize,
        lane: Lane,
    ) -> Option<(BroadcastMessage, Bytes)> {
        let to = NeighbourIndex(index);
        if lane == Lane::Control {
            return self.poll_control(now, to).map(|message| (message, Bytes::new()));
        }
        let neighbour = &self.streams.neighbours[to];
        let mut quota = Quota {
            may_reserve: neighbour.reserved < MAX_RESERVED,
            resending: neighbour.resending,
        };
        let take = |stream: &mut Stream| sending::take_data(now, stream, to, lane, &mut quota);
        let message = self.streams.take_turn(now, to, lane, take);
        self.streams.neighbours[to].resending = quota.resending;
        message
    }

    fn poll_control(&mut self, now: Instant, to: NeighbourIndex) -> Option<BroadcastMessage> {
        let neighbour = &mut self.streams.neighbours[to];
        if let Some(message) = neighbour.queued.pop_front() {
            return Some(message);
        }
        if self.start.is_none() {
            return control_lane::poll_message(now, &mut self.streams, to);
        }
        if neighbour.starts_request != StartsRequest::Due {
            return None;
        }
        neighbour.starts_request = StartsRequest::Sent;
        Some(BroadcastMessage::AskStarts)
    }

    /// Starts to check our neighbours against `stranger`, and returns the question for it.
    pub fn compare_with(&mut self, now: Instant, stranger: Remote) -> Option<BroadcastMessage> {
        if self.withholding_check.is_some() || !self.is_started() {
            return None;
        }
        self.withholding_check = Some(WithholdingCheck::new(now, stranger));
        Some(BroadcastMessage::Compare)
    }

    /// The answer to a stranger's `Compare`.
    pub fn show(&self, now: Instant) -> BroadcastMessage {
        let digest = |stream| withholding::digest_for_stranger(now, stream);
        BroadcastMessage::Shown { digests: self.streams.recent().map(digest).collect() }
    }

    /// The neighbour that last supplied `peer`'s messages.
    pub fn upstream(&self, peer: PeerId) -> Option<PeerId> {
        let stream = self.streams.streams_of(peer).max_by_key(|stream| stream.last_active.at)?;
        let (_, supplier) = indexed(&self.streams.neighbours)
            .find(|(index, _)| stream.sources.is_supplier(*index))?;
        Some(supplier.remote.peer())
    }

    pub fn report_conflict(&mut self, peer: PeerId) {
        self.receiver.report_conflict(peer);
    }

    /// Whether `poll_event` may have something.
    pub fn has_event(&self) -> bool {
        self.delivery.has_event(&self.receiver, &self.streams)
    }

    /// The next message of the bundle that is being read, which costs next to nothing.
    pub fn poll_batch(&mut self) -> Option<Event> {
        self.delivery.poll_batch(&self.receiver.clock_check)
    }

    pub fn poll_event(&mut self, now: Instant) -> Option<Event> {
        self.delivery.poll_event(now, &mut self.receiver, &mut self.streams)
    }

    pub fn log_bytes(&self) -> usize {
        self.streams.cost() as usize
    }

    /// Whether `drop_oldest` would make room.
    pub fn can_drop(&self) -> bool {
        self.streams.can_drop()
    }

    /// What a leaver tells each neighbour, which may be waiting to hear that its messages are
    /// handed on.
    pub fn last_digests(&mut self, now: Instant) -> Vec<(LinkId, BroadcastMessage)> {
        self.streams.hurry_digests(now);
        let mut messages = Vec::new();
        for to in NeighbourIndex::all(self.streams.neighbours.len()) {
            let link = self.streams.neighbours[to].remote.link;
            for _ in 0..LAST_DIGESTS {
                let Some(message) = self.poll_control(now, to) else { break };
                messages.push((link, message));
            }
        }
        messages
    }

    pub fn drop_oldest(&mut self, now: Instant) {
        self.streams.drop_oldest(now);
    }

    pub fn deadline(&self) -> Option<Instant> {
        earliest([
            self.streams.deadline(),
            self.receiver.refused.deadline(),
            self.publisher.outbox.deadline(),
            self.searches.deadline(&self.streams),
            self.start.as_ref().and_then(StartWait::deadline),
            self.withholding_check.as_ref().map(|check| check.due),
        ])
    }

    /// Returns a stranger that has what our neighbours withhold, if one has been found.
    pub fn handle_timeout(
        &mut self,
        now: Instant,
        rights: &dyn Rights,
        inflow: impl Fn(LinkId) -> Option<Inflow>,
    ) -> Option<Remote> {
        if self.deadline().is_none_or(|at| now < at) {
            return None;
        }
        for neighbour in &mut self.streams.neighbours {
            neighbour.set_inflow(inflow(neighbour.remote.link).unwrap_or_default());
        }
        if self.publisher.outbox.handle_timeout(now) {
            self.streams.needs_poll = true;
        }
        self.streams.handle_timeout(now);
        self.searches.handle_timeout(now, &mut self.streams);
        self.receiver.refused.handle_timeout(now, &mut self.streams, rights);
        if self.start.as_ref().and_then(StartWait::deadline).is_some_and(|at| at <= now) {
            start_positions::pursue(now, &mut self.start, &mut self.streams);
        }
        let check = self.withholding_check.take_if(|check| check.due <= now)?;
        if !check.shows_withholding(now, &self.streams, rights) {
            return None;
        }
        debug!(stranger = ?check.stranger.peer(), "a stranger has what our neighbours withhold");
        Some(check.stranger)
    }
}
