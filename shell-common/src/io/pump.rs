//! One turn of a driver: datagrams in, timers, datagrams out, each within a budget.

use std::{
    fmt, io,
    net::{SocketAddr, UdpSocket},
    time::Duration,
};

use relaygrid_core::{Instant, Node, Transmit};

use super::{
    clock::{Clock, wall_time},
    extra_sockets::Extras,
    setup::{self, Setup, interfaces},
    udp::{Socket, Udp},
};

/// How often a node that is awake anyway is told the machine's addresses.
const INTERFACE_INTERVAL: Duration = Duration::from_secs(5);
/// How far the node's time of day may drift before it is set again.
const CLOCK_SLACK: Duration = Duration::from_millis(20);

/// How a turn reaches the node. A shared one is unlocked during system calls.
pub trait Access {
    fn with<T>(&mut self, call: impl FnOnce(&mut Node) -> T) -> T;
}

impl Access for Node {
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

/// Moves datagrams between a socket and a node.
pub struct Pump<S> {
    udp: Udp<S>,
    extras: Extras,
    next_interfaces: Instant,
    clock: Clock,
    buffer: Vec<u8>,
    /// A batch in `buffer` that the socket has not taken whole, and how much it has taken.
    parked: Option<(Transmit, usize)>,
}

impl<S: Socket> Pump<S> {
    /// Binds a socket, which `adopt` hands to the runtime, and makes its node.
    pub fn start(
        setup: Setup,
        adopt: impl FnOnce(UdpSocket) -> io::Result<S>,
    ) -> io::Result<(Self, Node)> {
        let (node, socket, clock) = setup.build()?;
        let (extras, next_interfaces) = (Extras::default(), clock.now() + INTERFACE_INTERVAL);
        Ok((
            Self {
                udp: Udp::new(socket, adopt)?,
                extras,
                next_interfaces,
                clock,
                buffer: Vec::new(),
                parked: None,
            },
            node,
        ))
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
        (self.udp, self.parked) = (Udp::new(socket, adopt)?, None);
        self.next_interfaces = Instant::ZERO;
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
        node.poll_timeout().into_iter().chain(self.extras.deadline()).min()
    }

    /// Reads up to `budget` batches, and sends up to eight times as many, since one in may be one
    /// out to each neighbour.
    pub fn turn(&mut self, node: &mut impl Access, budget: usize) -> io::Result<Turn> {
        let mut drained = false;
        for _ in 0..budget {
            let (batch, is_drained) = self.udp.receive()?;
            let now = self.clock.now();
            node.with(|node| {
                batch.for_each(|(route, bytes)| node.handle_datagram(now, route, bytes))
            });
            drained = is_drained;
            if drained {
                break;
            }
        }
        let now = self.clock.now();
        if self.next_interfaces <= now {
            self.next_interfaces = now + INTERFACE_INTERVAL;
            interfaces(self.local_addr())
                .into_iter()
                .for_each(|ips| node.with(|node| node.set_interfaces(now, ips)));
        }
        node.with(|node| {
            self.extras.poll(now, node);
            let wall = wall_time();
            if node.wall_time(now).abs_diff(wall) > CLOCK_SLACK {
                node.set_wall_time(now, wall);
            }
            if node.poll_timeout().is_some_and(|at| at <= now) {
                node.handle_timeout(now);
            }
        });
        let sent = self.send(node, 8 * budget);
        Ok(if drained { sent } else { Turn::Unfinished })
    }

    /// Sends up to `budget` batches.
    pub fn send(&mut self, node: &mut impl Access, budget: usize) -> Turn {
        for _ in 0..budget {
            let next = self.parked.take().or_else(|| {
                let (now, segments) = (self.clock.now(), self.udp.max_segments());
                Some((node.with(|node| node.poll_transmit(now, segments, &mut self.buffer))?, 0))
            });
            let Some((transmit, sent)) = next else { return Turn::Done };
            if let Some(id) = transmit.route.socket() {
                self.extras.send(
                    id,
                    self.udp.local_addr.ip(),
                    transmit.route.remote(),
                    &self.buffer,
                );
                continue;
            }
            let sent = sent + self.udp.send(&transmit, &self.buffer[sent..]);
            if sent < self.buffer.len() {
                self.parked = Some((transmit, sent));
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
