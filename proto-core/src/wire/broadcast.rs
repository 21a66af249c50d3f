//! The messages that neighbours exchange about a channel's traffic.

use alloc::vec::Vec;

use smallvec::SmallVec;

use super::{
    bundle::{LatestHeader, Origin, SignedHeader},
    codec::{wire_enum, wire_struct},
};
use crate::base::{contact::Contact, hash::hash, identity::Signature};

wire_enum! {
    /// What the sender of a digest wants done about its origin.
    #[derive(Copy, Default)]
    FlowRequest {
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
        flow: FlowRequest,
    }
}

wire_struct! {
    Position {
        header: SignedHeader,
        /// How long the origin has been silent, so that a newcomer can forget it when others do.
        silent_secs: u64,
    }
}

wire_struct! {
    /// Stands for an origin's epoch where its 40 bytes would be too many.
    #[derive(Copy, PartialOrd, Ord)]
    Fingerprint {
        bytes: [u8; 8],
    }
}

impl Fingerprint {
    pub fn of(origin: Origin) -> Self {
        let hash = hash("relaygrid 1 fingerprint", &[origin.peer.as_bytes(), &origin.epoch.0]);
        Self { bytes: core::array::from_fn(|at| hash[at]) }
    }
}

wire_struct! {
    /// How far an epoch got before it fell silent. It is enough to know a replay by, but proves nothing.
    #[derive(Copy)]
    Record {
        epoch: Fingerprint,
        /// How many bundles it had.
        next: u64,
        /// The first message of which none of them held a byte.
        untouched: u64,
    }
}

wire_struct! {
    /// Of the records whose fingerprints begin alike.
    #[derive(Copy)]
    Checksum {
        bucket: u8,
        sum: [u8; 8],
    }
}

wire_struct! {
    /// The bundles from `next` to just before `until`, of which any would be of use.
    #[derive(Copy)]
    Want {
        epoch: Fingerprint,
        next: u64,
        until: u64,
    }
}

/// A random number that names one search.
pub type SearchId = [u8; 8];

wire_struct! {
    /// Asks every member whether it holds some bundles.
    Search {
        id: SearchId,
        hops_left: u8,
        wants: Vec<Want>,
    }
}

wire_struct! {
    /// A member can meet some of a search's wants.
    #[derive(Copy)]
    Found {
        id: SearchId,
        /// A bit for each of them, from the lowest.
        held: u32,
        /// `None` for the sender.
        holder: Option<Contact>,
    }
}

wire_enum! {
    /// The use of a member's logs by one that is not its neighbour.
    #[derive(Copy)]
    LoanMessage {
        0 => Borrow,
        /// From here on, the two talk as neighbours do.
        1 => Lend,
        /// Refuses or ends the loan, from either end.
        2 => End,
    }
}

wire_enum! {
    /// The links between members of a small realtime channel that are not neighbours.
    MeshMessage {
        0 => Ask,
        /// From here on, the two talk as neighbours do.
        1 => Accept,
        2 => Refuse { is_too_large: bool },
        3 => End,
        /// All of the sender's neighbours in the overlay.
        4 => Neighbours { contacts: Vec<Contact> },
        /// Asks any member for its `Neighbours`.
        5 => Query,
    }
}

/// With one busy origin, they cost no allocation.
pub type Digests = SmallVec<[Digest; 2]>;

wire_enum! {
    BroadcastMessage {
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

        // These need `Abilities::RECORDS`.
        /// Stands for the ended epochs, which the sender's first digests leave out.
        0x80 => Checksums { checksums: Vec<Checksum> },
        /// Ended epochs: for a newcomer to start after, or of a bucket whose checksum differed.
        0x81 => Records { records: Vec<Record> },
        /// Asks for a digest of each of these epochs, as soon as the receiver can prove its place in it.
        0x82 => AskAbout { epochs: Vec<Fingerprint> },

        // These need `Abilities::SEARCH`.
        0x83 => Search { search: Search },
        0x84 => Found { found: Found },
        /// The last word on a search. It is complete if all those that the sender asked in turn have answered.
        0x85 => Searched { id: SearchId, is_complete: bool },
        0x86 => Loan { message: LoanMessage },
        /// The origin is not expected to finish this message.
        0x87 => Abandoned { origin: Origin, seq: u64 },

        // This needs `Abilities::MESH`.
        0x88 => Mesh { message: MeshMessage },
    }
}

impl BroadcastMessage {
    /// The header of a bundle, a skip or a comparison.
    pub fn signed_header(&self) -> Option<&SignedHeader> {
        match self {
            Self::Bundle { header, .. } | Self::Skip { header } | Self::Header { header } => {
                Some(header)
            }
            _ => None,
        }
    }
}
