//! The reachable nodes that this one keeps links to, so that others can call it through them.
//!
//! Contacts that name them are held far and wide, so they are kept for as long as they work. Only a
//! second portal gives way, or the portals would carry everyone.

use alloc::vec::Vec;
use core::net::SocketAddr;

use crate::{
    contact::Relays,
    link::{Links, Remote},
    wire::packet::LinkId,
};

/// The one to try first comes first.
#[derive(Default)]
pub struct Homes(Vec<Remote>);

impl Homes {
    pub fn relays(&self) -> Relays {
        self.0.iter().map(|home| home.contact.addr).collect()
    }

    pub fn count(&self) -> usize {
        self.0.len()
    }

    pub fn uses(&self, link: LinkId) -> bool {
        self.0.iter().any(|home| home.link == link)
    }

    pub fn is_at(&self, addr: SocketAddr) -> bool {
        self.0.iter().any(|home| home.addr == Some(addr) || home.contact.addr == addr)
    }

    /// Lets go of those that have gone or are no longer `is_fit`. Returns whether there were any.
    pub fn prune(&mut self, links: &mut Links, is_fit: impl Fn(&Remote) -> bool) -> bool {
        let before = self.0.len();
        self.0.retain_mut(|home| match links.remote(home.link).filter(&is_fit) {
            Some(remote) => {
                *home = remote;
                true
            }
            None => {
                links.hold(home.link, false);
                false
            }
        });
        self.0.len() < before
    }

    pub fn has_room(&self, is_portal: impl Fn(&Remote) -> bool) -> bool {
        self.0.len() < Relays::MAX || self.0.iter().all(is_portal)
    }

    /// Takes what it can use of `candidates`, which come best first.
    pub fn fill(
        &mut self,
        links: &mut Links,
        candidates: Vec<Remote>,
        is_portal: impl Fn(&Remote) -> bool,
    ) {
        for candidate in candidates {
            let is_new = self.0.iter().all(|home| home.peer() != candidate.peer());
            if is_new
                && self.has_room(&is_portal)
                && (self.0.len() < Relays::MAX || !is_portal(&candidate))
            {
                self.0
                    .drain(self.0.len().min(Relays::MAX - 1)..)
                    .for_each(|old| links.hold(old.link, false));
                links.hold(candidate.link, true);
                self.0.push(candidate);
                self.0.sort_by_key(&is_portal);
            }
        }
    }
}
