//! The dialler's side of a handshake, until the peer answers.

use alloc::vec::Vec;
use core::{net::SocketAddr, time::Duration};

use super::{Lane, noise::Handshake};
use crate::{
    Instant, PeerId,
    wire::{
        message::Encoded,
        packet::{Cookie, LinkId, Packet},
    },
};

/// When each `Init` is sent, in ms from the first. They are all that a silent address is sent.
const SCHEDULE: [u64; 8] = [0, 250, 500, 1000, 1500, 2000, 3000, 4000];
const GIVE_UP: Duration = Duration::from_secs(5);
/// More than any one step of the protocol sends before it hears back.
const MAX_QUEUED: usize = 512;

pub struct Dial {
    pub addr: SocketAddr,
    /// Who must answer. A portal may be anyone.
    pub expected: Option<PeerId>,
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
        addr: SocketAddr,
        expected: Option<PeerId>,
        (handshake, ephemeral): (Handshake, [u8; 32]),
    ) -> Self {
        let (queued, cookie) = (Vec::new(), Cookie::default());
        Self {
            addr,
            expected,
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
