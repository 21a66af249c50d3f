//! The node's calls for the ring, and the carrying of the ring's messages.

use alloc::vec::Vec;
use core::{net::SocketAddr, time::Duration};

use bytes::Bytes;
use tracing::debug;

use super::state::Node;
use crate::{
    base::{
        contact::Contact,
        identity::PeerId,
        limits::{MAX_LIST_LEN, MAX_SPLIT_PAYLOAD},
        route::{canonical, is_dialable},
        time::Instant,
    },
    channel::overlay::{LISTED_ROUNDS, Visit},
    link::{Lane, Links},
    model::error::RingError,
    ring::{Delivery, Name, Outgoing, QueryId, RingEvent, RingStats, Splitting, Target, Voucher},
    wire::{
        message::Envelope,
        ring::{Heading, Id, RingMessage},
    },
};

/// A node's calls for the ring, from [`Node::ring`].
///
/// Each call that returns a [`QueryId`] gets one [`RingEvent::Answered`] from
/// [`Node::poll_ring_event`]. The portals of the node's channels lead into the ring too.
#[derive(Debug)]
pub struct RingAccess<'a>(&'a mut Node);

/// How the ring learns the contact and the round trip of a peer to which there is a link.
pub(super) fn link_to(links: &Links) -> impl Fn(PeerId) -> Option<(Contact, Duration)> {
    |peer| links.find(peer).map(|remote| (remote.contact, remote.rtt))
}

/// Whether anything has come from a peer or an address within `lately`.
pub(super) fn has_heard(links: &Links, now: Instant, from: Target, lately: Duration) -> bool {
    match from {
        Target::Linked(peer) | Target::Contact(Contact { peer, .. }) => {
            links.has_heard(now, peer, lately)
        }
        Target::Address(addr) => links.has_heard_at(now, addr, lately),
    }
}

impl Node {
    /// The calls for the ring, as of `now`.
    pub fn ring(&mut self, now: Instant) -> RingAccess<'_> {
        self.advance(now);
        RingAccess(self)
    }

    /// The next answer from the ring.
    pub fn poll_ring_event(&mut self) -> Option<RingEvent> {
        self.ring.poll_event()
    }

    /// The next payload that was sent to a list with this node on it. While 16 MiB are unread, more
    /// are refused, which their senders are told.
    pub fn poll_delivery(&mut self) -> Option<Delivery> {
        self.ring.poll_delivery()
    }

    /// Whether `poll_delivery` has something.
    pub fn has_delivery(&self) -> bool {
        self.ring.has_delivery()
    }

    /// The ring's counters.
    pub fn ring_stats(&self) -> RingStats {
        self.ring.stats()
    }

    /// Passes on what the channels want of the ring and what it found, and sends its messages.
    pub(super) fn serve_ring(&mut self) {
        self.exchange_ring_visits();
        self.send_ring_messages();
    }

    /// The answer to one visit may make a channel ask for another.
    fn exchange_ring_visits(&mut self) {
        let now = self.now;
        let Self { config, ring, links, channels, .. } = self;
        loop {
            for channel in channels.iter_mut() {
                for Visit { portal, fetch } in channel.take_ring_visits() {
                    if let Some(addr) = portal {
                        ring.add_portal(now, addr);
                    }
                    let listed_for = LISTED_ROUNDS * config.upkeep_interval;
                    ring.visit(now, channel.listing(), listed_for, fetch);
                }
            }
            let Some(visit) = ring.poll_visit() else { break };
            if let Some(channel) =
                channels.iter_mut().find(|channel| channel.listing() == visit.channel)
            {
                channel.parts.overlay.on_ring(now, visit.members);
                channel.carry_out(now, links);
            }
        }
    }

    fn send_ring_messages(&mut self) {
        let now = self.now;
        let Self { ring, links, .. } = self;
        while let Some(Outgoing { to, token, message, body }) = ring.poll_outgoing() {
            let link = match to {
                Target::Linked(peer) => links.find(peer).map(|remote| remote.link),
                Target::Contact(to) => links.connect(now, to),
                Target::Address(addr) => links.connect(now, addr),
            };
            let lane = match message {
                RingMessage::Share { .. }
                | RingMessage::Keep { .. }
                | RingMessage::Lodge { .. } => Lane::Bulk,
                _ => Lane::Control,
            };
            // Whatever is not sent is as good as lost, which the ring makes up for.
            if let Some(link) = link.filter(|&link| !links.is_backed_up(link, lane)) {
                let heading = Heading { token, time: ring.wall(now) };
                links.send(now, link, lane, Envelope::Ring { heading, message }.encode(body));
            } else {
                debug!(?to, "dropped a message of the ring: there is no link with room");
                ring.on_unsent(now, &link_to(links), &message);
            }
        }
    }
}

fn check_size(size: usize, limit: usize) -> Result<(), RingError> {
    if size > limit {
        return Err(RingError::TooLarge { size, limit });
    }
    Ok(())
}

impl RingAccess<'_> {
    /// Makes one call to the ring, and sends the messages that follow from it.
    fn call<T>(&mut self, call: impl FnOnce(&mut crate::ring::Ring, Instant, &Links) -> T) -> T {
        let result = call(&mut self.0.ring, self.0.now, &self.0.links);
        self.0.dispatch();
        result
    }

    /// Adds a node through which to reach the ring, up to 64 in all. An address that cannot be
    /// dialled is ignored. A node with no portal is a ring of its own, which others may join.
    pub fn add_portal(&mut self, addr: SocketAddr) {
        if is_dialable(addr) {
            let node = &mut *self.0;
            let addr = canonical(addr);
            node.nat.add_portals(node.now, &mut node.links, [addr].into_iter(), false);
            node.spread_nat_news();
            self.call(|ring, now, _| ring.add_portal(now, addr));
        }
    }

    /// Takes a place in the ring, where this node can be found by its peer id, is sent lists'
    /// payloads, and routes for others if they can reach it. It keeps trying even if the answer is an error.
    pub fn join(&mut self) -> Result<QueryId, RingError> {
        self.publish(Name::peer(self.0.peer_id()), None)
    }

    /// [Joins](Self::join) the ring, and holds `name` until it is withdrawn. A group's or a user's
    /// name needs a voucher. It keeps trying even if the answer is an error. A node holds up to 64.
    pub fn publish(&mut self, name: Name, voucher: Option<Voucher>) -> Result<QueryId, RingError> {
        self.call(|ring, now, _| ring.publish(now, name, voucher))
    }

    /// Gives up a name.
    pub fn withdraw(&mut self, name: &Name) {
        self.call(|ring, now, _| ring.withdraw(now, name));
    }

    /// Looks for up to `limit` holders of a name, and for at most 4,096. One is quickest.
    pub fn resolve(&mut self, name: &Name, limit: usize) -> Result<QueryId, RingError> {
        self.call(|ring, now, _| ring.resolve(now, Some(name), limit))
    }

    /// Looks for a node at random, such as a newcomer might use as its portal.
    pub fn resolve_any(&mut self) -> Result<QueryId, RingError> {
        self.call(|ring, now, _| ring.resolve(now, None, 1))
    }

    /// Has a [`resolve`](Self::resolve) or [`resolve_any`](Self::resolve_any) answered within `time`, with
    /// the holders that have been found by then. One that is known to be silent then counts as gone.
    pub fn hurry(&mut self, query: QueryId, time: Duration) {
        self.call(|ring, now, _| ring.hurry(query, now + time));
    }

    /// Has the nodes nearest to `key` keep a pointer to this one, and renews it until it is
    /// withdrawn. Unlike a name, a key costs no place in the ring, so a node holds up to 65,536.
    pub fn publish_key(&mut self, key: &[u8]) -> Result<QueryId, RingError> {
        self.call(|ring, now, _| ring.publish_key(now, key))
    }

    /// Gives up a key.
    pub fn withdraw_key(&mut self, key: &[u8]) {
        self.call(|ring, now, _| ring.withdraw_key(now, key));
    }

    /// Looks up the holders of many keys at once.
    pub fn find_keys(
        &mut self,
        keys: &[impl AsRef<[u8]>],
        how: Splitting,
    ) -> Result<QueryId, RingError> {
        self.send_list(keys.iter().map(|key| Id::of_key(key.as_ref()).0).collect(), None, how)
    }

    /// Sends one payload to many peers that have [joined](Self::join) the ring, each at most once.
    /// It is signed, but forwarders can read it.
    pub fn send_to_all(
        &mut self,
        peers: &[PeerId],
        payload: impl Into<Bytes>,
        how: Splitting,
    ) -> Result<QueryId, RingError> {
        self.send_list(peers.iter().map(|peer| peer.0).collect(), Some(payload.into()), how)
    }

    fn send_list(
        &mut self,
        items: Vec<[u8; 32]>,
        payload: Option<Bytes>,
        how: Splitting,
    ) -> Result<QueryId, RingError> {
        check_size(items.len(), MAX_LIST_LEN)?;
        check_size(payload.as_ref().map_or(0, Bytes::len), MAX_SPLIT_PAYLOAD)?;
        self.call(|ring, now, links| ring.send_list(now, &link_to(links), items, payload, how))
    }

    /// Has this node take and forward lists only from these origins, or with `None` from anyone.
    pub fn restrict_senders(&mut self, senders: Option<Vec<PeerId>>) {
        self.0.ring.restrict_senders(senders);
    }
}
