//! What a sub-channel takes over from the channels that it is inside.
//!
//! Their bans, evictions and admission hold in the sub-channel, and their roles where a charter says
//! so. The sub-channel keeps its own copy of these, since it goes on after the member has left its
//! parent.

use alloc::vec::Vec;

use tracing::debug;

use super::{
    change::Change, charter_with_pass::CharterWithPass, events::Events, evictions::EvictionReason,
    notice_log::Topic, passes, permissions::Permissions,
};
use crate::{
    base::identity::PeerId,
    model::{
        charter::precedence,
        eviction::{Cause, Eviction},
        exclusion::Exclusion,
        proof::Proof,
    },
    wire::guard::{GuardMessage, Notice},
};

/// A change in a channel that its sub-channels must follow.
#[derive(Clone)]
pub enum ParentUpdate {
    Charter(CharterWithPass),
    Eviction {
        peer: PeerId,
        exclusion: Exclusion,
        /// With no cause, the application is not told.
        cause: Option<Cause>,
    },
}

/// The updates that this channel's own sub-channels have yet to be given.
#[derive(Default)]
pub struct Inheritance {
    pending: Vec<ParentUpdate>,
}

impl Inheritance {
    /// All that a new sub-channel starts with.
    pub fn snapshot(permissions: &Permissions) -> Vec<ParentUpdate> {
        let charters = permissions.charters_with_passes();
        let mut updates: Vec<_> = charters.into_iter().map(ParentUpdate::Charter).collect();
        for (peer, reason) in permissions.evictions.iter() {
            let exclusion = reason.exclusion();
            updates.push(ParentUpdate::Eviction { peer, exclusion, cause: None });
        }
        updates
    }

    /// What has changed since the last call.
    pub fn take_pending(&mut self) -> Vec<ParentUpdate> {
        core::mem::take(&mut self.pending)
    }

    pub fn pass_on_charter(&mut self, charter: CharterWithPass) {
        self.pending.push(ParentUpdate::Charter(charter));
    }

    /// Passes on the eviction of `peer`, if this channel has decided it itself.
    pub fn pass_on_eviction(&mut self, permissions: &Permissions, peer: PeerId) {
        let Some(reason) = permissions.evictions.get(peer) else { return };
        let cause = match reason {
            EvictionReason::Proved { .. } => proof_against(permissions, peer).map(Cause::Proof),
            EvictionReason::Outvoted => Some(Cause::Quorum),
            EvictionReason::Expelled => Some(Cause::Directory),
            EvictionReason::BadlySigned(_) => Some(Cause::BadSignature),
            // `inherit` has passed this one on.
            EvictionReason::Inherited(_) => return,
        };
        self.pending.push(ParentUpdate::Eviction { peer, exclusion: reason.exclusion(), cause });
    }

    /// Follows an update from the parent, and passes it on.
    pub fn inherit(
        &mut self,
        permissions: &mut Permissions,
        events: &mut Events,
        update: ParentUpdate,
    ) {
        match update.clone() {
            ParentUpdate::Charter(charter) => inherit_charter(permissions, events, charter),
            ParentUpdate::Eviction { peer, exclusion, cause } => {
                if permissions.evictions.contains(peer) {
                    return;
                }
                permissions.evict(peer, EvictionReason::Inherited(exclusion));
                if let Some(cause) = cause {
                    events.push_eviction(Eviction { peer, cause, doubt_from: None });
                }
            }
        }
        self.pending.push(update);
    }
}

/// Takes the parent's credentials of `peer`, which is of the first release and so shows nothing in a
/// sub-channel.
pub fn inherit_credentials(
    permissions: &mut Permissions,
    peer: PeerId,
    credentials: Vec<GuardMessage>,
) {
    for message in credentials {
        if let GuardMessage::Admission { charter, admission } = message
            && admission.member() == peer
        {
            passes::on_local_admission(permissions, charter, admission);
        }
    }
}

fn proof_against(permissions: &Permissions, peer: PeerId) -> Option<Proof> {
    let Notice::Proof { evidence } = permissions.notices.get(Topic::Proof(peer))? else {
        return None;
    };
    Some(Proof::new(permissions.channel, permissions.unruled_id, evidence.clone()))
}

fn inherit_charter(permissions: &mut Permissions, events: &mut Events, new: CharterWithPass) {
    let id = new.charter.id();
    let articles = new.charter.articles();
    let version = articles.version;
    match permissions.parents.iter_mut().find(|parent| parent.charter.id() == id) {
        None => permissions.parents.push(new),
        Some(old) => {
            if precedence(articles) <= precedence(old.charter.articles()) {
                return;
            }
            for peer in articles.banned_since(Some(old.charter.articles())) {
                events.push_eviction(Eviction { peer, cause: Cause::Ban, doubt_from: None });
            }
            *old = new;
        }
    }
    debug!(parent = ?id, version, "inherited a charter");
    permissions.changes.push(Change::AllPermissions);
    passes::keep_own_passes(permissions);
}
