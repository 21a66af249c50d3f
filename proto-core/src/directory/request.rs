//! What can be asked of a directory, and its answers.

use alloc::{boxed::Box, string::String, vec::Vec};

use bytes::Bytes;

use crate::{
    base::{contact::Contact, identity::PeerId, ids::ChannelId},
    model::{channel_spec::ChannelSpec, directory::Findings},
    wire::{
        directory::{Change, ChannelDescription, Query},
        directory_values::{Posting, Summary, World},
    },
};

/// The largest body of a [`Posting`], in bytes.
pub const MAX_POSTING_SIZE: usize = (2 << 20) + 4096;

/// Ties an answer to its request.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct RequestId(pub(super) u64);

/// A question for a directory, or a change to it. The directory knows the asker by its node's key.
///
/// A change is answered with [`Answer::Done`] once it is saved, and may be repeated without harm. A private
/// channel is named by its [`directory_id`](ChannelSpec::directory_id).
#[derive(Clone, Debug)]
pub struct Request(pub(super) Query);

impl Request {
    /// Lists the worlds.
    pub fn worlds() -> Self {
        Self(Query::Worlds { after: None })
    }

    /// Lists a world's channels.
    pub fn channels(world: impl Into<String>) -> Self {
        Self(Query::Channels { world: world.into(), after: None })
    }

    /// Asks for a channel's rules and for members to link to.
    pub fn join(channel: ChannelId) -> Self {
        Self(Query::Join { channel })
    }

    /// Asks for a channel's proofs and alerts.
    pub fn findings(channel: ChannelId) -> Self {
        Self(Query::Findings { channel })
    }

    /// Lists a channel's postings, but for those of over 16 KiB.
    pub fn postings(channel: ChannelId) -> Self {
        Self(Query::Postings { channel, after: None })
    }

    fn change(change: Change) -> Self {
        Self(Query::Change { change })
    }

    /// As an operator, keeps a world while it is empty, and restricts or opens it.
    pub fn create_world(name: impl Into<String>, is_restricted: bool) -> Self {
        Self::change(Change::CreateWorld { name: name.into(), is_restricted })
    }

    /// As an operator, forgets a world and all that is in it.
    pub fn remove_world(name: impl Into<String>) -> Self {
        Self::change(Change::RemoveWorld { name: name.into() })
    }

    /// As an operator, lets a peer into a restricted world, or no longer.
    pub fn admit(world: impl Into<String>, peer: PeerId, is_admitted: bool) -> Self {
        Self::change(Change::Admit { world: world.into(), peer, is_admitted })
    }

    /// Has a channel listed even while it is empty. One that has an owner needs the owner's key.
    pub fn create_channel(spec: &ChannelSpec) -> Self {
        Self::change(Change::CreateChannel {
            place: ChannelDescription::of(spec, spec.private_id().as_ref()).into(),
        })
    }

    /// As the one that created it or may give it orders, forgets a channel's orders and postings, and lists
    /// it only while it has members.
    pub fn remove_channel(channel: ChannelId) -> Self {
        Self::change(Change::RemoveChannel { channel })
    }

    /// Orders every member to evict a peer. It cannot be undone for those that have heard it.
    ///
    /// Orders are taken from the directory's operators, and from the owner of a channel that is not private.
    pub fn expel(channel: ChannelId, peer: PeerId) -> Self {
        Self::change(Change::Expel { channel, peer })
    }

    /// Orders a degree of 3 to 32, or with `None` the channel's own again.
    pub fn set_degree(channel: ChannelId, degree: Option<usize>) -> Self {
        let degree = degree.map(|degree| degree.try_into().unwrap_or(u8::MAX));
        Self::change(Change::SetDegree { channel, degree })
    }

    /// Orders redundancy lists on or off, or with `None` as the channel has them.
    pub fn set_redundancy_lists(channel: ChannelId, on: Option<bool>) -> Self {
        Self::change(Change::SetRedundancyLists { channel, on })
    }

    /// As a member, lists something under a name of 1 to 255 bytes.
    pub fn post(channel: ChannelId, name: impl Into<String>, body: impl Into<Bytes>) -> Self {
        Self::change(Change::Post { channel, name: name.into(), body: body.into() })
    }
}

/// A directory's answer, of the kind that its [`Request`] asks for.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub enum Answer {
    /// The change is made and saved.
    Done,
    /// Sorted by name.
    Worlds(Vec<World>),
    /// Sorted by id.
    Channels(Vec<Summary>),
    /// The way into a channel.
    Entry(Box<Entry>),
    /// A channel's proofs and alerts.
    Findings(Findings),
    /// Sorted by name.
    Postings(Vec<Posting>),
}

/// The way into a channel.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Entry {
    /// Its names and its rules.
    pub summary: Summary,
    /// Up to 16 members, those with a free link first.
    pub members: Vec<Contact>,
    /// What to join with. It has the rules, those members and the directory. If the channel has a
    /// [rule](ChannelSpec::rule), add that.
    pub spec: ChannelSpec,
}
