//! The node's calls about its addresses and its NAT, and the passing on of what is found.

use alloc::vec::Vec;
use core::net::{IpAddr, SocketAddr};

use tracing::debug;

use super::state::Node;
use crate::{
    base::{
        identity::PeerId,
        ids::ChannelId,
        route::{ExtraSocket, Route, canonical, is_dialable},
        time::Instant,
    },
    model::{nat::NatStatus, ranking::Candidate},
    wire::stun::Stun,
};

/// More than a machine has, unless it runs containers.
const MAX_INTERFACES: usize = 256;

impl Node {
    /// Tells the node where its socket is bound. Without that, it cannot tell that it has no NAT,
    /// and peers on its own network cannot find it there. After a change, neighbours hear of it at
    /// once and not at the next ping.
    pub fn set_local_addr(&mut self, now: Instant, addr: SocketAddr) {
        let now = self.advance(now);
        self.links.announce();
        self.nat.set_local_addr(now, &mut self.links, canonical(addr));
        self.dispatch();
    }

    /// Tells the node this machine's addresses, which matter if its socket is bound to all of them.
    /// Calling it often does no harm.
    pub fn set_interfaces(&mut self, now: Instant, ips: impl IntoIterator<Item = IpAddr>) {
        let now = self.advance(now);
        // A link-local IPv6 address means nothing without its interface.
        let is_usable = |ip: &IpAddr| !matches!(ip, IpAddr::V6(ip) if ip.is_unicast_link_local());
        let ips = ips.into_iter().map(|ip| ip.to_canonical()).filter(is_usable);
        self.nat.set_interfaces(now, &mut self.links, ips.take(MAX_INTERFACES).collect());
        self.dispatch();
    }

    /// Promises to keep the [extra sockets](Self::extra_sockets) open. Without them, the node cannot
    /// test its NAT's filter.
    pub fn allow_extra_sockets(&mut self) {
        self.nat.has_sockets = true;
    }

    /// The sockets that the node wants now beside its own: at most ten, each for a few seconds.
    ///
    /// Bind each to a free port of the node's address when a [`Route`] first names it, and close it
    /// when it is no longer here. What it receives goes to `handle_datagram`
    /// [with its name](Route::with_socket), and may wait some tens of milliseconds.
    pub fn extra_sockets(&self) -> impl Iterator<Item = ExtraSocket> {
        self.nat.sockets()
    }

    /// Adds a STUN server to ask, up to 16. One that has two addresses (RFC 5780) is enough to tell
    /// the kind of the NAT. An address that cannot be dialled is ignored.
    pub fn add_stun_server(&mut self, now: Instant, addr: SocketAddr) {
        let now = self.advance(now);
        if is_dialable(addr) {
            self.nat.add_server(now, &mut self.links, canonical(addr));
            self.dispatch();
        }
    }

    /// What the node knows of its NAT.
    pub fn nat(&self) -> &NatStatus {
        &self.nat_status
    }

    /// The member's neighbours that are reached through a relay, sorted.
    pub fn relayed(&self, channel: ChannelId) -> &[PeerId] {
        self.channel(channel).map_or(&[], |member| &member.state.relayed)
    }

    /// This member and its neighbours, from the [best host](crate::Ranking::sort_hosts) to the worst
    /// as this member sees them. Its own round trip is the mean of theirs.
    pub fn rank_hosts(&self, channel: ChannelId) -> Vec<Candidate> {
        let Some(channel) = self.channel(channel) else { return Vec::new() };
        let neighbours = channel.parts.overlay.neighbours();
        let mut candidates: Vec<_> =
            neighbours.filter_map(|remote| self.links.candidate(self.now, remote.link)).collect();
        let count = candidates.len() as u32;
        let mean_rtt = candidates.iter().map(|candidate| candidate.rtt / count).sum();
        let traits = self.links.profile(self.now).traits;
        candidates.push(Candidate::of(self.peer_id(), traits, mean_rtt));
        self.config.ranking.sort_hosts(&mut candidates);
        candidates
    }

    pub(super) fn on_stun(&mut self, route: Route, datagram: &[u8]) {
        match Stun::decode(datagram) {
            Ok(stun) if is_dialable(route.remote) => {
                self.nat.on_stun(self.now, &mut self.links, route, stun)
            }
            _ => {
                debug!(from = %route.remote, "dropped a STUN message: it or its source is not valid");
                self.links.stats.malformed += 1;
            }
        }
    }

    /// Tells the ring and the channels what has been found.
    pub(super) fn spread_nat_news(&mut self) {
        if self.nat.has_news {
            self.nat.has_news = false;
            self.nat_status = self.nat.status();
            let now = self.now;
            let kind = self.nat.kind();
            self.ring.set_reachability(now, kind, self.nat.reachability());
            for channel in self.channels.iter_mut() {
                channel.parts.overlay.set_nat_kind(now, kind);
            }
        }
    }
}
