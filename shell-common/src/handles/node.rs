//! The handle to a running node.

use std::{fmt, io, net::SocketAddr, sync::Arc};

use futures_lite::future::block_on;
use relaygrid_core::{ChannelSpec, JoinError, LinkStats, NatStatus, PeerId, Stats};

use super::{
    channel::Channel,
    events::Events,
    ring::Ring,
    shared::{Phase, Shared, Stay, Until},
};
use crate::io::setup;

/// A handle to a running node. Clones are cheap.
///
/// The node stops when it is closed, or when every handle to it and to its channels is gone.
#[derive(Clone)]
pub struct Node(Arc<Owner>);

struct Owner(Arc<Shared>);

impl Owner {
    fn begin_closing(&self) {
        self.0.command(|state| {
            if matches!(state.phase, Phase::Running) {
                state.phase = Phase::Closing;
                state.stays.clear();
                state.node.close(self.0.clock.now());
            }
        });
    }
}

impl Drop for Owner {
    fn drop(&mut self) {
        self.begin_closing();
    }
}

impl Node {
    pub(crate) fn new(shared: Arc<Shared>) -> Self {
        Self(Arc::new(Owner(shared)))
    }

    pub(crate) fn shared(&self) -> &Shared {
        &self.0.0
    }

    /// This node's id.
    pub fn peer_id(&self) -> PeerId {
        self.shared().lock().node.peer_id()
    }

    /// Signs something for an application, which [`PeerId::verify`] checks. A signature holds only for its `purpose`.
    pub fn sign(&self, purpose: &str, message: &[u8]) -> [u8; 64] {
        self.shared().lock().node.sign(purpose, message)
    }

    /// The address that the node listens on.
    pub fn local_addr(&self) -> SocketAddr {
        self.shared().lock().local_addr
    }

    /// The node's counters.
    pub fn stats(&self) -> Stats {
        self.shared().lock().node.stats()
    }

    /// What the node knows of its NAT.
    pub fn nat(&self) -> NatStatus {
        self.shared().lock().node.nat().clone()
    }

    /// Waits until that differs from `known`. It returns `None` if the node stops first.
    pub async fn nat_change(&self, known: &NatStatus) -> Option<NatStatus> {
        let until = Until::NatDiffers(Arc::new(known.clone()));
        self.shared()
            .when(until, |state| Some(state.node.nat()).filter(|&it| it != known).cloned())
            .await
    }

    /// [`nat_change`](Self::nat_change), for code that is not async.
    pub fn nat_change_blocking(&self, known: &NatStatus) -> Option<NatStatus> {
        block_on(self.nat_change(known))
    }

    /// The handle for names, keys and lists of peers.
    pub fn ring(&self) -> Ring {
        Ring(self.clone())
    }

    /// The state of each open link.
    pub fn link_stats(&self) -> Vec<LinkStats> {
        self.shared().lock().node.link_stats()
    }

    /// Starts to join a channel, or founds it. It can be published to at once.
    pub fn join(&self, spec: ChannelSpec) -> Result<(Channel, Events), JoinError> {
        let id = spec.id();
        let ticket = self.shared().command(|state| {
            if !matches!(state.phase, Phase::Running) {
                return Err(JoinError::Stopped);
            }
            let channel = state.node.join(self.shared().clock.now(), spec)?;
            let ticket = state.new_id();
            state.stays.insert(ticket, Stay { channel, is_read: true });
            Ok(ticket)
        })?;
        let channel = Channel::new(self.clone(), id, ticket);
        Ok((channel.clone(), Events::new(channel)))
    }

    /// Moves the node to a new address, keeping its links and channels, and returns that address.
    pub fn rebind(&self, addr: SocketAddr) -> io::Result<SocketAddr> {
        let socket = setup::bind(addr)?;
        let addr = socket.local_addr()?;
        self.shared().command(|state| {
            if !matches!(state.phase, Phase::Running) {
                return Err(io::Error::new(io::ErrorKind::NotConnected, "the node has stopped"));
            }
            (state.local_addr, state.next_socket) = (addr, Some(socket));
            Ok(addr)
        })
    }

    /// Leaves every channel at once, waits up to a second for the neighbours to confirm that, and
    /// frees the port. Unread events are discarded, and messages that are not yet handed on may be
    /// lost, so [leave](Channel::leave) the channels first.
    ///
    /// If the node had already stopped because of a failure, this returns the cause.
    pub async fn close(&self) -> io::Result<()> {
        self.0.begin_closing();
        let outcome = self.shared().when(Until::Stopped, |state| match &state.phase {
            Phase::Stopped(Some(error)) => Err(io::Error::new(error.kind(), error.clone())),
            _ => Ok(()),
        });
        outcome.await
    }

    /// [`close`](Self::close), for code that is not async.
    pub fn close_blocking(&self) -> io::Result<()> {
        block_on(self.close())
    }
}

impl fmt::Debug for Node {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (peer_id, local_addr) = (self.peer_id(), self.local_addr());
        f.debug_struct("Node").field("peer_id", &peer_id).field("local_addr", &local_addr).finish()
    }
}
