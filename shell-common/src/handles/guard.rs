//! A member's calls for charters, the floor, alerts and muting.

use relaygrid_core::{ChannelId, Charter, GuardError, Identity, Instant, Node, PeerId, Terms};

use super::channel::Channel;

impl Channel {
    fn order<T>(
        &self,
        call: impl FnOnce(&mut Node, Instant, ChannelId) -> Result<T, GuardError>,
    ) -> Result<T, GuardError> {
        self.shared().command(|state| {
            let id = state.channel(self.ticket()).map_err(|_| GuardError::NotJoined)?;
            call(&mut state.node, self.shared().clock.now(), id)
        })
    }

    /// The newest charter that the member has seen, if the channel is owned.
    pub fn charter(&self) -> Option<Charter> {
        self.call(|node, id| node.charter(id).cloned())?
    }

    /// Signs the next version of the charter, and spreads it. The owner's key need not be this node's.
    ///
    /// A peer that loses the right to publish does so after the last of its messages that this member
    /// has. So wait until the member is [connected](Self::connected), when it also has the newest charter.
    pub fn amend(&self, owner: &Identity, terms: Terms) -> Result<Charter, GuardError> {
        self.order(|node, now, id| node.amend(now, id, owner, terms))
    }

    /// How many more messages this member may publish, or `None` if there is no limit.
    pub fn floor(&self) -> Option<u64> {
        self.call(|node, id| node.floor(id)).unwrap_or(Some(0))
    }

    /// Has a spectator ask for the floor. Every member gets a `FloorAsked` event.
    pub fn ask_for_floor(&self) -> Result<(), GuardError> {
        self.order(|node, now, id| node.ask_for_floor(now, id))
    }

    /// Lets a spectator that has asked publish so many more messages, in place of any that it had left.
    /// `moderator` is a moderator's or the owner's key, which need not be this node's.
    pub fn grant_floor(
        &self,
        moderator: &Identity,
        peer: PeerId,
        messages: u64,
    ) -> Result<(), GuardError> {
        self.order(|node, now, id| node.grant_floor(now, id, moderator, peer, messages))
    }

    /// Takes the floor back, after the last of the spectator's messages that this member has.
    pub fn revoke_floor(&self, moderator: &Identity, peer: PeerId) -> Result<(), GuardError> {
        self.order(|node, now, id| node.revoke_floor(now, id, moderator, peer))
    }

    /// Raises a signed alert for something that the application suspects, with a note of up to 200
    /// bytes. A member raises one against each peer, eight at once, and then one in 10 s.
    pub fn accuse(&self, peer: PeerId, note: &str) -> Result<(), GuardError> {
        self.order(|node, now, id| node.accuse(now, id, peer, note))
    }

    /// Stops or resumes telling the application what `peer` says, which is still relayed.
    pub fn set_muted(&self, peer: PeerId, is_muted: bool) {
        self.call(|node, id| node.set_muted(id, peer, is_muted));
    }
}
