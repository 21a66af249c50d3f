//! The node's calls to join a channel, to publish in it and to read it.

use alloc::vec::Vec;
use core::time::Duration;

use bytes::Bytes;
use rand::SeedableRng;
use tracing::debug;

use super::state::Node;
use crate::{
    base::{
        contact::Contact,
        error::RangeError,
        identity::PeerId,
        ids::{ChannelId, Epoch},
        random::Rng,
        time::Instant,
    },
    channel::Membership,
    model::{
        channel_rules::{MAX_SUB_CHANNELS, check_degree},
        channel_spec::ChannelSpec,
        error::{JoinError, PublishError},
        event::{Event, Status, SubChannel},
        stats::ChannelStats,
    },
};

const MAX_CHANNELS: u64 = 1024;
/// How long a parent channel has to say who is in a sub-channel, before the node founds that.
const LISTING_TIME: Duration = Duration::from_millis(500);

impl Node {
    /// Starts to join a channel, or founds it. It can be published to at once.
    pub fn join(&mut self, now: Instant, mut spec: ChannelSpec) -> Result<ChannelId, JoinError> {
        spec.check()?;
        if self.channel(spec.id()).is_some() {
            return Err(JoinError::AlreadyJoined);
        }
        RangeError::check("the number of channels", self.channels.len() + 1, 1, MAX_CHANNELS)?;
        let now = self.advance(now);
        let rng = Rng::from_rng(&mut self.rng);
        let mut private_id = spec.private_id();
        let mut inherited = Vec::new();
        if let Some(parent) = spec.parent {
            let parent = self.channel(parent).ok_or(JoinError::NoParent)?;
            let count = parent.parts.roster.own_count() + 1;
            RangeError::check("the number of sub-channels", count, 1, MAX_SUB_CHANNELS as u64)?;
            spec.known_members.extend(parent.parts.roster.contacts_in(&spec.instance));
            inherited = parent.parts.guard.snapshot_for_sub_channel();
            if private_id.is_none() {
                private_id = parent.private_id().map(|parents_id| parents_id.inner(spec.id()));
            }
        }
        let clock = self.wall_clock();
        let mut channel = Membership::new(
            clock,
            &self.config,
            &self.identity,
            &spec,
            private_id,
            inherited,
            rng,
        )?;
        debug!(
            channel = ?channel.id,
            portals = spec.portals.len(),
            known_members = spec.known_members.len(),
            "joining a channel"
        );
        if let Some(parent) = spec.parent.and_then(|parent| self.channel_mut(parent)) {
            parent.parts.roster.edit_own_sub_channels(now).push(spec.instance.clone());
        }
        self.add_portals_of(&spec);

        channel.parts.overlay.set_nat_kind(now, self.nat.kind());
        let parents_status = spec.parent.and_then(|parent| self.status(parent));
        let is_in_parent =
            parents_status.is_some_and(|status| !matches!(status, Status::Seeking(_)));
        if is_in_parent && spec.known_members.is_empty() {
            channel.parts.overlay.hold_until(now + LISTING_TIME);
        }
        channel.reports.choose_directory(now, &mut self.links, &channel.parts.guard);
        channel.carry_out(now, &mut self.links);
        self.channels.push(channel);
        self.dispatch();
        Ok(spec.id())
    }

    /// Tells the NAT service and the ring of the addresses that `spec` names.
    fn add_portals_of(&mut self, spec: &ChannelSpec) {
        let now = self.now;
        // Port 0 stands for a host whose port is to be found.
        let hosts = spec.portal_hosts.iter().map(|&ip| (ip, 0).into());
        let directory = spec.chosen_directory().map(|directory| directory.addr);
        let named = spec.portals.iter().copied().chain(hosts).chain(directory);
        let knows_members = spec.parent.is_none() && !spec.known_members.is_empty();
        self.nat.add_portals(now, &mut self.links, named, knows_members);
        self.spread_nat_news();

        for &addr in &spec.portals {
            self.ring.add_portal(now, addr);
        }
        if spec.secret.is_some() {
            for &ip in &spec.portal_hosts {
                for port in spec.ports() {
                    self.ring.add_portal(now, (ip, port).into());
                }
            }
        }
    }

    /// Leaves a channel at once, and pairs its neighbours off. Messages that are not yet
    /// [handed on](Self::handed_on) may be lost. Its sub-channels go on, but are no longer listed.
    pub fn leave(&mut self, now: Instant, channel: ChannelId) {
        let now = self.advance(now);
        let Some(channel) = self.channels.remove(channel) else { return };
        if let Some(parent) = &channel.parent
            && let Some(member) = self.channel_mut(parent.id)
        {
            member.parts.roster.edit_own_sub_channels(now).retain(|name| *name != parent.name);
        }
        self.ring.leave(now, channel.listing());
        channel.leave(now, &self.identity, &mut self.links);
        self.dispatch();
    }

    /// Changes how many neighbours this member keeps. Those that it sheds are paired off.
    pub fn set_degree(
        &mut self,
        now: Instant,
        channel: ChannelId,
        degree: usize,
    ) -> Result<(), RangeError> {
        check_degree(degree)?;
        let now = self.advance(now);
        if let Some((channel, links)) = self.channel_and_links(channel) {
            channel.set_degree(now, links, degree);
        }
        self.dispatch();
        Ok(())
    }

    /// The node, to publish at the time `now`. Where a rule [sees time](crate::Rule::timed_messages), a message or
    /// value otherwise bears the time of the last call that had one.
    pub fn at(&mut self, now: Instant) -> &mut Self {
        self.publishing_time = now;
        self
    }

    /// Queues a message for every other member, and returns its number.
    ///
    /// Whatever is published between two calls of `poll_transmit` shares one signature. While the
    /// member has no neighbour, messages are held. A message has up to
    /// [`MAX_MESSAGE_SIZE`](crate::MAX_MESSAGE_SIZE) bytes.
    pub fn publish(
        &mut self,
        channel: ChannelId,
        payload: impl Into<Bytes>,
    ) -> Result<u64, PublishError> {
        let now = self.publishing_time.max(self.now);
        self.channel_mut(channel).ok_or(PublishError::NotJoined)?.publish(now, payload.into())
    }

    /// Replaces this member's latest value, such as its position.
    ///
    /// A value is signed, sent once, and dropped wherever a newer one overtakes it, so each should
    /// hold the whole state. It has up to [`MAX_LATEST_SIZE`](crate::MAX_LATEST_SIZE) bytes, and is
    /// never refused for lack of room.
    pub fn publish_latest(
        &mut self,
        channel: ChannelId,
        payload: impl Into<Bytes>,
    ) -> Result<(), PublishError> {
        let now = self.publishing_time.max(self.now);
        self.channel_mut(channel)
            .ok_or(PublishError::NotJoined)?
            .publish_latest(now, payload.into())
    }

    /// Queues a message for one neighbour, outside the broadcast.
    ///
    /// Such messages arrive in order for as long as the two stay neighbours. Each has up to
    /// [`MAX_DIRECT_SIZE`](crate::MAX_DIRECT_SIZE) bytes. While the neighbour has 256 KiB unread,
    /// more are refused as [`Full`](PublishError::Full).
    pub fn send_to(
        &mut self,
        channel: ChannelId,
        neighbour: PeerId,
        payload: impl Into<Bytes>,
    ) -> Result<(), PublishError> {
        self.channel_mut(channel).ok_or(PublishError::NotJoined)?.send_to(neighbour, payload.into())
    }

    /// Whether `send_to` would be refused for lack of room.
    pub fn is_full_toward(&self, channel: ChannelId, neighbour: PeerId) -> bool {
        self.channel(channel).is_some_and(|member| member.is_full_toward(neighbour))
    }

    /// Whether `publish` has room for a message.
    pub fn is_writable(&self, channel: ChannelId) -> bool {
        self.channel(channel).is_some_and(Membership::is_writable)
    }

    /// The number of the last message published, or 0.
    pub fn published(&self, channel: ChannelId) -> u64 {
        self.channel(channel).map_or(0, |member| member.parts.broadcast.published())
    }

    /// The number of the last message that is [safely handed on](Event::HandedOn), or 0.
    pub fn handed_on(&self, channel: ChannelId) -> u64 {
        self.channel(channel).map_or(0, |member| member.parts.broadcast.handed_on())
    }

    /// How many of this member's messages are not yet safely handed on, or `None` if it is not in the channel.
    /// To flush, run the node until this is 0.
    pub fn pending(&self, channel: ChannelId) -> Option<u64> {
        self.channel(channel)
            .map(|member| member.parts.broadcast.published() - member.parts.broadcast.handed_on())
    }

    /// The member's standing, or `None` if it is not in the channel.
    pub fn status(&self, channel: ChannelId) -> Option<Status> {
        self.channel(channel).map(|member| member.state.status)
    }

    /// The member's neighbours, sorted.
    pub fn neighbours(&self, channel: ChannelId) -> &[PeerId] {
        self.channel(channel).map_or(&[], |member| &member.state.neighbours)
    }

    /// Members to give to [`ChannelSpec::known_members`] at the next start, likeliest first.
    pub fn known_members(&self, channel: ChannelId) -> Vec<Contact> {
        self.channel(channel).map(|member| member.parts.overlay.known_members()).unwrap_or_default()
    }

    /// The members that are on the [roster](Event::Roster), sorted.
    pub fn roster(&self, channel: ChannelId) -> Vec<PeerId> {
        self.channel(channel).map(|member| member.parts.roster.members()).unwrap_or_default()
    }

    /// The channel's sub-channels, sorted.
    pub fn sub_channels(&self, channel: ChannelId) -> Vec<SubChannel> {
        self.channel(channel).map(|member| member.parts.roster.sub_channels()).unwrap_or_default()
    }

    /// The neighbour that supplied the newest of `origin`'s messages, if it still is one.
    pub fn upstream(&self, channel: ChannelId, origin: PeerId) -> Option<PeerId> {
        self.channel(channel)?.parts.broadcast.upstream(origin)
    }

    /// The epoch in which this member publishes.
    pub fn epoch(&self, channel: ChannelId) -> Option<Epoch> {
        self.channel(channel).map(|member| member.parts.broadcast.epoch())
    }

    /// A channel's counters.
    pub fn channel_stats(&self, channel: ChannelId) -> Option<ChannelStats> {
        self.channel(channel).map(|member| member.stats(self.now))
    }

    /// The next event of any channel.
    ///
    /// Reading is what makes room for more. An application that stops slows the origins for up to
    /// two seconds, and then catches up from the logs or gets a [`Gap`](crate::Gap).
    pub fn poll_event(&mut self) -> Option<(ChannelId, Event)> {
        for _ in 0..self.channels.len() {
            self.first_to_report = (self.first_to_report + 1) % self.channels.len();
            let channel = &mut self.channels[self.first_to_report];
            if let Some(event) = channel.poll_event(self.now) {
                return Some((channel.id, event));
            }
        }
        None
    }

    /// The next event of one channel.
    pub fn poll_channel_event(&mut self, channel: ChannelId) -> Option<Event> {
        let now = self.now;
        self.channel_mut(channel)?.poll_event(now)
    }

    /// Whether a channel may have an event. It has none if this is false.
    pub fn has_event(&self, channel: ChannelId) -> bool {
        self.channel(channel).is_some_and(Membership::has_event)
    }
}
