//! A channel's members and their links, as they report them. Nothing here is saved.

use alloc::{
    boxed::Box,
    collections::{BTreeMap, BTreeSet, VecDeque},
    vec,
    vec::Vec,
};
use core::{cmp::Reverse, time::Duration};

use rand::{RngExt, seq::IndexedRandom};

use crate::{
    base::{contact::Contact, identity::PeerId, random::Rng},
    model::directory::{Edge, Member, Shape},
    wire::{directory::Report, directory_values::Fate, guard::Pass, packet::LinkId},
};

/// How many members a newcomer is told of.
const MAX_INTRODUCED: usize = 16;
/// How many that have gone are remembered, for the neighbours that ask after the first.
const MAX_GONE: usize = 256;
/// How many islands are given bridges in one round.
const MAX_BRIDGED_ISLANDS: usize = 32;
/// A large island is given several bridges, so that it does not hang by one.
const MAX_BRIDGES_PER_ISLAND: usize = 3;
const MEMBERS_PER_BRIDGE: usize = 16;

/// A link that is to join two islands.
pub struct Bridge {
    /// The directory's link to the member that is to call.
    pub from: LinkId,
    pub to: Contact,
}

/// A member that has entered and keeps reporting.
pub struct ListedMember {
    pub link: LinkId,
    pub contact: Contact,
    /// Checked to be genuine when the member entered.
    pub pass: Option<Box<Pass>>,
    pub report_interval: Duration,
    pub report: Report,
    /// The links of the members that wait to hear whether this one is alive.
    pub checkers: Vec<LinkId>,
}

#[derive(Default)]
pub struct Topology {
    members: BTreeMap<PeerId, ListedMember>,
    with_free_link: BTreeSet<PeerId>,
    /// The members that were removed, newest first.
    gone: VecDeque<PeerId>,
    /// As `plan_bridges` last found it.
    island_count: usize,
}

impl Topology {
    pub fn member_count(&self) -> usize {
        self.members.len()
    }

    pub fn members(&self) -> impl Iterator<Item = &ListedMember> {
        self.members.values()
    }

    /// The islands at the last count, but no more than there are members now.
    pub fn island_count(&self) -> usize {
        self.island_count.min(self.member_count())
    }

    pub fn contains(&self, peer: PeerId) -> bool {
        self.members.contains_key(&peer)
    }

    pub fn get(&self, peer: PeerId) -> Option<&ListedMember> {
        self.members.get(&peer)
    }

    pub fn get_mut(&mut self, peer: PeerId) -> Option<&mut ListedMember> {
        self.members.get_mut(&peer)
    }

    pub fn insert(&mut self, member: ListedMember) {
        self.members.insert(member.contact.peer, member);
    }

    /// Takes a report, and returns whether it differs from the last one.
    pub fn update(&mut self, contact: Contact, mut report: Report) -> bool {
        let Some(member) = self.members.get_mut(&contact.peer) else { return false };
        report.neighbours.sort_unstable();
        report.neighbours.dedup();
        if report.holes.is_some_and(|holes| holes > 0) {
            self.with_free_link.insert(contact.peer);
        } else {
            self.with_free_link.remove(&contact.peer);
        }
        let has_changed = member.report != report;
        member.contact = contact;
        member.report = report;
        has_changed
    }

    pub fn remove(&mut self, peer: PeerId) -> Option<ListedMember> {
        let member = self.members.remove(&peer)?;
        self.with_free_link.remove(&peer);
        self.gone.truncate(MAX_GONE - 1);
        self.gone.push_front(peer);
        Some(member)
    }

    pub fn fate_of_unlisted(&self, peer: PeerId) -> Fate {
        if self.gone.contains(&peer) { Fate::Gone } else { Fate::Unknown }
    }

    /// Members for `asker` to link to, taken from a random id onwards. Those with a free link come first, then
    /// the others that are in the channel, then those that are still joining.
    pub fn members_to_try(&self, asker: PeerId, rng: &mut Rng) -> Vec<Contact> {
        let start = PeerId(rng.random());
        let mut candidates = Vec::new();
        let free = self.with_free_link.range(start..).chain(self.with_free_link.range(..start));
        for peer in free.take(MAX_INTRODUCED / 2) {
            candidates.push(&self.members[peer]);
        }
        let all = self.members.range(start..).chain(self.members.range(..start));
        for (_, member) in all.take(4 * MAX_INTRODUCED) {
            candidates.push(member);
        }
        candidates.retain(|member| member.contact.peer != asker);
        candidates.sort_by_key(|member| {
            let has_free_link = member.report.holes.map(|holes| holes > 0);
            (Reverse(has_free_link), member.contact.peer)
        });
        candidates.dedup_by_key(|member| member.contact.peer);
        candidates.into_iter().take(MAX_INTRODUCED).map(|member| member.contact).collect()
    }

    /// The graph, with each member marked with its island. An edge counts only if both ends report it.
    pub fn shape(&self) -> Shape {
        let (peers, listed): (Vec<PeerId>, Vec<_>) = self.members.iter().unzip();
        let mut edges = Vec::new();
        let mut adjacent = vec![Vec::new(); listed.len()];
        for (here, member) in listed.iter().enumerate() {
            // Each edge is looked at from its lower end only.
            for peer in member.report.neighbours.iter().filter(|&&peer| peer > peers[here]) {
                if let Ok(there) = peers.binary_search(peer)
                    && listed[there].report.neighbours.contains(&peers[here])
                {
                    let is_relayed = member.report.relayed.contains(peer);
                    edges.push(Edge { ends: [here, there], is_relayed });
                    adjacent[here].push(there);
                    adjacent[there].push(here);
                }
            }
        }
        let mut members: Vec<_> = listed
            .iter()
            .map(|member| Member {
                peer: member.contact.peer,
                nat: member.contact.kind,
                island: None,
            })
            .collect();
        let islands = find_islands(&adjacent, |index| listed[index].report.holes.is_some());
        for (number, island) in islands.into_iter().enumerate() {
            for index in island {
                members[index].island = Some(number);
            }
        }
        Shape { members, edges }
    }

    /// Counts the islands, and picks who in each of the smaller is to call whom in the largest.
    pub fn plan_bridges(&mut self, rng: &mut Rng) -> Vec<Bridge> {
        let mut islands = BTreeMap::<usize, Vec<&ListedMember>>::new();
        for (marked, member) in self.shape().members.into_iter().zip(self.members.values()) {
            if let Some(number) = marked.island {
                islands.entry(number).or_default().push(member);
            }
        }
        self.island_count = islands.len();
        let Some((_, largest)) = islands.pop_first() else { return Vec::new() };
        let smaller: Vec<_> = islands.into_values().collect();
        let mut bridges = Vec::new();
        // At random, so that islands that cannot be reached do not keep the others waiting.
        for island in smaller.sample(rng, MAX_BRIDGED_ISLANDS) {
            let count = island.len().div_ceil(MEMBERS_PER_BRIDGE).min(MAX_BRIDGES_PER_ISLAND);
            let callers = island.sample(rng, count);
            let targets = largest.sample(rng, count);
            for (caller, target) in callers.zip(targets) {
                bridges.push(Bridge { from: caller.link, to: target.contact });
            }
        }
        bridges
    }
}

/// The connected components that have a member which `has_joined`, largest first. Members are indices.
fn find_islands(adjacent: &[Vec<usize>], has_joined: impl Fn(usize) -> bool) -> Vec<Vec<usize>> {
    let mut is_visited = vec![false; adjacent.len()];
    let mut islands = Vec::new();
    for first in 0..adjacent.len() {
        if is_visited[first] || !has_joined(first) {
            continue;
        }
        let mut island = Vec::new();
        let mut stack = vec![first];
        while let Some(index) = stack.pop() {
            if !is_visited[index] {
                is_visited[index] = true;
                island.push(index);
                stack.extend(&adjacent[index]);
            }
        }
        islands.push(island);
    }
    islands.sort_by_key(|island| Reverse(island.len()));
    islands
}
