//! Calling a peer: finding a link that will do, or a way to make one.

use alloc::vec::Vec;
use core::{net::SocketAddr, time::Duration};

use super::links::Links;
use crate::{
    base::time::Instant,
    link::{
        Dropped, LinkEvent, Obstacle,
        dial::{Callee, Dial},
        noise::Handshake,
        path::Way,
        session::Session,
    },
    wire::packet::{LinkId, Packet},
};

/// Dials at one time.
const MAX_DIALS: usize = 256;

impl Links {
    /// A link to a peer, or to whoever is at an address. It can be sent on at once, though it may
    /// only be dialling. `None` means that the address is useless or too much is being dialled.
    pub fn connect(&mut self, now: Instant, to: impl Into<Callee>) -> Option<LinkId> {
        self.reach(now, to.into(), |it| it.liveness.is_fresh(now) && it.closing.is_none())
    }

    /// As `connect`, but a link that has been silent for `limit` is not trusted to be there still.
    pub fn connect_if_silent(
        &mut self,
        now: Instant,
        to: impl Into<Callee>,
        limit: Duration,
    ) -> Option<LinkId> {
        self.reach(now, to.into(), |it| now - it.liveness.heard < limit)
    }

    fn reach(
        &mut self,
        now: Instant,
        mut to: Callee,
        is_good: impl Fn(&Session) -> bool,
    ) -> Option<LinkId> {
        let by_peer = to.peer.into_iter().flat_map(|peer| self.peers.links(peer));
        let by_peer = by_peer.filter_map(|id| Some((id, self.open.get(id)?)));
        for (id, session) in by_peer.chain(self.open.at(to.addr).filter(|_| to.peer.is_none())) {
            if is_good(session) {
                return Some(id);
            }
            if let Some(addr) = session.path.way.direct().filter(|_| !to.is_open) {
                // Its router still has a hole for us there.
                (to.addr, to.is_open) = (addr, true);
            }
        }
        let is_usable =
            |it: &SocketAddr| self.gate.permits(*it) && !self.profile.addrs.contains(it);
        let mut relays: Vec<_> = to.relays.iter().filter(is_usable).collect();
        relays.sort_by_key(|&relay| self.open.at(relay).is_none());
        (to.is_open, to.relays) = (to.is_open || relays.is_empty(), relays.into_iter().collect());
        self.dial(now, to)
    }

    pub(super) fn dial(&mut self, now: Instant, callee: Callee) -> Option<LinkId> {
        let is_same = |it: Callee| {
            (it.addr, it.peer) == (callee.addr, callee.peer)
                && callee.relays.iter().all(|relay| it.relays.contains(relay))
        };
        if let Some((&id, _)) = self.dials.iter().find(|(_, dial)| is_same(dial.callee)) {
            return Some(id);
        }
        let has_way = self.gate.permits(callee.addr) || !callee.relays.is_empty();
        if !has_way || self.dials.len() >= MAX_DIALS {
            return None;
        }
        let id = self.unused_id();
        let first = Handshake::initiate(&self.local, id, &mut self.rng)?;
        self.dials.insert(id, Dial::new(now, callee, first));
        self.redial(now, id);
        Some(id)
    }

    pub(super) fn redial(&mut self, now: Instant, id: LinkId) {
        let Some(dial) = self.dials.get_mut(&id) else { return };
        if let Some(init) = dial.attempt(id) {
            self.timers.set(id, Some(dial.deadline()));
            for way in dial.ways() {
                if way.direct().is_none_or(|addr| self.gate.pass(now, addr)) {
                    self.send_along(now, way, &init);
                }
            }
        } else {
            let obstacle = dial.foreign.map_or(Obstacle::Silence, Obstacle::Version);
            self.events.push_back(LinkEvent::Unreachable(dial.callee.addr, obstacle));
            self.dials.remove(&id);
        }
    }

    pub fn abort_dials(&mut self) {
        while let Some((id, _)) = self.dials.pop_first() {
            self.timers.set(id, None);
        }
    }

    pub(super) fn dial_along(&mut self, id: LinkId, way: Way) -> Result<&mut Dial, Dropped> {
        let dial = self.dials.get_mut(&id).filter(|dial| dial.ways().any(|it| it.is(way)));
        dial.ok_or(Dropped::UnknownLink)
    }

    pub(super) fn on_response(
        &mut self,
        now: Instant,
        way: Way,
        id: LinkId,
        noise: &[u8],
    ) -> Result<(), Dropped> {
        let theirs = self.dial_along(id, way)?.handshake.meet(noise);
        let theirs = theirs.ok_or(Dropped::Unauthentic)?;
        let mut dial = self.dials.remove(&id).ok_or(Dropped::UnknownLink)?;
        let Callee { addr, peer: expected, .. } = dial.callee;
        self.timers.set(id, None);
        if expected.is_some_and(|expected| expected != theirs.peer) {
            self.events.push_back(LinkEvent::Unreachable(addr, Obstacle::Silence));
            return Ok(());
        }
        if (theirs.peer, theirs.run) == (self.local.peer(), self.local.run()) {
            self.events.push_back(LinkEvent::Unreachable(addr, Obstacle::Ourselves));
            return Ok(());
        }
        let noise = dial.handshake.introduce(&self.local, id).ok_or(Dropped::Unauthentic)?;
        let finish = Packet::Finish { to: theirs.link, noise: &noise }.to_vec();
        // Even with a twin, which finds out by it.
        self.send_along(now, way, &finish);
        if theirs.peer == self.local.peer() {
            self.meet_twin(addr);
            return Ok(());
        }
        let (round_trip, met) = (dial.round_trip(now), (dial.handshake, theirs));
        self.admit(now, id, Session::new(now, &self.config, way, met, round_trip, Some(finish)));
        dial.queued.into_iter().for_each(|(lane, message)| self.send(now, id, lane, message));
        for (peer, datagram) in dial.parked {
            self.send_along(now, Way::Relayed { relay: addr, peer }, &datagram);
        }
        Ok(())
    }
}
