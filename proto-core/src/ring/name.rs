//! Names, and the vouchers that entitle a peer to one.

use alloc::{string::String, vec::Vec};
use core::{fmt, str::FromStr, time::Duration};

use data_encoding::BASE32_NOPAD;
use unicode_normalization::UnicodeNormalization;

use crate::{
    base::{
        hash::{Hash, hash},
        identity::{Identity, PeerId},
    },
    model::error::NameError,
    wire::{
        codec::{MAX_VARINT, Reader, Scratch, Writer},
        ring::{Endorsement, NameKey},
    },
};

/// What a DNS label holds.
const MAX_FRIENDLY_LEN: usize = 63;
/// What an e-mail address holds.
const MAX_USER_LEN: usize = 254;
const VOUCHER_PREFIX: &str = "voucher1:";

/// A name in the ring. Any number of peers may hold one name, each as an instance of it.
///
/// As text it is `alice`, a peer id, `group:KEY` or `user:AUTHORITY:alice@example.org`.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Name {
    pub(crate) key: NameKey,
    text: String,
}

/// One spelling for all that differ only in case or in how accents are composed.
fn normalize(text: &str, limit: usize, forbidden: &[char]) -> Result<String, NameError> {
    let text: String = text.to_lowercase().replace('ς', "σ").nfc().collect();
    if let Some(bad) =
        text.chars().find(|c| c.is_control() || c.is_whitespace() || forbidden.contains(c))
    {
        return Err(NameError::Character(bad));
    }
    match text.len() {
        0 => Err(NameError::Empty),
        len if len > limit => Err(NameError::TooLong { limit }),
        _ => Ok(text),
    }
}

fn text_hash(text: &str) -> Hash {
    hash("relaygrid 1 text", &[text.as_bytes()])
}

impl Name {
    /// A name that anyone may claim. Case does not matter. It has 1 to 63 bytes, and no space, `.`
    /// or `:`. One that begins with `_` or `xn--`, or is a peer id, is reserved.
    pub fn friendly(text: &str) -> Result<Self, NameError> {
        let text = normalize(text, MAX_FRIENDLY_LEN, &['.', ':'])?;
        if text.starts_with('_') || text.starts_with("xn--") || text.parse::<PeerId>().is_ok() {
            return Err(NameError::Reserved);
        }
        Ok(Self { key: NameKey::Friendly { text: text_hash(&text) }, text })
    }

    /// The name that only this key can hold. Every node in the ring holds its own.
    pub fn peer(peer: PeerId) -> Self {
        Self { key: NameKey::Peer { peer }, text: String::new() }
    }

    /// The name of the group with this key. A member needs the group's [`Voucher`].
    pub fn group(key: PeerId) -> Self {
        Self { key: NameKey::Group { key }, text: String::new() }
    }

    /// Where the name lies in the ring.
    pub fn ring_id(&self) -> [u8; 16] {
        self.key.hash()
    }

    /// A user's name under a naming authority, whose [`Voucher`] the user needs. Case does not matter.
    pub fn user(authority: PeerId, text: &str) -> Result<Self, NameError> {
        let text = normalize(text, MAX_USER_LEN, &[])?;
        Ok(Self { key: NameKey::User { authority, text: text_hash(&text) }, text })
    }
}

impl fmt::Display for Name {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.key {
            NameKey::Friendly { .. } => f.write_str(&self.text),
            NameKey::Peer { peer } => write!(f, "{peer}"),
            NameKey::Group { key } => write!(f, "group:{key}"),
            NameKey::User { authority, .. } => write!(f, "user:{authority}:{}", self.text),
        }
    }
}

impl FromStr for Name {
    type Err = NameError;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let key = |text: &str| text.parse().map_err(|_| NameError::Key);
        match text.splitn(3, ':').collect::<Vec<_>>()[..] {
            ["group", group] => key(group).map(Self::group),
            ["user", authority, user] => Self::user(key(authority)?, user),
            _ => text.parse().map(Self::peer).or_else(|_| Self::friendly(text)),
        }
    }
}

impl NameKey {
    /// Whose voucher the name needs, if anyone's.
    pub(crate) fn guardian(&self) -> Option<PeerId> {
        match *self {
            Self::Friendly { .. } | Self::Peer { .. } => None,
            Self::Group { key: guardian } | Self::User { authority: guardian, .. } => {
                Some(guardian)
            }
        }
    }

    /// What the guardian signs in a voucher.
    fn voucher_digest(&self, peer: PeerId, expires: u64) -> Hash {
        hash("relaygrid 1 voucher", &[Scratch::new().put(self).put(&peer).put(&expires)])
    }

    /// Whether `peer` may hold the name until `until`.
    pub(crate) fn admits(
        &self,
        peer: PeerId,
        endorsement: Option<&Endorsement>,
        until: u64,
    ) -> bool {
        match (self.guardian(), endorsement) {
            (None, None) => match *self {
                Self::Peer { peer: owner } => owner == peer,
                _ => true,
            },
            (Some(guardian), Some(Endorsement { expires, signature })) => {
                if *expires < until {
                    return false;
                }
                let Some(verifier) = guardian.verifier() else { return false };
                verifier.verify(&self.voucher_digest(peer, *expires), signature)
            }
            _ => false,
        }
    }
}

/// A group's or an authority's word that one peer may hold one name, until some time.
///
/// It is no secret, since it is of use only to that peer. As text, it begins with `voucher1:`.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Voucher(pub(crate) Endorsement);

impl Voucher {
    /// Lets `peer` hold `name` until `expires`, which is counted from the Unix epoch. `guardian`
    /// must be the name's group or authority.
    pub fn issue(
        guardian: &Identity,
        name: &Name,
        peer: PeerId,
        expires: Duration,
    ) -> Result<Self, NameError> {
        if name.key.guardian() != Some(guardian.peer_id()) {
            return Err(NameError::NotGuardian);
        }
        let expires = expires.as_millis().min(MAX_VARINT.into()) as u64;
        Ok(Self(Endorsement {
            expires,
            signature: guardian.sign(&name.key.voucher_digest(peer, expires)),
        }))
    }
}

impl fmt::Display for Voucher {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let text = BASE32_NOPAD.encode(Scratch::new().put(&self.0)).to_ascii_lowercase();
        write!(f, "{VOUCHER_PREFIX}{text}")
    }
}

impl FromStr for Voucher {
    type Err = NameError;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let text = text.trim().strip_prefix(VOUCHER_PREFIX).ok_or(NameError::Voucher)?;
        let bytes = BASE32_NOPAD
            .decode(text.to_ascii_uppercase().as_bytes())
            .map_err(|_| NameError::Voucher)?;
        Reader(&bytes).last().map(Self).map_err(|_| NameError::Voucher)
    }
}

#[cfg(test)]
mod tests {
    use alloc::string::ToString;

    use super::*;

    #[test]
    fn case_and_the_spelling_of_accents_do_not_matter() {
        assert_eq!(Name::friendly("ΟΔΟΣ"), Name::friendly("οδοσ"));
        assert_eq!(Name::friendly("ZOE\u{308}"), Name::friendly("zo\u{eb}"));
        assert_ne!(Name::friendly("zoe"), Name::friendly("zo\u{eb}"));
    }

    #[test]
    fn a_bad_name_is_told_what_is_wrong() {
        let error = |text: &str| text.parse::<Name>().unwrap_err();
        assert_eq!(error(""), NameError::Empty);
        assert_eq!(error(&"é".repeat(32)), NameError::TooLong { limit: 63 });
        assert_eq!(
            ["a b", "a.b", "a\x1b"].map(error),
            [' ', '.', '\x1b'].map(NameError::Character)
        );
        assert_eq!(error("xn--zo-ija"), NameError::Reserved);
        assert_eq!((error("_seed"), error("group:alice")), (NameError::Reserved, NameError::Key));
    }

    #[test]
    fn names_and_vouchers_are_read_back_from_their_texts() {
        let guardian = Identity::from_secret([1; 32]);
        let key = guardian.peer_id();
        for name in [
            Name::friendly("Alice").unwrap(),
            Name::peer(key),
            Name::group(key),
            Name::user(key, "a:b@c").unwrap(),
        ] {
            assert_eq!(name.to_string().parse(), Ok(name));
        }
        let voucher = Voucher::issue(&guardian, &Name::group(key), key, Duration::MAX).unwrap();
        assert_eq!(voucher.to_string().parse(), Ok(voucher));
    }
}
