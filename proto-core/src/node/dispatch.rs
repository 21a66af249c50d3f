//! Handing each of the links' events, and each message, to the service or channel that it is for.

use core::net::SocketAddr;

use bytes::Bytes;
use tracing::{debug, trace};

use super::{ring, state::Node};
use crate::{
    base::ids::ChannelId,
    channel::{ClosedLink, Incoming, answer_as_outsider, overlay::Overlay},
    link::{Lane, LinkEvent, Obstacle, Remote},
    wire::{
        codec::DecodeError,
        message::{Envelope, Part},
        violation::Violation,
    },
};

impl Node {
    /// Passes on what the links have to say, and keeps the logs within their limit.
    pub(super) fn dispatch(&mut self) {
        let mut had_event = false;
        while let Some(event) = self.next_link_event() {
            had_event = true;
            self.on_link_event(event);
        }
        if had_event {
            self.trim_logs();
        }
    }

    /// Once the links are quiet, the services and channels exchange their news, which may give the
    /// links more to say.
    fn next_link_event(&mut self) -> Option<LinkEvent> {
        if let Some(event) = self.links.poll_event() {
            return Some(event);
        }
        self.spread_nat_news();
        self.update_sub_channels();
        self.serve_ring();
        self.links.poll_event()
    }

    fn on_link_event(&mut self, event: LinkEvent) {
        let now = self.now;
        match event {
            LinkEvent::Message(from, bytes) => {
                if let Err(violation) = self.on_message(from, bytes) {
                    debug!(peer = ?from.peer(), ?violation, "refused a message");
                    self.links.punish(now, from.link, violation);
                }
            }
            LinkEvent::Writable => {
                self.first_to_send = self.first_to_send.wrapping_add(1);
                for channel in self.channels.iter_mut() {
                    channel.parts.request_full_poll();
                }
            }
            LinkEvent::Met { remote, seen, is_chosen } => {
                self.nat.on_met(now, &mut self.links, remote, seen, is_chosen);
                // The messages behind this event may depend on what it has shown.
                self.spread_nat_news();
            }
            LinkEvent::Moved(remote) => {
                self.nat.on_link_changed(now, &mut self.links, remote.link);
                self.tell_overlays(|overlay| overlay.on_moved(now, remote));
            }
            LinkEvent::Closed { link, has_failed, violation } => {
                self.on_link_closed(ClosedLink { link, has_failed, violation });
            }
            LinkEvent::Unreachable(addr, obstacle) => self.on_unreachable(addr, obstacle),
            LinkEvent::Conflict(peer) => {
                for channel in self.channels.iter_mut() {
                    channel.parts.broadcast.report_conflict(peer);
                }
            }
        }
    }

    fn on_link_closed(&mut self, closed: ClosedLink) {
        let now = self.now;
        self.nat.on_link_changed(now, &mut self.links, closed.link);
        self.directory_client.on_link_closed(now, &mut self.links, closed.link);
        let clock = self.directory_clock();
        if let Some(directory) = &mut self.directory {
            directory.on_link_closed(clock, &mut self.links, closed.link);
        }
        for channel in self.channels.iter_mut() {
            channel.on_link_closed(now, &self.identity, &mut self.links, closed);
        }
    }

    fn on_unreachable(&mut self, addr: SocketAddr, obstacle: Obstacle) {
        let now = self.now;
        if obstacle == Obstacle::Ourselves {
            self.ring.remove_portal(addr);
        }
        self.directory_client.on_unreachable(&self.links, addr);
        for channel in self.channels.iter_mut() {
            channel.reports.on_unreachable(now, &self.links, addr);
        }
        self.tell_overlays(|overlay| overlay.on_unreachable(now, addr, obstacle));
    }

    fn tell_overlays(&mut self, tell: impl Fn(&mut Overlay)) {
        for channel in self.channels.iter_mut() {
            tell(&mut channel.parts.overlay);
            channel.carry_out(self.now, &mut self.links);
        }
    }

    fn on_message(&mut self, from: Remote, bytes: Bytes) -> Result<(), Violation> {
        let now = self.now;
        let size = bytes.len();
        let (envelope, body) = match Envelope::decode(bytes) {
            Ok(decoded) => decoded,
            Err(DecodeError::Unknown) => {
                debug!(peer = ?from.peer(), "dropped a message: its kind is unknown");
                return Ok(());
            }
            Err(DecodeError::Malformed) => return Err(Violation::Malformed),
        };
        match envelope {
            Envelope::Channel { channel, part } => {
                return self.on_channel_message(channel, Incoming { from, part, body, size });
            }
            Envelope::Ring { heading, message } => {
                let link_to = ring::link_to(&self.links);
                self.ring.handle(now, &link_to, from.contact, heading, message, body);
            }
            Envelope::Nat { message } => self.nat.on_message(now, &mut self.links, from, message),
            Envelope::Directory { message } => self.on_directory_message(from, message, size),
            // These are for the links themselves.
            Envelope::Profile { .. } | Envelope::Abilities { .. } => {}
        }
        Ok(())
    }

    fn on_channel_message(&mut self, tag: ChannelId, incoming: Incoming) -> Result<(), Violation> {
        let from = incoming.from;
        let Some(index) = self.channels.addressed_by(tag, from.peer(), &incoming.part) else {
            debug!(peer = ?from.peer(), "dropped a message: this node is not in its channel");
            self.answer_as_outsider(tag, from, &incoming.part);
            return Ok(());
        };
        self.admit_through_parent(index, from);
        self.channels[index].handle(self.now, &self.identity, &mut self.links, incoming)?;
        self.introduce_sightings(index);
        Ok(())
    }

    /// Tells a peer that this node is not in the channel, so that the peer does not wait.
    fn answer_as_outsider(&mut self, tag: ChannelId, to: Remote, part: &Part) {
        if let Some(part) = answer_as_outsider(part) {
            let answer = Envelope::Channel { channel: tag, part };
            self.links.send(self.now, to.link, Lane::Control, answer.encode(Bytes::new()));
        }
    }

    /// Drops the oldest messages of the largest log, until all logs together fit the node's limit.
    fn trim_logs(&mut self) {
        while self.log_bytes() > self.config.node_log_bytes {
            let broadcasts = self.channels.iter_mut().map(|channel| &mut channel.parts.broadcast);
            let droppable = broadcasts.filter(|broadcast| broadcast.can_drop());
            let Some(largest) = droppable.max_by_key(|broadcast| broadcast.log_bytes()) else {
                break;
            };
            trace!(bytes = largest.log_bytes(), "trimming a log: the node holds too much");
            largest.drop_oldest(self.now);
        }
    }

    fn log_bytes(&self) -> usize {
        self.channels.iter().map(|channel| channel.parts.broadcast.log_bytes()).sum()
    }
}
