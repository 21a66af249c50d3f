//! The open links: found by id, peer or address, and taking turns to send.

use alloc::{
    boxed::Box,
    collections::{BTreeSet, VecDeque},
    vec::Vec,
};
use core::net::SocketAddr;

use super::{lane::Queue, session::Session, way::Way};
use crate::{
    base::{
        keyed_map::{HashKey, KeyedMap},
        time::Instant,
        token_bucket::TokenBucket,
    },
    model::config::Config,
    wire::packet::LinkId,
};

/// Whether one more link fits in the table.
pub enum Room {
    Free,
    /// It fits once this idle link is closed.
    InPlaceOf(LinkId),
    /// All the links that could make way are in use.
    Full,
}

/// A session, and what the table keeps beside it.
pub struct Link {
    pub session: Session,
    /// The queues that were found to have no room, and so are owed a `Writable`.
    pub blocked: Vec<Queue>,
    /// Whether the peer has our present profile.
    pub has_our_profile: bool,
    /// Limits what we relay for this peer.
    pub relay_quota: TokenBucket,
    /// Whether the link is in `OpenLinks::turns`.
    has_turn: bool,
}

pub struct OpenLinks {
    links: KeyedMap<LinkId, Box<Link>>,
    /// The links that use no relay, by the peer's address.
    direct: BTreeSet<(SocketAddr, LinkId)>,
    /// Links that may have something to send. Each gets its timer set when it has nothing more.
    turns: VecDeque<LinkId>,
}

impl OpenLinks {
    pub fn new(hash_key: HashKey) -> Self {
        Self { links: KeyedMap::new(hash_key), direct: BTreeSet::new(), turns: VecDeque::new() }
    }

    pub fn count(&self) -> usize {
        self.links.len()
    }

    pub fn iter(&self) -> impl Iterator<Item = (LinkId, &Session)> {
        self.links.iter().map(|(id, link)| (id, &link.session))
    }

    pub fn get(&self, id: LinkId) -> Option<&Session> {
        self.links.get(&id).map(|link| &link.session)
    }

    /// A link, for a change that gives it nothing to send.
    pub fn get_mut(&mut self, id: LinkId) -> Option<&mut Link> {
        self.links.get_mut(&id).map(|link| &mut **link)
    }

    /// A link that is about to change, and so is given a turn to send.
    pub fn wake(&mut self, id: LinkId) -> Option<&mut Link> {
        let link = self.links.get_mut(&id)?;
        if !link.has_turn {
            link.has_turn = true;
            self.turns.push_back(id);
        }
        Some(link)
    }

    /// The direct link to `addr` that was heard from last.
    pub fn at(&self, addr: SocketAddr) -> Option<(LinkId, &Session)> {
        let there = self.direct.range((addr, LinkId(0))..=(addr, LinkId(u32::MAX)));
        let there = there.filter_map(|&(_, id)| Some((id, self.get(id)?)));
        there.max_by_key(|(_, session)| session.liveness.last_heard)
    }

    /// Wakes each link that `is_wanted`, and applies `change` to it.
    pub fn wake_each(
        &mut self,
        is_wanted: impl Fn(&Session) -> bool,
        change: impl Fn(&mut Session),
    ) {
        self.links.change_each(|id, link| {
            if !is_wanted(&link.session) {
                return;
            }
            if !link.has_turn {
                link.has_turn = true;
                self.turns.push_back(id);
            }
            change(&mut link.session);
        });
    }

    pub fn insert(&mut self, id: LinkId, session: Session) {
        self.index(id, session.path.way);
        let link = Link {
            session,
            blocked: Vec::new(),
            has_our_profile: false,
            relay_quota: TokenBucket::default(),
            has_turn: false,
        };
        self.links.insert(id, Box::new(link));
    }

    pub fn on_moved(&mut self, id: LinkId, old: Way, new: Way) {
        self.unindex(id, old);
        self.index(id, new);
    }

    pub fn remove(&mut self, id: LinkId) -> Option<Session> {
        let session = self.links.remove(&id)?.session;
        self.unindex(id, session.path.way);
        Some(session)
    }

    fn index(&mut self, id: LinkId, way: Way) {
        if let Some(addr) = way.direct() {
            self.direct.insert((addr, id));
        }
    }

    fn unindex(&mut self, id: LinkId, way: Way) {
        if let Some(addr) = way.direct() {
            self.direct.remove(&(addr, id));
        }
    }

    /// Whether any link is waiting for its turn.
    pub fn has_turns(&self) -> bool {
        !self.turns.is_empty()
    }

    /// The link whose turn it is. To get another, it must be woken again.
    pub fn take_turn(&mut self) -> Option<LinkId> {
        let id = self.turns.pop_front()?;
        self.get_mut(id)?.has_turn = false;
        Some(id)
    }

    /// Whether a link that is closing has nothing left to wait for, nor a link inside it that has.
    pub fn is_ready_to_close(&self, now: Instant, id: LinkId) -> bool {
        let Some(session) = self.get(id) else { return false };
        let Some(until) = session.closing else { return false };
        if until <= now {
            return true;
        }
        let is_our_relay =
            |addr| self.iter().any(|(_, other)| other.path.way.relay() == Some(addr));
        session.outbound.is_control_acked() && !session.path.way.direct().is_some_and(is_our_relay)
    }

    /// Whether a link to `remote` fits. The idle link that has been silent longest makes way.
    pub fn room_for(&self, remote: SocketAddr, config: &Config) -> Room {
        if self.count() < config.max_links.min(config.max_links_per_ip) {
            return Room::Free;
        }
        let has_same_ip = |session: &Session| session.path.way.first_hop().ip() == remote.ip();
        let links_to_ip = self.iter().filter(|(_, session)| has_same_ip(session)).count();
        let is_ip_full = links_to_ip >= config.max_links_per_ip;
        if !is_ip_full && self.count() < config.max_links {
            return Room::Free;
        }
        let spare = self.iter().filter(|(_, session)| {
            session.liveness.holds == 0 && (!is_ip_full || has_same_ip(session))
        });
        match spare.min_by_key(|(_, session)| session.liveness.last_heard) {
            Some((id, _)) => Room::InPlaceOf(id),
            None => Room::Full,
        }
    }
}
