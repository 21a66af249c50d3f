//! What every part of the ring works with: the cache, our own certificates, and a way to send
//! that notices who does not answer.
//!
//! A node that does not acknowledge a message in time becomes a suspect, and is routed around. A
//! suspect that stays silent is removed from the cache. Any message from it clears the suspicion.

use alloc::{
    collections::{BTreeMap, BTreeSet, VecDeque},
    vec::Vec,
};
use core::{net::SocketAddr, time::Duration};

use bytes::Bytes;
use rand::RngExt;
use tracing::{debug, trace};

use super::{
    cache::Cache,
    certificates::Flaw,
    clock_check::ClockCheck,
    id::Distance,
    outgoing::{AckOutcome, HasHeard, Outgoing, SentFor, Target},
    removals::{Removal, Removals},
    request_limits::RequestLimits,
    types::RingStats,
};
use crate::{
    base::{
        contact::Contact,
        deadlines::Deadlines,
        identity::{Identity, PeerId},
        nat_kind::NatKind,
        random::Rng,
        time::{Instant, earliest},
    },
    model::{
        config::Config,
        nat::Reachability,
        ranking::{Candidate, Ranking},
    },
    wire::{
        nat::Traits,
        ring::{Certificate, Id, NameKey, Pointer, Request, RingMessage},
    },
};

/// How long an acknowledgement may take: a handshake and a round trip across the world.
const HOP_TIME: Duration = Duration::from_secs(1);
/// The same, and a handshake with the relay, on a way that is twice as long.
const RELAYED_HOP_TIME: Duration = Duration::from_millis(2500);
/// How many more hop times a node is given while its link is heard from. Its line or ours is full, and
/// the message will still get there. To send a search another way as well would double it at every hop.
const MAX_EXTENSIONS: u8 = 7;
/// How often we send one query of another node's another way after a silence. The first copy may yet
/// arrive, so without a limit the copies would multiply for as long as they keep the lines full.
const MAX_DETOURS: usize = 3;
/// The same for a query of our own, which may have to try every portal. It needs a limit too, since a
/// copy can be refused and come back, and is then sent on like the first.
const MAX_OWN_DETOURS: usize = MAX_PORTALS;
/// A suspect that stays silent for this long is removed from the cache.
const SUSPECT_TIMEOUT: Duration = Duration::from_secs(5);
/// For this long, the word of others does not bring back an entry that was removed for its silence.
const REMOVAL_MEMORY: Duration = Duration::from_secs(60);
/// The round trip that is assumed of a node that we have not spoken to.
const ASSUMED_RTT: Duration = Duration::from_millis(100);
/// After a silence this long, a node with no portal takes itself to be the last in the ring.
const ALONE_AFTER: Duration = Duration::from_secs(30);
const MAX_UNACKED: usize = 4096;
const MAX_PORTALS: usize = 64;
const MAX_SILENT_ADDRS: usize = 8;

/// A message that has yet to be acknowledged.
struct Unacked {
    sent_for: SentFor,
    to: Target,
    extensions: u8,
}

/// An entry that has just been added to the cache.
pub struct NewEntry {
    pub id: Id,
    /// Whether its holder is known to have our certificate.
    pub knows_us: bool,
}

pub struct Router {
    pub identity: Identity,
    pub me: PeerId,
    pub rng: Rng,
    pub clock: ClockCheck,
    pub reachability: Reachability,
    pub nat_kind: NatKind,
    started: Instant,
    capacity_kbit: u32,
    ranking: Ranking,
    /// The round trips to some of the peers in the cache.
    round_trips: BTreeMap<PeerId, Duration>,
    pub cache: Cache<Certificate>,
    /// The certificates of the ids that we hold.
    pub own: BTreeMap<Id, Certificate>,
    pub stats: RingStats,
    pub outgoing: VecDeque<Outgoing>,
    pub new_entries: Vec<NewEntry>,
    /// When someone failed to answer, if nobody has been heard since.
    unheard_since: Option<Instant>,
    pub portals: Vec<SocketAddr>,
    /// Portals whose entries have just left the cache.
    pub lost_portals: Vec<SocketAddr>,
    /// The nodes that were last removed for their silence, in case it was the network that failed.
    silent_addrs: VecDeque<SocketAddr>,
    /// By token, as are their timers.
    unacked: BTreeMap<u32, Unacked>,
    ack_timers: Deadlines<u32>,
    pub request_limits: RequestLimits,
    /// When each suspect is to be removed.
    suspects: Deadlines<PeerId>,
    removals: Removals,
}

impl Router {
    pub fn new(now: Instant, config: &Config, identity: Identity, rng: Rng) -> Self {
        Self {
            me: identity.peer_id(),
            identity,
            rng,
            clock: ClockCheck::default(),
            reachability: Reachability { is_reachable: true, ..Reachability::default() },
            nat_kind: NatKind::Unknown,
            started: now,
            capacity_kbit: config.capacity_kbit,
            ranking: config.ranking,
            round_trips: BTreeMap::new(),
            cache: Cache::new(),
            own: BTreeMap::new(),
            stats: RingStats::default(),
            outgoing: VecDeque::new(),
            new_entries: Vec::new(),
            unheard_since: None,
            portals: Vec::new(),
            lost_portals: Vec::new(),
            silent_addrs: VecDeque::new(),
            unacked: BTreeMap::new(),
            ack_timers: Deadlines::new(),
            request_limits: RequestLimits::new(),
            suspects: Deadlines::new(),
            removals: Removals::new(),
        }
    }

    /// Whether our ids have places in the ring, and are not others' guests.
    pub fn routes(&self) -> bool {
        self.reachability.is_reachable
    }

    /// Whether we hold a place, and so keep things for others.
    pub fn is_keeper(&self) -> bool {
        self.routes() && !self.own.is_empty()
    }

    /// What others rank this node by.
    pub fn traits(&self, now: Instant) -> Traits {
        Traits {
            kind: self.nat_kind,
            uptime_secs: (now - self.started).as_secs() as u32,
            capacity_kbit: self.capacity_kbit,
        }
    }

    pub fn note_round_trip(&mut self, peer: PeerId, rtt: Duration) {
        if self.round_trips.len() > 2 * self.cache.count() {
            let cached: BTreeSet<_> =
                self.cache.iter().map(|(_, entry)| entry.claim.peer).collect();
            self.round_trips.retain(|peer, _| cached.contains(peer));
        }
        self.round_trips.insert(peer, rtt);
    }

    /// Returns whether the portal was added.
    pub fn add_portal(&mut self, addr: SocketAddr) -> bool {
        if self.portals.contains(&addr) {
            return false;
        }
        if self.portals.len() >= MAX_PORTALS {
            debug!(%addr, "ignored a portal: there are too many");
            return false;
        }
        debug!(%addr, "added a portal to the ring");
        self.portals.push(addr);
        true
    }

    pub fn remove_portal(&mut self, addr: SocketAddr) {
        self.portals.retain(|&portal| portal != addr);
    }

    /// Addresses at which the ring may be found, when the cache does not lead to it.
    pub fn bootstrap_addrs(&self) -> impl Iterator<Item = SocketAddr> {
        self.portals.iter().chain(&self.silent_addrs).copied()
    }

    pub fn has_portals(&self) -> bool {
        !self.portals.is_empty()
    }

    pub fn send(&mut self, to: Target, message: RingMessage) {
        self.outgoing.push_back(Outgoing { to, token: None, message, body: Bytes::new() });
    }

    /// Sends a message that must be acknowledged. Returns false if too many are waiting for that.
    pub fn send_acked(
        &mut self,
        now: Instant,
        sent_for: SentFor,
        to: Target,
        message: RingMessage,
    ) -> bool {
        let is_relayed = matches!(to, Target::Contact(contact) if !contact.is_reachable);
        let timeout = if is_relayed { RELAYED_HOP_TIME } else { HOP_TIME };
        self.send_acked_by(now + timeout, sent_for, to, message)
    }

    fn send_acked_by(
        &mut self,
        deadline: Instant,
        sent_for: SentFor,
        to: Target,
        message: RingMessage,
    ) -> bool {
        if self.unacked.len() >= MAX_UNACKED {
            debug!(?to, "dropped a message of the ring: too many are unacknowledged");
            self.stats.dropped += 1;
            return false;
        }
        let token = self.rng.random();
        self.unacked.insert(token, Unacked { sent_for, to, extensions: 0 });
        self.ack_timers.set(token, Some(deadline));
        self.outgoing.push_back(Outgoing { to, token: Some(token), message, body: Bytes::new() });
        true
    }

    pub fn awaits_ack(&self, token: u32) -> bool {
        self.unacked.contains_key(&token)
    }

    pub fn on_ack(&mut self, token: u32) -> Option<AckOutcome> {
        self.ack_timers.set(token, None);
        let Unacked { sent_for, to, .. } = self.unacked.remove(&token)?;
        Some(AckOutcome { sent_for, peer: to.peer(), was_answered: true })
    }

    pub fn on_heard(&mut self, peer: PeerId) {
        self.unheard_since = None;
        self.suspects.set(peer, None);
    }

    /// Asks a guest whether it is there, and waits as long as for a suspect.
    pub fn check_guest(&mut self, now: Instant, id: Id, contact: Contact) {
        let is_under_way = self
            .unacked
            .values()
            .any(|unacked| matches!(unacked.sent_for, SentFor::GuestCheck(guest) if guest == id));
        if !is_under_way {
            let deadline = now + SUSPECT_TIMEOUT;
            let to = Target::Contact(contact);
            self.send_acked_by(deadline, SentFor::GuestCheck(id), to, RingMessage::Ping);
        }
    }

    /// Whether we have no portal, and the others have been silent for so long that they have gone.
    pub fn is_alone(&self, now: Instant) -> bool {
        !self.has_portals() && self.unheard_since.is_some_and(|since| since + ALONE_AFTER <= now)
    }

    /// Whether it may be our own network that has failed.
    pub fn may_be_cut_off(&self, now: Instant) -> bool {
        self.unheard_since.is_some() && !self.is_alone(now)
    }

    pub fn is_suspect(&self, peer: PeerId) -> bool {
        self.suspects.contains(peer)
    }

    /// Whether this node began the search.
    pub fn is_own_request(&self, request: &Request) -> bool {
        request.relays.first().is_some_and(|first| first.peer == self.me)
    }

    pub fn count_flaw(&mut self, flaw: Flaw) {
        match flaw {
            Flaw::Untimely => self.stats.expired += 1,
            Flaw::Oversized => self.stats.oversized += 1,
            Flaw::Forged => self.stats.forged += 1,
        }
    }

    /// Returns whether a pointer is valid. One that is not is counted.
    pub fn check_pointer(&mut self, now: Instant, pointer: &Pointer) -> bool {
        if let Err(flaw) = pointer.check(self.clock.wall(now)) {
            debug!(signer = ?pointer.record.signer, ?flaw, "dropped a pointer");
            self.count_flaw(flaw);
            return false;
        }
        true
    }

    /// How far `id` is from the nearest of our places, if we hold any.
    pub fn distance_to(&self, id: Id) -> Option<Distance> {
        if !self.routes() {
            return None;
        }
        self.own.keys().map(|own| own.distance(id)).min()
    }

    /// The certificate that we have for `id`, whether ours or another's.
    pub fn certificate(&self, id: Id) -> Option<&Certificate> {
        self.own.get(&id).or(self.cache.get(id))
    }

    /// Checks a certificate, and caches it if it is the newest and routes. Returns whether it is valid.
    pub fn learn(&mut self, now: Instant, from: PeerId, certificate: &Certificate) -> bool {
        let id = certificate.id();
        let claim = &certificate.claim;
        let wall = self.clock.wall(now);
        let known = self.certificate(id);
        let known_issue = known.map(|known| known.claim.issued);
        if let Err(flaw) = certificate.check(wall, known == Some(certificate)) {
            debug!(?from, peer = ?claim.peer, ?flaw, "dropped a certificate");
            self.count_flaw(flaw);
            return false;
        }
        let removal = self.removals.get(id);
        if removal.is_some_and(|removal| removal.is_withdrawn && claim.issued < removal.issued) {
            debug!(peer = ?claim.peer, "dropped the certificate of a name that has been withdrawn since");
            self.stats.expired += 1;
            return false;
        }
        let removed_issue = match removal {
            // A node that speaks for itself is alive, whatever we thought.
            Some(removal) if from != claim.peer => Some(removal.issued),
            _ => None,
        };
        let is_newest = known_issue.max(removed_issue).is_none_or(|issued| issued < claim.issued);
        if claim.peer == self.me || !is_newest {
            return true;
        }

        let was_cached = known_issue.is_some();
        let is_withdrawn = certificate.contact().is_none();
        if is_withdrawn || (was_cached && !claim.routes) {
            debug!(peer = ?claim.peer, id = %id.short(), is_withdrawn, "an id has left the ring");
            self.remove_entries(|other, _| other == id);
            let until = now + Duration::from_millis(claim.expires.saturating_sub(wall));
            self.removals.insert(id, Removal { issued: claim.issued, is_withdrawn }, until);
            return true;
        }
        if !claim.routes {
            // Only a guest's keepers hold its certificate, and not in their caches.
            return true;
        }
        if self.add_to_cache(wall, id, certificate) {
            // Silence at the node's old address says nothing of the new.
            self.suspects.set(claim.peer, None);
            if !was_cached {
                trace!(peer = ?claim.peer, id = %id.short(), "cached a new id");
                self.new_entries.push(NewEntry { id, knows_us: false });
            }
        }
        true
    }

    /// Returns whether the cache took the certificate. A full level prefers the better ranked nodes.
    fn add_to_cache(&mut self, wall: u64, id: Id, certificate: &Certificate) -> bool {
        let cost = |Certificate { claim, .. }: &Certificate| {
            let rtt = self.round_trips.get(&claim.peer).copied().unwrap_or(ASSUMED_RTT);
            let mut candidate = Candidate::of(claim.peer, claim.traits, rtt);
            candidate.uptime += Duration::from_millis(wall.saturating_sub(claim.issued));
            // The node may have signed before it knew its kind, and it routes because it has no NAT.
            if candidate.nat == NatKind::Unknown {
                candidate.nat = NatKind::Open;
            }
            self.ranking.cost(self.nat_kind, &candidate)
        };
        self.cache.insert(id, certificate.clone(), cost, &mut self.rng)
    }

    /// Removes entries from the cache, and notes the portals among them.
    fn remove_entries(&mut self, is_removed: impl Fn(Id, &Certificate) -> bool) {
        for (id, entry) in self.cache.iter() {
            if is_removed(id, entry) && matches!(entry.claim.name, NameKey::Peer { .. }) {
                let portals = entry.claim.addrs.iter().filter(|addr| self.portals.contains(addr));
                self.lost_portals.extend(portals);
            }
        }
        self.cache.retain(|id, entry| !is_removed(id, entry));
    }

    /// Whether we have `id` at this issue or a later one, or have removed it at such an issue.
    pub fn has_seen(&self, id: Id, issued: u64) -> bool {
        let known_issue = self.certificate(id).map(|known| known.claim.issued);
        let removed_issue = self.removals.get(id).map(|removal| removal.issued);
        known_issue.max(removed_issue).is_some_and(|newest| issued <= newest)
    }

    /// Whether the certificate of `id` is worth asking for.
    pub fn wants(&self, id: Id) -> bool {
        self.cache.wants(id) && self.removals.get(id).is_none()
    }

    pub fn drop_expired(&mut self, now: Instant) {
        let wall = self.clock.wall(now);
        self.cache.retain(|_, entry| {
            let is_current = entry.check(wall, true).is_ok();
            if !is_current {
                debug!(peer = ?entry.claim.peer, "dropped an expired certificate from the cache");
            }
            is_current
        });
    }

    pub fn deadline(&self) -> Option<Instant> {
        earliest([self.ack_timers.first(), self.suspects.first(), self.removals.deadline()])
    }

    /// Returns the messages that were not acknowledged in time.
    pub fn handle_timeout(&mut self, now: Instant, has_heard: HasHeard<'_>) -> Vec<AckOutcome> {
        self.removals.handle_timeout(now);
        for (_, peer) in self.suspects.take_due(now) {
            self.remove_silent(now, peer);
        }
        let mut unanswered = Vec::new();
        for (_, token) in self.ack_timers.take_due(now) {
            if let Some(outcome) = self.on_ack_overdue(now, token, has_heard) {
                unanswered.push(outcome);
            }
        }
        unanswered
    }

    /// Removes every id of a suspect that has stayed silent.
    fn remove_silent(&mut self, now: Instant, peer: PeerId) {
        for (id, Certificate { claim, .. }) in self.cache.iter() {
            if claim.peer != peer {
                continue;
            }
            debug!(?peer, "dropping a silent node from the cache");
            let removal = Removal { issued: claim.issued, is_withdrawn: false };
            self.removals.insert(id, removal, now + REMOVAL_MEMORY);
            self.silent_addrs.retain(|addr| !claim.addrs.contains(addr));
            self.silent_addrs.truncate(MAX_SILENT_ADDRS - 1);
            if let Some(&addr) = claim.addrs.first() {
                self.silent_addrs.push_front(addr);
            }
        }
        self.remove_entries(|_, entry| entry.claim.peer == peer);
    }

    /// Returns `None` if the message is given more time, or is a request that may not go another way.
    fn on_ack_overdue(
        &mut self,
        now: Instant,
        token: u32,
        has_heard: HasHeard<'_>,
    ) -> Option<AckOutcome> {
        let mut unacked = self.unacked.remove(&token)?;
        if unacked.extensions < MAX_EXTENSIONS && has_heard(unacked.to, HOP_TIME) {
            unacked.extensions += 1;
            debug!(to = ?unacked.to, unacked.extensions, "a live node is late to acknowledge");
            if unacked.extensions > 1 {
                self.request_limits.on_line_full(now);
            }
            self.unacked.insert(token, unacked);
            self.ack_timers.set(token, Some(now + HOP_TIME));
            return None;
        }

        debug!(to = ?unacked.to, "a node of the ring did not acknowledge in time");
        self.unheard_since.get_or_insert(now);
        let peer = unacked.to.peer();
        if let Some(peer) = peer
            && !self.is_suspect(peer)
        {
            self.suspects.set(peer, Some(now + SUSPECT_TIMEOUT));
        }
        if let SentFor::Hop { request, .. } = &unacked.sent_for {
            let limit = if self.is_own_request(request) { MAX_OWN_DETOURS } else { MAX_DETOURS };
            if !self.request_limits.take_detour(request.query, limit) {
                debug!(?peer, request.query, "dropped a request: it has had too many detours");
                return None;
            }
        }
        Some(AckOutcome { sent_for: unacked.sent_for, peer, was_answered: false })
    }
}
