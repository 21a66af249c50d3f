//! What convicts an origin: the things that it has signed, and the channel that it signed them in.

use alloc::{boxed::Box, vec::Vec};

use bytes::Bytes;

use super::{
    bundle::{LatestHeader, Origin, SignedHeader},
    codec::{wire_enum, wire_struct},
};
use crate::base::{
    hash::Hash,
    identity::{PeerId, Signature},
    ids::{ChannelId, Epoch},
};

wire_struct! {
    /// What a `Proof` holds.
    ProofData {
        channel: ChannelId,
        /// The id that the channel would have without its rule, which ties a breach to that rule.
        unruled: ChannelId,
        evidence: Box<Evidence>,
    }
}

wire_struct! {
    Bundle {
        header: SignedHeader,
        body: Bytes,
    }
}

wire_struct! {
    Value {
        header: LatestHeader,
        signature: Signature,
        payload: Bytes,
    }
}

wire_enum! {
    Evidence {
        /// Two headers that cannot be of one history.
        0 => Fork { earlier: SignedHeader, later: SignedHeader },
        /// Bundles in a row, of which the last has a message that breaks the rule.
        1 => Breach { bundles: Vec<Bundle> },
        /// A latest value that breaks the rule, by itself or after an earlier one.
        2 => LatestBreach { earlier: Option<Value>, value: Value },
        /// Two latest values with one number. The first release skips a message that holds this.
        0x80 => LatestFork { one: Value, other: Value },
    }
}

/// The first bundle that a proof puts in doubt, and what each side of it says came before.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Anchor {
    pub index: u64,
    pub previous: [Hash; 2],
}

impl Evidence {
    pub(crate) fn headers(&self) -> Vec<&SignedHeader> {
        match self {
            Self::Fork { earlier, later } => [earlier, later].into(),
            Self::Breach { bundles } => bundles.iter().map(|bundle| &bundle.header).collect(),
            Self::LatestBreach { .. } | Self::LatestFork { .. } => Vec::new(),
        }
    }

    /// Whether it shows some of what was published, and not only hashes of it.
    pub(crate) fn has_payloads(&self) -> bool {
        !matches!(self, Self::Fork { .. })
    }

    /// Whom it accuses. Evidence with no bundle names a key that nobody can sign with.
    pub(crate) fn origin(&self) -> Origin {
        let nobody = Origin { peer: PeerId([0; 32]), epoch: Epoch([0; 8]) };
        match self {
            Self::LatestBreach { value, .. } | Self::LatestFork { one: value, .. } => {
                value.header.origin
            }
            _ => self.headers().first().map_or(nobody, |signed| signed.header.origin),
        }
    }

    pub(crate) fn anchor(&self) -> Option<Anchor> {
        let (one, other) = match self {
            Self::Fork { earlier, later } => (&earlier.header, &later.header),
            _ => self.headers().last().map(|last| (&last.header, &last.header))?,
        };
        Some(Anchor { index: one.index, previous: [one.previous, other.previous] })
    }

    /// Whether it shows the very bundle at which two histories part.
    pub(crate) fn is_exact(&self) -> bool {
        matches!(self, Self::Fork { earlier, later } if earlier.header.previous == later.header.previous)
    }
}
