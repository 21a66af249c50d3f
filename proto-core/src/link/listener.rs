//! The answerer's side of a handshake: half-open state, and the cookies that guard it.
//!
//! Each `Init` draws at most one answer, so an unproven address gets under three times what it sent.

use alloc::{collections::VecDeque, vec::Vec};
use core::{net::SocketAddr, time::Duration};

use hmac::{Hmac, KeyInit, Mac};
use rand::RngExt;
use sha2::Sha256;
use zeroize::Zeroizing;

use super::{
    Dropped,
    noise::{Handshake, Local},
};
use crate::{
    base::{random::Rng, time::Instant},
    wire::{
        codec::{Scratch, Writer},
        packet::{Cookie, Credentials, LinkId, Packet},
    },
};

/// With this many handshakes half open, a dialler must first prove its address.
const BUSY: usize = 64;
/// One more displaces the oldest.
const MAX_HALF_OPEN: usize = 1024;
const MAX_HALF_OPEN_PER_IP: usize = 512;
const HALF_OPEN_LIFE: Duration = Duration::from_secs(10);
/// A cookie is good for the period in which it was made, and the next.
const COOKIE_PERIOD_SECS: u64 = 30;
/// How many finished handshakes are remembered, so that their `Init`s are known as replays.
const REMEMBERED: usize = 1024;

struct HalfOpen {
    id: LinkId,
    remote: SocketAddr,
    ephemeral: [u8; 32],
    handshake: Handshake,
    response: Vec<u8>,
    since: Instant,
    /// Whether the response has been sent more than once.
    repeated: bool,
}

/// A handshake that a dialler has finished.
pub struct Finished {
    pub handshake: Handshake,
    pub theirs: Credentials,
    pub round_trip: Option<Duration>,
}

pub struct Listener {
    cookie_key: Zeroizing<[u8; 32]>,
    /// Oldest first. Searching it costs far less than the key exchange that put anything in it.
    half_open: VecDeque<HalfOpen>,
    finished: VecDeque<[u8; 32]>,
}

impl Listener {
    pub fn new(rng: &mut Rng) -> Self {
        let cookie_key = Zeroizing::new(rng.random::<[u8; 32]>());
        Self { cookie_key, half_open: VecDeque::new(), finished: VecDeque::new() }
    }

    pub fn uses(&self, id: LinkId) -> bool {
        self.half_open.iter().any(|open| open.id == id)
    }

    /// What to demand from a dialler in place of answering it, if anything.
    pub fn demand(&self, now: Instant, remote: SocketAddr, shown: &Cookie) -> Option<Cookie> {
        if self.half_open.len() < BUSY {
            return None;
        }
        let period = (now - Instant::ZERO).as_secs() / COOKIE_PERIOD_SECS;
        let mac = |period: u64| {
            let mac = Hmac::<Sha256>::new_from_slice(&self.cookie_key[..]).expect("any length");
            mac.chain_update(&Scratch::new().put(&period).put(&remote)[..])
        };
        let proven = [period, period.saturating_sub(1)]
            .into_iter()
            .any(|period| mac(period).verify_truncated_left(shown).is_ok());
        (!proven)
            .then(|| crate::base::identity::shorten(&mac(period).finalize().into_bytes().into()))
    }

    /// The response to an `Init` from the dialler's link `from`. We will call the link `id`.
    pub fn answer(
        &mut self,
        now: Instant,
        remote: SocketAddr,
        (from, ephemeral): (LinkId, [u8; 32]),
        id: LinkId,
        local: &Local,
        rng: &mut Rng,
    ) -> Result<Vec<u8>, Dropped> {
        if self.finished.contains(&ephemeral) {
            return Err(Dropped::Replayed);
        }
        let same = |open: &&mut HalfOpen| open.ephemeral == ephemeral && open.remote == remote;
        if let Some(open) = self.half_open.iter_mut().find(same) {
            open.repeated = true;
            return Ok(open.response.clone());
        }
        let from_there = self.half_open.iter().filter(|open| open.remote.ip() == remote.ip());
        if from_there.count() >= MAX_HALF_OPEN_PER_IP {
            return Err(Dropped::OverLimit);
        }
        let mut handshake =
            Handshake::respond(local, from, &ephemeral, rng).ok_or(Dropped::Unauthentic)?;
        let noise = handshake.introduce(local, id).ok_or(Dropped::Unauthentic)?;
        let answer = Packet::Response { to: from, noise: &noise }.to_vec();
        if self.half_open.len() == MAX_HALF_OPEN {
            self.half_open.pop_front();
        }
        let (response, since, repeated) = (answer.clone(), now, false);
        let open = HalfOpen { id, remote, ephemeral, handshake, response, since, repeated };
        self.half_open.push_back(open);
        Ok(answer)
    }

    pub fn finish(
        &mut self,
        now: Instant,
        remote: SocketAddr,
        id: LinkId,
        noise: &[u8],
    ) -> Result<Finished, Dropped> {
        // Only the address that the response went to is proven by the answer.
        let at = self.half_open.iter().position(|open| open.id == id && open.remote == remote);
        let at = at.ok_or(Dropped::UnknownLink)?;
        let theirs = self.half_open[at].handshake.meet(noise).ok_or(Dropped::Unauthentic)?;
        let open = self.half_open.remove(at).ok_or(Dropped::UnknownLink)?;
        if self.finished.len() == REMEMBERED {
            self.finished.pop_front();
        }
        self.finished.push_back(open.ephemeral);
        let round_trip = (!open.repeated).then(|| now - open.since);
        Ok(Finished { handshake: open.handshake, theirs, round_trip })
    }

    pub fn deadline(&self) -> Option<Instant> {
        self.half_open.front().map(|open| open.since + HALF_OPEN_LIFE)
    }

    pub fn handle_timeout(&mut self, now: Instant) {
        while self.deadline().is_some_and(|at| at <= now) {
            self.half_open.pop_front();
        }
    }
}
