//! The relay's conversation with one neighbour, apart from any one origin.

use alloc::collections::VecDeque;
use core::ops::Bound;

use crate::{
    Violation,
    link::Remote,
    wire::{
        bundle::Origin,
        codec::MAX_LIST,
        relay::{Digest, Digests, Wish},
    },
};

/// How far we are in telling a neighbour where we stand. It gets no data until it has done the same.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Briefing {
    /// It has not said that it can use digests.
    Unwanted,
    Wanted,
    Begun,
    Done,
}

pub struct Neighbour {
    pub remote: Remote,
    /// `Some` once it is to be asked where we start, and `true` once it has been.
    pub asked_for_starts: Option<bool>,
    /// While it wants to know where to start: the origins that it has yet to hear of.
    pub starts: Option<Bound<Origin>>,
    pub told_ready: bool,
    pub briefing: Briefing,
    /// Whether it has told us where it stands in every origin that it knows.
    pub synced: bool,
    /// For each lane, the origins that have something for it. They take turns.
    pub turns: [VecDeque<Origin>; 3],
    /// Digests about origins for which we keep no state.
    pub replies: Digests,
    /// How many more times it may go back to a bundle that it has sent. Each rewind that we ask for adds one.
    pub leeway: u64,
}

impl Neighbour {
    /// What was on its way over an earlier edge on the same link may be sent again, once for each origin.
    pub fn new(remote: Remote, origins: usize) -> Self {
        Self {
            remote,
            asked_for_starts: None,
            starts: None,
            told_ready: false,
            briefing: Briefing::Unwanted,
            synced: false,
            turns: Default::default(),
            replies: Digests::new(),
            leeway: 64 + origins as u64,
        }
    }

    pub fn on_repeat(&mut self) -> Result<(), Violation> {
        self.leeway = self.leeway.checked_sub(1).ok_or(Violation::Replay)?;
        Ok(())
    }

    /// Says that we have nothing of `origin`. If too many such replies wait, this one is dropped,
    /// and the origin's next digest or bundle prompts it again.
    pub fn reply(&mut self, origin: Origin, wish: Wish) {
        self.replies.retain(|digest| digest.origin != origin);
        if self.replies.len() < MAX_LIST {
            self.replies.push(Digest {
                origin,
                next: 0,
                since: 0,
                chain: [0; 16],
                released: 0,
                latest: 0,
                wish,
            });
        }
    }
}
