//! Keys, peer ids, and the one way in which anything is signed.

use alloc::string::String;
use core::{fmt, str::FromStr};

use data_encoding::BASE32_NOPAD;
use ed25519_dalek::{
    Signer, SigningKey, Verifier as _, VerifyingKey,
    pkcs8::{DecodePrivateKey, EncodePrivateKey, KeypairBytes, spki::der::pem::LineEnding},
};
use hex_literal::hex;
use zeroize::Zeroizing;

use super::{
    error::{KeyError, ParsePeerIdError},
    hash::{Hash, application_hash, hash},
    secret::Secret,
};
pub type Signature = [u8; 64];

/// A peer's name: its ed25519 public key. As text, it is 52 characters of lower-case base32.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct PeerId(pub(crate) [u8; 32]);

impl PeerId {
    /// The id with this public key.
    pub const fn from_bytes(key: [u8; 32]) -> Self {
        Self(key)
    }

    /// The public key.
    pub const fn as_bytes(&self) -> &[u8; 32] {
        &self.0
    }

    /// Whether this peer made `signature` with [`Node::sign`](crate::Node::sign).
    pub fn verify(&self, purpose: &str, message: &[u8], signature: &[u8; 64]) -> bool {
        self.has_signed(&application_hash(purpose, message), signature)
    }

    pub(crate) fn has_signed(&self, hash: &Hash, signature: &Signature) -> bool {
        self.verifier().is_some_and(|verifier| verifier.verify(hash, signature))
    }

    pub(crate) fn verifier(&self) -> Option<Verifier> {
        VerifyingKey::from_bytes(&self.0).ok().filter(|key| !key.is_weak()).map(Verifier)
    }
}

/// A precision shortens the id: `{:.8}` is enough to tell the peers of a channel apart by eye.
impl fmt::Display for PeerId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&BASE32_NOPAD.encode(&self.0).to_ascii_lowercase())
    }
}

impl fmt::Debug for PeerId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "PeerId({self:.8})")
    }
}

impl FromStr for PeerId {
    type Err = ParsePeerIdError;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let digits = text.trim().to_ascii_uppercase();
        let bytes = BASE32_NOPAD.decode(digits.as_bytes()).map_err(|_| ParsePeerIdError)?;
        bytes.try_into().map(Self).map_err(|_| ParsePeerIdError)
    }
}

/// As text for people, and as 32 bytes for machines.
#[cfg(feature = "serde")]
impl serde::Serialize for PeerId {
    fn serialize<S: serde::Serializer>(&self, to: S) -> Result<S::Ok, S::Error> {
        if to.is_human_readable() { to.collect_str(self) } else { self.0.serialize(to) }
    }
}

#[cfg(feature = "serde")]
impl<'de> serde::Deserialize<'de> for PeerId {
    fn deserialize<D: serde::Deserializer<'de>>(from: D) -> Result<Self, D::Error> {
        if from.is_human_readable() {
            return String::deserialize(from)?.parse().map_err(serde::de::Error::custom);
        }
        serde::Deserialize::deserialize(from).map(Self)
    }
}

/// A public key that is not weak, unpacked once for many checks.
#[derive(Clone)]
pub(crate) struct Verifier(VerifyingKey);

impl Verifier {
    /// Accepts exactly what `verify_strict` does, since every member must agree on what is valid.
    ///
    /// That is `verify`, which passes only a canonical R, with a refusal of weak keys and of an R of small order.
    /// Telling such an R by its bytes saves unpacking it, which is a tenth of the cost.
    pub fn verify(&self, hash: &Hash, signature: &Signature) -> bool {
        let signature = ed25519_dalek::Signature::from_bytes(signature);
        !is_small_order(*signature.r_bytes()) && self.0.verify(hash, &signature).is_ok()
    }
}

/// Whether a point of the curve, in its canonical encoding, has small order.
fn is_small_order(mut point: [u8; 32]) -> bool {
    /// The y of each of the eight such points. The top bit is the sign of x.
    const SMALL: [[u8; 32]; 5] = [
        hex!("0000000000000000000000000000000000000000000000000000000000000000"),
        hex!("0100000000000000000000000000000000000000000000000000000000000000"),
        hex!("ecffffffffffffffffffffffffffffffffffffffffffffffffffffffffffff7f"),
        hex!("26e8958fc2b227b045c3f489f2ef98f0d5dfac05d3c63339b13802886d53fc05"),
        hex!("c7176a703d4dd84fba3c0b760d10670f2a2053fa2c39ccc64ec7fd7792ac037a"),
    ];
    point[31] &= 0x7f;
    SMALL.contains(&point)
}

/// A peer's secret key. It is wiped when dropped, and `Debug` shows only the peer id.
#[derive(Clone)]
pub struct Identity(SigningKey);

impl Identity {
    /// The identity with this secret, which must be random.
    pub fn from_secret(secret: [u8; 32]) -> Self {
        Self(SigningKey::from_bytes(&secret))
    }

    /// Reads an ed25519 key in PKCS#8 PEM, as `openssl genpkey -algorithm ed25519` writes it.
    ///
    /// Line endings, indentation and text around the key do not matter.
    pub fn from_pem(text: &str) -> Result<Self, KeyError> {
        let mut pem = Zeroizing::new(String::with_capacity(text.len() + 1));
        let lines = text.trim_start_matches('\u{feff}').lines().map(str::trim);
        for line in lines.skip_while(|line| !line.starts_with("-----BEGIN ")) {
            if !line.is_empty() {
                pem.extend([line, "\n"]);
            }
            if line.starts_with("-----END ") {
                break;
            }
        }
        match pem.lines().next() {
            None => Err(KeyError::NotPem),
            Some("-----BEGIN ENCRYPTED PRIVATE KEY-----") => Err(KeyError::Encrypted),
            Some("-----BEGIN PUBLIC KEY-----") => Err(KeyError::Public),
            Some(_) => SigningKey::from_pkcs8_pem(&pem).map(Self).map_err(|_| KeyError::NotEd25519),
        }
    }

    /// The key in PKCS#8 PEM.
    pub fn to_pem(&self) -> Zeroizing<String> {
        // OpenSSL 3.0 refuses the form that includes the public key.
        let key = KeypairBytes { secret_key: self.0.to_bytes(), public_key: None };
        key.to_pkcs8_pem(LineEnding::LF).expect("a key of fixed size always encodes")
    }

    /// The public half.
    pub fn peer_id(&self) -> PeerId {
        PeerId(self.0.verifying_key().to_bytes())
    }

    pub(crate) fn sign(&self, hash: &Hash) -> Signature {
        self.0.sign(hash).to_bytes()
    }

    pub(crate) fn secret(&self) -> Secret {
        Secret(Zeroizing::new(self.0.as_bytes().to_vec()))
    }

    /// A key for one purpose, which nobody can connect with this one.
    pub(crate) fn derive(&self, purpose: &[u8]) -> Self {
        Self::from_secret(hash("relaygrid 1 pseudonym", &[self.0.as_bytes(), purpose]))
    }

    pub(crate) fn verifier(&self) -> Verifier {
        Verifier(self.0.verifying_key())
    }
}

impl fmt::Debug for Identity {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Identity").field(&self.peer_id()).finish()
    }
}

#[cfg(test)]
mod tests {
    use alloc::{format, string::ToString};

    use sha2::Digest;

    use super::*;

    #[test]
    fn what_verify_strict_refuses_beyond_verify_is_refused() {
        use curve25519_dalek::{Scalar, constants::EIGHT_TORSION};

        let small = EIGHT_TORSION.map(|point| point.compress().to_bytes());
        assert!(
            small.iter().all(|&point| is_small_order(point) && PeerId(point).verifier().is_none())
        );

        // With R the identity, s = k a satisfies the equation.
        let (Identity(key), message) = (Identity::from_secret([7; 32]), [9; 32]);
        let public = key.verifying_key();
        let k = sha2::Sha512::digest([small[0], public.to_bytes(), message].as_flattened());
        let s = Scalar::from_bytes_mod_order_wide(&k.into()) * key.to_scalar();
        let lax = ed25519_dalek::Signature::from_components(small[0], s.to_bytes());
        assert!(public.verify(&message, &lax).is_ok());
        for signature in [lax, key.sign(&message), key.sign(b"other")] {
            let is_valid = PeerId(public.to_bytes()).has_signed(&message, &signature.to_bytes());
            assert_eq!(is_valid, public.verify_strict(&message, &signature).is_ok());
        }
    }

    #[test]
    fn a_key_survives_the_ways_editors_save_it() {
        let identity = Identity::from_secret([7; 32]);
        let pem = identity.to_pem().to_string();
        let saved = [
            pem.replace('\n', "\r\n"),
            format!("\u{feff}{pem}"),
            format!("my key\n\n  {}\n\nkeep it safe", pem.replace('\n', " \n  ")),
            pem.trim_end().to_string(),
        ];
        for text in saved {
            assert_eq!(Identity::from_pem(&text).unwrap().peer_id(), identity.peer_id());
        }
    }

    #[test]
    fn the_wrong_kind_of_key_is_named() {
        let error = |text: &str| Identity::from_pem(text).unwrap_err();
        assert_eq!(error(""), KeyError::NotPem);
        assert_eq!(error("-----BEGIN PUBLIC KEY-----\n"), KeyError::Public);
        assert_eq!(error("-----BEGIN ENCRYPTED PRIVATE KEY-----\n"), KeyError::Encrypted);
        assert_eq!(error(&Identity::from_secret([7; 32]).to_pem()[..60]), KeyError::NotEd25519);
    }

    #[test]
    fn a_peer_id_is_read_back_from_its_text() {
        let id = Identity::from_secret([7; 32]).peer_id();
        assert_eq!(id.to_string().parse(), Ok(id));
        assert_eq!(id.to_string()[1..].parse::<PeerId>(), Err(ParsePeerIdError));
    }
}
