//! What a shell may ask of an application.

use super::access::Access;
use crate::{ChannelId, Event, Instant};

/// An application's state machine.
///
/// Whoever runs it gives it the events of its channels, and calls `advance` after that, after any other
/// call, and at the time that `advance` last returned.
pub trait App {
    /// What the application tells its user.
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
