//! What passes between a node's channels and their sub-channels.

use super::Node;
use crate::{base::ids::ChannelId, channel::Membership, link::Remote, wire::abilities::Abilities};

fn parent_of(channel: &Membership) -> Option<ChannelId> {
    channel.parent.as_ref().map(|(parent, _)| *parent)
}

impl Node {
    /// Has each sub-channel follow the bans, evictions and admission of its parent.
    pub(super) fn hand_down_rulings(&mut self) {
        let mut place = 0;
        while let Some(parent) = self.channels.get_mut(place) {
            let (id, rulings) = (parent.id, parent.guard.take_rulings());
            if rulings.is_empty() {
                place += 1;
                continue;
            }
            for channel in self.channels.iter_mut().filter(|channel| parent_of(channel) == Some(id))
            {
                channel.inherit(self.now, &mut self.links, &rulings);
            }
            // One of those may have sub-channels of its own, earlier in the list.
            place = 0;
        }
    }

    /// A peer of the first release shows its ticket only in the parent, so the channel at `place` asks there.
    pub(super) fn admit_through_parent(&mut self, place: usize, from: Remote) {
        let channel = &self.channels[place];
        if from.abilities.include(Abilities::CREDENTIALS)
            || !channel.guard.lacks_admission_of(from.peer())
        {
            return;
        }
        if let Some(parent) = parent_of(channel).and_then(|parent| self.channel(parent)) {
            let credentials = parent.guard.credentials_of(from.peer());
            self.channels[place].guard.inherit_credentials(from, credentials);
        }
    }

    /// Tells sub-channels of the members that the roster of the channel at `place` has just shown in them.
    pub(super) fn introduce_sightings(&mut self, place: usize) {
        for (id, contact) in core::mem::take(&mut self.channels[place].roster.sightings) {
            let is_named = |channel: &&mut Membership| {
                channel.parent.as_ref().is_some_and(|(parent, name)| parent.sub_channel(name) == id)
            };
            if let Some(sub_channel) = self.channels.iter_mut().find(is_named) {
                sub_channel.overlay.introduce(self.now, contact);
                sub_channel.carry_out(self.now, &mut self.links);
            }
        }
    }
}
