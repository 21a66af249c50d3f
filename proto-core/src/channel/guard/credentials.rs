//! What shows that a key may be heard, and which neighbours have been shown it.
//!
//! A credential does not flood the channel. It goes ahead of the first thing of its key's on each link,
//! so only keys that speak cost anything, and a member has it by the time that it is needed.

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
/// A sponsor with more gives way first when there is no room.
const SHARE: usize = 16;
/// The neighbour may have dropped one for room, so it is shown again after this long.
const SHOW_AGAIN: Duration = Duration::from_secs(300);

/// A key has one credential for each purpose.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Purpose {
    /// Under the charter that is signed for this id.
    Admission(ChannelId),
    Succession,
}

const FIRST_PURPOSE: Purpose = Purpose::Admission(ChannelId([0; 16]));

pub struct Entry {
    pub message: GuardMessage,
    /// Who answers for the room that it takes: a ticket's holder, for one.
    pub sponsor: PeerId,
    /// Whether it had any force when it came.
    pub was_valid: bool,
    pub is_trusted: bool,
    /// Whether we have relayed anything of its key, and when that was or else when it came.
    pub is_used: bool,
    pub used_at: Instant,
}

/// For one link, when each key's credentials were sent on the control lane and on the bulk lane.
#[derive(Default)]
struct Shown([BTreeMap<PeerId, Instant>; 2]);

#[derive(Default)]
pub struct Credentials {
    entries: BTreeMap<(PeerId, Purpose), Entry>,
    sponsors: Tally,
    shown: BTreeMap<LinkId, Shown>,
}

impl Credentials {
    pub fn is_empty(&self) -> bool {
        self.entries.is_empty()
    }

    pub fn admission(&self, charter: ChannelId, peer: PeerId) -> Option<&Admission> {
        match &self.entries.get(&(peer, Purpose::Admission(charter)))?.message {
            GuardMessage::Admission { admission, .. } => Some(admission),
            _ => None,
        }
    }

    pub fn succession(&self, peer: PeerId) -> Option<&Signed<Succession>> {
        match &self.entries.get(&(peer, Purpose::Succession))?.message {
            GuardMessage::Succession { succession } => Some(succession),
            _ => None,
        }
    }

    pub fn of(&self, peer: PeerId) -> impl Iterator<Item = &GuardMessage> {
        let from_first = self.entries.range((peer, FIRST_PURPOSE)..);
        from_first.take_while(move |((key, _), _)| *key == peer).map(|(_, entry)| &entry.message)
    }

    /// `me` keeps its place whatever comes.
    pub fn insert(&mut self, me: PeerId, (peer, purpose): (PeerId, Purpose), entry: Entry) {
        self.remove((peer, purpose));
        self.sponsors.add(entry.sponsor);
        self.entries.insert((peer, purpose), entry);
        if self.entries.len() <= CAPACITY {
            return;
        }
        let greediest = self.sponsors.greediest_over(SHARE);
        let others = self.entries.iter().filter(|((key, _), _)| *key != me);
        let surplus = others.min_by_key(|(_, entry)| {
            let is_within_share = Some(entry.sponsor) != greediest;
            (entry.was_valid, entry.is_trusted, is_within_share, entry.is_used, entry.used_at)
        });
        if let Some((&surplus, _)) = surplus {
            debug!(peer = ?surplus.0, "dropped a credential: too many");
            self.remove(surplus);
        }
    }

    fn remove(&mut self, (peer, purpose): (PeerId, Purpose)) {
        if let Some(old) = self.entries.remove(&(peer, purpose)) {
            self.sponsors.remove(old.sponsor);
        }
        for lane in self.shown.values_mut().flat_map(|shown| &mut shown.0) {
            lane.remove(&peer);
        }
    }

    /// Has them all shown again, since a neighbour may hold one that has just lost its force.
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

    /// Those of `peer` that must go ahead on a reliable lane. They then count as shown.
    pub fn take_unshown(
        &mut self,
        now: Instant,
        link: LinkId,
        lane: Lane,
        peer: PeerId,
    ) -> Vec<GuardMessage> {
        let Some(Shown(lanes)) = self.shown.get_mut(&link) else { return Vec::new() };
        let shown = &mut lanes[usize::from(lane == Lane::Bulk)];
        if shown.get(&peer).is_some_and(|&at| now - at < SHOW_AGAIN) {
            return Vec::new();
        }
        let mut messages = Vec::new();
        let from_first = self.entries.range_mut((peer, FIRST_PURPOSE)..);
        for (_, entry) in from_first.take_while(|((key, _), _)| *key == peer) {
            entry.is_used = true;
            entry.used_at = now;
            messages.push(entry.message.clone());
            shown.insert(peer, now);
        }
        messages
    }
}
