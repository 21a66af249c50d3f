//! Showing neighbours and strangers by what right this member, and those that it relays, are in the channel.

use alloc::vec::Vec;

use super::{Guard, inheritance::Authority};
use crate::{
    base::identity::Identity,
    link::{Lane, Remote},
    wire::{
        abilities::Abilities,
        guard::{Admission, GuardMessage, Referral, Signed},
        message::Part,
        packet::LinkId,
    },
};

impl Guard {
    /// What must go ahead of a message on `link`, so that a peer that is no neighbour lets us in.
    pub fn passes_for(&self, link: LinkId) -> Vec<GuardMessage> {
        if self.neighbours.contains_key(&link) {
            return Vec::new();
        }
        let own = self.pass.clone().map(|pass| GuardMessage::Pass { pass });
        let is_parents = |message: &&GuardMessage| matches!(message, GuardMessage::Admission { charter, .. } if *charter != self.unruled);
        let parents = self.court.credentials.of(self.me.peer).filter(is_parents);
        own.into_iter().chain(parents.cloned()).collect()
    }

    /// Has this member's pass go ahead of its words, once the charter asks for that.
    pub(super) fn keep_passes(&mut self) {
        for Authority { charter, pass } in self.authorities() {
            if let Some(pass) = pass {
                self.court.keep_pass(&charter, &pass);
            }
        }
    }

    /// The credentials that must go ahead of `part` on a reliable lane.
    pub fn credentials_for(&mut self, link: LinkId, lane: Lane, part: &Part) -> Vec<GuardMessage> {
        let mut messages = Vec::new();
        if !self.court.credentials.is_empty() {
            for author in part.authors() {
                messages.extend(self.court.credentials.take_unshown(
                    self.court.now,
                    link,
                    lane,
                    author,
                ));
            }
        }
        messages
    }

    /// Takes the word of a neighbour of the first release for the keys that it relays, since it can show
    /// nothing for them. Returns whether that has admitted any.
    pub fn take_on_trust(&mut self, identity: &Identity, from: Remote, part: &Part) -> bool {
        if from.abilities.include(Abilities::CREDENTIALS)
            || !self.court.charters().any(|charter| charter.articles().is_invited_only)
            || !self.neighbours.contains_key(&from.link)
        {
            return false;
        }
        for Authority { charter, pass: own_pass } in self.authorities() {
            for member in part.authors() {
                if !self.court.needs_referral(&charter, member) {
                    continue;
                }
                let shown = self.door.pass(from.link).filter(|pass| pass.member == member);
                if let Some(pass) = shown.filter(|pass| pass.is_genuine(&charter, member)) {
                    self.court.keep_pass(&charter, pass);
                } else if self.door.has_room_for_referral(self.court.now, from.link) {
                    let (witness, via, pass) = (self.me.peer, from.peer(), own_pass.clone());
                    let referral = Referral { witness, via, member, pass };
                    let referral = Signed::new(charter.id(), referral, identity).into();
                    _ = self.court.on_admission(
                        charter.id(),
                        Admission::Referral { referral },
                        false,
                    );
                }
            }
        }
        !self.court.changes.is_empty()
    }
}
