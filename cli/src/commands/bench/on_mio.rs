//! The nodes as drivers in one `mio::Poll`. Two threads take whichever is ready, as tokio's workers do.

use std::{
    collections::VecDeque,
    sync::{
        Arc, Mutex, MutexGuard, OnceLock,
        atomic::{AtomicUsize, Ordering},
    },
    thread,
    time::{Duration, Instant},
};

use anyhow::Result;
use mio::{Events, Interest, Poll, Token, Waker};
use relaygrid_mio::{ChannelId, Driver, Event, PublishError, Status};
use tokio::time::sleep;

use super::{
    load::{Args, Load, STALL, WORKERS, channel, loopback},
    tally::Tally,
};

const GLANCE: Duration = Duration::from_millis(5);
const NEVER: Duration = Duration::from_secs(3600);
/// A thread that is never idle still looks at the sockets after so many turns.
const TURNS_PER_LOOK: usize = 16;

fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().expect("nothing panics under these locks")
}

/// Which drivers must be polled, and when.
struct Agenda {
    ready: VecDeque<usize>,
    /// One for each driver, and the last for the next message.
    due: Vec<Instant>,
    /// While a thread sleeps in the `Poll`: until when.
    alarm: Option<Instant>,
}

impl Agenda {
    fn push(&mut self, index: usize) {
        if !self.ready.contains(&index) {
            self.ready.push_back(index);
        }
    }
}

struct Crew {
    drivers: Vec<OnceLock<Mutex<Driver>>>,
    channel: ChannelId,
    senders: usize,
    tally: Arc<Tally>,
    poll: Mutex<(Poll, Events)>,
    waker: Waker,
    agenda: Mutex<Agenda>,
    load: Mutex<Option<Load>>,
    /// The last node to have been fully connected.
    newest: AtomicUsize,
    failure: Mutex<Option<anyhow::Error>>,
}

pub struct Nodes(Arc<Crew>);

impl Nodes {
    /// Starts the nodes one after another, and the threads, which last as long as the process.
    pub async fn form(args: &Args, tally: &Arc<Tally>) -> Result<Self> {
        let (poll, count) = (Poll::new()?, usize::from(args.nodes));
        let registry = poll.registry().try_clone()?;
        let nodes = Self(Arc::new(Crew {
            drivers: (0..count).map(|_| OnceLock::new()).collect(),
            channel: channel(args).id(),
            senders: args.senders.into(),
            tally: tally.clone(),
            waker: Waker::new(&registry, Token(count))?,
            poll: Mutex::new((poll, Events::with_capacity(count + 1))),
            agenda: Mutex::new(Agenda {
                ready: VecDeque::new(),
                due: vec![Instant::now() + NEVER; count + 1],
                alarm: None,
            }),
            load: Mutex::default(),
            newest: AtomicUsize::new(0),
            failure: Mutex::default(),
        }));
        for crew in std::iter::repeat_n(nodes.0.clone(), WORKERS) {
            thread::spawn(move || {
                let failure = crew.work().err();
                *lock(&crew.failure) = failure;
            });
        }
        let mut portal = None;
        for index in 0..count {
            let mut driver = Driver::bind(loopback())?;
            driver.join(channel(args).portals(portal))?;
            portal.get_or_insert(driver.local_addr());
            registry.register(&mut driver, Token(index), Interest::READABLE)?;
            nodes.0.drivers[index].get_or_init(|| Mutex::new(driver));
            nodes.0.schedule(index, Instant::now())?;
            while nodes.0.newest.load(Ordering::Relaxed) < index {
                nodes.pause().await?;
            }
        }
        Ok(nodes)
    }

    async fn pause(&self) -> Result<()> {
        sleep(GLANCE).await;
        lock(&self.0.failure).take().map_or(Ok(()), Err)
    }

    /// Returns whether each message reached every node.
    pub async fn run(&self, load: Load) -> Result<bool> {
        let (end, mut progress) = (load.numbers.end, (0, Instant::now()));
        // The threads do the work, and a glance of this one's would be charged to them.
        let paced = load.due(end - 1);
        *lock(&self.0.load) = Some(load);
        self.0.schedule(self.0.drivers.len(), Instant::now())?;
        tokio::time::sleep_until(paced.unwrap_or(progress.1).into()).await;
        progress.1 = Instant::now();
        while progress.0 < end && progress.1.elapsed() < STALL {
            self.pause().await?;
            if self.0.tally.complete() > progress.0 {
                progress = (self.0.tally.complete(), Instant::now());
            }
        }
        Ok(progress.0 >= end)
    }
}

impl Crew {
    fn schedule(&self, index: usize, at: Instant) -> Result<()> {
        let mut agenda = lock(&self.agenda);
        agenda.due[index] = at;
        Ok(agenda.alarm.take_if(|alarm| at < *alarm).map_or(Ok(()), |_| self.waker.wake())?)
    }

    fn work(&self) -> Result<()> {
        loop {
            for _ in 0..TURNS_PER_LOOK {
                let Some(index) = lock(&self.agenda).ready.pop_front() else { break };
                let complete = self.tally.complete();
                if self.serve(index)? || self.tally.complete() > complete {
                    self.publish()?;
                }
            }
            self.look()?;
        }
    }

    /// Finds what is ready, and sleeps until something is unless there is work.
    fn look(&self) -> Result<()> {
        let is_idle = lock(&self.agenda).ready.is_empty();
        let Some(mut guard) =
            (if is_idle { Some(lock(&self.poll)) } else { self.poll.try_lock().ok() })
        else {
            return Ok(());
        };
        let ((poll, events), mut agenda) = (&mut *guard, lock(&self.agenda));
        agenda.alarm = agenda.due.iter().copied().min().filter(|_| agenda.ready.is_empty());
        let timeout =
            agenda.alarm.map_or(Duration::ZERO, |at| at.saturating_duration_since(Instant::now()));
        drop(agenda);
        poll.poll(events, Some(timeout))?;
        let (mut agenda, now) = (lock(&self.agenda), Instant::now());
        agenda.alarm = None;
        for event in events.iter() {
            let index = event.token().0;
            if index < self.drivers.len() {
                agenda.push(index);
            }
        }
        for index in 0..agenda.due.len() {
            if agenda.due[index] <= now {
                agenda.due[index] = now + NEVER;
                agenda.push(index);
            }
        }
        Ok(())
    }

    /// Returns whether more may be published.
    fn serve(&self, index: usize) -> Result<bool> {
        let Some(mut driver) = self.drivers.get(index).and_then(OnceLock::get).map(lock) else {
            return Ok(true);
        };
        driver.poll()?;
        let mut is_writable = false;
        while let Some((_, event)) = driver.poll_event() {
            match event {
                Event::Message(message) => self.tally.on_delivery(index, &message.payload),
                Event::Writable => is_writable = true,
                Event::Status(Status::FullyConnected) => {
                    _ = self.newest.fetch_max(index, Ordering::Relaxed)
                }
                _ => {}
            }
        }
        self.schedule(index, Instant::now() + driver.timeout().unwrap_or(NEVER))?;
        Ok(is_writable)
    }

    fn publish(&self) -> Result<()> {
        let Some(load) = &mut *lock(&self.load) else { return Ok(()) };
        let first = load.numbers.start;
        while let Some(number) = load.numbers.clone().next() {
            match load.due(number) {
                Some(at) if Instant::now() < at => {
                    self.schedule(self.drivers.len(), at)?;
                    break;
                }
                None if self.tally.complete() < load.awaited(number) => break,
                _ => {}
            }
            let Some(driver) = self.drivers[number % self.senders].get() else { break };
            match lock(driver).publish(self.channel, load.stamp(number, &self.tally)) {
                Err(PublishError::Full(_)) => break,
                outcome => _ = outcome?,
            }
            load.numbers.next();
        }
        for number in (first..load.numbers.start).take(self.senders) {
            lock(&self.agenda).push(number % self.senders);
        }
        Ok(())
    }
}
