//! Taking a datagram to the link, the dial or the listener that it is for.

use core::net::SocketAddr;

use tracing::debug;

use super::links::Links;
use crate::{
    base::{
        route::{Route, is_dialable},
        time::Instant,
    },
    link::{
        Dropped, LinkEvent, Obstacle, Remote,
        listener::Finished,
        path::Way,
        session::{Arrival, Refusal, Session},
    },
    wire::{
        VERSION,
        abilities::Abilities,
        message::Envelope,
        nat::Profile,
        packet::{DataHeader, Packet},
        violation::Violation,
    },
};

impl Links {
    pub fn handle_datagram(&mut self, now: Instant, route: Route, datagram: &mut [u8]) {
        self.take_in(now, Way::Direct(route), datagram);
    }

    fn take_in(&mut self, now: Instant, way: Way, datagram: &mut [u8]) {
        *match self.dispatch(now, way, datagram) {
            Ok(()) => return,
            Err(Dropped::Malformed) => &mut self.stats.malformed,
            Err(Dropped::UnknownLink) => &mut self.stats.unknown_link,
            Err(Dropped::Unauthentic) => &mut self.stats.unauthentic,
            Err(Dropped::Replayed) => &mut self.stats.replayed,
            Err(Dropped::OverLimit) => &mut self.stats.over_limit,
        } += 1;
    }

    fn dispatch(&mut self, now: Instant, way: Way, datagram: &mut [u8]) -> Result<(), Dropped> {
        let remote = way.first_hop();
        let packet = Packet::decode(datagram).ok().filter(|_| is_dialable(remote));
        match packet.ok_or(Dropped::Malformed)? {
            Packet::Data(header) => self.on_data(now, way, header, datagram)?,
            Packet::Init { from, cookie, ephemeral } => {
                let answer = if let Some(cookie) = self.listener.demand(now, remote, &cookie) {
                    Packet::Retry { to: from, cookie }.to_vec()
                } else {
                    let (id, first) = (self.unused_id(), (from, ephemeral));
                    self.listener.answer(now, remote, first, id, &self.local, &mut self.rng)?
                };
                self.send_along(now, way, &answer);
            }
            Packet::ForeignInit { from, .. } => {
                self.send_along(
                    now,
                    way,
                    &Packet::WrongVersion { to: from, version: VERSION }.to_vec(),
                );
                return Err(Dropped::Malformed);
            }
            Packet::Retry { to, cookie } => {
                if let Some(init) = self.dial_along(to, way)?.retry(to, cookie) {
                    self.send_along(now, way, &init);
                }
            }
            Packet::WrongVersion { to, version } => {
                // Anyone on the path could have sent it, so the dial goes on.
                let dial = self.dial_along(to, way)?;
                dial.foreign = Some(version);
                let event = LinkEvent::Unreachable(dial.callee.addr, Obstacle::Version(version));
                self.events.push_back(event);
            }
            Packet::Response { to, noise } => self.on_response(now, way, to, noise)?,
            Packet::Finish { to, .. } if self.open.get(to).is_some() => Err(Dropped::Replayed)?,
            Packet::Finish { to, noise } => {
                let Finished { handshake, theirs, round_trip } =
                    self.listener.finish(now, remote, to, noise)?;
                if matches!(way, Way::Relayed { peer, .. } if peer != theirs.peer) {
                    return Err(Dropped::Unauthentic);
                }
                let met = (handshake, theirs);
                self.admit(now, to, Session::new(now, &self.config, way, met, round_trip, None));
            }
        }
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
        let (old, mut arrivals) = (session.path.way, core::mem::take(&mut self.arrivals));
        let outcome = session.receive(now, way, (header, datagram), &mut self.rng, &mut arrivals);
        let new = session.path.way;
        if outcome.is_ok() && arrivals.is_empty() && new.is(old) {
            // Most datagrams are acknowledgements, or the middle of a bundle.
            self.arrivals = arrivals;
            self.open.stir(id);
            return Ok(());
        }
        let mut from = session.remote(id);
        if !new.is(old) {
            debug!(peer = ?from.peer(), way = ?new, "link moved");
            self.open.on_moved(id, old, new);
            new.direct().into_iter().for_each(|addr| self.gate.on_answer(addr));
            self.introduce(now, id);
            self.events.push_back(LinkEvent::Moved(from));
        }
        for arrival in arrivals.drain(..) {
            match arrival {
                Arrival::Message(bytes) if Envelope::is_for_link(&bytes) => {
                    match Envelope::open(bytes) {
                        Ok((Envelope::Profile { profile, seen }, _)) => {
                            self.on_profile(now, &mut from, profile, seen)
                        }
                        Ok((Envelope::Abilities { abilities }, _)) => {
                            self.on_abilities(&mut from, abilities)
                        }
                        _ => self.punish(now, id, Violation::Malformed),
                    }
                }
                Arrival::Message(bytes) => self.events.push_back(LinkEvent::Message(from, bytes)),
                Arrival::Forward(to, datagram) => {
                    let links = (id, self.peers.links(to));
                    match self.post.forward(now, &mut self.open, links, &datagram) {
                        Some(()) => self.stats.bytes_relayed += datagram.len() as u64,
                        None => self.stats.not_relayed += 1,
                    }
                }
                Arrival::Forwarded(peer, mut datagram) => {
                    self.take_in(now, Way::Relayed { relay: new.first_hop(), peer }, &mut datagram)
                }
            }
        }
        self.arrivals = arrivals;
        match outcome {
            Ok(()) => _ = self.open.stir(id),
            Err(Refusal::Ended(end)) => self.end(now, id, end),
            Err(Refusal::Dropped(why)) => {
                if why == Dropped::OverLimit {
                    self.open.stir(id);
                }
                return Err(why);
            }
        }
        Ok(())
    }

    fn on_abilities(&mut self, from: &mut Remote, theirs: Abilities) {
        let Some(link) = self.open.get_mut(from.link) else { return };
        from.abilities = Abilities::OURS.shared_with(theirs);
        link.session.acquaintance.abilities = from.abilities;
    }

    fn on_profile(
        &mut self,
        now: Instant,
        from: &mut Remote,
        profile: Profile,
        seen: Option<SocketAddr>,
    ) {
        let Some(session) = self.open.get_mut(from.link).map(|link| &mut link.session) else {
            return;
        };
        if session.acquaintance.update(now, profile) {
            session.path.start_punching(now);
        }
        let before = core::mem::replace(from, session.remote(from.link));
        if !session.acquaintance.is_heeded(now) {
            return;
        }
        self.events.push_back(LinkEvent::Met { remote: *from, seen, is_chosen: session.is_chosen });
        if before.contact != from.contact && session.liveness.holds > 0 {
            self.events.push_back(LinkEvent::Moved(*from));
        }
    }
}
