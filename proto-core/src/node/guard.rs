//! The node's calls for charters, the floor, alerts and muting.

use super::state::Node;
use crate::{
    base::{
        identity::{Identity, PeerId},
        ids::ChannelId,
        time::Instant,
    },
    channel::GuardCall,
    model::{charter::Charter, error::GuardError, terms::Terms},
};

impl Node {
    /// The newest charter that the member has seen, if the channel is [owned](crate::ChannelSpec::owned).
    pub fn charter(&self, channel: ChannelId) -> Option<&Charter> {
        self.channel(channel)?.parts.guard.charter()
    }

    /// Signs the next version of the charter, and spreads it. The owner's key need not be this node's.
    ///
    /// A peer that loses the right to publish does so after the last of its messages that this member
    /// has. So wait until the member is connected, when it also has the newest charter.
    pub fn amend(
        &mut self,
        now: Instant,
        channel: ChannelId,
        owner: &Identity,
        terms: Terms,
    ) -> Result<Charter, GuardError> {
        let now = self.advance(now);
        let (member, links) = self.channel_and_links(channel).ok_or(GuardError::NotJoined)?;
        let outcome = member.amend(now, links, owner, terms);
        self.dispatch();
        outcome
    }

    /// How many more messages this member may publish, or `None` if there is no limit.
    pub fn floor(&self, channel: ChannelId) -> Option<u64> {
        self.channel(channel).map_or(Some(0), |member| member.floor())
    }

    /// Has a spectator ask for the floor. Every member gets [`FloorAsked`](crate::Event::FloorAsked).
    pub fn ask_for_floor(&mut self, now: Instant, channel: ChannelId) -> Result<(), GuardError> {
        self.call_guard(now, channel, GuardCall::AskForFloor)
    }

    /// Lets a spectator that has asked publish so many more messages, in place of any that it had left.
    /// `moderator` is a moderator's or the owner's key, which need not be this node's.
    pub fn grant_floor(
        &mut self,
        now: Instant,
        channel: ChannelId,
        moderator: &Identity,
        peer: PeerId,
        messages: u64,
    ) -> Result<(), GuardError> {
        self.call_guard(now, channel, GuardCall::GiveFloor { moderator, peer, messages })
    }

    /// Takes the floor back, after the last of the spectator's messages that this member has.
    pub fn revoke_floor(
        &mut self,
        now: Instant,
        channel: ChannelId,
        moderator: &Identity,
        peer: PeerId,
    ) -> Result<(), GuardError> {
        self.grant_floor(now, channel, moderator, peer, 0)
    }

    /// Raises a signed [alert](crate::Alert) for something that the application suspects, with a note of
    /// up to 200 bytes. A member raises one against each peer, eight at once, and then one in 10 s.
    pub fn accuse(
        &mut self,
        now: Instant,
        channel: ChannelId,
        peer: PeerId,
        note: &str,
    ) -> Result<(), GuardError> {
        self.call_guard(now, channel, GuardCall::Accuse { peer, note: note.into() })
    }

    /// Stops or resumes telling the application what `peer` says. What it says meanwhile is not reported as
    /// a gap. The member stops asking for its messages too, unless a neighbour gets them that way. If its
    /// neighbours have muted the peer too, it may be given some of them after the unmuting.
    pub fn set_muted(&mut self, channel: ChannelId, peer: PeerId, is_muted: bool) {
        let now = self.now;
        if let Some(channel) = self.channel_mut(channel) {
            channel.parts.broadcast.set_muted(now, peer, is_muted);
        }
    }

    fn call_guard(
        &mut self,
        now: Instant,
        channel: ChannelId,
        call: GuardCall<'_>,
    ) -> Result<(), GuardError> {
        let now = self.advance(now);
        let member = self.channels.by_id_mut(channel).ok_or(GuardError::NotJoined)?;
        let outcome = member.call_guard(now, &self.identity, &mut self.links, call);
        self.dispatch();
        outcome
    }
}
