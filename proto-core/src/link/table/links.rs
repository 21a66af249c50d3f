//! The state of the link table, and what opens, uses and closes a link.

use alloc::{
    collections::{BTreeMap, VecDeque},
    vec::Vec,
};
use core::{net::SocketAddr, time::Duration};

use bytes::Bytes;
use rand::RngExt;
use tracing::debug;

use crate::{
    base::{
        contact::Contact,
        deadlines::Deadlines,
        identity::{Identity, PeerId},
        keyed_map::HashKey,
        random::Rng,
        route::Route,
        time::Instant,
    },
    link::{
        amplification::AmplificationLimit,
        arrival::Arrival,
        bulk_streams::StreamKey,
        dial::Dial,
        event::{LinkEvent, Obstacle},
        failure::End,
        lane::{Inflow, Lane, Queue},
        listener::Listener,
        noise::LocalKeys,
        open_links::{Link, OpenLinks, Room},
        peers::{KeyCheck, Peers},
        remote::Remote,
        session::Session,
        unpaced_queue::UnpacedQueue,
        way::Way,
    },
    model::{
        channel_rules::Priority,
        config::Config,
        ranking::Candidate,
        stats::{LinkStats, Stats},
    },
    wire::{
        abilities::Abilities,
        frame::{CloseReason, Frame},
        message::{Encoded, Envelope},
        nat::Profile,
        packet::LinkId,
        violation::Violation,
    },
};

/// A peer that lets this much control data pile up is not reading it, and loses its link.
const MAX_CONTROL_BACKLOG: usize = 128 << 10;
/// With more than this waiting on the bulk lane, a link is backed up.
const BULK_BACKED_UP: usize = 4 << 20;
/// A link whose round trip has grown by more than this is lagging.
const LONG_QUEUE: Duration = Duration::from_millis(60);
/// How long a node that is closing waits for its goodbyes to be acknowledged.
const CLOSING_TIME: Duration = Duration::from_secs(1);

pub struct Links {
    pub(super) config: Config,
    pub(super) local: LocalKeys,
    pub(super) rng: Rng,
    pub(super) started: Instant,
    /// What we tell peers of ourselves, but for the uptime.
    pub(super) profile: Profile,
    /// Limits what is sent to addresses that have never answered.
    pub amplification: AmplificationLimit,
    pub(super) listener: Listener,
    pub(super) dials: BTreeMap<LinkId, Dial>,
    pub(super) open: OpenLinks,
    pub(super) peers: Peers,
    /// For dials and open links alike.
    pub(super) timers: Deadlines<LinkId>,
    pub(super) unpaced: UnpacedQueue,
    /// Kept between packets for its allocation.
    pub(super) arrivals: Vec<Arrival>,
    pub(super) events: VecDeque<LinkEvent>,
    /// While the node is closing: when it stops waiting for peers.
    pub(super) closing: Option<Instant>,
    pub stats: Stats,
}

impl Links {
    pub fn new(now: Instant, config: Config, identity: &Identity, mut rng: Rng) -> Self {
        Self {
            unpaced: UnpacedQueue::new(&config),
            config,
            local: LocalKeys::new(identity, &mut rng),
            listener: Listener::new(&mut rng),
            open: OpenLinks::new(HashKey::derived_from(&rng)),
            rng,
            started: now,
            profile: Profile::default(),
            amplification: AmplificationLimit::new(),
            dials: BTreeMap::new(),
            peers: Peers::default(),
            timers: Deadlines::new(),
            arrivals: Vec::new(),
            events: VecDeque::new(),
            closing: None,
            stats: Stats::default(),
        }
    }

    pub fn stats(&self) -> Stats {
        Stats { links: self.open.count(), ..self.stats }
    }

    pub fn link_stats(&self) -> impl Iterator<Item = LinkStats> {
        self.open.iter().map(|(_, session)| session.stats())
    }

    pub fn remote(&self, id: LinkId) -> Option<Remote> {
        self.open.get(id).map(|session| session.remote(id))
    }

    pub fn inflow(&self, id: LinkId) -> Option<Inflow> {
        self.open.get(id).map(Session::inflow)
    }

    /// The newest open link to `peer`.
    pub fn find(&self, peer: PeerId) -> Option<Remote> {
        self.peers.links(peer).find_map(|id| self.remote(id))
    }

    /// Whether a packet has come from `peer` within `lately`, or within two round trips if that is
    /// longer.
    pub fn has_heard(&self, now: Instant, peer: PeerId, lately: Duration) -> bool {
        let mut sessions = self.peers.links(peer).filter_map(|id| self.open.get(id));
        sessions.any(|session| session.has_heard(now, lately))
    }

    /// As `has_heard`, of whoever is at `addr`.
    pub fn has_heard_at(&self, now: Instant, addr: SocketAddr, lately: Duration) -> bool {
        self.open.at(addr).is_some_and(|(_, session)| session.has_heard(now, lately))
    }

    /// The reachable peers that have been heard from directly within `lately`.
    pub fn reachable(&self, now: Instant, lately: Duration) -> impl Iterator<Item = Remote> {
        let is_wanted = move |session: &Session| {
            now - session.liveness.last_heard < lately
                && session.profile.latest.is_reachable
                && session.path.way.is_direct()
        };
        self.open
            .iter()
            .filter(move |(_, session)| is_wanted(session))
            .map(|(id, session)| session.remote(id))
    }

    /// The peer as a candidate for ranking, with its uptime brought up to `now`.
    pub fn candidate(&self, now: Instant, id: LinkId) -> Option<Candidate> {
        let session = self.open.get(id)?;
        Some(Remote { traits: session.profile.traits(now), ..session.remote(id) }.candidate())
    }

    /// Whether so much is waiting that what can be done without should be.
    pub fn is_backed_up(&self, id: LinkId, lane: Lane) -> bool {
        let limit = if lane == Lane::Bulk { BULK_BACKED_UP } else { MAX_CONTROL_BACKLOG / 2 };
        match self.open.get(id) {
            Some(session) => session.outbound.backlog(lane) > limit,
            None => self.dials.get(&id).is_some_and(|dial| dial.backlog(lane) > limit),
        }
    }

    /// Whether a link has yet to send realtime data that it was given, or its packets wait in a long queue.
    pub fn is_lagging(&self, id: LinkId) -> bool {
        self.open.get(id).is_some_and(|session| {
            let Remote { rtt, least_rtt, .. } = session.remote(id);
            session.outbound.bulk.most_urgent() == Some(Priority::Realtime)
                || rtt > least_rtt + LONG_QUEUE
        })
    }

    /// Whether a link is still waiting for its goodbyes to be acknowledged.
    pub fn is_closing(&self) -> bool {
        self.closing.is_some() && (self.open.count() > 0 || !self.dials.is_empty())
    }

    /// What we tell peers of ourselves.
    pub fn profile(&self, now: Instant) -> Profile {
        let mut profile = self.profile.clone();
        profile.traits.uptime_secs = (now - self.started).as_secs() as u32;
        profile
    }

    /// Changes our profile. Links that are in use are told at once, and the others before their
    /// next message.
    pub fn set_profile(&mut self, now: Instant, profile: Profile) {
        if profile == self.profile {
            return;
        }
        debug!(?profile, "our profile has changed");
        let old = core::mem::replace(&mut self.profile, profile);
        // Peers that use us as their relay hold the link, and we do not.
        let has_withdrawn = old.is_reachable && !self.profile.is_reachable;
        let ids: Vec<_> = self.open.iter().map(|(id, _)| id).collect();
        for id in ids {
            let Some(link) = self.open.get_mut(id) else { continue };
            link.has_our_profile = false;
            let Session { liveness, path, .. } = &mut link.session;
            if old.addrs != self.profile.addrs {
                path.start_punching(now);
            }
            if has_withdrawn || liveness.holds > 0 || path.way.relay().is_some() {
                self.send_profile(now, id);
            }
        }
    }

    /// Tells the peer our profile, and where we see it.
    pub(super) fn send_profile(&mut self, now: Instant, id: LinkId) {
        let profile = self.profile(now);
        let Some(link) = self.open.wake(id) else { return };
        link.has_our_profile = true;
        let message = Envelope::Profile { profile, seen: link.session.path.way.direct() };
        self.send(now, id, Lane::Control, message.encode(Bytes::new()));
    }

    pub(super) fn unused_id(&mut self) -> LinkId {
        loop {
            let id = LinkId(self.rng.random());
            let is_used = self.open.get(id).is_some()
                || self.dials.contains_key(&id)
                || self.listener.uses(id);
            if !is_used {
                return id;
            }
        }
    }

    /// Sends a datagram that is no link's.
    pub fn send_unlinked(&mut self, route: Route, datagram: Vec<u8>) {
        self.unpaced.push(route, datagram);
    }

    /// Sends a finished datagram, directly or inside our link to a relay.
    pub(super) fn send_along(&mut self, now: Instant, way: Way, datagram: &[u8]) {
        match way {
            Way::Direct(route) => self.unpaced.push(route, datagram.to_vec()),
            Way::Relayed { relay, peer } => self.send_through(now, relay, peer, datagram),
        }
    }

    fn send_through(&mut self, now: Instant, relay: SocketAddr, to: PeerId, datagram: &[u8]) {
        if let Some((id, session)) = self.open.at(relay) {
            let is_failing = session.is_failing(now);
            if let Some(link) = self.open.wake(id) {
                self.unpaced.push_enclosed(
                    now,
                    &mut link.session,
                    &Frame::Forward { to, datagram },
                );
            }
            // A relay that has stopped answering may have restarted, so it is dialled as well.
            if !is_failing {
                return;
            }
        }
        if self.closing.is_none()
            && let Some(id) = self.dial(now, relay.into())
            && let Some(dial) = self.dials.get_mut(&id)
        {
            dial.park(to, datagram);
        }
    }

    /// Queues a message. On a link that has gone, it is dropped.
    ///
    /// Other peers choose much of what a node passes on. So every message is first put to the test
    /// that its receiver will apply, and one that would be held against us is never sent.
    pub fn send(&mut self, now: Instant, id: LinkId, lane: Lane, message: Encoded) {
        if self.is_acceptable(id, lane, &message) {
            self.send_unchecked(now, id, lane, message);
        }
    }

    /// As [`send`](Self::send) on the bulk lane, but in order only with other messages of `key`.
    pub fn send_keyed(&mut self, now: Instant, id: LinkId, key: StreamKey, message: Encoded) {
        if !self.is_acceptable(id, Lane::Bulk, &message) {
            return;
        }
        if self.open.get_mut(id).is_some_and(|link| !link.has_our_profile) {
            self.send_profile(now, id);
        }
        match self.open.wake(id) {
            Some(Link { session, .. }) => {
                let may_number = session.profile.abilities.include(Abilities::STREAMS);
                session.outbound.bulk.push(now, key, may_number, message);
            }
            None => self.send_unchecked(now, id, Lane::Bulk, message),
        }
    }

    fn is_acceptable(&mut self, id: LinkId, lane: Lane, message: &Encoded) -> bool {
        let size = message.size();
        if size <= lane.max_size() && message.is_readable() {
            return true;
        }
        let peer = self.peer(id);
        debug!(?peer, ?lane, size, "dropped a message that its receiver would refuse");
        self.stats.over_limit += 1;
        false
    }

    /// Only a simulated cheat calls this directly.
    pub fn send_unchecked(&mut self, now: Instant, id: LinkId, lane: Lane, message: Encoded) {
        match self.open.wake(id) {
            Some(link) if !link.has_our_profile => {
                self.send_profile(now, id);
                self.send_unchecked(now, id, lane, message);
            }
            Some(link) => {
                link.session.outbound.push(lane, message);
                if link.session.outbound.backlog(Lane::Control) > MAX_CONTROL_BACKLOG {
                    debug!(peer = ?link.session.theirs.peer, "too much control data is unread");
                    self.close(now, id, CloseReason::Done);
                }
            }
            None => match self.dials.get_mut(&id) {
                Some(dial) => dial.queue(lane, message),
                None => debug!(link = ?id, ?lane, "dropped a message: its link has gone"),
            },
        }
    }

    /// Whether more should be queued. After a `false`, `Writable` says when to ask again.
    pub fn has_room(&mut self, id: LinkId, queue: Queue) -> bool {
        let Some(link) = self.open.get_mut(id) else { return false };
        let has_room = link.session.has_room(queue);
        if !has_room && !link.blocked.contains(&queue) {
            link.blocked.push(queue);
        }
        has_room
    }

    /// Says that something starts to use the link, which is kept alive until as many have released it.
    pub fn hold(&mut self, id: LinkId) {
        if let Some(link) = self.open.wake(id) {
            link.session.liveness.holds = link.session.liveness.holds.saturating_add(1);
        }
    }

    /// Undoes one [`hold`](Self::hold).
    pub fn release(&mut self, id: LinkId) {
        if let Some(link) = self.open.wake(id) {
            link.session.liveness.holds = link.session.liveness.holds.saturating_sub(1);
        }
    }

    /// Lets every link that is in use show its peer our present address.
    pub fn announce(&mut self) {
        self.open.wake_each(|session| session.liveness.holds > 0, Session::announce);
    }

    /// Notes that the node has not run for `duration`. If peers have given up on it in that time,
    /// it must not take as long again to find that out.
    pub fn on_absence(&mut self, now: Instant, duration: Duration) {
        if duration >= self.config.link_timeout && self.open.count() > 0 {
            debug!(?duration, "time has jumped, so every link is checked");
            self.open.wake_each(|_| true, |session| session.check_after_resume(now));
        }
    }

    /// Closes the link of a peer that has broken the protocol.
    pub fn punish(&mut self, now: Instant, id: LinkId, violation: Violation) {
        self.end(now, id, End::Violation(violation));
    }

    /// Who is at the other end, or is being dialled.
    pub fn peer(&self, id: LinkId) -> Option<PeerId> {
        match self.open.get(id) {
            Some(session) => Some(session.theirs.peer),
            None => self.dials.get(&id)?.callee.peer,
        }
    }

    /// How others can call us.
    pub fn contact(&self) -> Option<Contact> {
        let Profile { traits, is_reachable, relays, ref addrs, .. } = self.profile;
        Some(Contact {
            peer: self.local.peer(),
            addr: *addrs.first()?,
            kind: traits.kind,
            is_reachable,
            relays,
        })
    }

    #[cfg(feature = "internals")]
    pub fn send_frames(&mut self, now: Instant, id: LinkId, frames: &[u8]) {
        let Some(link) = self.open.get_mut(id) else { return };
        let mut datagram = Vec::new();
        link.session.write_frames(now, frames, &mut datagram);
        let way = link.session.path.way;
        self.send_along(now, way, &datagram);
    }

    pub(super) fn close(&mut self, now: Instant, id: LinkId, reason: CloseReason) {
        self.end(now, id, End::ByUs(reason));
    }

    /// Closes each link once the peer has confirmed what it was last told.
    pub fn close_all(&mut self, now: Instant) {
        self.closing = Some(now + CLOSING_TIME);
        self.open.wake_each(|_| true, |session| session.closing = Some(now + CLOSING_TIME));
    }

    /// Removes an open link, and tells the layers above and, where that is of use, the peer.
    pub(super) fn end(&mut self, now: Instant, id: LinkId, end: End) {
        let Some(mut session) = self.open.remove(id) else { return };
        debug!(peer = ?session.theirs.peer, ?end, "link closed");
        self.timers.set(id, None);
        self.peers.remove(session.theirs.peer, id);
        let violation = if let End::Violation(violation) = end { Some(violation) } else { None };
        let has_failed = matches!(end, End::Silent | End::PathTooNarrow) || violation.is_some();
        self.events.push_back(LinkEvent::Closed { link: id, has_failed, violation });
        match end {
            End::ByUs(reason) => self.send_close(now, &mut session, reason),
            End::Violation(_) => self.send_close(now, &mut session, CloseReason::Violation),
            End::Silent => self.send_close(now, &mut session, CloseReason::Done),
            End::PathTooNarrow => {
                self.stats.narrow_paths += 1;
                self.send_close(now, &mut session, CloseReason::Done);
            }
            End::ByPeer(CloseReason::KeyInUse) => {
                self.report_key_in_use(session.remote(id).contact.addr)
            }
            End::ByPeer(_) | End::Lapsed => {}
        }
        if self.closing.is_some() && session.path.way.relay().is_some() {
            // The link to its relay may have been waiting only for this link to end.
            self.open.wake_each(|session| session.path.way.is_direct(), |_| {});
        }
    }

    fn send_close(&mut self, now: Instant, session: &mut Session, reason: CloseReason) {
        if reason == CloseReason::Violation {
            self.stats.violations += 1;
        }
        let mut datagram = Vec::new();
        session.write_lone(now, &Frame::Close(reason), &mut datagram);
        // A relay is not dialled just for this.
        if session.path.way.relay().is_none_or(|relay| self.open.at(relay).is_some()) {
            self.send_along(now, session.path.way, &datagram);
        }
    }

    pub(super) fn report_key_in_use(&mut self, addr: SocketAddr) {
        debug!(%addr, "another running node uses our key");
        self.events.push_back(LinkEvent::Conflict(self.local.peer()));
        self.events.push_back(LinkEvent::Unreachable(addr, Obstacle::KeyInUse));
    }

    /// Opens a link whose handshake has finished, unless there is no room or its key is in use.
    pub(super) fn admit(&mut self, now: Instant, id: LinkId, mut session: Session) {
        let peer = session.theirs.peer;
        let way = session.path.way;
        match self.open.room_for(way.first_hop(), &self.config) {
            Room::Free => {}
            Room::InPlaceOf(idle) => {
                debug!(link = ?idle, "an idle link makes way for a new one");
                self.close(now, idle, CloseReason::Done);
            }
            Room::Full => {
                debug!(?peer, ?way, "refused a link: too many are in use");
                self.stats.over_limit += 1;
                self.send_close(now, &mut session, CloseReason::Done);
                return;
            }
        }
        let admission = if peer == self.local.peer() {
            KeyCheck::KeyInUse
        } else {
            self.peers.admit(peer, session.theirs.run, id)
        };
        let KeyCheck::Admitted { stale } = admission else {
            debug!(?peer, ?way, "refused a link: two running nodes use its key");
            self.events.push_back(LinkEvent::Conflict(peer));
            self.send_close(now, &mut session, CloseReason::KeyInUse);
            return;
        };
        session.closing = self.closing;
        debug!(?peer, ?way, "link open");
        if let Some(addr) = way.direct() {
            self.amplification.on_answer(addr);
        }
        let announcement = Envelope::Abilities { abilities: Abilities::OURS };
        session.outbound.push(Lane::Control, announcement.encode(Bytes::new()));
        self.open.insert(id, session);
        self.send_profile(now, id);
        // If the peer's earlier run is alive after all, this tells it that it has been replaced.
        for old in stale {
            self.close(now, old, CloseReason::KeyInUse);
        }
    }
}
