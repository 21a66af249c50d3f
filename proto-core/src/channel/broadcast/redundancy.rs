//! Which neighbours send us one origin.
//!
//! The first to supply something new is the parent, and any other that sends a duplicate is told
//! to stop. As all members choose on the same bundle, the parents form a tree of fastest paths.

use alloc::vec::Vec;

use crate::wire::relay::FlowRequest;

#[derive(Clone, Copy, Default, PartialEq, Eq)]
enum Source {
    /// It has been told nothing, and sends unless it gets the origin from us.
    #[default]
    Open,
    /// It has been told to send, so it needs no reminder.
    Asked,
    Pruned,
}

/// Neighbours are known by their seats, which are their places in the relay's list.
#[derive(Default)]
pub struct Sources {
    /// With each, what it has yet to be told.
    seats: Vec<(Source, FlowRequest)>,
    parent: Option<usize>,
    /// Who supplied the newest thing.
    supplier: Option<usize>,
}

impl Sources {
    pub fn add_neighbour(&mut self) {
        self.seats.push(Default::default());
    }

    /// If we depended on this neighbour, the others are asked to send again.
    pub fn remove_neighbour(&mut self, seat: usize) {
        let depended = [self.parent, self.supplier].contains(&Some(seat));
        self.seats.remove(seat);
        for role in [&mut self.parent, &mut self.supplier] {
            *role = role.filter(|&it| it != seat).map(|it| it - usize::from(it > seat));
        }
        if depended {
            (0..self.seats.len()).for_each(|seat| self.ask(seat));
        }
    }

    pub fn on_fresh(&mut self, seat: usize) {
        self.supplier = Some(seat);
        if !self.is_pruned(seat) {
            self.parent.get_or_insert(seat);
        }
    }

    /// Stops `seat` from sending, unless it is our last sure source.
    ///
    /// Two neighbours can each lose the race for a different bundle, and pruning both would cut us
    /// off until the next digest. So the parent goes only when one that beat it can take over.
    pub fn on_duplicate(&mut self, seat: usize) {
        let Some(parent) = self.parent else { return };
        if parent == seat {
            let Some(heir) = self.supplier.filter(|&it| it != seat && !self.is_pruned(it)) else {
                return;
            };
            self.parent = Some(heir);
        }
        self.stop(seat);
    }

    pub fn stop(&mut self, seat: usize) {
        if !self.is_pruned(seat) {
            self.seats[seat] = (Source::Pruned, FlowRequest::Stop);
        }
    }

    /// Asks `seat` to send. Whoever supplies us first from now on is the parent.
    pub fn ask(&mut self, seat: usize) {
        self.parent = None;
        if !self.is_asked(seat) {
            self.seats[seat] = (Source::Asked, FlowRequest::Send);
        }
    }

    /// `seat` has skipped something that it believes we have.
    pub fn rewind(&mut self, seat: usize) {
        self.seats[seat] = (Source::Asked, FlowRequest::Rewind);
    }

    /// `seat` has stopped by itself.
    pub fn on_stopped(&mut self, seat: usize) {
        self.seats[seat] = (Source::Pruned, FlowRequest::Same);
        self.parent.take_if(|parent| *parent == seat);
    }

    pub fn is_asked(&self, seat: usize) -> bool {
        self.seats[seat].0 == Source::Asked
    }

    pub fn is_pruned(&self, seat: usize) -> bool {
        self.seats[seat].0 == Source::Pruned
    }

    pub fn is_supplier(&self, seat: usize) -> bool {
        self.supplier == Some(seat)
    }

    pub fn has_request(&self, seat: usize) -> bool {
        self.seats[seat].1 != FlowRequest::Same
    }

    pub fn take_request(&mut self, seat: usize) -> FlowRequest {
        core::mem::take(&mut self.seats[seat].1)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn three_neighbours() -> Sources {
        let mut sources = Sources::default();
        (0..3).for_each(|_| sources.add_neighbour());
        sources
    }

    #[test]
    fn two_neighbours_that_each_lose_a_race_are_not_both_pruned() {
        let mut sources = three_neighbours();
        sources.on_fresh(0);
        sources.on_duplicate(1);
        sources.on_fresh(1);
        sources.on_duplicate(0);
        assert_eq!(
            [0, 1].map(|seat| sources.take_request(seat)),
            [FlowRequest::Same, FlowRequest::Stop]
        );
    }

    #[test]
    fn losing_the_parent_clears_the_list_and_losing_another_does_not() {
        let mut sources = three_neighbours();
        sources.on_fresh(1);
        [0, 2].into_iter().for_each(|seat| sources.on_duplicate(seat));
        sources.remove_neighbour(0);
        assert!(sources.is_pruned(1));
        sources.remove_neighbour(0);
        assert_eq!(sources.take_request(0), FlowRequest::Send);
    }
}
