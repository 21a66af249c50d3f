//! The reachable nodes that this one keeps links to, so that others can call it through them.
//!
//! Contacts that name them are held far and wide, so they are kept for as long as they work. Only a
//! second portal gives way, or the portals would carry everyone.

use alloc::vec::Vec;
use core::net::SocketAddr;

use crate::{
    base::{contact::Relays, route::Scope},
    link::{Links, Remote},
    wire::packet::LinkId,
};

/// The one to try first comes first.
#[derive(Default)]
pub struct Homes {
    all: Vec<Remote>,
    /// How many have ever been taken.
    pub taken: u32,
}

impl Homes {
    /// The first is named by its IPv4 address if it has one, and the second by IPv6 if we reach it so.
    pub fn relays(&self) -> Relays {
        let by_v6 = |at, home: &Remote| {
            home.addr.filter(|it| at > 0 && it.is_ipv6() && Scope::of(it.ip()) == Scope::Public)
        };
        self.all
            .iter()
            .enumerate()
            .map(|(at, home)| by_v6(at, home).unwrap_or(home.contact.addr))
            .collect()
    }

    pub fn count(&self) -> usize {
        self.all.len()
    }

    pub fn uses(&self, link: LinkId) -> bool {
        self.all.iter().any(|home| home.link == link)
    }

    pub fn is_at(&self, addr: SocketAddr) -> bool {
        self.all.iter().any(|home| home.addr == Some(addr) || home.contact.addr == addr)
    }

    /// Lets go of those that have gone or are no longer `is_fit`. Returns whether there were any.
    pub fn prune(&mut self, links: &mut Links, is_fit: impl Fn(&Remote) -> bool) -> bool {
        let before = self.all.len();
        self.all.retain_mut(|home| match links.remote(home.link).filter(&is_fit) {
            Some(remote) => {
                *home = remote;
                true
            }
            None => {
                links.hold(home.link, false);
                false
            }
        });
        self.all.len() < before
    }

    pub fn has_room(&self, is_portal: impl Fn(&Remote) -> bool) -> bool {
        self.all.len() < Relays::MAX || self.all.iter().all(is_portal)
    }

    /// Takes what it can use of `candidates`, which come best first.
    pub fn fill(
        &mut self,
        links: &mut Links,
        candidates: Vec<Remote>,
        is_portal: impl Fn(&Remote) -> bool,
    ) {
        for candidate in candidates {
            let is_new = self.all.iter().all(|home| home.peer() != candidate.peer());
            if is_new
                && self.has_room(&is_portal)
                && (self.all.len() < Relays::MAX || !is_portal(&candidate))
            {
                self.all
                    .drain(self.all.len().min(Relays::MAX - 1)..)
                    .for_each(|old| links.hold(old.link, false));
                links.hold(candidate.link, true);
                self.all.push(candidate);
                self.taken = self.taken.wrapping_add(1);
                self.all.sort_by_key(&is_portal);
            }
        }
    }
}
