//! The node: it owns the links and the channels, and passes values between them.

mod channels;
mod directory;
mod guard;
mod nat;
mod ring;
mod sub_channels;

use alloc::{boxed::Box, vec::Vec};
use core::{fmt, time::Duration};

use bytes::Bytes;
use rand::SeedableRng;

pub use self::ring::RingAccess;
use crate::{
    base::{
        identity::{Identity, PeerId},
        ids::ChannelId,
        random::Rng,
        route::{Route, Transmit},
        time::{Instant, earliest},
    },
    channel::{Membership, overlay::Overlay},
    directory::{Directory, DirectoryClient},
    link::{Lane, LinkEvent, Links, Obstacle, Remote},
    model::{
        config::Config,
        nat::NatStatus,
        stats::{LinkStats, Stats},
    },
    nat::Nat,
    ring::Ring,
    wire::{
        codec::DecodeError,
        message::{Envelope, Part},
        stun::is_stun,
        violation::Violation,
    },
};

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
    /// The same for publishing alone, which must not hide that the driver has not run.
    publishing_time: Instant,
    links: Links,
    nat: Nat,
    nat_status: NatStatus,
    ring: Ring,
    asking: DirectoryClient,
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
            publishing_time: now,
            links,
            nat,
            nat_status,
            ring,
            asking: DirectoryClient::new(),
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
        self.identity.sign(&crate::base::identity::application_hash(purpose, message))
    }

    /// A seed for an application's own generator, so that a simulation repeats its choices too.
    pub fn random_seed(&mut self) -> [u8; 32] {
        rand::RngExt::random(&mut self.rng)
    }

    /// The time of day at `now`, from the Unix epoch, by what the node was [last told](Self::set_wall_time).
    pub fn wall_time(&self, now: Instant) -> Duration {
        Duration::from_millis(self.ring.wall(now.max(self.now)))
    }

    /// Tells the node the time of day, counted from the Unix epoch. The ring, tickets, rules that
    /// see time and auctions need it, and a jump in it shows that the machine has been suspended. Call it at the start and
    /// whenever the clock may have been set; calling it often does no harm.
    pub fn set_wall_time(&mut self, now: Instant, wall: Duration) {
        let now = self.advance(now);
        // On most systems, the monotonic clock stops during a suspend, and only this one shows it.
        self.links.on_absence(now, wall.saturating_sub(self.wall_time(now)));
        self.ring.set_wall(now, wall);
        let wall_ms = self.ring.wall(now);
        for channel in &mut self.channels {
            channel.guard.set_clock((now, wall_ms));
            channel.broadcast.set_wall_time(now, Duration::from_millis(wall_ms));
        }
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

    /// The node's counters.
    pub fn stats(&self) -> Stats {
        self.links.stats()
    }

    /// The state of each open link.
    pub fn link_stats(&self) -> Vec<LinkStats> {
        self.links.link_stats().collect()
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
        let has_heard = |target, lately| ring::has_heard(&self.links, now, target, lately);
        self.ring.handle_timeout(now, &ring::link_to(&self.links), &has_heard);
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
            for channel in sooner.iter_mut().chain(later).filter(|it| it.broadcast.is_stirred()) {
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
        self.links.is_stirred()
            || self.channels.iter().any(|channel| channel.broadcast.is_stirred())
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

    #[cfg(feature = "internals")]
    pub(crate) fn innards(&mut self, channel: ChannelId) -> Option<(&mut Membership, &mut Links)> {
        Some((self.channels.iter_mut().find(|it| it.id == channel)?, &mut self.links))
    }

    #[cfg(feature = "internals")]
    pub(crate) fn membership(&self, channel: ChannelId) -> Option<&Membership> {
        self.channels.iter().find(|member| member.id == channel)
    }

    fn advance(&mut self, now: Instant) -> Instant {
        // Nearly every call ends at the first test, which costs nothing.
        if now - self.now >= self.config.link_timeout
            && let Some(deadline) = self.links.deadline()
        {
            self.links.on_absence(now, now - deadline);
        }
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
            self.hand_down_rulings();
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
                    self.channels.iter_mut().for_each(Membership::stir);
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
                        .for_each(|channel| channel.broadcast.report_conflict(peer));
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
            Ok((Envelope::Profile { .. } | Envelope::Abilities { .. }, _))
            | Err(DecodeError::Unknown) => return Ok(()),
            Err(DecodeError::Malformed) => return Err(Violation::Malformed),
        };
        let is_named = |member: &Membership| member.is_named(channel, from.peer(), &part);
        if let Some(place) = self.channels.iter().position(is_named) {
            self.admit_through_parent(place, from);
            let message = (part, body, size);
            self.channels[place].handle(now, &self.identity, &mut self.links, from, message)?;
            self.introduce_sightings(place);
        } else if let Part::Overlay { message } = &part
            && let Some(message) = Overlay::answer_as_outsider(message)
        {
            let answer = Envelope::Channel { channel, part: Part::Overlay { message } };
            self.links.send(now, from.link, Lane::Control, answer.seal(Bytes::new()));
        }
        Ok(())
    }

    fn trim_logs(&mut self) {
        let held = |channels: &[Membership]| {
            channels.iter().map(|it| it.broadcast.log_bytes()).sum::<usize>()
        };
        while held(&self.channels) > self.config.node_log_bytes {
            let droppable = self.channels.iter_mut().filter(|it| it.broadcast.can_drop());
            let Some(channel) = droppable.max_by_key(|it| it.broadcast.log_bytes()) else { break };
            channel.broadcast.drop_oldest(self.now);
        }
    }
}

impl fmt::Debug for Node {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Node").field("peer_id", &self.peer_id()).finish_non_exhaustive()
    }
}
