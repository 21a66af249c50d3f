//! The reachable nodes that this one keeps links to, so that others can call it through them.
//!
//! Contacts that name them are held far and wide, so they are kept for as long as they work. Only a
//! second portal gives way, or the portals would carry everyone.

use alloc::vec::Vec;
use core::net::SocketAddr;

use tracing::debug;

use crate::{
    base::{contact::Relays, route::Scope},
    link::{Links, Remote},
    wire::packet::LinkId,
};

#[derive(Default)]
pub struct HomeRelays {
    /// The one that callers should try first comes first, so portals come last.
    relays: Vec<Remote>,
    /// How many relays have ever been taken.
    pub generation: u32,
}

impl HomeRelays {
    /// The addresses for our contact. The first relay is named by its IPv4 address if it has one,
    /// and the second by IPv6 if we reach it so.
    pub fn addrs(&self) -> Relays {
        let is_public_v6 =
            |addr: SocketAddr| addr.is_ipv6() && Scope::of(addr.ip()) == Scope::Public;
        let addr_of = |(index, relay): (usize, &Remote)| match relay.addr {
            Some(addr) if index > 0 && is_public_v6(addr) => addr,
            _ => relay.contact.addr,
        };
        self.relays.iter().enumerate().map(addr_of).collect()
    }

    pub fn is_full(&self) -> bool {
        self.relays.len() >= Relays::MAX
    }

    pub fn uses(&self, link: LinkId) -> bool {
        self.relays.iter().any(|relay| relay.link == link)
    }

    pub fn has_relay_at(&self, addr: SocketAddr) -> bool {
        self.relays.iter().any(|relay| relay.addr == Some(addr) || relay.contact.addr == addr)
    }

    /// Lets go of the relays that have gone or are no longer fit, and returns how many those were.
    pub fn prune(&mut self, links: &mut Links, is_fit: impl Fn(&Remote) -> bool) -> usize {
        let before = self.relays.len();
        self.relays.retain_mut(|relay| match links.remote(relay.link) {
            Some(current) if is_fit(&current) => {
                *relay = current;
                true
            }
            current => {
                debug!(peer = ?relay.peer(), is_linked = current.is_some(), "lost a home relay");
                links.release(relay.link);
                false
            }
        });
        before - self.relays.len()
    }

    /// Whether a place is free, or a second portal would give way.
    pub fn has_room(&self, is_portal: impl Fn(&Remote) -> bool) -> bool {
        !self.is_full() || self.relays.iter().all(is_portal)
    }

    /// Takes what it can use of `candidates`, which come best first.
    pub fn fill(
        &mut self,
        links: &mut Links,
        candidates: Vec<Remote>,
        is_portal: impl Fn(&Remote) -> bool,
    ) {
        for candidate in candidates {
            let is_taken = self.relays.iter().any(|relay| relay.peer() == candidate.peer());
            if is_taken || !self.has_room(&is_portal) {
                continue;
            }
            if self.is_full() {
                if is_portal(&candidate) {
                    continue;
                }
                if let Some(portal) = self.relays.pop() {
                    debug!(peer = ?portal.peer(), "a portal gives way as a home relay");
                    links.release(portal.link);
                }
            }
            debug!(peer = ?candidate.peer(), addr = %candidate.contact.addr, "took a home relay");
            links.hold(candidate.link);
            self.relays.push(candidate);
            self.generation = self.generation.wrapping_add(1);
            self.relays.sort_by_key(&is_portal);
        }
    }
}

#[cfg(test)]
mod tests {
    use alloc::vec;
    use core::time::Duration;

    use rand::SeedableRng;

    use super::*;
    use crate::{
        base::{identity::Identity, random::Rng, route::Route, time::Instant},
        model::config::Config,
        wire::violation::Violation,
    };

    const NOW: Instant = Instant::ZERO;

    fn addr(host: u8) -> SocketAddr {
        ([192, 0, 2, host], 4100).into()
    }

    fn new_links(host: u8) -> Links {
        let identity = Identity::from_secret([host; 32]);
        Links::new(NOW, Config::default(), &identity, Rng::seed_from_u64(host.into()))
    }

    fn deliver(sender: &mut Links, sender_host: u8, receiver: &mut Links) {
        let mut datagram = Vec::new();
        while sender.poll_transmit(NOW, 1, &mut datagram).is_some() {
            receiver.handle_datagram(NOW, Route::new(addr(sender_host)), &mut datagram);
        }
    }

    /// Our links, which are open to hosts 1 to 3, and our home relays.
    struct Rig {
        links: Links,
        remotes: Vec<Remote>,
        relays: HomeRelays,
        portals: Vec<SocketAddr>,
    }

    impl Rig {
        fn with_portals(portals: &[u8]) -> Self {
            let mut links = new_links(9);
            let mut remotes = Vec::new();
            for host in 1..=3 {
                let mut theirs = new_links(host);
                let link = links.connect(NOW, addr(host)).unwrap();
                while links.wants_to_transmit() {
                    deliver(&mut links, 9, &mut theirs);
                    deliver(&mut theirs, host, &mut links);
                }
                remotes.push(links.remote(link).unwrap());
            }
            let portals = portals.iter().copied().map(addr).collect();
            Self { links, remotes, relays: HomeRelays::default(), portals }
        }

        fn remote(&self, host: u8) -> Remote {
            self.remotes[usize::from(host) - 1]
        }

        fn offer(&mut self, hosts: &[u8]) {
            let candidates = hosts.iter().map(|&host| self.remote(host)).collect();
            let is_portal = |remote: &Remote| self.portals.contains(&remote.contact.addr);
            self.relays.fill(&mut self.links, candidates, is_portal);
        }

        fn named(&self) -> Vec<SocketAddr> {
            self.relays.addrs().iter().collect()
        }

        /// Whether the link would be trusted after a long silence, as only a held link is.
        fn is_held(&mut self, host: u8) -> bool {
            let Remote { link, contact, .. } = self.remote(host);
            self.links.connect(NOW + Duration::from_secs(20), contact) == Some(link)
        }
    }

    #[test]
    fn the_best_two_candidates_are_taken_and_their_links_are_held() {
        let mut rig = Rig::with_portals(&[]);
        rig.offer(&[2, 3, 1]);
        assert_eq!(rig.named(), [addr(2), addr(3)]);
        assert_eq!([1, 2, 3].map(|host| rig.is_held(host)), [false, true, true]);
    }

    #[test]
    fn a_relay_that_works_is_kept_when_a_better_one_turns_up() {
        let mut rig = Rig::with_portals(&[]);
        rig.offer(&[2, 3]);
        assert_eq!(rig.relays.prune(&mut rig.links, |_| true), 0);
        rig.offer(&[1, 2, 3]);
        assert_eq!(rig.named(), [addr(2), addr(3)]);
        assert_eq!(rig.relays.generation, 2);
    }

    #[test]
    fn one_peer_does_not_fill_both_places() {
        let mut rig = Rig::with_portals(&[]);
        rig.offer(&[1, 1]);
        assert_eq!(rig.named(), [addr(1)]);
        assert!(!rig.relays.is_full());
    }

    #[test]
    fn a_second_portal_gives_way_to_a_member_which_callers_then_try_first() {
        let mut rig = Rig::with_portals(&[1, 2]);
        rig.offer(&[1, 2]);
        rig.offer(&[3]);
        assert_eq!(rig.named(), [addr(3), addr(1)]);
        assert_eq!([1, 2, 3].map(|host| rig.is_held(host)), [true, false, true]);
        assert_eq!(rig.relays.generation, 3);
    }

    #[test]
    fn a_portal_displaces_no_other_portal_and_a_lone_portal_stays() {
        let mut rig = Rig::with_portals(&[1, 2, 3]);
        rig.offer(&[1, 2, 3]);
        assert_eq!(rig.named(), [addr(1), addr(2)]);

        let mut rig = Rig::with_portals(&[1]);
        rig.offer(&[1, 2, 3]);
        assert_eq!(rig.named(), [addr(2), addr(1)]);
    }

    #[test]
    fn a_relay_whose_link_has_closed_frees_its_place() {
        let mut rig = Rig::with_portals(&[]);
        rig.offer(&[1, 2]);
        let closed = rig.remote(1).link;
        rig.links.punish(NOW, closed, Violation::Malformed);
        assert_eq!(rig.relays.prune(&mut rig.links, |_| true), 1);
        assert!(!rig.relays.uses(closed));
        rig.offer(&[3]);
        assert_eq!(rig.named(), [addr(2), addr(3)]);
    }

    #[test]
    fn a_relay_that_is_no_longer_fit_is_let_go_with_its_link() {
        let mut rig = Rig::with_portals(&[]);
        rig.offer(&[1, 2]);
        assert_eq!(rig.relays.prune(&mut rig.links, |relay| relay.addr != Some(addr(1))), 1);
        assert_eq!(rig.named(), [addr(2)]);
        assert!(!rig.is_held(1));
    }

    #[test]
    fn only_the_second_relay_is_named_by_ipv6() {
        let v6 = |host: u8| SocketAddr::from(([0x2001, 0xdb8, 0, 0, 0, 0, 0, host.into()], 4100));
        let reached_by_v6 = |host| Remote { addr: Some(v6(host)), ..Remote::numbered(host) };
        let relays = HomeRelays { relays: vec![reached_by_v6(1), reached_by_v6(2)], generation: 2 };
        assert_eq!(Vec::from_iter(relays.addrs().iter()), [addr(1), v6(2)]);
        assert!(relays.has_relay_at(addr(2)) && relays.has_relay_at(v6(1)));
    }
}
