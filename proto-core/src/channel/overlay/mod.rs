//! Who a channel's neighbours are.
//!
//! The overlay is the graph of the channel's members. An *edge* joins two neighbours, each member
//! wants `degree` of them, and a *hole* is an edge that it lacks. Up to `degree + 1` members all link
//! to each other. After that a newcomer *pins* edges found by random walks: it takes the middle of
//! each, which leaves every other member's degree as it was. Holes are filled from near to far: by a
//! partner, from the sample, by pinning an edge, and through the root.
//!
//! # States
//!
//! | [`Status`] | The member | At work |
//! | --- | --- | --- |
//! | `Seeking` | has no neighbour, and somebody to wait for | `joiner`, `join/` |
//! | `Alone` | has no neighbour, and knows of no member | `islands/` |
//! | `PartlyConnected` | has holes that others could fill | `hole_filler`, `repair/` |
//! | `FullyConnected` | has its degree, or links to everyone | `islands/` |
//!
//! # Invariant
//!
//! An edge is made only when both ends agree, and is reserved for one seeker at a time. A member
//! goes beyond its degree only to take an edge that it needs more, and then sheds others.
//!
//! # Where to start
//!
//! [`Overlay::handle`] takes each message, and `Overlay::settle` draws the consequences of every
//! input. What comes of them is polled as an [`Action`]. `edges` has the exchange that makes an edge,
//! and `view` the state that the parts share.

mod action;
mod announcer;
mod diameter;
mod edges;
mod gossip;
mod greetings;
mod hole_filler;
mod islands;
mod join;
mod joiner;
mod offers;
pub mod outsider;
mod participant_link;
mod repair;
mod root_route;
mod sample;
mod slots;
#[cfg(test)]
mod tests;
mod view;
mod walk_budget;
mod walks;

use alloc::{collections::BTreeSet, vec::Vec};
use core::{net::SocketAddr, time::Duration};

use rand::{RngExt, SeedableRng};
use tracing::{debug, trace};

pub use self::{
    action::{Action, Target, Visit},
    join::ring_listing::LISTED_ROUNDS,
    repair::lost_neighbours::Failure,
};
use self::{
    announcer::Announcer,
    diameter::Diameter,
    edges::{Change, Edges},
    hole_filler::HoleFiller,
    islands::{
        island_merge::{self, IslandMerge},
        recall::Recall,
    },
    joiner::Joiner,
    repair::relayed_upgrade::RelayedUpgrade,
    root_route::RootRoute,
    slots::RootDistance,
    view::{RUMOUR_STEPS, View},
    walk_budget::WalkBudget,
};
use crate::{
    base::{
        contact::Contact,
        identity::PeerId,
        nat_kind::NatKind,
        random::Rng,
        time::{Instant, earliest},
    },
    link::{Obstacle, Remote},
    model::{
        channel_spec::ChannelSpec,
        config::Config,
        event::{Seeking, Status},
    },
    wire::{
        overlay::{EdgeMessage, OverlayMessage, Standing},
        packet::LinkId,
    },
};

/// How many of the sample a new neighbour is given. A few neighbours fill a newcomer's own.
const MEMBERS_SHARED: usize = 12;

/// One member's part in the overlay.
pub struct Overlay {
    view: View,
    joiner: Joiner,
    hole_filler: HoleFiller,
    relayed_upgrade: RelayedUpgrade,
    island_merge: IslandMerge,
    recall: Recall,
    announcer: Announcer,
    walk_budget: WalkBudget,
    pub diameter: Diameter,
    upkeep_interval: Duration,
    next_upkeep: Instant,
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
        let edges = Edges::new(me, spec.linking, config.ranking, Rng::from_rng(&mut rng));
        let joiner = Joiner::new(me, spec, &mut rng);
        let root_route = RootRoute::new(rng.random());
        let next_upkeep = now + config.upkeep_interval * rng.random_range(32..64) / 64;
        let mut overlay = Self {
            view: View::new(me, is_private, edges, root_route, rng),
            joiner,
            hole_filler: HoleFiller::default(),
            relayed_upgrade: RelayedUpgrade::default(),
            island_merge: IslandMerge::default(),
            recall: Recall::new(config.upkeep_interval),
            announcer: Announcer::new(),
            walk_budget: WalkBudget::default(),
            diameter: Diameter::default(),
            upkeep_interval: config.upkeep_interval,
            next_upkeep,
        };
        overlay.joiner.start(now, spec, &mut overlay.view);
        overlay.settle(now);
        overlay
    }

    pub fn poll_action(&mut self) -> Option<Action> {
        self.view.edges.actions.pop()
    }

    /// The broadcast knows where it stands, so this node may let others in.
    pub fn set_member(&mut self) {
        self.view.edges.is_member = true;
    }

    pub fn set_degree(&mut self, now: Instant, degree: usize) {
        self.change_degree(now, degree);
        self.settle(now);
    }

    /// `participants` are the other participants, if this member is one among spectators.
    pub fn set_terms(&mut self, now: Instant, degree: usize, participants: BTreeSet<PeerId>) {
        self.view.edges.participant_link.participants = participants;
        if degree != self.view.edges.rules.degree {
            self.change_degree(now, degree);
        }
        self.settle(now);
    }

    fn change_degree(&mut self, now: Instant, degree: usize) {
        debug!(degree, "the degree is set");
        self.view.edges.rules.degree = degree;
        self.view.rounds.on_loss(now);
    }

    /// Parts from a neighbour at once, and forgets it.
    pub fn expel(&mut self, now: Instant, link: LinkId, peer: PeerId) {
        debug!(?peer, "expelling a peer");
        self.view.sample.forget(peer);
        self.on_link_closed(now, link, None);
    }

    /// Takes the next edge that is offered, with or without room.
    #[cfg(feature = "internals")]
    pub fn take_any_edge(&mut self, now: Instant) {
        self.view.edges.extra_edge_until = now + slots::REQUEST_LIFE;
    }

    /// Notes what kind of NAT this node is behind.
    pub fn set_nat_kind(&mut self, now: Instant, kind: NatKind) {
        if self.view.edges.preference.own_nat != kind {
            self.view.edges.preference.own_nat = kind;
            self.review_relayed_edges(now);
        }
    }

    /// Changes when a node that finds nobody founds the channel.
    pub fn hold_until(&mut self, until: Instant) {
        self.joiner.move_hold(until);
    }

    pub fn neighbours(&self) -> impl Iterator<Item = Remote> {
        self.view.edges.slots.remotes()
    }

    /// How many more neighbours this node would take, once it is in the channel.
    pub fn holes(&self) -> Option<u8> {
        let edges = &self.view.edges;
        edges.is_member.then(|| edges.rules.degree.saturating_sub(edges.neighbour_count()) as u8)
    }

    /// The neighbours, and then the sample from the freshest.
    pub fn known_members(&self) -> Vec<Contact> {
        self.view.known_members()
    }

    /// The neighbours' neighbours, apart from ours and ourselves.
    pub fn two_hops_away(&self) -> Vec<Contact> {
        self.view.edges.slots.two_hops_away(self.view.me)
    }

    /// Whether every neighbour has listed its own.
    pub fn have_all_listed(&self) -> bool {
        self.view.edges.slots.have_all_listed()
    }

    /// `contact`, with the neighbours that we share with it as its relays, unless it has its own.
    pub fn with_common_neighbours(&self, contact: Contact) -> Contact {
        if !contact.relays.is_empty() {
            return contact;
        }
        Contact { relays: self.view.edges.slots.addrs_linked_to(contact.peer).collect(), ..contact }
    }

    /// `is_broadcasting` says whether messages can flow over the links that we have.
    pub fn status(&self, is_broadcasting: bool) -> Status {
        let edges = &self.view.edges;
        // At an odd degree, one member may be left with a hole that nobody can fill.
        let even_degree = edges.rules.degree / 2 * 2;
        if edges.is_alone() {
            self.joiner.obstacle(&self.view).map_or(Status::Alone, Status::Seeking)
        } else if !is_broadcasting {
            Status::Seeking(Seeking::Contacting)
        } else if self.view.wants_more() && edges.neighbour_count() < even_degree {
            Status::PartlyConnected
        } else {
            Status::FullyConnected
        }
    }

    pub fn handle(&mut self, now: Instant, from: Remote, message: OverlayMessage) {
        trace!(from = ?from.peer(), content = ?message);
        if !self.walk_budget.charge(now, from.link, &message) {
            debug!(from = ?from.peer(), "dropped an overlay message: the walk budget is spent");
            return;
        }
        let view = &mut self.view;
        view.edges.lost.on_heard(now, from);
        view.last_round_trip = Some(from.rtt);
        match message {
            OverlayMessage::Hello { portal, is_member } => {
                self.on_hello(now, from, portal, is_member)
            }
            OverlayMessage::Answer { portal: Some(number), standing } => {
                self.joiner.on_portal_answer(now, from, number, standing, view);
            }
            OverlayMessage::Answer { portal: None, standing } => {
                self.on_answer(now, from, standing)
            }
            OverlayMessage::Edge { message } => self.on_edge_message(now, from, message),
            // The rest is only believed of neighbours.
            _ if !view.edges.is_attached(from) => {
                debug!(from = ?from.peer(), "dropped an overlay message: not from a neighbour");
            }
            OverlayMessage::Neighbours { contacts } => self.on_neighbour_list(now, from, contacts),
            OverlayMessage::Members { contacts } => view.sample.top_up(&contacts),
            OverlayMessage::Rumour { member, steps } => {
                let member = member.unwrap_or(from.contact);
                view.sample.refresh(member);
                let steps_left = steps.min(RUMOUR_STEPS).saturating_sub(1);
                view.spread_rumour(Some(member), steps_left, from.link);
            }
            OverlayMessage::Bearing { root, distance } => {
                if let Some(neighbour) = view.edges.slots.get_mut(from.link) {
                    neighbour.root_distance = Some(RootDistance { root, distance });
                }
            }
            OverlayMessage::Vacancy { vacancy } => {
                self.hole_filler.on_vacancy(now, from, vacancy, view)
            }
            OverlayMessage::Match { vacancy } => self.hole_filler.on_match(now, vacancy, view),
        }
        self.settle(now);
    }

    fn on_hello(&mut self, now: Instant, from: Remote, portal: Option<u8>, is_member: bool) {
        let edges = &mut self.view.edges;
        let standing = if edges.is_member {
            Standing::Member { has_room: edges.has_room(), root: self.view.root_route.root }
        } else {
            self.joiner.bootstrap.standing()
        };
        debug!(from = ?from.peer(), is_member, ?standing, "answering a hello");
        edges.actions.tell(from, OverlayMessage::Answer { portal, standing });
        if !is_member {
            return;
        }
        if edges.is_alone() {
            self.on_member_sighted(now, from.contact);
        } else if edges.participant_link.wants(&edges.slots, from.peer())
            && edges.is_stranger(now, from.peer())
        {
            edges.slots.ask(now, from, None, &mut edges.actions);
        }
    }

    /// Takes the answer to a greeting, and makes the best use of a member that is a stranger.
    fn on_answer(&mut self, now: Instant, from: Remote, standing: Standing) {
        let view = &mut self.view;
        let was_greeted = view.greetings.take(from);
        if !was_greeted {
            debug!(from = ?from.peer(), "dropped an answer: we have not greeted its sender");
            return;
        }
        debug!(from = ?from.peer(), ?standing, "a greeting was answered");
        let Standing::Member { has_room, root } = standing else {
            self.joiner.on_answer_without_member(from, standing, view);
            return;
        };
        view.sample.refresh(from.contact);
        if !view.edges.is_stranger(now, from.peer()) {
            return;
        }
        let meeting = self.island_merge.meet(now, from, root, view);
        if has_room && view.edges.holes() > 0 {
            view.edges.on_hole_offered(now, from);
        } else if meeting.is_referred_island {
            view.edges.ask_for_extra_edge(now, from, EdgeMessage::Force);
        } else {
            let is_forced = self.hole_filler.try_force(now, from, view);
            if !is_forced {
                meeting.bridge_or_compare(now, view);
            }
        }
    }

    fn on_edge_message(&mut self, now: Instant, from: Remote, message: EdgeMessage) {
        let view = &mut self.view;
        if let EdgeMessage::Walk { walk } = message
            && view.edges.is_attached(from)
        {
            view.sample.refresh(walk.seeker);
        }
        // The distance to the root is a hop count too, and needs no traffic.
        let root_distance = view.root_route.distance.min(diameter::CAP);
        view.edges.walks.length = 2 * self.diameter.estimate(now).max(root_distance);
        view.edges.handle(now, from, message);
    }

    fn on_neighbour_list(&mut self, now: Instant, from: Remote, contacts: Vec<Contact>) {
        self.view.sample.top_up(&contacts);
        if self.joiner.links_to_listed {
            for &contact in &contacts {
                self.view.edges.ask_for_hole(now, contact);
            }
        }
        if let Some(neighbour) = self.view.edges.slots.get_mut(from.link) {
            neighbour.listed = Some(contacts);
        }
    }

    /// Takes the members that were found in the ring, or `None` if the ring did not answer.
    pub fn on_ring(&mut self, now: Instant, members: Option<Vec<Contact>>) {
        let Some(mut members) = members else {
            self.joiner.listing.on_silence(&mut self.view.edges.actions);
            return;
        };
        self.joiner.listing.stop_waiting();
        members.retain(|contact| self.view.edges.is_stranger(now, contact.peer));
        debug!(strangers = members.len(), "the ring answered");
        if self.view.edges.is_outside() && !members.is_empty() {
            self.joiner.on_ring_members(now, &members, &mut self.view);
        } else {
            island_merge::greet_listed(members, &mut self.view);
        }
        self.settle(now);
    }

    /// Takes the members that the directory knows of.
    pub fn on_directory_members(&mut self, now: Instant, members: &[Contact]) {
        if self.view.edges.is_outside() {
            self.joiner.on_directory_members(now, members, &mut self.view);
            self.settle(now);
        }
    }

    /// The directory cannot reach a lost neighbour either.
    pub fn on_gone(&mut self, peer: PeerId) {
        self.view.sample.forget(peer);
    }

    /// Calls a member that the directory takes to be on another island. Its answer shows whether it is.
    pub fn on_foreign_member(&mut self, now: Instant, contact: Contact) {
        self.island_merge.on_referral(now, contact, &mut self.view);
    }

    /// Pins an edge near `through`, and sheds two of ours if that makes too many.
    pub fn bridge(&mut self, now: Instant, through: Remote) {
        island_merge::bridge(now, through, &mut self.view);
    }

    /// Hears of a member from outside the overlay.
    pub fn on_member_sighted(&mut self, now: Instant, contact: Contact) {
        island_merge::on_member_sighted(now, contact, &mut self.view);
        self.settle(now);
    }

    /// The participant at `contact` lacks another for a neighbour.
    pub fn on_participant_wanted(&mut self, now: Instant, contact: Contact) {
        let edges = &self.view.edges;
        if edges.participant_link.welcomes(&edges.slots, contact.peer, edges.rules.degree)
            && edges.is_stranger(now, contact.peer)
        {
            self.view.greet(Target::Contact(contact));
        }
    }

    pub fn on_link_closed(&mut self, now: Instant, link: LinkId, failure: Option<Failure>) {
        if failure.is_some() && self.view.edges.slots.is_neighbour(link) {
            self.view.has_recent_failure = true;
            self.recall.on_neighbour_failed(now);
        }
        self.view.edges.on_link_closed(now, link, failure);
        self.settle(now);
    }

    /// A link has taken another way, or its peer is to be called differently.
    pub fn on_moved(&mut self, now: Instant, remote: Remote) {
        let Some(neighbour) = self.view.edges.slots.get_mut(remote.link) else { return };
        let old_contact = neighbour.remote.contact;
        neighbour.remote = remote;
        self.view.sample.refresh(remote.contact);
        if !old_contact.leads_to(&remote.contact) {
            debug!(peer = ?remote.peer(), addr = %remote.contact.addr, "a neighbour has moved");
            self.view.spread_rumour(Some(remote.contact), RUMOUR_STEPS, remote.link);
        }
        self.settle(now);
    }

    pub fn on_unreachable(&mut self, now: Instant, addr: SocketAddr, obstacle: Obstacle) {
        self.joiner.on_unreachable(addr, obstacle);
        self.settle(now);
    }

    /// Parts from every neighbour.
    pub fn leave(&mut self) {
        self.view.edges.leave();
    }

    /// Draws every consequence of a change.
    fn settle(&mut self, now: Instant) {
        self.view.edges.settle(now);
        for change in core::mem::take(&mut self.view.edges.changes) {
            self.on_change(now, change);
        }
        let has_new_root = self.view.root_route.update(now, &self.view.edges.slots.neighbours);
        if has_new_root {
            self.view.rounds.revive(now, &mut self.view.rng);
        }
        self.joiner.settle(now, &mut self.view);
        self.review_rounds(now);
        self.review_relayed_edges(now);
        let edges = &mut self.view.edges;
        edges.participant_link.settle(now, &edges.slots, &mut self.view.rng);
        self.announcer.announce(now, &mut self.view);
    }

    fn on_change(&mut self, now: Instant, change: Change) {
        let view = &mut self.view;
        match change {
            Change::Gained(remote) => {
                self.joiner.on_neighbour_gained();
                let contacts = view.sample.choose(MEMBERS_SHARED, &mut view.rng);
                view.sample.refresh(remote.contact);
                view.edges.actions.tell(remote, OverlayMessage::Members { contacts });
                self.announcer.on_neighbour_gained(remote, &mut view.edges);
            }
            Change::Lost { partner } => {
                self.joiner.links_to_listed = false;
                view.rounds.on_loss(now);
                if let Some(partner) = partner
                    && view.edges.is_stranger(now, partner.peer)
                {
                    view.greet(Target::Contact(partner));
                }
            }
            Change::Left(peer) => {
                view.sample.forget(peer);
                view.edges.actions.push(Action::Left(peer));
            }
        }
    }

    /// Starts or stops the rounds in which holes are filled.
    fn review_rounds(&mut self, now: Instant) {
        let view = &mut self.view;
        view.review_recent_failure();
        if view.wants_more() {
            view.rounds.start(now, view.round_trip(), &mut view.rng);
            if view.edges.expected_edges > 0 {
                view.rounds.await_walks(now);
            }
            return;
        }
        view.rounds.stop();
        if !view.edges.is_alone() {
            view.edges.expected_edges = 0;
            if view.edges.slots.reach_everyone(view.me) {
                self.diameter = Diameter::default();
            }
        }
    }

    /// Only the symmetric end of a relayed edge trades it, and only where there is a choice.
    fn review_relayed_edges(&mut self, now: Instant) {
        let edges = &mut self.view.edges;
        let is_large = self.view.sample.len() >= (3 * edges.rules.degree).min(sample::SIZE);
        edges.eclipse.is_channel_large = is_large;
        let is_relayed =
            |remote: Remote| remote.addr.is_none() && edges.preference.avoids(remote.contact.kind);
        let is_wanted = edges.preference.own_nat == NatKind::Symmetric
            && is_large
            && edges.slots.remotes().any(is_relayed);
        self.relayed_upgrade.set_active(now, is_wanted, &mut self.view.rng);
    }

    pub fn deadline(&self) -> Option<Instant> {
        earliest([
            self.view.edges.deadline(),
            self.view.edges.participant_link.deadline(),
            self.view.rounds.deadline(),
            self.joiner.deadline(),
            self.relayed_upgrade.deadline(),
            self.announcer.deadline(),
            self.recall.deadline(),
            Some(self.next_upkeep),
        ])
    }

    /// `is_settled` says whether the neighbours can supply all that the broadcast lacks.
    pub fn handle_timeout(
        &mut self,
        now: Instant,
        is_settled: impl Fn() -> bool,
        rtt: impl Fn(LinkId) -> Option<Duration>,
    ) {
        let view = &mut self.view;
        view.edges.handle_timeout(now, is_settled);
        let count = view.edges.neighbour_count();
        let lacks_several = count + 1 < view.edges.rules.degree;
        let is_in_need = lacks_several || count < view.edges.rules.min_degree;
        let round = view.rounds.take_round(now, is_in_need, view.round_trip(), &mut view.rng);
        if let Some(round) = round {
            self.joiner.links_to_listed = false;
            self.hole_filler.run_round(now, round, view);
        }
        if view.edges.participant_link.take_due_request(now) {
            view.edges.actions.push(Action::AskForParticipant);
        }
        let is_upgrade_due = self.relayed_upgrade.take_turn(now);
        if is_upgrade_due && !lacks_several {
            view.edges.seek_direct_edge(now);
        }
        self.recall.handle_timeout(now, view);
        if self.next_upkeep <= now {
            self.run_upkeep(now, rtt);
        }
        self.settle(now);
    }

    /// Sheds slow neighbours, keeps samples and the ring's listing fresh, and looks for other islands.
    fn run_upkeep(&mut self, now: Instant, rtt: impl Fn(LinkId) -> Option<Duration>) {
        let view = &mut self.view;
        self.next_upkeep = now + self.upkeep_interval * view.rng.random_range(56..72) / 64;
        view.edges.shed_slow(now, rtt);
        view.spread_rumour(None, RUMOUR_STEPS, LinkId(0));
        if view.edges.is_member {
            self.joiner.listing.on_upkeep(view.root_route.distance, &mut view.edges.actions);
        }
        island_merge::search(now, &self.joiner.bootstrap, view);
    }
}
