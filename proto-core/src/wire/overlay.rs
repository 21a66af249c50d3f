//! The messages by which members find and change their neighbours.

use alloc::vec::Vec;

use super::{
    codec::{wire_enum, wire_struct},
    packet::LinkId,
};
use crate::base::{contact::Contact, identity::PeerId};

/// A random number that each member draws. The least that can be reached names an island.
pub type Rank = [u8; 8];

wire_enum! {
    /// What a node is to a channel.
    #[derive(Copy)]
    Standing {
        0 => Absent,
        /// Waiting to join. `lowest` is the least id among it and the seekers that it waits for,
        /// and is `distance` portals away.
        1 => Seeking { lowest: PeerId, distance: u8 },
        2 => Member { has_room: bool, root: Rank },
        /// It is a member, and will not have the asker.
        3 => Barred,
    }
}

wire_struct! {
    #[derive(Copy)]
    Walk {
        seeker: Contact,
        /// Steps to take before an edge may be offered.
        distance: u8,
        /// Steps to take after that before giving up.
        spare: u8,
/// So many of those pass over edges that would leave more links relayed.
picky: u8,
    }
}

wire_struct! {
    /// A member's holes, on their way to the root or back.
    Vacancy {
        /// `None` for the sender, which does not know its own address.
        member: Option<Contact>,
        holes: u8,
        /// For each member that it has passed, that member's name for the link that it came by.
        path: Vec<LinkId>,
    }
}

wire_enum! {
    /// The making and parting of edges.
    EdgeMessage {
        /// Asks a member to start a walk to an edge for the sender.
        0 => Search,
        /// Asks a member for one of its own edges. If it will not, it starts a walk.
        1 => Force,
        2 => Walk { walk: Walk },
        /// Asks a neighbour to hold the edge between us for `seeker`.
        3 => Reserve { seeker: PeerId },
        4 => Reserved { seeker: PeerId },
        /// Refuses or ends a reservation.
        5 => Release { seeker: PeerId },
        /// Offers the sender's edge to `other`.
        6 => Offer { other: Contact },
        /// Turns down the edge to `other`, and says whether another is wanted.
        7 => Decline { other: PeerId, again: bool },
        /// Asks to be neighbours, in a hole or in place of a reserved edge.
        8 => Request { replacing: Option<PeerId> },
        9 => Accept,
        10 => Refuse,
        /// Our edge is to go. It carries data until both ends have sent `Unlink`. `partner` is
        /// losing an edge too.
        11 => Retire { partner: Option<Contact> },
        /// The sender no longer needs the receiver as a neighbour.
        12 => Unlink,
        /// The sender is leaving the channel. `partner` is another of its neighbours.
        13 => Goodbye { partner: Option<Contact> },
/// As `Search`, for an edge only if the sender needs no relay to either end.
14 => Trade,
    }
}

wire_enum! {
    OverlayMessage {
        /// Asks a node for its standing. `portal` is the asker's own number for it, if it is one.
        0 => Hello { portal: Option<u8>, is_member: bool },
        1 => Answer { portal: Option<u8>, standing: Standing },
        2 => Edge { message: EdgeMessage },
        /// All of the sender's neighbours.
        3 => Neighbours { contacts: Vec<Contact> },
        /// Some members that the sender has heard of.
        4 => Members { contacts: Vec<Contact> },
        /// Walks at random, so that those on its way hear of `member`, or else of the sender.
        5 => Rumour { member: Option<Contact>, steps: u8 },
        /// The least rank that the sender can reach, and in how many hops.
        6 => Bearing { root: Rank, distance: u8 },
        7 => Vacancy { vacancy: Vacancy },
        /// Another member's vacancy, going back along the path of one's own.
        8 => Match { vacancy: Vacancy },
    }
}

impl OverlayMessage {
    /// Whether it travels on from member to member, and its loss costs only a retry.
    pub fn is_passing(&self) -> bool {
        matches!(
            self,
            Self::Edge { message: EdgeMessage::Walk { .. } }
                | Self::Rumour { .. }
                | Self::Vacancy { .. }
                | Self::Match { .. }
        )
    }

    /// Whether it goes unasked to a node that is looking for neighbours.
    pub fn is_for_seeker(&self) -> bool {
        matches!(self, Self::Edge { message: EdgeMessage::Offer { .. } })
    }
}
