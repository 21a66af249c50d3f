//! A node on the caller's thread.

use std::{io, net::SocketAddr, time::Duration};

use mio::{Interest, Registry, Token, event::Source};
use relaygrid_core::{
    Bytes, ChannelId, ChannelSpec, Charter, Contact, Delivery, Event, GuardError, Identity,
    JoinError, Node, PeerId, PublishError, RangeError, RingAccess, RingEvent, Terms,
    apps::NodeAccess,
    directory::{Answer, Directory, DirectoryError, Request, RequestId, Unsaved},
};
use relaygrid_shell::{Pump, Turn, api::Setup};

use crate::socket::Socket;

/// How long a plain poll may work: half a frame at 60 Hz.
const TIME_BUDGET: Duration = Duration::from_millis(8);
/// Batches read between two looks at the clock. Each is followed by the sends that it causes.
const BATCHES_PER_TURN: usize = 16;

/// A node that runs only inside [`poll`](Self::poll), which never blocks.
///
/// ```
/// use relaygrid_mio::{ChannelSpec, Driver, Event, Setup};
///
/// let mut driver = Driver::bind(Setup::default().listen("127.0.0.1:0".parse()?))?;
/// let game = driver.join(ChannelSpec::new("my-game", "match-1"))?;
/// for frame in 0..3u8 {
///     driver.publish_latest(game, vec![frame])?;
///     driver.poll()?;
///     while let Some((_, event)) = driver.poll_event() {
///         if let Event::Latest(position) = event {
///             println!("{:.8} is at {:?}", position.origin, position.payload);
///         }
///     }
/// }
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
///
/// To sleep between polls, register it in a `mio::Poll` as readable and writable, and wait no
/// longer than [`timeout`](Self::timeout).
///
/// Dropping it says goodbye once and leaves at once. To lose nothing, first poll until
/// no message is [`pending`](Self::pending).
#[derive(Debug)]
pub struct Driver {
    node: Node,
    pump: Pump<Socket>,
    last_turn: Turn,
}

impl Driver {
    /// Binds a socket and makes its node.
    pub fn bind(setup: Setup) -> io::Result<Self> {
        let (pump, node) = Pump::start(setup, Socket::adopt)?;
        Ok(Self { node, pump, last_turn: Turn::Done })
    }

    /// This node's id.
    pub fn peer_id(&self) -> PeerId {
        self.node.peer_id()
    }

    /// The address that the node listens on.
    pub fn local_addr(&self) -> SocketAddr {
        self.pump.local_addr()
    }

    /// The node, for its NAT, statuses, neighbours and counters.
    pub fn node(&self) -> &Node {
        &self.node
    }

    /// Receives what has come, does what is due, and sends what there is to send. It stops after
    /// about 8 ms, so that a flood cannot hold a frame; [`has_more`](Self::has_more) then says so.
    ///
    /// It fails only if the socket is broken for good.
    pub fn poll(&mut self) -> io::Result<()> {
        self.poll_for(TIME_BUDGET)
    }

    /// As [`poll`](Self::poll), with another limit on the time. It does some work even with none,
    /// and returns as soon as there is no more.
    pub fn poll_for(&mut self, budget: Duration) -> io::Result<()> {
        let started = self.pump.clock().now();
        loop {
            self.last_turn = self.pump.turn(&mut self.node, BATCHES_PER_TURN)?;
            if !self.has_more() || self.pump.clock().now() - started >= budget {
                return Ok(());
            }
        }
    }

    /// Whether the last poll ran out of time. If that happens frame after frame, the node is falling
    /// behind: poll more often, or for longer.
    pub fn has_more(&self) -> bool {
        self.last_turn == Turn::Unfinished
    }

    /// How long until `poll` is due, unless the socket is ready sooner. Ask just before sleeping,
    /// since every other call may shorten it.
    pub fn timeout(&self) -> Option<Duration> {
        match self.last_turn {
            Turn::Unfinished => Some(Duration::ZERO),
            Turn::Done if self.node.wants_to_transmit() => Some(Duration::ZERO),
            _ => self.pump.deadline(&self.node).map(|deadline| deadline - self.pump.clock().now()),
        }
    }

    /// The next event of any channel. See [`Node::poll_event`].
    pub fn poll_event(&mut self) -> Option<(ChannelId, Event)> {
        self.node.poll_event()
    }

    /// The next event of one channel.
    pub fn poll_channel_event(&mut self, channel: ChannelId) -> Option<Event> {
        self.node.poll_channel_event(channel)
    }

    /// Starts to join a channel, or founds it. It can be published to at once.
    pub fn join(&mut self, spec: ChannelSpec) -> Result<ChannelId, JoinError> {
        self.node.join(self.pump.clock().now(), spec)
    }

    /// Leaves a channel at once. Messages that are [pending](Self::pending) may be lost.
    pub fn leave(&mut self, channel: ChannelId) {
        self.node.leave(self.pump.clock().now(), channel);
    }

    /// Queues a message for the next `poll`. See [`Node::publish`].
    pub fn publish(
        &mut self,
        channel: ChannelId,
        payload: impl Into<Bytes>,
    ) -> Result<u64, PublishError> {
        self.node.at(self.pump.clock().now()).publish(channel, payload)
    }

    /// Replaces this member's latest value. See [`Node::publish_latest`].
    pub fn publish_latest(
        &mut self,
        channel: ChannelId,
        payload: impl Into<Bytes>,
    ) -> Result<(), PublishError> {
        self.node.at(self.pump.clock().now()).publish_latest(channel, payload)
    }

    /// The node, to make or to call an [`App`](crate::apps::App), which must be given the events of its channels.
    pub fn access(&mut self) -> NodeAccess<'_> {
        NodeAccess::new(&mut self.node, self.pump.clock().now())
    }

    /// The calls for the ring, whose answers come from `poll_ring_event`.
    pub fn ring(&mut self) -> RingAccess<'_> {
        self.node.ring(self.pump.clock().now())
    }

    /// The next answer from the ring.
    pub fn poll_ring_event(&mut self) -> Option<RingEvent> {
        self.node.poll_ring_event()
    }

    /// The next payload that was sent to a list with this node on it.
    pub fn poll_delivery(&mut self) -> Option<Delivery> {
        self.node.poll_delivery()
    }

    /// Sends a request to a directory. See [`Node::ask_directory`].
    pub fn ask_directory(
        &mut self,
        directory: Contact,
        request: Request,
    ) -> Result<RequestId, DirectoryError> {
        self.node.ask_directory(self.pump.clock().now(), directory, request)
    }

    /// The next answer from a directory.
    pub fn poll_directory_answer(&mut self) -> Option<(RequestId, Result<Answer, DirectoryError>)> {
        self.node.poll_directory_answer()
    }

    /// Makes this node a directory. See [`Node::serve_directory`].
    pub fn serve_directory(&mut self, directory: Directory) {
        self.node.serve_directory(directory);
    }

    /// What the directory has yet to save. See [`Node::take_unsaved`].
    pub fn take_unsaved(&mut self) -> Option<Unsaved> {
        self.node.take_unsaved()
    }

    /// Says that a batch is safe on the disk.
    pub fn confirm_saved(&mut self, saved: Unsaved) {
        self.node.confirm_saved(self.pump.clock().now(), saved);
    }

    /// Queues a message for one neighbour. See [`Node::send_to`].
    pub fn send_to(
        &mut self,
        channel: ChannelId,
        neighbour: PeerId,
        payload: impl Into<Bytes>,
    ) -> Result<(), PublishError> {
        self.node.send_to(channel, neighbour, payload)
    }

    /// Signs and spreads the next version of the charter. See [`Node::amend`].
    pub fn amend(
        &mut self,
        channel: ChannelId,
        owner: &Identity,
        terms: Terms,
    ) -> Result<Charter, GuardError> {
        self.node.amend(self.pump.clock().now(), channel, owner, terms)
    }

    /// Has a spectator ask for the floor.
    pub fn ask_for_floor(&mut self, channel: ChannelId) -> Result<(), GuardError> {
        self.node.ask_for_floor(self.pump.clock().now(), channel)
    }

    /// Lets a spectator publish so many messages. See [`Node::grant_floor`].
    pub fn grant_floor(
        &mut self,
        channel: ChannelId,
        moderator: &Identity,
        peer: PeerId,
        messages: u64,
    ) -> Result<(), GuardError> {
        self.node.grant_floor(self.pump.clock().now(), channel, moderator, peer, messages)
    }

    /// Takes the floor back.
    pub fn revoke_floor(
        &mut self,
        channel: ChannelId,
        moderator: &Identity,
        peer: PeerId,
    ) -> Result<(), GuardError> {
        self.node.revoke_floor(self.pump.clock().now(), channel, moderator, peer)
    }

    /// Raises an alert. See [`Node::accuse`].
    pub fn accuse(
        &mut self,
        channel: ChannelId,
        peer: PeerId,
        note: &str,
    ) -> Result<(), GuardError> {
        self.node.accuse(self.pump.clock().now(), channel, peer, note)
    }

    /// Stops or resumes reporting what `peer` says, which is still forwarded.
    pub fn set_muted(&mut self, channel: ChannelId, peer: PeerId, is_muted: bool) {
        self.node.set_muted(channel, peer, is_muted);
    }

    /// Changes how many neighbours this member keeps.
    pub fn set_degree(&mut self, channel: ChannelId, degree: usize) -> Result<(), RangeError> {
        self.node.set_degree(self.pump.clock().now(), channel, degree)
    }

    /// Leaves every channel, and blocks for up to a second until the neighbours have confirmed it.
    pub fn close(mut self) -> io::Result<()> {
        self.node.close(self.pump.clock().now());
        self.poll()?;
        while self.node.is_closing() {
            // The socket may be registered in the caller's `Poll`, and so cannot be in one of ours.
            std::thread::sleep(Duration::from_millis(1));
            self.poll()?;
        }
        Ok(())
    }

    /// How many of this member's messages are not yet [safely handed on](Event::HandedOn), or `None` once it has left.
    pub fn pending(&self, channel: ChannelId) -> Option<u64> {
        self.node.pending(channel)
    }

    /// Moves the node to a new address, keeping its links and channels, and returns that address.
    /// A driver that was registered in a `mio::Poll` must be registered again.
    pub fn rebind(&mut self, addr: SocketAddr) -> io::Result<SocketAddr> {
        self.pump.rebind(addr, Socket::adopt)?;
        self.node.set_local_addr(self.pump.clock().now(), self.pump.local_addr());
        self.last_turn = Turn::Done;
        Ok(self.local_addr())
    }
}

impl Drop for Driver {
    fn drop(&mut self) {
        self.node.close(self.pump.clock().now());
        self.pump.send(&mut self.node, usize::MAX);
    }
}

impl Source for Driver {
    fn register(
        &mut self,
        registry: &Registry,
        token: Token,
        interests: Interest,
    ) -> io::Result<()> {
        self.pump.socket().0.register(registry, token, interests)
    }

    fn reregister(
        &mut self,
        registry: &Registry,
        token: Token,
        interests: Interest,
    ) -> io::Result<()> {
        self.pump.socket().0.reregister(registry, token, interests)
    }

    fn deregister(&mut self, registry: &Registry) -> io::Result<()> {
        self.pump.socket().0.deregister(registry)
    }
}
