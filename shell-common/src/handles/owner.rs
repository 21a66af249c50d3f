//! What keeps a node running.

use std::{fmt, sync::Arc};

use tracing::debug;

use super::shared::{Phase, Shared};

/// Closes the node when it is dropped. All handles hold the same one, and the driver holds none.
pub(crate) struct Owner {
    pub shared: Arc<Shared>,
}

impl Owner {
    pub fn begin_closing(&self) {
        self.shared.call_and_wake(|state| {
            if state.is_running() {
                debug!(channels = state.memberships.len(), "closing the node");
                state.phase = Phase::Closing;
                state.memberships.clear();
                state.node.close(self.shared.clock.now());
            }
        });
    }
}

impl Drop for Owner {
    fn drop(&mut self) {
        self.begin_closing();
    }
}

/// Users know the owner only as their `Node`.
impl fmt::Debug for Owner {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let peer_id = self.shared.lock().node.peer_id();
        let local_addr = self.shared.lock().local_addr;
        f.debug_struct("Node").field("peer_id", &peer_id).field("local_addr", &local_addr).finish()
    }
}
