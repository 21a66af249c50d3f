//! The ticket by which a member comes into a channel that is by invitation.

use crate::{
    base::{identity::Identity, ids::ChannelId, secret::Secret},
    wire::{
        codec::wire_struct,
        guard::{Handover, Pass, Signed, Ticket},
    },
};

wire_struct! {
    Credential {
        ticket: Signed<Ticket>,
        /// The holder's key, for a ticket that anyone may use.
        key: Option<Secret>,
    }
}

impl Credential {
    /// The pass of `member`, unless the ticket is another's.
    pub(crate) fn pass(&self, channel: ChannelId, member: &Identity) -> Option<Pass> {
        let secret = self.key.as_ref().and_then(|key| key.0[..].try_into().ok());
        let bearer = secret.map(Identity::from_secret);
        let holder = bearer.as_ref().unwrap_or(member);
        if holder.peer_id() != self.ticket.holder {
            return None;
        }
        let handover = Handover { ticket: self.ticket.clone(), member: member.peer_id() };
        Some(Signed::new(channel, handover, holder))
    }
}
