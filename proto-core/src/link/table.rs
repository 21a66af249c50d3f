//! All of a node's links: who is dialled, who is let in, and whose turn it is to send.

use alloc::{
    boxed::Box,
    collections::{BTreeMap, VecDeque},
    vec::Vec,
};
use core::{net::SocketAddr, time::Duration};

use rand::RngExt;
use tracing::debug;

use super::{
    Dropped, Lane, LinkEvent, Obstacle, Remote,
    dial::Dial,
    listener::{Finished, Listener},
    noise::{Handshake, Local},
    peers::{Admission, Peers},
    session::{End, Refusal, Session},
};
use crate::{
    Config, Contact, Identity, Instant, LinkStats, PeerId, Rng, Route, Stats, Transmit,
    route::is_dialable,
    time::{Timers, earliest},
    wire::{
        VERSION,
        frame::{CloseReason, Frame},
        message::Encoded,
        packet::{DataHeader, LinkId, Packet},
    },
};

/// Dials at one time, which bounds what others can make this node send to strangers.
const MAX_DIALS: usize = 256;
/// Handshake and closing datagrams that wait to be sent. More are dropped, as a network might.
const MAX_LOOSE: usize = 8192;
/// A peer that lets this much control data pile up is not reading it, and loses its link.
const MAX_CONTROL_BACKLOG: usize = 128 << 10;
/// How long a node that is closing waits for its goodbyes to be acknowledged.
const CLOSING_TIME: Duration = Duration::from_secs(1);
const JUST_HEARD: Duration = Duration::from_secs(1);

struct Link {
    session: Box<Session>,
    /// Whether it is in `Links::turns`.
    has_turn: bool,
    /// The lanes on which it was found to have no room.
    blocked: [Option<Lane>; 3],
}

pub struct Links {
    config: Config,
    local: Local,
    rng: Rng,
    listener: Listener,
    dials: BTreeMap<LinkId, Dial>,
    open: BTreeMap<LinkId, Link>,
    peers: Peers,
    timers: Timers<LinkId>,
    /// Links that may have something to send. Each gets its timer set when it has nothing more.
    turns: VecDeque<LinkId>,
    loose: VecDeque<(Route, Vec<u8>)>,
    events: VecDeque<LinkEvent>,
    /// While the node is closing: when it stops waiting for peers.
    closing: Option<Instant>,
    stats: Stats,
}

impl Links {
    pub fn new(config: Config, identity: &Identity, mut rng: Rng) -> Self {
        Self {
            config,
            local: Local::new(identity, &mut rng),
            listener: Listener::new(&mut rng),
            rng,
            dials: BTreeMap::new(),
            open: BTreeMap::new(),
            peers: Peers::default(),
            timers: Timers::new(),
            turns: VecDeque::new(),
            loose: VecDeque::new(),
            events: VecDeque::new(),
            closing: None,
            stats: Stats::default(),
        }
    }

    pub fn stats(&self) -> Stats {
        Stats { links: self.open.len(), ..self.stats }
    }

    pub fn link_stats(&self) -> impl Iterator<Item = LinkStats> {
        self.open.values().map(|link| link.session.stats())
    }

    /// The newest open link to `peer`.
    pub fn find(&self, peer: PeerId) -> Option<Remote> {
        self.peers.links(peer).find_map(|id| Some(self.open.get(&id)?.session.remote(id)))
    }

    pub fn addr(&self, id: LinkId) -> Option<SocketAddr> {
        self.open.get(&id).map(|link| link.session.path.route.remote)
    }

    pub fn rtt(&self, id: LinkId) -> Option<Duration> {
        self.open.get(&id).map(|link| link.session.remote(id).rtt)
    }

    /// Whether so much is waiting that what can be done without should be.
    pub fn is_backed_up(&self, id: LinkId, lane: Lane) -> bool {
        let limit = if lane == Lane::Bulk { 4 << 20 } else { MAX_CONTROL_BACKLOG / 2 };
        let backlog = self.open.get(&id).map(|link| link.session.outbound.backlog(lane));
        backlog.or(self.dials.get(&id).map(|dial| dial.backlog(lane))) > Some(limit)
    }

    /// Whether a link is still waiting for its goodbyes to be acknowledged.
    pub fn is_closing(&self) -> bool {
        self.closing.is_some() && !(self.open.is_empty() && self.dials.is_empty())
    }

    /// A link to `peer`, or to whoever is at `addr`. It can be sent on at once, though it may only
    /// be dialling. `None` means that the address is useless or too much is being dialled.
    pub fn connect(
        &mut self,
        now: Instant,
        addr: SocketAddr,
        peer: Option<PeerId>,
    ) -> Option<LinkId> {
        let fresh = |id: &LinkId| {
            self.open
                .get(id)
                .is_some_and(|l| l.session.liveness.is_fresh(now) && l.session.closing.is_none())
        };
        let open = match peer {
            Some(peer) => self.peers.links(peer).find(fresh),
            None => {
                let there = self.open.iter().filter(|(_, l)| l.session.path.route.remote == addr);
                there.map(|(&id, _)| id).find(fresh)
            }
        };
        open.or_else(|| self.dial(now, addr, peer))
    }

    /// As `connect`, for a peer that may have just restarted, and so lost the link that we have.
    pub fn reconnect(&mut self, now: Instant, to: Contact) -> Option<LinkId> {
        let is_live = |id: &LinkId| {
            self.open.get(id).is_some_and(|l| now - l.session.liveness.heard < JUST_HEARD)
        };
        let open = self.peers.links(to.peer).find(is_live);
        open.or_else(|| self.dial(now, to.addr, Some(to.peer)))
    }

    fn dial(&mut self, now: Instant, addr: SocketAddr, peer: Option<PeerId>) -> Option<LinkId> {
        let dialling = self.dials.iter().find(|(_, d)| d.addr == addr && d.expected == peer);
        if let Some((&id, _)) = dialling {
            return Some(id);
        }
        if !is_dialable(addr) || self.dials.len() >= MAX_DIALS {
            return None;
        }
        let id = self.unused_id();
        let first = Handshake::initiate(&self.local, id, &mut self.rng)?;
        self.dials.insert(id, Dial::new(now, addr, peer, first));
        self.redial(id);
        Some(id)
    }

    fn unused_id(&mut self) -> LinkId {
        loop {
            let id = LinkId(self.rng.random());
            if !(self.open.contains_key(&id)
                || self.dials.contains_key(&id)
                || self.listener.uses(id))
            {
                return id;
            }
        }
    }

    fn redial(&mut self, id: LinkId) {
        let Some(dial) = self.dials.get_mut(&id) else { return };
        let addr = dial.addr;
        if let Some(init) = dial.attempt(id) {
            self.timers.set(id, Some(dial.deadline()));
            self.send_loose(Route::new(addr), init);
        } else {
            let obstacle = dial.foreign.map_or(Obstacle::Silence, Obstacle::Version);
            self.dials.remove(&id);
            self.events.push_back(LinkEvent::Unreachable(addr, obstacle));
        }
    }

    fn send_loose(&mut self, route: Route, datagram: Vec<u8>) {
        if self.loose.len() < MAX_LOOSE {
            self.loose.push_back((route, datagram));
        }
    }

    /// The session of a link that is about to change, and so may have something to send.
    fn stir(&mut self, id: LinkId) -> Option<&mut Session> {
        self.open.get_mut(&id).map(|link| link.stir(id, &mut self.turns))
    }

    /// Queues a message. On a link that has gone, it is dropped.
    pub fn send(&mut self, now: Instant, id: LinkId, lane: Lane, message: Encoded) {
        if let Some(session) = self.stir(id) {
            session.outbound.push(lane, message);
            if session.outbound.backlog(Lane::Control) > MAX_CONTROL_BACKLOG {
                self.close(now, id, CloseReason::Done);
            }
        } else if let Some(dial) = self.dials.get_mut(&id) {
            dial.queue(lane, message);
        }
    }

    /// Whether more should be queued. After a `false`, `Writable` says when to ask again.
    pub fn has_room(&mut self, id: LinkId, lane: Lane) -> bool {
        let Some(link) = self.open.get_mut(&id) else { return false };
        let room = link.session.has_room(lane);
        link.blocked[lane as usize] = (!room).then_some(lane);
        room
    }

    /// Says that a channel starts or stops using the link, which is kept alive meanwhile.
    pub fn hold(&mut self, id: LinkId, held: bool) {
        if let Some(Session { liveness, .. }) = self.stir(id) {
            liveness.holds = liveness.holds.saturating_add_signed(if held { 1 } else { -1 });
        }
    }

    /// Lets every link that is in use show its peer our present address.
    pub fn announce(&mut self) {
        for (&id, link) in self.open.iter_mut().filter(|(_, l)| l.session.liveness.holds > 0) {
            link.stir(id, &mut self.turns).announce();
        }
    }

    pub fn close(&mut self, now: Instant, id: LinkId, reason: CloseReason) {
        self.end(now, id, End::Ours(reason));
    }

    pub fn abort_dials(&mut self) {
        while let Some((id, _)) = self.dials.pop_first() {
            self.timers.set(id, None);
        }
    }

    /// Closes each link once the peer has confirmed what it was last told.
    pub fn close_all(&mut self, now: Instant) {
        self.closing = Some(now + CLOSING_TIME);
        for (&id, link) in &mut self.open {
            link.stir(id, &mut self.turns).closing = self.closing;
        }
    }

    fn end(&mut self, now: Instant, id: LinkId, end: End) {
        let Some(Link { mut session, .. }) = self.open.remove(&id) else { return };
        debug!(peer = ?session.theirs.peer, ?end, "link closed");
        self.timers.set(id, None);
        self.peers.remove(session.theirs.peer, id);
        let has_failed = matches!(end, End::Silent | End::Ours(CloseReason::Violation));
        self.events.push_back(LinkEvent::Closed { link: id, has_failed });
        match end {
            End::Ours(reason) => self.farewell(now, &mut session, reason),
            End::Silent => self.farewell(now, &mut session, CloseReason::Done),
            End::Theirs(CloseReason::KeyInUse) => self.meet_twin(session.path.route.remote),
            End::Theirs(_) | End::Lapsed => {}
        }
    }

    fn farewell(&mut self, now: Instant, session: &mut Session, reason: CloseReason) {
        self.stats.violations += u64::from(reason == CloseReason::Violation);
        let mut datagram = Vec::new();
        session.write_lone(now, &Frame::Close(reason), &mut datagram);
        self.send_loose(session.path.route, datagram);
    }

    fn meet_twin(&mut self, addr: SocketAddr) {
        self.events.push_back(LinkEvent::Conflict(self.local.peer()));
        self.events.push_back(LinkEvent::Unreachable(addr, Obstacle::KeyInUse));
    }

    pub fn handle_datagram(&mut self, now: Instant, route: Route, datagram: &mut [u8]) {
        self.stats.datagrams_received += 1;
        self.stats.bytes_received += datagram.len() as u64;
        *match self.dispatch(now, route, datagram) {
            Ok(()) => return,
            Err(Dropped::Malformed) => &mut self.stats.malformed,
            Err(Dropped::UnknownLink) => &mut self.stats.unknown_link,
            Err(Dropped::Unauthentic) => &mut self.stats.unauthentic,
            Err(Dropped::Replayed) => &mut self.stats.replayed,
            Err(Dropped::OverLimit) => &mut self.stats.over_limit,
        } += 1;
    }

    fn dispatch(&mut self, now: Instant, route: Route, datagram: &mut [u8]) -> Result<(), Dropped> {
        let remote = route.remote;
        match Packet::decode(datagram)
            .ok()
            .filter(|_| is_dialable(remote))
            .ok_or(Dropped::Malformed)?
        {
            Packet::Data(header) => self.on_data(now, route, header, datagram)?,
            Packet::Init { from, cookie, ephemeral } => {
                let answer = if let Some(cookie) = self.listener.demand(now, remote, &cookie) {
                    Packet::Retry { to: from, cookie }.to_vec()
                } else {
                    let (id, first) = (self.unused_id(), (from, ephemeral));
                    self.listener.answer(now, remote, first, id, &self.local, &mut self.rng)?
                };
                self.send_loose(route, answer);
            }
            Packet::ForeignInit { from, .. } => {
                self.send_loose(
                    route,
                    Packet::WrongVersion { to: from, version: VERSION }.to_vec(),
                );
                return Err(Dropped::Malformed);
            }
            Packet::Retry { to, cookie } => {
                if let Some(init) = self.dial_to(to, remote)?.retry(to, cookie) {
                    self.send_loose(route, init);
                }
            }
            Packet::WrongVersion { to, version } => {
                // Anyone on the path could have sent it, so the dial goes on.
                self.dial_to(to, remote)?.foreign = Some(version);
                self.events.push_back(LinkEvent::Unreachable(remote, Obstacle::Version(version)));
            }
            Packet::Response { to, noise } => self.on_response(now, route, to, noise)?,
            Packet::Finish { to, .. } if self.open.contains_key(&to) => Err(Dropped::Replayed)?,
            Packet::Finish { to, noise } => {
                let Finished { handshake, theirs, round_trip } =
                    self.listener.finish(now, remote, to, noise)?;
                let met = (handshake, theirs);
                self.admit(now, to, Session::new(now, &self.config, route, met, round_trip, None));
            }
        }
        Ok(())
    }

    fn dial_to(&mut self, id: LinkId, addr: SocketAddr) -> Result<&mut Dial, Dropped> {
        self.dials.get_mut(&id).filter(|dial| dial.addr == addr).ok_or(Dropped::UnknownLink)
    }

    fn on_data(
        &mut self,
        now: Instant,
        route: Route,
        header: DataHeader,
        datagram: &mut [u8],
    ) -> Result<(), Dropped> {
        let id = header.to;
        let link = self.open.get_mut(&id).ok_or(Dropped::UnknownLink)?;
        let from = link.session.remote(id);
        let mut deliver = |bytes| self.events.push_back(LinkEvent::Message(from, bytes));
        match link.session.receive(now, route, (header, datagram), &mut self.rng, &mut deliver) {
            Ok(()) => {
                let after = link.stir(id, &mut self.turns).remote(id);
                self.events
                    .extend((after.contact != from.contact).then_some(LinkEvent::Moved(after)));
            }
            Err(Refusal::Ended(end)) => self.end(now, id, end),
            Err(Refusal::Dropped(why)) => {
                if why == Dropped::OverLimit {
                    link.stir(id, &mut self.turns);
                }
                return Err(why);
            }
        }
        Ok(())
    }

    fn on_response(
        &mut self,
        now: Instant,
        route: Route,
        id: LinkId,
        noise: &[u8],
    ) -> Result<(), Dropped> {
        let theirs = self.dial_to(id, route.remote)?.handshake.meet(noise);
        let theirs = theirs.ok_or(Dropped::Unauthentic)?;
        let mut dial = self.dials.remove(&id).ok_or(Dropped::UnknownLink)?;
        self.timers.set(id, None);
        if dial.expected.is_some_and(|expected| expected != theirs.peer) {
            self.events.push_back(LinkEvent::Unreachable(dial.addr, Obstacle::Silence));
            return Ok(());
        }
        if (theirs.peer, theirs.run) == (self.local.peer(), self.local.run()) {
            self.events.push_back(LinkEvent::Unreachable(dial.addr, Obstacle::Ourselves));
            return Ok(());
        }
        let noise = dial.handshake.introduce(&self.local, id).ok_or(Dropped::Unauthentic)?;
        let finish = Packet::Finish { to: theirs.link, noise: &noise }.to_vec();
        if theirs.peer == self.local.peer() {
            // Finishing lets the twin find out too.
            self.send_loose(route, finish);
            self.meet_twin(dial.addr);
            return Ok(());
        }
        let (round_trip, met) = (dial.round_trip(now), (dial.handshake, theirs));
        let mut session = Session::new(now, &self.config, route, met, round_trip, Some(finish));
        for (lane, message) in dial.queued {
            session.outbound.push(lane, message);
        }
        self.admit(now, id, session);
        Ok(())
    }

    fn admit(&mut self, now: Instant, id: LinkId, mut session: Session) {
        let (peer, remote) = (session.theirs.peer, session.path.route.remote);
        if !self.make_room(now, remote) {
            self.stats.over_limit += 1;
            return self.farewell(now, &mut session, CloseReason::Done);
        }
        let admission =
            (peer != self.local.peer()).then(|| self.peers.admit(peer, session.theirs.run, id));
        let Some(Admission::Admitted { stale }) = admission else {
            self.events.push_back(LinkEvent::Conflict(peer));
            return self.farewell(now, &mut session, CloseReason::KeyInUse);
        };
        session.closing = self.closing;
        debug!(?peer, %remote, "link open");
        let link = Link { session: Box::new(session), has_turn: false, blocked: [None; 3] };
        self.open.entry(id).or_insert(link).stir(id, &mut self.turns);
        // If the earlier run is alive after all, this tells it so.
        stale.into_iter().for_each(|old| self.close(now, old, CloseReason::KeyInUse));
    }

    /// Makes room for a link to `remote`, unless every link that could make way is in use.
    fn make_room(&mut self, now: Instant, remote: SocketAddr) -> bool {
        let Config { max_links, max_links_per_ip, .. } = self.config;
        if self.open.len() < max_links.min(max_links_per_ip) {
            return true;
        }
        let same_ip = |link: &Link| link.session.path.route.remote.ip() == remote.ip();
        let crowded = self.open.values().filter(|link| same_ip(link)).count() >= max_links_per_ip;
        if !crowded && self.open.len() < max_links {
            return true;
        }
        let spare = |link: &Link| link.session.liveness.holds == 0 && (!crowded || same_ip(link));
        let spares = self.open.iter().filter(|(_, link)| spare(link));
        let quietest =
            spares.min_by_key(|(_, link)| link.session.liveness.heard).map(|(&id, _)| id);
        quietest.inspect(|&id| self.close(now, id, CloseReason::Done)).is_some()
    }

    pub fn poll_event(&mut self) -> Option<LinkEvent> {
        self.events.pop_front()
    }

    /// Whether `poll_transmit` has work to do.
    pub fn is_stirred(&self) -> bool {
        !(self.turns.is_empty() && self.loose.is_empty())
    }

    pub fn poll_transmit(
        &mut self,
        now: Instant,
        max_segments: usize,
        out: &mut Vec<u8>,
    ) -> Option<Transmit> {
        out.clear();
        let transmit = match self.loose.pop_front() {
            Some((route, datagram)) => {
                out.extend_from_slice(&datagram);
                Transmit { route, segment_size: out.len() }
            }
            None => self.take_turn(now, max_segments, out)?,
        };
        self.stats.datagrams_sent += out.len().div_ceil(transmit.segment_size) as u64;
        self.stats.bytes_sent += out.len() as u64;
        Some(transmit)
    }

    fn take_turn(
        &mut self,
        now: Instant,
        max_segments: usize,
        out: &mut Vec<u8>,
    ) -> Option<Transmit> {
        while let Some(id) = self.turns.pop_front() {
            let Some(link) = self.open.get_mut(&id) else { continue };
            if link.session.is_done(now) {
                self.close(now, id, CloseReason::Done);
                continue;
            }
            let transmit = link.session.poll_transmit(now, max_segments, out);
            for lane in &mut link.blocked {
                if lane.take_if(|lane| link.session.has_room(*lane)).is_some() {
                    self.events.push_back(LinkEvent::Writable);
                }
            }
            if transmit.is_some() {
                self.turns.push_back(id);
                return transmit;
            }
            link.has_turn = false;
            self.timers.set(id, link.session.deadline());
        }
        None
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
            match self.stir(id).map(|session| session.handle_timeout(now, now - at)) {
                Some(Ok(())) => {}
                Some(Err(end)) => self.end(now, id, end),
                None => self.redial(id),
            }
        }
    }
}

impl Link {
    fn stir(&mut self, id: LinkId, turns: &mut VecDeque<LinkId>) -> &mut Session {
        if !core::mem::replace(&mut self.has_turn, true) {
            turns.push_back(id);
        }
        &mut self.session
    }
}
