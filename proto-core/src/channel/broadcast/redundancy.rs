//! Which neighbours send us one origin.
//!
//! The first to supply something new is the parent, and any other that sends a duplicate is told
//! to stop. As all members choose on the same bundle, the parents form a tree of fastest paths.

use alloc::vec::Vec;

use super::neighbour_index::NeighbourIndex;
use crate::wire::broadcast::FlowRequest;

/// What a neighbour has been told about sending us the origin.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
enum State {
    /// The neighbour has been told nothing, and sends unless it gets the origin from us.
    #[default]
    Open,
    /// The neighbour has been told to send, so it needs no reminder.
    Asked,
    /// The neighbour has been told to stop, or has stopped by itself.
    Pruned,
}

#[derive(Default)]
struct Source {
    state: State,
    /// What the neighbour has yet to be told, in its next digest.
    request: FlowRequest,
}

/// Our side of the redundancy lists for one origin.
#[derive(Default)]
pub struct Sources {
    by_neighbour: Vec<Source>,
    /// The source that we rely on, which is not pruned for a duplicate unless another can take
    /// over.
    parent: Option<NeighbourIndex>,
    /// Who supplied the newest bundle or value.
    supplier: Option<NeighbourIndex>,
}

impl Sources {
    pub fn add_neighbour(&mut self) {
        self.by_neighbour.push(Source::default());
    }

    /// If we depended on this neighbour, the others are asked to send again.
    pub fn remove_neighbour(&mut self, removed: NeighbourIndex) {
        let depended = self.parent == Some(removed) || self.supplier == Some(removed);
        self.by_neighbour.remove(removed.0);
        self.parent = self.parent.and_then(|parent| parent.after_removal_of(removed));
        self.supplier = self.supplier.and_then(|supplier| supplier.after_removal_of(removed));
        if depended {
            self.ask_all();
        }
    }

    pub fn ask_all(&mut self) {
        for neighbour in NeighbourIndex::all(self.by_neighbour.len()) {
            self.ask(neighbour);
        }
    }

    pub fn rewind_all(&mut self) {
        for neighbour in NeighbourIndex::all(self.by_neighbour.len()) {
            self.rewind(neighbour);
        }
    }

    /// Notes that `neighbour` was the first to supply a bundle or value.
    pub fn on_fresh(&mut self, neighbour: NeighbourIndex) {
        self.supplier = Some(neighbour);
        if !self.is_pruned(neighbour) {
            self.parent.get_or_insert(neighbour);
        }
    }

    /// Stops `neighbour` from sending, unless it is our last sure source.
    ///
    /// Two neighbours can each lose the race for a different bundle, and pruning both would cut us
    /// off until the next digest. So the parent goes only when one that beat it can take over.
    pub fn on_duplicate(&mut self, neighbour: NeighbourIndex) {
        let Some(parent) = self.parent else { return };
        if parent == neighbour {
            let Some(supplier) = self.supplier else { return };
            if supplier == neighbour || self.is_pruned(supplier) {
                return;
            }
            self.parent = Some(supplier);
        }
        self.stop(neighbour);
    }

    pub fn stop(&mut self, neighbour: NeighbourIndex) {
        if !self.is_pruned(neighbour) {
            self.by_neighbour[neighbour] =
                Source { state: State::Pruned, request: FlowRequest::Stop };
        }
    }

    /// Asks `neighbour` to send. Whoever supplies us first from now on is the parent.
    pub fn ask(&mut self, neighbour: NeighbourIndex) {
        self.parent = None;
        if !self.is_asked(neighbour) {
            self.by_neighbour[neighbour] =
                Source { state: State::Asked, request: FlowRequest::Send };
        }
    }

    /// Asks `neighbour` to go back to where we stand, since it has left out something that it
    /// believes we have.
    pub fn rewind(&mut self, neighbour: NeighbourIndex) {
        self.by_neighbour[neighbour] = Source { state: State::Asked, request: FlowRequest::Rewind };
    }

    /// Notes that `neighbour` has stopped by itself.
    pub fn on_stopped(&mut self, neighbour: NeighbourIndex) {
        self.by_neighbour[neighbour] = Source { state: State::Pruned, request: FlowRequest::Same };
        self.parent.take_if(|parent| *parent == neighbour);
    }

    pub fn is_asked(&self, neighbour: NeighbourIndex) -> bool {
        self.by_neighbour[neighbour].state == State::Asked
    }

    pub fn is_pruned(&self, neighbour: NeighbourIndex) -> bool {
        self.by_neighbour[neighbour].state == State::Pruned
    }

    pub fn is_supplier(&self, neighbour: NeighbourIndex) -> bool {
        self.supplier == Some(neighbour)
    }

    pub fn has_request(&self, neighbour: NeighbourIndex) -> bool {
        self.by_neighbour[neighbour].request != FlowRequest::Same
    }

    pub fn take_request(&mut self, neighbour: NeighbourIndex) -> FlowRequest {
        core::mem::take(&mut self.by_neighbour[neighbour].request)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn three_neighbours() -> Sources {
        let mut sources = Sources::default();
        for _ in 0..3 {
            sources.add_neighbour();
        }
        sources
    }

    #[test]
    fn two_neighbours_that_each_lose_a_race_are_not_both_pruned() {
        let mut sources = three_neighbours();
        sources.on_fresh(NeighbourIndex(0));
        sources.on_duplicate(NeighbourIndex(1));
        sources.on_fresh(NeighbourIndex(1));
        sources.on_duplicate(NeighbourIndex(0));
        assert_eq!(
            [0, 1].map(|neighbour| sources.take_request(NeighbourIndex(neighbour))),
            [FlowRequest::Same, FlowRequest::Stop]
        );
    }

    #[test]
    fn losing_the_parent_clears_the_list_and_losing_another_does_not() {
        let mut sources = three_neighbours();
        sources.on_fresh(NeighbourIndex(1));
        sources.on_duplicate(NeighbourIndex(0));
        sources.on_duplicate(NeighbourIndex(2));
        sources.remove_neighbour(NeighbourIndex(0));
        assert!(sources.is_pruned(NeighbourIndex(1)));
        sources.remove_neighbour(NeighbourIndex(0));
        assert_eq!(sources.take_request(NeighbourIndex(0)), FlowRequest::Send);
    }
}
