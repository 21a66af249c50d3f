//! A node's calls to ask a directory, and to be one.

use futures_lite::future::block_on;
use relaygrid_core::{
    Contact,
    directory::{Answer, Directory, DirectoryError, Request, RequestId, Unsaved},
};

use super::{
    node::Node,
    shared::{Phase, Shared, Until},
};

/// Frees the place that was kept for an answer.
struct Claim<'a>(&'a Shared, RequestId);

impl Drop for Claim<'_> {
    fn drop(&mut self) {
        self.0.lock().replies.remove(&self.1);
    }
}

impl Node {
    /// Sends a request to a directory, and waits for its answer. A change is made even if this is dropped.
    ///
    /// The tokio shell's own page has an example.
    pub async fn ask_directory(
        &self,
        directory: Contact,
        request: Request,
    ) -> Result<Answer, DirectoryError> {
        let shared = self.shared();
        let id = shared.command(|state| {
            if !matches!(state.phase, Phase::Running) {
                return Err(DirectoryError::Stopped);
            }
            let id = state.node.ask_directory(shared.clock.now(), directory, request)?;
            state.replies.insert(id, None);
            Ok(id)
        })?;
        let _claim = Claim(shared, id);
        let answer = shared.when(Until::Replied(id), |state| state.replies.remove(&id).flatten());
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
        self.shared().command(|state| state.node.serve_directory(directory));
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
        self.shared().command(|state| state.node.confirm_saved(self.shared().clock.now(), saved));
    }
}
