//! Whom we have greeted with `Hello` and not yet heard from. Other answers are not believed.

use alloc::collections::VecDeque;

use super::action::Target;
use crate::link::Remote;

/// More than a sweep of every portal and a round of probes.
const MAX_GREETINGS: usize = 256;

#[derive(Default)]
pub struct Greetings {
    /// The newest first.
    unanswered: VecDeque<Target>,
}

impl Greetings {
    pub fn add(&mut self, to: Target) {
        self.unanswered.retain(|&other| other != to);
        self.unanswered.truncate(MAX_GREETINGS - 1);
        self.unanswered.push_front(to);
    }

    /// Removes the greeting that an answer from `from` is to. Returns whether there was one.
    pub fn take(&mut self, from: Remote) -> bool {
        let is_answered = |target: &Target| match *target {
            Target::Contact(contact) => contact.peer == from.peer(),
            Target::Address(addr) => from.addr == Some(addr),
            Target::Link(_) => false,
        };
        let Some(place) = self.unanswered.iter().position(is_answered) else { return false };
        self.unanswered.remove(place);
        true
    }
}
