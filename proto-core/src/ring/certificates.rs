//! Making and checking certificates and pointers.

use alloc::vec::Vec;
use core::time::Duration;

use crate::{
    base::{
        contact::Contact,
        hash::{Hash, hash},
        identity::Identity,
        route::is_dialable,
    },
    model::config::LONGEST_LIFE,
    wire::{
        codec::{Wire, Writer},
        ring::{Certificate, Claim, Id, Pointer, Record},
    },
};

pub const MAX_ADDRS: usize = 4;
const MAX_POINTER_VALUE: usize = 128;
/// How far ahead of ours an issuer's clock may be.
pub const MAX_SKEW: Duration = Duration::from_secs(300);

pub fn millis(duration: Duration) -> u64 {
    duration.as_millis() as u64
}

/// Why a certificate, a pointer or a share of a list is dropped.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Flaw {
    /// It has expired, or is from the future. The sender's clock may just differ from ours.
    Untimely,
    /// It is too large, too long-lived or out of shape.
    Oversized,
    /// A signature or a proof is false.
    Forged,
}

/// What is signed for `value`.
pub fn digest(label: &str, value: &impl Wire) -> Hash {
    hash(label, &[Vec::new().put(value)])
}

fn check_life(issued: u64, expires: u64, wall: u64) -> Result<(), Flaw> {
    if expires.saturating_sub(issued) > millis(LONGEST_LIFE) {
        return Err(Flaw::Oversized);
    }
    if expires <= wall || issued > wall + millis(MAX_SKEW) {
        return Err(Flaw::Untimely);
    }
    Ok(())
}

/// A time of issue that is after the last, unless that was by a clock so wrong that nobody took it.
pub fn next_issue(last: u64, wall: u64) -> u64 {
    if last < wall + millis(MAX_SKEW) { wall.max(last + 1) } else { wall }
}

impl Certificate {
    const LABEL: &str = "relaygrid 1 certificate";

    pub(crate) fn sign(claim: Claim, identity: &Identity) -> Self {
        Self { signature: identity.sign(&digest(Self::LABEL, &claim)), claim }
    }

    pub(crate) fn id(&self) -> Id {
        self.claim.name.id(self.claim.peer)
    }

    /// Where to dial the holder, unless the certificate is a withdrawal.
    pub(crate) fn contact(&self) -> Option<Contact> {
        let Claim { peer, relays, routes: is_reachable, traits, .. } = self.claim;
        let &addr = self.claim.addrs.first()?;
        Some(Contact { peer, addr, kind: traits.kind, is_reachable, relays })
    }

    /// `is_known` skips the signatures, for a certificate that has been checked before.
    pub(crate) fn check(&self, wall: u64, is_known: bool) -> Result<(), Flaw> {
        let Claim { name, peer, ref addrs, issued, expires, ref endorsement, .. } = self.claim;
        check_life(issued, expires, wall)?;
        if addrs.len() > MAX_ADDRS || !addrs.iter().copied().all(is_dialable) {
            return Err(Flaw::Oversized);
        }
        if is_known {
            return Ok(());
        }
        let is_genuine = peer.has_signed(&digest(Self::LABEL, &self.claim), &self.signature)
            && name.admits(peer, endorsement.as_ref(), expires);
        if !is_genuine {
            return Err(Flaw::Forged);
        }
        Ok(())
    }
}

impl Pointer {
    const LABEL: &str = "relaygrid 1 pointer";

    pub(crate) fn sign(record: Record, identity: &Identity) -> Self {
        Self { signature: identity.sign(&digest(Self::LABEL, &record)), record }
    }

    pub(crate) fn check(&self, wall: u64) -> Result<(), Flaw> {
        let Record { signer, issued, expires, ref value, .. } = self.record;
        check_life(issued, expires, wall)?;
        if value.len() > MAX_POINTER_VALUE {
            return Err(Flaw::Oversized);
        }
        if !signer.has_signed(&digest(Self::LABEL, &self.record), &self.signature) {
            return Err(Flaw::Forged);
        }
        Ok(())
    }
}
