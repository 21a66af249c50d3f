//! One turn of a driver: datagrams in, timers, datagrams out, each within a budget.

use std::{
    fmt, io,
    net::{SocketAddr, UdpSocket},
    time::Duration,
};

use relaygrid_core::{Instant, Node, Transmit};
use tracing::debug;

use super::{
    clock::{Clock, wall_time},
    extra_sockets::ExtraSockets,
    setup::{self, Setup, Started, interfaces},
    udp::{Received, Socket, Udp},
};

/// How often a node that is awake anyway is told the machine's addresses.
const INTERFACE_INTERVAL: Duration = Duration::from_secs(5);
/// How far the node's time of day may drift before it is set again.
const CLOCK_SLACK: Duration = Duration::from_millis(20);
/// Batches sent for each that may be read, since one in may be one out to each neighbour.
const SENDS_PER_RECEIVE: usize = 8;

/// How a turn reaches the node. A shared one is unlocked during system calls.
pub trait WithNode {
    fn with<T>(&mut self, call: impl FnOnce(&mut Node) -> T) -> T;
}

impl WithNode for Node {
    fn with<T>(&mut self, call: impl FnOnce(&mut Node) -> T) -> T {
        call(self)
    }
}

/// How a turn ended.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Turn {
    /// There is nothing more to read or send.
    Done,
    /// The budget ran out. The socket may not signal again for what is left.
    Unfinished,
    /// There is nothing more to read, and the socket will take no more for now.
    Blocked,
}

/// A batch of datagrams in the pump's buffer.
struct Outgoing {
    transmit: Transmit,
    /// How many of its bytes the socket has taken.
    sent: usize,
}

/// Moves datagrams between a socket and a node.
pub struct Pump<S> {
    udp: Udp<S>,
    extra_sockets: ExtraSockets,
    /// When the node is next told the machine's addresses.
    interfaces_due: Instant,
    clock: Clock,
    buffer: Vec<u8>,
    /// A batch in `buffer` that the socket has not taken whole.
    parked: Option<Outgoing>,
}

impl<S: Socket> Pump<S> {
    /// Binds a socket, which `adopt` hands to the runtime, and makes its node.
    pub fn start(
        setup: Setup,
        adopt: impl FnOnce(UdpSocket) -> io::Result<S>,
    ) -> io::Result<(Self, Node)> {
        let Started { node, socket, clock } = setup.build()?;
        let interfaces_due = clock.now() + INTERFACE_INTERVAL;
        let udp = Udp::new(socket, adopt)?;
        debug!(addr = %udp.local_addr, "listening");
        let pump = Self {
            udp,
            extra_sockets: ExtraSockets::default(),
            interfaces_due,
            clock,
            buffer: Vec::new(),
            parked: None,
        };
        Ok((pump, node))
    }

    /// Moves to a new socket at `addr`. If that fails, the old one stays.
    pub fn rebind(
        &mut self,
        addr: SocketAddr,
        adopt: impl FnOnce(UdpSocket) -> io::Result<S>,
    ) -> io::Result<()> {
        self.replace_socket(setup::bind(addr)?, adopt)
    }

    pub(crate) fn replace_socket(
        &mut self,
        socket: UdpSocket,
        adopt: impl FnOnce(UdpSocket) -> io::Result<S>,
    ) -> io::Result<()> {
        self.udp = Udp::new(socket, adopt)?;
        debug!(addr = %self.udp.local_addr, "moved to a new socket");
        self.parked = None;
        self.interfaces_due = Instant::ZERO;
        Ok(())
    }

    /// The runtime's socket.
    pub fn socket(&mut self) -> &mut S {
        &mut self.udp.socket
    }

    /// The socket's address.
    pub fn local_addr(&self) -> SocketAddr {
        self.udp.local_addr
    }

    /// The node's clock.
    pub fn clock(&self) -> Clock {
        self.clock
    }

    /// When the next turn is due.
    pub fn deadline(&self, node: &Node) -> Option<Instant> {
        node.poll_timeout().into_iter().chain(self.extra_sockets.deadline()).min()
    }

    /// Reads up to `budget` batches, and sends up to eight times as many, since one in may be one
    /// out to each neighbour.
    pub fn turn(&mut self, node: &mut impl WithNode, budget: usize) -> io::Result<Turn> {
        let is_drained = self.receive(node, budget)?;
        let now = self.clock.now();
        if self.interfaces_due <= now {
            self.interfaces_due = now + INTERFACE_INTERVAL;
            if let Some(ips) = interfaces(self.local_addr()) {
                node.with(|node| node.set_interfaces(now, ips));
            }
        }
        node.with(|node| {
            self.extra_sockets.poll(now, node);
            let wall = wall_time();
            if node.wall_time(now).abs_diff(wall) > CLOCK_SLACK {
                node.set_wall_time(now, wall);
            }
            if node.poll_timeout().is_some_and(|at| at <= now) {
                node.handle_timeout(now);
            }
        });
        let sent = self.send(node, SENDS_PER_RECEIVE * budget);
        Ok(if is_drained { sent } else { Turn::Unfinished })
    }

    /// Reads up to `budget` batches. Returns whether the socket has no more.
    fn receive(&mut self, node: &mut impl WithNode, budget: usize) -> io::Result<bool> {
        for _ in 0..budget {
            let Received { datagrams, is_drained } = self.udp.receive()?;
            let now = self.clock.now();
            node.with(|node| {
                for (route, bytes) in datagrams {
                    node.handle_datagram(now, route, bytes);
                }
            });
            if is_drained {
                return Ok(true);
            }
        }
        Ok(false)
    }

    /// The parked batch, or else the node's next.
    fn next_outgoing(&mut self, node: &mut impl WithNode) -> Option<Outgoing> {
        if let Some(parked) = self.parked.take() {
            return Some(parked);
        }
        let now = self.clock.now();
        let segments = self.udp.max_segments();
        let transmit = node.with(|node| node.poll_transmit(now, segments, &mut self.buffer))?;
        Some(Outgoing { transmit, sent: 0 })
    }

    /// Sends up to `budget` batches.
    pub fn send(&mut self, node: &mut impl WithNode, budget: usize) -> Turn {
        for _ in 0..budget {
            let Some(Outgoing { transmit, sent }) = self.next_outgoing(node) else {
                return Turn::Done;
            };
            if let Some(id) = transmit.route.socket() {
                self.extra_sockets.send(
                    id,
                    self.udp.local_addr.ip(),
                    transmit.route.remote(),
                    &self.buffer,
                );
                continue;
            }
            let sent = sent + self.udp.send(&transmit, &self.buffer[sent..]);
            if sent < self.buffer.len() {
                self.parked = Some(Outgoing { transmit, sent });
                return Turn::Blocked;
            }
        }
        Turn::Unfinished
    }
}

impl<S> fmt::Debug for Pump<S> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Pump").field("local_addr", &self.udp.local_addr).finish_non_exhaustive()
    }
}
