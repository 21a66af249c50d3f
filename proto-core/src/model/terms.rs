//! What a charter says, in the form that programs read and change.

use alloc::collections::BTreeSet;

use super::rate_limit::RateLimit;
use crate::base::{contact::Contact, identity::PeerId};

/// What a charter says, to read or to change. By default anyone may join and publish.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Terms {
    /// How many neighbours each member keeps: 3 to 32.
    pub degree: usize,
    /// See [`ChannelSpec::redundancy_lists`](crate::ChannelSpec::redundancy_lists).
    pub redundancy_lists: bool,
    /// See [`ChannelSpec::latest_hop_limit`](crate::ChannelSpec::latest_hop_limit).
    pub latest_hop_limit: Option<u8>,
    /// Whether a member must be named here, or have a ticket from the owner or a moderator.
    pub is_invited_only: bool,
    /// Whether members that are not named here are spectators, which publish only when given the floor.
    pub has_spectators: bool,
    /// Those that may always come in and publish, as the owner may.
    pub participants: BTreeSet<PeerId>,
    /// Participants that may also invite, and give and take the floor.
    pub moderators: BTreeSet<PeerId>,
    /// Keys and [tickets](crate::Invitation::ticket) that are kept out. The three sets hold 400 in all.
    pub bans: BTreeSet<PeerId>,
    /// How many named members, or holders of the owner's tickets, must raise alerts against a peer for all
    /// to evict it. With 0, alerts are only reported.
    pub quorum: u8,
    /// Whether the channel is shut down.
    pub is_closed: bool,
    /// The [directory](crate::directory) that members report to and obey, in place of any that they name.
    pub directory: Option<Contact>,
    /// How fast each key may publish, in place of any limit that members set themselves.
    pub rate_limit: Option<RateLimit>,
    /// Whether only the newest run of each key is heard, so that a key cannot tell two stories in two
    /// epochs. It shuts out the first release.
    pub has_one_epoch_per_key: bool,
    /// Whether spectators are spectators in the sub-channels too. Bans and invitations always hold there.
    pub has_roles_in_sub_channels: bool,
    /// Whether programs that were built on the first release are let in (they are). They do not show by
    /// whose ticket the keys that they relay came in, so a cheat that poses as one can have any key heard.
    pub admits_first_release: bool,
}

impl Default for Terms {
    fn default() -> Self {
        Self {
            degree: 6,
            redundancy_lists: true,
            latest_hop_limit: None,
            is_invited_only: false,
            has_spectators: false,
            participants: BTreeSet::new(),
            moderators: BTreeSet::new(),
            bans: BTreeSet::new(),
            quorum: 0,
            is_closed: false,
            directory: None,
            rate_limit: None,
            has_one_epoch_per_key: false,
            has_roles_in_sub_channels: false,
            admits_first_release: true,
        }
    }
}
