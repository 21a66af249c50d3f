//! The handle through which a member publishes.

use std::{fmt, sync::Arc};

use futures_lite::future::block_on;
use relaygrid_core::{
    Bytes, Candidate, ChannelId, ChannelStats, Charter, Contact, Epoch, GuardError, Identity,
    Instant, MAX_DIRECT_SIZE, MAX_MESSAGE_SIZE, PeerId, PublishError, RangeError, Status,
    SubChannel, Terms,
};

use super::{
    owner::Owner,
    shared::{Closed, MembershipId, Shared, State, Until},
};

/// A member's handle to a channel. Clones are cheap.
///
/// The futures run on any executor, and all are cancel-safe: one that is dropped before it finishes
/// has done nothing. The `_blocking` calls are for threads that run no async code.
///
/// When the last clone and the [`Events`](crate::api::Events) are gone, the member leaves at once.
/// Call [`leave`](Self::leave) or [`flush`](Self::flush) first, or its last messages may be lost.
#[derive(Clone)]
pub struct Channel(Arc<Inner>);

/// What the clones of a `Channel` share. Dropping it leaves the channel.
struct Inner {
    owner: Arc<Owner>,
    id: ChannelId,
    membership: MembershipId,
}

impl Inner {
    fn leave(&self) {
        let shared = &self.owner.shared;
        shared.call_and_wake(|state| {
            if state.memberships.remove(&self.membership).is_some() {
                state.node.leave(shared.clock.now(), self.id);
            }
        });
    }
}

impl Drop for Inner {
    fn drop(&mut self) {
        self.leave();
    }
}

impl Channel {
    pub(crate) fn new(owner: Arc<Owner>, id: ChannelId, membership: MembershipId) -> Self {
        Self(Arc::new(Inner { owner, id, membership }))
    }

    pub(crate) fn shared(&self) -> &Shared {
        &self.0.owner.shared
    }

    pub(crate) fn membership(&self) -> MembershipId {
        self.0.membership
    }

    /// Makes a call on the core's node, or returns `None` once the member has left.
    fn call<T>(&self, call: impl FnOnce(&mut relaygrid_core::Node, ChannelId) -> T) -> Option<T> {
        self.shared().call(|state| {
            let id = state.channel(self.membership()).ok()?;
            Some(call(&mut state.node, id))
        })
    }

    /// Makes a call about the charter, the floor or an alert, and wakes the driver.
    fn call_guard<T>(
        &self,
        call: impl FnOnce(&mut relaygrid_core::Node, Instant, ChannelId) -> Result<T, GuardError>,
    ) -> Result<T, GuardError> {
        self.shared().call_and_wake(|state| {
            let id = state.channel(self.membership()).map_err(|_| GuardError::NotJoined)?;
            call(&mut state.node, self.shared().clock.now(), id)
        })
    }

    /// Fails if the member leaves or is excluded. A flush that is complete succeeds despite an exclusion.
    async fn wait(&self, until: Until) -> Result<(), Closed> {
        let outcome = |state: &mut State| {
            let id = state.channel(self.membership())?;
            let is_flushed =
                matches!(until, Until::HandedOn(_, seq) if state.node.handed_on(id) >= seq);
            if state.is_excluded(id) && !is_flushed { Err(Closed) } else { Ok(()) }
        };
        self.shared().when(until.clone(), outcome).await
    }

    /// The channel's id.
    pub fn id(&self) -> ChannelId {
        self.0.id
    }

    /// The member's standing, or `None` once it has left.
    pub fn status(&self) -> Option<Status> {
        self.call(|node, id| node.status(id))?
    }

    /// The epoch in which this member publishes, or `None` once it has left.
    pub fn epoch(&self) -> Option<Epoch> {
        self.call(|node, id| node.epoch(id))?
    }

    /// The member's neighbours, sorted.
    pub fn neighbours(&self) -> Vec<PeerId> {
        self.call(|node, id| node.neighbours(id).to_vec()).unwrap_or_default()
    }

    /// The neighbours that are reached through a relay, sorted.
    pub fn relayed(&self) -> Vec<PeerId> {
        self.call(|node, id| node.relayed(id).to_vec()).unwrap_or_default()
    }

    /// This member and its neighbours, from the best host of a game to the worst as this member sees them.
    pub fn rank_hosts(&self) -> Vec<Candidate> {
        self.call(|node, id| node.rank_hosts(id)).unwrap_or_default()
    }

    /// Members to give to `ChannelSpec::known_members` at the next start, likeliest first.
    pub fn known_members(&self) -> Vec<Contact> {
        self.call(|node, id| node.known_members(id)).unwrap_or_default()
    }

    /// The members that have put themselves on the roster, sorted.
    pub fn roster(&self) -> Vec<PeerId> {
        self.call(|node, id| node.roster(id)).unwrap_or_default()
    }

    /// The channel's sub-channels, sorted.
    pub fn sub_channels(&self) -> Vec<SubChannel> {
        self.call(|node, id| node.sub_channels(id)).unwrap_or_default()
    }

    /// Changes how many neighbours this member keeps.
    pub fn set_degree(&self, degree: usize) -> Result<(), RangeError> {
        let now = self.shared().clock.now();
        self.shared().call_and_wake(|state| match state.channel(self.membership()) {
            Ok(id) => state.node.set_degree(now, id, degree),
            Err(Closed) => Ok(()),
        })
    }

    /// The channel's counters, or `None` once the member has left.
    pub fn stats(&self) -> Option<ChannelStats> {
        self.call(|node, id| node.channel_stats(id))?
    }

    /// Queues a message for every other member, waiting for room if need be, and returns its number.
    ///
    /// While the member has no neighbour, messages are held. A message has up to 1 MiB.
    pub async fn publish(&self, payload: impl Into<Bytes>) -> Result<u64, PublishError> {
        let mut payload = payload.into();
        if payload.len() > MAX_MESSAGE_SIZE {
            // The core refuses it, so there is no need to wait for room.
            return self.try_publish(payload);
        }
        let published = self.shared().when(Until::Writable(self.membership()), |state| {
            let id = state.channel(self.membership()).map_err(|_| PublishError::NotJoined)?;
            state.node.at(self.shared().clock.now()).publish(id, std::mem::take(&mut payload))
        });
        published.await
    }

    /// [`publish`](Self::publish), but when there is no room it hands the payload back.
    pub fn try_publish(&self, payload: impl Into<Bytes>) -> Result<u64, PublishError> {
        let payload = payload.into();
        self.call(|node, id| node.at(self.shared().clock.now()).publish(id, payload))
            .ok_or(PublishError::NotJoined)?
    }

    /// [`publish`](Self::publish), for code that is not async.
    pub fn publish_blocking(&self, payload: impl Into<Bytes>) -> Result<u64, PublishError> {
        block_on(self.publish(payload))
    }

    /// Replaces this member's latest value, such as its position. It never waits.
    ///
    /// A value is signed, sent once, and dropped wherever a newer one overtakes it, so each should
    /// hold the whole state. It has up to 16 KiB.
    pub fn publish_latest(&self, payload: impl Into<Bytes>) -> Result<(), PublishError> {
        let payload = payload.into();
        self.call(|node, id| node.at(self.shared().clock.now()).publish_latest(id, payload))
            .ok_or(PublishError::NotJoined)?
    }

    /// Queues a message of up to 64 KiB for one neighbour, waiting while that neighbour has too much unread.
    ///
    /// Such messages arrive in order for as long as the two stay neighbours.
    pub async fn send_to(
        &self,
        neighbour: PeerId,
        payload: impl Into<Bytes>,
    ) -> Result<(), PublishError> {
        let mut payload = payload.into();
        if payload.len() > MAX_DIRECT_SIZE {
            // The core refuses it, so there is no need to wait for room.
            return self.try_send_to(neighbour, payload);
        }
        let sent =
            self.shared().when(Until::WritableToward(self.membership(), neighbour), |state| {
                let id = state.channel(self.membership()).map_err(|_| PublishError::NotJoined)?;
                state.node.send_to(id, neighbour, std::mem::take(&mut payload))
            });
        sent.await
    }

    /// [`send_to`](Self::send_to), but when there is no room it hands the payload back.
    pub fn try_send_to(
        &self,
        neighbour: PeerId,
        payload: impl Into<Bytes>,
    ) -> Result<(), PublishError> {
        let payload = payload.into();
        self.call(|node, id| node.send_to(id, neighbour, payload)).ok_or(PublishError::NotJoined)?
    }

    /// [`send_to`](Self::send_to), for code that is not async.
    pub fn send_to_blocking(
        &self,
        neighbour: PeerId,
        payload: impl Into<Bytes>,
    ) -> Result<(), PublishError> {
        block_on(self.send_to(neighbour, payload))
    }

    /// Waits until the member has a neighbour and messages flow.
    pub async fn connected(&self) -> Result<(), Closed> {
        self.wait(Until::Connected(self.membership())).await
    }

    /// [`connected`](Self::connected), for code that is not async.
    pub fn connected_blocking(&self) -> Result<(), Closed> {
        block_on(self.connected())
    }

    /// How many of this member's messages are not yet safely handed on, or `None` once it has left.
    pub fn pending(&self) -> Option<u64> {
        self.call(|node, id| node.pending(id))?
    }

    /// Waits until everything published so far is safely handed on: two neighbours have verified it,
    /// or the only one has. A member that is alone waits for another to join.
    pub async fn flush(&self) -> Result<(), Closed> {
        let published = self.call(|node, id| node.published(id)).ok_or(Closed)?;
        self.wait(Until::HandedOn(self.membership(), published)).await
    }

    /// [`flush`](Self::flush), for code that is not async.
    pub fn flush_blocking(&self) -> Result<(), Closed> {
        block_on(self.flush())
    }

    /// [Flushes](Self::flush), and then leaves the channel for every clone of this handle, even if
    /// that failed.
    pub async fn leave(&self) -> Result<(), Closed> {
        let flushed = self.flush().await;
        self.leave_now();
        flushed
    }

    /// Leaves at once. Messages that are [pending](Self::pending) may be lost.
    pub fn leave_now(&self) {
        self.0.leave();
    }

    /// [`leave`](Self::leave), for code that is not async.
    pub fn leave_blocking(&self) -> Result<(), Closed> {
        block_on(self.leave())
    }

    /// The newest charter that the member has seen, if the channel is owned.
    pub fn charter(&self) -> Option<Charter> {
        self.call(|node, id| node.charter(id).cloned())?
    }

    /// Signs the next version of the charter, and spreads it. The owner's key need not be this node's.
    ///
    /// A peer that loses the right to publish does so after the last of its messages that this member
    /// has. So wait until the member is [connected](Self::connected), when it also has the newest charter.
    pub fn amend(&self, owner: &Identity, terms: Terms) -> Result<Charter, GuardError> {
        self.call_guard(|node, now, id| node.amend(now, id, owner, terms))
    }

    /// How many more messages this member may publish, or `None` if there is no limit.
    pub fn floor(&self) -> Option<u64> {
        self.call(|node, id| node.floor(id)).unwrap_or(Some(0))
    }

    /// Has a spectator ask for the floor. Every member gets a `FloorAsked` event.
    pub fn ask_for_floor(&self) -> Result<(), GuardError> {
        self.call_guard(|node, now, id| node.ask_for_floor(now, id))
    }

    /// Lets a spectator that has asked publish so many more messages, in place of any that it had left.
    /// `moderator` is a moderator's or the owner's key, which need not be this node's.
    pub fn grant_floor(
        &self,
        moderator: &Identity,
        peer: PeerId,
        messages: u64,
    ) -> Result<(), GuardError> {
        self.call_guard(|node, now, id| node.grant_floor(now, id, moderator, peer, messages))
    }

    /// Takes the floor back, after the last of the spectator's messages that this member has.
    pub fn revoke_floor(&self, moderator: &Identity, peer: PeerId) -> Result<(), GuardError> {
        self.call_guard(|node, now, id| node.revoke_floor(now, id, moderator, peer))
    }

    /// Raises a signed alert for something that the application suspects, with a note of up to 200
    /// bytes. A member raises one against each peer, eight at once, and then one in 10 s.
    pub fn accuse(&self, peer: PeerId, note: &str) -> Result<(), GuardError> {
        self.call_guard(|node, now, id| node.accuse(now, id, peer, note))
    }

    /// Stops or resumes telling the application what `peer` says, which is still forwarded.
    pub fn set_muted(&self, peer: PeerId, is_muted: bool) {
        self.call(|node, id| node.set_muted(id, peer, is_muted));
    }
}

impl fmt::Debug for Channel {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Channel").field(&self.id()).finish()
    }
}
