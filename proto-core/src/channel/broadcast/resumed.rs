//! The record from which a stream went on. Nothing that the record covers is owed.
//!
//! Nobody has signed a record that came from a neighbour, and a false one would silence a live origin.
//! So once the origin is seen to stand before it, it holds only if a signed header soon bears it out.

use core::time::Duration;

use super::{epoch_index::PastEpoch, log::Log};
use crate::{base::time::Instant, wire::broadcast::Record};

/// Time for the header that an inherited record stands for to come from anywhere in the channel.
const TIME_FOR_PROOF: Duration = Duration::from_secs(10);

/// Empty for a stream that did not go on from a record.
#[derive(Default)]
pub struct Resumed {
    past: Option<PastEpoch>,
    /// When the record is taken to be false, if no signed header has borne it out.
    proof_due: Option<Instant>,
}

impl Resumed {
    pub fn new(past: PastEpoch) -> Self {
        Self { past: Some(past), proof_due: None }
    }

    pub fn record(&self) -> Option<Record> {
        self.past.map(|past| past.record)
    }

    pub fn is_inherited(&self) -> bool {
        self.past.is_some_and(|past| past.is_inherited)
    }

    pub fn deadline(&self) -> Option<Instant> {
        self.proof_due
    }

    /// Stops the clock, while nobody is being asked for the header.
    pub fn put_off(&mut self) {
        self.proof_due = None;
    }

    /// Compares an inherited record with the log, and gives it up if it has turned out to be false.
    pub fn take_if_false(&mut self, now: Instant, log: &Log) -> Option<Record> {
        let inherited = self.record().filter(|_| self.is_inherited());
        let (Some(record), Some(head)) = (inherited, log.head()) else {
            self.proof_due = None;
            return None;
        };
        let is_borne_out = record.next <= log.next() && record.untouched <= head.untouched();
        if is_borne_out {
            *self = Self::default();
            return None;
        }
        let proof_due = *self.proof_due.get_or_insert(now + TIME_FOR_PROOF);
        if now < proof_due {
            return None;
        }
        *self = Self::default();
        Some(record)
    }
}
