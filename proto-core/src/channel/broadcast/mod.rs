//! Getting every origin's messages to every member, once and in order.
//!
//! Each epoch of each origin has one log, and each neighbour and the application a cursor into it.
//! Relaying, repair, catching up and a newcomer's start are all moves of a cursor. What to send is
//! worked out only when a link has room, so nothing queues for a slow neighbour.
//!
//! # Why nothing is lost in silence
//!
//! None of these steps needs the origin to speak again.
//!
//! 1. **Each neighbour is shown where we stand.** A new one gets a digest of each stream, or a
//!    checksum that stands for it ([`briefing`], [`reconcile`]). After that, each round of news and
//!    each skip leaves it with our newest bundle or with a digest.
//! 2. **What a neighbour has shown is kept** for as long as it is a neighbour: in the stream's
//!    [`cursor`], or in [`unknown`] until there is a stream.
//! 3. **While a neighbour has shown more than we have, a timer runs.** Each time that it fires, we ask
//!    ([`repair`]), or come a step nearer to a gap ([`gap`]), which takes a bounded time.
//!
//! So a member that is behind a neighbour catches up with it or reports a gap, and by induction so
//! does each member of a connected channel.
//!
//! The same keeps `publish` from waiting for good. An origin signs more whenever one neighbour's
//! cursor is near its newest bundle, and other readers hold it up only briefly ([`back_pressure`]). By the
//! steps above, the cursor of a healthy neighbour always gets there.

mod back_pressure;
mod clock_check;
mod control_lane;
mod ended_epochs;
mod epoch_conflict;
mod epoch_index;
mod evidence;
mod gap;
mod handed_on;
mod held_back;
mod inbox;
mod key_usage;
mod latest_values;
mod log;
mod mute;
mod neighbour;
mod offers;
mod outbox;
mod partial_message;
mod progress;
mod publish;
mod rate_meter;
mod read_cursor;
mod receive;
mod reconciliation;
mod redundancy;
mod repair;
mod reserve;
mod resumed;
mod rights;
mod search;
mod send_cursor;
mod standings;
mod start_positions;
mod stream;
mod streams;
#[cfg(test)]
mod tests;
mod unknown_origins;
mod withholding;

use alloc::{boxed::Box, vec::Vec};
use core::{ops::Bound, time::Duration};

use bytes::Bytes;

use self::{
    epoch_index::PastEpoch,
    neighbour::{Briefing, Neighbour},
    outbox::Outbox,
    read_cursor::{Batch, Reading},
    receive::{Arrival, Receiver},
    reserve::MAX_RESERVED,
    search::Searches,
    send_cursor::Quota,
    start_positions::StartWait,
    stream::Stream,
    streams::Streams,
    withholding::WithholdingCheck,
};
pub use self::{neighbour::Role, rights::Rights};
use crate::{
    base::{
        contact::Contact,
        identity::{Identity, PeerId},
        ids::{ChannelId, Epoch},
        time::{Instant, earliest},
        token_bucket::Rate,
    },
    link::{Inflow, Lane, Remote},
    model::{
        channel_rules::BroadcastRules, config::Config, event::Event, rate_limit::RateLimit,
        rule::Rule, stats::ChannelStats,
    },
    wire::{
        bundle::Origin, evidence::Evidence, guard::Cut, packet::LinkId, relay::RelayMessage,
        violation::Violation,
    },
};

/// Messages of digests that a leaver sends each neighbour, at most.
const LAST_DIGESTS: usize = 4;
/// How often news of a key's live epoch goes by itself. More waits for that key's next message.
const SUCCESSIONS: Rate = Rate { burst: 4, interval: Duration::from_secs(5) };

pub struct Broadcast {
    channel: ChannelId,
    me: Origin,
    /// `None` once we know where each origin starts for us.
    start: Option<StartWait>,
    streams: Streams,
    receiver: Receiver,
    outbox: Outbox,
    /// The rest of the bundle that the application is reading.
    batch: Option<Batch>,
    withholding_check: Option<WithholdingCheck>,
    searches: Searches,
}

impl Broadcast {
    pub fn new(
        now: Instant,
        config: &Config,
        (channel, rules, rule): (ChannelId, BroadcastRules, Option<Rule>),
        (identity, epoch): (&Identity, Epoch),
    ) -> Self {
        let me = Origin { peer: identity.peer_id(), epoch };
        let mut own = Stream::new(now, me, identity.verifier(), rules);
        own.inbox = None;
        let mut streams = Streams::new(config.clone());
        streams.insert(now, own);
        let (start, receiver) = (Some(StartWait::default()), Receiver::new(channel, rules, rule));
        Self {
            channel,
            me,
            start,
            streams,
            receiver,
            outbox: Outbox::new(rule),
            batch: None,
            withholding_check: None,
            searches: Searches::new(me),
        }
    }

    pub fn epoch(&self) -> Epoch {
        self.me.epoch
    }

    pub fn stats(&self) -> ChannelStats {
        ChannelStats {
            origins: self.streams.count(),
            log_bytes: self.log_bytes(),
            ..self.receiver.stats
        }
    }

    pub fn set_rules(&mut self, now: Instant, rules: BroadcastRules) {
        if core::mem::replace(&mut self.receiver.rules, rules) != rules {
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
        self.outbox.rate_limit = rate_limit;
        self.receiver.rate_limit = rate_limit;
        self.streams.needs_poll = true;
    }

    /// Follows a change in what `peer`, or anyone, may publish.
    pub fn relimit(&mut self, now: Instant, peer: Option<PeerId>, rights: &dyn Rights) {
        let origins: Vec<_> = match peer {
            Some(peer) => self.streams.epochs_of(peer).collect(),
            None => self.streams.after(Bound::Unbounded).map(|stream| stream.origin).collect(),
        };
        for origin in origins {
            self.streams.update(now, origin, |stream| stream.set_rights(rights));
        }
        self.receiver.ask_again(now, &mut self.streams, rights);
    }

    /// Follows a change of `peer`'s live epoch.
    pub fn on_succession(&mut self, now: Instant, peer: PeerId, rights: &dyn Rights) {
        self.relimit(now, Some(peer), rights);
        let account = self.streams.key_usage.get_mut(peer);
        let is_urgent = account.is_some_and(|account| account.successions.take(now, SUCCESSIONS));
        for origin in self.streams.epochs_of(peer).collect::<Vec<_>>() {
            if self.last_of(origin) > rights.limit(origin) {
                self.report_conflict(peer);
            }
            // The news goes ahead of a digest, and so reaches the neighbours that have had everything.
            self.streams.update(now, origin, |stream| {
                for cursor in
                    stream.send_cursors.iter_mut().filter(|_| is_urgent && rights.limit(origin) > 0)
                {
                    cursor.owes_digest = true;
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
        let seat =
            self.streams.neighbours.iter().position(|neighbour| neighbour.remote.peer() == peer);
        for origin in self.streams.epochs_of(peer).collect::<Vec<_>>() {
            self.streams.update(now, origin, |stream| {
                let origins = seat.map(|seat| &stream.send_cursors[seat]);
                stream.mute.set(now, is_muted && !stream.is_own(), &stream.send_cursors, origins)
            });
        }
    }

    /// Has the next `relimit` ask for an origin whose first bundles may have been dropped.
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

    /// The number of the last whole message that we have of `origin`.
    pub fn last_of(&self, origin: Origin) -> u64 {
        self.streams.get(origin).and_then(|it| it.log.head()).map_or(0, |head| head.completed())
    }

    /// Since when the log has held a whole message of those that `gap` names.
    #[cfg(feature = "internals")]
    pub fn held_since(&self, gap: &crate::model::event::Gap) -> Option<Instant> {
        let log = &self.streams.get(Origin { peer: gap.origin, epoch: gap.epoch })?.log;
        let first_whole = log.base().map_or(1, |base| base.untouched()).max(gap.first);
        let mut entries = (log.floor()..log.next()).filter_map(|index| log.get(index));
        let entry = entries.find(|entry| entry.header.completed() >= first_whole)?;
        (first_whole <= gap.last).then_some(entry.arrived)
    }

    #[cfg(feature = "internals")]
    pub fn awaits_rest(&self) -> bool {
        self.streams.after(Bound::Unbounded).any(|stream| stream.awaited_message().is_some())
    }

    /// The last whole message of every origin, from the most recently active.
    pub fn heard(&self, now: Instant) -> Vec<Cut> {
        let mut streams: Vec<_> = self.streams.after(Bound::Unbounded).collect();
        streams.sort_by_key(|stream| stream.silence(now));
        streams
            .iter()
            .map(|it| Cut { origin: it.origin, through: self.last_of(it.origin) })
            .collect()
    }

    pub fn set_founder(&mut self) {
        self.start.iter_mut().for_each(|start| start.is_founder = true);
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
            && self.streams.after(Bound::Unbounded).all(|stream| stream.offers.is_empty())
    }

    /// A member that is no neighbour, and holds bundles that we lack.
    pub fn take_holder(&mut self) -> Option<Contact> {
        self.searches.take_holder()
    }

    /// Whether `peer` has a seat, as a neighbour or by a loan.
    pub fn is_seated(&self, peer: PeerId) -> bool {
        self.streams.neighbours.iter().any(|neighbour| neighbour.remote.peer() == peer)
    }

    /// Whether the member on `link` may be able to get us past a place where we are stuck.
    pub fn is_of_use(&self, link: LinkId) -> bool {
        let Some(seat) = self.streams.seat(link) else { return false };
        let mut stuck = self.streams.after(Bound::Unbounded).filter(|stream| stream.gap.is_stuck());
        stuck.any(|stream| {
            !self.streams.neighbours[seat].is_synced
                || stream.send_cursors[seat].has.next > stream.log.next()
        })
    }

    /// Notes that `peer` has left the channel, and so will not finish a message that it had begun.
    pub fn on_left(&mut self, now: Instant, peer: PeerId) {
        for origin in self.streams.epochs_of(peer).collect::<Vec<_>>() {
            self.streams.update(now, origin, |stream| {
                if let Some(seq) = stream.log.unfinished() {
                    stream.on_abandoned(seq);
                }
            });
        }
    }

    pub fn attach(&mut self, now: Instant, remote: Remote, role: Role) {
        self.streams.add_neighbour(now, remote, role);
        self.pursue_start(now);
    }

    pub fn detach(&mut self, now: Instant, link: LinkId) {
        if let Some(seat) = self.streams.seat(link) {
            self.streams.remove_neighbour(now, seat);
            self.searches.on_neighbour_lost(now, &mut self.streams, link);
            self.streams.needs_poll = true;
            self.pursue_start(now);
        }
    }

    /// The link of the neighbour in `seat`. Seats are numbered from 0, with none empty.
    pub fn link(&self, seat: usize) -> Option<LinkId> {
        self.streams.neighbours.get(seat).map(|neighbour| neighbour.remote.link)
    }

    fn pursue_start(&mut self, now: Instant) {
        self.start.take_if(|start| start.is_ours_to_found(&self.streams.neighbours));
        if let Some(start) = &mut self.start {
            start.ask(now, &mut self.streams.neighbours);
            self.streams.needs_poll = true;
        }
    }

    /// Returns the hop count, if the message was a new bundle or latest value.
    pub fn handle(
        &mut self,
        now: Instant,
        sender: Remote,
        (message, body): (RelayMessage, Bytes),
        rights: &dyn Rights,
    ) -> Result<Option<u8>, Violation> {
        if let (RelayMessage::Shown { digests }, Some(withholding_check)) =
            (&message, &mut self.withholding_check)
            && withholding_check.stranger.link == sender.link
        {
            withholding_check.on_answer(now, digests);
        }
        // What a former neighbour had already sent is no fault.
        let Some(seat) = self.streams.seat(sender.link) else { return Ok(None) };
        let Self { streams, receiver, .. } = self;
        let (from, neighbour) = (
            Arrival { now, seat, rights, is_start: self.start.is_some() },
            &mut streams.neighbours[seat],
        );
        match (message, &mut self.start) {
            (RelayMessage::AskStarts, _) => {
                neighbour.on_asked_for_starts();
                self.pursue_start(now);
            }
            (RelayMessage::Ready, _) if neighbour.briefing == Briefing::Unwanted => {
                neighbour.briefing = Briefing::Wanted;
            }
            (RelayMessage::Starts { starts, last }, Some(start)) => {
                receiver.on_starts(streams, from, starts)?;
                start.on_progress(now);
                self.start.take_if(|_| last);
            }
            (RelayMessage::Records { records }, Some(start))
                if neighbour.asked_for_starts.is_some() =>
            {
                for record in records {
                    if streams.epoch_index.get(record.epoch).is_none() {
                        streams
                            .epoch_index
                            .add_record(PastEpoch { record, is_inherited: true }, true);
                    }
                }
                start.on_progress(now);
            }
            (RelayMessage::Search { search }, _) => {
                self.searches.on_search(now, streams, seat, search)?
            }
            (RelayMessage::Found { found }, _) => {
                self.searches.on_found(now, streams, sender, found)
            }
            (RelayMessage::Searched { id, is_complete }, _) => {
                self.searches.on_searched(now, streams, sender.link, id, is_complete)
            }
            (RelayMessage::Ready | RelayMessage::Starts { .. }, _) | (_, Some(_)) => {}
            (RelayMessage::Compare | RelayMessage::Shown { .. } | RelayMessage::Loan { .. }, _) => {
            }
            (RelayMessage::Checksums { checksums }, None) => {
                ended_epochs::on_checksums(now, streams, seat, &checksums)
            }
            (RelayMessage::Records { records }, None) => {
                ended_epochs::on_records(streams, seat, &records)
            }
            (RelayMessage::AskAbout { epochs }, None) => {
                for epoch in epochs {
                    ended_epochs::on_question(now, streams, seat, epoch);
                }
            }
            (RelayMessage::Abandoned { origin, seq }, None) => {
                streams.update(now, origin, |stream| stream.on_abandoned(seq));
            }
            (RelayMessage::Digests { digests, complete }, None) => {
                digests.iter().for_each(|digest| receiver.on_digest(streams, from, digest));
                if complete && !core::mem::replace(&mut streams.neighbours[seat].is_synced, true) {
                    streams.update_all(now, |_| ());
                }
            }
            (RelayMessage::Bundle { hops, header }, None) => {
                receiver.on_bundle(streams, from, hops, header, body)?;
            }
            (RelayMessage::Header { header }, None) => receiver.on_header(streams, from, header)?,
            (RelayMessage::Skip { header }, None) => receiver.on_skip(streams, from, header)?,
            (RelayMessage::Latest { hops, header, signature }, None) => {
                receiver.on_latest(streams, from, hops, (header, signature), body)?;
            }
        }
        self.streams.needs_poll = true;
        Ok(self.receiver.most_hops.take())
    }

    /// Whether there may be something to sign or send.
    pub fn is_stirred(&self) -> bool {
        self.streams.needs_poll
    }

    pub fn set_stirred(&mut self, needs_poll: bool) {
        self.streams.needs_poll = needs_poll;
    }

    /// Whether `poll_message` may have something for `seat` on `lane`.
    pub fn has_message(&self, seat: usize, lane: Lane) -> bool {
        let neighbour = &self.streams.neighbours[seat];
        (lane == Lane::Control && neighbour.has_message())
            || !neighbour.turns[lane as usize].is_empty()
    }

    /// What the neighbour in `seat` should be sent next on `lane`.
    pub fn poll_message(
        &mut self,
        now: Instant,
        seat: usize,
        lane: Lane,
    ) -> Option<(RelayMessage, Bytes)> {
        if lane == Lane::Control {
            return self.poll_control(now, seat).map(|message| (message, Bytes::new()));
        }
        let Neighbour { reserved, resending, .. } = self.streams.neighbours[seat];
        let mut quota = Quota { may_reserve: reserved < MAX_RESERVED, resending };
        let take = |stream: &mut Stream| stream.take_data(now, seat, lane, &mut quota);
        let message = self.streams.take_turn(now, seat, lane, take);
        self.streams.neighbours[seat].resending = quota.resending;
        message
    }

    fn poll_control(&mut self, now: Instant, seat: usize) -> Option<RelayMessage> {
        let neighbour = &mut self.streams.neighbours[seat];
        if let Some(message) = neighbour.queued.pop_front() {
            return Some(message);
        }
        if self.start.is_some() {
            let asked = neighbour.asked_for_starts.as_mut()?;
            return (!core::mem::replace(asked, true)).then_some(RelayMessage::AskStarts);
        }
        control_lane::poll_message(now, &mut self.streams, seat)
    }

    /// Starts to check our neighbours against `stranger`, and returns the question for it.
    pub fn compare_with(&mut self, now: Instant, stranger: Remote) -> Option<RelayMessage> {
        let is_free = self.withholding_check.is_none() && self.is_started();
        is_free
            .then(|| self.withholding_check = Some(WithholdingCheck::new(now, stranger)))
            .map(|()| RelayMessage::Compare)
    }

    /// The answer to that question.
    pub fn show(&self) -> RelayMessage {
        RelayMessage::Shown { digests: self.streams.recent().map(Stream::digest).collect() }
    }

    /// The neighbour that last supplied `peer`'s messages.
    pub fn upstream(&self, peer: PeerId) -> Option<PeerId> {
        let epochs = self.streams.epochs_of(peer).filter_map(|origin| self.streams.get(origin));
        let stream = epochs.max_by_key(|stream| stream.active.0)?;
        let mut neighbours = self.streams.neighbours.iter().enumerate();
        neighbours
            .find(|(seat, _)| stream.sources.is_supplier(*seat))
            .map(|(_, it)| it.remote.peer())
    }

    pub fn report_conflict(&mut self, peer: PeerId) {
        self.receiver.report_conflict(peer);
    }

    /// Whether `poll_event` may have something.
    pub fn has_event(&self) -> bool {
        let has_notice = !self.receiver.conflicts.is_empty() || self.receiver.refused.is_some();
        self.batch.is_some()
            || has_notice
            || self.receiver.clock_check.has_event()
            || self.streams.is_readable()
    }

    /// The next message of the bundle that is being read, which costs next to nothing.
    pub fn poll_batch(&mut self) -> Option<Event> {
        let message = self.batch.as_mut()?.next();
        self.batch.take_if(|batch| batch.is_empty());
        let mut event = Event::Message(message?);
        self.receiver.clock_check.unstamp(&mut event);
        Some(event)
    }

    pub fn poll_event(&mut self, now: Instant) -> Option<Event> {
        let notice = self
            .poll_batch()
            .or_else(|| self.receiver.conflicts.pop_first().map(Event::Conflict))
            .or_else(|| self.receiver.refused.take().map(Event::OriginRefused))
            .or_else(|| self.receiver.clock_check.poll_event());
        if notice.is_some() {
            return notice;
        }
        match self.streams.read(now)? {
            Reading::One(mut event) => {
                self.receiver.clock_check.unstamp(&mut event);
                Some(event)
            }
            Reading::Many(batch) => {
                self.batch = Some(batch);
                self.poll_batch()
            }
        }
    }

    pub fn log_bytes(&self) -> usize {
        self.streams.cost() as usize
    }

    /// Whether `drop_oldest` would make room.
    pub fn can_drop(&self) -> bool {
        self.streams.can_drop()
    }

    /// What a leaver tells each neighbour, which may be waiting to hear that its messages are handed on.
    pub fn last_digests(&mut self, now: Instant) -> Vec<(LinkId, RelayMessage)> {
        self.streams.hurry_digests(now);
        let mut messages = Vec::new();
        for seat in 0..self.streams.neighbours.len() {
            let Some(link) = self.link(seat) else { break };
            let due = core::iter::from_fn(|| self.poll_control(now, seat));
            messages.extend(due.take(LAST_DIGESTS).map(|message| (link, message)));
        }
        messages
    }

    pub fn drop_oldest(&mut self, now: Instant) {
        self.streams.drop_oldest(now);
    }

    pub fn deadline(&self) -> Option<Instant> {
        let (start, withholding_check) = (self.start.as_ref(), self.withholding_check.as_ref());
        earliest([
            self.streams.deadline(),
            self.receiver.deadline(),
            self.outbox.deadline(),
            self.searches.deadline(&self.streams),
            start.and_then(StartWait::deadline),
            withholding_check.map(|it| it.due),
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
        self.streams.needs_poll |= self.outbox.handle_timeout(now);
        self.streams.handle_timeout(now);
        self.searches.handle_timeout(now, &mut self.streams);
        self.receiver.handle_timeout(now, &mut self.streams, rights);
        if self.start.as_ref().and_then(StartWait::deadline).is_some_and(|at| at <= now) {
            self.pursue_start(now);
        }
        let withholding_check =
            self.withholding_check.take_if(|withholding_check| withholding_check.due <= now)?;
        withholding_check
            .shows_withholding(now, &self.streams, rights)
            .then_some(withholding_check.stranger)
    }
}
