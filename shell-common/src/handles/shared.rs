//! The state that handles share with their driver, and the waiting for it to change.
//!
//! Handles call straight into the core under one lock. Nothing queues between them and it, so its
//! limits are the only ones, and a call that is cancelled has either happened or not.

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

use crate::io::clock::Clock;

/// The channel has been left, the member is excluded from it, or its node has stopped.
#[derive(Clone, Copy, Debug, Error, PartialEq, Eq)]
#[error("the channel has been left, this member is excluded from it, or its node has stopped")]
#[non_exhaustive]
pub struct Closed;

/// Names one stay in a channel, so that old handles do not act on a later one.
pub(crate) type Ticket = u64;

/// What a task waits for.
#[derive(Clone)]
pub(crate) enum Until {
    Readable(Ticket),
    Writable(Ticket),
    WritableToward(Ticket, PeerId),
    Connected(Ticket),
    HandedOn(Ticket, u64),
    Answered(QueryId),
    Replied(RequestId),
    Unsaved,
    Lapsed,
    Delivered,
    NatDiffers(Arc<NatStatus>),
    Stopped,
}

pub(crate) enum Phase {
    Running,
    /// The goodbyes have yet to be confirmed.
    Closing,
    Stopped(Option<Arc<io::Error>>),
}

pub(crate) struct Stay {
    pub channel: ChannelId,
    /// Whether anyone will read its events. If not, the driver discards them.
    pub is_read: bool,
}

pub(crate) struct State {
    pub node: relaygrid_core::Node,
    pub phase: Phase,
    pub local_addr: SocketAddr,
    pub next_socket: Option<UdpSocket>,
    pub stays: BTreeMap<Ticket, Stay>,
    /// A place for each answer from the ring that someone is waiting for.
    pub answers: BTreeMap<QueryId, Option<Result<RingAnswer, RingError>>>,
    /// The same for answers from directories.
    pub replies: BTreeMap<RequestId, Option<Result<directory::Answer, DirectoryError>>>,
    pub lapsed: BTreeSet<Name>,
    /// Set while the driver sleeps.
    pub driver: Option<Waker>,
    waiters: BTreeMap<u64, (Until, Waker)>,
    last_id: u64,
}

impl State {
    pub fn new_id(&mut self) -> u64 {
        self.last_id += 1;
        self.last_id
    }

    pub fn channel(&self, ticket: Ticket) -> Result<ChannelId, Closed> {
        self.stays.get(&ticket).map(|stay| stay.channel).ok_or(Closed)
    }

    pub fn is_excluded(&self, channel: ChannelId) -> bool {
        matches!(self.node.status(channel), Some(Status::Excluded(_)))
    }

    pub fn sort_answers(&mut self) {
        while let Some((id, answer)) = self.node.poll_directory_answer() {
            self.replies.entry(id).and_modify(|it| *it = Some(answer));
        }
        while let Some(event) = self.node.poll_ring_event() {
            match event {
                RingEvent::Answered(query, answer) => {
                    _ = self.answers.entry(query).and_modify(|it| *it = Some(answer))
                }
                RingEvent::Lapsed(name) => _ = self.lapsed.insert(name),
                _ => {}
            }
        }
    }

    pub fn has_come(&self, until: &Until) -> bool {
        let node = &self.node;
        let test =
            |ticket, test: &dyn Fn(ChannelId) -> bool| self.channel(ticket).ok().is_none_or(test);
        match *until {
            Until::Readable(ticket) => test(ticket, &|it| node.has_event(it)),
            Until::Writable(ticket) => test(ticket, &|it| node.is_writable(it)),
            Until::WritableToward(ticket, peer) => {
                test(ticket, &|it| !node.is_full_toward(it, peer))
            }
            Until::Connected(ticket) => test(ticket, &|it| {
                node.status(it).is_some_and(|it| it.is_connected()) || self.is_excluded(it)
            }),
            Until::HandedOn(ticket, seq) => {
                test(ticket, &|it| node.handed_on(it) >= seq || self.is_excluded(it))
            }
            _ if matches!(self.phase, Phase::Stopped(_)) => true,
            Until::Answered(query) => self.answers.get(&query).is_some_and(Option::is_some),
            Until::Replied(id) => self.replies.get(&id).is_some_and(Option::is_some),
            Until::Unsaved => node.directory().is_some_and(|it| it.has_unsaved()),
            Until::Lapsed => !self.lapsed.is_empty(),
            Until::Delivered => node.has_delivery(),
            Until::NatDiffers(ref known) => node.nat() != &**known,
            Until::Stopped => false,
        }
    }

    /// Has `waker` woken when `until` comes, in place of any earlier waker under `id`.
    pub fn subscribe(&mut self, id: u64, until: Until, waker: &Waker) {
        self.waiters.insert(id, (until, waker.clone()));
    }

    pub fn unsubscribe(&mut self, id: u64) {
        self.waiters.remove(&id);
    }

    /// Takes the wakers of those whose wait is over. They are to be woken outside the lock.
    pub fn take_ready(&mut self, ready: &mut Vec<Waker>) {
        let mut waiters = std::mem::take(&mut self.waiters);
        let over = waiters.extract_if(.., |_, (until, _)| self.has_come(until));
        ready.extend(over.map(|(_, (_, waker))| waker));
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
            next_socket: None,
            stays: BTreeMap::new(),
            answers: BTreeMap::new(),
            lapsed: BTreeSet::new(),
            replies: BTreeMap::new(),
            driver: None,
            waiters: BTreeMap::new(),
            last_id: 0,
        };
        Self { state: Mutex::new(state), clock }
    }

    pub fn lock(&self) -> MutexGuard<'_, State> {
        // After a panic in the driver, the handles must still be able to learn that it has stopped.
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Makes a call, and wakes the driver if that gave it something to send.
    pub fn call<T>(&self, call: impl FnOnce(&mut State) -> T) -> T {
        let mut state = self.lock();
        let result = call(&mut state);
        let has_work = state.node.wants_to_transmit();
        Self::wake(state, has_work);
        result
    }

    /// Makes a call that the driver must see in any case.
    pub fn command<T>(&self, call: impl FnOnce(&mut State) -> T) -> T {
        let mut state = self.lock();
        let result = call(&mut state);
        Self::wake(state, true);
        result
    }

    fn wake(mut state: MutexGuard<'_, State>, wanted: bool) {
        let driver = state.driver.take_if(|_| wanted);
        drop(state);
        driver.into_iter().for_each(Waker::wake);
    }

    /// Waits, and makes `call` under the same lock in which the wait was found to be over.
    pub async fn when<T>(&self, until: Until, mut call: impl FnMut(&mut State) -> T) -> T {
        let mut subscription = Subscription { shared: self, id: None };
        poll_fn(|context| {
            self.call(|state| {
                if state.has_come(&until) {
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
