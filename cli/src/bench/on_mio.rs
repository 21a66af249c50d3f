//! The nodes as drivers, shared out between two threads that each sleep in a `mio::Poll`.

use std::{
    io,
    net::SocketAddr,
    sync::{
        Arc, Mutex,
        atomic::{AtomicUsize, Ordering},
        mpsc::{self, Receiver, Sender, TryRecvError},
    },
    thread,
    time::{Duration, Instant},
};

use anyhow::{Result, anyhow};
use mio::{Events, Interest, Poll, Token, Waker};
use relaygrid_mio::{ChannelId, Driver, Event, PublishError, Status};
use tokio::time::sleep;

use super::{Args, Load, STALL, Tally, WORKERS, channel, loopback};

const GLANCE: Duration = Duration::from_millis(5);

enum Order {
    Adopt(usize, Box<Driver>),
    Publish(Load),
}

struct Crew {
    args: Args,
    tally: Arc<Tally>,
    wakers: Vec<Waker>,
    /// How many nodes have been fully connected.
    connected: AtomicUsize,
    failure: Mutex<Option<anyhow::Error>>,
}

pub struct Nodes {
    crew: Arc<Crew>,
    orders: Vec<Sender<Order>>,
}

impl Nodes {
    /// Starts the nodes one after another.
    pub async fn form(args: &Args, tally: &Arc<Tally>) -> Result<Self> {
        let polls = (0..WORKERS).map(|_| Poll::new()).collect::<io::Result<Vec<_>>>()?;
        let wakers = polls
            .iter()
            .map(|it| Waker::new(it.registry(), Token(usize::MAX)))
            .collect::<io::Result<_>>()?;
        let (connected, failure) = Default::default();
        let crew =
            Arc::new(Crew { args: args.clone(), tally: tally.clone(), wakers, connected, failure });
        let (mut nodes, mut portal) = (Self { crew, orders: Vec::new() }, None::<SocketAddr>);
        for (number, poll) in polls.into_iter().enumerate() {
            let ((order, orders), crew) = (mpsc::channel(), nodes.crew.clone());
            nodes.orders.push(order);
            thread::spawn(move || {
                let worker = Worker {
                    number,
                    crew: &crew,
                    channel: channel().id(),
                    nodes: Vec::new(),
                    load: None,
                };
                if let Err(error) = worker.run(poll, &orders) {
                    *crew.failure.lock().expect("nothing panics under this lock") = Some(error);
                }
            });
        }
        for index in 0..usize::from(args.nodes) {
            let mut driver = Driver::bind(loopback())?;
            driver.join(channel().portals(portal))?;
            portal.get_or_insert(driver.local_addr());
            nodes.tell(index % WORKERS, Order::Adopt(index, driver.into()))?;
            while index > 0 && nodes.crew.connected.load(Ordering::Relaxed) <= index {
                nodes.pause().await?;
            }
        }
        Ok(nodes)
    }

    fn tell(&self, worker: usize, order: Order) -> Result<()> {
        self.orders[worker].send(order).map_err(|_| anyhow!("a worker has stopped"))?;
        Ok(self.crew.wakers[worker].wake()?)
    }

    async fn pause(&self) -> Result<()> {
        sleep(GLANCE).await;
        self.crew.failure.lock().expect("nothing panics under this lock").take().map_or(Ok(()), Err)
    }

    /// Returns whether each message reached every node.
    pub async fn run(&self, load: Load) -> Result<bool> {
        (0..WORKERS).try_for_each(|worker| self.tell(worker, Order::Publish(load.clone())))?;
        let mut progress = (0, Instant::now());
        while progress.0 < load.numbers.end && progress.1.elapsed() < STALL {
            self.pause().await?;
            let complete = self.crew.tally.complete();
            if complete > progress.0 {
                progress = (complete, Instant::now());
            }
        }
        Ok(progress.0 >= load.numbers.end)
    }
}

struct Seat {
    index: usize,
    driver: Driver,
    is_ready: bool,
    /// When it must be polled, even if its socket is not ready.
    due: Option<Instant>,
    has_connected: bool,
}

struct Worker<'a> {
    number: usize,
    crew: &'a Crew,
    channel: ChannelId,
    nodes: Vec<Seat>,
    load: Option<Load>,
}

impl Worker<'_> {
    fn run(mut self, mut poll: Poll, orders: &Receiver<Order>) -> Result<()> {
        let mut events = Events::with_capacity(256);
        loop {
            match orders.try_recv() {
                Ok(Order::Adopt(index, mut driver)) => {
                    poll.registry().register(
                        &mut *driver,
                        Token(self.nodes.len()),
                        Interest::READABLE,
                    )?;
                    self.nodes.push(Seat {
                        index,
                        driver: *driver,
                        is_ready: true,
                        due: None,
                        has_connected: false,
                    });
                }
                Ok(Order::Publish(load)) => self.load = Some(load),
                Err(TryRecvError::Disconnected) => return Ok(()),
                Err(TryRecvError::Empty) => {}
            }
            let complete = self.crew.tally.complete();
            let next = self.publish()?;
            self.serve()?;
            let has_room = self.crew.args.rate.is_none() && self.crew.tally.complete() > complete;
            if has_room {
                let senders =
                    self.crew.wakers.iter().enumerate().take(self.crew.args.senders.into());
                senders
                    .filter(|(other, _)| *other != self.number)
                    .try_for_each(|(_, it)| it.wake())?;
            }
            let due = self
                .nodes
                .iter()
                .filter_map(|it| it.due)
                .chain(next)
                .chain(has_room.then(Instant::now))
                .min();
            poll.poll(&mut events, due.map(|at| at.saturating_duration_since(Instant::now())))?;
            events.iter().for_each(|it| {
                self.nodes.get_mut(it.token().0).into_iter().for_each(|it| it.is_ready = true)
            });
        }
    }

    /// Publishes what is due of this thread's senders, and returns when the next message is, if that is paced.
    fn publish(&mut self) -> Result<Option<Instant>> {
        let Some(load) = &mut self.load else { return Ok(None) };
        let Crew { args, tally, .. } = self.crew;
        while let Some(number) = load.numbers.clone().next() {
            let sender = number % usize::from(args.senders);
            if sender % WORKERS == self.number {
                let (at, seat) = (load.due(number), &mut self.nodes[sender / WORKERS]);
                if at.map_or(tally.complete() < load.awaited(number), |at| Instant::now() < at) {
                    return Ok(at);
                }
                match seat.driver.publish(self.channel, load.stamp(number, tally)) {
                    Err(PublishError::Full(_)) => return Ok(None),
                    outcome => seat.is_ready = outcome.map(|_| true)?,
                }
            }
            load.numbers.next();
        }
        Ok(None)
    }

    fn serve(&mut self) -> Result<()> {
        let now = Instant::now();
        for seat in
            self.nodes.iter_mut().filter(|it| it.is_ready || it.due.is_some_and(|at| at <= now))
        {
            seat.driver.poll()?;
            let mut is_writable = false;
            while let Some((_, event)) = seat.driver.poll_event() {
                match event {
                    Event::Message(message) => {
                        self.crew.tally.on_delivery(seat.index, &message.payload)
                    }
                    Event::Writable => is_writable = true,
                    Event::Status(Status::FullyConnected)
                        if !std::mem::replace(&mut seat.has_connected, true) =>
                    {
                        self.crew.connected.fetch_add(1, Ordering::Relaxed);
                    }
                    _ => {}
                }
            }
            let timeout = if is_writable { Some(Duration::ZERO) } else { seat.driver.timeout() };
            (seat.is_ready, seat.due) = (false, timeout.map(|it| Instant::now() + it));
        }
        Ok(())
    }
}
