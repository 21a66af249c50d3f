//! The open links: found by id, peer or address, and taking turns to send.

use alloc::{
    boxed::Box,
    collections::{BTreeMap, BTreeSet, VecDeque},
};
use core::net::SocketAddr;

use super::{Lane, path::Way, session::Session};
use crate::{
    base::{time::Instant, token_bucket::TokenBucket},
    wire::packet::LinkId,
};

pub struct Link {
    pub session: Session,
    /// The lanes on which it was found to have no room.
    pub blocked: [Option<Lane>; 3],
    /// Whether the peer has our present profile.
    pub is_told: bool,
    /// For what we forward from it.
    pub quota: TokenBucket,
    has_turn: bool,
}

#[derive(Default)]
pub struct Open {
    links: BTreeMap<LinkId, Box<Link>>,
    direct: BTreeSet<(SocketAddr, LinkId)>,
    /// Links that may have something to send. Each gets its timer set when it has nothing more.
    turns: VecDeque<LinkId>,
}

impl Open {
    pub fn count(&self) -> usize {
        self.links.len()
    }

    pub fn iter(&self) -> impl Iterator<Item = (LinkId, &Session)> {
        self.links.iter().map(|(&id, link)| (id, &link.session))
    }

    pub fn get(&self, id: LinkId) -> Option<&Session> {
        self.links.get(&id).map(|link| &link.session)
    }

    /// A link, for a change that gives it nothing to send.
    pub fn get_mut(&mut self, id: LinkId) -> Option<&mut Link> {
        self.links.get_mut(&id).map(|link| &mut **link)
    }

    /// A link that is about to change, and so may have something to send.
    pub fn stir(&mut self, id: LinkId) -> Option<&mut Link> {
        let link = self.links.get_mut(&id)?;
        if !core::mem::replace(&mut link.has_turn, true) {
            self.turns.push_back(id);
        }
        Some(link)
    }

    /// The direct link to `addr` that was heard from last.
    pub fn at(&self, addr: SocketAddr) -> Option<(LinkId, &Session)> {
        let there = self.direct.range((addr, LinkId(0))..=(addr, LinkId(u32::MAX)));
        let there = there.filter_map(|&(_, id)| Some((id, self.get(id)?)));
        there.max_by_key(|(_, session)| session.liveness.heard)
    }

    pub fn insert(&mut self, id: LinkId, session: Session) {
        self.direct.extend(session.path.way.direct().map(|addr| (addr, id)));
        let (blocked, is_told, quota, has_turn) = Default::default();
        self.links.insert(id, Box::new(Link { session, blocked, is_told, quota, has_turn }));
    }

    pub fn on_moved(&mut self, id: LinkId, old: Way, new: Way) {
        old.direct().into_iter().for_each(|addr| _ = self.direct.remove(&(addr, id)));
        self.direct.extend(new.direct().map(|addr| (addr, id)));
    }

    pub fn remove(&mut self, id: LinkId) -> Option<Session> {
        let session = self.links.remove(&id)?.session;
        session.path.way.direct().into_iter().for_each(|it| _ = self.direct.remove(&(it, id)));
        Some(session)
    }

    pub fn is_stirred(&self) -> bool {
        !self.turns.is_empty()
    }

    /// The link whose turn it is. To get another, it must be stirred again.
    pub fn take_turn(&mut self) -> Option<LinkId> {
        let id = self.turns.pop_front()?;
        self.get_mut(id)?.has_turn = false;
        Some(id)
    }

    /// Whether a link that is closing has nothing left to wait for, nor a link inside it that has.
    pub fn is_done(&self, now: Instant, id: LinkId) -> bool {
        let Some(session) = self.get(id) else { return false };
        let Some(until) = session.closing else { return false };
        let carries = |addr| self.iter().any(|(_, other)| other.path.way.relay() == Some(addr));
        until <= now
            || (session.outbound.is_control_acked()
                && !session.path.way.direct().is_some_and(carries))
    }

    /// What must close for a link to `remote` to fit: `Err` if all that could make way are in use.
    pub fn displaced(
        &self,
        remote: SocketAddr,
        (in_all, per_ip): (usize, usize),
    ) -> Result<Option<LinkId>, ()> {
        if self.count() < in_all.min(per_ip) {
            return Ok(None);
        }
        let same_ip = |it: &Session| it.path.way.first_hop().ip() == remote.ip();
        let crowded = self.iter().filter(|(_, it)| same_ip(it)).count() >= per_ip;
        if !crowded && self.count() < in_all {
            return Ok(None);
        }
        let spares =
            self.iter().filter(|(_, it)| it.liveness.holds == 0 && (!crowded || same_ip(it)));
        spares.min_by_key(|(_, it)| it.liveness.heard).map(|(id, _)| Some(id)).ok_or(())
    }
}
