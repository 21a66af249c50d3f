//! Who may change the catalogue, and within which quotas.

use alloc::{vec, vec::Vec};

use tracing::debug;

use super::{
    catalogue::{Catalogue, charged_size},
    channel_state::ChannelState,
};
use crate::{
    base::{identity::PeerId, ids::ChannelId},
    directory::request::MAX_POSTING_SIZE,
    model::channel_rules::{check_degree, is_name},
    wire::{
        directory::{Change, ChannelDescription, Orders},
        directory_values::{DirectoryError, Posting},
        guard::MAX_NAMED,
    },
};

/// With this many channels saved, only operators and restricted worlds may have one more saved.
const MAX_PERSISTENT: usize = 4096;
/// The same, of the channels that one key has created.
const MAX_PERSISTENT_PER_CREATOR: usize = 512;
const MAX_POSTINGS_PER_CHANNEL: usize = 4096;
const MAX_POSTED_BYTES: usize = 512 << 20;
const MAX_POSTED_BYTES_PER_CHANNEL: usize = 128 << 20;

/// The catalogue, as one peer may change it.
pub struct Changes<'a> {
    pub catalogue: &'a mut Catalogue,
    pub asker: PeerId,
    /// The time of day, with which a posting is stamped.
    pub wall_secs: u64,
}

impl Changes<'_> {
    /// Makes a change, or none. Returns the channels whose members it may concern.
    pub fn apply(&mut self, change: Change) -> Result<Vec<ChannelId>, DirectoryError> {
        match change {
            Change::CreateWorld { name, is_restricted } => {
                self.require_operator()?;
                self.catalogue.create_world(name, is_restricted)
            }
            Change::RemoveWorld { name } => {
                self.require_operator()?;
                self.catalogue.remove_world(&name)
            }
            Change::Admit { world, peer, is_admitted } => {
                self.require_operator()?;
                self.catalogue.set_admitted(&world, peer, is_admitted)
            }
            Change::Post { channel, name, body } => {
                self.post(Posting {
                    channel,
                    name,
                    author: self.asker,
                    time_secs: self.wall_secs,
                    body,
                })?;
                Ok(Vec::new())
            }
            Change::CreateChannel { place } => {
                let key = place.key();
                let outcome = self.create_channel(key, *place);
                // A refusal may come after the channel was added.
                self.catalogue.remove_if_unused(key);
                outcome?;
                Ok(vec![key])
            }
            Change::RemoveChannel { channel } => {
                self.remove_channel(channel)?;
                Ok(vec![channel])
            }
            Change::Expel { channel, peer } => {
                self.expel(channel, peer)?;
                Ok(vec![channel])
            }
            Change::SetDegree { channel, degree } => {
                if degree.is_some_and(|degree| check_degree(degree.into()).is_err()) {
                    return Err(DirectoryError::Invalid);
                }
                self.change_orders(channel, |orders| orders.degree = degree)?;
                Ok(vec![channel])
            }
            Change::SetRedundancyLists { channel, on } => {
                self.change_orders(channel, |orders| orders.redundancy_lists = on)?;
                Ok(vec![channel])
            }
        }
    }

    fn is_operator(&self) -> bool {
        self.catalogue.operators.contains(&self.asker)
    }

    fn require_operator(&self) -> Result<(), DirectoryError> {
        if self.is_operator() { Ok(()) } else { Err(DirectoryError::NotAllowed) }
    }

    fn visible_channel(&self, key: ChannelId) -> Result<&ChannelState, DirectoryError> {
        self.catalogue.visible_channel(key, Some(self.asker))
    }

    fn may_give_orders(&self, channel: &ChannelState) -> bool {
        // Operators could not find a hidden channel to remove it, so nobody else may have one saved.
        self.is_operator() || (channel.is_owned_by(self.asker) && channel.world().is_some())
    }

    /// Fails unless the asker may cause `channel` to be saved.
    fn check_saving_quota(&self, channel: &ChannelState) -> Result<(), DirectoryError> {
        let is_restricted = !self.catalogue.admits(channel.world(), None);
        if channel.is_persistent() || self.is_operator() || is_restricted {
            return Ok(());
        }
        let mut persistent = 0;
        let mut created_by_asker = 0;
        for other in self.catalogue.channels.values().filter(|other| other.is_persistent()) {
            persistent += 1;
            if other.creator == Some(self.asker) {
                created_by_asker += 1;
            }
        }
        if persistent >= MAX_PERSISTENT || created_by_asker >= MAX_PERSISTENT_PER_CREATOR {
            return Err(DirectoryError::Full);
        }
        Ok(())
    }

    fn create_channel(
        &mut self,
        key: ChannelId,
        description: ChannelDescription,
    ) -> Result<(), DirectoryError> {
        let asker = self.asker;
        let (world, _) = description.names().ok_or(DirectoryError::Invalid)?;
        if !self.catalogue.admits(Some(world), Some(asker)) {
            return Err(DirectoryError::Unknown);
        }
        // Judged by what the asker has sent, so that the answer does not show whether the channel is here.
        let has_other_owner =
            description.charter.as_ref().is_some_and(|charter| charter.owner != asker);
        if has_other_owner && !self.is_operator() {
            return Err(DirectoryError::NotAllowed);
        }
        self.catalogue.add_or_amend(key, description.clone())?;
        let channel = self.visible_channel(key)?;
        let is_available = match channel.creator {
            Some(creator) => creator == asker,
            None => channel.description == description,
        };
        if !is_available && !self.may_give_orders(channel) {
            return Err(DirectoryError::Taken);
        }
        self.check_saving_quota(channel)?;
        debug!(channel = %channel.id(), creator = ?asker, "a channel is listed even while it is empty");
        self.catalogue.update_channel(key, |channel| {
            let newest_charter = channel.description.charter.take();
            channel.description = ChannelDescription { charter: newest_charter, ..description };
            channel.creator = Some(asker);
        });
        Ok(())
    }

    fn remove_channel(&mut self, key: ChannelId) -> Result<(), DirectoryError> {
        let channel = self.visible_channel(key)?;
        // Whoever merely listed a channel must not undo orders or others' postings.
        let is_all_the_askers = channel.creator == Some(self.asker)
            && channel.orders == Orders::default()
            && channel.postings.values().all(|posting| posting.author == self.asker);
        if !is_all_the_askers && !self.may_give_orders(channel) {
            return Err(DirectoryError::NotAllowed);
        }
        debug!(channel = %channel.id(), asker = ?self.asker, "clearing a channel's orders and postings");
        self.catalogue.clear_channel(key);
        Ok(())
    }

    fn expel(&mut self, key: ChannelId, peer: PeerId) -> Result<(), DirectoryError> {
        let channel = self.visible_channel(key)?;
        if channel.is_owned_by(peer) {
            return Err(DirectoryError::NotAllowed);
        }
        let expelled = &channel.orders.expelled;
        if expelled.len() >= MAX_NAMED && !expelled.contains(&peer) {
            return Err(DirectoryError::Full);
        }
        self.change_orders(key, |orders| {
            orders.expelled.insert(peer);
        })
    }

    fn change_orders(
        &mut self,
        key: ChannelId,
        change: impl FnOnce(&mut Orders),
    ) -> Result<(), DirectoryError> {
        let channel = self.visible_channel(key)?;
        if !self.may_give_orders(channel) {
            return Err(DirectoryError::NotAllowed);
        }
        self.check_saving_quota(channel)?;
        debug!(channel = %channel.id(), asker = ?self.asker, "changing a channel's orders");
        self.catalogue.update_channel(key, |channel| change(&mut channel.orders));
        Ok(())
    }

    fn post(&mut self, posting: Posting) -> Result<(), DirectoryError> {
        let channel = self.visible_channel(posting.channel)?;
        if !channel.topology.contains(self.asker) {
            return Err(DirectoryError::NotMember);
        }
        if !is_name(&posting.name) || channel.world().is_none() {
            return Err(DirectoryError::Invalid);
        }
        if posting.body.len() > MAX_POSTING_SIZE {
            return Err(DirectoryError::TooLarge);
        }
        let replaced = channel.postings.get(&posting.name);
        if !self.has_room_for(channel, &posting, replaced) {
            return Err(DirectoryError::Full);
        }
        let is_accepted = match self.catalogue.vetting {
            Some(vet) => vet(&posting, replaced),
            None => replaced.is_none_or(|replaced| replaced.author == posting.author),
        };
        if !is_accepted {
            return Err(DirectoryError::Rejected);
        }
        self.check_saving_quota(channel)?;
        debug!(channel = %channel.id(), name = ?posting.name, author = ?posting.author, "took a posting");
        self.catalogue.add_posting(posting);
        Ok(())
    }

    fn has_room_for(
        &self,
        channel: &ChannelState,
        posting: &Posting,
        replaced: Option<&Posting>,
    ) -> bool {
        if replaced.is_none() && channel.postings.len() >= MAX_POSTINGS_PER_CHANNEL {
            return false;
        }
        let growth = charged_size(posting).saturating_sub(replaced.map_or(0, charged_size));
        if self.catalogue.posted_bytes() + growth > MAX_POSTED_BYTES {
            return false;
        }
        let channel_bytes: usize = channel.postings.values().map(charged_size).sum();
        channel_bytes + growth <= MAX_POSTED_BYTES_PER_CHANNEL
    }
}
