//! The handle to a running node.

use std::{fmt, io, net::SocketAddr, sync::Arc};

use futures_lite::future::block_on;
use relaygrid_core::{
    ChannelSpec, Contact, JoinError, LinkStats, NatStatus, PeerId, Stats,
    directory::{Answer, Directory, DirectoryError, Request, RequestId, Unsaved},
};

use super::{
    channel::Channel,
    events::Events,
    owner::Owner,
    ring::Ring,
    shared::{Membership, Phase, Shared, Until},
};
use crate::io::setup;

/// A handle to a running node. Clones are cheap.
///
/// The node stops when it is closed, or when every handle to it and to its channels is gone.
#[derive(Clone)]
pub struct Node(Arc<Owner>);

/// Frees the place that was kept for a directory's answer, even if the wait is cancelled.
struct AnswerPlace<'a> {
    shared: &'a Shared,
    request: RequestId,
}

impl Drop for AnswerPlace<'_> {
    fn drop(&mut self) {
        self.shared.lock().directory_answers.remove(&self.request);
    }
}

impl Node {
    pub(crate) fn new(shared: Arc<Shared>) -> Self {
        Self(Arc::new(Owner { shared }))
    }

    pub(crate) fn shared(&self) -> &Shared {
        &self.0.shared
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

    /// Waits until [`nat`](Self::nat) differs from `known`. It returns `None` if the node stops first.
    pub async fn nat_change(&self, known: &NatStatus) -> Option<NatStatus> {
        let until = Until::NatDiffers(Arc::new(known.clone()));
        let changed = self.shared().when(until, |state| {
            let nat = state.node.nat();
            if nat == known { None } else { Some(nat.clone()) }
        });
        changed.await
    }

    /// [`nat_change`](Self::nat_change), for code that is not async.
    pub fn nat_change_blocking(&self, known: &NatStatus) -> Option<NatStatus> {
        block_on(self.nat_change(known))
    }

    /// The handle for names, keys and lists of peers.
    pub fn ring(&self) -> Ring {
        Ring(self.0.clone())
    }

    /// The state of each open link.
    pub fn link_stats(&self) -> Vec<LinkStats> {
        self.shared().lock().node.link_stats()
    }

    /// Starts to join a channel, or founds it. It can be published to at once.
    pub fn join(&self, spec: ChannelSpec) -> Result<(Channel, Events), JoinError> {
        let id = spec.id();
        let membership = self.shared().call_and_wake(|state| {
            if !state.is_running() {
                return Err(JoinError::Stopped);
            }
            let channel = state.node.join(self.shared().clock.now(), spec)?;
            let membership = state.new_id();
            state.memberships.insert(membership, Membership { channel, is_read: true });
            Ok(membership)
        })?;
        let channel = Channel::new(self.0.clone(), id, membership);
        Ok((channel.clone(), Events::new(channel)))
    }

    /// Moves the node to a new address, keeping its links and channels, and returns that address.
    pub fn rebind(&self, addr: SocketAddr) -> io::Result<SocketAddr> {
        let socket = setup::bind(addr)?;
        let addr = socket.local_addr()?;
        self.shared().call_and_wake(|state| {
            if !state.is_running() {
                return Err(io::Error::new(io::ErrorKind::NotConnected, "the node has stopped"));
            }
            state.local_addr = addr;
            state.rebound_socket = Some(socket);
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

    /// Sends a request to a directory, and waits for its answer. A change is made even if this is dropped.
    ///
    /// The tokio shell's own page has an example.
    pub async fn ask_directory(
        &self,
        directory: Contact,
        request: Request,
    ) -> Result<Answer, DirectoryError> {
        let shared = self.shared();
        let id = shared.call_and_wake(|state| {
            if !state.is_running() {
                return Err(DirectoryError::Stopped);
            }
            let id = state.node.ask_directory(shared.clock.now(), directory, request)?;
            state.directory_answers.insert(id, None);
            Ok(id)
        })?;
        let _place = AnswerPlace { shared, request: id };
        let answer = shared.when(Until::DirectoryAnswered(id), |state| {
            state.directory_answers.remove(&id).flatten()
        });
        answer.await.unwrap_or(Err(DirectoryError::Stopped))
    }

    /// [`ask_directory`](Self::ask_directory), for code that is not async.
    pub fn ask_directory_blocking(
        &self,
        directory: Contact,
        request: Request,
    ) -> Result<Answer, DirectoryError> {
        block_on(self.ask_directory(directory, request))
    }

    /// Makes this node a directory, in place of any that it was. Start it with
    /// [`Config::directory`](relaygrid_core::Config::directory).
    pub fn serve_directory(&self, directory: Directory) {
        self.shared().call_and_wake(|state| state.node.serve_directory(directory));
    }

    /// Looks at the directory that this node serves, if it does. The node stands still meanwhile.
    pub fn view_directory<T>(&self, view: impl FnOnce(&Directory) -> T) -> Option<T> {
        self.shared().lock().node.directory().map(view)
    }

    /// Waits for what a [restored](Directory::restore) directory has to save, or returns `None` when the node
    /// stops. Save each batch before taking the next.
    pub async fn take_unsaved(&self) -> Option<Unsaved> {
        self.shared().when(Until::Unsaved, |state| state.node.take_unsaved()).await
    }

    /// [`take_unsaved`](Self::take_unsaved), for code that is not async.
    pub fn take_unsaved_blocking(&self) -> Option<Unsaved> {
        block_on(self.take_unsaved())
    }

    /// Says that a batch is safe on the disk, so that those who asked for its changes are answered.
    pub fn confirm_saved(&self, saved: Unsaved) {
        self.shared()
            .call_and_wake(|state| state.node.confirm_saved(self.shared().clock.now(), saved));
    }
}

impl fmt::Debug for Node {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Debug::fmt(&self.0, f)
    }
}
