//! The ids that this node holds: taking a place for each, and keeping its neighbourhood sound.
//!
//! An id is announced by a request for the one beside it, synchronizes with the node that answers,
//! and floods its certificate to its last level. From then on it synchronizes with the next node on
//! each side, probes its widest gaps, and renews. A node that cannot be reached takes no place: in each
//! round it lodges its certificates with the nodes nearest to them.

use alloc::{boxed::Box, collections::BTreeMap, vec::Vec};
use core::{net::SocketAddr, time::Duration};

use rand::{RngExt, seq::IteratorRandom};

use super::{
    cache::DIRECT,
    certificates::{millis, next_issue},
    router::{Errand, Router, Target},
};
use crate::{
    base::{
        identity::PeerId,
        time::Instant,
        token_bucket::{Rate, TokenBucket},
    },
    model::config::Config,
    wire::{
        codec::MAX_LIST,
        ring::{Certificate, Claim, Endorsement, Id, NameKey, RingMessage},
    },
};

/// The pauses between a new id's first rounds, while those that joined with it settle too.
const EARLY_PAUSES: [u64; 3] = [3, 10, 30];
/// An id that has been about for this long should have been known to its neighbours.
const ESTABLISHED: Duration = Duration::from_secs(20);
/// How many far entries are led to the other ring, for each sign that there is one.
const INTRODUCTIONS: usize = 3;
const WARM_UPS: usize = 4;
const KNOWN_BY_GUESTS: usize = 8;
/// A portal that has gone is looked for this often, and this many times, beside the usual rounds.
const VIGIL: (Duration, u32) = (Duration::from_secs(5), 24);
/// How often silence, or a sign of another ring, may bring rounds forward. On full lines each round
/// causes more of both, and without a limit the ring would keep them full by itself.
const EXTRA_ROUNDS: Rate = Rate { burst: 12, interval: Duration::from_secs(20) };

/// A search that the neighbourhood needs.
pub enum Need {
    /// For the id beside this one of ours.
    Announce(Id, Option<Target>),
    Probe(Id),
    Lodge(Box<Certificate>),
    /// For the id beside another's, starting on what may be another ring.
    Introduce(Id, Target),
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Stage {
    Announcing,
    Synchronizing,
    /// With this many floods unanswered, and whether any has been.
    Flooding(usize, bool),
    Placed,
}

struct Holding {
    name: NameKey,
    endorsement: Option<Endorsement>,
    stage: Stage,
    since: Instant,
    renewal: Instant,
    /// The next round's time and number.
    round: (Instant, usize),
    extra_rounds: TokenBucket,
}

pub struct Holdings {
    life: Duration,
    upkeep: Duration,
    held: BTreeMap<Id, Holding>,
    calm_until: Instant,
    /// A portal that has gone, when next to see whether it is back, and how many more times.
    vigil: Option<(SocketAddr, Instant, u32)>,
    pub needs: Vec<Need>,
    /// Ids that others can now find, and ids whose vouchers have run out.
    pub placed: Vec<Id>,
    pub lapsed: Vec<Id>,
}

fn close_entries(router: &Router, own: Id) -> Vec<Certificate> {
    let close = router.cache.iter().filter(|&(id, _)| router.cache.is_close(own, id));
    close.map(|(_, certificate)| certificate.clone()).collect()
}

/// Sends a certificate to each of `to`. Returns how many that is.
fn flood(
    now: Instant,
    router: &mut Router,
    certificate: &Certificate,
    to: &[Certificate],
    mut flooded: Vec<PeerId>,
) -> usize {
    let mut contacts: Vec<_> = to
        .iter()
        .filter_map(Certificate::contact)
        .filter(|it| !flooded.contains(&it.peer))
        .collect();
    contacts.sort_unstable();
    contacts.dedup_by_key(|contact| contact.peer);
    flooded.extend(contacts.iter().map(|contact| contact.peer).chain([router.me]));
    flooded.drain(..flooded.len().saturating_sub(MAX_LIST));
    let message =
        || RingMessage::Flood { certificate: certificate.clone().into(), flooded: flooded.clone() };
    contacts
        .into_iter()
        .filter(|&to| {
            router.send_on(now, Errand::Flood(certificate.id()), Target::Contact(to), message())
        })
        .count()
}

impl Holdings {
    pub fn new(config: &Config) -> Self {
        let (held, needs, placed, lapsed) = Default::default();
        let (life, upkeep) = (config.name_life, 6 * config.upkeep_interval);
        Self { life, upkeep, held, calm_until: Instant::ZERO, vigil: None, needs, placed, lapsed }
    }

    pub fn count(&self) -> usize {
        self.held.len()
    }

    pub fn is_placed(&self, id: Id) -> bool {
        self.held.get(&id).is_some_and(|holding| holding.stage == Stage::Placed)
    }

    /// Whether some id of ours knows its surroundings.
    pub fn knows_its_place(&self) -> bool {
        self.held.values().any(|it| matches!(it.stage, Stage::Flooding(..) | Stage::Placed))
    }

    pub fn hold(
        &mut self,
        now: Instant,
        router: &mut Router,
        name: NameKey,
        endorsement: Option<Endorsement>,
    ) -> Id {
        let id = name.id(router.me);
        let holding = Holding {
            name,
            endorsement,
            stage: Stage::Announcing,
            since: now,
            renewal: now,
            round: (now, 0),
            extra_rounds: TokenBucket::default(),
        };
        self.held.entry(id).and_modify(|held| held.endorsement = endorsement).or_insert(holding);
        self.shelve(router);
        self.renew(now, router, id);
        id
    }

    fn shelve(&self, router: &mut Router) {
        let places = self.held.keys().copied().filter(|_| router.routes()).collect();
        router.cache.set_own(places, &mut router.rng);
    }

    /// The node has begun or ceased to route, so each id starts afresh.
    pub fn change_role(&mut self, now: Instant, router: &mut Router) {
        for holding in self.held.values_mut() {
            (holding.stage, holding.round) = (Stage::Announcing, (now, 0));
        }
        self.shelve(router);
    }

    pub fn withdraw(&mut self, now: Instant, router: &mut Router, id: Id) {
        let Some((_, old)) = self.held.remove(&id).zip(router.own.remove(&id)) else { return };
        let issued = next_issue(old.claim.issued, router.witness.wall(now));
        let tombstone =
            Certificate::sign(Claim { addrs: Vec::new(), issued, ..old.claim }, &router.identity);
        if router.routes() {
            flood(now, router, &tombstone, &close_entries(router, id), Vec::new());
        } else {
            self.needs.push(Need::Lodge(tombstone.into()));
        }
        self.shelve(router);
    }

    pub fn ids(&self) -> Vec<Id> {
        self.held.keys().copied().collect()
    }

    /// Signs the id's certificate anew, and tells its last level.
    pub fn renew(&mut self, now: Instant, router: &mut Router, id: Id) {
        let Some(holding) = self.held.get_mut(&id) else { return };
        let issued = next_issue(
            router.own.get(&id).map_or(0, |old| old.claim.issued),
            router.witness.wall(now),
        );
        let Holding { name, endorsement, .. } = *holding;
        let expires = endorsement
            .iter()
            .fold(issued + millis(self.life), |it, voucher| it.min(voucher.expires));
        if expires <= issued {
            self.lapsed.push(id);
            return self.withdraw(now, router, id);
        }
        holding.renewal = now + (self.life / 3).min(Duration::from_millis(expires - issued));
        let claim = Claim {
            name,
            peer: router.me,
            addrs: router.presence.addrs.clone(),
            relays: router.presence.relays,
            routes: router.routes(),
            traits: router.traits(now),
            issued,
            expires,
            endorsement,
        };
        let certificate = Certificate::sign(claim, &router.identity);
        // Those that have it as a place must hear even that it is no longer one.
        let was_place = router.own.get(&id).is_some_and(|old| old.claim.routes);
        if was_place
            && certificate.contact().is_some()
            && matches!(holding.stage, Stage::Flooding(..) | Stage::Placed)
        {
            flood(now, router, &certificate, &close_entries(router, id), Vec::new());
        }
        if !router.routes() {
            self.needs.push(Need::Lodge(certificate.clone().into()));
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
        let Some(holding) = self.held.get_mut(&own).filter(|it| it.stage == Stage::Announcing)
        else {
            return;
        };
        if !router.routes() {
            holding.stage = Stage::Placed;
            return self.placed.push(own);
        }
        holding.stage = Stage::Synchronizing;
        match nearest.and_then(Certificate::contact) {
            Some(contact) => Self::synchronize(now, router, own, Target::Contact(contact)),
            None => self.on_synchronized(now, router, own),
        }
    }

    fn synchronize(now: Instant, router: &mut Router, own: Id, with: Target) {
        router.send_on(
            now,
            Errand::Synchronize(own),
            with,
            RingMessage::Synchronize { target: own, same_name: false },
        );
    }

    pub fn on_synchronized(&mut self, now: Instant, router: &mut Router, own: Id) {
        let Some(holding) = self.held.get_mut(&own).filter(|it| it.stage == Stage::Synchronizing)
        else {
            return;
        };
        let count =
            flood(now, router, &router.own[&own].clone(), &close_entries(router, own), Vec::new());
        holding.stage = Stage::Flooding(count + 1, count == 0);
        self.needs.extend(router.cache.gaps(own).into_iter().take(WARM_UPS).map(Need::Probe));
        self.on_flooded(own, false);
    }

    pub fn on_flooded(&mut self, own: Id, was_answered: bool) {
        let Some(holding) = self.held.get_mut(&own) else { return };
        let Stage::Flooding(left, answered) = holding.stage else { return };
        holding.stage = match (left - 1, answered || was_answered) {
            (0, true) => Stage::Placed,
            (0, false) => Stage::Announcing,
            (left, answered) => Stage::Flooding(left, answered),
        };
        self.placed.extend((holding.stage == Stage::Placed).then_some(own));
    }

    /// A node next to `own` did not answer, so the one beyond it is asked soon.
    pub fn on_silence(&mut self, now: Instant, own: Id) {
        if let Some(holding) = self.held.get_mut(&own)
            && now < holding.round.0
            && holding.extra_rounds.take(now, EXTRA_ROUNDS)
        {
            holding.round.0 = now;
        }
    }

    /// Passes a flood on to those around its id that have not had it.
    pub fn on_flood(
        &mut self,
        now: Instant,
        router: &mut Router,
        from: PeerId,
        certificate: &Certificate,
        flooded: Vec<PeerId>,
    ) {
        let (id, peer) = (certificate.id(), certificate.claim.peer);
        let is_news = !router.has_seen(id, certificate.claim.issued);
        if !router.learn(now, from, certificate) {
            return;
        }
        // It chose us from its own cache, and so has our certificate.
        router
            .learnt
            .iter_mut()
            .for_each(|(other, is_told)| *is_told |= *other == id && from == peer);
        if is_news && router.routes() && self.held.keys().any(|&own| router.cache.is_close(own, id))
        {
            let (up, down) = router.cache.sides(id);
            let around = up
                .take(DIRECT / 2)
                .chain(down.take(DIRECT / 2))
                .filter_map(|it| router.cache.get(it));
            let around: Vec<_> = around.filter(|it| it.claim.peer != peer).cloned().collect();
            flood(now, router, certificate, &around, flooded);
        }
    }

    /// An id that may not yet know its neighbours, and so may hold what belongs anywhere.
    pub fn newest(&self, now: Instant) -> Option<Id> {
        self.held.iter().find(|(_, it)| now - it.since < ESTABLISHED).map(|(&id, _)| id)
    }

    /// Makes our ids known to a new entry that is close to them. Returns those that it is next to.
    pub fn on_learnt(
        &mut self,
        now: Instant,
        router: &mut Router,
        id: Id,
        is_told: bool,
    ) -> Vec<Id> {
        let Some(entry) = router.cache.get(id).cloned().filter(|_| router.routes()) else {
            return Vec::new();
        };
        let mut beside = Vec::new();
        for (&own, holding) in self
            .held
            .iter_mut()
            .filter(|(_, it)| matches!(it.stage, Stage::Flooding(..) | Stage::Placed))
        {
            if !router.cache.is_direct(own, id) {
                continue;
            }
            beside.push(own);
            let Some(to) = entry.contact().map(Target::Contact) else { continue };
            if !is_told {
                let known = close_entries(router, own)
                    .iter()
                    .map(|it| it.claim.peer)
                    .take(MAX_LIST)
                    .collect();
                router.send_on(
                    now,
                    Errand::Nothing,
                    to,
                    RingMessage::Flood {
                        certificate: router.own[&own].clone().into(),
                        flooded: known,
                    },
                );
            }
            let is_old = entry.claim.issued + millis(ESTABLISHED) < router.witness.wall(now);
            if is_old
                && now - holding.since > ESTABLISHED
                && self.calm_until <= now
                && holding.extra_rounds.take(now, EXTRA_ROUNDS)
            {
                // Two old ids that did not know each other are a sign of two rings. Joining them
                // only here would take a step for every node; from many places it takes a few.
                self.calm_until = now + Duration::from_secs(2);
                holding.round = (now + Duration::from_secs(1), 0);
                Self::synchronize(now, router, own, to);
                let far =
                    router.cache.iter().map(|(id, _)| id).sample(&mut router.rng, INTRODUCTIONS);
                self.needs.extend(far.into_iter().map(|id| Need::Introduce(id, to)));
            }
        }
        beside
    }

    fn round(&mut self, now: Instant, router: &mut Router, own: Id) {
        let Some(holding) = self.held.get_mut(&own) else { return };
        let is_cut_off =
            router.routes() && router.cache.count() == 0 && router.entrances().next().is_some();
        if is_cut_off || holding.stage == Stage::Synchronizing {
            holding.stage = Stage::Announcing;
        }
        let number = if holding.stage == Stage::Announcing { 0 } else { holding.round.1 };
        let pause = EARLY_PAUSES.get(number).map_or(self.upkeep, |&secs| Duration::from_secs(secs));
        holding.round =
            (now + pause.min(self.life / 6) * router.rng.random_range(48..64) / 64, number + 1);
        if !router.routes() {
            // It is told of nobody, and would be lost with the few that it knows.
            let probes =
                WARM_UPS.min(KNOWN_BY_GUESTS.saturating_sub(router.cache.count())).min(number);
            self.needs.extend((0..probes).map(|_| Need::Probe(Id(router.rng.random()))));
            // The first round comes with a new certificate, which is on its way.
            let is_first = holding.renewal - now + Duration::from_secs(1) > self.life / 3;
            return self
                .needs
                .extend((!is_first).then(|| Need::Lodge(router.own[&own].clone().into())));
        }
        if holding.stage == Stage::Announcing {
            return self.needs.push(Need::Announce(own, None));
        }
        let (up, down) = router.cache.sides(own);
        let is_sound = |it: &&Certificate| !router.is_suspect(it.claim.peer);
        let next = [
            up.filter_map(|id| router.cache.get(id)).find(is_sound),
            down.filter_map(|id| router.cache.get(id)).find(is_sound),
        ];
        for contact in next.map(|it| it.and_then(Certificate::contact)).into_iter().flatten() {
            Self::synchronize(now, router, own, Target::Contact(contact));
        }
        self.needs.extend(router.cache.gaps(own).into_iter().take(1).map(Need::Probe));
        // A far entry is not told of renewals, so it is asked before its certificate runs out.
        let soon = router.witness.wall(now) + millis(self.life / 3);
        let stale = router
            .cache
            .iter()
            .filter(|(_, it)| it.claim.expires < soon && !router.is_suspect(it.claim.peer));
        for (id, contact) in stale
            .filter_map(|(id, it)| Some((id, it.contact()?)))
            .take(MAX_LIST / 2)
            .collect::<Vec<_>>()
        {
            router.send_on(
                now,
                Errand::Nothing,
                Target::Contact(contact),
                RingMessage::Solicit { target: id, ids: [id].into() },
            );
        }
        // The larger the ring, the more rarely each node checks that its entrances are on it too.
        let odds = 1 + (router.cache.count() as u32).pow(2) / 128;
        let entrance = router.entrances().collect::<Vec<_>>().into_iter().choose(&mut router.rng);
        if let Some(addr) = entrance.filter(|_| number > 0 && router.rng.random_ratio(1, odds)) {
            self.needs.push(Need::Announce(own, Some(Target::Address(addr))));
        }
    }

    pub fn on_portal_gone(&mut self, now: Instant, addr: SocketAddr) {
        self.vigil = Some((addr, now + VIGIL.0, VIGIL.1));
    }

    fn keep_vigil(&mut self, now: Instant, router: &Router) {
        let Some((addr, _, left)) = self.vigil.take_if(|(_, at, _)| *at <= now) else { return };
        if left > 0 && router.cache.iter().all(|(_, it)| !it.claim.addrs.contains(&addr)) {
            self.vigil = Some((addr, now + VIGIL.0, left - 1));
            self.needs.extend(
                self.held.keys().map(|&own| Need::Announce(own, Some(Target::Address(addr)))),
            );
        }
    }

    pub fn deadline(&self) -> Option<Instant> {
        self.held
            .values()
            .map(|holding| holding.renewal.min(holding.round.0))
            .chain(self.vigil.map(|(_, at, _)| at))
            .min()
    }

    pub fn handle_timeout(&mut self, now: Instant, router: &mut Router) {
        if self.deadline().is_none_or(|at| now < at) {
            return;
        }
        router.drop_expired(now);
        self.keep_vigil(now, router);
        for id in self.ids() {
            if self.held[&id].renewal <= now {
                self.renew(now, router, id);
            }
            if self.held.get(&id).is_some_and(|holding| holding.round.0 <= now) {
                self.round(now, router, id);
            }
        }
    }
}
