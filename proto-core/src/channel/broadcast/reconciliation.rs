//! How far we have got in comparing ended epochs with one neighbour. [`super::ended_epochs`] has the steps.

use alloc::collections::BTreeSet;
use core::ops::Bound;

use crate::wire::broadcast::Fingerprint;

/// As many as an honest neighbour knows of, with the default limits.
const MAX_QUESTIONS: usize = 32_768;

/// The state of the comparison with one neighbour.
#[derive(Default)]
pub struct Reconciliation {
    /// Whether the neighbour's checksums have come. Only the first set is compared.
    pub has_compared: bool,
    /// A bit for each bucket whose checksums differ.
    pub differing: u32,
    /// Where the sending of our records in the differing buckets goes on.
    pub sending_from: Option<Bound<Fingerprint>>,
    /// The epochs that the neighbour has yet to be asked about.
    pub questions: BTreeSet<Fingerprint>,
}

impl Reconciliation {
    pub fn has_message(&self) -> bool {
        self.sending_from.is_some() || !self.questions.is_empty()
    }

    pub fn ask_about(&mut self, epoch: Fingerprint) {
        if self.questions.len() < MAX_QUESTIONS {
            self.questions.insert(epoch);
        }
    }
}
