//! The guard's neighbours, and which charter or notice each is sent next.

use alloc::{boxed::Box, collections::BTreeMap};

use super::{link_checks::LinkChecks, permissions::Permissions};
use crate::{
    base::{identity::PeerId, time::Instant},
    link::{Lane, Remote},
    model::charter::Charter,
    wire::{abilities::Abilities, guard::GuardMessage, packet::LinkId},
};

/// A larger notice goes on the bulk lane.
const MAX_CONTROL_NOTICE: usize = 2048;

struct Neighbour {
    remote: Remote,
    last_charter_sent: Option<Charter>,
}

/// The links that carry the channel's traffic: the overlay's edges, and loans.
#[derive(Default)]
pub struct Neighbours {
    by_link: BTreeMap<LinkId, Neighbour>,
}

pub fn charter_message(charter: &Charter) -> GuardMessage {
    GuardMessage::Charter { charter: Box::new(charter.articles().clone()) }
}

impl Neighbours {
    pub fn contains(&self, link: LinkId) -> bool {
        self.by_link.contains_key(&link)
    }

    pub fn peer(&self, link: LinkId) -> Option<PeerId> {
        Some(self.by_link.get(&link)?.remote.peer())
    }

    pub fn remotes(&self) -> impl Iterator<Item = Remote> {
        self.by_link.values().map(|neighbour| neighbour.remote)
    }

    pub fn attach(&mut self, permissions: &mut Permissions, remote: Remote) {
        self.by_link.insert(remote.link, Neighbour { remote, last_charter_sent: None });
        permissions.notices.attach(remote.link);
        if remote.abilities.include(Abilities::CREDENTIALS) {
            permissions.credentials.attach(remote.link);
        }
    }

    pub fn detach(&mut self, permissions: &mut Permissions, link: LinkId) {
        self.by_link.remove(&link);
        permissions.notices.detach(link);
        permissions.credentials.detach(link);
    }

    /// The lane of what `poll_message` would give.
    pub fn next_lane(&self, permissions: &mut Permissions, link: LinkId) -> Option<Lane> {
        if self.by_link.get(&link)?.last_charter_sent != permissions.charter {
            return Some(Lane::Control);
        }
        let size = permissions.notices.next_size_for(permissions.now, link)?;
        Some(if size > MAX_CONTROL_NOTICE { Lane::Bulk } else { Lane::Control })
    }

    /// The charter goes first, since notices may depend on it.
    pub fn poll_message(
        &mut self,
        permissions: &mut Permissions,
        link: LinkId,
    ) -> Option<GuardMessage> {
        let neighbour = self.by_link.get_mut(&link)?;
        if let Some(charter) = &permissions.charter
            && neighbour.last_charter_sent.as_ref() != Some(charter)
        {
            neighbour.last_charter_sent = Some(charter.clone());
            return Some(charter_message(charter));
        }
        let notice = permissions.notices.take_next_for(permissions.now, link)?;
        Some(GuardMessage::Notice { notice })
    }

    /// When the first ticket runs out on which this member or a neighbour depends.
    pub fn first_ticket_expiry(
        &self,
        permissions: &Permissions,
        link_checks: &LinkChecks,
    ) -> Option<Instant> {
        let mut first_expiry = None;
        for charter in permissions.charters() {
            let articles = charter.articles();
            if !articles.is_invited_only {
                continue;
            }
            let is_own_charter = charter.id() == permissions.unruled_id;
            let neighbours_passes = self.remotes().filter_map(|remote| {
                if is_own_charter {
                    link_checks.pass(remote.link)
                } else {
                    permissions.pass_under(charter, remote.peer())
                }
            });
            let own_pass = permissions.pass_under(charter, permissions.me.peer);
            for pass in neighbours_passes.chain(own_pass) {
                let expires = pass.ticket.expires;
                if !articles.names(pass.member) && first_expiry.is_none_or(|first| expires < first)
                {
                    first_expiry = Some(expires);
                }
            }
        }
        first_expiry.map(|unix_ms| permissions.clock.instant_of(unix_ms))
    }
}
