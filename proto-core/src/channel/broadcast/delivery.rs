//! The order in which the application is given events.
//!
//! The rest of a bundle that is being read comes first, then what the checks have found, and then the
//! next bundle, value or gap of whichever stream's turn it is.

use super::{
    clock_check::ClockCheck,
    read_cursor::{Batch, Reading},
    receive::Receiver,
    streams::Streams,
};
use crate::{base::time::Instant, model::event::Event};

#[derive(Default)]
pub struct Delivery {
    /// The rest of the bundle that the application is reading.
    batch: Option<Batch>,
}

impl Delivery {
    /// Whether `poll_event` may have something.
    pub fn has_event(&self, receiver: &Receiver, streams: &Streams) -> bool {
        self.batch.is_some()
            || !receiver.conflicts.is_empty()
            || receiver.refused.unreported.is_some()
            || receiver.clock_check.has_event()
            || streams.is_readable()
    }

    /// The next message of the bundle that is being read.
    pub fn poll_batch(&mut self, clock_check: &ClockCheck) -> Option<Event> {
        let batch = self.batch.as_mut()?;
        let message = batch.next();
        if batch.is_empty() {
            self.batch = None;
        }
        let mut event = Event::Message(message?);
        clock_check.unstamp(&mut event);
        Some(event)
    }

    pub fn poll_event(
        &mut self,
        now: Instant,
        receiver: &mut Receiver,
        streams: &mut Streams,
    ) -> Option<Event> {
        if let Some(message) = self.poll_batch(&receiver.clock_check) {
            return Some(message);
        }
        if let Some(peer) = receiver.conflicts.pop_first() {
            return Some(Event::Conflict(peer));
        }
        if let Some(peer) = receiver.refused.unreported.take() {
            return Some(Event::OriginRefused(peer));
        }
        if let Some(clock_apart) = receiver.clock_check.poll_event() {
            return Some(clock_apart);
        }
        match streams.read(now)? {
            Reading::One(mut event) => {
                receiver.clock_check.unstamp(&mut event);
                Some(event)
            }
            Reading::Many(batch) => {
                self.batch = Some(batch);
                self.poll_batch(&receiver.clock_check)
            }
        }
    }
}
