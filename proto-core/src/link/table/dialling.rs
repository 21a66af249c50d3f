//! Calling a peer: finding a link that will do, or a way to make one.

use alloc::vec::Vec;
use core::{net::SocketAddr, time::Duration};

use tracing::debug;

use super::links::Links;
use crate::{
    base::{contact::Relays, time::Instant},
    link::{
        dial::{Callee, Dial, Parked, Queued},
        event::{LinkEvent, Obstacle},
        failure::Dropped,
        noise::{Finished, Handshake},
        session::{Role, Session},
        way::Way,
    },
    wire::packet::{LinkId, Packet},
};

/// Dials at one time.
const MAX_DIALS: usize = 256;

impl Links {
    /// A link to a peer, or to whoever is at an address. It can be sent on at once, though it may
    /// only be dialling. `None` means that the address is useless or too much is being dialled.
    pub fn connect(&mut self, now: Instant, to: impl Into<Callee>) -> Option<LinkId> {
        self.reuse_or_dial(now, to.into(), |session| {
            session.liveness.is_fresh(now) && session.closing.is_none()
        })
    }

    /// As `connect`, but a link that has been silent for `limit` is not trusted to be there still.
    pub fn connect_if_silent(
        &mut self,
        now: Instant,
        to: impl Into<Callee>,
        limit: Duration,
    ) -> Option<LinkId> {
        self.reuse_or_dial(now, to.into(), |session| now - session.liveness.last_heard < limit)
    }

    fn reuse_or_dial(
        &mut self,
        now: Instant,
        mut callee: Callee,
        is_reusable: impl Fn(&Session) -> bool,
    ) -> Option<LinkId> {
        for (id, session) in self.links_to(callee) {
            if is_reusable(session) {
                return Some(id);
            }
            if !callee.is_open
                && let Some(addr) = session.path.way.direct()
            {
                // The peer's router still has a hole for us there.
                callee.addr = addr;
                callee.is_open = true;
            }
        }
        callee.relays = self.usable_relays(callee.relays);
        if callee.relays.is_empty() {
            callee.is_open = true;
        }
        self.dial(now, callee)
    }

    /// The open links to the callee's peer, newest first, or if it names none, the link to its
    /// address.
    fn links_to(&self, callee: Callee) -> impl Iterator<Item = (LinkId, &Session)> {
        let ids = callee.peer.into_iter().flat_map(|peer| self.peers.links(peer));
        let by_peer = ids.filter_map(|id| Some((id, self.open.get(id)?)));
        let by_addr = if callee.peer.is_none() { self.open.at(callee.addr) } else { None };
        by_peer.chain(by_addr)
    }

    /// The relays that we may send to, other than ourselves. Those that we have a link to come
    /// first.
    fn usable_relays(&self, relays: Relays) -> Relays {
        let is_usable = |relay: &SocketAddr| {
            self.amplification.permits(*relay) && !self.profile.addrs.contains(relay)
        };
        let mut usable: Vec<_> = relays.iter().filter(is_usable).collect();
        usable.sort_by_key(|&relay| self.open.at(relay).is_none());
        usable.into_iter().collect()
    }

    /// Starts a dial, unless one that covers it is under way.
    pub(super) fn dial(&mut self, now: Instant, callee: Callee) -> Option<LinkId> {
        if let Some((&id, _)) = self.dials.iter().find(|(_, dial)| dial.callee.covers(callee)) {
            return Some(id);
        }
        let Callee { addr, peer, relays, is_open } = callee;
        if !self.amplification.permits(addr) && relays.is_empty() {
            debug!(%addr, ?peer, "not dialling: no permitted address, and no relay");
            return None;
        }
        if self.dials.len() >= MAX_DIALS {
            debug!(%addr, ?peer, "not dialling: too many dials are under way");
            return None;
        }
        let id = self.unused_id();
        let (handshake, ephemeral) = Handshake::initiate(&self.local, id, &mut self.rng)?;
        debug!(%addr, ?peer, ?relays, is_open, link = ?id, "dialling");
        self.dials.insert(id, Dial::new(now, callee, handshake, ephemeral));
        self.send_next_init(now, id);
        Some(id)
    }

    /// Makes a dial's next attempt, or gives the dial up if it has made them all.
    pub(super) fn send_next_init(&mut self, now: Instant, id: LinkId) {
        let Some(dial) = self.dials.get_mut(&id) else { return };
        let Some(init) = dial.attempt(id) else {
            let Callee { addr, peer, .. } = dial.callee;
            let obstacle = dial.foreign_version.map_or(Obstacle::Silence, Obstacle::Version);
            debug!(%addr, ?peer, ?obstacle, "gave up a dial");
            self.events.push_back(LinkEvent::Unreachable(addr, obstacle));
            self.dials.remove(&id);
            return;
        };
        self.timers.set(id, Some(dial.deadline()));
        for way in dial.ways() {
            if way.direct().is_none_or(|addr| self.amplification.try_send(now, addr)) {
                self.send_along(now, way, &init);
            }
        }
    }

    pub fn abort_dials(&mut self) {
        while let Some((id, dial)) = self.dials.pop_first() {
            debug!(addr = %dial.callee.addr, "aborted a dial");
            self.timers.set(id, None);
        }
    }

    /// The dial that an answer is for. The answer must have come along a way that the dial has
    /// tried.
    pub(super) fn answered_dial(&mut self, id: LinkId, way: Way) -> Result<&mut Dial, Dropped> {
        match self.dials.get_mut(&id) {
            Some(dial) if dial.ways().any(|tried| tried.has_same_hop(way)) => Ok(dial),
            _ => Err(Dropped::UnknownLink),
        }
    }

    /// Finishes a dial's handshake, opens the link, and sends what was waiting for it.
    pub(super) fn on_response(
        &mut self,
        now: Instant,
        way: Way,
        id: LinkId,
        noise: &[u8],
    ) -> Result<(), Dropped> {
        let handshake = &mut self.answered_dial(id, way)?.handshake;
        let theirs = handshake.read_credentials(noise).ok_or(Dropped::Unauthentic)?;
        let mut dial = self.dials.remove(&id).ok_or(Dropped::UnknownLink)?;
        if self.dials.is_empty() {
            // An emptied map keeps a node with room for eleven dials.
            self.dials.clear();
        }
        let Callee { addr, peer: expected, .. } = dial.callee;
        self.timers.set(id, None);
        if expected.is_some_and(|expected| expected != theirs.peer) {
            debug!(%addr, ?expected, found = ?theirs.peer, "gave up a dial: another peer answered");
            self.events.push_back(LinkEvent::Unreachable(addr, Obstacle::Silence));
            return Ok(());
        }
        let has_our_key = theirs.peer == self.local.peer();
        if has_our_key && theirs.run == self.local.run() {
            debug!(%addr, "gave up a dial: the address is our own");
            self.events.push_back(LinkEvent::Unreachable(addr, Obstacle::Ourselves));
            return Ok(());
        }

        let noise =
            dial.handshake.write_credentials(&self.local, id).ok_or(Dropped::Unauthentic)?;
        let finish = Packet::Finish { to: theirs.link, noise: &noise }.to_vec();
        // This goes even to a node that uses our key, which learns of the conflict from it.
        self.send_along(now, way, &finish);
        if has_our_key {
            self.report_key_in_use(addr);
            return Ok(());
        }

        let round_trip = dial.round_trip(now);
        let finished = Finished { handshake: dial.handshake, theirs, round_trip };
        let session = Session::new(now, &self.config, way, finished, Role::Dialler { finish });
        self.admit(now, id, session);
        for Queued { lane, message } in dial.queued {
            self.send(now, id, lane, message);
        }
        for Parked { to, datagram } in dial.parked {
            self.send_along(now, Way::Relayed { relay: addr, peer: to }, &datagram);
        }
        Ok(())
    }
}
