//! The times under which one stream is listed in the [indexes](super::stream_indexes).

use crate::base::time::Instant;

/// Each stream keeps its own, so that only those that a change has moved cost a look-up.
#[derive(Clone, Copy, Default)]
pub struct IndexedTimes {
    pub deadline: Option<Instant>,
    pub oldest: Option<Instant>,
    pub oldest_unread: Option<Instant>,
}
