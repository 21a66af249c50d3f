//! The handle through which a member reads.

use std::{
    collections::VecDeque,
    fmt,
    pin::Pin,
    sync::mpsc::RecvTimeoutError,
    task::{Context, Poll, Waker},
    time::{Duration, Instant},
};

use futures_lite::{Stream, StreamExt, future::block_on};
use relaygrid_core::Event;

use super::{channel::Channel, shared::Until};

/// The most events that one visit to the lock takes.
const BATCH_EVENTS: usize = 256;
/// A visit also ends once it has taken this much payload.
const BATCH_BYTES: usize = 128 << 10;

/// A channel's events, as a `Stream` that ends when the member leaves or the node stops.
///
/// Reading is what makes room for more. A reader that stops slows the origins for up to two seconds,
/// and then catches up or gets a [`Gap`](relaygrid_core::Gap). Drop it to discard all events.
pub struct Events {
    channel: Channel,
    /// Taken from the node in a batch, and not yet read.
    taken: VecDeque<Event>,
}

impl Events {
    pub(crate) fn new(channel: Channel) -> Self {
        Self { channel, taken: VecDeque::new() }
    }

    /// The next event, or `None` at the end. It is cancel-safe.
    pub async fn recv(&mut self) -> Option<Event> {
        self.next().await
    }

    /// The next event, if there is one now.
    pub fn try_recv(&mut self) -> Option<Event> {
        self.recv_timeout(Duration::ZERO).ok()
    }

    /// [`recv`](Self::recv), for code that is not async.
    pub fn recv_blocking(&mut self) -> Option<Event> {
        self.taken.pop_front().or_else(|| block_on(self.recv()))
    }

    /// [`recv_blocking`](Self::recv_blocking), with a limit.
    pub fn recv_timeout(&mut self, timeout: Duration) -> Result<Event, RecvTimeoutError> {
        if let Some(event) = self.taken.pop_front() {
            return Ok(event);
        }
        poll_within(timeout, |waker| self.poll(waker))
    }

    pub(crate) fn poll(&mut self, waker: &Waker) -> Poll<Option<Event>> {
        if let Some(event) = self.taken.pop_front() {
            return Poll::Ready(Some(event));
        }
        let membership = self.channel.membership();
        self.channel.shared().call(|state| {
            let Ok(channel) = state.channel(membership) else { return Poll::Ready(None) };
            let mut bytes = 0;
            while self.taken.len() < BATCH_EVENTS
                && bytes < BATCH_BYTES
                && let Some(event) = state.node.poll_channel_event(channel)
            {
                if let Event::Message(message) | Event::Latest(message) = &event {
                    bytes += message.payload.len();
                }
                self.taken.push_back(event);
            }
            if self.taken.is_empty() {
                state.subscribe(membership, Until::Readable(membership), waker);
                return Poll::Pending;
            }
            Poll::Ready(self.taken.pop_front())
        })
    }
}

/// Blocks for a stream's next item.
pub(crate) fn poll_within<T>(
    timeout: Duration,
    mut poll: impl FnMut(&Waker) -> Poll<Option<T>>,
) -> Result<T, RecvTimeoutError> {
    let started = Instant::now();
    let parker = parking::Parker::new();
    let waker = Waker::from(parker.unparker());
    loop {
        if let Poll::Ready(item) = poll(&waker) {
            return item.ok_or(RecvTimeoutError::Disconnected);
        }
        if !parker.park_timeout(timeout.saturating_sub(started.elapsed())) {
            return Err(RecvTimeoutError::Timeout);
        }
    }
}

impl Stream for Events {
    type Item = Event;

    fn poll_next(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<Option<Event>> {
        self.poll(context.waker())
    }
}

impl Drop for Events {
    fn drop(&mut self) {
        let membership = self.channel.membership();
        self.channel.shared().call_and_wake(|state| {
            state.unsubscribe(membership);
            if let Some(joined) = state.memberships.get_mut(&membership) {
                joined.is_read = false;
            }
        });
    }
}

impl fmt::Debug for Events {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Events").field(&self.channel.id()).finish()
    }
}
