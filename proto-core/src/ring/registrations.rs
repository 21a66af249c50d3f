//! The ids that this node holds: taking a place for each, and keeping its neighbourhood sound.
//!
//! An id is announced by a request for the one beside it, synchronizes with the node that answers,
//! and floods its certificate to its last level. From then on it synchronizes with the next node on
//! each side, probes its widest gaps, and renews. A node that cannot be reached takes no place: in each
//! round it registers as a guest with the nodes nearest to its ids.

use alloc::{collections::BTreeMap, vec::Vec};
use core::{net::SocketAddr, time::Duration};

use rand::{RngExt, seq::IteratorRandom};
use tracing::debug;

use super::{
    cache_sync,
    certificates::{millis, next_issue},
    flood,
    outgoing::Target,
    router::{NewEntry, Router},
    upkeep::{self, UpkeepSearch},
};
use crate::{
    base::{
        identity::PeerId,
        time::Instant,
        token_bucket::{Rate, TokenBucket},
    },
    model::config::Config,
    wire::ring::{Certificate, Claim, Endorsement, Id, NameKey},
};

/// The pauses between a new id's first rounds, while those that joined with it settle too.
const EARLY_PAUSES_SECS: [u64; 3] = [3, 10, 30];
/// An id that has been about for this long should have been known to its neighbours.
const ESTABLISHED_AFTER: Duration = Duration::from_secs(20);
/// How many far entries are shown to the other ring, for each sign that there is one.
const INTRODUCTIONS: usize = 3;
/// After one sign of another ring, more are ignored for this long.
const MERGE_PAUSE: Duration = Duration::from_secs(2);
/// How many probes go out at once to fill a cache that is new, or is a guest's.
const MAX_PROBES: usize = 4;
/// A guest probes until its cache has this many entries.
const GUEST_CACHE_TARGET: usize = 8;
/// A portal that has gone is looked for this often, and this many times, beside the usual rounds.
const PORTAL_RETRY_INTERVAL: Duration = Duration::from_secs(5);
const PORTAL_RETRIES: u32 = 24;
/// How often silence, or a sign of another ring, may bring rounds forward. On full lines each round
/// causes more of both, and without a limit the ring would keep them full by itself.
const EXTRA_ROUNDS: Rate = Rate { burst: 12, interval: Duration::from_secs(20) };

/// How far an id is in taking its place. A guest's id goes straight from the first stage to the last.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Stage {
    /// Searching for the nearest node.
    Announcing,
    /// Copying from that node's cache.
    Synchronizing,
    /// Waiting for the nodes around the id to acknowledge its certificate.
    Flooding { pending: usize, any_answered: bool },
    /// Others can find the id.
    Placed,
}

/// One id that this node holds.
struct Registration {
    name: NameKey,
    endorsement: Option<Endorsement>,
    stage: Stage,
    since: Instant,
    renew_at: Instant,
    next_round_at: Instant,
    /// The number of the next round, which sets the pause after it.
    next_round: usize,
    extra_rounds: TokenBucket,
}

impl Registration {
    fn set_stage(&mut self, id: Id, stage: Stage) {
        if self.stage != stage {
            debug!(id = %id.short(), from = ?self.stage, to = ?stage, "an id of ours changed stage");
        }
        self.stage = stage;
    }

    fn knows_neighbours(&self) -> bool {
        matches!(self.stage, Stage::Flooding { .. } | Stage::Placed)
    }

    /// Goes back to the quick rounds of a new id.
    fn restart_rounds(&mut self, at: Instant) {
        self.next_round_at = at;
        self.next_round = 0;
    }
}

/// A portal that has left the cache, and may come back knowing nobody.
struct LostPortal {
    addr: SocketAddr,
    retry_at: Instant,
    retries_left: u32,
}

pub struct Registrations {
    /// How long a certificate lasts.
    life: Duration,
    /// The pause between rounds, after the early ones.
    round_interval: Duration,
    by_id: BTreeMap<Id, Registration>,
    merge_paused_until: Instant,
    lost_portal: Option<LostPortal>,
    /// Searches to be made.
    pub searches: Vec<UpkeepSearch>,
    /// Ids that others can now find.
    pub placed: Vec<Id>,
    /// Ids whose vouchers have run out.
    pub lapsed: Vec<Id>,
}

impl Registrations {
    pub fn new(config: &Config) -> Self {
        Self {
            life: config.name_life,
            round_interval: 6 * config.upkeep_interval,
            by_id: BTreeMap::new(),
            merge_paused_until: Instant::ZERO,
            lost_portal: None,
            searches: Vec::new(),
            placed: Vec::new(),
            lapsed: Vec::new(),
        }
    }

    pub fn count(&self) -> usize {
        self.by_id.len()
    }

    fn ids(&self) -> Vec<Id> {
        self.by_id.keys().copied().collect()
    }

    pub fn is_placed(&self, id: Id) -> bool {
        self.by_id.get(&id).is_some_and(|registration| registration.stage == Stage::Placed)
    }

    /// Whether some id of ours knows its surroundings.
    pub fn knows_neighbours(&self) -> bool {
        self.by_id.values().any(Registration::knows_neighbours)
    }

    /// Begins to hold a name. One that is held already takes the new endorsement.
    pub fn register(
        &mut self,
        now: Instant,
        router: &mut Router,
        name: NameKey,
        endorsement: Option<Endorsement>,
    ) {
        let id = name.id(router.me);
        debug!(id = %id.short(), routes = router.routes(), "registering an id in the ring");
        let registration = self.by_id.entry(id).or_insert(Registration {
            name,
            endorsement,
            stage: Stage::Announcing,
            since: now,
            renew_at: now,
            next_round_at: now,
            next_round: 0,
            extra_rounds: TokenBucket::default(),
        });
        registration.endorsement = endorsement;
        self.centre_cache(router);
        self.renew(now, router, id);
    }

    /// Tells the cache our own ids, near which it keeps the most entries. A guest has none.
    fn centre_cache(&self, router: &mut Router) {
        let places = if router.routes() { self.ids() } else { Vec::new() };
        router.cache.set_own(places, &mut router.rng);
    }

    /// The node has begun or ceased to route, so each id starts afresh.
    pub fn on_role_changed(&mut self, now: Instant, router: &mut Router) {
        for (&id, registration) in &mut self.by_id {
            registration.set_stage(id, Stage::Announcing);
            registration.restart_rounds(now);
        }
        self.centre_cache(router);
    }

    pub fn withdraw(&mut self, now: Instant, router: &mut Router, id: Id) {
        let registration = self.by_id.remove(&id);
        let certificate = router.own.remove(&id);
        let (Some(_), Some(old)) = (registration, certificate) else { return };
        debug!(id = %id.short(), "withdrawing an id from the ring");
        let issued = next_issue(old.claim.issued, router.clock.wall(now));
        let claim = Claim { addrs: Vec::new(), issued, ..old.claim };
        let withdrawal = Certificate::sign(claim, &router.identity);
        if router.routes() {
            flood::start(now, router, id, &withdrawal);
        } else {
            self.searches.push(UpkeepSearch::RegisterGuest(withdrawal.into()));
        }
        self.centre_cache(router);
    }

    pub fn withdraw_all(&mut self, now: Instant, router: &mut Router) {
        for id in self.ids() {
            self.withdraw(now, router, id);
        }
    }

    pub fn renew_all(&mut self, now: Instant, router: &mut Router) {
        for id in self.ids() {
            self.renew(now, router, id);
        }
    }

    /// Signs the id's certificate anew, and tells its last level.
    fn renew(&mut self, now: Instant, router: &mut Router, id: Id) {
        let Some(registration) = self.by_id.get_mut(&id) else { return };
        let last_issue = router.own.get(&id).map_or(0, |old| old.claim.issued);
        let issued = next_issue(last_issue, router.clock.wall(now));
        let mut expires = issued + millis(self.life);
        if let Some(endorsement) = registration.endorsement {
            expires = expires.min(endorsement.expires);
        }
        if expires <= issued {
            debug!(id = %id.short(), "the voucher of an id has run out");
            self.lapsed.push(id);
            self.withdraw(now, router, id);
            return;
        }
        registration.renew_at = now + (self.life / 3).min(Duration::from_millis(expires - issued));
        let claim = Claim {
            name: registration.name,
            peer: router.me,
            addrs: router.reachability.addrs.clone(),
            relays: router.reachability.relays,
            routes: router.routes(),
            traits: router.traits(now),
            issued,
            expires,
            endorsement: registration.endorsement,
        };
        let certificate = Certificate::sign(claim, &router.identity);
        // Nodes that have cached the id must hear of the renewal, even if the id no longer routes.
        let did_route = router.own.get(&id).is_some_and(|old| old.claim.routes);
        if did_route && certificate.contact().is_some() && registration.knows_neighbours() {
            flood::start(now, router, id, &certificate);
        }
        if !router.routes() {
            self.searches.push(UpkeepSearch::RegisterGuest(certificate.clone().into()));
        }
        router.own.insert(id, certificate);
    }

    /// The search for the id beside `own` has ended at `nearest`, or else found that we are alone.
    pub fn on_announced(
        &mut self,
        now: Instant,
        router: &mut Router,
        own: Id,
        nearest: Option<&Certificate>,
    ) {
        let Some(registration) = self.by_id.get_mut(&own) else { return };
        if registration.stage != Stage::Announcing {
            return;
        }
        if !router.routes() {
            registration.set_stage(own, Stage::Placed);
            self.placed.push(own);
            return;
        }
        registration.set_stage(own, Stage::Synchronizing);
        match nearest.and_then(Certificate::contact) {
            Some(contact) => cache_sync::synchronize(now, router, own, Target::Contact(contact)),
            None => self.on_synchronized(now, router, own),
        }
    }

    pub fn on_synchronized(&mut self, now: Instant, router: &mut Router, own: Id) {
        let Some(registration) = self.by_id.get_mut(&own) else { return };
        if registration.stage != Stage::Synchronizing {
            return;
        }
        let certificate = router.own[&own].clone();
        let sent = flood::start(now, router, own, &certificate);
        if sent == 0 {
            registration.set_stage(own, Stage::Placed);
            self.placed.push(own);
        } else {
            registration.set_stage(own, Stage::Flooding { pending: sent, any_answered: false });
        }
        self.probe_gaps(router, own, MAX_PROBES);
    }

    fn probe_gaps(&mut self, router: &Router, own: Id, limit: usize) {
        for gap in router.cache.gaps(own).into_iter().take(limit) {
            self.searches.push(UpkeepSearch::Probe(gap));
        }
    }

    /// One node has acknowledged the flood of `own`, or has not in time.
    pub fn on_flood_outcome(&mut self, own: Id, was_answered: bool) {
        let Some(registration) = self.by_id.get_mut(&own) else { return };
        let Stage::Flooding { pending, any_answered } = registration.stage else { return };
        let pending = pending - 1;
        let any_answered = any_answered || was_answered;
        if pending > 0 {
            registration.stage = Stage::Flooding { pending, any_answered };
        } else if any_answered {
            registration.set_stage(own, Stage::Placed);
            self.placed.push(own);
        } else {
            registration.set_stage(own, Stage::Announcing);
        }
    }

    /// A node next to `own` did not answer, so the one beyond it is asked soon.
    pub fn on_silent_neighbour(&mut self, now: Instant, own: Id) {
        if let Some(registration) = self.by_id.get_mut(&own)
            && now < registration.next_round_at
            && registration.extra_rounds.take(now, EXTRA_ROUNDS)
        {
            registration.next_round_at = now;
        }
    }

    /// Learns a flooded certificate, and passes it on if it is news and close to an id of ours.
    pub fn on_flood(
        &mut self,
        now: Instant,
        router: &mut Router,
        from: PeerId,
        certificate: &Certificate,
        flooded: Vec<PeerId>,
    ) {
        let id = certificate.id();
        let is_news = !router.has_seen(id, certificate.claim.issued);
        if !router.learn(now, from, certificate) {
            return;
        }
        if from == certificate.claim.peer {
            // The holder chose us from its own cache, and so has our certificate.
            for entry in router.new_entries.iter_mut().filter(|entry| entry.id == id) {
                entry.knows_us = true;
            }
        }
        if is_news
            && router.routes()
            && self.by_id.keys().any(|&own| router.cache.is_close(own, id))
        {
            flood::pass_on(now, router, certificate, flooded);
        }
    }

    /// An id that may not yet know its neighbours, and so may hold what belongs anywhere.
    pub fn recent_id(&self, now: Instant) -> Option<Id> {
        let mut registrations = self.by_id.iter();
        let (&id, _) = registrations.find(|(_, held)| now - held.since < ESTABLISHED_AFTER)?;
        Some(id)
    }

    /// Makes our ids known to a new entry that is their direct neighbour. Returns those ids.
    pub fn on_new_entry(&mut self, now: Instant, router: &mut Router, new: &NewEntry) -> Vec<Id> {
        if !router.routes() {
            return Vec::new();
        }
        let Some(entry) = router.cache.get(new.id) else { return Vec::new() };
        let contact = entry.contact();
        let is_established =
            entry.claim.issued + millis(ESTABLISHED_AFTER) < router.clock.wall(now);

        let mut adjacent = Vec::new();
        for (&own, registration) in &mut self.by_id {
            if !registration.knows_neighbours() || !router.cache.is_direct(own, new.id) {
                continue;
            }
            adjacent.push(own);
            let Some(contact) = contact else { continue };
            let to = Target::Contact(contact);
            if !new.knows_us {
                flood::send_to_neighbour(now, router, own, to);
            }
            // Two old ids that did not know each other are a sign of two rings. Joining them only
            // here would take a step for every node; from many places it takes a few.
            let suggests_two_rings = is_established && now - registration.since > ESTABLISHED_AFTER;
            if suggests_two_rings
                && self.merge_paused_until <= now
                && registration.extra_rounds.take(now, EXTRA_ROUNDS)
            {
                debug!(peer = ?contact.peer, "merging with what may be another ring");
                self.merge_paused_until = now + MERGE_PAUSE;
                registration.restart_rounds(now + Duration::from_secs(1));
                cache_sync::synchronize(now, router, own, to);
                let cached = router.cache.iter().map(|(id, _)| id);
                for id in cached.sample(&mut router.rng, INTRODUCTIONS) {
                    self.searches.push(UpkeepSearch::Introduce { id, to });
                }
            }
        }
        adjacent
    }

    /// Does one round of upkeep for `own`, and schedules the next.
    fn run_round(&mut self, now: Instant, router: &mut Router, own: Id) {
        let Some(registration) = self.by_id.get_mut(&own) else { return };
        let is_cut_off = router.routes()
            && router.cache.count() == 0
            && router.bootstrap_addrs().next().is_some();
        if is_cut_off || registration.stage == Stage::Synchronizing {
            registration.set_stage(own, Stage::Announcing);
        }
        let is_announcing = registration.stage == Stage::Announcing;
        let round = if is_announcing { 0 } else { registration.next_round };
        let pause = match EARLY_PAUSES_SECS.get(round) {
            Some(&secs) => Duration::from_secs(secs),
            None => self.round_interval,
        };
        let jittered = pause.min(self.life / 6) * router.rng.random_range(48..64) / 64;
        registration.next_round_at = now + jittered;
        registration.next_round = round + 1;

        if !router.routes() {
            // Nobody floods to a guest, so it would be lost along with the few nodes that it knows.
            let missing = GUEST_CACHE_TARGET.saturating_sub(router.cache.count());
            for _ in 0..MAX_PROBES.min(missing).min(round) {
                self.searches.push(UpkeepSearch::Probe(Id(router.rng.random())));
            }
            // The first round comes with a new certificate, which is on its way already.
            let is_just_renewed =
                registration.renew_at - now + Duration::from_secs(1) > self.life / 3;
            if !is_just_renewed {
                self.searches.push(UpkeepSearch::RegisterGuest(router.own[&own].clone().into()));
            }
        } else if is_announcing {
            self.searches.push(UpkeepSearch::Announce(own));
        } else {
            upkeep::synchronize_with_neighbours(now, router, own);
            self.probe_gaps(router, own, 1);
            upkeep::refresh_expiring(now, router, self.life / 3);
            if let Some(search) = upkeep::check_bootstrap(router, own, round) {
                self.searches.push(search);
            }
        }
    }

    /// Checks that a new portal leads to the ring in which we have our places.
    pub fn on_portal_added(&mut self, router: &Router, addr: SocketAddr) {
        if !router.routes() {
            return;
        }
        for (&id, registration) in &self.by_id {
            if registration.stage == Stage::Placed {
                self.searches.push(UpkeepSearch::Introduce { id, to: Target::Address(addr) });
            }
        }
    }

    pub fn on_portal_lost(&mut self, now: Instant, addr: SocketAddr) {
        debug!(%addr, "a portal has left the ring, and will be looked for");
        let retry_at = now + PORTAL_RETRY_INTERVAL;
        self.lost_portal = Some(LostPortal { addr, retry_at, retries_left: PORTAL_RETRIES });
    }

    fn retry_lost_portal(&mut self, now: Instant, router: &Router) {
        let due = self.lost_portal.take_if(|portal| portal.retry_at <= now);
        let Some(LostPortal { addr, retries_left, .. }) = due else { return };
        let is_back = router.cache.iter().any(|(_, entry)| entry.claim.addrs.contains(&addr));
        if is_back || retries_left == 0 {
            debug!(%addr, is_back, "stopped looking for a lost portal");
            return;
        }
        let retry_at = now + PORTAL_RETRY_INTERVAL;
        self.lost_portal = Some(LostPortal { addr, retry_at, retries_left: retries_left - 1 });
        for &id in self.by_id.keys() {
            self.searches.push(UpkeepSearch::Introduce { id, to: Target::Address(addr) });
        }
    }

    pub fn deadline(&self) -> Option<Instant> {
        let of_ids = self.by_id.values().map(|held| held.renew_at.min(held.next_round_at));
        let of_portal = self.lost_portal.as_ref().map(|portal| portal.retry_at);
        of_ids.chain(of_portal).min()
    }

    pub fn handle_timeout(&mut self, now: Instant, router: &mut Router) {
        if self.deadline().is_none_or(|at| now < at) {
            return;
        }
        router.drop_expired(now);
        self.retry_lost_portal(now, router);
        for id in self.ids() {
            if self.by_id[&id].renew_at <= now {
                self.renew(now, router, id);
            }
            // The renewal withdraws an id whose voucher has run out.
            if self.by_id.get(&id).is_some_and(|registration| registration.next_round_at <= now) {
                self.run_round(now, router, id);
            }
        }
    }
}
