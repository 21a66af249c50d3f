//! What the guard has yet to tell the application.

use alloc::collections::VecDeque;

use tracing::debug;

use super::permissions::Permissions;
use crate::{
    model::{
        charter::Charter,
        event::Event,
        eviction::{Cause, Eviction},
        proof::Proof,
    },
    wire::{
        guard::{Accusation, Notice, Wanted},
        violation::Alert,
    },
};

/// One more unread eviction displaces the oldest.
const MAX_UNREAD_EVICTIONS: usize = 4096;

/// The charter is told first, then the notices, and then the evictions that no notice shows.
pub struct Events {
    /// Whether the application has yet to see the newest charter.
    has_new_charter: bool,
    /// Such as bans and lost votes.
    unread_evictions: VecDeque<Eviction>,
}

impl Events {
    pub fn new(permissions: &Permissions) -> Self {
        Self { has_new_charter: permissions.charter.is_some(), unread_evictions: VecDeque::new() }
    }

    /// Has the application told of a new charter, and of each peer that it newly bans.
    pub fn on_charter(&mut self, new: &Charter, old: Option<&Charter>) {
        let articles = new.articles();
        for peer in articles.banned_since(old.map(Charter::articles)) {
            let cut = articles.cuts.iter().find(|cut| cut.origin.peer == peer);
            let doubt_from = cut.map(|cut| (cut.origin.epoch, cut.through + 1));
            self.push_eviction(Eviction { peer, cause: Cause::Ban, doubt_from });
        }
        self.has_new_charter = true;
    }

    pub fn push_eviction(&mut self, eviction: Eviction) {
        if self.unread_evictions.len() >= MAX_UNREAD_EVICTIONS
            && let Some(oldest) = self.unread_evictions.pop_front()
        {
            debug!(peer = ?oldest.peer, "dropped the event of an eviction: too many are unread");
        }
        self.unread_evictions.push_back(eviction);
    }

    pub fn has_event(&self, permissions: &Permissions) -> bool {
        self.has_new_charter
            || !self.unread_evictions.is_empty()
            || permissions.notices.is_readable()
    }

    pub fn poll(&mut self, permissions: &mut Permissions) -> Option<Event> {
        if self.has_new_charter {
            self.has_new_charter = false;
            return permissions.charter.clone().map(Event::Charter);
        }
        while let Some(notice) = permissions.notices.read().cloned() {
            if let Some(event) = event_for(permissions, notice) {
                return Some(event);
            }
        }
        self.unread_evictions.pop_front().map(Event::Evicted)
    }
}

fn event_for(permissions: &Permissions, notice: Notice) -> Option<Event> {
    match notice {
        Notice::Proof { evidence } => {
            let proof = Proof::new(permissions.channel, permissions.unruled_id, evidence);
            Some(Event::Evicted(Eviction {
                peer: proof.offender(),
                doubt_from: proof.doubt_from(),
                cause: Cause::Proof(proof),
            }))
        }
        Notice::Alert { accusation } => {
            let Accusation { witness, accused, violation, note, .. } = accusation.content;
            Some(Event::Alert(Alert { witness, accused, violation, note }))
        }
        Notice::Grant { grant } => {
            Some(Event::Floor { peer: grant.origin.peer, through: grant.through })
        }
        Notice::Request { request } => match request.wanted {
            // A request that has been granted meanwhile is not reported.
            Wanted::Floor { published } if permissions.limit(request.origin) <= published => {
                Some(Event::FloorAsked(request.origin.peer))
            }
            _ => None,
        },
    }
}
