//! The calls of the driver's loop: datagrams in and out, the time, and closing.

use alloc::vec::Vec;
use core::time::Duration;

use tracing::debug;

use super::{ring, state::Node};
use crate::{
    base::{
        route::{Route, Transmit},
        time::{Instant, earliest},
    },
    channel::Membership,
    wire::stun::is_stun,
};

impl Node {
    /// Tells the node the time of day, counted from the Unix epoch. The ring, tickets, rules that
    /// see time and auctions need it, and a jump in it shows that the machine has been suspended. Call it at the start and
    /// whenever the clock may have been set; calling it often does no harm.
    pub fn set_wall_time(&mut self, now: Instant, wall: Duration) {
        let now = self.advance(now);
        // On most systems, the monotonic clock stops during a suspend, and only this one shows it.
        self.links.on_absence(now, wall.saturating_sub(self.wall_time(now)));
        self.ring.set_wall(now, wall);
        let clock = self.wall_clock();
        for channel in self.channels.iter_mut() {
            channel.set_clock(clock);
        }
        self.dispatch();
    }

    /// Leaves every channel, withdraws every name, and closes each link once its peer has confirmed that or a second has
    /// passed. Keep the node running for as long as it [is closing](Self::is_closing).
    pub fn close(&mut self, now: Instant) {
        let now = self.advance(now);
        debug!(channels = self.channels.len(), "closing the node");
        self.links.abort_dials();
        for channel in self.channels.take_all() {
            self.ring.leave(now, channel.listing());
            channel.leave(now, &self.identity, &mut self.links);
        }
        self.directory_client.close();
        self.ring.close(now);
        self.nat.close(now, &mut self.links);
        self.dispatch();
        self.links.close_all(now);
        self.dispatch();
    }

    /// Whether [`close`](Self::close) is still waiting for a peer.
    pub fn is_closing(&self) -> bool {
        self.links.is_closing()
    }

    /// Takes one datagram, which it may overwrite. One that is not valid is counted and dropped.
    pub fn handle_datagram(&mut self, now: Instant, route: Route, datagram: &mut [u8]) {
        let now = self.advance(now);
        self.links.stats.datagrams_received += 1;
        self.links.stats.bytes_received += datagram.len() as u64;
        if is_stun(datagram) {
            self.on_stun(route, datagram);
        } else if route.socket.is_none() {
            self.links.handle_datagram(now, route, datagram);
        } else {
            debug!(from = %route.remote, "dropped a datagram: an extra socket takes only STUN");
            self.links.stats.malformed += 1;
        }
        self.dispatch();
    }

    /// Does what is due by `now`. Calling it early or often does no harm.
    pub fn handle_timeout(&mut self, now: Instant) {
        let now = self.advance(now);
        self.links.handle_timeout(now);
        let members =
            self.channels.iter().flat_map(|channel| channel.parts.overlay.known_members());
        self.nat
            .handle_timeout(now, &mut self.links, || self.ring.contacts().chain(members).collect());
        let has_heard = |target, lately| ring::has_heard(&self.links, now, target, lately);
        self.ring.handle_timeout(now, &ring::link_to(&self.links), &has_heard);
        self.directory_client.handle_timeout(now);
        let clock = self.directory_clock();
        if let Some(directory) = &mut self.directory {
            directory.handle_timeout(clock, &mut self.links);
        }
        for channel in self.channels.iter_mut() {
            channel.handle_timeout(now, &self.identity, &mut self.links);
        }
        self.dispatch();
    }

    /// Replaces the contents of `buffer` with up to `max_segments` datagrams for one destination.
    pub fn poll_transmit(
        &mut self,
        now: Instant,
        max_segments: usize,
        buffer: &mut Vec<u8>,
    ) -> Option<Transmit> {
        let now = self.advance(now);
        loop {
            let first = self.first_to_send % self.channels.len().max(1);
            let (later, sooner) = self.channels.split_at_mut(first);
            for channel in sooner.iter_mut().chain(later) {
                if channel.parts.broadcast.needs_poll() {
                    channel.fill_links(now, &self.identity, &mut self.links);
                }
            }
            let transmit = self.links.poll_transmit(now, max_segments, buffer);
            self.dispatch();
            if transmit.is_some() || !self.wants_to_transmit() {
                return transmit;
            }
        }
    }

    /// Whether `poll_transmit` may have work to do. A driver that sleeps while others publish and
    /// read events needs waking only if this is true.
    pub fn wants_to_transmit(&self) -> bool {
        self.links.wants_to_transmit()
            || self.channels.iter().any(|channel| channel.parts.broadcast.needs_poll())
    }

    /// When to call [`handle_timeout`](Self::handle_timeout).
    pub fn poll_timeout(&self) -> Option<Instant> {
        earliest(self.channels.iter().map(Membership::deadline).chain([
            self.links.deadline(),
            self.nat.deadline(),
            self.ring.deadline(),
            self.directory_client.deadline(),
            self.directory.as_ref().and_then(|directory| directory.deadline()),
        ]))
    }
}
