//! The node: it owns the links and the channels, and passes values between them.

mod directory;
mod guard;
mod nat;
mod ring;

use alloc::{boxed::Box, vec::Vec};
use core::{fmt, time::Duration};

use bytes::Bytes;
use rand::SeedableRng;

pub use self::ring::RingAccess;
use crate::{
    ChannelId, ChannelSpec, ChannelStats, Config, Contact, Epoch, Event, Identity, Instant,
    JoinError, LinkStats, NatStatus, PeerId, PublishError, RangeError, Rng, Route, Stats, Status,
    SubChannel, Transmit, Violation,
    channel::{MAX_SUB_CHANNELS, check_degree},
    directory::{Asking, Directory},
    link::{Lane, LinkEvent, Links, Obstacle, Remote},
    membership::Membership,
    nat::Nat,
    overlay::Overlay,
    ring::Ring,
    time::earliest,
    wire::{
        codec::DecodeError,
        message::{Envelope, Part},
        stun::is_stun,
    },
};

const MAX_CHANNELS: u64 = 1024;
/// How long a parent channel has to say who is in a sub-channel, before the node founds that.
const LISTING_TIME: Duration = Duration::from_millis(500);

/// One running peer: the whole protocol, with no clock, socket or thread.
///
/// Any call is valid at any time. After calls that give it something, call
/// [`poll_transmit`](Self::poll_transmit) until it returns `None`, and then ask
/// [`poll_timeout`](Self::poll_timeout) when to come back. The [crate's page](crate) has the loop.
pub struct Node {
    config: Config,
    identity: Identity,
    rng: Rng,
    /// The latest time that the caller has given. A clock that runs backwards stands still.
    now: Instant,
    links: Links,
    nat: Nat,
    nat_status: NatStatus,
    ring: Ring,
    asking: Asking,
    directory: Option<Box<Directory>>,
    channels: Vec<Membership>,
    /// Which channel is first at the links, and first with its events, so that none starves.
    first_to_send: usize,
    first_to_report: usize,
}

impl Node {
    /// A node with no channel.
    ///
    /// `seed` becomes the node's session keys. It must be random, secret and never used again,
    /// except in a simulation: the same seed and inputs give the same bytes.
    pub fn new(config: Config, identity: Identity, seed: [u8; 32], now: Instant) -> Self {
        let mut rng = Rng::from_seed(seed);
        let mut links = Links::new(now, config.clone(), &identity, Rng::from_rng(&mut rng));
        let ring = Ring::new(now, &config, identity.clone(), Rng::from_rng(&mut rng));
        let mut nat = Nat::new(now, &config, Rng::from_rng(&mut rng));
        nat.review(now, &mut links);
        let (nat_status, channels, first_to_send, first_to_report) =
            (nat.status(), Vec::new(), 0, 0);
        Self {
            config,
            identity,
            rng,
            now,
            links,
            nat,
            nat_status,
            ring,
            asking: Asking::new(),
            directory: None,
            channels,
            first_to_send,
            first_to_report,
        }
    }

    /// This node's id.
    pub fn peer_id(&self) -> PeerId {
        self.identity.peer_id()
    }

    /// Signs something for an application, which [`PeerId::verify`] checks. A signature holds only for its `purpose`.
    pub fn sign(&self, purpose: &str, message: &[u8]) -> [u8; 64] {
        self.identity.sign(&crate::identity::application_hash(purpose, message))
    }

    /// A seed for an application's own generator, so that a simulation repeats its choices too.
    pub fn random_seed(&mut self) -> [u8; 32] {
        rand::RngExt::random(&mut self.rng)
    }

    /// The time of day at `now`, from the Unix epoch, by what the node was [last told](Self::set_wall_time).
    pub fn wall_time(&self, now: Instant) -> Duration {
        Duration::from_millis(self.ring.wall(now.max(self.now)))
    }

    /// Tells the node the time of day, counted from the Unix epoch. Only the ring, tickets and auctions need it. Call it at
    /// the start and whenever the clock may have been set; calling it often does no harm.
    pub fn set_wall_time(&mut self, now: Instant, wall: Duration) {
        let now = self.advance(now);
        self.ring.set_wall(now, wall);
        self.channels
            .iter_mut()
            .for_each(|channel| channel.guard.set_clock((now, self.ring.wall(now))));
        self.dispatch();
    }

    /// Starts to join a channel, or founds it. It can be published to at once.
    pub fn join(&mut self, now: Instant, mut spec: ChannelSpec) -> Result<ChannelId, JoinError> {
        spec.check()?;
        if self.channel(spec.id()).is_some() {
            return Err(JoinError::AlreadyJoined);
        }
        RangeError::check("the number of channels", self.channels.len() + 1, 1, MAX_CHANNELS)?;
        let (now, rng) = (self.advance(now), Rng::from_rng(&mut self.rng));
        let mut veil = spec.veil();
        if let Some(parent) = spec.parent {
            let parent = self.channel(parent).ok_or(JoinError::NoParent)?;
            let count = parent.roster.own_count() + 1;
            RangeError::check("the number of sub-channels", count, 1, MAX_SUB_CHANNELS as u64)?;
            spec.known_members.extend(parent.roster.contacts_in(&spec.instance));
            veil = veil.or(parent.veil.as_ref().map(|it| it.inner(spec.id())));
        }
        let mut channel =
            Membership::new(self.clock(), &self.config, &self.identity, (&spec, veil), rng)?;
        if let Some(parent) = spec.parent.and_then(|parent| self.channel_mut(parent)) {
            parent.roster.own_sub_channels(now).push(spec.instance.clone());
        }
        let hosts = spec.portal_hosts.iter().map(|&ip| (ip, 0).into());
        let named = spec
            .portals
            .iter()
            .copied()
            .chain(hosts)
            .chain(spec.chosen_directory().map(|it| it.addr));
        self.nat.add_portals(
            now,
            &mut self.links,
            named,
            spec.parent.is_none() && !spec.known_members.is_empty(),
        );
        self.spread_nat_news();
        let guesses = spec
            .portal_hosts
            .iter()
            .filter(|_| spec.secret.is_some())
            .flat_map(|&ip| spec.ports().map(|port| (ip, port).into()));
        spec.portals
            .iter()
            .copied()
            .chain(guesses)
            .for_each(|addr| self.ring.add_portal(now, addr));

        channel.overlay.set_kind(now, self.nat.kind());
        let parent = spec.parent.and_then(|parent| self.status(parent));
        if spec.known_members.is_empty()
            && parent.is_some_and(|it| !matches!(it, Status::Seeking(_)))
        {
            channel.overlay.hold_until(now + LISTING_TIME);
        }
        channel.choose_directory(now, &mut self.links);
        channel.carry_out(now, &mut self.links);
        self.channels.push(channel);
        self.dispatch();
        Ok(spec.id())
    }

    /// Leaves a channel at once, and pairs its neighbours off. Messages that are not yet
    /// [handed on](Self::handed_on) may be lost. Its sub-channels go on, but are no longer listed.
    pub fn leave(&mut self, now: Instant, channel: ChannelId) {
        let now = self.advance(now);
        let Some(channel) = self.channels.extract_if(.., |it| it.id == channel).next() else {
            return;
        };
        if let Some((parent, name)) = &channel.parent
            && let Some(parent) = self.channel_mut(*parent)
        {
            parent.roster.own_sub_channels(now).retain(|other| other != name);
        }
        self.ring.leave(now, channel.listing());
        channel.leave(now, &self.identity, &mut self.links);
        self.dispatch();
    }

    /// Leaves every channel, withdraws every name, and closes each link once its peer has confirmed that or a second has
    /// passed. Keep the node running for as long as it [is closing](Self::is_closing).
    pub fn close(&mut self, now: Instant) {
        let now = self.advance(now);
        self.links.abort_dials();

        for channel in self.channels.drain(..) {
            self.ring.leave(now, channel.listing());
            channel.leave(now, &self.identity, &mut self.links);
        }
        self.asking.close();
        self.ring.close(now);
        self.nat.close(now, &mut self.links);
        self.dispatch();
        self.links.close_all(now);
        self.dispatch();
    }

    /// Whether [`close`](Self::close) is still waiting for a peer.
    pub fn is_closing(&self) -> bool {
        self.links.is_closing()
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
        if let Some(channel) = self.channels.iter_mut().find(|it| it.id == channel) {
            channel.set_degree(now, &mut self.links, degree);
        }
        self.dispatch();
        Ok(())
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
        self.channel_mut(channel).ok_or(PublishError::NotJoined)?.publish(payload.into())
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
        self.channel_mut(channel).ok_or(PublishError::NotJoined)?.publish_latest(payload.into())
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
        self.channel(channel).is_some_and(|it| it.is_full_toward(neighbour))
    }

    /// Whether `publish` has room for a message.
    pub fn is_writable(&self, channel: ChannelId) -> bool {
        self.channel(channel).is_some_and(Membership::is_writable)
    }

    /// The number of the last message published, or 0.
    pub fn published(&self, channel: ChannelId) -> u64 {
        self.channel(channel).map_or(0, |it| it.relay.published())
    }

    /// The number of the last message that is [safely handed on](Event::HandedOn), or 0. To flush,
    /// run the node until this reaches [`published`](Self::published).
    pub fn handed_on(&self, channel: ChannelId) -> u64 {
        self.channel(channel).map_or(0, |it| it.relay.handed_on())
    }

    /// The member's standing, or `None` if it is not in the channel.
    pub fn status(&self, channel: ChannelId) -> Option<Status> {
        self.channel(channel).map(|it| it.status)
    }

    /// The member's neighbours, sorted.
    pub fn neighbours(&self, channel: ChannelId) -> &[PeerId] {
        self.channel(channel).map_or(&[], |it| &it.neighbours)
    }

    /// Members to give to [`ChannelSpec::known_members`] at the next start, likeliest first.
    pub fn known_members(&self, channel: ChannelId) -> Vec<Contact> {
        self.channel(channel).map(|it| it.overlay.known_members()).unwrap_or_default()
    }

    /// The members that are on the [roster](Event::Roster), sorted.
    pub fn roster(&self, channel: ChannelId) -> Vec<PeerId> {
        self.channel(channel).map(|it| it.roster.members()).unwrap_or_default()
    }

    /// The channel's sub-channels, sorted.
    pub fn sub_channels(&self, channel: ChannelId) -> Vec<SubChannel> {
        self.channel(channel).map(|it| it.roster.sub_channels()).unwrap_or_default()
    }

    /// The neighbour that supplied the newest of `origin`'s messages, if it still is one.
    pub fn upstream(&self, channel: ChannelId, origin: PeerId) -> Option<PeerId> {
        self.channel(channel)?.relay.upstream(origin)
    }

    /// The epoch in which this member publishes.
    pub fn epoch(&self, channel: ChannelId) -> Option<Epoch> {
        self.channel(channel).map(|it| it.relay.epoch())
    }

    /// The node's counters.
    pub fn stats(&self) -> Stats {
        self.links.stats()
    }

    /// The state of each open link.
    pub fn link_stats(&self) -> Vec<LinkStats> {
        self.links.link_stats().collect()
    }

    /// A channel's counters.
    pub fn channel_stats(&self, channel: ChannelId) -> Option<ChannelStats> {
        self.channel(channel).map(|it| it.stats(self.now))
    }

    /// Takes one datagram, which it may overwrite. One that is not valid is counted and dropped.
    pub fn handle_datagram(&mut self, now: Instant, route: Route, datagram: &mut [u8]) {
        let now = self.advance(now);
        self.links.stats.datagrams_received += 1;
        self.links.stats.bytes_received += datagram.len() as u64;
        match route.socket {
            _ if is_stun(datagram) => self.on_stun(route, datagram),
            None => self.links.handle_datagram(now, route, datagram),
            Some(_) => self.links.stats.malformed += 1,
        }
        self.dispatch();
    }

    /// Does what is due by `now`. Calling it early or often does no harm.
    pub fn handle_timeout(&mut self, now: Instant) {
        let now = self.advance(now);
        self.links.handle_timeout(now);
        let members = self.channels.iter().flat_map(|channel| channel.overlay.known_members());
        self.nat
            .handle_timeout(now, &mut self.links, || self.ring.contacts().chain(members).collect());
        self.ring.handle_timeout(now, &ring::link_to(&self.links));
        self.asking.handle_timeout(now);
        let clock = self.clock();
        self.directory.iter_mut().for_each(|it| it.handle_timeout(clock, &mut self.links));
        self.channels
            .iter_mut()
            .for_each(|channel| channel.handle_timeout(now, &self.identity, &mut self.links));
        self.dispatch();
    }

    /// Replaces the contents of `buffer` with up to `max_segments` datagrams for one destination.
    pub fn poll_transmit(
        &mut self,
        now: Instant,
        max_segments: usize,
        buffer: &mut Vec<u8>,
    ) -> Option<Transmit> {
        let now = self.advance(now);
        loop {
            let first = self.first_to_send % self.channels.len().max(1);
            let (later, sooner) = self.channels.split_at_mut(first);
            for channel in sooner.iter_mut().chain(later).filter(|it| it.relay.is_stirred()) {
                channel.pump(now, &self.identity, &mut self.links);
            }
            let transmit = self.links.poll_transmit(now, max_segments, buffer);
            self.dispatch();
            if transmit.is_some() || !self.wants_to_transmit() {
                return transmit;
            }
        }
    }

    /// Whether `poll_transmit` may have work to do. A driver that sleeps while others publish and
    /// read events needs waking only if this is true.
    pub fn wants_to_transmit(&self) -> bool {
        self.links.is_stirred() || self.channels.iter().any(|channel| channel.relay.is_stirred())
    }

    /// When to call [`handle_timeout`](Self::handle_timeout).
    pub fn poll_timeout(&self) -> Option<Instant> {
        earliest(self.channels.iter().map(Membership::deadline).chain([
            self.links.deadline(),
            self.nat.deadline(),
            self.ring.deadline(),
            self.asking.deadline(),
            self.directory.as_ref().and_then(|it| it.deadline()),
        ]))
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

    #[cfg(feature = "internals")]
    pub(crate) fn innards(&mut self, channel: ChannelId) -> Option<(&mut Membership, &mut Links)> {
        Some((self.channels.iter_mut().find(|it| it.id == channel)?, &mut self.links))
    }

    fn advance(&mut self, now: Instant) -> Instant {
        self.now = self.now.max(now);
        self.now
    }

    fn channel(&self, id: ChannelId) -> Option<&Membership> {
        self.channels.iter().find(|channel| channel.id == id)
    }

    fn channel_mut(&mut self, id: ChannelId) -> Option<&mut Membership> {
        self.channels.iter_mut().find(|channel| channel.id == id)
    }

    /// Passes on what the links have to say, and keeps the logs within their limit.
    fn dispatch(&mut self) {
        let now = self.now;
        let mut is_quiet = true;
        while let Some(event) = self.links.poll_event().or_else(|| {
            self.spread_nat_news();
            self.serve_ring();
            self.links.poll_event()
        }) {
            is_quiet = false;
            match event {
                LinkEvent::Message(from, bytes) => {
                    if let Err(violation) = self.on_message(from, bytes) {
                        self.links.punish(now, from.link, violation);
                    }
                }
                LinkEvent::Writable => {
                    self.first_to_send = self.first_to_send.wrapping_add(1);
                    self.channels.iter_mut().for_each(|channel| channel.relay.set_stirred(true));
                }
                LinkEvent::Met { remote, seen, is_chosen } => {
                    self.nat.on_met(now, &mut self.links, remote, seen, is_chosen);
                    // The messages behind it may need to know.
                    self.spread_nat_news();
                }
                LinkEvent::Moved(remote) => {
                    self.nat.on_link_changed(now, &mut self.links, remote.link);
                    self.tell_overlays(|it| it.on_moved(now, remote))
                }
                LinkEvent::Closed { link, has_failed, violation } => {
                    self.nat.on_link_changed(now, &mut self.links, link);
                    self.asking.on_link_closed(now, &mut self.links, link);
                    let clock = self.clock();
                    self.directory
                        .iter_mut()
                        .for_each(|it| it.on_link_closed(clock, &mut self.links, link));
                    for channel in &mut self.channels {
                        channel.on_link_closed(
                            now,
                            &self.identity,
                            &mut self.links,
                            link,
                            (has_failed, violation),
                        );
                    }
                }
                LinkEvent::Unreachable(addr, obstacle) => {
                    if obstacle == Obstacle::Ourselves {
                        self.ring.remove_portal(addr);
                    }
                    self.asking.on_unreachable(&self.links, addr);
                    self.channels
                        .iter_mut()
                        .for_each(|it| it.report_unreachable(now, &self.links, addr));
                    self.tell_overlays(|it| it.on_unreachable(now, addr, obstacle));
                }
                LinkEvent::Conflict(peer) => {
                    self.channels
                        .iter_mut()
                        .for_each(|channel| channel.relay.report_conflict(peer));
                }
            }
        }
        if !is_quiet {
            self.trim_logs();
        }
    }

    fn tell_overlays(&mut self, tell: impl Fn(&mut Overlay)) {
        for channel in &mut self.channels {
            tell(&mut channel.overlay);
            channel.carry_out(self.now, &mut self.links);
        }
    }

    fn on_message(&mut self, from: Remote, bytes: Bytes) -> Result<(), Violation> {
        let (now, size) = (self.now, bytes.len());
        let (channel, part, body) = match Envelope::open(bytes) {
            Ok((Envelope::Channel { channel, part }, body)) => (channel, part, body),
            Ok((Envelope::Ring { heading, message }, body)) => {
                self.ring.handle(
                    now,
                    &ring::link_to(&self.links),
                    from.contact,
                    heading,
                    message,
                    body,
                );
                return Ok(());
            }
            Ok((Envelope::Nat { message }, _)) => {
                self.nat.on_message(now, &mut self.links, from, message);
                return Ok(());
            }
            Ok((Envelope::Directory { message }, _)) => {
                self.on_directory_message(from, message, size);
                return Ok(());
            }
            Ok((Envelope::Profile { .. }, _)) | Err(DecodeError::Unknown) => return Ok(()),
            Err(DecodeError::Malformed) => return Err(Violation::Malformed),
        };
        if let Some(channel) =
            self.channels.iter_mut().find(|it| it.is_named(channel, from.peer(), &part))
        {
            channel.handle(now, &mut self.links, from, (part, body, size))?;
            for (id, contact) in core::mem::take(&mut channel.roster.sightings) {
                let is_it = |it: &&mut Membership| {
                    it.parent.as_ref().is_some_and(|(parent, name)| parent.sub_channel(name) == id)
                };
                if let Some(sub_channel) = self.channels.iter_mut().find(is_it) {
                    sub_channel.overlay.introduce(now, contact);
                    sub_channel.carry_out(now, &mut self.links);
                }
            }
        } else if let Part::Overlay { message } = &part
            && let Some(message) = Overlay::answer_as_outsider(message)
        {
            let answer = Envelope::Channel { channel, part: Part::Overlay { message } };
            self.links.send(now, from.link, Lane::Control, answer.seal(Bytes::new()));
        }
        Ok(())
    }

    fn trim_logs(&mut self) {
        let held =
            |channels: &[Membership]| channels.iter().map(|it| it.relay.log_bytes()).sum::<usize>();
        while held(&self.channels) > self.config.node_log_bytes {
            let droppable = self.channels.iter_mut().filter(|it| it.relay.oldest().is_some());
            let Some(channel) = droppable.max_by_key(|it| it.relay.log_bytes()) else { break };
            channel.relay.drop_oldest(self.now);
        }
    }
}

impl fmt::Debug for Node {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Node").field("peer_id", &self.peer_id()).finish_non_exhaustive()
    }
}
