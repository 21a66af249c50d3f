//! The Noise XX handshake, and the binding of its static key to a peer id.

use alloc::{boxed::Box, vec, vec::Vec};
use core::time::Duration;

use rand::{Rng as _, RngExt, SeedableRng};
use snow::{
    params::{CipherChoice, DHChoice, HashChoice},
    resolvers::{CryptoResolver, DefaultResolver},
    types,
};
use zeroize::Zeroizing;

use super::keys::Key;
use crate::{
    base::{
        hash::{Hash, hash},
        identity::{Identity, PeerId},
        random::Rng,
    },
    wire::{
        VERSION,
        codec::{Reader, Writer},
        packet::{Credentials, LinkId},
    },
};

const PATTERN: &str = "Noise_XX_25519_AESGCM_SHA256";
/// Longer than any handshake message.
const MAX_MESSAGE: usize = 256;

/// What this node proves itself with, made once for each run.
pub struct LocalKeys {
    secret: Zeroizing<[u8; 32]>,
    credentials: Credentials,
}

impl LocalKeys {
    pub fn new(identity: &Identity, rng: &mut Rng) -> Self {
        let secret = Zeroizing::new(rng.random::<[u8; 32]>());
        let mut dh = DefaultResolver.resolve_dh(&DHChoice::Curve25519).expect("compiled in");
        dh.set(&secret[..]);
        let signature = identity.sign(&binding(dh.pubkey()));
        let peer = identity.peer_id();
        let run = rng.random();
        Self { secret, credentials: Credentials { peer, signature, run, link: LinkId(0) } }
    }

    pub fn peer(&self) -> PeerId {
        self.credentials.peer
    }

    pub fn run(&self) -> [u8; 8] {
        self.credentials.run
    }
}

/// What a peer signs to say that a Noise static key is its own.
fn binding(noise_key: &[u8]) -> Hash {
    hash("relaygrid 1 noise key", &[noise_key])
}

/// The keys of an open link.
pub struct SessionKeys {
    pub send: Key,
    pub receive: Key,
}

/// A handshake that is complete: all that a link needs to open.
pub struct Finished {
    pub handshake: Handshake,
    pub theirs: Credentials,
    /// `None` if a message was repeated, so that the answer may be to either copy.
    pub round_trip: Option<Duration>,
}

/// A handshake in progress, at either end.
pub struct Handshake {
    state: Box<snow::HandshakeState>,
}

impl Handshake {
    /// Starts a handshake. The first message is just the ephemeral key that comes with it.
    pub fn initiate(local: &LocalKeys, id: LinkId, rng: &mut Rng) -> Option<(Self, [u8; 32])> {
        let mut handshake = Self::build(local, id, rng, |builder| builder.build_initiator())?;
        let ephemeral = handshake.write(&[])?.try_into().ok()?;
        Some((handshake, ephemeral))
    }

    /// Takes up a handshake whose first message came from the dialler's link `from`.
    pub fn respond(
        local: &LocalKeys,
        from: LinkId,
        first: &[u8; 32],
        rng: &mut Rng,
    ) -> Option<Self> {
        let mut handshake = Self::build(local, from, rng, |builder| builder.build_responder())?;
        handshake.state.read_message(first, &mut []).ok()?;
        Some(handshake)
    }

    fn build(
        local: &LocalKeys,
        dialler: LinkId,
        rng: &mut Rng,
        role: fn(snow::Builder<'_>) -> Result<snow::HandshakeState, snow::Error>,
    ) -> Option<Self> {
        let mut prologue = b"relaygrid".to_vec();
        prologue.put(&VERSION).put(&dialler);
        let resolver = Box::new(SeededResolver(Zeroizing::new(rng.random())));
        let builder = snow::Builder::with_resolver(PATTERN.parse().ok()?, resolver);
        let builder =
            builder.local_private_key(&local.secret[..]).ok()?.prologue(&prologue).ok()?;
        let state = role(builder).ok()?;
        Some(Self { state: Box::new(state) })
    }

    /// The second or third message, which says who we are and what we call the link.
    pub fn write_credentials(&mut self, local: &LocalKeys, link: LinkId) -> Option<Vec<u8>> {
        self.write(Vec::new().put(&Credentials { link, ..local.credentials.clone() }))
    }

    fn write(&mut self, payload: &[u8]) -> Option<Vec<u8>> {
        let mut message = vec![0; MAX_MESSAGE];
        let len = self.state.write_message(payload, &mut message).ok()?;
        message.truncate(len);
        Some(message)
    }

    /// Reads the peer's credentials. After a damaged message, the true one can still be read.
    pub fn read_credentials(&mut self, message: &[u8]) -> Option<Credentials> {
        let mut payload = [0; MAX_MESSAGE];
        let len = self.state.read_message(message, &mut payload).ok()?;
        let theirs: Credentials = Reader(&payload[..len]).last().ok()?;
        let noise_key = self.state.get_remote_static()?;
        let is_signed = theirs.peer.verifier()?.verify(&binding(noise_key), &theirs.signature);
        if is_signed { Some(theirs) } else { None }
    }

    pub fn split(mut self) -> SessionKeys {
        let secrets = Zeroizing::new(self.state.dangerously_get_raw_split());
        let (dialler, answerer) = &*secrets;
        if self.state.is_initiator() {
            SessionKeys { send: Key::new(dialler), receive: Key::new(answerer) }
        } else {
            SessionKeys { send: Key::new(answerer), receive: Key::new(dialler) }
        }
    }
}

/// `snow`'s own primitives, with randomness from the node's seed.
struct SeededResolver(Zeroizing<[u8; 32]>);

struct SeededRandom(Rng);

impl types::Random for SeededRandom {
    fn try_fill_bytes(&mut self, dest: &mut [u8]) -> Result<(), snow::Error> {
        self.0.fill_bytes(dest);
        Ok(())
    }
}

impl CryptoResolver for SeededResolver {
    fn resolve_rng(&self) -> Option<Box<dyn types::Random>> {
        Some(Box::new(SeededRandom(Rng::from_seed(*self.0))))
    }

    fn resolve_dh(&self, choice: &DHChoice) -> Option<Box<dyn types::Dh>> {
        DefaultResolver.resolve_dh(choice)
    }

    fn resolve_hash(&self, choice: &HashChoice) -> Option<Box<dyn types::Hash>> {
        DefaultResolver.resolve_hash(choice)
    }

    fn resolve_cipher(&self, choice: &CipherChoice) -> Option<Box<dyn types::Cipher>> {
        DefaultResolver.resolve_cipher(choice)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn copied_credentials_do_not_make_an_impostor_the_peer() {
        let mut rng = Rng::seed_from_u64(1);
        let [dialler, honest, mut impostor] =
            [1, 2, 3].map(|n| LocalKeys::new(&Identity::from_secret([n; 32]), &mut rng));
        impostor.credentials = honest.credentials.clone();
        let mut answer_from = |answerer: &LocalKeys| {
            let (mut ours, first) = Handshake::initiate(&dialler, LinkId(1), &mut rng).unwrap();
            let mut theirs = Handshake::respond(answerer, LinkId(1), &first, &mut rng).unwrap();
            ours.read_credentials(&theirs.write_credentials(answerer, LinkId(2)).unwrap())
                .map(|credentials| credentials.peer)
        };
        assert_eq!(answer_from(&honest), Some(honest.peer()));
        assert_eq!(answer_from(&impostor), None);
    }
}
