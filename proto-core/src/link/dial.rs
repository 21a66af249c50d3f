//! The dialler's side of a handshake, until the peer answers.

use alloc::vec::Vec;
use core::{net::SocketAddr, time::Duration};

use super::{Lane, noise::Handshake, path::Way};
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
/// From which `Init` on the second-best way is tried too, and a way that is unlikely to work.
const SECOND_BEST: usize = 2;
const UNLIKELY: usize = 5;
const GIVE_UP: Duration = Duration::from_secs(5);
/// More than any one step of the protocol sends before it hears back.
const MAX_QUEUED: usize = 512;

/// A relay's link opens in about a round trip, and this many may be waiting to use it.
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
    fn from(it: Contact) -> Self {
        Self {
            addr: it.addr,
            peer: Some(it.peer),
            relays: it.relays,
            is_open: it.is_reachable || it.relays.is_empty(),
        }
    }
}

impl Callee {
    /// Each way to it, and from which `Init` on that is tried.
    pub fn ways(self) -> impl Iterator<Item = (Way, usize)> {
        let (direct, relayed) = if self.is_open {
            (0, [SECOND_BEST, SECOND_BEST + 1])
        } else {
            (UNLIKELY, [0, SECOND_BEST])
        };
        let relays = self
            .relays
            .iter()
            .filter_map(move |relay| Some(Way::Relayed { relay, peer: self.peer? }));
        relays.zip(relayed).chain([(Way::to(self.addr), direct)])
    }
}

pub struct Dial {
    pub callee: Callee,
    /// Datagrams for others, to be forwarded by the callee.
    pub parked: Vec<(PeerId, Vec<u8>)>,
    pub handshake: Handshake,
    pub queued: Vec<(Lane, Encoded)>,
    /// The version that the address said it speaks, if not ours.
    pub foreign: Option<u8>,
    ephemeral: [u8; 32],
    cookie: Cookie,
    /// Cookies are not authenticated, so only the first is answered ahead of the schedule.
    retried: bool,
    started: Instant,
    sent: usize,
}

impl Dial {
    pub fn new(
        now: Instant,
        callee: Callee,
        (handshake, ephemeral): (Handshake, [u8; 32]),
    ) -> Self {
        let (queued, cookie) = (Vec::new(), Cookie::default());
        Self {
            callee,
            parked: Vec::new(),
            handshake,
            queued,
            foreign: None,
            ephemeral,
            cookie,
            retried: false,
            started: now,
            sent: 0,
        }
    }

    pub fn queue(&mut self, lane: Lane, message: Encoded) {
        if self.queued.len() < MAX_QUEUED {
            self.queued.push((lane, message));
        }
    }

    pub fn park(&mut self, to: PeerId, datagram: &[u8]) {
        if self.parked.len() < MAX_PARKED && self.parked.iter().all(|it| it.1 != datagram) {
            self.parked.push((to, datagram.to_vec()));
        }
    }

    /// The ways on which the latest `Init` is sent.
    pub fn ways(&self) -> impl Iterator<Item = Way> + use<> {
        let sent = self.sent;
        self.callee.ways().filter(move |&(_, from)| from < sent).map(|(way, _)| way)
    }

    pub fn backlog(&self, lane: Lane) -> usize {
        self.queued.iter().filter(|it| it.0 == lane).map(|it| it.1.size()).sum()
    }

    /// The next `Init` on the schedule, or `None` when it is time to give up.
    pub fn attempt(&mut self, id: LinkId) -> Option<Vec<u8>> {
        self.sent += 1;
        (self.sent <= SCHEDULE.len()).then(|| self.init(id))
    }

    /// Takes a cookie, and perhaps returns an `Init` to send at once.
    pub fn retry(&mut self, id: LinkId, cookie: Cookie) -> Option<Vec<u8>> {
        self.cookie = cookie;
        (!core::mem::replace(&mut self.retried, true)).then(|| self.init(id))
    }

    fn init(&self, from: LinkId) -> Vec<u8> {
        Packet::Init { from, cookie: self.cookie, ephemeral: self.ephemeral }.to_vec()
    }

    pub fn deadline(&self) -> Instant {
        self.started + SCHEDULE.get(self.sent).map_or(GIVE_UP, |&ms| Duration::from_millis(ms))
    }

    /// The round trip, if only one `Init` can have been answered.
    pub fn round_trip(&self, now: Instant) -> Option<Duration> {
        (self.sent == 1 && !self.retried).then(|| now - self.started)
    }
}
