//! Which nodes and STUN servers a detection asks.

use alloc::vec::Vec;
use core::net::SocketAddr;

use super::addresses::Addresses;
use crate::{base::route::Scope, link::Remote, wire::packet::LinkId};

/// How many nodes a detection asks, and how many servers.
pub const MAX_HELPERS: usize = 3;

/// Another node, or without a link a STUN server.
#[derive(Clone, Copy)]
pub struct Helper {
    pub addr: SocketAddr,
    pub link: Option<LinkId>,
}

impl Helper {
    pub fn is_node(&self) -> bool {
        self.link.is_some()
    }
}

/// Only helpers of one class see the same NAT. The widest scope is best, and then IPv4.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
struct Class {
    scope: Scope,
    is_ipv4: bool,
}

impl Class {
    fn of(addr: SocketAddr) -> Self {
        Self { scope: Scope::of(addr.ip()), is_ipv4: addr.is_ipv4() }
    }
}

/// The best few helpers that can be compared: of one class, and each on a host of its own.
///
/// `nodes` come best first.
pub fn choose(nodes: &[Remote], servers: &[SocketAddr], addresses: &Addresses) -> Vec<Helper> {
    let ours = addresses.seen();
    let is_translated = addresses.is_translated() == Some(true);
    let is_behind_our_nat =
        |addr: SocketAddr| is_translated && ours.iter().any(|own| own.ip() == addr.ip());
    let mut candidates = Vec::new();
    for node in nodes {
        if let Some(addr) = node.addr
            && !is_behind_our_nat(addr)
        {
            candidates.push(Helper { addr, link: Some(node.link) });
        }
    }
    candidates.extend(servers.iter().map(|&addr| Helper { addr, link: None }));

    let addrs = candidates.iter().map(|helper| helper.addr).chain(ours.first().copied());
    let best_class = addrs.map(Class::of).max();
    let mut chosen: Vec<Helper> = Vec::new();
    for candidate in candidates {
        let is_best_class = Some(Class::of(candidate.addr)) == best_class;
        let is_new_host = chosen.iter().all(|helper| helper.addr.ip() != candidate.addr.ip());
        // Servers may be dead, or able to show only the mapping, so they take no node's place.
        let of_its_sort = chosen.iter().filter(|helper| helper.is_node() == candidate.is_node());
        if is_best_class && is_new_host && of_its_sort.count() < MAX_HELPERS {
            chosen.push(candidate);
        }
    }
    chosen
}

#[cfg(test)]
mod tests {
    use super::*;

    fn chosen(nodes: &[Remote], servers: &[SocketAddr]) -> Vec<SocketAddr> {
        choose(nodes, servers, &Addresses::default()).iter().map(|helper| helper.addr).collect()
    }

    #[test]
    fn three_nodes_are_asked_and_a_server_takes_the_place_of_none() {
        let nodes = [1, 2, 3, 4].map(Remote::numbered);
        let addr = |host| SocketAddr::from(([192, 0, 2, host], 4100));
        assert_eq!(chosen(&nodes, &[addr(9)]), [1, 2, 3, 9].map(addr));
    }

    #[test]
    fn helpers_are_on_separate_hosts_and_of_the_best_class() {
        let servers =
            ["10.0.0.1:1", "[2001:db8::1]:1", "192.0.2.1:1", "192.0.2.1:2", "192.0.2.2:1"]
                .map(|text| text.parse().unwrap());
        assert_eq!(chosen(&[], &servers), [servers[2], servers[4]]);
    }
}
