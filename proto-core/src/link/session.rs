//! One open link: sealed packets in and out.

use alloc::vec::Vec;
use core::time::Duration;

use tracing::{debug, warn};

use super::{
    acks::Acks,
    amplification::AmplificationLimit,
    arrival::Arrival,
    congestion::Demand,
    failure::{Dropped, End, ReceiveError},
    inbound::{Inbound, Intake, StreamFrame},
    keys::Opener,
    lane::{Inflow, Lane, Queue},
    liveness::{Expiry, Liveness},
    mtu::MIN_MTU,
    noise::Finished,
    outbound::Outbound,
    packet_writer::{Batch, PacketWriter},
    path::{Basis, Path, Probe},
    peer_profile::PeerProfile,
    recovery::{Recovery, Sent},
    remote::Remote,
    send_stream::{Carried, MIN_FRAME},
    way::Way,
};
use crate::{
    base::{
        random::Rng,
        time::{Instant, earliest},
    },
    model::{config::Config, stats::LinkStats},
    wire::{
        codec::Reader,
        frame::{Ack, Frame},
        nat::Profile,
        packet::{BASE_MTU, Credentials, DataHeader, LinkId, TAG_LEN},
        violation::Violation,
    },
};

/// What one system call can send with segmentation offload.
const MAX_BATCH: usize = 65_000;
/// What may wait on a lane other than the bulk one before the link says that it has no room.
const MAX_SMALL_BACKLOG: usize = 8 << 10;
/// For how many packets in flight a link keeps room while its channels are silent.
const IDLE_FLIGHT_ROOM: usize = 4;
/// How often the other ways to a peer that does not answer are tried.
const FAILOVER_INTERVAL: Duration = Duration::from_millis(750);
/// Forwarded datagrams are not acknowledged, so one in this many brings a ping, for the keys' sake.
const FORWARDS_PER_PING: u64 = 256;

/// Which end of the handshake this node was.
pub enum Role {
    /// `finish` is the handshake's last datagram, which has been sent once.
    Dialler {
        finish: Vec<u8>,
    },
    Answerer,
}

/// The handshake's last datagram, which is repeated until the peer shows that it came.
struct Finish {
    datagram: Vec<u8>,
    is_due: bool,
}

pub struct Session {
    pub theirs: Credentials,
    pub profile: PeerProfile,
    pub is_dialler: bool,
    pub path: Path,
    pub liveness: Liveness,
    pub outbound: Outbound,
    /// While the node is closing: how long the peer has left to confirm our goodbyes.
    pub closing: Option<Instant>,
    inbound: Inbound,
    writer: PacketWriter,
    opener: Opener,
    acks: Acks,
    recovery: Recovery,
    finish: Option<Finish>,
    /// Whether a packet that asks to be acknowledged must go, even with nothing to carry.
    wants_ping: bool,
    /// When other ways were last tried because the peer did not answer.
    last_failover: Instant,
    bytes_received: u64,
    duplicates: u64,
}

impl Session {
    pub fn new(now: Instant, config: &Config, way: Way, finished: Finished, role: Role) -> Self {
        let Finished { handshake, theirs, round_trip } = finished;
        let keys = handshake.split();
        let finish = match role {
            Role::Dialler { finish } => Some(Finish { datagram: finish, is_due: false }),
            Role::Answerer => None,
        };
        let is_dialler = finish.is_some();
        Self {
            writer: PacketWriter::new(now, theirs.link, keys.send),
            opener: Opener::new(keys.receive),
            theirs,
            profile: PeerProfile::default(),
            is_dialler,
            path: Path::new(way, is_dialler),
            liveness: Liveness::new(now, config),
            outbound: Outbound::default(),
            closing: None,
            inbound: Inbound::new(now),
            acks: Acks::default(),
            recovery: Recovery::new(round_trip, way),
            finish,
            wants_ping: is_dialler,
            last_failover: now,
            bytes_received: 0,
            duplicates: 0,
        }
    }

    /// The peer as the layers above see it. `link` is what we call this link.
    pub fn remote(&self, link: LinkId) -> Remote {
        let Profile { traits, forwards, .. } = self.profile.latest;
        Remote {
            link,
            contact: self.profile.contact(self.theirs.peer, self.path.way),
            addr: self.path.way.direct(),
            traits,
            forwards,
            abilities: self.profile.abilities,
            run: self.theirs.run,
            rtt: self.recovery.rtt.smoothed,
            least_rtt: self.recovery.least_rtt(),
        }
    }

    pub fn stats(&self) -> LinkStats {
        let Remote { contact, rtt, .. } = self.remote(self.theirs.link);
        LinkStats {
            contact,
            relay: self.path.way.relay(),
            rtt,
            mtu: self.mtu(),
            window: self.recovery.congestion.window(),
            packets_sent: self.recovery.packets_sent,
            packets_lost: self.recovery.packets_lost,
            bytes_sent: self.writer.bytes_sent,
            bytes_received: self.bytes_received,
            duplicates: self.duplicates,
        }
    }

    pub fn inflow(&self) -> Inflow {
        self.inbound.inflow()
    }

    fn mtu(&self) -> usize {
        self.recovery.datagram_size(self.path.way)
    }

    /// Whether more should be queued. Little waits here, so what is sent is chosen late.
    pub fn has_room(&self, queue: Queue) -> bool {
        let (backlog, most) = match queue {
            Queue::Lane(Lane::Bulk) => (self.outbound.bulk.backlog_of(None), MAX_BATCH),
            Queue::Lane(lane) => (self.outbound.backlog(lane), MAX_SMALL_BACKLOG),
            Queue::BulkOf(channel) => (self.outbound.bulk.backlog_of(Some(channel)), MAX_BATCH),
        };
        backlog < self.recovery.congestion.window().min(most)
    }

    /// Whether a packet has come within `lately`, or within two round trips if that is longer.
    pub fn has_heard(&self, now: Instant, lately: Duration) -> bool {
        now - self.liveness.last_heard < lately.max(2 * self.recovery.rtt.smoothed)
    }

    /// Our own address may have changed, which the peer learns from the next packet.
    pub fn announce(&mut self) {
        self.path.forget_local_ip();
        self.recovery.forget_round_trip();
        self.wants_ping = true;
    }

    /// Has the peer show at once that it still has the link.
    pub fn check_after_resume(&mut self, now: Instant) {
        self.liveness.start_resume_check(
            now,
            self.writer.next_number(),
            self.recovery.rtt.probe_timeout(),
        );
        self.path.forget_local_ip();
        // The window may be full of what was lost while we were away.
        self.recovery.probes = 2;
    }

    /// Opens a datagram that came along `way`, and adds what it brought to `arrivals`.
    pub fn receive(
        &mut self,
        now: Instant,
        way: Way,
        header: DataHeader,
        datagram: &mut [u8],
        rng: &mut Rng,
        arrivals: &mut Vec<Arrival>,
    ) -> Result<(), ReceiveError> {
        if self.acks.is_replay(header.number) {
            self.duplicates += 1;
            return Err(ReceiveError::Dropped(Dropped::Replayed));
        }
        let size = datagram.len();
        let Some(plaintext) = self.opener.open(header, datagram) else {
            return Err(ReceiveError::Dropped(Dropped::Unauthentic));
        };
        self.finish = None;
        self.liveness.last_heard = now;
        self.bytes_received += size as u64;

        let mut frames = Reader(plaintext);
        let mut is_probe = true;
        let mut eliciting_size = None;
        let mut is_all_taken = true;
        let malformed = |_| ReceiveError::Ended(Violation::Malformed.into());
        while let Some(frame) = Frame::decode(&mut frames).map_err(malformed)? {
            if !matches!(frame, Frame::Challenge(_) | Frame::Echo(_)) {
                is_probe = false;
            }
            if matches!(frame, Frame::Ping | Frame::Stream { .. } | Frame::Fragment { .. }) {
                eliciting_size = Some(size);
            }
            let intake = self.on_frame(now, way, frame, arrivals).map_err(ReceiveError::Ended)?;
            if intake == Intake::NoRoom {
                is_all_taken = false;
            }
        }
        if self.acks.is_newest(header.number) {
            self.path.observe(now, way, is_probe, rng);
        }
        if !is_all_taken {
            return Err(ReceiveError::Dropped(Dropped::OverLimit));
        }
        self.acks.record(now, header.number, eliciting_size);
        Ok(())
    }

    fn on_frame(
        &mut self,
        now: Instant,
        way: Way,
        frame: Frame<'_>,
        arrivals: &mut Vec<Arrival>,
    ) -> Result<Intake, End> {
        match frame {
            Frame::Ping => {}
            Frame::Ack(ack) => self.on_ack(now, &ack)?,
            Frame::Stream { stream, offset, data } => {
                let is_in_use = self.liveness.holds > 0;
                let deliver = &mut |message| arrivals.push(Arrival::Message(message));
                let frame = StreamFrame { stream, offset, data };
                return Ok(self.inbound.receive(now, frame, is_in_use, deliver)?);
            }
            Frame::Fragment { at, data } => {
                if let Some(message) = self.inbound.fragments.receive(at, data)? {
                    arrivals.push(Arrival::Message(message));
                }
            }
            Frame::Challenge(token) => self.path.on_challenge(way, token),
            Frame::Echo(token) => {
                if let Some(old) = self.path.on_echo(now, token, self.is_failing(now)) {
                    self.on_new_way(old);
                }
            }
            Frame::Forward { .. } | Frame::Forwarded { .. } if !way.is_direct() => {
                debug!(peer = ?self.theirs.peer, "dropped a datagram: relays are not chained");
            }
            Frame::Forward { to, datagram } => {
                arrivals.push(Arrival::Forward { to, datagram: datagram.to_vec() });
            }
            Frame::Forwarded { from, datagram } => {
                arrivals.push(Arrival::Forwarded { from, datagram: datagram.to_vec() });
            }
            Frame::Close(reason) => return Err(End::ByPeer(reason)),
        }
        Ok(Intake::Taken)
    }

    fn on_ack(&mut self, now: Instant, ack: &Ack) -> Result<(), Violation> {
        let newest = &ack.ranges[0];
        if newest.end > self.writer.next_number() {
            // The peer acknowledges a packet that was never sent.
            return Err(Violation::Malformed);
        }
        self.liveness.on_acknowledged(newest.end - 1);
        let is_progress = self.recovery.on_ack(now, ack, &mut self.outbound);
        if is_progress {
            if self.recovery.has_packets_in_flight() {
                self.liveness.on_progress(now);
            } else {
                self.liveness.on_nothing_in_flight();
                self.free_idle_room();
            }
        }
        Ok(())
    }

    /// Joining brings a burst of control messages, and most links then serve the ring only now and
    /// then. They need not keep room for another burst.
    fn free_idle_room(&mut self) {
        if self.liveness.holds == 0 {
            self.recovery.shrink_to(0);
            self.outbound.shrink_to_fit();
            self.inbound.shrink_to_fit();
        } else if !self.outbound.bulk.has_numbered() {
            self.recovery.shrink_to(IDLE_FLIGHT_ROOM);
        }
    }

    /// When other ways are worth trying, if nothing is acknowledged. Probes cannot be counted for
    /// this, since a trickle of new packets puts them off.
    fn failing_from(&self) -> Option<Instant> {
        self.liveness.failing_from(self.recovery.rtt.probe_timeout())
    }

    pub fn is_failing(&self, now: Instant) -> bool {
        self.failing_from().is_some_and(|at| at <= now)
    }

    fn next_failover(&self) -> Option<Instant> {
        self.failing_from().map(|at| at.max(self.last_failover + FAILOVER_INTERVAL))
    }

    fn on_new_way(&mut self, old: Way) {
        let host = |way: Way| way.direct().map(|addr| addr.ip());
        // What was learnt of the path still holds if only the peer's port has changed.
        if host(old).is_none() || host(old) != host(self.path.way) {
            self.recovery.on_new_path(self.path.way);
        }
        // The window may be full of what was lost on the old way, and the peer has yet to follow.
        self.recovery.probes = 1;
    }

    /// Fills the empty `out` with up to `max_segments` datagrams.
    pub fn poll_transmit(
        &mut self,
        now: Instant,
        max_segments: usize,
        limit: &mut AmplificationLimit,
        out: &mut Vec<u8>,
    ) -> Option<Batch> {
        let mut way = self.path.way;
        if let Some(finish) = &mut self.finish
            && finish.is_due
        {
            finish.is_due = false;
            out.extend_from_slice(&finish.datagram);
        } else if let Some((probed_way, frame)) = self.take_path_probe(now, limit) {
            way = probed_way;
            self.write_lone(now, &frame, out);
        } else if let Some(size) = self.take_mtu_probe(now, max_segments) {
            self.write_mtu_probe(now, size, out);
        } else {
            return self.write_batch(now, max_segments, out);
        }
        Some(Batch { way, segment_size: out.len() })
    }

    /// The next echo or challenge. A challenge to an address on the peer's word alone is dropped
    /// unless `limit` allows it.
    fn take_path_probe(
        &mut self,
        now: Instant,
        limit: &mut AmplificationLimit,
    ) -> Option<(Way, Frame<'static>)> {
        loop {
            match self.path.take_probe(now)? {
                Probe::Echo { way, token } => return Some((way, Frame::Echo(token))),
                Probe::Challenge { way, token, basis } => {
                    let is_allowed = basis == Basis::Seen
                        || way.direct().is_none_or(|addr| limit.try_send(now, addr));
                    if is_allowed {
                        return Some((way, Frame::Challenge(token)));
                    }
                }
            }
        }
    }

    /// The size of an MTU probe to send now. Only a busy link gains from a larger MTU.
    fn take_mtu_probe(&mut self, now: Instant, max_segments: usize) -> Option<usize> {
        let is_busy = self.outbound.backlog(Lane::Bulk) > 2 * BASE_MTU;
        if !is_busy || self.finish.is_some() {
            return None;
        }
        let has_offload = max_segments > 1;
        self.recovery.take_mtu_probe(now, self.path.way, has_offload)
    }

    fn write_mtu_probe(&mut self, now: Instant, size: usize, out: &mut Vec<u8>) {
        self.begin(now, out);
        Frame::Ping.encode(out);
        out.resize(size - TAG_LEN, 0);
        let sent = Sent { is_mtu_probe: true, ..self.writer.seal(now, out, 0) };
        self.track(sent);
    }

    /// Writes packets until one is not full, since only the last of a batch may be short.
    fn write_batch(
        &mut self,
        now: Instant,
        max_segments: usize,
        out: &mut Vec<u8>,
    ) -> Option<Batch> {
        let size = self.mtu();
        let segments = max_segments.clamp(1, MAX_BATCH / size);
        for count in 1..=segments {
            self.write_packet(now, size, out);
            if out.len() < count * size {
                break;
            }
        }
        if out.is_empty() {
            return None;
        }
        Some(Batch { way: self.path.way, segment_size: size.min(out.len()) })
    }

    fn wants_to_send(&self) -> bool {
        self.wants_ping || self.outbound.is_pending()
    }

    /// Appends one packet of at most `size` bytes, if there is a reason and the right to send one.
    fn write_packet(&mut self, now: Instant, size: usize, out: &mut Vec<u8>) {
        let is_eliciting =
            self.recovery.probes > 0 || (self.wants_to_send() && self.recovery.may_send(now));
        let is_ack_due = self.acks.deadline().is_some_and(|at| at <= now);
        if !is_eliciting && !is_ack_due {
            return;
        }
        let start = out.len();
        let limit = start + size - TAG_LEN;
        self.begin(now, out);
        if let Some(ack) = self.acks.take(now) {
            Frame::Ack(ack).encode(out);
        }

        if !is_eliciting {
            self.writer.seal(now, out, start);
            return;
        }
        let before = out.len();
        let carried = if self.recovery.wants_bare_probe() {
            Carried::default()
        } else {
            self.outbound.write(now, out, limit, self.recovery.repeat_plan())
        };
        if out.len() == before {
            Frame::Ping.encode(out);
        } else if out.len() + MIN_FRAME > limit {
            // Only a full packet can have another after it in the batch.
            out.resize(limit, 0);
        }
        self.wants_ping = false;
        let demand = self.demand(&carried);
        let sent = Sent { carried, demand, ..self.writer.seal(now, out, start) };
        self.track(sent);
    }

    fn demand(&self, carried: &Carried) -> Demand {
        if !self.outbound.is_pending() && !self.recovery.uses_window() {
            Demand::Light
        } else if self.outbound.is_background(carried) {
            Demand::Background
        } else {
            Demand::Busy
        }
    }

    /// Fills the empty `out` with a packet of one frame, which is not acknowledged.
    pub fn write_lone(&mut self, now: Instant, frame: &Frame<'_>, out: &mut Vec<u8>) {
        self.begin(now, out);
        frame.encode(out);
        self.writer.seal(now, out, 0);
    }

    /// As `write_lone`, with any bytes for frames, so that a simulated cheat can send them.
    #[cfg(feature = "internals")]
    pub fn write_frames(&mut self, now: Instant, frames: &[u8], out: &mut Vec<u8>) {
        self.begin(now, out);
        out.extend_from_slice(frames);
        self.writer.seal(now, out, 0);
    }

    /// A packet with one of the frames by which a relay is used.
    pub fn write_forward(&mut self, now: Instant, frame: &Frame<'_>) -> Vec<u8> {
        if self.writer.next_number().is_multiple_of(FORWARDS_PER_PING)
            || self.liveness.is_ping_overdue(now)
        {
            self.wants_ping = true;
        }
        let mut out = Vec::with_capacity(BASE_MTU);
        self.write_lone(now, frame, &mut out);
        out
    }

    fn begin(&mut self, now: Instant, out: &mut Vec<u8>) {
        self.writer.begin(now, self.recovery.largest_acked, out);
    }

    /// Starts to wait for a packet to be acknowledged.
    fn track(&mut self, sent: Sent) {
        self.liveness.on_eliciting_sent(sent.time);
        self.recovery.on_sent(sent);
    }

    /// When `handle_timeout` is next due, given that `poll_transmit` has nothing more.
    pub fn deadline(&self) -> Option<Instant> {
        let paced = if self.wants_to_send() { self.recovery.next_send() } else { None };
        let liveness = match self.liveness.next_expiry() {
            // The ping is already waiting for its turn.
            (_, Expiry::Ping) if self.wants_ping => None,
            (at, _) => Some(at),
        };
        earliest([
            self.acks.deadline(),
            self.recovery.deadline(),
            paced,
            liveness,
            self.path.deadline(),
            self.next_failover(),
            self.closing,
        ])
    }

    /// `late` is how long after the deadline this is.
    pub fn handle_timeout(
        &mut self,
        now: Instant,
        late: Duration,
        own: &Profile,
        rng: &mut Rng,
    ) -> Result<(), End> {
        self.liveness.discount_stall(now, late);
        self.recovery.congestion.on_timer(late);
        if self.writer.is_key_spent() {
            return Err(End::Silent);
        }
        if self.recovery.mtu.is_hopeless() {
            warn!(peer = %self.theirs.peer, "the path to a peer drops datagrams of {MIN_MTU} bytes");
            return Err(End::PathTooNarrow);
        }
        let (expires_at, expiry) = self.liveness.next_expiry();
        if expires_at <= now {
            match expiry {
                Expiry::Ping => self.wants_ping = true,
                Expiry::Dead => return Err(End::Silent),
                Expiry::Lapsed => return Err(End::Lapsed),
            }
        }
        let is_probing = self.recovery.handle_timeout(now, &mut self.outbound);
        if is_probing && let Some(finish) = &mut self.finish {
            finish.is_due = true;
        }
        if !self.recovery.has_packets_in_flight() {
            // The last packet in flight was overtaken, so there is nothing left to answer.
            self.liveness.on_nothing_in_flight();
        }
        self.try_other_ways(now, own, rng);
        Ok(())
    }

    /// Challenges the peer's relays and addresses if the link is failing, and its addresses alone
    /// if it is time to punch.
    fn try_other_ways(&mut self, now: Instant, own: &Profile, rng: &mut Rng) {
        let peer = self.theirs.peer;
        let is_failover_due = self.next_failover().is_some_and(|at| at <= now);
        if is_failover_due {
            debug!(?peer, way = ?self.path.way, "no answer, so other ways are tried");
            self.last_failover = now;
            self.path.forget_local_ip();
            for relay in self.profile.latest.relays.iter() {
                if !own.addrs.contains(&relay) {
                    self.path.try_way(now, Way::Relayed { relay, peer }, Basis::Claimed, rng);
                }
            }
        }
        let is_punch_due = self.path.take_punch(now);
        if is_punch_due {
            debug!(?peer, "punching holes to leave the relay");
        }
        if is_punch_due || is_failover_due {
            for addr in self.profile.addrs_to_try(own) {
                self.path.try_way(now, Way::to(addr), Basis::Claimed, rng);
            }
        }
    }
}
