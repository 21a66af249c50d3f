//! The messages that neighbours exchange about a channel's traffic.

use alloc::vec::Vec;

use smallvec::SmallVec;

use super::{
    bundle::{LatestHeader, Origin, SignedHeader},
    codec::{wire_enum, wire_struct},
};
use crate::identity::Signature;

wire_enum! {
    /// What the sender of a digest wants done about its origin.
    #[derive(Copy, Default)]
    Wish {
        #[default]
        0 => Same,
        /// Put the sender on the redundancy list.
        1 => Stop,
        /// Take it off.
        2 => Send,
        /// Take it off, and send again what it has not confirmed.
        3 => Rewind,
    }
}

wire_struct! {
    /// Where the sender stands in one origin's epoch.
    Digest {
        origin: Origin,
        /// How many bundles it has passed, which is the index of the next that it needs.
        next: u64,
        /// From which index on it has verified every bundle itself.
        since: u64,
        /// The start of the hash of the header before that.
        chain: [u8; 16],
        /// How many bundles it has passed on. It takes one window beyond them.
        released: u64,
        /// The number of the newest latest value that it has seen.
        latest: u64,
        wish: Wish,
    }
}

wire_struct! {
    Position {
        header: SignedHeader,
        /// How long the origin has been silent, so that a newcomer can forget it when others do.
        silent_secs: u64,
    }
}

/// With one busy origin, they cost no allocation.
pub type Digests = SmallVec<[Digest; 2]>;

wire_enum! {
    RelayMessage {
        /// A newcomer asks where to start.
        0 => AskStarts,
        /// The last header before the newcomer's start, for each origin.
        1 => Starts { starts: Vec<Position>, last: bool },
        /// The sender knows where it stands, and can use digests.
        2 => Ready,
        /// `complete` once the sender has named every origin that it knows. It needs the others
        /// from their start.
        3 => Digests { digests: Digests, complete: bool },
        /// The body follows.
        4 => Bundle { hops: u8, header: SignedHeader },
        /// The sender lacks what the receiver needs next, and can go on only after this header.
        5 => Skip { header: SignedHeader },
        /// The payload follows.
        6 => Latest { hops: u8, header: LatestHeader, signature: Signature },
        /// Asks a member that is no neighbour what it has had lately.
        7 => Compare,
        8 => Shown { digests: Vec<Digest> },
        /// The sender's header at a place where the two seem to hold different histories.
        9 => Header { header: SignedHeader },
    }
}
