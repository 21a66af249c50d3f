//! The state that handles share with their driver, and the waiting for it to change.
//!
//! Handles call straight into the core under one lock. Nothing queues between them and it, so the
//! core's limits are the only ones, and a call that is cancelled has either happened or not.

use std::{
    collections::{BTreeMap, BTreeSet},
    future::poll_fn,
    io,
    net::{SocketAddr, UdpSocket},
    sync::{Arc, Mutex, MutexGuard, PoisonError},
    task::{Poll, Waker},
};

use relaygrid_core::{
    ChannelId, Name, NatStatus, PeerId, QueryId, RingAnswer, RingError, RingEvent, Status,
    directory::{self, DirectoryError, RequestId},
};
use thiserror::Error;
use tracing::debug;

use crate::io::clock::Clock;

/// The channel has been left, the member is excluded from it, or its node has stopped.
#[derive(Clone, Copy, Debug, Error, PartialEq, Eq)]
#[error("the channel has been left, this member is excluded from it, or its node has stopped")]
#[non_exhaustive]
pub struct Closed;

/// Names one membership of a channel, so that old handles do not act on a later one.
pub(crate) type MembershipId = u64;

/// What a task waits for.
#[derive(Clone)]
pub(crate) enum Until {
    /// The channel may have an event.
    Readable(MembershipId),
    /// The channel has room for a broadcast.
    Writable(MembershipId),
    /// The channel has room for a direct message to this neighbour.
    WritableToward(MembershipId, PeerId),
    Connected(MembershipId),
    /// The member's messages up to this number are safely handed on.
    HandedOn(MembershipId, u64),
    RingAnswered(QueryId),
    DirectoryAnswered(RequestId),
    /// The directory that the node serves has changes to save.
    Unsaved,
    /// A name's voucher has run out.
    Lapsed,
    /// A payload has come for a list that the node is on.
    Delivered,
    NatDiffers(Arc<NatStatus>),
    Stopped,
}

struct Waiter {
    until: Until,
    waker: Waker,
}

pub(crate) enum Phase {
    Running,
    /// The goodbyes have yet to be confirmed.
    Closing,
    /// The driver has gone, with the failure that stopped it, if one did.
    Stopped(Option<Arc<io::Error>>),
}

pub(crate) struct Membership {
    pub channel: ChannelId,
    /// Whether anyone will read its events. If not, the driver discards them.
    pub is_read: bool,
}

pub(crate) struct State {
    pub node: relaygrid_core::Node,
    pub phase: Phase,
    pub local_addr: SocketAddr,
    /// The socket that `Node::rebind` has bound, until the driver takes it.
    pub rebound_socket: Option<UdpSocket>,
    pub memberships: BTreeMap<MembershipId, Membership>,
    /// A place for each answer from the ring that someone is waiting for.
    pub ring_answers: BTreeMap<QueryId, Option<Result<RingAnswer, RingError>>>,
    /// The same for answers from directories.
    pub directory_answers: BTreeMap<RequestId, Option<Result<directory::Answer, DirectoryError>>>,
    /// Names whose vouchers have run out, until `Ring::lapsed` takes them.
    pub lapsed_names: BTreeSet<Name>,
    /// Set while the driver sleeps.
    pub driver_waker: Option<Waker>,
    /// By an id from `new_id`. The reader of a channel's events waits under its membership's id.
    waiters: BTreeMap<u64, Waiter>,
    last_id: u64,
}

impl State {
    pub fn is_running(&self) -> bool {
        matches!(self.phase, Phase::Running)
    }

    /// An id for a membership or a waiter, which is never used again.
    pub fn new_id(&mut self) -> u64 {
        self.last_id += 1;
        self.last_id
    }

    pub fn channel(&self, membership: MembershipId) -> Result<ChannelId, Closed> {
        self.memberships.get(&membership).map(|joined| joined.channel).ok_or(Closed)
    }

    pub fn is_excluded(&self, channel: ChannelId) -> bool {
        matches!(self.node.status(channel), Some(Status::Excluded(_)))
    }

    /// Moves the node's answers to the places kept for them, and drops those that nobody waits for.
    pub fn collect_answers(&mut self) {
        while let Some((request, answer)) = self.node.poll_directory_answer() {
            match self.directory_answers.get_mut(&request) {
                Some(place) => *place = Some(answer),
                None => debug!(?request, "dropped a directory's answer: nobody waits for it"),
            }
        }
        while let Some(event) = self.node.poll_ring_event() {
            match event {
                RingEvent::Answered(query, answer) => match self.ring_answers.get_mut(&query) {
                    Some(place) => *place = Some(answer),
                    None => debug!(?query, "dropped the ring's answer: nobody waits for it"),
                },
                RingEvent::Lapsed(name) => {
                    self.lapsed_names.insert(name);
                }
                _ => {}
            }
        }
    }

    /// Whether the membership has ended, or its channel passes `test`.
    fn has_left_or(&self, membership: MembershipId, test: impl FnOnce(ChannelId) -> bool) -> bool {
        match self.channel(membership) {
            Ok(channel) => test(channel),
            Err(Closed) => true,
        }
    }

    /// Whether a wait is over, because what it waits for has happened or never will.
    fn is_met(&self, until: &Until) -> bool {
        let node = &self.node;
        match *until {
            Until::Readable(membership) => {
                self.has_left_or(membership, |channel| node.has_event(channel))
            }
            Until::Writable(membership) => {
                self.has_left_or(membership, |channel| node.is_writable(channel))
            }
            Until::WritableToward(membership, peer) => {
                self.has_left_or(membership, |channel| !node.is_full_toward(channel, peer))
            }
            Until::Connected(membership) => self.has_left_or(membership, |channel| {
                node.status(channel).is_some_and(Status::is_connected) || self.is_excluded(channel)
            }),
            Until::HandedOn(membership, seq) => self.has_left_or(membership, |channel| {
                node.handed_on(channel) >= seq || self.is_excluded(channel)
            }),
            // A node that has stopped has no memberships, so the waits above are over too.
            _ if matches!(self.phase, Phase::Stopped(_)) => true,
            Until::RingAnswered(query) => {
                self.ring_answers.get(&query).is_some_and(Option::is_some)
            }
            Until::DirectoryAnswered(id) => {
                self.directory_answers.get(&id).is_some_and(Option::is_some)
            }
            Until::Unsaved => node.directory().is_some_and(|served| served.has_unsaved()),
            Until::Lapsed => !self.lapsed_names.is_empty(),
            Until::Delivered => node.has_delivery(),
            Until::NatDiffers(ref known) => node.nat() != &**known,
            Until::Stopped => false,
        }
    }

    /// Has `waker` woken when `until` comes, in place of any earlier waker under `id`.
    pub fn subscribe(&mut self, id: u64, until: Until, waker: &Waker) {
        self.waiters.insert(id, Waiter { until, waker: waker.clone() });
    }

    pub fn unsubscribe(&mut self, id: u64) {
        self.waiters.remove(&id);
    }

    /// Takes the wakers of those whose wait is over. They are to be woken outside the lock.
    pub fn take_ready(&mut self, ready: &mut Vec<Waker>) {
        let mut waiters = std::mem::take(&mut self.waiters);
        for (_, waiter) in waiters.extract_if(.., |_, waiter| self.is_met(&waiter.until)) {
            ready.push(waiter.waker);
        }
        self.waiters = waiters;
    }
}

pub(crate) struct Shared {
    state: Mutex<State>,
    pub clock: Clock,
}

impl Shared {
    pub fn new(node: relaygrid_core::Node, local_addr: SocketAddr, clock: Clock) -> Self {
        let state = State {
            node,
            phase: Phase::Running,
            local_addr,
            rebound_socket: None,
            memberships: BTreeMap::new(),
            ring_answers: BTreeMap::new(),
            directory_answers: BTreeMap::new(),
            lapsed_names: BTreeSet::new(),
            driver_waker: None,
            waiters: BTreeMap::new(),
            last_id: 0,
        };
        Self { state: Mutex::new(state), clock }
    }

    pub fn lock(&self) -> MutexGuard<'_, State> {
        // After a panic in the driver, the handles must still be able to learn that it has stopped.
        lock(&self.state)
    }

    /// Makes a call, and wakes the driver if that gave it something to send.
    pub fn call<T>(&self, call: impl FnOnce(&mut State) -> T) -> T {
        let mut state = self.lock();
        let result = call(&mut state);
        if state.node.wants_to_transmit() {
            Self::unlock_and_wake_driver(state);
        }
        result
    }

    /// Makes a call that the driver must see in any case.
    pub fn call_and_wake<T>(&self, call: impl FnOnce(&mut State) -> T) -> T {
        let mut state = self.lock();
        let result = call(&mut state);
        Self::unlock_and_wake_driver(state);
        result
    }

    fn unlock_and_wake_driver(mut state: MutexGuard<'_, State>) {
        let waker = state.driver_waker.take();
        drop(state);
        if let Some(waker) = waker {
            waker.wake();
        }
    }

    /// Waits, and makes `call` under the same lock in which the wait was found to be over.
    pub async fn when<T>(&self, until: Until, mut call: impl FnMut(&mut State) -> T) -> T {
        let mut subscription = Subscription { shared: self, id: None };
        poll_fn(|context| {
            self.call(|state| {
                if state.is_met(&until) {
                    return Poll::Ready(call(state));
                }
                let id = *subscription.id.get_or_insert_with(|| state.new_id());
                state.subscribe(id, until.clone(), context.waker());
                Poll::Pending
            })
        })
        .await
    }
}

/// Takes back the waker of a wait that is cancelled.
struct Subscription<'a> {
    shared: &'a Shared,
    id: Option<u64>,
}

impl Drop for Subscription<'_> {
    fn drop(&mut self) {
        if let Some(id) = self.id {
            self.shared.lock().unsubscribe(id);
        }
    }
}

/// Locks a mutex even if a thread has panicked while holding it.
pub(crate) fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}
