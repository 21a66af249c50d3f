//! The answerer's side of a handshake: half-open state, and the cookies that guard it.
//!
//! Each `Init` draws at most one answer, so an unproven address gets under three times what it
//! sent.

use alloc::{collections::VecDeque, vec::Vec};
use core::{net::SocketAddr, time::Duration};

use hmac::{Hmac, KeyInit, Mac};
use rand::RngExt;
use sha2::Sha256;
use tracing::debug;
use zeroize::Zeroizing;

use super::{
    failure::Dropped,
    noise::{Finished, Handshake, LocalKeys},
};
use crate::{
    base::{hash::shorten, random::Rng, time::Instant},
    wire::{
        codec::{Scratch, Writer},
        packet::{Cookie, LinkId, Packet},
    },
};

/// With this many handshakes half open, a dialler must first prove its address.
const COOKIE_THRESHOLD: usize = 64;
/// One more half-open handshake displaces the oldest.
const MAX_HALF_OPEN: usize = 1024;
const MAX_HALF_OPEN_PER_IP: usize = 512;
const HALF_OPEN_LIFE: Duration = Duration::from_secs(10);
/// A cookie is good for the period in which it was made, and the next.
const COOKIE_PERIOD_SECS: u64 = 30;
/// How many finished handshakes are remembered, so that their `Init`s are known as replays.
const MAX_FINISHED: usize = 1024;

/// A dialler's first message, and where it came from.
pub struct Init {
    pub remote: SocketAddr,
    /// What the dialler calls the link.
    pub from: LinkId,
    pub ephemeral: [u8; 32],
}

/// A handshake that we have answered, and that the dialler has yet to finish.
struct HalfOpen {
    id: LinkId,
    remote: SocketAddr,
    ephemeral: [u8; 32],
    handshake: Handshake,
    response: Vec<u8>,
    since: Instant,
    /// Whether the response has been sent more than once.
    is_repeated: bool,
}

pub struct Listener {
    cookie_key: Zeroizing<[u8; 32]>,
    /// Oldest first. Searching it costs far less than the key exchange that put anything in it.
    half_open: VecDeque<HalfOpen>,
    /// The ephemeral keys of the last handshakes that finished, oldest first.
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

    /// The cookie to demand from a dialler in place of answering it, if any.
    pub fn cookie_to_demand(
        &self,
        now: Instant,
        remote: SocketAddr,
        shown: &Cookie,
    ) -> Option<Cookie> {
        if self.half_open.len() < COOKIE_THRESHOLD {
            return None;
        }
        let period = (now - Instant::ZERO).as_secs() / COOKIE_PERIOD_SECS;
        let mac = |period: u64| {
            let mac = Hmac::<Sha256>::new_from_slice(&self.cookie_key[..]).expect("any length");
            mac.chain_update(&Scratch::new().put(&period).put(&remote)[..])
        };
        let was_made_in = |period| mac(period).verify_truncated_left(shown).is_ok();
        if was_made_in(period) || was_made_in(period.saturating_sub(1)) {
            return None;
        }
        Some(shorten(&mac(period).finalize().into_bytes().into()))
    }

    /// The `Response` to an `Init`. We will call the link `id`.
    pub fn answer(
        &mut self,
        now: Instant,
        init: Init,
        id: LinkId,
        local: &LocalKeys,
        rng: &mut Rng,
    ) -> Result<Vec<u8>, Dropped> {
        let Init { remote, from, ephemeral } = init;
        if self.finished.contains(&ephemeral) {
            return Err(Dropped::Replayed);
        }
        let same = |open: &&mut HalfOpen| open.ephemeral == ephemeral && open.remote == remote;
        if let Some(open) = self.half_open.iter_mut().find(same) {
            open.is_repeated = true;
            return Ok(open.response.clone());
        }
        let from_there = self.half_open.iter().filter(|open| open.remote.ip() == remote.ip());
        if from_there.count() >= MAX_HALF_OPEN_PER_IP {
            return Err(Dropped::OverLimit);
        }
        let mut handshake =
            Handshake::respond(local, from, &ephemeral, rng).ok_or(Dropped::Unauthentic)?;
        let noise = handshake.write_credentials(local, id).ok_or(Dropped::Unauthentic)?;
        let response = Packet::Response { to: from, noise: &noise }.to_vec();
        if self.half_open.len() == MAX_HALF_OPEN {
            debug!("too many handshakes are half open, so the oldest is dropped");
            self.half_open.pop_front();
        }
        debug!(%remote, link = ?id, "answered a handshake");
        self.half_open.push_back(HalfOpen {
            id,
            remote,
            ephemeral,
            handshake,
            response: response.clone(),
            since: now,
            is_repeated: false,
        });
        Ok(response)
    }

    /// Takes the dialler's `Finish` for the link that we call `id`.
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
        let theirs =
            self.half_open[at].handshake.read_credentials(noise).ok_or(Dropped::Unauthentic)?;
        let open = self.half_open.remove(at).ok_or(Dropped::UnknownLink)?;
        if self.finished.len() == MAX_FINISHED {
            self.finished.pop_front();
        }
        self.finished.push_back(open.ephemeral);
        let round_trip = if open.is_repeated { None } else { Some(now - open.since) };
        Ok(Finished { handshake: open.handshake, theirs, round_trip })
    }

    pub fn deadline(&self) -> Option<Instant> {
        self.half_open.front().map(|open| open.since + HALF_OPEN_LIFE)
    }

    pub fn handle_timeout(&mut self, now: Instant) {
        while let Some(open) =
            self.half_open.pop_front_if(|open| open.since + HALF_OPEN_LIFE <= now)
        {
            debug!(remote = %open.remote, link = ?open.id, "a handshake was never finished");
        }
    }
}
