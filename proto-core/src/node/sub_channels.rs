//! What passes between a node's channels and their sub-channels.

use super::state::Node;
use crate::{base::ids::ChannelId, channel::Membership, link::Remote, wire::abilities::Abilities};

fn parent_of(channel: &Membership) -> Option<ChannelId> {
    channel.parent.as_ref().map(|parent| parent.id)
}

impl Node {
    /// Has each sub-channel follow the bans, evictions and admission of its parent.
    pub(super) fn update_sub_channels(&mut self) {
        let mut index = 0;
        while let Some(parent) = self.channels.get_mut(index) {
            let id = parent.id;
            let updates = parent.parts.guard.take_updates_for_sub_channels();
            if updates.is_empty() {
                index += 1;
                continue;
            }
            for channel in self.channels.iter_mut().filter(|channel| parent_of(channel) == Some(id))
            {
                channel.inherit(self.now, &mut self.links, &updates);
            }
            // A sub-channel may have sub-channels of its own, earlier in the list.
            index = 0;
        }
    }

    /// A peer of the first release shows its ticket only in the parent, so the channel at `index` asks there.
    pub(super) fn admit_through_parent(&mut self, index: usize, from: Remote) {
        let channel = &self.channels[index];
        if from.abilities.include(Abilities::CREDENTIALS)
            || !channel.parts.guard.lacks_parents_admission(from.peer())
        {
            return;
        }
        if let Some(parent) = parent_of(channel).and_then(|parent| self.channel(parent)) {
            let credentials = parent.parts.guard.credentials_of(from.peer());
            self.channels[index].parts.guard.inherit_credentials(from.peer(), credentials);
        }
    }

    /// Tells sub-channels of the members that the roster of the channel at `index` has just shown in them.
    pub(super) fn introduce_sightings(&mut self, index: usize) {
        for sighting in core::mem::take(&mut self.channels[index].parts.roster.sightings) {
            let is_named = |channel: &&mut Membership| {
                channel.parent.as_ref().is_some_and(|parent| {
                    parent.id.sub_channel(&parent.name) == sighting.sub_channel
                })
            };
            if let Some(sub_channel) = self.channels.iter_mut().find(is_named) {
                sub_channel.parts.overlay.on_member_sighted(self.now, sighting.member);
                sub_channel.carry_out(self.now, &mut self.links);
            }
        }
    }
}
