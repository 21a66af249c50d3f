//! How a private channel is named on a link.
//!
//! In place of its id, each message bears a tag made from the secret and the keys of the link's two
//! ends, in their order. So every message proves the secret, and a tag is of no use to whoever is sent it.

use hmac::{Hmac, KeyInit, Mac};
use sha2::Sha256;
use zeroize::Zeroizing;

use crate::base::{
    hash::{Hash, hash, shorten},
    identity::PeerId,
    ids::ChannelId,
};

/// A key that follows from a private channel's id and its secret.
#[derive(Clone)]
pub struct PrivateId(Zeroizing<Hash>);

impl PrivateId {
    pub fn new(channel: ChannelId, secret: &[u8]) -> Self {
        Self(Zeroizing::new(hash("relaygrid 1 veil", &[&channel.0, secret])))
    }

    /// The private id of a sub-channel that has no secret of its own.
    pub fn inner(&self, channel: ChannelId) -> Self {
        Self::new(channel, &self.0[..])
    }

    /// What stands for the channel in the ring, so that its id opens nothing there.
    pub fn listing(&self) -> ChannelId {
        ChannelId(shorten(&hash("relaygrid 1 listing", &[&self.0[..]])))
    }

    /// What shows a directory that a member has the secret.
    pub fn token(&self) -> [u8; 16] {
        shorten(&hash("relaygrid 1 directory token", &[&self.0[..]]))
    }

    fn mac(&self, from: PeerId, to: PeerId) -> Hmac<Sha256> {
        let mac = Hmac::<Sha256>::new_from_slice(&self.0[..]).expect("any length");
        mac.chain_update(from.0).chain_update(to.0)
    }

    pub fn tag(&self, from: PeerId, to: PeerId) -> ChannelId {
        ChannelId(shorten(&self.mac(from, to).finalize().into_bytes().into()))
    }

    pub fn is_tag(&self, tag: ChannelId, from: PeerId, to: PeerId) -> bool {
        self.mac(from, to).verify_truncated_left(&tag.0).is_ok()
    }
}
