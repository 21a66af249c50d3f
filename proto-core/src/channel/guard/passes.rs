//! Taking the passes and referrals by which keys are in a channel that is by invitation.
//!
//! Each key has one admission under each charter, and only a better one replaces it.

use alloc::{boxed::Box, vec::Vec};

use tracing::{debug, trace};

use super::{
    change::Change,
    charter_with_pass::CharterWithPass,
    credentials::{Credential, Purpose},
    link_checks::LinkChecks,
    permissions::Permissions,
};
use crate::{
    base::{
        identity::{Identity, PeerId},
        ids::ChannelId,
    },
    link::Remote,
    model::{channel_spec::ChannelSpec, charter::Charter},
    wire::{
        guard::{Admission, GuardMessage, Pass, Referral, Signed},
        message::Part,
        violation::Violation,
    },
};

/// What is done with a key's first admission if it has no force under the charter that we have.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum IfEarly {
    Drop,
    /// The charter that gives it force may be on its way, by the other lane.
    Keep,
}

impl Admission {
    /// The key that has signed the admission.
    fn sponsor(&self) -> PeerId {
        match self {
            Self::Ticket { pass } => pass.ticket.holder,
            Self::Referral { referral } => referral.witness,
        }
    }

    fn is_referral(&self) -> bool {
        matches!(self, Self::Referral { .. })
    }

    /// Whether this admission should replace `old`, given that both have force. The holder of a
    /// bearer's ticket can sign a pass for any key, so such a pass must not displace one which the
    /// key has shown itself.
    fn improves_on(&self, old: &Self) -> bool {
        let Self::Ticket { pass: new_pass } = self else { return false };
        let Self::Ticket { pass: old_pass } = old else { return true };
        let new = &new_pass.ticket;
        let old = &old_pass.ticket;
        (old.is_bearer && !new.is_bearer) || (new.holder == old.holder && new.expires > old.expires)
    }

    fn is_genuine(&self, charter: &Charter) -> bool {
        match self {
            Self::Ticket { pass } => pass.is_genuine(charter, pass.member),
            Self::Referral { referral } => {
                let is_referrers = |pass: &Pass| pass.is_genuine(charter, referral.witness);
                referral.is_valid(charter.id()) && referral.pass.as_deref().is_none_or(is_referrers)
            }
        }
    }
}

/// Keeps an admission under the charter `id`, if it is better than the one that its key has.
pub fn on_admission(
    permissions: &mut Permissions,
    id: ChannelId,
    admission: Admission,
    if_early: IfEarly,
) -> Result<(), Violation> {
    let peer = admission.member();
    let Some(charter) = permissions.charters().find(|charter| charter.id() == id) else {
        debug!(?peer, charter = ?id, "dropped an admission: its charter is unknown");
        return Ok(());
    };
    let articles = charter.articles();
    let was_valid = permissions.has_force_with_grace(articles, &admission);
    let is_referral = admission.is_referral();
    let is_better = match permissions.credentials.admission(id, peer) {
        Some(_) if is_referral && !permissions.needs_referral(charter, peer) => false,
        Some(old) if permissions.has_force(articles, old) => {
            was_valid && admission.improves_on(old)
        }
        Some(old) if permissions.has_force_with_grace(articles, old) => {
            permissions.has_force(articles, &admission)
        }
        Some(_) => was_valid,
        None => was_valid || if_early == IfEarly::Keep,
    };
    if !is_better {
        trace!(?peer, is_referral, was_valid, "dropped an admission: it adds nothing");
        return Ok(());
    }
    if !admission.is_genuine(charter) {
        debug!(?peer, is_referral, "refused an admission: it is forged");
        return Err(Violation::Forgery);
    }
    debug!(?peer, is_referral, was_valid, "took a key's admission");
    let sponsor = admission.sponsor();
    let credential = Credential {
        message: GuardMessage::Admission { charter: id, admission },
        sponsor,
        was_valid,
        is_trusted: was_valid && !is_referral && sponsor == peer,
        is_used: false,
        used_at: permissions.now,
    };
    permissions.credentials.insert(permissions.me.peer, peer, Purpose::Admission(id), credential);
    permissions.changes.push(Change::Credentials(peer));
    Ok(())
}

/// The same for an admission from this node itself, for which no neighbour is to blame.
pub fn on_local_admission(permissions: &mut Permissions, id: ChannelId, admission: Admission) {
    if let Err(violation) = on_admission(permissions, id, admission, IfEarly::Drop) {
        debug!(?violation, "dropped an admission that came from this node");
    }
}

/// Keeps a pass that is known to be genuine, if the charter asks for passes.
fn keep_pass(permissions: &mut Permissions, charter: &Charter, pass: &Pass) {
    let articles = charter.articles();
    if articles.is_invited_only && !articles.names(pass.member) {
        let admission = Admission::Ticket { pass: Box::new(pass.clone()) };
        on_local_admission(permissions, charter.id(), admission);
    }
}

/// This member's pass, if its spec has a genuine one.
pub fn own_pass(spec: &ChannelSpec, identity: &Identity) -> Option<Box<Pass>> {
    let pass = spec.credential.as_ref()?.pass(spec.unruled_id(), identity)?;
    if !pass.is_genuine(spec.charter.as_ref()?, identity.peer_id()) {
        debug!("dropped our own pass: it is forged, or for another key");
        return None;
    }
    Some(Box::new(pass))
}

/// This member's pass for the channel, and its admissions to the channels that this one is inside.
pub fn own_pass_messages(permissions: &Permissions) -> Vec<GuardMessage> {
    let mut messages = Vec::new();
    if let Some(pass) = &permissions.own_pass {
        messages.push(GuardMessage::Pass { pass: pass.clone() });
    }
    for message in permissions.credentials.of(permissions.me.peer) {
        if let GuardMessage::Admission { charter, .. } = message
            && *charter != permissions.unruled_id
        {
            messages.push(message.clone());
        }
    }
    messages
}

/// Has this member's passes go ahead of what it signs, under each charter that asks for that.
pub fn keep_own_passes(permissions: &mut Permissions) {
    for CharterWithPass { charter, pass } in permissions.charters_with_passes() {
        if let Some(pass) = pass {
            keep_pass(permissions, &charter, &pass);
        }
    }
}

/// Takes the word of a neighbour of the first release for the authors of `part`, since such a
/// neighbour can show nothing for them. This member signs a referral for each that lacks a pass.
pub fn refer_authors(
    permissions: &mut Permissions,
    link_checks: &mut LinkChecks,
    identity: &Identity,
    from: Remote,
    part: &Part,
) {
    for CharterWithPass { charter, pass: own_pass } in permissions.charters_with_passes() {
        for member in part.authors() {
            if !permissions.needs_referral(&charter, member) {
                continue;
            }
            if let Some(pass) = link_checks.pass(from.link)
                && pass.member == member
                && pass.is_genuine(&charter, member)
            {
                keep_pass(permissions, &charter, pass);
            } else if link_checks.allow_referral(permissions.now, from.link) {
                let referral = Referral {
                    witness: permissions.me.peer,
                    via: from.peer(),
                    member,
                    pass: own_pass.clone(),
                };
                let referral = Box::new(Signed::new(charter.id(), referral, identity));
                on_local_admission(permissions, charter.id(), Admission::Referral { referral });
            } else {
                debug!(?member, via = ?from.peer(), "did not refer a key: too many by this link");
            }
        }
    }
}
