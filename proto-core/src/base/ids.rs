//! The ids of channels and epochs.

use core::{fmt, str::FromStr};

use super::{
    error::ParseChannelIdError,
    hash::{hash, shorten},
    identity::PeerId,
};

/// A channel's name, hashed. It is the same at every member. As text, it is 32 hexadecimal digits.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct ChannelId(pub(crate) [u8; 16]);

impl ChannelId {
    /// The id with these bytes.
    pub const fn from_bytes(bytes: [u8; 16]) -> Self {
        Self(bytes)
    }

    /// Its bytes, to bind a signature to the channel.
    pub const fn as_bytes(&self) -> &[u8; 16] {
        &self.0
    }

    pub(crate) fn named(application: &str, instance: &str) -> Self {
        // The length keeps "ab" and "c" apart from "a" and "bc".
        let application_len = (application.len() as u64).to_be_bytes();
        Self(shorten(&hash(
            "relaygrid 1 channel",
            &[&application_len, application.as_bytes(), instance.as_bytes()],
        )))
    }

    pub(crate) fn owned_by(self, owner: PeerId) -> Self {
        Self(shorten(&hash("relaygrid 1 owned channel", &[&self.0, &owner.0])))
    }

    pub(crate) fn sub_channel(self, name: &str) -> Self {
        Self(shorten(&hash("relaygrid 1 sub-channel", &[&self.0, name.as_bytes()])))
    }
}

impl fmt::Display for ChannelId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&data_encoding::HEXLOWER.encode(&self.0))
    }
}

impl FromStr for ChannelId {
    type Err = ParseChannelIdError;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let bytes = data_encoding::HEXLOWER_PERMISSIVE
            .decode(text.trim().as_bytes())
            .map_err(|_| ParseChannelIdError)?;
        bytes.try_into().map(Self).map_err(|_| ParseChannelIdError)
    }
}

impl fmt::Debug for ChannelId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "ChannelId({self:.8})")
    }
}

/// One run of an origin in a channel. Epochs are random, so they have no order in time.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Epoch(pub(crate) [u8; 8]);

impl fmt::Display for Epoch {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&data_encoding::HEXLOWER.encode(&self.0))
    }
}
