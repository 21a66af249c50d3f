//! Who a channel's neighbours are.
//!
//! Up to `degree + 1` members all link to each other. After that a newcomer takes the middle of
//! edges found by random walks, which leaves every other member's degree as it was. Holes are filled
//! from near to far: by a partner, from the sample, by pinning an edge, and through the root.

mod action;
mod diameter;
mod edges;
mod gossip;
mod hole_filler;
mod islands;
mod join;
mod offers;
mod participant_link;
mod repair;
mod root_route;
mod sample;
mod slots;
mod walk_budget;

use alloc::{
    collections::{BTreeSet, VecDeque},
    vec::Vec,
};
use core::{net::SocketAddr, time::Duration};

use rand::{RngExt, SeedableRng};
use tracing::{debug, trace};

pub use self::{
    action::{Action, Target},
    join::ring_listing::{LISTED_ROUNDS, Visit},
    repair::lost_neighbours::Failure,
};
use self::{
    diameter::Diameter,
    edges::{Change, Edges},
    gossip::Gossip,
    join::{bootstrap::Seeker, ring_listing::Listing},
    repair::{
        relayed_upgrade::Improving, restraint::Restraint, rounds::Filling, vacancies::Vacancies,
    },
    root_route::Bearing,
    sample::Sample,
    walk_budget::WalkBudget,
};
use crate::{
    base::{
        contact::Contact,
        identity::PeerId,
        nat_kind::NatKind,
        random::Rng,
        time::{Instant, earliest},
        token_bucket::TokenBucket,
    },
    link::{Obstacle, Remote},
    model::{
        channel_spec::ChannelSpec,
        config::Config,
        event::{Seeking, Status},
    },
    wire::{
        overlay::{EdgeMessage, OverlayMessage, Rank, Standing},
        packet::LinkId,
    },
};

/// How many of the sample a new neighbour is given. A few neighbours fill a newcomer's own.
const MEMBERS_SHARED: usize = 12;
/// How many members hear of us in each upkeep interval.
const RUMOUR_STEPS: u8 = 6;
/// After a failure, a small circle may be a fragment. The sample is tried for this many rounds.
const SHAKEN_ROUNDS: u32 = 6;
/// How long remembered members have to answer before a node with no portal founds the channel.
const BENEFIT_OF_DOUBT: Duration = Duration::from_secs(6);

/// The least and the greatest pause between two lists of our neighbours. Within them it is eight round
/// trips, so that the lists are up to date by the time that a member with holes looks at them.
const CIRCLE_PAUSE: (Duration, Duration) = (Duration::from_millis(15), Duration::from_millis(200));
/// How long a directory has to name some.
const DIRECTORY_TIME: Duration = Duration::from_secs(2);

pub struct Overlay {
    me: PeerId,
    rng: Rng,
    edges: Edges,
    seeker: Seeker,
    /// Until then, this node does not found the channel.
    hold: Option<Instant>,
    listing: Listing,
    /// Whether the channel must not be named to whoever happens to be at an address.
    is_private: bool,
    /// Whether we have just come in by a portal's hole, and so should link to all its neighbours.
    is_being_introduced: bool,
    filling: Filling,
    sample: Sample,
    bearing: Bearing,
    vacancies: Vacancies,
    matches: TokenBucket,
    budget: WalkBudget,
    pub diameter: Diameter,
    restraint: Restraint,
    improving: Improving,
    /// Whom we have greeted and not yet heard from. Other answers are not believed.
    greeted: VecDeque<Target>,
    /// The member of another island that the directory has told us to call.
    foreigner: Option<PeerId>,
    /// How often the directory may do that.
    reunions: TokenBucket,
    /// Whether we have had a neighbour, and whether a link has failed since we last had enough.
    has_been_in: bool,
    is_shaken: bool,
    /// Whether a member has turned us away since we last had a neighbour.
    is_barred: bool,
    told_circle: Gossip<Vec<Contact>>,
    told_bearing: Gossip<(Rank, u8)>,
    /// Of the link by which the last message came.
    last_round_trip: Option<Duration>,
    upkeep_interval: Duration,
    next_upkeep: Instant,
    /// When next to call a neighbour that has lately fallen silent.
    next_recall: Option<Instant>,
}

impl Overlay {
    pub fn new(
        now: Instant,
        me: PeerId,
        config: &Config,
        spec: &ChannelSpec,
        is_private: bool,
        mut rng: Rng,
    ) -> Self {
        let mut overlay = Self {
            me,
            edges: Edges::new(me, spec.linking, config.ranking, Rng::from_rng(&mut rng)),
            seeker: Seeker::new(me, spec, &mut rng),
            hold: None,
            listing: Listing::new(spec),
            is_private,
            is_being_introduced: false,
            filling: Filling::default(),
            sample: Sample::new(me),
            bearing: Bearing::new(rng.random()),
            vacancies: Vacancies::default(),
            matches: TokenBucket::default(),
            budget: WalkBudget::default(),
            restraint: Restraint::default(),
            improving: Improving::default(),
            greeted: VecDeque::new(),
            foreigner: None,
            reunions: TokenBucket::default(),
            has_been_in: false,
            is_shaken: false,
            is_barred: false,
            diameter: Diameter::default(),
            told_circle: Gossip::new(CIRCLE_PAUSE.1),
            told_bearing: Gossip::new(Duration::from_millis(50)),
            upkeep_interval: config.upkeep_interval,
            next_upkeep: now + config.upkeep_interval * rng.random_range(32..64) / 64,
            next_recall: None,
            last_round_trip: None,
            rng,
        };
        overlay.sample.top_up(&spec.known_members);
        if spec.parent.is_some() || overlay.sample.iter().len() > 0 {
            overlay.hold = Some(now + BENEFIT_OF_DOUBT);
            overlay.filling.on_loss(now);
        } else if spec.chosen_directory().is_some() {
            overlay.hold = Some(now + DIRECTORY_TIME);
        }
        if spec.secret.is_some() {
            overlay.listing.ask(None, &mut overlay.edges.actions);
        }
        overlay.settle(now);
        overlay
    }

    pub fn poll_action(&mut self) -> Option<Action> {
        self.edges.actions.0.pop_front()
    }

    /// The relay knows where it stands, so this node may let others in.
    pub fn set_member(&mut self) {
        self.edges.is_member = true;
    }

    pub fn set_degree(&mut self, now: Instant, degree: usize) {
        self.edges.rules.degree = degree;
        self.filling.on_loss(now);
        self.settle(now);
    }

    /// `fellows` are the other participants, if this member is one among spectators.
    pub fn set_terms(&mut self, now: Instant, degree: usize, fellows: BTreeSet<PeerId>) {
        self.edges.company.fellows = fellows;
        if degree != self.edges.rules.degree {
            self.edges.rules.degree = degree;
            self.filling.on_loss(now);
        }
        self.settle(now);
    }

    /// Parts from a neighbour at once, and forgets it.
    pub fn expel(&mut self, now: Instant, link: LinkId, peer: PeerId) {
        self.sample.forget(peer);
        self.on_link_closed(now, link, None);
    }

    #[cfg(feature = "internals")]
    pub fn stretch_for_any(&mut self, now: Instant) {
        self.edges.stretch_until = now + slots::REQUEST_LIFE;
    }

    pub fn set_kind(&mut self, now: Instant, kind: NatKind) {
        if core::mem::replace(&mut self.edges.taste.own, kind) != kind {
            self.look_for_better(now);
        }
    }

    /// Only the symmetric end of a relayed edge trades it, and only where there is a choice.
    fn look_for_better(&mut self, now: Instant) {
        let (taste, degree) = (self.edges.taste, self.edges.rules.degree);
        let has_choice = self.sample.iter().len() >= (3 * degree).min(sample::SIZE);
        self.edges.siege.is_large = has_choice;
        let is_poor = |it: Remote| it.addr.is_none() && taste.shuns(it.contact.kind);
        let is_wanted =
            taste.own == NatKind::Symmetric && has_choice && self.neighbours().any(is_poor);
        self.improving.set_active(now, is_wanted, &mut self.rng);
    }

    /// Changes when a node that finds nobody founds the channel.
    pub fn hold_until(&mut self, until: Instant) {
        self.hold = self.hold.map(|_| until);
    }

    pub fn neighbours(&self) -> impl Iterator<Item = Remote> {
        self.edges.slots.remotes()
    }

    /// How many more neighbours it would take, once it is in the channel.
    pub fn holes(&self) -> Option<u8> {
        self.edges
            .is_member
            .then(|| self.edges.rules.degree.saturating_sub(self.neighbours().count()) as u8)
    }

    /// The neighbours, and then the sample from the freshest.
    pub fn known_members(&self) -> Vec<Contact> {
        let others = self
            .sample
            .iter()
            .rev()
            .filter(|it| self.neighbours().all(|near| near.peer() != it.peer));
        self.neighbours().map(|remote| remote.contact).chain(others).collect()
    }

    /// `is_relaying` says whether messages can flow over the links that we have.
    pub fn status(&self, is_relaying: bool) -> Status {
        if self.edges.is_alone() {
            let is_new = self.hold.is_some() || self.filling.round() < 4;
            let ring = self.listing.obstacle();
            let knows_some =
                (self.has_been_in && self.sample.iter().len() > 0) || self.hold.is_some();
            let remembered =
                knows_some.then_some(if is_new { Seeking::Contacting } else { Seeking::NoAnswer });
            self.is_barred
                .then_some(Seeking::Barred)
                .or(self.seeker.obstacle())
                .or(ring)
                .or(remembered)
                .map_or(Status::Alone, Status::Seeking)
        } else if !is_relaying {
            Status::Seeking(Seeking::Contacting)
        } else if self.wants_more() && self.neighbours().count() < self.edges.rules.degree & !1 {
            // At an odd degree, one member may be left with a hole that nobody can fill.
            Status::PartlyConnected
        } else {
            Status::FullyConnected
        }
    }

    /// How soon members answer, unless a link has failed: then they may not answer at all.
    fn round_trip(&self) -> Option<Duration> {
        let slowest = self.neighbours().map(|remote| remote.rtt).max();
        slowest.max(self.last_round_trip).filter(|_| !self.is_shaken)
    }

    fn wants_more(&self) -> bool {
        let slots = &self.edges.slots;
        if slots.neighbours.is_empty() {
            return self.sample.iter().len() > 0;
        }
        let is_elsewhere =
            |it: Contact| !slots.involves(it.peer) && !self.edges.lost.is_missing(it.peer);
        let may_be_fragment = || self.is_shaken && self.sample.iter().any(is_elsewhere);
        slots.neighbours.len() < self.edges.rules.degree
            && (!slots.reach_everyone(self.me) || may_be_fragment())
    }

    pub fn handle(&mut self, now: Instant, from: Remote, message: OverlayMessage) {
        trace!(from = ?from.peer(), content = ?message);
        let cost = match message {
            OverlayMessage::Edge {
                message: EdgeMessage::Search | EdgeMessage::Force | EdgeMessage::Trade,
            } => Some(walk_budget::START_COST),
            _ => message.is_passing().then_some(1),
        };
        if cost.is_some_and(|cost| !self.budget.charge(now, from.link, cost)) {
            return;
        }
        self.edges.lost.on_heard(now, from);
        self.last_round_trip = Some(from.rtt);
        let Self { edges, bearing, sample, .. } = self;
        match message {
            OverlayMessage::Hello { portal, is_member } => {
                self.on_hello(now, from, portal, is_member)
            }
            OverlayMessage::Answer { portal, standing } => {
                self.on_answer(now, from, portal, standing)
            }
            OverlayMessage::Edge { message } => {
                if let EdgeMessage::Walk { walk } = message
                    && edges.uses(from)
                {
                    sample.refresh(walk.seeker);
                }
                // The distance to the root is a hop count too, and needs no traffic.
                edges.walk_length =
                    2 * self.diameter.estimate(now).max(bearing.distance.min(diameter::CAP));
                edges.handle(now, from, message);
            }
            // The rest is only believed of neighbours.
            _ if !edges.uses(from) => {}
            OverlayMessage::Neighbours { contacts } => {
                sample.top_up(&contacts);
                if self.is_being_introduced {
                    contacts.iter().for_each(|&contact| edges.call(now, contact));
                }
                edges
                    .slots
                    .get_mut(from.link)
                    .into_iter()
                    .zip([contacts])
                    .for_each(|(it, all)| it.circle = Some(all));
            }
            OverlayMessage::Members { contacts } => sample.top_up(&contacts),
            OverlayMessage::Rumour { member, steps } => {
                let member = member.unwrap_or(from.contact);
                sample.refresh(member);
                self.spread_rumour(
                    Some(member),
                    steps.min(RUMOUR_STEPS).saturating_sub(1),
                    from.link,
                );
            }
            OverlayMessage::Bearing { root, distance } => {
                edges
                    .slots
                    .get_mut(from.link)
                    .into_iter()
                    .for_each(|it| it.bearing = Some((root, distance)));
            }
            OverlayMessage::Vacancy { vacancy } => {
                let partner = self.vacancies.on_vacancy(from, vacancy, bearing, &mut edges.actions);
                self.on_match(now, partner);
            }
            OverlayMessage::Match { vacancy } => {
                let partner = Vacancies::descend(
                    vacancy,
                    |it| edges.slots.is_neighbour(it),
                    &mut edges.actions,
                );
                self.on_match(now, partner);
            }
        }
        self.settle(now);
    }

    /// What a node that is not in the channel answers, so that nobody waits for it.
    pub fn answer_as_outsider(message: &OverlayMessage) -> Option<OverlayMessage> {
        match *message {
            OverlayMessage::Hello { portal, .. } => {
                Some(OverlayMessage::Answer { portal, standing: Standing::Absent })
            }
            OverlayMessage::Edge { ref message } => {
                Edges::answer_as_outsider(message).map(Into::into)
            }
            _ => None,
        }
    }

    /// Whether a message could be such an answer.
    pub fn is_outsiders(message: &OverlayMessage) -> bool {
        use EdgeMessage::*;
        matches!(
            message,
            OverlayMessage::Answer { standing: Standing::Absent, .. }
                | OverlayMessage::Edge {
                    message: Decline { .. } | Release { .. } | Refuse | Unlink
                }
        )
    }

    fn spread_rumour(&mut self, member: Option<Contact>, steps: u8, came_by: LinkId) {
        if let Some(next) = self
            .edges
            .slots
            .onward(came_by, member.map(|it| it.peer), &mut self.rng)
            .filter(|_| steps > 0)
        {
            self.edges.actions.tell(next, OverlayMessage::Rumour { member, steps });
        }
    }

    pub fn on_link_closed(&mut self, now: Instant, link: LinkId, failure: Option<Failure>) {
        if failure.is_some() && self.edges.slots.is_neighbour(link) {
            self.is_shaken = true;
            self.next_recall.get_or_insert(now + self.recall_interval());
        }
        self.edges.on_link_closed(now, link, failure);
        self.settle(now);
    }

    pub fn on_moved(&mut self, now: Instant, remote: Remote) {
        if let Some(neighbour) = self.edges.slots.get_mut(remote.link) {
            let (old, new) =
                (core::mem::replace(&mut neighbour.remote, remote).contact, remote.contact);
            self.sample.refresh(new);
            if !old.leads_to(&new) {
                self.spread_rumour(Some(new), RUMOUR_STEPS, remote.link);
            }
            self.settle(now);
        }
    }

    pub fn on_unreachable(&mut self, now: Instant, addr: SocketAddr, obstacle: Obstacle) {
        self.seeker.on_unreachable(addr, obstacle);
        self.settle(now);
    }

    /// Parts from every neighbour.
    pub fn leave(&mut self) {
        self.edges.leave();
    }

    /// Draws every consequence of a change.
    fn settle(&mut self, now: Instant) {
        self.edges.settle(now);
        for change in core::mem::take(&mut self.edges.changes) {
            self.on_change(now, change);
        }
        if self.bearing.update(now, &self.edges.slots.neighbours) {
            self.filling.revive(now, &mut self.rng);
        }
        let is_alone = self.edges.is_alone();
        self.seeker.set_active(now, is_alone);
        for (number, addr) in self.seeker.take_due(now) {
            self.hello(Target::Address(addr), Some(number));
        }
        self.hold.take_if(|until| *until <= now || !is_alone);
        if !is_alone {
            self.listing.stop_waiting();
        }
        if !self.edges.is_member
            && is_alone
            && self.hold.is_none()
            && !self.is_barred
            && self.listing.obstacle().is_none()
            && self.seeker.obstacle().is_none()
        {
            debug!("founding the channel");
            self.edges.is_member = true;
            self.edges.actions.push(Action::Found);
            self.listing.visit(true, &mut self.edges.actions);
        }
        self.is_shaken &= self.filling.round() <= SHAKEN_ROUNDS
            && self.neighbours().count() < self.edges.rules.degree;
        let wants_more = self.wants_more();
        self.filling.set_active(now, wants_more, self.round_trip(), &mut self.rng);
        if self.edges.expected > 0 {
            self.filling.await_walks(now);
        }
        if !wants_more && !is_alone {
            self.edges.expected = 0;
            if self.edges.slots.reach_everyone(self.me) {
                self.diameter = Diameter::default();
            }
        }
        self.look_for_better(now);
        self.edges.company.settle(now, &self.edges.slots, &mut self.rng);
        self.tell_neighbours(now);
    }

    fn on_change(&mut self, now: Instant, change: Change) {
        match change {
            Change::Gained(remote) => {
                (self.has_been_in, self.is_barred) = (true, false);
                let contacts = self.sample.choose(MEMBERS_SHARED, &mut self.rng);
                self.sample.refresh(remote.contact);
                self.edges.actions.tell(remote, OverlayMessage::Members { contacts });
                if let Some(&(root, distance)) = self.told_bearing.told() {
                    self.edges.actions.tell(remote, OverlayMessage::Bearing { root, distance });
                }
                self.told_circle.forget();
            }
            Change::Lost { partner } => {
                self.is_being_introduced = false;
                self.filling.on_loss(now);
                let partner = partner.filter(|it| self.edges.is_stranger(now, it.peer));
                partner.into_iter().for_each(|partner| self.hello(Target::Contact(partner), None));
            }
            Change::Left(peer) => {
                self.sample.forget(peer);
                self.edges.actions.push(Action::Left(peer));
            }
        }
    }

    fn tell_neighbours(&mut self, now: Instant) {
        let circle = self.neighbours().map(|remote| remote.contact).collect();
        let (least, greatest) = CIRCLE_PAUSE;
        self.told_circle
            .set_pause(self.round_trip().map_or(greatest, |rtt| (8 * rtt).clamp(least, greatest)));
        let circle = self.told_circle.update(now, circle);
        let bearing = self.told_bearing.update(now, (self.bearing.root, self.bearing.distance));
        let circle =
            circle.map(|contacts| OverlayMessage::Neighbours { contacts: contacts.clone() });
        let bearing = bearing.map(|&(root, distance)| OverlayMessage::Bearing { root, distance });
        for message in circle.iter().chain(&bearing) {
            self.edges.slots.remotes().for_each(|to| self.edges.actions.tell(to, message.clone()));
        }
    }

    pub fn deadline(&self) -> Option<Instant> {
        earliest([
            self.edges.deadline(),
            self.seeker.deadline(),
            self.filling.deadline(),
            self.improving.deadline(),
            self.edges.company.deadline(),
            self.told_circle.deadline(),
            self.told_bearing.deadline(),
            self.hold,
            Some(self.next_upkeep),
            self.next_recall,
        ])
    }

    /// `settled` says whether every neighbour can supply all that the relay lacks.
    pub fn handle_timeout(
        &mut self,
        now: Instant,
        settled: impl Fn() -> bool,
        rtt: impl Fn(LinkId) -> Option<Duration>,
    ) {
        self.edges.handle_timeout(now, settled);
        let count = self.neighbours().count();
        let in_need = count + 1 < self.edges.rules.degree || count < self.edges.rules.min_degree;
        if let Some(round) = self.filling.take_round(now, in_need, self.round_trip(), &mut self.rng)
        {
            self.fill(now, round);
        }
        if self.edges.company.take_hail(now) {
            self.edges.actions.push(Action::Hail);
        }
        if self.improving.take_turn(now) && count + 1 >= self.edges.rules.degree {
            self.edges.trade_up(now);
        }
        if self.next_recall.take_if(|at| *at <= now).is_some() {
            self.recall(now);
        }
        if self.next_upkeep <= now {
            self.next_upkeep = now + self.upkeep_interval * self.rng.random_range(56..72) / 64;
            self.edges.drop_slow(now, rtt);
            self.keep_up(now);
        }
        self.settle(now);
    }
}
