//! What members and visitors say to a directory, and what it answers.

use alloc::{boxed::Box, collections::BTreeSet, string::String, vec::Vec};

use bytes::Bytes;

use super::{
    codec::{wire_enum, wire_struct},
    directory_values::{DirectoryError, Fate, Posting, Summary, World},
    evidence::{Evidence, ProofData},
    guard::{Articles, Pass, Signed},
    violation::{Alert, Violation},
};
use crate::base::{contact::Contact, identity::PeerId, ids::ChannelId};

wire_enum! {
    Naming {
        0 => Open { application: String, instance: String },
        /// A private channel or a sub-channel. Only its members can make the token.
        1 => Hidden { unowned: ChannelId, token: [u8; 16] },
    }
}

wire_struct! {
    /// What a channel's id takes from its rule.
    RuleId {
        name: String,
        version: u32,
        shape: [u8; 3],
    }
}

wire_struct! {
    /// A channel's description, from which its id follows.
    ChannelDescription {
        naming: Naming,
        charter: Option<Box<Signed<Articles>>>,
        rule: Option<RuleId>,
        degree: u8,
        redundancy_lists: bool,
        latest_hop_limit: Option<u8>,
    }
}

wire_struct! {
    #[derive(Default)]
    Report {
        neighbours: Vec<PeerId>,
        relayed: Vec<PeerId>,
        /// `None` until the member is in the channel.
        holes: Option<u8>,
    }
}

wire_struct! {
    /// All that a directory wants of a channel's members. It replaces what it wanted before.
    #[derive(Default)]
    Orders {
        degree: Option<u8>,
        redundancy_lists: Option<bool>,
        expelled: BTreeSet<PeerId>,
    }
}

wire_struct! {
    Entrance {
        place: ChannelDescription,
        pass: Option<Box<Pass>>,
        /// How often the member reports when nothing changes.
        pace_secs: u8,
        /// Whether the directory once said that the world is restricted.
        was_restricted: bool,
        report: Report,
    }
}

wire_enum! {
    FromMember {
        0 => Enter { entrance: Box<Entrance> },
        1 => Report { report: Report },
        2 => Leave,
        /// The link to this neighbour has failed.
        3 => Check { peer: PeerId },
        4 => Proof { evidence: Box<Evidence> },
        /// The sender's own.
        5 => Alert { accused: PeerId, violation: Option<Violation>, note: String },
    }
}

wire_enum! {
    ToMember {
        0 => Welcome { members: Vec<Contact>, is_restricted: bool },
        1 => Refused { why: DirectoryError },
        2 => Orders { orders: Orders },
        /// Asks for a report now.
        3 => Ping,
        4 => Checked { peer: PeerId, fate: Fate },
        /// Make room, and force a connection to this member of another island.
        5 => Bridge { to: Contact },
    }
}

wire_enum! {
    /// A question. Lists go on `after` the last name of the page before.
    Query {
        0 => Worlds { after: Option<String> },
        1 => Channels { world: String, after: Option<ChannelId> },
        2 => Join { channel: ChannelId },
        3 => Findings { channel: ChannelId },
        4 => Postings { channel: ChannelId, after: Option<String> },
        5 => Change { change: Change },
    }
}

wire_enum! {
    /// What is answered only once it is saved.
    Change {
        0 => CreateWorld { name: String, is_restricted: bool },
        1 => RemoveWorld { name: String },
        2 => Admit { world: String, peer: PeerId, is_admitted: bool },
        3 => CreateChannel { place: Box<ChannelDescription> },
        4 => RemoveChannel { channel: ChannelId },
        5 => Expel { channel: ChannelId, peer: PeerId },
        6 => SetDegree { channel: ChannelId, degree: Option<u8> },
        7 => SetRedundancyLists { channel: ChannelId, on: Option<bool> },
        8 => Post { channel: ChannelId, name: String, body: Bytes },
    }
}

wire_struct! {
    #[derive(Default)]
    FindingsReply {
        proofs: Vec<ProofData>,
        alerts: Vec<Alert>,
        expelled: BTreeSet<PeerId>,
    }
}

wire_enum! {
    Reply {
        0 => Refused { why: DirectoryError },
        1 => Done,
        2 => Worlds { page: Vec<World>, has_more: bool },
        3 => Channels { page: Vec<Summary>, has_more: bool },
        4 => Entry { summary: Summary, place: Box<ChannelDescription>, members: Vec<Contact> },
        5 => Findings { findings: FindingsReply },
        6 => Postings { page: Vec<Posting>, has_more: bool },
    }
}

wire_enum! {
    DirectoryMessage {
        0 => FromMember { channel: ChannelId, message: FromMember },
        1 => ToMember { channel: ChannelId, message: ToMember },
        /// The next piece of an encoded query, which has `total` bytes.
        2 => Ask { request: u64, total: usize, offset: usize, piece: Bytes },
        3 => Reply { request: u64, reply: Box<Reply> },
    }
}

wire_enum! {
    /// What a directory keeps, after a byte for the version of this format.
    Stored {
        0 => World { name: String, is_restricted: bool },
        1 => Admission { world: String, peer: PeerId },
        2 => Channel { place: Box<ChannelDescription>, creator: Option<PeerId>, orders: Orders },
        3 => Posting { posting: Posting },
    }
}
