//! One live epoch for each key, where the charter demands it.
//!
//! Two epochs prove nothing, since an honest member starts a new one whenever it restarts. So an
//! epoch signs a succession, which says that it is the live one and where the earlier ones end. All
//! members keep the latest succession of each key, and so all end up hearing the same epoch.

use alloc::{boxed::Box, vec::Vec};

use tracing::{debug, trace};

use super::{
    change::Change,
    credentials::{Credential, Purpose},
    permissions::Permissions,
};
use crate::{
    base::identity::Identity,
    wire::{
        bundle::Origin,
        guard::{Cut, GuardMessage, Signed, Succession},
        violation::Violation,
    },
};

/// How many earlier epochs a succession names. Those before them are heard no further.
const MAX_CUTS: usize = 8;

/// This member's claim that its epoch is the live one.
#[derive(Default)]
pub struct OwnSuccession {
    is_signed: bool,
}

impl OwnSuccession {
    /// Whether this member must sign a succession before it is heard.
    pub fn is_due(&self, permissions: &Permissions) -> bool {
        !self.is_signed && demands_one_epoch(permissions)
    }

    /// Whether another run of this member's key has taken over.
    pub fn is_superseded(&self, permissions: &Permissions) -> bool {
        let live = permissions.credentials.succession(permissions.me.peer);
        self.is_signed
            && demands_one_epoch(permissions)
            && live.is_some_and(|live| live.origin != permissions.me)
    }

    /// Makes this member's epoch the live one. `heard` gives each origin with its last message here,
    /// the most recently active first.
    pub fn sign(&mut self, permissions: &mut Permissions, identity: &Identity, heard: Vec<Cut>) {
        let me = permissions.me;
        let earlier_epochs =
            heard.into_iter().filter(|cut| cut.origin.peer == me.peer && cut.origin != me);
        let within_limit =
            |cut: Cut| Cut { through: cut.through.min(permissions.limit(cut.origin)), ..cut };
        let cuts = earlier_epochs.map(within_limit).take(MAX_CUTS).collect();
        let known_serial = permissions.credentials.succession(me.peer).map_or(0, |old| old.serial);
        // The time of day puts this run after an earlier one of which we have not heard.
        let serial = permissions.unix_ms().max(known_serial + 1);
        let succession = Succession { origin: me, serial, cuts };
        self.is_signed = true;
        keep(permissions, Box::new(Signed::new(permissions.channel, succession, identity)));
    }
}

fn demands_one_epoch(permissions: &Permissions) -> bool {
    permissions.articles().is_some_and(|articles| articles.has_one_epoch_per_key())
}

/// Should a key sign two successions with one serial, all members keep the same one.
fn precedence(succession: &Signed<Succession>) -> impl Ord + use<> {
    (succession.serial, succession.signature)
}

/// Keeps a succession that a neighbour has sent, if it is its key's latest.
pub fn on_succession(
    permissions: &mut Permissions,
    succession: Box<Signed<Succession>>,
) -> Result<(), Violation> {
    let peer = succession.origin.peer;
    if !demands_one_epoch(permissions) {
        debug!(?peer, "dropped a succession: the charter does not ask for any");
        return Ok(());
    }
    if let Some(old) = permissions.credentials.succession(peer)
        && (old.origin == succession.origin || precedence(old) >= precedence(&succession))
    {
        trace!(?peer, "dropped a succession: it is known or outdated");
        return Ok(());
    }
    if succession.cuts.len() > MAX_CUTS || !succession.is_valid(permissions.channel) {
        debug!(?peer, "refused a succession: it is forged, or names too many epochs");
        return Err(Violation::Forgery);
    }
    keep(permissions, succession);
    Ok(())
}

fn keep(permissions: &mut Permissions, succession: Box<Signed<Succession>>) {
    let Origin { peer, epoch } = succession.origin;
    debug!(?peer, %epoch, "a key has a new live epoch");
    let pass = permissions.pass_of(peer);
    let credential = Credential {
        message: GuardMessage::Succession { succession },
        sponsor: pass.map_or(peer, |pass| pass.ticket.holder),
        was_valid: permissions.is_member(peer),
        is_trusted: permissions.is_trusted(peer, pass),
        is_used: false,
        used_at: permissions.now,
    };
    permissions.credentials.insert(permissions.me.peer, peer, Purpose::Succession, credential);
    permissions.changes.push(Change::Succession(peer));
}
