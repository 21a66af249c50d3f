//! A channel's shape, as its members see it.

use std::collections::{HashMap, VecDeque};

use petgraph::{algo::ford_fulkerson, graph::DiGraph};
use rayon::prelude::*;
use relaygrid_core::{ChannelId, Node, internals};

use crate::host::Host;

/// The members of a channel, and the edges that both their ends agree on. The further links of a
/// [realtime](relaygrid_core::Priority::Realtime) mesh are left out.
#[derive(Clone, Debug)]
pub struct Graph {
    pub(crate) hosts: Vec<Host>,
    /// For each member, the indices of its neighbours.
    pub(crate) edges: Vec<Vec<usize>>,
    /// Neighbours that have gone, or that do not count the member as theirs.
    dangling: usize,
}

impl Graph {
    pub(crate) fn new<'a>(
        channel: ChannelId,
        members: impl Iterator<Item = (Host, &'a Node)>,
    ) -> Self {
        let (hosts, nodes): (Vec<_>, Vec<_>) = members.unzip();
        let indices: HashMap<_, _> =
            nodes.iter().enumerate().map(|(index, node)| (node.peer_id(), index)).collect();
        let mut edges = Vec::new();
        let mut dangling = 0;
        let claimed: Vec<_> = nodes.iter().map(|node| internals::edges(node, channel)).collect();
        for (node, peers) in nodes.iter().zip(&claimed) {
            let mut mutual = Vec::new();
            for peer in peers {
                match indices.get(peer) {
                    Some(&index) if claimed[index].contains(&node.peer_id()) => mutual.push(index),
                    _ => dangling += 1,
                }
            }
            edges.push(mutual);
        }
        Self { hosts, edges, dangling }
    }

    /// The members.
    pub fn members(&self) -> &[Host] {
        &self.hosts
    }

    /// How many edges there are.
    pub fn links(&self) -> usize {
        self.edges.iter().map(Vec::len).sum::<usize>() / 2
    }

    /// The hops from one member to each, or `None` for those on other islands.
    fn distances(&self, from: usize) -> Vec<Option<u16>> {
        let mut distances = vec![None; self.hosts.len()];
        distances[from] = Some(0);
        let mut queue = VecDeque::from([(from, 0)]);
        while let Some((at, distance)) = queue.pop_front() {
            for &next in &self.edges[at] {
                if distances[next].is_none() {
                    distances[next] = Some(distance + 1);
                    queue.push_back((next, distance + 1));
                }
            }
        }
        distances
    }

    /// For each member, the number of its island.
    pub(crate) fn island_numbers(&self) -> Vec<usize> {
        const UNSEEN: usize = usize::MAX;
        let mut numbers = vec![UNSEEN; self.hosts.len()];
        let mut island = 0;
        for first in 0..numbers.len() {
            if numbers[first] != UNSEEN {
                continue;
            }
            let mut stack = vec![first];
            while let Some(member) = stack.pop() {
                numbers[member] = island;
                stack.extend(self.edges[member].iter().filter(|&&next| numbers[next] == UNSEEN));
            }
            island += 1;
        }
        numbers
    }

    /// How many parts there are that cannot reach each other.
    pub fn islands(&self) -> usize {
        self.island_numbers().into_iter().max().map_or(0, |last| last + 1)
    }

    /// Whether this is one graph in which every member has `degree` neighbours, or all the others
    /// if there are too few. One member may be one short, where the numbers allow nothing better.
    pub fn is_regular(&self, degree: usize) -> bool {
        let count = self.hosts.len();
        let degree = degree.min(count.saturating_sub(1));
        let ends: usize = self.edges.iter().map(Vec::len).sum();
        // Each edge has two ends, so an odd number of them is rounded down.
        let has_every_link = ends == count * degree / 2 * 2;
        let has_no_excess = self.edges.iter().all(|neighbours| neighbours.len() <= degree);
        self.dangling == 0 && has_every_link && has_no_excess && self.islands() <= 1
    }

    /// The most hops between two members, or `None` if there are islands.
    pub fn diameter(&self) -> Option<usize> {
        let farthest =
            |from| self.distances(from).into_iter().try_fold(0, |most, hops| Some(hops?.max(most)));
        (0..self.hosts.len())
            .into_par_iter()
            .map(farthest)
            .try_reduce(|| 0, |a, b| Some(a.max(b)))
            .map(usize::from)
    }

    /// How many members must go to split the rest, found by maximum flows. It takes about a second
    /// for each 200 members.
    pub fn connectivity(&self) -> usize {
        // Each member is an entrance and an exit, with room for one path between them.
        let entrance = |member: usize| 2 * member as u32;
        let exit = |member: usize| 2 * member as u32 + 1;
        let mut arcs = Vec::new();
        for member in 0..self.hosts.len() {
            arcs.push((entrance(member), exit(member), 1));
        }
        for (member, neighbours) in self.edges.iter().enumerate() {
            for &neighbour in neighbours {
                arcs.push((exit(member), entrance(neighbour), 1));
            }
        }
        let network = DiGraph::<(), u32>::from_edges(arcs);

        let least = self.edges.iter().map(Vec::len).min().unwrap_or(0);
        // A cut of fewer than `least` spares one of the first `least` members.
        let pairs =
            (0..least).flat_map(|from| (from + 1..self.hosts.len()).map(move |to| (from, to)));
        let apart: Vec<_> = pairs.filter(|(from, to)| !self.edges[*from].contains(to)).collect();
        let paths = |(from, to): (usize, usize)| {
            let (max_flow, _) = ford_fulkerson(&network, exit(from).into(), entrance(to).into());
            max_flow
        };
        apart.into_par_iter().map(paths).min().map_or(least, |paths| least.min(paths as usize))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn graph(count: usize, pairs: &[(usize, usize)]) -> Graph {
        let mut edges = vec![Vec::new(); count];
        for &(a, b) in pairs {
            edges[a].push(b);
            edges[b].push(a);
        }
        Graph { hosts: (0..count).map(Host).collect(), edges, dangling: 0 }
    }

    #[test]
    fn shapes_are_measured_as_by_hand() {
        let measure = |graph: Graph| {
            (graph.islands(), graph.is_regular(2), graph.diameter(), graph.connectivity())
        };
        let triangles = [(0, 1), (1, 2), (2, 0), (3, 4), (4, 5), (5, 3)];
        assert_eq!(measure(graph(6, &triangles)), (2, false, None, 0));
        let bow_tie = [(0, 1), (1, 2), (2, 0), (0, 3), (3, 4), (4, 0)];
        assert_eq!(measure(graph(5, &bow_tie)), (1, false, Some(2), 1));
        let ring = [(0, 1), (1, 2), (2, 3), (3, 4), (4, 5), (5, 0)];
        assert_eq!(measure(graph(6, &ring)), (1, true, Some(3), 2));
    }
}
