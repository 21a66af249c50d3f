//! All of a node's links: who is let in, who is parted from, and whose turn it is to send.

use alloc::{
    collections::{BTreeMap, VecDeque},
    vec::Vec,
};
use core::{net::SocketAddr, time::Duration};

use bytes::Bytes;
use rand::RngExt;
use tracing::debug;

use crate::link::{
    Inflow, Lane, LinkEvent, Obstacle, Remote,
    amplification::Gate,
    dial::Dial,
    listener::Listener,
    noise::Local,
    open_links::Open,
    path::Way,
    peers::{Admission, Peers},
    session::{Arrival, End, Session},
    unpaced_queue::Post,
};
use crate::{
    base::{
        contact::Contact,
        identity::{Identity, PeerId},
        random::Rng,
        route::{Route, Transmit},
        time::{Deadlines, Instant, earliest},
    },
    model::{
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
/// How long a node that is closing waits for its goodbyes to be acknowledged.
const CLOSING_TIME: Duration = Duration::from_secs(1);

pub struct Links {
    pub(super) config: Config,
    pub(super) local: Local,
    pub(super) rng: Rng,
    pub(super) started: Instant,
    pub(super) profile: Profile,
    pub gate: Gate,
    pub(super) listener: Listener,
    pub(super) dials: BTreeMap<LinkId, Dial>,
    pub(super) open: Open,
    pub(super) peers: Peers,
    pub(super) timers: Deadlines<LinkId>,
    pub(super) post: Post,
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
            post: Post::new(&config),
            config,
            local: Local::new(identity, &mut rng),
            listener: Listener::new(&mut rng),
            rng,
            started: now,
            profile: Profile::default(),
            gate: Gate::new(),
            dials: BTreeMap::new(),
            open: Open::default(),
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

    /// Whether a packet has come from `peer` within `lately`, or within two round trips if that is longer.
    pub fn has_heard(&self, now: Instant, peer: PeerId, lately: Duration) -> bool {
        let mut sessions = self.peers.links(peer).filter_map(|id| self.open.get(id));
        sessions.any(|session| session.has_heard(now, lately))
    }

    /// The same, of whoever is at `addr`.
    pub fn has_heard_at(&self, now: Instant, addr: SocketAddr, lately: Duration) -> bool {
        self.open.at(addr).is_some_and(|(_, session)| session.has_heard(now, lately))
    }

    /// The reachable peers that have been heard from directly within `lately`.
    pub fn reachable(&self, now: Instant, lately: Duration) -> impl Iterator<Item = Remote> {
        let live = self.open.iter().filter(move |(_, it)| now - it.liveness.heard < lately);
        live.filter(|(_, it)| {
            it.acquaintance.profile.is_reachable && it.path.way.direct().is_some()
        })
        .map(|(id, session)| session.remote(id))
    }

    pub fn candidate(&self, now: Instant, id: LinkId) -> Option<Candidate> {
        let session = self.open.get(id)?;
        Some(Remote { traits: session.acquaintance.traits(now), ..session.remote(id) }.candidate())
    }

    /// Whether so much is waiting that what can be done without should be.
    pub fn is_backed_up(&self, id: LinkId, lane: Lane) -> bool {
        let limit = if lane == Lane::Bulk { 4 << 20 } else { MAX_CONTROL_BACKLOG / 2 };
        let backlog = self.open.get(id).map(|session| session.outbound.backlog(lane));
        backlog.or(self.dials.get(&id).map(|dial| dial.backlog(lane))) > Some(limit)
    }

    /// Whether a link is still waiting for its goodbyes to be acknowledged.
    pub fn is_closing(&self) -> bool {
        self.closing.is_some() && !(self.open.count() == 0 && self.dials.is_empty())
    }

    /// What we tell peers of ourselves.
    pub fn profile(&self, now: Instant) -> Profile {
        let mut profile = self.profile.clone();
        profile.traits.uptime_secs = (now - self.started).as_secs() as u32;
        profile
    }

    /// Links that are in use are told at once, and the others before their next message.
    pub fn set_profile(&mut self, now: Instant, profile: Profile) {
        if profile == self.profile {
            return;
        }
        let old = core::mem::replace(&mut self.profile, profile);
        // Those that use us as their relay hold the link, and we do not.
        let has_withdrawn = old.is_reachable && !self.profile.is_reachable;
        for id in self.open.iter().map(|(id, _)| id).collect::<Vec<_>>() {
            let Some(link) = self.open.get_mut(id) else { continue };
            link.is_told = false;
            let Session { liveness, path, .. } = &mut link.session;
            if old.addrs != self.profile.addrs {
                path.start_punching(now);
            }
            if has_withdrawn || liveness.holds > 0 || path.way.relay().is_some() {
                self.introduce(now, id);
            }
        }
    }

    pub(super) fn introduce(&mut self, now: Instant, id: LinkId) {
        let profile = self.profile(now);
        let Some(link) = self.open.stir(id) else { return };
        link.is_told = true;
        let message = Envelope::Profile { profile, seen: link.session.path.way.direct() };
        self.send(now, id, Lane::Control, message.seal(Bytes::new()));
    }

    pub(super) fn unused_id(&mut self) -> LinkId {
        loop {
            let id = LinkId(self.rng.random());
            if !(self.open.get(id).is_some()
                || self.dials.contains_key(&id)
                || self.listener.uses(id))
            {
                return id;
            }
        }
    }

    /// Sends a datagram that is no link's.
    pub fn send_loose(&mut self, route: Route, datagram: Vec<u8>) {
        self.post.push(route, datagram);
    }

    pub(super) fn send_along(&mut self, now: Instant, way: Way, datagram: &[u8]) {
        let (relay, to) = match way {
            Way::Direct(route) => return self.post.push(route, datagram.to_vec()),
            Way::Relayed { relay, peer } => (relay, peer),
        };
        let open = self.open.at(relay).map(|(id, session)| (id, session.is_failing(now)));
        if let Some(link) = open.and_then(|(id, _)| self.open.stir(id)) {
            self.post.enclose(now, &mut link.session, &Frame::Forward { to, datagram });
        }
        // One that has stopped answering may have restarted.
        if open.is_none_or(|(_, is_failing)| is_failing)
            && self.closing.is_none()
            && let Some(dial) = self.dial(now, relay.into()).and_then(|id| self.dials.get_mut(&id))
        {
            dial.park(to, datagram);
        }
    }

    /// Queues a message. On a link that has gone, it is dropped.
    ///
    /// Other peers choose much of what a node passes on. So every message is first put to the test that
    /// its receiver will apply, and one that would be held against us is never sent.
    pub fn send(&mut self, now: Instant, id: LinkId, lane: Lane, message: Encoded) {
        if message.size() > lane.max_size() || !message.is_readable() {
            let (peer, size) = (self.peer(id), message.size());
            debug!(?peer, ?lane, size, "dropped a message that its receiver would refuse");
            self.stats.over_limit += 1;
            return;
        }
        self.send_unchecked(now, id, lane, message);
    }

    /// Only a simulated cheat calls this directly.
    pub fn send_unchecked(&mut self, now: Instant, id: LinkId, lane: Lane, message: Encoded) {
        match self.open.stir(id) {
            Some(link) if !link.is_told => {
                self.introduce(now, id);
                self.send_unchecked(now, id, lane, message);
            }
            Some(link) => {
                link.session.outbound.push(lane, message);
                if link.session.outbound.backlog(Lane::Control) > MAX_CONTROL_BACKLOG {
                    self.close(now, id, CloseReason::Done);
                }
            }
            None => self
                .dials
                .get_mut(&id)
                .into_iter()
                .zip([message])
                .for_each(|(dial, it)| dial.queue(lane, it)),
        }
    }

    /// Whether more should be queued. After a `false`, `Writable` says when to ask again.
    pub fn has_room(&mut self, id: LinkId, lane: Lane) -> bool {
        let Some(link) = self.open.get_mut(id) else { return false };
        let room = link.session.has_room(lane);
        link.blocked[lane as usize] = (!room).then_some(lane);
        room
    }

    /// Says that something starts or stops using the link, which is kept alive meanwhile.
    pub fn hold(&mut self, id: LinkId, held: bool) {
        if let Some(link) = self.open.stir(id) {
            let holds = &mut link.session.liveness.holds;
            *holds = holds.saturating_add_signed(if held { 1 } else { -1 });
        }
    }

    fn stir_each(&mut self, test: impl Fn(&Session) -> bool, change: impl Fn(&mut Session)) {
        for id in self.open.iter().filter(|(_, it)| test(it)).map(|it| it.0).collect::<Vec<_>>() {
            self.open.stir(id).into_iter().for_each(|link| change(&mut link.session));
        }
    }

    /// Lets every link that is in use show its peer our present address.
    pub fn announce(&mut self) {
        self.stir_each(|it| it.liveness.holds > 0, Session::announce);
    }

    /// Notes that the node has not run for `duration`. If peers have given up on it in that time, it
    /// must not take as long again to find that out.
    pub fn on_absence(&mut self, now: Instant, duration: Duration) {
        if duration >= self.config.link_timeout && self.open.count() > 0 {
            debug!(?duration, "time has jumped, so every link is checked");
            self.stir_each(|_| true, |session| session.check(now));
        }
    }

    pub fn punish(&mut self, now: Instant, id: LinkId, violation: Violation) {
        self.end(now, id, End::Caught(violation));
    }

    /// Who is at the other end, or is being dialled.
    pub fn peer(&self, id: LinkId) -> Option<PeerId> {
        self.open.get(id).map(|it| it.theirs.peer).or_else(|| self.dials.get(&id)?.callee.peer)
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
        let (Some(link), mut datagram) = (self.open.get_mut(id), Vec::new()) else { return };
        link.session.write_frames(now, frames, &mut datagram);
        let way = link.session.path.way;
        self.send_along(now, way, &datagram);
    }

    fn close(&mut self, now: Instant, id: LinkId, reason: CloseReason) {
        self.end(now, id, End::Ours(reason));
    }

    /// Closes each link once the peer has confirmed what it was last told.
    pub fn close_all(&mut self, now: Instant) {
        self.closing = Some(now + CLOSING_TIME);
        self.stir_each(|_| true, |it| it.closing = Some(now + CLOSING_TIME));
    }

    pub(super) fn end(&mut self, now: Instant, id: LinkId, end: End) {
        let Some(mut session) = self.open.remove(id) else { return };
        debug!(peer = ?session.theirs.peer, ?end, "link closed");
        self.timers.set(id, None);
        self.peers.remove(session.theirs.peer, id);
        let violation = if let End::Caught(violation) = end { Some(violation) } else { None };
        let has_failed = end == End::Silent || violation.is_some();
        self.events.push_back(LinkEvent::Closed { link: id, has_failed, violation });
        match end {
            End::Ours(reason) => self.farewell(now, &mut session, reason),
            End::Caught(_) => self.farewell(now, &mut session, CloseReason::Violation),
            End::Silent => self.farewell(now, &mut session, CloseReason::Done),
            End::Theirs(CloseReason::KeyInUse) => self.meet_twin(session.remote(id).contact.addr),
            End::Theirs(_) | End::Lapsed => {}
        }
        if self.closing.is_some() && session.path.way.relay().is_some() {
            self.stir_each(|it| it.path.way.direct().is_some(), |_| {});
        }
    }

    fn farewell(&mut self, now: Instant, session: &mut Session, reason: CloseReason) {
        self.stats.violations += u64::from(reason == CloseReason::Violation);
        let mut datagram = Vec::new();
        session.write_lone(now, &Frame::Close(reason), &mut datagram);
        if session.path.way.relay().is_none_or(|relay| self.open.at(relay).is_some()) {
            self.send_along(now, session.path.way, &datagram);
        }
    }

    pub(super) fn meet_twin(&mut self, addr: SocketAddr) {
        self.events.push_back(LinkEvent::Conflict(self.local.peer()));
        self.events.push_back(LinkEvent::Unreachable(addr, Obstacle::KeyInUse));
    }

    pub(super) fn admit(&mut self, now: Instant, id: LinkId, mut session: Session) {
        let (peer, way) = (session.theirs.peer, session.path.way);
        let limits = (self.config.max_links, self.config.max_links_per_ip);
        let Ok(displaced) = self.open.displaced(way.first_hop(), limits) else {
            self.stats.over_limit += 1;
            return self.farewell(now, &mut session, CloseReason::Done);
        };
        displaced.into_iter().for_each(|other| self.close(now, other, CloseReason::Done));
        let admission =
            (peer != self.local.peer()).then(|| self.peers.admit(peer, session.theirs.run, id));
        let Some(Admission::Admitted { stale }) = admission else {
            self.events.push_back(LinkEvent::Conflict(peer));
            return self.farewell(now, &mut session, CloseReason::KeyInUse);
        };
        session.closing = self.closing;
        debug!(?peer, ?way, "link open");
        way.direct().into_iter().for_each(|addr| self.gate.on_answer(addr));
        let announcement = Envelope::Abilities { abilities: Abilities::OURS };
        session.outbound.push(Lane::Control, announcement.seal(Bytes::new()));
        self.open.insert(id, session);
        self.introduce(now, id);
        // If the earlier run is alive after all, this tells it so.
        stale.into_iter().for_each(|old| self.close(now, old, CloseReason::KeyInUse));
    }

    pub fn poll_event(&mut self) -> Option<LinkEvent> {
        self.events.pop_front()
    }

    /// Whether `poll_transmit` has work to do.
    pub fn is_stirred(&self) -> bool {
        self.open.is_stirred() || !self.post.is_empty()
    }

    pub fn poll_transmit(
        &mut self,
        now: Instant,
        max_segments: usize,
        out: &mut Vec<u8>,
    ) -> Option<Transmit> {
        let transmit = loop {
            out.clear();
            if let Some((route, datagram)) = self.post.pop() {
                out.extend_from_slice(&datagram);
                break Transmit { route, segment_size: out.len() };
            }
            match self.take_turn(now, max_segments, out) {
                Some((Way::Direct(route), segment_size)) => break Transmit { route, segment_size },
                Some((way, size)) => out.chunks(size).for_each(|it| self.send_along(now, way, it)),
                None if self.is_stirred() => {}
                None => return None,
            }
        };
        self.stats.datagrams_sent += out.len().div_ceil(transmit.segment_size) as u64;
        self.stats.bytes_sent += out.len() as u64;
        Some(transmit)
    }

    /// Gives one link its turn.
    fn take_turn(
        &mut self,
        now: Instant,
        max_segments: usize,
        out: &mut Vec<u8>,
    ) -> Option<(Way, usize)> {
        let id = self.open.take_turn()?;
        if self.open.is_done(now, id) {
            self.close(now, id, CloseReason::Done);
            return None;
        }
        let link = self.open.get_mut(id)?;
        let written = link.session.poll_transmit(now, max_segments, &mut self.gate, out);
        for lane in &mut link.blocked {
            if lane.take_if(|lane| link.session.has_room(*lane)).is_some() {
                self.events.push_back(LinkEvent::Writable);
            }
        }
        match written {
            Some(_) => _ = self.open.stir(id),
            None => self.timers.set(id, link.session.deadline()),
        }
        written
    }

    pub fn deadline(&self) -> Option<Instant> {
        earliest([self.timers.first(), self.listener.deadline(), self.closing])
    }

    pub fn handle_timeout(&mut self, now: Instant) {
        if self.closing.take_if(|until| *until <= now).is_some() {
            self.abort_dials();
        }
        self.listener.handle_timeout(now);
        for (at, id) in self.timers.take_due(now) {
            let link = self.open.stir(id);
            match link
                .map(|it| it.session.handle_timeout(now, now - at, &self.profile, &mut self.rng))
            {
                Some(Ok(())) => {}
                Some(Err(end)) => self.end(now, id, end),
                None => self.redial(now, id),
            }
        }
    }
}
