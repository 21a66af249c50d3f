//! One open link: sealed packets in and out.

use alloc::vec::Vec;
use core::time::Duration;

use bytes::Bytes;

use super::{
    Dropped, Inflow, Lane, Remote, Violation,
    acks::Acks,
    amplification::Gate,
    inbound::{Fragments, RecvStream},
    keys::{Opener, Sealer},
    liveness::{Liveness, Verdict},
    noise::Handshake,
    outbound::{Carried, MIN_FRAME, Outbound, STREAM_WINDOW},
    path::{Path, Probe, Way},
    peer_profile::Acquaintance,
    recovery::{Recovery, Sent},
};
use crate::{
    base::{
        identity::PeerId,
        random::Rng,
        time::{Instant, earliest},
    },
    model::{config::Config, stats::LinkStats},
    wire::{
        codec::Reader,
        frame::{CloseReason, Frame, Stream},
        nat::Profile,
        packet::{BASE_MTU, Credentials, DataHeader, LinkId, Packet, RELAYED_MTU, TAG_LEN},
    },
};

/// What one system call can send with segmentation offload.
const MAX_BATCH: usize = 65_000;
/// What a stream holds of frames that came early, if a channel uses the link and if none does.
const EARLY_ALLOWANCE: (usize, usize) = (STREAM_WINDOW + STREAM_WINDOW / 4, 16 << 10);

/// How often the other ways to a peer that does not answer are tried.
const ALARM_INTERVAL: Duration = Duration::from_millis(750);
/// Forwarded datagrams are not acknowledged, so one in this many brings a ping, for the keys' sake.
const FORWARDS_PER_PING: u64 = 256;

/// What a packet brought.
pub enum Arrival {
    Message(Bytes),
    Forward(PeerId, Vec<u8>),
    Forwarded(PeerId, Vec<u8>),
}

/// How a link ended.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum End {
    /// We end it, and tell the peer why.
    Ours(CloseReason),
    Theirs(CloseReason),
    Caught(Violation),
    /// The peer has acknowledged nothing for too long.
    Silent,
    /// Nothing has used it for a long time.
    Lapsed,
}

impl From<Violation> for End {
    fn from(violation: Violation) -> Self {
        Self::Caught(violation)
    }
}

pub enum Refusal {
    Dropped(Dropped),
    Ended(End),
}

pub struct Session {
    pub theirs: Credentials,
    pub acquaintance: Acquaintance,
    /// Whether we dialled.
    pub is_chosen: bool,
    pub path: Path,
    pub liveness: Liveness,
    pub outbound: Outbound,
    sealer: Sealer,
    opener: Opener,
    next_number: u64,
    acks: Acks,
    recovery: Recovery,
    streams: [RecvStream; 2],
    bulk_heard: Instant,
    fragments: Fragments,
    /// The handshake's last datagram, which is repeated until the peer shows that it came.
    finish: Option<Finish>,
    ping: bool,
    alarmed: Instant,

    /// While the node is closing: how long the peer has left to confirm our goodbyes.
    pub closing: Option<Instant>,
    bytes_sent: u64,
    bytes_received: u64,
    duplicates: u64,
}

struct Finish {
    datagram: Vec<u8>,
    due: bool,
}

impl Session {
    pub fn new(
        now: Instant,
        config: &Config,
        way: Way,
        (handshake, theirs): (Handshake, Credentials),
        round_trip: Option<Duration>,
        finish: Option<Vec<u8>>,
    ) -> Self {
        let (send, receive) = handshake.split();
        Self {
            theirs,
            acquaintance: Acquaintance::default(),
            is_chosen: finish.is_some(),
            path: Path::new(way, finish.is_some()),
            liveness: Liveness::new(now, config),
            outbound: Outbound::default(),
            sealer: Sealer::new(now, send),
            opener: Opener::new(receive),
            next_number: 0,
            acks: Acks::default(),
            recovery: Recovery::new(round_trip),
            streams: [RecvStream::new(Lane::Control), RecvStream::new(Lane::Bulk)],
            bulk_heard: now,
            fragments: Fragments::default(),
            ping: finish.is_some(),
            alarmed: now,
            finish: finish.map(|datagram| Finish { datagram, due: false }),

            closing: None,
            bytes_sent: 0,
            bytes_received: 0,
            duplicates: 0,
        }
    }

    pub fn remote(&self, link: LinkId) -> Remote {
        let Profile { traits, forwards, .. } = self.acquaintance.profile;
        let (contact, addr) =
            (self.acquaintance.contact(self.theirs.peer, self.path.way), self.path.way.direct());
        Remote {
            link,
            contact,
            addr,
            traits,
            forwards,
            abilities: self.acquaintance.abilities,
            run: self.theirs.run,
            rtt: self.recovery.rtt.smoothed,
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
            bytes_sent: self.bytes_sent,
            bytes_received: self.bytes_received,
            duplicates: self.duplicates,
        }
    }

    pub fn inflow(&self) -> Inflow {
        let unfinished_size = self.streams[Stream::Bulk as usize].unfinished_size();
        Inflow { heard: self.bulk_heard, unfinished_size }
    }

    fn mtu(&self) -> usize {
        match self.path.way {
            Way::Relayed { .. } => RELAYED_MTU,
            // A probe must get through even if the path has shrunk.
            Way::Direct(_) if self.recovery.probes > 0 => BASE_MTU,
            Way::Direct(_) => self.recovery.mtu.current(),
        }
    }

    /// Whether more should be queued. Little waits here, so what is sent is chosen late.
    pub fn has_room(&self, lane: Lane) -> bool {
        let most = if lane == Lane::Bulk { MAX_BATCH } else { 8 << 10 };
        self.outbound.backlog(lane) < self.recovery.congestion.window().min(most)
    }

    /// Whether a packet has come within `lately`, or within two round trips if that is longer.
    pub fn has_heard(&self, now: Instant, lately: Duration) -> bool {
        now - self.liveness.heard < lately.max(2 * self.recovery.rtt.smoothed)
    }

    /// Our own address may have changed, which the peer learns from the next packet.
    pub fn announce(&mut self) {
        self.path.unpin();
        self.ping = true;
    }

    /// Has the peer show at once that it still has the link.
    pub fn check(&mut self, now: Instant) {
        self.liveness.doubt(now, self.next_number, self.recovery.rtt.probe_timeout());
        self.path.unpin();
        // The window may be full of what was lost while we were away.
        self.recovery.probes = 2;
    }

    pub fn receive(
        &mut self,
        now: Instant,
        way: Way,
        (header, datagram): (DataHeader, &mut [u8]),
        rng: &mut Rng,
        arrivals: &mut Vec<Arrival>,
    ) -> Result<(), Refusal> {
        if self.acks.is_replay(header.number) {
            self.duplicates += 1;
            return Err(Refusal::Dropped(Dropped::Replayed));
        }
        let size = datagram.len();
        let frames = self.opener.open(header, datagram);
        let mut frames = Reader(frames.ok_or(Refusal::Dropped(Dropped::Unauthentic))?);
        self.finish = None;
        self.liveness.heard = now;
        self.bytes_received += size as u64;
        let (is_newest, mut is_probe, mut eliciting, mut kept) =
            (self.acks.is_newest(header.number), true, false, true);
        let malformed = |_| Refusal::Ended(Violation::Malformed.into());
        while let Some(frame) = Frame::decode(&mut frames).map_err(malformed)? {
            is_probe &= matches!(frame, Frame::Challenge(_) | Frame::Echo(_));
            eliciting |=
                matches!(frame, Frame::Ping | Frame::Stream { .. } | Frame::Fragment { .. });
            kept &= self.apply(now, way, frame, arrivals).map_err(Refusal::Ended)?;
        }
        if is_newest {
            self.path.observe(now, way, is_probe, rng);
        }
        if !kept {
            return Err(Refusal::Dropped(Dropped::OverLimit));
        }
        self.acks.record(now, header.number, eliciting.then_some(size));
        Ok(())
    }

    /// Returns whether there was room for the frame.
    fn apply(
        &mut self,
        now: Instant,
        way: Way,
        frame: Frame<'_>,
        arrivals: &mut Vec<Arrival>,
    ) -> Result<bool, End> {
        let deliver = &mut |bytes| arrivals.push(Arrival::Message(bytes));
        match frame {
            Frame::Ping => {}
            Frame::Ack(ack) if ack.ranges[0].end > self.next_number => Err(Violation::Malformed)?,
            Frame::Ack(ack) => {
                self.liveness.on_acknowledged(ack.ranges[0].end - 1);
                if self.recovery.on_ack(now, &ack, &mut self.outbound) {
                    self.liveness.on_answered(now, self.recovery.is_waiting());
                }
            }
            Frame::Stream { stream, offset, data } => {
                if stream == Stream::Bulk {
                    self.bulk_heard = now;
                }
                let (held, unheld) = EARLY_ALLOWANCE;
                let allowance = if self.liveness.holds > 0 { held } else { unheld };
                return Ok(self.streams[stream as usize].receive(offset, data, allowance, deliver)?);
            }
            Frame::Fragment { at, data } => {
                self.fragments.receive(at, data)?.into_iter().for_each(deliver);
            }
            Frame::Challenge(token) => self.path.on_challenge(way, token),
            Frame::Echo(token) => {
                if let Some(old) = self.path.on_echo(now, token, self.is_failing(now)) {
                    self.on_new_way(old);
                }
            }
            // Relays are not chained.
            Frame::Forward { .. } | Frame::Forwarded { .. } if way.direct().is_none() => {}
            Frame::Forward { to, datagram } => {
                arrivals.push(Arrival::Forward(to, datagram.to_vec()))
            }
            Frame::Forwarded { from, datagram } => {
                arrivals.push(Arrival::Forwarded(from, datagram.to_vec()))
            }
            Frame::Close(reason) => return Err(End::Theirs(reason)),
        }
        Ok(true)
    }

    /// When other ways are worth trying, if nothing is acknowledged. Probes cannot be counted for
    /// this, since a trickle of new packets puts them off.
    fn failing_from(&self) -> Option<Instant> {
        self.liveness.failing_from(self.recovery.rtt.probe_timeout())
    }

    pub fn is_failing(&self, now: Instant) -> bool {
        self.failing_from().is_some_and(|at| at <= now)
    }

    fn next_alarm(&self) -> Option<Instant> {
        self.failing_from().map(|at| at.max(self.alarmed + ALARM_INTERVAL))
    }

    fn on_new_way(&mut self, old: Way) {
        let host = |way: Way| way.direct().map(|addr| addr.ip());
        if host(old).is_none() || host(old) != host(self.path.way) {
            self.recovery.on_new_path();
        }
        // The window may be full of what was lost on the old way, and the peer has yet to follow.
        self.recovery.probes = 1;
    }

    /// Fills the empty `out` with up to `max_segments` datagrams. Returns their way and size.
    pub fn poll_transmit(
        &mut self,
        now: Instant,
        max_segments: usize,
        gate: &mut Gate,
        out: &mut Vec<u8>,
    ) -> Option<(Way, usize)> {
        let mut way = self.path.way;
        if let Some(finish) = self.take_finish() {
            out.extend_from_slice(finish);
        } else if let Some((along, frame)) = self.take_probe(now, gate) {
            way = along;
            self.write_lone(now, &frame, out);
        } else if let Some(size) = self.take_mtu_probe(now) {
            self.begin(now, out);
            Frame::Ping.encode(out);
            out.resize(size - TAG_LEN, 0);
            let sent = Sent { is_mtu_probe: true, ..self.seal(now, out, 0) };
            self.track(sent);
        } else {
            let size = self.mtu();
            let segments = max_segments.clamp(1, MAX_BATCH / size);
            for full in 1..=segments {
                self.write_packet(now, size, out);
                if out.len() < full * size {
                    break;
                }
            }
            return (!out.is_empty()).then_some((way, size.min(out.len())));
        }
        Some((way, out.len()))
    }

    fn take_finish(&mut self) -> Option<&[u8]> {
        let finish = self.finish.as_mut()?;
        core::mem::take(&mut finish.due).then_some(&finish.datagram)
    }

    fn take_probe(&mut self, now: Instant, gate: &mut Gate) -> Option<(Way, Frame<'static>)> {
        core::iter::from_fn(|| self.path.take_probe(now)).find_map(|(way, probe)| match probe {
            Probe::Echo(token) => Some((way, Frame::Echo(token))),
            Probe::Challenge { token, is_guess } => {
                let may_go = !is_guess || way.direct().is_none_or(|addr| gate.pass(now, addr));
                may_go.then_some((way, Frame::Challenge(token)))
            }
        })
    }

    fn may_send(&self, now: Instant) -> bool {
        self.recovery.next_send().is_some_and(|at| at <= now)
    }

    fn take_mtu_probe(&mut self, now: Instant) -> Option<usize> {
        let is_busy = self.outbound.backlog(Lane::Bulk) > 2 * BASE_MTU;
        let worth_it = is_busy && self.finish.is_none() && self.path.way.direct().is_some();
        let free = worth_it && self.recovery.probes == 0 && self.may_send(now);
        free.then(|| self.recovery.mtu.take_probe(now))?
    }

    fn wants_to_send(&self) -> bool {
        self.ping || self.outbound.is_pending()
    }

    /// Appends one packet of at most `size` bytes, if there is a reason and the right to send one.
    fn write_packet(&mut self, now: Instant, size: usize, out: &mut Vec<u8>) {
        let eliciting = self.recovery.probes > 0 || (self.wants_to_send() && self.may_send(now));
        let urgent = self.acks.deadline().is_some_and(|at| at <= now);
        if !eliciting && !urgent {
            return;
        }
        let start = out.len();
        let limit = start + size - TAG_LEN;
        self.begin(now, out);
        if let Some(ack) = self.acks.take(now) {
            Frame::Ack(ack).encode(out);
        }

        if !eliciting {
            self.seal(now, out, start);
            return;
        }
        let before = out.len();
        let carried = if self.recovery.probes_without_data() {
            Carried::default()
        } else {
            self.outbound.write(out, limit)
        };
        if out.len() == before {
            Frame::Ping.encode(out);
        } else if out.len() + MIN_FRAME > limit {
            // Only a full packet can have another after it in the batch.
            out.resize(limit, 0);
        }
        self.ping = false;
        let sent = Sent { carried, ..self.seal(now, out, start) };
        self.track(sent);
    }

    /// Fills the empty `out` with a packet of one frame, which is not acknowledged.
    pub fn write_lone(&mut self, now: Instant, frame: &Frame<'_>, out: &mut Vec<u8>) {
        self.begin(now, out);
        frame.encode(out);
        self.seal(now, out, 0);
    }

    #[cfg(feature = "internals")]
    pub fn write_frames(&mut self, now: Instant, frames: &[u8], out: &mut Vec<u8>) {
        self.begin(now, out);
        out.extend_from_slice(frames);
        self.seal(now, out, 0);
    }

    /// A packet with one of the frames by which a relay is used.
    pub fn write_forward(&mut self, now: Instant, frame: &Frame<'_>) -> Vec<u8> {
        self.ping |=
            self.next_number.is_multiple_of(FORWARDS_PER_PING) || self.liveness.is_overdue(now);
        let mut out = Vec::with_capacity(BASE_MTU);
        self.write_lone(now, frame, &mut out);
        out
    }

    fn begin(&mut self, now: Instant, out: &mut Vec<u8>) {
        let number = self.next_number;
        let generation = self.sealer.generation(now, number, self.recovery.largest_acked);
        Packet::Data(DataHeader { to: self.theirs.link, generation, number }).encode(out);
    }

    fn seal(&mut self, time: Instant, out: &mut Vec<u8>, start: usize) -> Sent {
        let number = self.next_number;
        self.next_number += 1;
        self.sealer.seal(number, out, start);
        let (size, carried) = (out.len() - start, Carried::default());
        self.bytes_sent += size as u64;
        Sent { number, time, size, carried, is_mtu_probe: false }
    }

    fn track(&mut self, sent: Sent) {
        self.liveness.on_asked(sent.time);
        self.recovery.on_sent(sent);
    }

    /// When `handle_timeout` is next due, given that `poll_transmit` has nothing more.
    pub fn deadline(&self) -> Option<Instant> {
        let paced = self.recovery.next_send().filter(|_| self.wants_to_send());
        let (at, verdict) = self.liveness.next();
        let liveness = Some(at).filter(|_| !(self.ping && matches!(verdict, Verdict::Ping)));
        earliest([
            self.acks.deadline(),
            self.recovery.deadline(),
            paced,
            liveness,
            self.path.deadline(),
            self.next_alarm(),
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
        self.liveness.excuse(now, late);
        self.recovery.congestion.on_timer(late);
        match self.liveness.next() {
            _ if self.sealer.is_spent(self.next_number) => return Err(End::Silent),
            (at, _) if now < at => {}
            (_, Verdict::Ping) => self.ping = true,
            (_, Verdict::Dead) => return Err(End::Silent),
            (_, Verdict::Lapsed) => return Err(End::Lapsed),
        }
        if self.recovery.handle_timeout(now, &mut self.outbound)
            && let Some(finish) = &mut self.finish
        {
            finish.due = true;
        }
        if !self.recovery.is_waiting() {
            // The last packet in flight was overtaken, so there is nothing left to answer.
            self.liveness.on_answered(now, false);
        }
        let is_failing = self.next_alarm().is_some_and(|at| at <= now);
        if is_failing {
            self.alarmed = now;
            self.path.unpin();
            for relay in
                self.acquaintance.profile.relays.iter().filter(|it| !own.addrs.contains(it))
            {
                self.path.try_way(now, Way::Relayed { relay, peer: self.theirs.peer }, false, rng);
            }
        }
        if self.path.take_punch(now) || is_failing {
            self.acquaintance
                .addrs(own)
                .for_each(|it| self.path.try_way(now, Way::to(it), false, rng));
        }
        Ok(())
    }
}
