//! Which neighbours send us one origin.
//!
//! The first to supply something new is the parent, and any other that sends a duplicate is told
//! to stop. As all members choose on the same bundle, the parents form a tree of fastest paths.
//! An origin that is a neighbour is preferred, unless its link is [slower](super::origin_link).

use alloc::{boxed::Box, vec::Vec};
use core::time::Duration;

use tracing::trace;

use super::{
    neighbour_index::NeighbourIndex,
    origin_link::{LateCopy, OriginLink, Verdict},
};
use crate::{base::time::Instant, wire::broadcast::FlowRequest};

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
    /// How long the neighbour's link takes, one way and with no queue.
    delay_ms: u16,
}

impl Source {
    fn set(&mut self, state: State, request: FlowRequest) {
        self.state = state;
        self.request = request;
    }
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
    /// Set while the origin is a neighbour.
    origin: Option<Box<OriginLink>>,
}

impl Sources {
    pub fn add_neighbour(&mut self, least_rtt: Duration, is_origin: bool) {
        if is_origin {
            self.origin = Some(Box::new(OriginLink::new(NeighbourIndex(self.by_neighbour.len()))));
        }
        let delay_ms = u16::try_from(least_rtt.as_millis() / 2).unwrap_or(u16::MAX);
        self.by_neighbour.push(Source { delay_ms, ..Source::default() });
    }

    /// If we depended on this neighbour, the others are asked to send again.
    pub fn remove_neighbour(&mut self, removed: NeighbourIndex) {
        let depended = self.parent == Some(removed) || self.supplier == Some(removed);
        self.by_neighbour.remove(removed.0);
        self.parent = self.parent.and_then(|parent| parent.after_removal_of(removed));
        self.supplier = self.supplier.and_then(|supplier| supplier.after_removal_of(removed));
        if let Some(origin) = &mut self.origin {
            match origin.neighbour.after_removal_of(removed) {
                Some(moved) => origin.neighbour = moved,
                None => self.origin = None,
            }
        }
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
    pub fn on_fresh(&mut self, now: Instant, neighbour: NeighbourIndex) {
        self.supplier = Some(neighbour);
        if let Some(origin) = &mut self.origin {
            let own_link = origin.neighbour;
            let is_in_use = self.by_neighbour[own_link].state != State::Pruned;
            if is_in_use && own_link == neighbour {
                origin.on_first_copy();
            } else if !is_in_use && origin.take_retry(now) {
                trace!("trying the origin's own link again");
                self.ask(own_link);
            }
        }
        if !self.is_pruned(neighbour) {
            self.parent.get_or_insert(neighbour);
        }
    }

    /// Notes that `neighbour` sent what we already had, and stops it or the source that beat it.
    pub fn on_duplicate(&mut self, now: Instant, neighbour: NeighbourIndex, copy: LateCopy) {
        let is_in_use = !self.is_pruned(neighbour);
        let own_link =
            self.origin.as_mut().filter(|origin| is_in_use && origin.neighbour == neighbour);
        let Some(origin) = own_link else { return self.prune(neighbour) };
        let delay_of = |source: NeighbourIndex| self.by_neighbour[source].delay_ms;
        let most_gain_ms =
            delay_of(neighbour).saturating_sub(delay_of(self.supplier.unwrap_or(neighbour)));
        match origin.on_late_copy(now, copy, Duration::from_millis(most_gain_ms.into())) {
            Verdict::AsFast => {
                self.parent = Some(neighbour);
                if let Some(supplier) = self.supplier.filter(|&supplier| supplier != neighbour) {
                    self.stop(supplier);
                }
            }
            Verdict::Undecided => {}
            Verdict::Slower => {
                trace!(lag = ?copy.lag, "another path is faster than the origin's own link");
                self.prune(neighbour);
            }
        }
    }

    /// Stops `neighbour` from sending, unless it is our last sure source.
    ///
    /// Two neighbours can each lose the race for a different bundle, and pruning both would cut us
    /// off until the next digest. So the parent goes only when one that beat it can take over.
    fn prune(&mut self, neighbour: NeighbourIndex) {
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
            self.by_neighbour[neighbour].set(State::Pruned, FlowRequest::Stop);
        }
    }

    /// Asks `neighbour` to send. Whoever supplies us first from now on is the parent.
    pub fn ask(&mut self, neighbour: NeighbourIndex) {
        self.parent = None;
        if !self.is_asked(neighbour) {
            self.by_neighbour[neighbour].set(State::Asked, FlowRequest::Send);
        }
    }

    /// Asks `neighbour` to go back to where we stand, since it has left out something that it
    /// believes we have.
    pub fn rewind(&mut self, neighbour: NeighbourIndex) {
        self.by_neighbour[neighbour].set(State::Asked, FlowRequest::Rewind);
    }

    /// Notes that `neighbour` has stopped by itself.
    pub fn on_stopped(&mut self, neighbour: NeighbourIndex) {
        self.by_neighbour[neighbour].set(State::Pruned, FlowRequest::Same);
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
            sources.add_neighbour(Duration::ZERO, false);
        }
        sources
    }

    #[test]
    fn two_neighbours_that_each_lose_a_race_are_not_both_pruned() {
        let mut sources = three_neighbours();
        sources.on_fresh(Instant::ZERO, NeighbourIndex(0));
        sources.on_duplicate(Instant::ZERO, NeighbourIndex(1), LateCopy::STALE);
        sources.on_fresh(Instant::ZERO, NeighbourIndex(1));
        sources.on_duplicate(Instant::ZERO, NeighbourIndex(0), LateCopy::STALE);
        assert_eq!(
            [0, 1].map(|neighbour| sources.take_request(NeighbourIndex(neighbour))),
            [FlowRequest::Same, FlowRequest::Stop]
        );
    }

    #[test]
    fn losing_the_parent_clears_the_list_and_losing_another_does_not() {
        let mut sources = three_neighbours();
        sources.on_fresh(Instant::ZERO, NeighbourIndex(1));
        sources.on_duplicate(Instant::ZERO, NeighbourIndex(0), LateCopy::STALE);
        sources.on_duplicate(Instant::ZERO, NeighbourIndex(2), LateCopy::STALE);
        sources.remove_neighbour(NeighbourIndex(0));
        assert!(sources.is_pruned(NeighbourIndex(1)));
        sources.remove_neighbour(NeighbourIndex(0));
        assert_eq!(sources.take_request(NeighbourIndex(0)), FlowRequest::Send);
    }

    const OTHER: NeighbourIndex = NeighbourIndex(0);
    const ORIGIN: NeighbourIndex = NeighbourIndex(1);

    /// Has `OTHER` beat the origin by `lag_ms` ten times a second, for as long as both send.
    /// Returns what each was told, and in which tenth of a second.
    fn race(lag_ms: u64, tenths: u64) -> Vec<(u64, NeighbourIndex, FlowRequest)> {
        let mut sources = Sources::default();
        sources.add_neighbour(Duration::from_millis(20), false);
        sources.add_neighbour(Duration::from_millis(80), true);
        let copy = LateCopy { lag: Duration::from_millis(lag_ms), is_large: false };
        let mut told = Vec::new();
        for tenth in 0..tenths {
            let now = Instant::ZERO + Duration::from_millis(100 * tenth);
            let sending: Vec<_> =
                [OTHER, ORIGIN].into_iter().filter(|&source| !sources.is_pruned(source)).collect();
            sources.on_fresh(now, sending[0]);
            if let Some(&late) = sending.get(1) {
                sources.on_duplicate(now, late, copy);
            }
            for source in [OTHER, ORIGIN] {
                if sources.has_request(source) {
                    told.push((tenth, source, sources.take_request(source)));
                }
            }
        }
        told
    }

    #[test]
    fn the_origin_is_kept_although_another_is_a_little_faster() {
        assert_eq!(race(5, 100), [(0, OTHER, FlowRequest::Stop)]);
    }

    #[test]
    fn an_origin_that_is_held_up_for_a_second_is_stopped_and_tried_again_ever_more_rarely() {
        use FlowRequest::{Send, Stop};
        let expected = [(10, Stop), (61, Send), (72, Stop), (173, Send), (184, Stop)];
        assert_eq!(race(60, 300), expected.map(|(tenth, request)| (tenth, ORIGIN, request)));
    }

    #[test]
    fn a_shorter_path_takes_over_at_once_and_for_long() {
        use FlowRequest::{Send, Stop};
        let expected = [(0, Stop), (800, Send), (801, Stop)];
        assert_eq!(race(30, 2000), expected.map(|(tenth, request)| (tenth, ORIGIN, request)));
    }
}
