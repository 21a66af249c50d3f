//! The public values that a directory sends as they are.

use alloc::string::String;

use bytes::Bytes;
use thiserror::Error;

use super::codec::{wire_enum, wire_struct};
use crate::base::{identity::PeerId, ids::ChannelId};

wire_enum! {
    /// Why a directory did not do what was asked.
    #[derive(Copy, Error)]
    #[non_exhaustive]
    DirectoryError {
        /// There is no such thing, or it is restricted. The asker cannot tell which.
        #[error("the directory has no such world or channel, or none that this key is admitted to")]
        0 => Unknown,
        /// The asker's key has no right to do it.
        #[error("only the directory's operators, or the owner of a channel that is not private, may do that")]
        1 => NotAllowed,
        /// Only a member that reports to the directory may post.
        #[error("this key is not a member of the channel that reports to the directory")]
        2 => NotMember,
        /// Another key has created the channel, or its members have other rules.
        #[error("another key has created the channel, or its members have other rules")]
        3 => Taken,
        /// A name, a degree or a charter is not valid, or the channel is private.
        #[error("a name has 1 to 255 bytes, a degree is from 3 to 32, and a private channel cannot be listed")]
        4 => Invalid,
        /// A posting is over [`MAX_POSTING_SIZE`](crate::directory::MAX_POSTING_SIZE).
        #[error("a posting has at most 2 MiB")]
        5 => TooLarge,
        /// A limit on how many there may be is reached.
        #[error("the directory holds as many of those as it may")]
        6 => Full,
        /// The asker, or all askers together, are over a rate.
        #[error("too many requests; try again in a few seconds")]
        7 => TooOften,
        /// The directory's [vetting](crate::directory::Directory::vetting) has turned the posting down.
        #[error("the listing is not valid, or the directory has a newer one")]
        8 => Rejected,
        /// This key has been expelled from the channel, or proved to cheat in it.
        #[error("this key has been put out of the channel")]
        9 => Expelled,
        /// The node answered, but serves no directory.
        #[error("that node is not a directory")]
        10 => NotADirectory,
        /// Nothing answered under that key. A change may or may not have been made.
        #[error("the directory does not answer; check its address and its key")]
        11 => NoAnswer,
        /// The shell that ran the node has stopped.
        #[error("the node has stopped")]
        12 => Stopped,
    }
}

wire_enum! {
    /// What a directory has found out about a neighbour whose link failed.
    #[derive(Copy)]
    #[non_exhaustive]
    Fate {
        /// It does not report to the directory.
        0 => Unknown,
        /// It answers the directory, so only the link is dead.
        1 => Alive,
        /// It does not answer the directory either.
        2 => Gone,
    }
}

wire_struct! {
    /// The channels of one application.
    #[non_exhaustive]
    World {
        /// The application's name.
        name: String,
        /// Whether only those admitted can see it.
        is_restricted: bool,
        /// How many of its channels the asker can see.
        channels: usize,
        /// How many members they have together.
        members: usize,
    }
}

wire_struct! {
    /// A channel, as its members report it.
    #[non_exhaustive]
    Summary {
        /// Its id.
        id: ChannelId,
        /// Its application.
        world: String,
        /// Its instance.
        name: String,
        /// Who signs its charter.
        owner: Option<PeerId>,
        /// How many members report to the directory.
        members: usize,
        /// Into how many islands they fell at the last count.
        islands: usize,
        /// How many neighbours each is to keep.
        degree: usize,
        /// Whether neighbours that send duplicates are told to stop.
        redundancy_lists: bool,
    }
}

wire_struct! {
    /// Something that a member has listed under a channel. It is kept for 30 days after its last change.
    #[non_exhaustive]
    Posting {
        /// Where.
        channel: ChannelId,
        /// A posting replaces any other of its name there.
        name: String,
        /// Who posted it last.
        author: PeerId,
        /// When, in seconds from the Unix epoch by the directory's clock.
        time_secs: u64,
        /// What it says.
        body: Bytes,
    }
}
