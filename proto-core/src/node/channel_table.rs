//! A node's channels: in the order in which they were joined, and found by id.

use alloc::vec::Vec;
use core::ops::{Deref, DerefMut};

use crate::{
    base::{
        identity::PeerId,
        ids::ChannelId,
        keyed_map::{HashKey, KeyedMap},
    },
    channel::Membership,
    wire::message::Part,
};

/// It can be used as a slice of the members, which must not be reordered.
pub struct ChannelTable {
    members: Vec<Membership>,
    /// Each channel's index in `members`.
    indexes: KeyedMap<ChannelId, usize>,
}

impl ChannelTable {
    pub fn new(hash_key: HashKey) -> Self {
        Self { members: Vec::new(), indexes: KeyedMap::new(hash_key) }
    }

    pub fn by_id(&self, id: ChannelId) -> Option<&Membership> {
        self.members.get(*self.indexes.get(&id)?)
    }

    pub fn by_id_mut(&mut self, id: ChannelId) -> Option<&mut Membership> {
        self.members.get_mut(*self.indexes.get(&id)?)
    }

    /// The index of the channel that a message from `peer` is for. `tag` is a channel's id, or what
    /// stands for a private channel between the two peers.
    pub fn addressed_by(&self, tag: ChannelId, peer: PeerId, part: &Part) -> Option<usize> {
        if let Some(&index) = self.indexes.get(&tag)
            && self.members[index].is_addressed(tag, peer, part)
        {
            return Some(index);
        }
        // A private channel's tag differs from peer to peer, so each channel must be asked.
        self.members.iter().position(|member| member.is_addressed(tag, peer, part))
    }

    pub fn push(&mut self, member: Membership) {
        self.indexes.insert(member.id, self.members.len());
        // A membership is large, and most nodes have one.
        self.members.reserve_exact(1);
        self.members.push(member);
    }

    pub fn remove(&mut self, id: ChannelId) -> Option<Membership> {
        let removed = self.indexes.remove(&id)?;
        self.indexes.change_each(|_, index| {
            if *index > removed {
                *index -= 1;
            }
        });
        Some(self.members.remove(removed))
    }

    /// Empties the table, and returns what it held.
    pub fn take_all(&mut self) -> Vec<Membership> {
        for member in &self.members {
            self.indexes.remove(&member.id);
        }
        core::mem::take(&mut self.members)
    }
}

impl Deref for ChannelTable {
    type Target = [Membership];

    fn deref(&self) -> &[Membership] {
        &self.members
    }
}

impl DerefMut for ChannelTable {
    fn deref_mut(&mut self) -> &mut [Membership] {
        &mut self.members
    }
}
