//! Whom a charter lets in. Members and directories both go by this.

use super::{charter::Charter, exclusion::Exclusion};
use crate::{
    base::identity::PeerId,
    wire::guard::{Articles, Pass},
};

impl Pass {
    /// Whether the pass is for `member` and is signed as it says. The current charter decides
    /// whether its issuer counts.
    pub(crate) fn is_genuine(&self, charter: &Charter, member: PeerId) -> bool {
        let channel = charter.id();
        self.member == member
            && (self.ticket.is_bearer || self.ticket.holder == member)
            && self.is_valid(channel)
            && self.ticket.is_valid(channel)
    }
}

impl Articles {
    /// Why `peer` may not come in at the time of day `unix_ms`, given a pass that is genuine.
    pub(crate) fn objection(
        &self,
        peer: PeerId,
        pass: Option<&Pass>,
        unix_ms: u64,
        is_moderator: impl Fn(PeerId) -> bool,
    ) -> Option<Exclusion> {
        let ticket = pass.map(|pass| &pass.ticket);
        let is_invited =
            ticket.is_some_and(|ticket| unix_ms < ticket.expires && is_moderator(ticket.issuer));
        if self.names(peer) {
            None
        } else if self.is_banned(peer) || ticket.is_some_and(|ticket| self.is_banned(ticket.holder))
        {
            Some(Exclusion::Banned)
        } else if self.is_invited_only && !is_invited {
            Some(Exclusion::NotInvited)
        } else {
            None
        }
    }
}
