//! What every part of the ring works with: the cache, our own certificates, and a way to send
//! that notices who does not answer.

use alloc::{
    boxed::Box,
    collections::{BTreeMap, BTreeSet, VecDeque},
    vec::Vec,
};
use core::{net::SocketAddr, time::Duration};

use bytes::Bytes;
use rand::RngExt;
use tracing::debug;

use super::{RingStats, cache::Cache, certificates::Flaw, clock_check::Witness, id::Distance};
use crate::{
    base::{
        contact::Contact,
        identity::{Identity, PeerId},
        nat_kind::NatKind,
        random::Rng,
        time::{Deadlines, Instant, earliest},
        token_bucket::{Rate, TokenBucket},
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

/// A handshake and a round trip across the world. Then the node is suspect, and routed around.
const HOP_TIME: Duration = Duration::from_secs(1);
/// The same, and a handshake with the relay, on a way that is twice as long.
const RELAYED_HOP_TIME: Duration = Duration::from_millis(2500);
/// How many more of those a node is given whose link is heard from. Its line or ours is full, and the
/// message will still get there. To send a search another way as well would double it at every hop.
const MAX_EXTENSIONS: u8 = 7;
/// How often we send one query of another node's another way after a silence. The first copy may yet
/// arrive, so without a limit the copies would multiply for as long as they keep the lines full.
const MAX_DETOURS: usize = 3;
/// The same for a query of our own, which may have to try every entrance. It needs a limit too, since a
/// copy can be refused and come back, and is then sent on like the first.
const MAX_OWN_DETOURS: usize = MAX_ENTRANCES;
/// A line counts as full for this long after a node that is alive was twice late to acknowledge.
const FULL_LINE_MEMORY: Duration = Duration::from_secs(10);
/// How often a request may go out meanwhile. Searches that are late are made again, so without a limit
/// they could keep a slow line full for good.
const FULL_LINE_RATE: Rate = Rate { burst: 8, interval: Duration::from_secs(2) };
const REMEMBERED_DETOURS: usize = 512;
/// A suspect that stays silent for this long is dropped.
const GRACE: Duration = Duration::from_secs(5);
/// For so long, others' word does not bring back an entry that was dropped.
const MOURNING: Duration = Duration::from_secs(60);
/// The round trip that is assumed of a node that we have not spoken to.
const UNMEASURED: Duration = Duration::from_millis(100);
const LONELINESS: Duration = Duration::from_secs(30);
const MAX_AWAITED: usize = 4096;
const MAX_BURIED: usize = 1024;
const MAX_ENTRANCES: usize = 64;
const MAX_LOST: usize = 8;

#[derive(Clone, Copy, Debug)]
pub enum Target {
    /// Over a link that is open, or not at all.
    Linked(PeerId),
    Contact(Contact),
    Address(SocketAddr),
}

impl Target {
    fn peer(self) -> Option<PeerId> {
        match self {
            Self::Linked(peer) | Self::Contact(Contact { peer, .. }) => Some(peer),
            Self::Address(_) => None,
        }
    }
}

pub struct Outgoing {
    pub to: Target,
    pub token: Option<u32>,
    pub message: RingMessage,
    pub body: Bytes,
}

/// What is to be done when a message has been acknowledged, or has not been in time.
pub enum Errand {
    /// `entrance` counts the entrances that have been tried, and `via` is the entry otherwise.
    Hop {
        request: Box<Request>,
        via: Option<Id>,
        entrance: usize,
    },
    Flood(Id),
    Synchronize(Id),
    List(u64),
    /// A guest that has been found silent.
    Guest(Id),
    Job(u64),
    Nothing,
}

/// An errand, whom it went to, and whether that one answered.
pub type Outcome = (Errand, Option<PeerId>, bool);

/// A message that has yet to be acknowledged.
struct Awaited {
    errand: Errand,
    to: Target,
    extensions: u8,
}

/// An id that has been given up, as of this issue of its certificate.
#[derive(Clone, Copy)]
struct Burial {
    issued: u64,
    /// Whether its holder has said so. Otherwise it has only been silent, or has ceased to route.
    is_withdrawn: bool,
}

/// Whether a packet has come from a node within some time, or as lately as its round trip allows.
pub type HasHeard<'a> = &'a dyn Fn(Target, Duration) -> bool;

pub struct Router {
    pub identity: Identity,
    pub me: PeerId,
    pub rng: Rng,
    pub witness: Witness,
    pub presence: Reachability,
    pub kind: NatKind,
    started: Instant,
    capacity_kbit: u32,
    ranking: Ranking,
    /// Of some of the peers in the cache.
    round_trips: BTreeMap<PeerId, Duration>,
    pub cache: Cache<Certificate>,
    /// The certificates of the ids that we hold.
    pub own: BTreeMap<Id, Certificate>,
    pub stats: RingStats,
    pub outgoing: VecDeque<Outgoing>,
    /// Entries that have just been added, and whether each is known to have our certificate.
    pub learnt: Vec<(Id, bool)>,
    /// When someone failed to answer, if nobody has been heard since.
    unheard_since: Option<Instant>,
    /// Portals whose entries have just gone.
    pub parted: Vec<SocketAddr>,
    pub portals: Vec<SocketAddr>,
    /// Nodes that were dropped, in case it was the network that failed.
    lost: VecDeque<SocketAddr>,
    awaited: BTreeMap<u32, Awaited>,
    hop_timers: Deadlines<u32>,
    /// The query of each recent detour, from the newest.
    detours: VecDeque<u64>,
    line_full_until: Instant,
    requests_on_full_line: TokenBucket,
    suspects: Deadlines<PeerId>,
    /// For ids that were dropped or withdrawn, the newest issue that is not to be cached again.
    buried: BTreeMap<Id, Burial>,
    burials: Deadlines<Id>,
}

impl Router {
    pub fn new(now: Instant, config: &Config, identity: Identity, rng: Rng) -> Self {
        Self {
            me: identity.peer_id(),
            identity,
            rng,
            witness: Witness::default(),
            presence: Reachability { is_reachable: true, ..Reachability::default() },
            kind: NatKind::Unknown,
            started: now,
            capacity_kbit: config.capacity_kbit,
            ranking: config.ranking,
            round_trips: BTreeMap::new(),
            cache: Cache::new(),
            own: BTreeMap::new(),
            stats: RingStats::default(),
            outgoing: VecDeque::new(),
            learnt: Vec::new(),
            unheard_since: None,
            parted: Vec::new(),
            portals: Vec::new(),
            lost: VecDeque::new(),
            awaited: BTreeMap::new(),
            hop_timers: Deadlines::new(),
            detours: VecDeque::new(),
            line_full_until: Instant::ZERO,
            requests_on_full_line: TokenBucket::default(),
            suspects: Deadlines::new(),
            buried: BTreeMap::new(),
            burials: Deadlines::new(),
        }
    }

    /// Whether our ids have places in the ring, and are not others' guests.
    pub fn routes(&self) -> bool {
        self.presence.is_reachable
    }

    /// Whether we hold a place, and so keep things for others.
    pub fn is_keeper(&self) -> bool {
        self.routes() && !self.own.is_empty()
    }

    pub fn traits(&self, now: Instant) -> Traits {
        Traits {
            kind: self.kind,
            uptime_secs: (now - self.started).as_secs() as u32,
            capacity_kbit: self.capacity_kbit,
        }
    }

    pub fn note_round_trip(&mut self, peer: PeerId, rtt: Duration) {
        if self.round_trips.len() > 2 * self.cache.count() {
            let cached: BTreeSet<_> = self.cache.iter().map(|(_, it)| it.claim.peer).collect();
            self.round_trips.retain(|peer, _| cached.contains(peer));
        }
        self.round_trips.insert(peer, rtt);
    }

    /// Returns whether it is new.
    pub fn add_portal(&mut self, addr: SocketAddr) -> bool {
        let is_new = !self.portals.contains(&addr) && self.portals.len() < MAX_ENTRANCES;
        self.portals.extend(is_new.then_some(addr));
        is_new
    }

    pub fn remove_portal(&mut self, addr: SocketAddr) {
        self.portals.retain(|&portal| portal != addr);
    }

    /// Addresses at which the ring may be found, when the cache does not lead to it.
    pub fn entrances(&self) -> impl Iterator<Item = SocketAddr> {
        self.portals.iter().chain(&self.lost).copied()
    }

    pub fn has_portals(&self) -> bool {
        !self.portals.is_empty()
    }

    pub fn send(&mut self, to: Target, message: RingMessage) {
        self.outgoing.push_back(Outgoing { to, token: None, message, body: Bytes::new() });
    }

    /// Sends a message that must be acknowledged. Returns false if too many are waiting for that.
    pub fn send_on(
        &mut self,
        now: Instant,
        errand: Errand,
        to: Target,
        message: RingMessage,
    ) -> bool {
        let is_relayed = matches!(to, Target::Contact(it) if !it.is_reachable);
        self.send_within(
            now,
            errand,
            to,
            message,
            if is_relayed { RELAYED_HOP_TIME } else { HOP_TIME },
        )
    }

    fn send_within(
        &mut self,
        now: Instant,
        errand: Errand,
        to: Target,
        message: RingMessage,
        limit: Duration,
    ) -> bool {
        if self.awaited.len() >= MAX_AWAITED {
            self.stats.dropped += 1;
            return false;
        }
        let token = self.rng.random();
        self.awaited.insert(token, Awaited { errand, to, extensions: 0 });
        self.hop_timers.set(token, Some(now + limit));
        self.outgoing.push_back(Outgoing { to, token: Some(token), message, body: Bytes::new() });
        true
    }

    /// Whether a request may go out. It is then counted.
    pub fn take_request(&mut self, now: Instant) -> bool {
        self.line_full_until <= now || self.requests_on_full_line.take(now, FULL_LINE_RATE)
    }

    pub fn awaits(&self, token: u32) -> bool {
        self.awaited.contains_key(&token)
    }

    pub fn on_ack(&mut self, token: u32) -> Option<Outcome> {
        self.hop_timers.set(token, None);
        self.awaited.remove(&token).map(|awaited| (awaited.errand, awaited.to.peer(), true))
    }

    pub fn on_heard(&mut self, peer: PeerId) {
        self.unheard_since = None;
        self.suspects.set(peer, None);
    }

    /// Asks a guest whether it is there, and waits as long as for a suspect.
    pub fn check_on(&mut self, now: Instant, id: Id, contact: Contact) {
        if !self
            .awaited
            .values()
            .any(|awaited| matches!(awaited.errand, Errand::Guest(guest) if guest == id))
        {
            self.send_within(
                now,
                Errand::Guest(id),
                Target::Contact(contact),
                RingMessage::Ping,
                GRACE,
            );
        }
    }

    /// Whether we have no portal, and the others have been silent for so long that they have gone.
    pub fn is_last(&self, now: Instant) -> bool {
        !self.has_portals() && self.unheard_since.is_some_and(|since| since + LONELINESS <= now)
    }

    /// Whether it may be our own network that has failed.
    pub fn may_be_cut_off(&self, now: Instant) -> bool {
        self.unheard_since.is_some() && !self.is_last(now)
    }

    fn drop_entries(&mut self, test: impl Fn(Id, &Certificate) -> bool) {
        let gone = self
            .cache
            .iter()
            .filter(|&(id, it)| test(id, it) && matches!(it.claim.name, NameKey::Peer { .. }));
        self.parted.extend(
            gone.flat_map(|(_, it)| &it.claim.addrs).filter(|it| self.portals.contains(it)),
        );
        self.cache.retain(|id, it| !test(id, it));
    }

    pub fn is_suspect(&self, peer: PeerId) -> bool {
        self.suspects.contains(peer)
    }

    fn count(&mut self, checked: Result<(), Flaw>) -> bool {
        match checked {
            Ok(()) => {}
            Err(Flaw::Untimely) => self.stats.expired += 1,
            Err(Flaw::Oversized) => self.stats.oversized += 1,
            Err(Flaw::Forged) => self.stats.forged += 1,
        }
        checked.is_ok()
    }

    pub fn is_valid_pointer(&mut self, now: Instant, pointer: &Pointer) -> bool {
        self.count(pointer.check(self.witness.wall(now)))
    }

    /// From the nearest of our places, if we hold any.
    pub fn distance_to(&self, id: Id) -> Option<Distance> {
        self.own.keys().map(|own| own.distance(id)).min().filter(|_| self.routes())
    }

    /// The certificate that we have for `id`, whether ours or another's.
    pub fn certificate(&self, id: Id) -> Option<&Certificate> {
        self.own.get(&id).or(self.cache.get(id))
    }

    /// Checks a certificate, and caches it if it is the newest and routes. Returns whether it is valid.
    pub fn learn(&mut self, now: Instant, from: PeerId, certificate: &Certificate) -> bool {
        let (id, claim) = (certificate.id(), &certificate.claim);
        let known = self.certificate(id);
        let (is_same, known_issue) = (known == Some(certificate), known.map(|it| it.claim.issued));
        if !self.count(certificate.check(self.witness.wall(now), is_same)) {
            return false;
        }
        let burial = self.buried.get(&id).copied();
        if burial.is_some_and(|burial| burial.is_withdrawn && claim.issued < burial.issued) {
            debug!(peer = ?claim.peer, "dropped the certificate of a name that has been withdrawn since");
            self.stats.expired += 1;
            return false;
        }
        // A node that speaks for itself is alive, whatever we thought.
        let buried = burial.map(|burial| burial.issued).filter(|_| from != claim.peer);
        if claim.peer == self.me || Some(claim.issued) <= known_issue.max(buried) {
            return true;
        }
        let wall = self.witness.wall(now);
        let Self { kind, ranking, ref round_trips, .. } = *self;
        let cost = |Certificate { claim, .. }: &Certificate| {
            let rtt = round_trips.get(&claim.peer).copied().unwrap_or(UNMEASURED);
            let mut candidate = Candidate::of(claim.peer, claim.traits, rtt);
            candidate.uptime += Duration::from_millis(wall.saturating_sub(claim.issued));
            // It may have signed before it knew, and it routes because it has no NAT.
            if candidate.nat == NatKind::Unknown {
                candidate.nat = NatKind::Open;
            }
            ranking.cost(kind, &candidate)
        };
        let is_withdrawn = certificate.contact().is_none();
        if !claim.routes && known_issue.is_none() && !is_withdrawn {
            // A guest is its keepers' business.
        } else if is_withdrawn || !claim.routes {
            self.drop_entries(|other, _| other == id);
            self.bury(
                id,
                Burial { issued: claim.issued, is_withdrawn },
                now + Duration::from_millis(claim.expires.saturating_sub(self.witness.wall(now))),
            );
        } else if self.cache.insert(id, certificate.clone(), cost, &mut self.rng) {
            // Silence at its old address says nothing of the new.
            self.suspects.set(claim.peer, None);
            self.learnt.extend(known_issue.is_none().then_some((id, false)));
        }
        true
    }

    /// Whether we have `id` at this issue or a later one, or have given it up.
    pub fn has_seen(&self, id: Id, issued: u64) -> bool {
        Some(issued)
            <= self
                .certificate(id)
                .map(|it| it.claim.issued)
                .max(self.buried.get(&id).map(|burial| burial.issued))
    }

    pub fn wants(&self, id: Id) -> bool {
        self.cache.wants(id) && !self.buried.contains_key(&id)
    }

    fn bury(&mut self, id: Id, burial: Burial, until: Instant) {
        self.buried.insert(id, burial);
        self.burials.set(id, Some(until));
        let surplus = self.burials.keys().next().filter(|_| self.buried.len() > MAX_BURIED);
        if let Some(id) = surplus {
            self.buried.remove(&id);
            self.burials.set(id, None);
        }
    }

    pub fn drop_expired(&mut self, now: Instant) {
        let wall = self.witness.wall(now);
        self.cache.retain(|_, certificate| certificate.check(wall, true).is_ok());
    }

    pub fn deadline(&self) -> Option<Instant> {
        earliest([self.hop_timers.first(), self.suspects.first(), self.burials.first()])
    }

    /// Returns the errands that were not acknowledged in time.
    pub fn handle_timeout(&mut self, now: Instant, has_heard: HasHeard<'_>) -> Vec<Outcome> {
        self.burials.take_due(now).into_iter().for_each(|(_, id)| _ = self.buried.remove(&id));
        for (_, peer) in self.suspects.take_due(now) {
            let held = self.cache.iter().filter(|(_, it)| it.claim.peer == peer);
            for (id, claim) in held.map(|(id, it)| (id, it.claim.clone())).collect::<Vec<_>>() {
                debug!(?peer, "dropping a silent node from the cache");
                self.bury(id, Burial { issued: claim.issued, is_withdrawn: false }, now + MOURNING);
                self.lost.retain(|addr| !claim.addrs.contains(addr));
                self.lost.truncate(MAX_LOST - 1);
                claim.addrs.first().into_iter().for_each(|&addr| self.lost.push_front(addr));
            }
            self.drop_entries(|_, certificate| certificate.claim.peer == peer);
        }
        let mut failed = Vec::new();
        for (_, token) in self.hop_timers.take_due(now) {
            let Some(mut awaited) = self.awaited.remove(&token) else { continue };
            if awaited.extensions < MAX_EXTENSIONS && has_heard(awaited.to, HOP_TIME) {
                awaited.extensions += 1;
                if awaited.extensions > 1 {
                    self.line_full_until = now + FULL_LINE_MEMORY;
                }
                self.awaited.insert(token, awaited);
                self.hop_timers.set(token, Some(now + HOP_TIME));
                continue;
            }
            self.unheard_since.get_or_insert(now);
            if let Some(peer) = awaited.to.peer().filter(|&peer| !self.is_suspect(peer)) {
                self.suspects.set(peer, Some(now + GRACE));
            }
            if let Errand::Hop { request, .. } = &awaited.errand
                && !self.take_detour(request)
            {
                debug!(peer = ?awaited.to.peer(), request.query, "dropped a request: it has had too many detours");
                continue;
            }
            failed.push((awaited.errand, awaited.to.peer(), false));
        }
        failed
    }

    /// Whether a request may go another way after a silence. It is then counted.
    fn take_detour(&mut self, request: &Request) -> bool {
        let is_ours = request.relays.first().is_some_and(|first| first.peer == self.me);
        let most = if is_ours { MAX_OWN_DETOURS } else { MAX_DETOURS };
        if self.detours.iter().filter(|&&query| query == request.query).count() >= most {
            return false;
        }
        self.detours.truncate(REMEMBERED_DETOURS - 1);
        self.detours.push_front(request.query);
        true
    }
}
