//! An application on a thread of its own, so that its disk and its hashing hold up neither the node nor an executor.

use std::{
    collections::{BTreeMap, VecDeque},
    fmt,
    pin::Pin,
    sync::{Arc, Mutex, MutexGuard, PoisonError, mpsc::RecvTimeoutError},
    task::{Context, Poll, Waker},
    thread,
    time::Duration,
};

use futures_lite::{Stream, StreamExt, future::block_on};
use parking::{Parker, Unparker};
use relaygrid_core::{
    Bytes, ChannelId, ChannelSpec, Instant, JoinError, PeerId, PublishError, Status,
    apps::{Access, App, Output},
};

use super::{
    channel::Channel,
    events::{Events, poll_within},
    node::Node,
    shared::Phase,
};
use crate::io::clock;

/// With this many unread, the application waits.
const MAX_UNREAD: usize = 64;
/// Events of one channel that it is given before it may send.
const BATCH: usize = 32;

/// A node and the channels that an application has joined on it.
struct Joined {
    node: Node,
    channels: BTreeMap<ChannelId, (Channel, Events)>,
}

impl Joined {
    fn channel(&self, id: ChannelId) -> Result<&Channel, PublishError> {
        self.channels.get(&id).map(|it| &it.0).ok_or(PublishError::NotJoined)
    }
}

impl Access for Joined {
    fn now(&self) -> Instant {
        self.node.shared().clock.now()
    }

    fn wall_time(&self) -> Duration {
        clock::wall_time()
    }

    fn peer_id(&self) -> PeerId {
        self.node.peer_id()
    }

    fn sign(&self, purpose: &str, message: &[u8]) -> [u8; 64] {
        self.node.sign(purpose, message)
    }

    fn random_seed(&mut self) -> [u8; 32] {
        self.node.shared().lock().node.random_seed()
    }

    fn join(&mut self, spec: ChannelSpec) -> Result<ChannelId, JoinError> {
        let id = spec.id();
        self.channels.insert(id, self.node.join(spec)?);
        Ok(id)
    }

    fn leave(&mut self, channel: ChannelId) {
        self.channels.remove(&channel).into_iter().for_each(|(it, _)| it.leave_now());
    }

    fn neighbours(&self, channel: ChannelId) -> Vec<PeerId> {
        self.channel(channel).map(Channel::neighbours).unwrap_or_default()
    }

    fn publish(&mut self, channel: ChannelId, payload: Bytes) -> Result<u64, PublishError> {
        self.channel(channel)?.try_publish(payload)
    }

    fn publish_latest(&mut self, channel: ChannelId, payload: Bytes) -> Result<(), PublishError> {
        self.channel(channel)?.publish_latest(payload)
    }

    fn status(&self, channel: ChannelId) -> Option<Status> {
        self.channel(channel).ok()?.status()
    }

    fn pending(&self, channel: ChannelId) -> Option<u64> {
        self.channel(channel).ok()?.pending()
    }

    fn send_to(
        &mut self,
        channel: ChannelId,
        to: PeerId,
        payload: Bytes,
    ) -> Result<(), PublishError> {
        self.channel(channel)?.try_send_to(to, payload)
    }
}

struct Work<A> {
    app: A,
    joined: Joined,
}

struct Mailbox<E> {
    unread: VecDeque<Output<E>>,
    reader: Option<Waker>,
    is_ended: bool,
}

/// The two locks are apart so that a reader never waits for the application's disk.
struct Inner<A: App> {
    work: Mutex<Work<A>>,
    mailbox: Mutex<Mailbox<A::Event>>,
    thread: Unparker,
}

fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

impl<A: App> Inner<A> {
    fn room(&self) -> usize {
        MAX_UNREAD.saturating_sub(lock(&self.mailbox).unread.len())
    }

    fn post(&self, output: Option<Output<A::Event>>) {
        let mut mailbox = lock(&self.mailbox);
        mailbox.is_ended |= output.is_none();
        mailbox.unread.extend(output);
        mailbox.reader.take().into_iter().for_each(Waker::wake);
    }

    /// Returns how long the thread may sleep, or `None` at the end.
    fn turn(&self, waker: &Waker, is_behind: &mut bool) -> Option<Duration> {
        let Work { app, joined } = &mut *lock(&self.work);
        if lock(&self.mailbox).is_ended
            || !matches!(joined.node.shared().lock().phase, Phase::Running)
        {
            return None;
        }
        let mut has_more = false;
        for id in Vec::from_iter(joined.channels.keys().copied()) {
            has_more |= self.room() == 0;
            for left in (0..self.room().min(BATCH)).rev() {
                let Some((_, events)) = joined.channels.get_mut(&id) else { break };
                let Poll::Ready(event) = events.poll(waker) else { break };
                has_more |= left == 0;
                let Some(event) = event else {
                    // It has been left through a handle, or the node is stopping.
                    joined.channels.remove(&id);
                    has_more = true;
                    break;
                };
                if let Some(output) = app.handle(joined, id, event) {
                    self.post(Some(output));
                }
            }
        }
        // Its timers must not run on while what would stop them is unread.
        let is_full = self.room() == 0;
        *is_behind = is_full || (*is_behind && has_more);
        if *is_behind {
            return Some(if is_full { Duration::MAX } else { Duration::ZERO });
        }
        let deadline = app.advance(joined);
        let most = self.room();
        let events = std::iter::from_fn(|| app.poll_event()).take(most);
        has_more |= events.map(|event| self.post(Some(Output::App(event)))).count() == most;
        Some(if has_more {
            Duration::ZERO
        } else {
            deadline.map_or(Duration::MAX, |at| at - joined.now())
        })
    }
}

/// Ends the reader's stream, even if the application panics.
struct Ending<A: App>(Arc<Inner<A>>);

impl<A: App> Drop for Ending<A> {
    fn drop(&mut self) {
        self.0.post(None);
    }
}

/// An application has finished with messages that no other member is known to have.
#[derive(Clone, Copy, Debug, thiserror::Error, PartialEq, Eq)]
#[error("the last messages were not handed on to another member")]
#[non_exhaustive]
pub struct NotHandedOn;

/// An [`App`] that is running, and the `Stream` of its output, which ends if the node stops.
///
/// An application whose output is not read stands still. When this is dropped, it leaves
/// its channels at once; call [`finish`](Self::finish) first, or its last messages may be lost.
pub struct Running<A: App>(Arc<Inner<A>>);

impl Node {
    /// Makes an application, and runs it on a thread of its own.
    ///
    /// The tokio shell's own page has an example.
    ///
    /// # Panics
    ///
    /// If the system cannot start a thread.
    pub fn run<A, E>(
        &self,
        make: impl FnOnce(&mut dyn Access) -> Result<A, E>,
    ) -> Result<Running<A>, E>
    where
        A: App<Event: Send> + Send + 'static,
    {
        let mut joined = Joined { node: self.clone(), channels: BTreeMap::new() };
        let app = make(&mut joined)?;
        let parker = Parker::new();
        let mailbox =
            Mutex::new(Mailbox { unread: VecDeque::new(), reader: None, is_ended: false });
        let inner = Arc::new(Inner {
            work: Mutex::new(Work { app, joined }),
            mailbox,
            thread: parker.unparker(),
        });
        let ending = Ending(inner.clone());
        thread::spawn(move || {
            let (ending, waker) = (ending, Waker::from(parker.unparker()));
            let mut is_behind = false;
            while let Some(pause) = ending.0.turn(&waker, &mut is_behind) {
                // The lock is not fair, and a caller may be waiting for it.
                thread::yield_now();
                parker.park_timeout(pause.min(Duration::from_secs(3600)));
            }
        });
        Ok(Running(inner))
    }
}

impl<A: App> Running<A> {
    /// Makes a call on the application. It waits for the application's turn to end, which may be using the disk.
    pub fn call<T>(&self, call: impl FnOnce(&mut A, &mut dyn Access) -> T) -> T {
        let Work { app, joined } = &mut *lock(&self.0.work);
        self.0.thread.unpark();
        call(app, joined)
    }

    /// The handle to one of the application's channels.
    pub fn channel(&self, id: ChannelId) -> Option<Channel> {
        lock(&self.0.work).joined.channel(id).ok().cloned()
    }

    /// The next output, or `None` at the end. It is cancel-safe.
    pub async fn recv(&mut self) -> Option<Output<A::Event>> {
        self.next().await
    }

    /// The next output, if there is one now.
    pub fn try_recv(&mut self) -> Option<Output<A::Event>> {
        self.recv_timeout(Duration::ZERO).ok()
    }

    /// [`recv`](Self::recv), for code that is not async.
    pub fn recv_blocking(&mut self) -> Option<Output<A::Event>> {
        block_on(self.recv())
    }

    /// [`recv_blocking`](Self::recv_blocking), with a limit.
    pub fn recv_timeout(
        &mut self,
        timeout: Duration,
    ) -> Result<Output<A::Event>, RecvTimeoutError> {
        poll_within(timeout, |waker| self.poll(waker))
    }

    fn poll(&self, waker: &Waker) -> Poll<Option<Output<A::Event>>> {
        let mut mailbox = lock(&self.0.mailbox);
        if mailbox.unread.len() >= MAX_UNREAD {
            self.0.thread.unpark();
        }
        let output = mailbox.unread.pop_front();
        if output.is_some() || mailbox.is_ended {
            return Poll::Ready(output);
        }
        mailbox.reader = Some(waker.clone());
        Poll::Pending
    }

    /// Stops the application, waits until its messages are safely handed on, and leaves its channels.
    ///
    /// It fails if a channel has no other member to hand them to.
    pub async fn finish(self) -> Result<(), NotHandedOn> {
        let channels = {
            let Work { app, joined } = &mut *lock(&self.0.work);
            self.0.post(None);
            app.finish(joined);
            std::mem::take(&mut joined.channels)
        };
        let mut outcome = Ok(());
        for channel in Vec::from_iter(channels.into_values().map(|it| it.0)) {
            let can_flush = channel.pending() == Some(0)
                || channel.status().is_some_and(|it| it.is_connected());
            let is_flushed = can_flush && channel.flush().await.is_ok();
            channel.leave_now();
            outcome = outcome.and(is_flushed.then_some(()).ok_or(NotHandedOn));
        }
        outcome
    }

    /// [`finish`](Self::finish), for code that is not async.
    pub fn finish_blocking(self) -> Result<(), NotHandedOn> {
        block_on(self.finish())
    }
}

impl<A: App> Stream for Running<A> {
    type Item = Output<A::Event>;

    fn poll_next(self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<Option<Self::Item>> {
        self.poll(context.waker())
    }
}

impl<A: App> Drop for Running<A> {
    fn drop(&mut self) {
        self.0.post(None);
        self.0.thread.unpark();
        std::mem::take(&mut lock(&self.0.work).joined.channels)
            .values()
            .for_each(|(it, _)| it.leave_now());
    }
}

impl<A: App> fmt::Debug for Running<A> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Running").finish_non_exhaustive()
    }
}
