//! An application on a thread of its own, so that its disk and its hashing hold up neither the node nor an executor.

use std::{
    collections::VecDeque,
    fmt,
    pin::Pin,
    sync::{Arc, Mutex, mpsc::RecvTimeoutError},
    task::{Context, Poll, Waker},
    thread,
    time::Duration,
};

use futures_lite::{Stream, StreamExt, future::block_on};
use parking::{Parker, Unparker};
use relaygrid_core::{
    ChannelId, Status,
    apps::{Access, App, Output},
};
use tracing::debug;

use super::{
    app_access::AppAccess, channel::Channel, events::poll_within, node::Node, shared::lock,
};

/// With this many outputs unread, the application waits.
const MAX_UNREAD: usize = 64;
/// Events of one channel that the application is given before it may send.
const BATCH: usize = 32;
/// The longest that the thread sleeps at a time.
const MAX_PAUSE: Duration = Duration::from_secs(3600);

/// The application, and what it acts on.
struct Work<A> {
    app: A,
    access: AppAccess,
}

/// The application's output, on its way to the reader.
struct Mailbox<E> {
    unread: VecDeque<Output<E>>,
    reader: Option<Waker>,
    is_ended: bool,
}

impl<E> Mailbox<E> {
    fn wake_reader(&mut self) {
        if let Some(reader) = self.reader.take() {
            reader.wake();
        }
    }
}

/// The two locks are apart so that a reader never waits for the application's disk.
struct Inner<A: App> {
    work: Mutex<Work<A>>,
    mailbox: Mutex<Mailbox<A::Event>>,
    thread: Unparker,
}

impl<A: App> Inner<A> {
    /// How many more outputs the mailbox takes.
    fn room(&self) -> usize {
        MAX_UNREAD.saturating_sub(lock(&self.mailbox).unread.len())
    }

    fn post(&self, output: Output<A::Event>) {
        let mut mailbox = lock(&self.mailbox);
        mailbox.unread.push_back(output);
        mailbox.wake_reader();
    }

    /// Ends the reader's stream, and with it the application's turns.
    fn end(&self) {
        let mut mailbox = lock(&self.mailbox);
        mailbox.is_ended = true;
        mailbox.wake_reader();
    }

    /// Returns how long the thread may sleep, or `None` at the end.
    ///
    /// `is_behind` lasts from when the mailbox fills until the events that piled up have been handled.
    fn turn(&self, waker: &Waker, is_behind: &mut bool) -> Option<Duration> {
        let work = &mut *lock(&self.work);
        if lock(&self.mailbox).is_ended {
            return None;
        }
        if !work.access.node.shared().lock().is_running() {
            return None;
        }
        let has_more_events = self.handle_events(work, waker);

        // The application's timers must not run on while the events that would stop them are unread.
        if self.room() == 0 {
            if !*is_behind {
                debug!("an application stands still: its output is not read");
            }
            *is_behind = true;
            return Some(Duration::MAX);
        }
        if *is_behind && has_more_events {
            return Some(Duration::ZERO);
        }
        *is_behind = false;

        let deadline = work.app.advance(&mut work.access);
        let has_more_output = self.post_app_events(&mut work.app);
        if has_more_events || has_more_output {
            return Some(Duration::ZERO);
        }
        Some(deadline.map_or(Duration::MAX, |deadline| deadline - work.access.now()))
    }

    /// Gives the application a batch of each channel's events. Returns whether more may be waiting.
    fn handle_events(&self, work: &mut Work<A>, waker: &Waker) -> bool {
        let Work { app, access } = work;
        let mut has_more = false;
        // The application may join and leave channels meanwhile.
        let ids: Vec<_> = access.channels.keys().copied().collect();
        for id in ids {
            if self.room() == 0 {
                has_more = true;
            }
            let batch = self.room().min(BATCH);
            for taken in 1..=batch {
                let Some(joined) = access.channels.get_mut(&id) else { break };
                let Poll::Ready(event) = joined.events.poll(waker) else { break };
                let Some(event) = event else {
                    // The channel has been left through a handle, or the node is stopping.
                    access.channels.remove(&id);
                    has_more = true;
                    break;
                };
                if taken == batch {
                    has_more = true;
                }
                if let Some(output) = app.handle(access, id, event) {
                    self.post(output);
                }
            }
        }
        has_more
    }

    /// Posts as many of the application's own events as fit. Returns whether more may be waiting.
    fn post_app_events(&self, app: &mut A) -> bool {
        for _ in 0..self.room() {
            let Some(event) = app.poll_event() else { return false };
            self.post(Output::App(event));
        }
        true
    }
}

/// Ends the reader's stream, even if the application panics.
struct EndOnDrop<A: App>(Arc<Inner<A>>);

impl<A: App> Drop for EndOnDrop<A> {
    fn drop(&mut self) {
        self.0.end();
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
        let mut access = AppAccess::new(self.clone());
        let app = make(&mut access)?;
        let parker = Parker::new();
        let mailbox =
            Mutex::new(Mailbox { unread: VecDeque::new(), reader: None, is_ended: false });
        let inner = Arc::new(Inner {
            work: Mutex::new(Work { app, access }),
            mailbox,
            thread: parker.unparker(),
        });
        let end_on_drop = EndOnDrop(inner.clone());
        thread::spawn(move || {
            // Bound here, so that the stream ends as soon as this thread does.
            let end_on_drop = end_on_drop;
            let waker = Waker::from(parker.unparker());
            let mut is_behind = false;
            while let Some(pause) = end_on_drop.0.turn(&waker, &mut is_behind) {
                // The lock is not fair, and a caller may be waiting for it.
                thread::yield_now();
                parker.park_timeout(pause.min(MAX_PAUSE));
            }
        });
        Ok(Running(inner))
    }
}

impl<A: App> Running<A> {
    /// Makes a call on the application. It waits for the application's turn to end, which may be using the disk.
    pub fn call<T>(&self, call: impl FnOnce(&mut A, &mut dyn Access) -> T) -> T {
        let Work { app, access } = &mut *lock(&self.0.work);
        self.0.thread.unpark();
        call(app, access)
    }

    /// The handle to one of the application's channels.
    pub fn channel(&self, id: ChannelId) -> Option<Channel> {
        lock(&self.0.work).access.channel(id).ok().cloned()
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
            let Work { app, access } = &mut *lock(&self.0.work);
            self.0.end();
            app.finish(access);
            std::mem::take(&mut access.channels)
        };
        // Every `Events` is dropped before the first wait, so that unread events hold nothing up.
        let channels: Vec<_> = channels.into_values().map(|joined| joined.channel).collect();
        let mut outcome = Ok(());
        for channel in channels {
            let can_flush =
                channel.pending() == Some(0) || channel.status().is_some_and(Status::is_connected);
            let is_flushed = can_flush && channel.flush().await.is_ok();
            channel.leave_now();
            if !is_flushed {
                debug!(channel = ?channel.id(), "an application left with messages not handed on");
                outcome = Err(NotHandedOn);
            }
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
        self.0.end();
        self.0.thread.unpark();
        let mut work = lock(&self.0.work);
        let channels = std::mem::take(&mut work.access.channels);
        for joined in channels.values() {
            joined.channel.leave_now();
        }
    }
}

impl<A: App> fmt::Debug for Running<A> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Running").finish_non_exhaustive()
    }
}
