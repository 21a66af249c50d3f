//! Taking a datagram to the link, the dial or the listener that it is for.

use core::net::SocketAddr;

use bytes::Bytes;
use tracing::{debug, trace};

use super::links::Links;
use crate::{
    base::{
        identity::PeerId,
        route::{Route, is_dialable},
        time::Instant,
    },
    link::{
        arrival::Arrival,
        event::{LinkEvent, Obstacle},
        failure::{Dropped, ReceiveError},
        listener::Init,
        remote::Remote,
        session::{Role, Session},
        way::Way,
    },
    wire::{
        VERSION,
        abilities::Abilities,
        message::Envelope,
        nat::Profile,
        packet::{Cookie, DataHeader, LinkId, Packet},
        violation::Violation,
    },
};

impl Links {
    pub fn handle_datagram(&mut self, now: Instant, route: Route, datagram: &mut [u8]) {
        self.receive(now, Way::Direct(route), datagram);
    }

    /// Handles a datagram from the socket or from a relay, and counts it if it is dropped.
    fn receive(&mut self, now: Instant, way: Way, datagram: &mut [u8]) {
        let Err(reason) = self.dispatch(now, way, datagram) else { return };
        debug!(?reason, ?way, size = datagram.len(), "dropped a datagram");
        match reason {
            Dropped::Malformed => self.stats.malformed += 1,
            Dropped::UnknownLink => self.stats.unknown_link += 1,
            Dropped::Unauthentic => self.stats.unauthentic += 1,
            Dropped::Replayed => self.stats.replayed += 1,
            Dropped::OverLimit => self.stats.over_limit += 1,
        }
    }

    fn dispatch(&mut self, now: Instant, way: Way, datagram: &mut [u8]) -> Result<(), Dropped> {
        let remote = way.first_hop();
        if !is_dialable(remote) {
            return Err(Dropped::Malformed);
        }
        match Packet::decode(datagram).map_err(|_| Dropped::Malformed)? {
            Packet::Data(header) => self.on_data(now, way, header, datagram),
            Packet::Init { from, cookie, ephemeral } => {
                self.on_init(now, way, Init { remote, from, ephemeral }, &cookie)
            }
            Packet::ForeignInit { from, version } => {
                debug!(%remote, version, "a dialler speaks another version");
                let answer = Packet::WrongVersion { to: from, version: VERSION };
                self.send_along(now, way, &answer.to_vec());
                Err(Dropped::Malformed)
            }
            Packet::Retry { to, cookie } => self.on_retry(now, way, to, cookie),
            Packet::WrongVersion { to, version } => self.on_wrong_version(way, to, version),
            Packet::Response { to, noise } => self.on_response(now, way, to, noise),
            Packet::Finish { to, noise } => self.on_finish(now, way, to, noise),
        }
    }

    fn on_init(
        &mut self,
        now: Instant,
        way: Way,
        init: Init,
        shown: &Cookie,
    ) -> Result<(), Dropped> {
        let answer = match self.listener.cookie_to_demand(now, init.remote, shown) {
            Some(cookie) => {
                debug!(remote = %init.remote, "we are busy, so a dialler must prove its address");
                Packet::Retry { to: init.from, cookie }.to_vec()
            }
            None => {
                let id = self.unused_id();
                self.listener.answer(now, init, id, &self.local, &mut self.rng)?
            }
        };
        self.send_along(now, way, &answer);
        Ok(())
    }

    fn on_retry(
        &mut self,
        now: Instant,
        way: Way,
        id: LinkId,
        cookie: Cookie,
    ) -> Result<(), Dropped> {
        if let Some(init) = self.answered_dial(id, way)?.retry(id, cookie) {
            debug!(?way, "the callee is busy, and has us prove our address");
            self.send_along(now, way, &init);
        }
        Ok(())
    }

    /// Anyone on the path could have sent this answer, so the dial goes on.
    fn on_wrong_version(&mut self, way: Way, id: LinkId, version: u8) -> Result<(), Dropped> {
        let dial = self.answered_dial(id, way)?;
        dial.foreign_version = Some(version);
        let addr = dial.callee.addr;
        debug!(%addr, version, "the callee speaks another version");
        self.events.push_back(LinkEvent::Unreachable(addr, Obstacle::Version(version)));
        Ok(())
    }

    fn on_finish(
        &mut self,
        now: Instant,
        way: Way,
        id: LinkId,
        noise: &[u8],
    ) -> Result<(), Dropped> {
        if self.open.get(id).is_some() {
            return Err(Dropped::Replayed);
        }
        let finished = self.listener.finish(now, way.first_hop(), id, noise)?;
        if let Way::Relayed { peer, .. } = way
            && peer != finished.theirs.peer
        {
            // The relay named another sender than the handshake proves.
            return Err(Dropped::Unauthentic);
        }
        let session = Session::new(now, &self.config, way, finished, Role::Answerer);
        self.admit(now, id, session);
        Ok(())
    }

    fn on_data(
        &mut self,
        now: Instant,
        way: Way,
        header: DataHeader,
        datagram: &mut [u8],
    ) -> Result<(), Dropped> {
        let id = header.to;
        let session = &mut self.open.get_mut(id).ok_or(Dropped::UnknownLink)?.session;
        let old_way = session.path.way;
        let mut arrivals = core::mem::take(&mut self.arrivals);
        let outcome = session.receive(now, way, header, datagram, &mut self.rng, &mut arrivals);
        let new_way = session.path.way;
        let has_moved = !new_way.has_same_hop(old_way);
        if outcome.is_ok() && arrivals.is_empty() && !has_moved {
            // Most datagrams are acknowledgements, or the middle of a bundle.
            self.arrivals = arrivals;
            self.open.wake(id);
            return Ok(());
        }

        // What came before a bad frame is still acted on.
        let mut sender = session.remote(id);
        if has_moved {
            self.on_moved(now, sender, old_way, new_way);
        }
        for arrival in arrivals.drain(..) {
            match arrival {
                Arrival::Message(message) => self.on_message(now, &mut sender, message),
                Arrival::Forward { to, datagram } => self.relay(now, id, to, &datagram),
                Arrival::Forwarded { from, mut datagram } => {
                    let relayed = Way::Relayed { relay: new_way.first_hop(), peer: from };
                    self.receive(now, relayed, &mut datagram);
                }
            }
        }
        self.arrivals = arrivals;

        match outcome {
            Ok(()) => {
                self.open.wake(id);
            }
            Err(ReceiveError::Ended(end)) => self.end(now, id, end),
            Err(ReceiveError::Dropped(reason)) => {
                // Such a packet was authentic, so its other frames have changed the session.
                if reason == Dropped::OverLimit {
                    self.open.wake(id);
                }
                return Err(reason);
            }
        }
        Ok(())
    }

    fn on_moved(&mut self, now: Instant, remote: Remote, old: Way, new: Way) {
        debug!(peer = ?remote.peer(), way = ?new, "link moved");
        self.open.on_moved(remote.link, old, new);
        if let Some(addr) = new.direct() {
            self.amplification.on_answer(addr);
        }
        self.send_profile(now, remote.link);
        self.events.push_back(LinkEvent::Moved(remote));
    }

    /// Passes a datagram on for a peer that uses us as a relay.
    fn relay(&mut self, now: Instant, from: LinkId, to: PeerId, datagram: &[u8]) {
        match self.unpaced.relay(now, &mut self.open, from, self.peers.links(to), datagram) {
            Ok(()) => {
                trace!(?from, ?to, size = datagram.len(), "relayed a datagram");
                self.stats.bytes_relayed += datagram.len() as u64;
            }
            Err(reason) => {
                debug!(?from, ?to, ?reason, "did not relay a datagram");
                self.stats.not_relayed += 1;
            }
        }
    }

    /// Passes a message up, unless it is for the link itself. Such a message updates `sender`, for
    /// the messages after it in the packet.
    fn on_message(&mut self, now: Instant, sender: &mut Remote, message: Bytes) {
        if !Envelope::is_for_link(&message) {
            self.events.push_back(LinkEvent::Message(*sender, message));
            return;
        }
        match Envelope::decode(message) {
            Ok((Envelope::Profile { profile, seen }, _)) => {
                self.on_profile(now, sender, profile, seen)
            }
            Ok((Envelope::Abilities { abilities }, _)) => self.on_abilities(sender, abilities),
            _ => self.punish(now, sender.link, Violation::Malformed),
        }
    }

    fn on_abilities(&mut self, sender: &mut Remote, theirs: Abilities) {
        let Some(link) = self.open.get_mut(sender.link) else { return };
        sender.abilities = Abilities::OURS.shared_with(theirs);
        link.session.profile.abilities = sender.abilities;
    }

    /// `seen` is where the peer sees us.
    fn on_profile(
        &mut self,
        now: Instant,
        sender: &mut Remote,
        profile: Profile,
        seen: Option<SocketAddr>,
    ) {
        let Some(link) = self.open.get_mut(sender.link) else { return };
        let session = &mut link.session;
        let should_punch = session.profile.update(now, profile);
        if should_punch {
            session.path.start_punching(now);
        }
        let old_contact = sender.contact;
        *sender = session.remote(sender.link);
        if !session.profile.allow_update(now) {
            debug!(peer = ?sender.peer(), "not acting on a profile: the peer sends too many");
            return;
        }
        self.events.push_back(LinkEvent::Met {
            remote: *sender,
            seen,
            is_chosen: session.is_dialler,
        });
        if sender.contact != old_contact && session.liveness.holds > 0 {
            self.events.push_back(LinkEvent::Moved(*sender));
        }
    }
}
