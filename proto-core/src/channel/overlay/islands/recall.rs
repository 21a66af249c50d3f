//! Calling the neighbours that have lately fallen silent.
//!
//! Most such silences are a line that is down for some seconds, and a dial is then under way when the
//! line comes back.

use core::time::Duration;

use rand::seq::IteratorRandom;
use tracing::debug;

use crate::{base::time::Instant, channel::overlay::view::View};

/// By default that is one every 2 s, and a dial lasts 5 s.
const RECALLS_PER_UPKEEP: u32 = 10;

pub struct Recall {
    interval: Duration,
    /// `None` while there is nobody to call.
    next_at: Option<Instant>,
}

impl Recall {
    pub fn new(upkeep_interval: Duration) -> Self {
        Self { interval: upkeep_interval / RECALLS_PER_UPKEEP, next_at: None }
    }

    pub fn on_neighbour_failed(&mut self, now: Instant) {
        self.next_at.get_or_insert(now + self.interval);
    }

    pub fn deadline(&self) -> Option<Instant> {
        self.next_at
    }

    /// Calls one silent neighbour, if that is due.
    pub fn handle_timeout(&mut self, now: Instant, view: &mut View) {
        if self.next_at.is_none_or(|at| now < at) {
            return;
        }
        self.next_at = None;
        let is_alone = view.edges.is_alone();
        let silent = view.edges.lost.lately_silent(now, is_alone).choose(&mut view.rng);
        let Some(contact) = silent else { return };
        if is_alone || view.edges.rules.seeks_islands {
            debug!(peer = ?contact.peer, "calling a neighbour that fell silent");
            view.allow_forcing();
            view.greet(view.whoever_is_at(contact));
            self.next_at = Some(now + self.interval);
        }
    }
}
