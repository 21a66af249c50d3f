//! Linking each member of a small realtime channel to every other, so that a message takes one hop.
//!
//! The mesh lies beside the overlay, which stays the regular graph and does not know of it. A member
//! first counts the channel, by asking each member that it hears of for its neighbours. If there are
//! few enough, members that share no edge become *partners*, and exchange bundles as neighbours do.
//! Partners keep each other told of their neighbours, and so notice when the channel grows.
//!
//! # States
//!
//! | The member | Takes partners | Calls others |
//! | --- | --- | --- |
//! | is counting | yes | for their neighbours, once its overlay is complete |
//! | has counted at most [`MAX_MEMBERS`] | yes | to be partners |
//! | has found the channel larger | only if it looks small from here | after a pause |
//! | has found its [`uplink`] full | no | after a pause |
//!
//! # Invariant
//!
//! Of two members, only the one with the lower id asks to be partners, so requests never cross. Nothing
//! depends on the mesh but speed: a member that lies about its neighbours can only bring back the
//! regular graph.
//!
//! # Where to start
//!
//! `Mesh::review` draws the consequences of every input, and they are polled as an [`Action`].

mod attempt;
#[cfg(test)]
mod tests;
mod uplink;

use alloc::{collections::VecDeque, vec::Vec};
use core::time::Duration;

use tracing::debug;

use self::{
    attempt::{Attempt, Stage},
    uplink::Uplink,
};
use crate::{
    base::{
        backoff::Backoff,
        contact::Contact,
        identity::PeerId,
        time::{Instant, earliest},
        token_bucket::{Rate, TokenBucket},
    },
    link::Remote,
    wire::{broadcast::MeshMessage, packet::LinkId},
};

/// The largest channel that is a full mesh.
pub const MAX_MEMBERS: usize = 16;
/// The pause after the channel has turned out to be too large.
const AFTER_TOO_LARGE: Backoff = Backoff::new(Duration::from_secs(2), 7);
/// Limits the requests that we send and those that we grant, since others' words prompt both.
const REQUESTS: Rate = Rate { burst: 4 * MAX_MEMBERS as u32, interval: Duration::from_millis(250) };

/// What the mesh asks its owner to do.
#[derive(Debug, PartialEq, Eq)]
pub enum Action {
    /// Dial this member and send it the message, or else report [a failure](Mesh::on_failure).
    Call(Contact, MeshMessage),
    Send(LinkId, MeshMessage),
    /// The link carries the channel's traffic from now on.
    Attach(Remote),
    Detach(LinkId),
}

/// What the overlay knows of the members near us.
#[derive(Default)]
pub struct Surroundings {
    pub neighbours: Vec<Contact>,
    pub two_hops_away: Vec<Contact>,
    /// Whether we have all our neighbours, and each has listed its own. Until then a large channel
    /// may look small.
    pub is_complete: bool,
}

impl Surroundings {
    /// How many members this shows, with ourselves.
    fn count(&self) -> usize {
        1 + self.neighbours.len() + self.two_hops_away.len()
    }

    fn is_neighbour(&self, peer: PeerId) -> bool {
        self.neighbours.iter().any(|neighbour| neighbour.peer == peer)
    }
}

struct Partner {
    link: LinkId,
    contact: Contact,
}

/// One member's part in the mesh.
pub struct Mesh {
    me: PeerId,
    surroundings: Surroundings,
    partners: Vec<Partner>,
    /// One for each member that is known, and is no neighbour.
    attempts: Vec<Attempt>,
    /// When the next call is due, or the next answer overdue.
    next_review: Option<Instant>,
    /// Set while we call nobody.
    paused_until: Option<Instant>,
    after_too_large: Backoff,
    uplink: Uplink,
    requests: TokenBucket,
    actions: VecDeque<Action>,
}

impl Mesh {
    pub fn new(me: PeerId) -> Self {
        Self {
            me,
            surroundings: Surroundings::default(),
            partners: Vec::new(),
            attempts: Vec::new(),
            next_review: None,
            paused_until: None,
            after_too_large: AFTER_TOO_LARGE,
            uplink: Uplink::new(),
            requests: TokenBucket::default(),
            actions: VecDeque::new(),
        }
    }

    pub fn has_action(&self) -> bool {
        !self.actions.is_empty()
    }

    pub fn poll_action(&mut self) -> Option<Action> {
        self.actions.pop_front()
    }

    /// The links to the partners.
    pub fn links(&self) -> impl Iterator<Item = LinkId> {
        self.partners.iter().map(|partner| partner.link)
    }

    pub fn link_to(&self, peer: PeerId) -> Option<LinkId> {
        let partner = self.partners.iter().find(|partner| partner.contact.peer == peer)?;
        Some(partner.link)
    }

    /// Follows the overlay.
    pub fn set_surroundings(&mut self, now: Instant, surroundings: Surroundings) {
        let old = core::mem::replace(&mut self.surroundings, surroundings);
        if old.neighbours != self.surroundings.neighbours {
            for partner in &self.partners {
                let contacts = self.surroundings.neighbours.clone();
                self.actions
                    .push_back(Action::Send(partner.link, MeshMessage::Neighbours { contacts }));
            }
        }
        if self.surroundings.count() < old.count() && !self.uplink.is_resting(now) {
            // The channel may have become small again.
            self.after_too_large = AFTER_TOO_LARGE;
            self.paused_until =
                self.paused_until.map(|until| until.min(now + AFTER_TOO_LARGE.delay()));
        }
        self.review(now);
    }

    /// Takes a message. `is_free` says whether the broadcast could take its sender on.
    pub fn handle(&mut self, now: Instant, from: Remote, message: MeshMessage, is_free: bool) {
        match message {
            MeshMessage::Ask => self.on_ask(now, from, is_free),
            MeshMessage::Accept => self.on_accept(now, from, is_free),
            MeshMessage::Refuse { is_too_large } => self.on_refuse(now, from.peer(), is_too_large),
            MeshMessage::End => self.on_link_closed(now, from.link),
            MeshMessage::Neighbours { mut contacts } => {
                contacts.truncate(MAX_MEMBERS + 1);
                match self.attempt(from.peer()) {
                    Some(attempt) => attempt.on_listed(now, contacts),
                    None => {
                        debug!(peer = ?from.peer(), "dropped a list of neighbours: we are not counting its sender")
                    }
                }
            }
            // Members that are not realtime answer this too, so the mesh's owner does.
            MeshMessage::Query => {}
        }
        self.review(now);
    }

    fn on_ask(&mut self, now: Instant, from: Remote, is_free: bool) {
        if let Some(old) = self.link_to(from.peer()) {
            // The member has left and come back. Its next request finds it free.
            self.on_link_closed(now, old);
        }
        let is_too_large = self.surroundings.count() > MAX_MEMBERS;
        let is_resting = self.uplink.is_resting(now);
        if is_too_large || is_resting || !is_free || !self.requests.take(now, REQUESTS) {
            debug!(peer = ?from.peer(), is_too_large, is_resting, is_free, "refused to be partners");
            self.actions.push_back(Action::Send(from.link, MeshMessage::Refuse { is_too_large }));
            return;
        }
        self.actions.push_back(Action::Send(from.link, MeshMessage::Accept));
        self.add_partner(now, from);
        // The asker has just counted the channel, and found it small.
        self.paused_until = None;
    }

    fn on_accept(&mut self, now: Instant, from: Remote, is_free: bool) {
        if is_free && self.open_request(from.peer()).is_some() {
            return self.add_partner(now, from);
        }
        debug!(peer = ?from.peer(), is_free, "turned down an acceptance");
        self.actions.push_back(Action::Send(from.link, MeshMessage::End));
        self.on_link_closed(now, from.link);
    }

    fn on_refuse(&mut self, now: Instant, peer: PeerId, is_too_large: bool) {
        let Some(attempt) = self.open_request(peer) else { return };
        debug!(?peer, is_too_large, "our request to be partners was refused");
        attempt.on_failure(now);
        if is_too_large {
            self.on_too_large(now);
        }
    }

    fn attempt(&mut self, peer: PeerId) -> Option<&mut Attempt> {
        self.attempts.iter_mut().find(|attempt| attempt.peer == peer)
    }

    fn open_request(&mut self, peer: PeerId) -> Option<&mut Attempt> {
        self.attempt(peer).filter(|attempt| attempt.is_asked())
    }

    fn note_member(&mut self, now: Instant, peer: PeerId) {
        if self.attempt(peer).is_none() {
            self.attempts.push(Attempt::new(now, peer));
        }
    }

    fn add_partner(&mut self, now: Instant, remote: Remote) {
        self.note_member(now, remote.peer());
        if let Some(attempt) = self.attempt(remote.peer()) {
            attempt.stage = Stage::Linked { since: now };
        }
        debug!(peer = ?remote.peer(), "partner gained");
        self.partners.push(Partner { link: remote.link, contact: remote.contact });
        self.actions.push_back(Action::Attach(remote));
        let contacts = self.surroundings.neighbours.clone();
        self.actions.push_back(Action::Send(remote.link, MeshMessage::Neighbours { contacts }));
    }

    /// Notes that `peer` could not be called, or is no longer a partner.
    pub fn on_failure(&mut self, now: Instant, peer: PeerId) {
        if let Some(attempt) = self.attempt(peer) {
            attempt.on_failure(now);
            self.next_review = Some(now);
        }
    }

    /// Drops the partner on `link`, if there is one, without telling it.
    pub fn on_link_closed(&mut self, now: Instant, link: LinkId) {
        let Some(index) = self.partners.iter().position(|partner| partner.link == link) else {
            return;
        };
        let peer = self.partners.remove(index).contact.peer;
        debug!(?peer, "partner lost");
        self.actions.push_back(Action::Detach(link));
        self.on_failure(now, peer);
    }

    /// Parts from `peer` if it is a partner, as when it becomes a neighbour.
    pub fn end_with(&mut self, now: Instant, peer: PeerId) {
        if let Some(link) = self.link_to(peer) {
            self.actions.push_back(Action::Send(link, MeshMessage::End));
            self.on_link_closed(now, link);
        }
    }

    pub fn end_all(&mut self, now: Instant) {
        self.attempts.clear();
        self.next_review = None;
        while let Some(partner) = self.partners.last() {
            self.end_with(now, partner.contact.peer);
        }
    }

    fn on_too_large(&mut self, now: Instant) {
        if self.attempts.is_empty() {
            return;
        }
        let pause = self.after_too_large.delay();
        debug!(?pause, "leaving the mesh: the channel is too large");
        self.end_all(now);
        self.paused_until = Some(now + pause);
        self.after_too_large = self.after_too_large.doubled();
    }

    /// Leaves the mesh if the links to most partners have been lagging for a while.
    pub fn check_uplink(&mut self, now: Instant, mut is_lagging: impl FnMut(LinkId) -> bool) {
        if self.partners.is_empty() || !self.uplink.is_check_due(now) {
            return;
        }
        let lagging = self.links().filter(|&link| is_lagging(link)).count();
        if let Some(until) = self.uplink.on_check(now, 2 * lagging > self.partners.len()) {
            debug!(pause = ?(until - now), "leaving the mesh: our uplink is full");
            self.end_all(now);
            self.paused_until = Some(until);
        }
    }

    /// The other members that we know of, or `None` if they are too many for a mesh.
    fn other_members(&self) -> Option<Vec<Contact>> {
        let near = self.surroundings.neighbours.iter().chain(&self.surroundings.two_hops_away);
        let partners = self.partners.iter().map(|partner| &partner.contact);
        let listed = self.attempts.iter().flat_map(|attempt| attempt.listed.iter().flatten());
        let mut members: Vec<Contact> = Vec::new();
        for contact in near.chain(partners).chain(listed) {
            if contact.peer != self.me && members.iter().all(|known| known.peer != contact.peer) {
                members.push(*contact);
            }
            if members.len() >= MAX_MEMBERS {
                return None;
            }
        }
        Some(members)
    }

    /// Leaves a mesh that has grown too large, or else calls each member that is due.
    fn review(&mut self, now: Instant) {
        self.paused_until.take_if(|until| *until <= now);
        self.next_review = None;
        let Some(mut strangers) = self.other_members() else { return self.on_too_large(now) };
        strangers.retain(|member| !self.surroundings.is_neighbour(member.peer));
        self.attempts.retain(|attempt| strangers.iter().any(|member| member.peer == attempt.peer));
        if !self.surroundings.is_complete || self.paused_until.is_some() {
            return;
        }
        for member in &strangers {
            self.note_member(now, member.peer);
        }
        for attempt in &mut self.attempts {
            if let Stage::Queried { until } | Stage::Asked { until } = attempt.stage
                && until <= now
            {
                debug!(peer = ?attempt.peer, "gave up a call for the mesh: no answer");
                attempt.on_failure(now);
            }
        }
        let is_counted = self.attempts.iter().all(|attempt| attempt.listed.is_some());
        for member in strangers {
            let due = self.call_if_due(now, member, is_counted);
            self.next_review = earliest([self.next_review, due]);
        }
    }

    /// Returns when `member` next needs attention.
    fn call_if_due(&mut self, now: Instant, member: Contact, is_counted: bool) -> Option<Instant> {
        let attempt = self.attempts.iter_mut().find(|attempt| attempt.peer == member.peer)?;
        if let Stage::Waiting { until } = attempt.stage {
            let must_query = attempt.listed.is_none();
            let must_ask = is_counted && self.me < member.peer;
            if !must_query && !must_ask {
                return None;
            }
            if now < until {
                return Some(until);
            }
            if !self.requests.take(now, REQUESTS) {
                debug!(peer = ?member.peer, "put off a call for the mesh: too many");
                return Some(now + REQUESTS.interval);
            }
            debug!(peer = ?member.peer, must_query, "calling a member for the mesh");
            if must_query {
                attempt.on_queried(now);
                self.actions.push_back(Action::Call(member, MeshMessage::Query));
            } else {
                attempt.on_asked(now);
                self.actions.push_back(Action::Call(member, MeshMessage::Ask));
            }
        }
        match attempt.stage {
            Stage::Queried { until } | Stage::Asked { until } => Some(until),
            Stage::Waiting { .. } | Stage::Linked { .. } => None,
        }
    }

    pub fn deadline(&self) -> Option<Instant> {
        earliest([self.paused_until, self.next_review])
    }

    pub fn handle_timeout(&mut self, now: Instant) {
        self.review(now);
    }
}
