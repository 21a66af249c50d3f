//! The Noise XX handshake, and the binding of its static key to a peer id.

use alloc::{boxed::Box, vec, vec::Vec};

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
        identity::{Hash, Identity, PeerId, hash},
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
pub struct Local {
    secret: Zeroizing<[u8; 32]>,
    credentials: Credentials,
}

impl Local {
    pub fn new(identity: &Identity, rng: &mut Rng) -> Self {
        let secret = Zeroizing::new(rng.random::<[u8; 32]>());
        let mut dh = DefaultResolver.resolve_dh(&DHChoice::Curve25519).expect("compiled in");
        dh.set(&secret[..]);
        let signature = identity.sign(&binding(dh.pubkey()));
        let (peer, run) = (identity.peer_id(), rng.random());
        Self { secret, credentials: Credentials { peer, signature, run, link: LinkId(0) } }
    }

    pub fn peer(&self) -> PeerId {
        self.credentials.peer
    }

    pub fn run(&self) -> [u8; 8] {
        self.credentials.run
    }
}

fn binding(noise_key: &[u8]) -> Hash {
    hash("relaygrid 1 noise key", &[noise_key])
}

pub struct Handshake(Box<snow::HandshakeState>);

impl Handshake {
    /// Starts a handshake. The first message is just the ephemeral key that comes with it.
    pub fn initiate(local: &Local, id: LinkId, rng: &mut Rng) -> Option<(Self, [u8; 32])> {
        let mut handshake = Self::build(local, id, rng, |builder| builder.build_initiator())?;
        let ephemeral = handshake.write(&[])?.try_into().ok()?;
        Some((handshake, ephemeral))
    }

    pub fn respond(local: &Local, from: LinkId, first: &[u8; 32], rng: &mut Rng) -> Option<Self> {
        let mut handshake = Self::build(local, from, rng, |builder| builder.build_responder())?;
        handshake.0.read_message(first, &mut []).ok()?;
        Some(handshake)
    }

    fn build(
        local: &Local,
        dialler: LinkId,
        rng: &mut Rng,
        role: fn(snow::Builder<'_>) -> Result<snow::HandshakeState, snow::Error>,
    ) -> Option<Self> {
        let mut prologue = b"relaygrid".to_vec();
        prologue.put(&VERSION).put(&dialler);
        let resolver = Box::new(Seeded(Zeroizing::new(rng.random())));
        let builder = snow::Builder::with_resolver(PATTERN.parse().ok()?, resolver);
        let builder =
            builder.local_private_key(&local.secret[..]).ok()?.prologue(&prologue).ok()?;
        role(builder).ok().map(Box::new).map(Self)
    }

    /// The second or third message, which says who we are and what we call the link.
    pub fn introduce(&mut self, local: &Local, link: LinkId) -> Option<Vec<u8>> {
        self.write(Vec::new().put(&Credentials { link, ..local.credentials.clone() }))
    }

    fn write(&mut self, payload: &[u8]) -> Option<Vec<u8>> {
        let mut message = vec![0; MAX_MESSAGE];
        let len = self.0.write_message(payload, &mut message).ok()?;
        message.truncate(len);
        Some(message)
    }

    /// Reads the peer's introduction. After a damaged one, the true one can still be read.
    pub fn meet(&mut self, message: &[u8]) -> Option<Credentials> {
        let mut payload = [0; MAX_MESSAGE];
        let len = self.0.read_message(message, &mut payload).ok()?;
        let theirs: Credentials = Reader(&payload[..len]).last().ok()?;
        let noise_key = self.0.get_remote_static()?;
        theirs.peer.verifier()?.verify(&binding(noise_key), &theirs.signature).then_some(theirs)
    }

    /// The keys to send and to receive with.
    pub fn split(mut self) -> (Key, Key) {
        let secrets = Zeroizing::new(self.0.dangerously_get_raw_split());
        let (dialler, answerer) = (Key::new(&secrets.0), Key::new(&secrets.1));
        if self.0.is_initiator() { (dialler, answerer) } else { (answerer, dialler) }
    }
}

/// `snow`'s own primitives, with randomness from the node's seed.
struct Seeded(Zeroizing<[u8; 32]>);

struct Stream(Rng);

impl types::Random for Stream {
    fn try_fill_bytes(&mut self, dest: &mut [u8]) -> Result<(), snow::Error> {
        self.0.fill_bytes(dest);
        Ok(())
    }
}

impl CryptoResolver for Seeded {
    fn resolve_rng(&self) -> Option<Box<dyn types::Random>> {
        Some(Box::new(Stream(Rng::from_seed(*self.0))))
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
            [1, 2, 3].map(|n| Local::new(&Identity::from_secret([n; 32]), &mut rng));
        impostor.credentials = honest.credentials.clone();
        let mut answer_from = |answerer: &Local| {
            let (mut ours, first) = Handshake::initiate(&dialler, LinkId(1), &mut rng).unwrap();
            let mut theirs = Handshake::respond(answerer, LinkId(1), &first, &mut rng).unwrap();
            ours.meet(&theirs.introduce(answerer, LinkId(2)).unwrap()).map(|met| met.peer)
        };
        assert_eq!(answer_from(&honest), Some(honest.peer()));
        assert_eq!(answer_from(&impostor), None);
    }
}
