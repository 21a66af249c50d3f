//! A simulation of a ring, in the words that the stories use.
//!
//! `RING_NODES` makes the rings of the tests that print figures larger, up to the sizes in
//! `docs/performance.md`. Run those with `--release` and `--nocapture`.

use std::{
    collections::HashMap,
    ops::{Deref, DerefMut},
};

use relaygrid_sim::*;

use crate::net::*;

pub fn size(usual: usize) -> usize {
    std::env::var("RING_NODES").map_or(usual, |it| it.parse().unwrap())
}

pub fn friendly(text: &str) -> Name {
    Name::friendly(text).unwrap()
}

pub struct Cloud {
    sim: Sim,
    pub nodes: Vec<Host>,
    pub config: Config,
    answers: HashMap<QueryId, Result<RingAnswer, RingError>>,
}

impl Cloud {
    pub fn new(seed: u64) -> Self {
        Self {
            sim: logged(seed, Network::default()),
            nodes: Vec::new(),
            config: Config::default(),
            answers: HashMap::new(),
        }
    }

    /// Adds nodes, 200 a second, which join through the first of them.
    pub fn grow(&mut self, count: usize) -> Vec<Host> {
        let (first, mut joins) = (self.nodes.len(), Vec::new());
        for _ in 0..count {
            let portal = self.nodes.get(first).copied();
            let node = self.add(portal);
            joins.push((node, self.ring(node).join().unwrap()));
            self.run_for(millis(5));
        }
        assert!(self.answers(&joins).into_iter().all(|answer| answer == Ok(RingAnswer::Published)));
        self.run_for(secs(15));
        self.nodes[first..].to_vec()
    }

    pub fn of(count: usize) -> Self {
        let mut cloud = Self::new(1);
        cloud.grow(count);
        cloud
    }

    /// Adds a node that knows a portal, and has not joined.
    pub fn add(&mut self, portal: Option<Host>) -> Host {
        let node =
            self.sim.add_host_with(identity(self.nodes.len() as u16 + 1), self.config.clone());
        portal
            .map(|portal| self.addr(portal))
            .into_iter()
            .for_each(|addr| self.ring(node).add_portal(addr));
        self.nodes.push(node);
        node
    }

    pub fn id(&self, node: Host) -> PeerId {
        self.node(node).peer_id()
    }

    pub fn answers(&mut self, queries: &[(Host, QueryId)]) -> Vec<Result<RingAnswer, RingError>> {
        let (end, mut waiting) = (self.now() + secs(120), queries.to_vec());
        while !waiting.is_empty() {
            assert!(self.now() < end, "{} queries were never answered", waiting.len());
            self.run_for(millis(100));
            for event in waiting.iter().flat_map(|&(node, _)| self.sim.take_ring_events(node)) {
                if let RingEvent::Answered(query, answer) = event {
                    self.answers.insert(query, answer);
                }
            }
            waiting.retain(|(_, query)| !self.answers.contains_key(query));
        }
        queries.iter().map(|(_, query)| self.answers.remove(query).unwrap()).collect()
    }

    pub fn ask(
        &mut self,
        node: Host,
        call: impl FnOnce(&mut RingAccess<'_>) -> Result<QueryId, RingError>,
    ) -> Result<RingAnswer, RingError> {
        let query = call(&mut self.ring(node))?;
        self.answers(&[(node, query)]).remove(0)
    }

    pub fn publish(&mut self, node: Host, name: &Name) {
        assert_eq!(
            self.ask(node, |ring| ring.publish(name.clone(), None)),
            Ok(RingAnswer::Published)
        );
    }

    pub fn resolve(
        &mut self,
        node: Host,
        name: &Name,
        limit: usize,
    ) -> Result<Vec<Instance>, RingError> {
        let RingAnswer::Resolved(found) = self.ask(node, |ring| ring.resolve(name, limit))? else {
            panic!("not a resolution")
        };
        Ok(found.instances)
    }

    pub fn holder(&mut self, node: Host, name: &Name) -> Result<PeerId, RingError> {
        self.resolve(node, name, 1).map(|found| found[0].peer)
    }

    /// Has each of `nodes` resolve another's name, so that each is resolved once. Returns the share
    /// that were found, and their mean hops.
    pub fn resolve_each(&mut self, nodes: &[Host], name: impl Fn(PeerId) -> Name) -> (f64, f64) {
        let pairs: Vec<_> = (0..nodes.len())
            .map(|at| (nodes[at], self.id(nodes[(at + nodes.len() / 2) % nodes.len()])))
            .collect();
        let queries: Vec<_> = pairs
            .iter()
            .map(|&(node, peer)| (node, self.ring(node).resolve(&name(peer), 1).unwrap()))
            .collect();
        let hops =
            self.answers(&queries).into_iter().zip(pairs).filter_map(|(answer, (_, peer))| {
                match answer {
                    Ok(RingAnswer::Resolved(found)) if found.instances[0].peer == peer => {
                        Some(f64::from(found.hops))
                    }
                    _ => None,
                }
            });
        let hops: Vec<_> = hops.collect();
        (hops.len() as f64 / nodes.len() as f64, hops.iter().sum::<f64>() / hops.len() as f64)
    }
}

impl Deref for Cloud {
    type Target = Sim;

    fn deref(&self) -> &Sim {
        &self.sim
    }
}

impl DerefMut for Cloud {
    fn deref_mut(&mut self) -> &mut Sim {
        &mut self.sim
    }
}
