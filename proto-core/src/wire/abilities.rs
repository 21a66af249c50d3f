//! What a node can do beyond version 1 of the protocol.
//!
//! Each end of a link announces its abilities before anything else. A node of the first release
//! skips that message and sends none, so it is taken to have no ability.

use super::codec::{Reader, Result, Wire, Writer};

/// A set of abilities. Each is a bit, and one that this release does not know is ignored.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Abilities(u64);

impl Abilities {
    /// It takes ended epochs as short records, and compares them by checksum.
    pub const RECORDS: Self = Self(1);
    /// It answers and passes on searches for missing bundles, and lends its logs.
    pub const SEARCH: Self = Self(1 << 1);
    /// It shows by what right the keys that it relays are in the channel, and keeps the later terms of a charter.
    pub const CREDENTIALS: Self = Self(1 << 2);
    /// It takes numbered streams, and the short form of a bundle on them.
    pub const STREAMS: Self = Self(1 << 3);
    /// It answers requests to be partners in a mesh.
    pub const MESH: Self = Self(1 << 4);
    /// All that this release has.
    pub const OURS: Self = Self(
        Self::RECORDS.0 | Self::SEARCH.0 | Self::CREDENTIALS.0 | Self::STREAMS.0 | Self::MESH.0,
    );

    /// Those that both have, which are the only ones that their link may use.
    pub fn shared_with(self, other: Self) -> Self {
        Self(self.0 & other.0)
    }

    pub fn include(self, ability: Self) -> bool {
        self.shared_with(ability) == ability
    }
}

impl Wire for Abilities {
    fn encode(&self, out: &mut impl Writer) {
        out.put(&self.0);
    }

    fn decode(reader: &mut Reader<'_>) -> Result<Self> {
        reader.get().map(Self)
    }
}
