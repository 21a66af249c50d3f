//! Applications that are built on the public API alone: [`files`], [`feeds`] and [`auctions`], each behind
//! the feature of that name.
//!
//! An [`App`] is a state machine with no I/O. It joins its channels and sends through an [`Access`], which
//! every shell provides. Its messages begin with the byte 0xff, so it can share a channel with text.

mod access;
#[cfg(feature = "auctions")]
pub mod auctions;
#[cfg(feature = "feeds")]
pub mod feeds;
#[cfg(feature = "files")]
pub mod files;
#[cfg(any(feature = "auctions", feature = "feeds", feature = "files"))]
mod format;
#[cfg(all(feature = "auctions", feature = "feeds"))]
pub mod listings;

pub use self::access::{Access, NodeAccess};
use crate::{ChannelId, Event, Instant};

/// An application's state machine.
///
/// Whoever runs it gives it the events of its channels, and calls `advance` after that, after any other
/// call, and at the time that `advance` last returned.
pub trait App {
    /// What it tells its user.
    type Event;

    /// Takes an event. It hands back those that its user may want too, such as statuses and others' messages.
    fn handle(
        &mut self,
        node: &mut dyn Access,
        channel: ChannelId,
        event: Event,
    ) -> Option<Output<Self::Event>>;

    /// Does a bounded share of what is due, and says when to come back.
    fn advance(&mut self, node: &mut dyn Access) -> Option<Instant>;

    /// The next change in its state.
    fn poll_event(&mut self) -> Option<Self::Event>;

    /// Sends its last words, before its channels are left.
    fn finish(&mut self, node: &mut dyn Access) {
        self.advance(node);
    }
}

/// What comes out of a running [`App`].
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Output<E> {
    /// One of its own events.
    App(E),
    /// An event of a channel, which it handed back.
    Channel(ChannelId, Event),
}
