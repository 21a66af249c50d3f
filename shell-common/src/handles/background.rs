//! The driver's side of a node that has handles.

use std::{fmt, io, net::UdpSocket, sync::Arc, task::Waker};

use tracing::debug;

use super::{
    node::Node,
    shared::{Phase, Shared},
};
use crate::io::{
    pump::{Pump, Turn, WithNode},
    setup::Setup,
    udp::Socket,
};

/// Batches read in one turn, after which other tasks get theirs.
const BUDGET: usize = 4;

/// What a driver should do after a turn.
#[derive(Clone, Copy, Debug)]
pub enum Next {
    /// Yield, and take another.
    Again,
    /// Sleep until the socket is readable, the waker is woken, or one of these comes.
    Wait {
        /// The node's next deadline.
        deadline: Option<std::time::Instant>,
        /// Whether to wake when the socket is writable.
        writable: bool,
    },
    /// Drop the driver.
    Stop,
}

/// Runs a node for its handles. When it is dropped, they all learn that the node has stopped.
pub struct Background<S> {
    // Dropped first, so that the port is free by the time anyone hears of the stop.
    pump: Pump<S>,
    stop_on_drop: StopOnDrop,
    /// The tasks to wake at the end of a turn. It is kept only to reuse its allocation.
    ready: Vec<Waker>,
}

/// Marks the node as stopped and wakes every waiting task, however the driver ends.
struct StopOnDrop {
    shared: Arc<Shared>,
    failure: Option<io::Error>,
}

impl WithNode for &Shared {
    fn with<T>(&mut self, call: impl FnOnce(&mut relaygrid_core::Node) -> T) -> T {
        call(&mut self.lock().node)
    }
}

impl<S: Socket> Background<S> {
    /// Binds a socket, which `adopt` hands to the runtime, and makes the first handle.
    pub fn start(
        setup: Setup,
        adopt: impl FnOnce(UdpSocket) -> io::Result<S>,
    ) -> io::Result<(Self, Node)> {
        let (pump, node) = Pump::start(setup, adopt)?;
        let shared = Arc::new(Shared::new(node, pump.local_addr(), pump.clock()));
        let stop_on_drop = StopOnDrop { shared: shared.clone(), failure: None };
        Ok((Self { pump, stop_on_drop, ready: Vec::new() }, Node::new(shared)))
    }

    /// The runtime's socket.
    pub fn socket(&mut self) -> &mut S {
        self.pump.socket()
    }

    /// Gives up, with an error for [`Node::close`] to return.
    pub fn fail(&mut self, error: io::Error) -> Next {
        self.stop_on_drop.failure = Some(error);
        Next::Stop
    }

    /// Takes a turn. `adopt` is for the new socket, if a handle has asked for one.
    pub fn turn(&mut self, waker: &Waker, adopt: impl FnOnce(UdpSocket) -> io::Result<S>) -> Next {
        match self.try_turn(waker, adopt) {
            Ok(next) => next,
            Err(error) => self.fail(error),
        }
    }

    fn try_turn(
        &mut self,
        waker: &Waker,
        adopt: impl FnOnce(UdpSocket) -> io::Result<S>,
    ) -> io::Result<Next> {
        let mut shared = &*self.stop_on_drop.shared;
        let mut state = shared.lock();
        state.driver_waker = None;
        if let Some(socket) = state.rebound_socket.take() {
            self.pump.replace_socket(socket, adopt)?;
            state.node.set_local_addr(shared.clock.now(), self.pump.local_addr());
        }
        drop(state);
        let turn = self.pump.turn(&mut shared, BUDGET)?;

        let mut guard = shared.lock();
        let state = &mut *guard;
        for unread in state.memberships.values().filter(|joined| !joined.is_read) {
            while state.node.poll_channel_event(unread.channel).is_some() {}
        }
        state.collect_answers();
        state.take_ready(&mut self.ready);
        // The lock was free after the pump's last send, so a handle may have queued more.
        let has_more = turn == Turn::Done && state.node.wants_to_transmit();
        let is_closed = matches!(state.phase, Phase::Closing) && !state.node.is_closing();
        // What is left to send after closing is a courtesy, so a blocked socket is not waited for.
        let next = if is_closed && !has_more {
            Next::Stop
        } else if state.rebound_socket.is_some() || has_more || turn == Turn::Unfinished {
            Next::Again
        } else {
            state.driver_waker = Some(waker.clone());
            let deadline = self.pump.deadline(&state.node).map(|at| shared.clock.to_std(at));
            Next::Wait { deadline, writable: turn == Turn::Blocked }
        };
        drop(guard);
        for waker in self.ready.drain(..) {
            waker.wake();
        }
        Ok(next)
    }
}

impl Drop for StopOnDrop {
    fn drop(&mut self) {
        let mut state = self.shared.lock();
        let mut failure = self.failure.take();
        if failure.is_none() && state.is_running() {
            failure =
                Some(io::Error::other("the node's driver was dropped before it had finished"));
        }
        debug!(?failure, "the node has stopped");
        state.phase = Phase::Stopped(failure.map(Arc::new));
        state.memberships.clear();
        let mut ready = Vec::new();
        state.take_ready(&mut ready);
        drop(state);
        for waker in ready {
            waker.wake();
        }
    }
}

impl<S> fmt::Debug for Background<S> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Background").field(&self.pump).finish()
    }
}
