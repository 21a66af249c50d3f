//! A channel's members and their links, as they report them. Nothing here is saved.

use alloc::{
    boxed::Box,
    collections::{BTreeMap, BTreeSet, VecDeque},
    vec::Vec,
};
use core::time::Duration;

use rand::{RngExt, seq::IndexedRandom};

use crate::{
    base::{contact::Contact, identity::PeerId, random::Rng},
    model::directory::{Edge, Member, Shape},
    wire::{directory::Report, directory_values::Fate, guard::Pass, packet::LinkId},
};

/// How many members a newcomer is told of.
const INTRODUCED: usize = 16;
/// How many that have gone are remembered, for the neighbours that ask after the first.
const MAX_GONE: usize = 256;
/// In one round, so many islands are each given so many bridges, so that none hangs by one.
const BRIDGED: (usize, usize) = (32, 3);

pub struct Seat {
    pub link: LinkId,
    pub contact: Contact,
    pub pass: Option<Box<Pass>>,
    pub pace: Duration,
    pub report: Report,
    /// Who wants to know whether it is alive.
    pub askers: Vec<LinkId>,
}

#[derive(Default)]
pub struct Census {
    seats: BTreeMap<PeerId, Seat>,
    /// Those with a free link.
    roomy: BTreeSet<PeerId>,
    gone: VecDeque<PeerId>,
    /// At the last count.
    pub islands: usize,
}

impl Census {
    pub fn count(&self) -> usize {
        self.seats.len()
    }

    pub fn seats(&self) -> impl Iterator<Item = &Seat> {
        self.seats.values()
    }

    pub fn get(&self, peer: PeerId) -> Option<&Seat> {
        self.seats.get(&peer)
    }

    pub fn get_mut(&mut self, peer: PeerId) -> Option<&mut Seat> {
        self.seats.get_mut(&peer)
    }

    pub fn insert(&mut self, seat: Seat) {
        self.seats.insert(seat.contact.peer, seat);
    }

    /// Returns whether anything has changed.
    pub fn report(&mut self, contact: Contact, mut report: Report) -> bool {
        let Some(seat) = self.seats.get_mut(&contact.peer) else { return false };
        report.neighbours.sort_unstable();
        report.neighbours.dedup();
        _ = if report.holes > Some(0) {
            self.roomy.insert(contact.peer)
        } else {
            self.roomy.remove(&contact.peer)
        };
        seat.contact = contact;
        core::mem::replace(&mut seat.report, report) != seat.report
    }

    pub fn remove(&mut self, peer: PeerId) -> Option<Seat> {
        let seat = self.seats.remove(&peer)?;
        self.roomy.remove(&peer);
        self.gone.truncate(MAX_GONE - 1);
        self.gone.push_front(peer);
        Some(seat)
    }

    /// Of a peer that has no seat.
    pub fn fate(&self, peer: PeerId) -> Fate {
        if self.gone.contains(&peer) { Fate::Gone } else { Fate::Unknown }
    }

    /// Members for `asker` to link to, from a random place on: those with room, those that are in, any.
    pub fn introduce(&self, asker: PeerId, rng: &mut Rng) -> Vec<Contact> {
        let start = PeerId(rng.random());
        let roomy = self.roomy.range(start..).chain(self.roomy.range(..start)).take(INTRODUCED / 2);
        let others =
            self.seats.range(start..).chain(self.seats.range(..start)).take(4 * INTRODUCED);
        let mut found: Vec<_> =
            roomy.map(|peer| &self.seats[peer]).chain(others.map(|(_, seat)| seat)).collect();
        found.retain(|seat| seat.contact.peer != asker);
        found.sort_by_key(|seat| {
            (core::cmp::Reverse(seat.report.holes.map(|it| it > 0)), seat.contact.peer)
        });
        found.dedup_by_key(|seat| seat.contact.peer);
        found.into_iter().take(INTRODUCED).map(|seat| seat.contact).collect()
    }

    /// The graph, with each member marked with its island.
    pub fn shape(&self) -> Shape {
        let (peers, seats): (Vec<PeerId>, Vec<_>) = self.seats.iter().unzip();
        let (mut edges, mut adjacent) = (Vec::new(), alloc::vec![Vec::new(); seats.len()]);
        for (here, seat) in seats.iter().enumerate() {
            for peer in seat.report.neighbours.iter().filter(|&&peer| peer > peers[here]) {
                if let Ok(there) = peers.binary_search(peer)
                    && seats[there].report.neighbours.contains(&peers[here])
                {
                    edges.push(Edge {
                        ends: [here, there],
                        is_relayed: seat.report.relayed.contains(peer),
                    });
                    adjacent[here].push(there);
                    adjacent[there].push(here);
                }
            }
        }
        let mut members: Vec<_> = seats
            .iter()
            .map(|it| Member { peer: it.contact.peer, nat: it.contact.kind, island: None })
            .collect();
        for (number, island) in
            mark(&adjacent, |at| seats[at].report.holes.is_some()).into_iter().enumerate()
        {
            island.into_iter().for_each(|at| members[at].island = Some(number));
        }
        Shape { members, edges }
    }

    /// Counts the islands, and picks who in each of the smaller is to call whom in the largest.
    pub fn plan_bridges(&mut self, rng: &mut Rng) -> Vec<(LinkId, Contact)> {
        let mut islands = BTreeMap::<_, Vec<_>>::new();
        for (member, seat) in self.shape().members.into_iter().zip(self.seats.values()) {
            member
                .island
                .into_iter()
                .for_each(|number| islands.entry(number).or_default().push(seat));
        }
        self.islands = islands.len();
        let Some((_, largest)) = islands.pop_first() else { return Vec::new() };
        // At random, so that islands that cannot be reached do not keep the others waiting.
        let smaller: Vec<_> = islands.into_values().collect();
        let mut bridges = Vec::new();
        for island in smaller.sample(rng, BRIDGED.0) {
            let count = island.len().div_ceil(16).min(BRIDGED.1);
            let ends = island.sample(rng, count).zip(largest.sample(rng, count));
            bridges.extend(ends.map(|(from, to)| (from.link, to.contact)));
        }
        bridges
    }
}

/// The components that have a member for which `is_in` holds, largest first.
fn mark(adjacent: &[Vec<usize>], is_in: impl Fn(usize) -> bool) -> Vec<Vec<usize>> {
    let (mut is_marked, mut islands) = (alloc::vec![false; adjacent.len()], Vec::new());
    for first in (0..adjacent.len()).filter(|&at| is_in(at)) {
        let (mut island, mut stack) = (Vec::new(), Vec::from([first]));
        while let Some(at) = stack.pop() {
            if !core::mem::replace(&mut is_marked[at], true) {
                island.push(at);
                stack.extend(&adjacent[at]);
            }
        }
        islands.extend((!island.is_empty()).then_some(island));
    }
    islands.sort_by_key(|island| core::cmp::Reverse(island.len()));
    islands
}
