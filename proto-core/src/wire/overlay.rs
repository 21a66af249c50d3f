//! The messages by which members find and change their neighbours.

use alloc::vec::Vec;
use core::net::SocketAddr;

use super::codec::{wire_enum, wire_struct};
use crate::PeerId;

wire_struct! {
    /// A peer, and where the sender sees it.
    #[derive(Copy)]
    Contact {
        peer: PeerId,
        addr: SocketAddr,
    }
}

wire_enum! {
    /// What a portal is to a channel.
    #[derive(Copy)]
    Standing {
        0 => Absent,
        /// Waiting to join. `lowest` is the least id among it and the seekers that it waits for,
        /// and is `distance` portals away.
        1 => Seeking { lowest: PeerId, distance: u8 },
        /// A member with room for a neighbour.
        2 => Open,
        /// A member with none.
        3 => Full,
    }
}

wire_enum! {
    /// What a walk looks for.
    #[derive(Copy)]
    Goal {
        /// An edge to pin, which fills two holes.
        0 => Edge,
        /// Another member with a hole.
        1 => Hole,
    }
}

wire_struct! {
    #[derive(Copy)]
    Walk {
        seeker: Contact,
        goal: Goal,
        /// Steps to take before an edge may be offered.
        distance: u8,
        /// Steps to take after that before giving up.
        spare: u8,
    }
}

wire_enum! {
    OverlayMessage {
        /// Asks a portal for its standing. `portal` is the asker's own number for it.
        0 => Hello { portal: u8 },
        1 => Answer { portal: u8, standing: Standing },
        /// Asks a member to start a walk for the sender.
        2 => Search { goal: Goal },
        3 => Walk { walk: Walk },
        /// Asks a neighbour to hold the edge between us for `seeker`.
        4 => Reserve { seeker: PeerId },
        5 => Reserved { seeker: PeerId },
        /// Refuses or ends a reservation.
        6 => Release { seeker: PeerId },
        /// Offers the sender's edge to `other`, or else a hole of its own.
        7 => Offer { other: Option<Contact> },
        /// Turns down the edge to `other`, and says whether another is wanted.
        8 => Decline { other: PeerId, again: bool },
        /// Asks to be neighbours, in a hole or in place of a reserved edge.
        9 => Request { replacing: Option<PeerId> },
        10 => Accept,
        11 => Refuse,
        /// The sender's neighbours, and whether it has room for more.
        12 => Neighbours { contacts: Vec<Contact>, open: bool },
        /// Our edge has been pinned. It carries data until both ends have sent `Unlink`.
        13 => Retire,
        /// The sender no longer needs the receiver as a neighbour.
        14 => Unlink,
    }
}
