//! What shows that a key may be heard, and which neighbours have been shown it.
//!
//! A credential does not flood the channel. On each link it goes ahead of the first thing that its
//! key has signed, so only keys that speak cost anything, and a member has it when it is needed.

use alloc::{collections::BTreeMap, vec::Vec};
use core::time::Duration;

use tracing::debug;

use crate::{
    base::{identity::PeerId, ids::ChannelId, tally::Tally, time::Instant},
    link::Lane,
    wire::{
        guard::{Admission, GuardMessage, Signed, Succession},
        packet::LinkId,
    },
};

/// As many as a channel follows epochs by default.
const CAPACITY: usize = 16_384;
/// A sponsor with more credentials than this gives way first when there is no room.
const FAIR_SHARE: usize = 16;
/// A neighbour may have dropped a credential for room, so each is shown again after this long.
const SHOW_AGAIN_AFTER: Duration = Duration::from_secs(300);

/// A key has one credential for each purpose.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Purpose {
    /// To be let in under the charter that is signed for this id.
    Admission(ChannelId),
    /// To say which of the key's epochs is the live one.
    Succession,
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct Slot {
    peer: PeerId,
    purpose: Purpose,
}

impl Slot {
    /// The slot that sorts before all others of `peer`.
    fn first_of(peer: PeerId) -> Self {
        Self { peer, purpose: Purpose::Admission(ChannelId([0; 16])) }
    }
}

/// A credential, and what decides which one is dropped when there is no room.
pub struct Credential {
    pub message: GuardMessage,
    /// Who answers for the room that the credential takes, such as a ticket's holder.
    pub sponsor: PeerId,
    /// Whether the credential had any force when it came.
    pub was_valid: bool,
    /// Whether the owner or a moderator chose this very key.
    pub is_trusted: bool,
    /// Whether this member has passed on anything that the key has signed.
    pub is_used: bool,
    /// When it last did so, or else when the credential came.
    pub used_at: Instant,
}

/// When each key's credentials were sent on one link. One lane may overtake the other, so each
/// carries its own copy.
#[derive(Default)]
struct Shown {
    control: BTreeMap<PeerId, Instant>,
    bulk: BTreeMap<PeerId, Instant>,
}

#[derive(Default)]
pub struct Credentials {
    entries: BTreeMap<Slot, Credential>,
    sponsors: Tally,
    shown: BTreeMap<LinkId, Shown>,
}

impl Credentials {
    pub fn is_empty(&self) -> bool {
        self.entries.is_empty()
    }

    pub fn admission(&self, charter: ChannelId, peer: PeerId) -> Option<&Admission> {
        let slot = Slot { peer, purpose: Purpose::Admission(charter) };
        match &self.entries.get(&slot)?.message {
            GuardMessage::Admission { admission, .. } => Some(admission),
            _ => None,
        }
    }

    pub fn succession(&self, peer: PeerId) -> Option<&Signed<Succession>> {
        let slot = Slot { peer, purpose: Purpose::Succession };
        match &self.entries.get(&slot)?.message {
            GuardMessage::Succession { succession } => Some(succession),
            _ => None,
        }
    }

    /// All the credentials of `peer`.
    pub fn of(&self, peer: PeerId) -> impl Iterator<Item = &GuardMessage> {
        self.entries
            .range(Slot::first_of(peer)..)
            .take_while(move |(slot, _)| slot.peer == peer)
            .map(|(_, credential)| &credential.message)
    }

    /// Replaces any credential of `peer` for `purpose`. Those of `me` are never dropped for room.
    pub fn insert(&mut self, me: PeerId, peer: PeerId, purpose: Purpose, credential: Credential) {
        let slot = Slot { peer, purpose };
        self.remove(slot);
        self.sponsors.add(credential.sponsor);
        self.entries.insert(slot, credential);
        if self.entries.len() > CAPACITY
            && let Some(surplus) = self.least_valuable(me)
        {
            debug!(peer = ?surplus.peer, "dropped a credential: too many");
            self.remove(surplus);
        }
    }

    fn least_valuable(&self, me: PeerId) -> Option<Slot> {
        let greediest = self.sponsors.greediest_over(FAIR_SHARE);
        let others = self.entries.iter().filter(|(slot, _)| slot.peer != me);
        let (slot, _) = others.min_by_key(|(_, credential)| {
            let Credential { sponsor, was_valid, is_trusted, is_used, used_at, .. } = **credential;
            let is_within_share = Some(sponsor) != greediest;
            (was_valid, is_trusted, is_within_share, is_used, used_at)
        })?;
        Some(*slot)
    }

    fn remove(&mut self, slot: Slot) {
        if let Some(old) = self.entries.remove(&slot) {
            self.sponsors.remove(old.sponsor);
        }
        for shown in self.shown.values_mut() {
            shown.control.remove(&slot.peer);
            shown.bulk.remove(&slot.peer);
        }
    }

    /// Has every credential shown again, since a neighbour may hold one that has just lost its force.
    pub fn show_again(&mut self) {
        for shown in self.shown.values_mut() {
            *shown = Shown::default();
        }
    }

    pub fn attach(&mut self, link: LinkId) {
        self.shown.insert(link, Shown::default());
    }

    pub fn detach(&mut self, link: LinkId) {
        self.shown.remove(&link);
    }

    /// The credentials of `peer` that must go ahead on a reliable lane. They then count as shown.
    pub fn take_unshown(
        &mut self,
        now: Instant,
        link: LinkId,
        lane: Lane,
        peer: PeerId,
    ) -> Vec<GuardMessage> {
        let Some(shown) = self.shown.get_mut(&link) else { return Vec::new() };
        let shown_at = if lane == Lane::Bulk { &mut shown.bulk } else { &mut shown.control };
        if shown_at.get(&peer).is_some_and(|&at| now - at < SHOW_AGAIN_AFTER) {
            return Vec::new();
        }
        let mut messages = Vec::new();
        for (slot, credential) in self.entries.range_mut(Slot::first_of(peer)..) {
            if slot.peer != peer {
                break;
            }
            credential.is_used = true;
            credential.used_at = now;
            messages.push(credential.message.clone());
            shown_at.insert(peer, now);
        }
        messages
    }
}
