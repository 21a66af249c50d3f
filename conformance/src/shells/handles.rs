//! The shells that give handles: tokio's task, and mio's thread.

use std::{net::SocketAddr, rc::Rc};

use relaygrid_mio::{
    Bytes, Channel, ChannelSpec, Event, Events, Identity, Node, PublishError, Setup, Stats,
};

use super::on_loopback;
use crate::{Member, PATIENCE, Shell};

/// Where a node is started, and where its futures run.
pub trait Executor: Clone + 'static {
    /// Starts a node.
    fn spawn(&self, setup: Setup) -> Node {
        relaygrid_mio::spawn(setup).expect("a loopback socket")
    }

    /// Runs a future to its end, and panics if that takes longer than [`PATIENCE`].
    fn wait<T>(&self, future: impl Future<Output = T>) -> T;
}

/// The tokio shell, on a runtime with two workers.
#[derive(Clone)]
pub struct Tokio(Rc<tokio::runtime::Runtime>);

impl Default for Tokio {
    fn default() -> Self {
        let runtime =
            tokio::runtime::Builder::new_multi_thread().worker_threads(2).enable_all().build();
        Self(Rc::new(runtime.expect("a runtime")))
    }
}

impl Executor for Tokio {
    fn spawn(&self, setup: Setup) -> Node {
        self.wait(async { relaygrid_tokio::spawn(setup).expect("a loopback socket") })
    }

    fn wait<T>(&self, future: impl Future<Output = T>) -> T {
        self.0.block_on(async { tokio::time::timeout(PATIENCE, future).await }).expect("in time")
    }
}

/// The handles' futures, on an executor.
pub struct OnExecutor<E>(pub E);

/// The handles' blocking calls, on the mio thread.
pub struct Blocking;

impl<E: Executor> Shell for OnExecutor<E> {
    fn start(&self, identity: Identity, spec: ChannelSpec) -> Box<dyn Member> {
        Handles::join(self.0.spawn(on_loopback(identity)), spec, Some(self.0.clone()))
    }
}

impl Shell for Blocking {
    fn start(&self, identity: Identity, spec: ChannelSpec) -> Box<dyn Member> {
        let node = relaygrid_mio::spawn(on_loopback(identity)).expect("a loopback socket");
        Handles::<Tokio>::join(node, spec, None)
    }
}

struct Handles<E> {
    node: Node,
    channel: Channel,
    events: Events,
    /// `None` for the blocking calls.
    executor: Option<E>,
}

impl<E: Executor> Handles<E> {
    fn join(node: Node, spec: ChannelSpec, executor: Option<E>) -> Box<dyn Member> {
        let (channel, events) = node.join(spec).expect("a valid channel");
        Box::new(Self { node, channel, events, executor })
    }
}

impl<E: Executor> Member for Handles<E> {
    fn addr(&self) -> SocketAddr {
        self.node.local_addr()
    }

    fn stats(&self) -> Stats {
        self.node.stats()
    }

    fn publish(&mut self, payload: Bytes) -> Result<u64, PublishError> {
        match &self.executor {
            Some(executor) => executor.wait(self.channel.publish(payload)),
            None => self.channel.publish_blocking(payload),
        }
    }

    fn publish_latest(&mut self, payload: Bytes) -> Result<(), PublishError> {
        self.channel.publish_latest(payload)
    }

    fn leave(&mut self) {
        let left = match &self.executor {
            Some(executor) => executor.wait(self.channel.leave()),
            None => self.channel.leave_blocking(),
        };
        left.expect("still in the channel");
    }

    fn rebind(&mut self) {
        self.node.rebind((self.addr().ip(), 0).into()).expect("a loopback socket");
    }

    fn next_event(&mut self) -> Event {
        match &self.executor {
            Some(executor) => executor.wait(self.events.recv()).expect("an event"),
            None => self.events.recv_timeout(PATIENCE).expect("an event"),
        }
    }
}
