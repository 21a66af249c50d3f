//! The terms that came after the first release, and where a charter keeps them.
//!
//! Each is an entry among the charter's cuts, under a key that nobody can sign with. So released members
//! and directories check, store and pass on such a charter as they do any other.

use alloc::vec::Vec;

use super::{rate_limit::RateLimit, terms::Terms};
use crate::{
    base::{identity::PeerId, ids::Epoch},
    wire::{
        bundle::Origin,
        guard::{Articles, Cut},
    },
};

const NOBODY: PeerId = PeerId([0; 32]);

/// Its number stands where a cut has an epoch, and its value where that has a message's number.
#[derive(Clone, Copy)]
enum Term {
    MessagesPerSec = 1,
    BytesPerSec = 2,
    BurstSecs = 3,
    ShutsOutFirstRelease = 4,
    RolesInSubChannels = 5,
    OneEpochPerKey = 6,
}

impl Term {
    fn origin(self) -> Origin {
        Origin { peer: NOBODY, epoch: Epoch((self as u64).to_be_bytes()) }
    }
}

pub fn entries(terms: &Terms) -> Vec<Cut> {
    let mut values = Vec::new();
    if let Some(limit) = terms.rate_limit {
        values.push((Term::MessagesPerSec, limit.messages));
        values.push((Term::BytesPerSec, limit.bytes));
        values.push((Term::BurstSecs, limit.burst_secs));
    }
    if !terms.admits_first_release {
        values.push((Term::ShutsOutFirstRelease, 1));
    }
    if terms.has_roles_in_sub_channels {
        values.push((Term::RolesInSubChannels, 1));
    }
    if terms.has_one_epoch_per_key {
        values.push((Term::OneEpochPerKey, 1));
    }
    let entry = |(term, value): (Term, u32)| Cut { origin: term.origin(), through: value.into() };
    values.into_iter().map(entry).collect()
}

impl Articles {
    /// Terms come first, so a charter that has none costs one comparison.
    fn term(&self, term: Term) -> Option<u32> {
        let mut entries = self.cuts.iter().take_while(|cut| cut.origin.peer == NOBODY);
        entries.find(|cut| cut.origin == term.origin())?.through.try_into().ok()
    }

    /// The cuts that are of origins.
    pub(crate) fn origin_cuts(&self) -> impl Iterator<Item = Cut> {
        self.cuts.iter().copied().filter(|cut| cut.origin.peer != NOBODY)
    }

    pub(crate) fn shuts_out_first_release(&self) -> bool {
        self.term(Term::ShutsOutFirstRelease).is_some()
    }

    /// Whether no term needs what a released member cannot do.
    pub(crate) fn admits_first_release(&self) -> bool {
        !self.shuts_out_first_release() && !self.has_one_epoch_per_key()
    }

    pub(crate) fn has_one_epoch_per_key(&self) -> bool {
        self.term(Term::OneEpochPerKey).is_some()
    }

    pub(crate) fn has_roles_in_sub_channels(&self) -> bool {
        self.term(Term::RolesInSubChannels).is_some()
    }

    /// One that is out of range counts as none, since a released member passes such a charter on.
    pub(crate) fn rate_limit(&self) -> Option<RateLimit> {
        let limit = RateLimit {
            messages: self.term(Term::MessagesPerSec)?,
            bytes: self.term(Term::BytesPerSec)?,
            burst_secs: self.term(Term::BurstSecs)?,
        };
        limit.check().is_ok().then_some(limit)
    }
}
