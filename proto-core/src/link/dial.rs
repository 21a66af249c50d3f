//! The dialler's side of a handshake, until the peer answers.

use alloc::vec::Vec;
use core::{net::SocketAddr, time::Duration};

use tracing::debug;

use super::{lane::Lane, noise::Handshake, way::Way};
use crate::{
    base::{
        contact::{Contact, Relays},
        identity::PeerId,
        time::Instant,
    },
    wire::{
        message::Encoded,
        packet::{Cookie, LinkId, Packet},
    },
};

/// When each `Init` is sent, in ms from the first.
const SCHEDULE: [u64; 8] = [0, 250, 500, 1000, 1500, 2000, 3000, 4000];
/// The attempt, counted from 0, from which the second-best way is tried too.
const SECOND_BEST: usize = 2;
/// The attempt from which a way that is unlikely to work is tried too.
const UNLIKELY: usize = 5;
const GIVE_UP: Duration = Duration::from_secs(5);
/// Messages that may wait for the link: more than any one step of the protocol sends before it
/// hears back.
const MAX_QUEUED: usize = 512;

/// A relay's link opens in about a round trip, and this many datagrams may be waiting to use it.
const MAX_PARKED: usize = 64;

/// Whom to dial, and how.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Callee {
    pub addr: SocketAddr,
    /// Who must answer. A portal may be anyone.
    pub peer: Option<PeerId>,
    pub relays: Relays,
    /// Whether `addr` is likely to let us in.
    pub is_open: bool,
}

impl From<SocketAddr> for Callee {
    fn from(addr: SocketAddr) -> Self {
        Self { addr, peer: None, relays: Relays::default(), is_open: true }
    }
}

impl From<Contact> for Callee {
    fn from(contact: Contact) -> Self {
        Self {
            addr: contact.addr,
            peer: Some(contact.peer),
            relays: contact.relays,
            is_open: contact.is_reachable || contact.relays.is_empty(),
        }
    }
}

impl Callee {
    /// Each way to the callee, and the attempt from which that way is tried.
    fn ways(self) -> impl Iterator<Item = (Way, usize)> {
        let direct_from = if self.is_open { 0 } else { UNLIKELY };
        let relayed_from =
            if self.is_open { [SECOND_BEST, SECOND_BEST + 1] } else { [0, SECOND_BEST] };
        let relayed = self
            .relays
            .iter()
            .filter_map(move |relay| Some(Way::Relayed { relay, peer: self.peer? }));
        relayed.zip(relayed_from).chain([(Way::to(self.addr), direct_from)])
    }

    /// Whether a dial to this callee tries all that a dial to `other` would.
    pub fn covers(self, other: Self) -> bool {
        self.addr == other.addr
            && self.peer == other.peer
            && other.relays.iter().all(|relay| self.relays.contains(relay))
    }
}

/// A message for the callee, which waits for the link to open.
pub struct Queued {
    pub lane: Lane,
    pub message: Encoded,
}

/// A datagram for another peer, which waits for the callee to relay it.
pub struct Parked {
    pub to: PeerId,
    pub datagram: Vec<u8>,
}

pub struct Dial {
    pub callee: Callee,
    pub handshake: Handshake,
    pub queued: Vec<Queued>,
    pub parked: Vec<Parked>,
    /// The version that the address said it speaks, if not ours.
    pub foreign_version: Option<u8>,
    ephemeral: [u8; 32],
    cookie: Cookie,
    /// Cookies are not authenticated, so only the first is answered ahead of the schedule.
    has_retried: bool,
    started: Instant,
    attempts: usize,
}

impl Dial {
    pub fn new(now: Instant, callee: Callee, handshake: Handshake, ephemeral: [u8; 32]) -> Self {
        Self {
            callee,
            handshake,
            queued: Vec::new(),
            parked: Vec::new(),
            foreign_version: None,
            ephemeral,
            cookie: Cookie::default(),
            has_retried: false,
            started: now,
            attempts: 0,
        }
    }

    pub fn queue(&mut self, lane: Lane, message: Encoded) {
        if self.queued.len() >= MAX_QUEUED {
            debug!(addr = %self.callee.addr, ?lane, "dropped a message: dial queue full");
            return;
        }
        self.queued.push(Queued { lane, message });
    }

    pub fn park(&mut self, to: PeerId, datagram: &[u8]) {
        if self.parked.len() >= MAX_PARKED {
            debug!(relay = %self.callee.addr, ?to, "dropped a datagram: dial queue full");
            return;
        }
        if self.parked.iter().all(|parked| parked.datagram != datagram) {
            self.parked.push(Parked { to, datagram: datagram.to_vec() });
        }
    }

    /// The ways on which the latest `Init` is sent.
    pub fn ways(&self) -> impl Iterator<Item = Way> + use<> {
        let attempts = self.attempts;
        self.callee
            .ways()
            .filter(move |&(_, first_attempt)| first_attempt < attempts)
            .map(|(way, _)| way)
    }

    /// The bytes that are queued for `lane`.
    pub fn backlog(&self, lane: Lane) -> usize {
        let on_lane = self.queued.iter().filter(|queued| queued.lane == lane);
        on_lane.map(|queued| queued.message.size()).sum()
    }

    /// The next `Init` on the schedule, or `None` when it is time to give up.
    pub fn attempt(&mut self, id: LinkId) -> Option<Vec<u8>> {
        self.attempts += 1;
        if self.attempts > SCHEDULE.len() {
            return None;
        }
        Some(self.init(id))
    }

    /// Takes a cookie, and perhaps returns an `Init` to send at once.
    pub fn retry(&mut self, id: LinkId, cookie: Cookie) -> Option<Vec<u8>> {
        self.cookie = cookie;
        if self.has_retried {
            return None;
        }
        self.has_retried = true;
        Some(self.init(id))
    }

    fn init(&self, from: LinkId) -> Vec<u8> {
        Packet::Init { from, cookie: self.cookie, ephemeral: self.ephemeral }.to_vec()
    }

    pub fn deadline(&self) -> Instant {
        self.started + SCHEDULE.get(self.attempts).map_or(GIVE_UP, |&ms| Duration::from_millis(ms))
    }

    /// The round trip, if only one `Init` can have been answered.
    pub fn round_trip(&self, now: Instant) -> Option<Duration> {
        if self.attempts == 1 && !self.has_retried { Some(now - self.started) } else { None }
    }
}
