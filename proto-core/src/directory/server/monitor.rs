//! The directory's dealings with members: listing them, checking on them, and joining their islands.
//!
//! Every listed member has a timeout here, which each of its reports puts off.

use alloc::{collections::VecDeque, vec::Vec};
use core::{mem, time::Duration};

use tracing::{debug, trace};

use super::{
    catalogue::{Catalogue, WorldKind},
    channel_state::{ChannelState, CharterUpdate},
    request_limits::RequestLimits,
    topology::{Bridge, ListedMember},
};
use crate::{
    base::{
        deadlines::Deadlines,
        identity::PeerId,
        ids::ChannelId,
        random::Rng,
        time::{Instant, earliest},
    },
    link::Remote,
    model::{channel_rules::MAX_DEGREE, directory::DirectoryStats},
    wire::{
        directory::{Entrance, FromMember, Report, ToMember},
        directory_values::{DirectoryError, Fate},
        packet::LinkId,
        violation::Alert,
    },
};

/// Members that are listed, in all channels together.
const MAX_MEMBERS: usize = 131_072;
const MAX_CHANNELS_PER_LINK: usize = 1024;
/// How many reports in a row may be missed.
const MAX_MISSED_REPORTS: u32 = 3;
const MAX_REPORT_INTERVAL_SECS: u8 = 30;
/// How long a member that is pinged has to answer.
const PING_TIMEOUT: Duration = Duration::from_secs(4);
/// From a change to the counting of islands, so that both ends of a new link have reported it.
const COUNT_DELAY: Duration = Duration::from_secs(1);
/// Long enough for a bridge to be built and reported.
const RECOUNT_DELAY: Duration = Duration::from_secs(3);

/// The parts of the directory that the monitor borrows for one call.
pub struct Context<'a> {
    pub now: Instant,
    /// The time of day.
    pub wall_ms: u64,
    pub catalogue: &'a mut Catalogue,
    pub limits: &'a mut RequestLimits,
    pub stats: &'a mut DirectoryStats,
    pub rng: &'a mut Rng,
}

/// A message that waits to be sent to a member.
pub struct Outgoing {
    pub link: LinkId,
    pub channel: ChannelId,
    pub message: ToMember,
}

/// Whether a review also sends the channel's orders to its members.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum SendOrders {
    Yes,
    No,
}

/// Why a member is no longer listed.
#[derive(Clone, Copy, Debug)]
pub enum Removal {
    Left,
    LinkClosed,
    TimedOut,
    /// The member's own report showed that the charter no longer admits it. The caller refuses that report.
    AdmissionLapsed,
    /// The member is told, with this error.
    Refused(DirectoryError),
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct MemberKey {
    channel: ChannelId,
    peer: PeerId,
}

pub struct Monitor {
    /// When each member is given up, unless it reports first.
    member_timeouts: Deadlines<MemberKey>,
    /// When each channel's islands are next counted.
    island_counts: Deadlines<ChannelId>,
    outbox: VecDeque<Outgoing>,
}

impl Monitor {
    pub fn new() -> Self {
        Self {
            member_timeouts: Deadlines::new(),
            island_counts: Deadlines::new(),
            outbox: VecDeque::new(),
        }
    }

    fn queue(&mut self, link: LinkId, channel: ChannelId, message: ToMember) {
        self.outbox.push_back(Outgoing { link, channel, message });
    }

    pub fn poll_outgoing(&mut self) -> Option<Outgoing> {
        self.outbox.pop_front()
    }

    pub fn handle(
        &mut self,
        context: &mut Context<'_>,
        from: Remote,
        key: ChannelId,
        message: FromMember,
    ) -> Result<(), DirectoryError> {
        let sender = from.peer();
        // A member counts as one only on the link by which it entered.
        let senders_channel = context.catalogue.channels.get_mut(&key).filter(|channel| {
            channel.topology.get(sender).is_some_and(|member| member.link == from.link)
        });
        match (message, senders_channel) {
            (FromMember::Enter { entrance }, _) => {
                let outcome = self.on_enter(context, from, key, *entrance);
                // A refusal may come after the channel was added.
                context.catalogue.remove_if_unused(key);
                outcome?;
            }
            (FromMember::Leave, None) => {}
            (_, None) => return Err(DirectoryError::NotMember),
            (FromMember::Leave, Some(_)) => self.remove_member(context, key, sender, Removal::Left),
            (FromMember::Report { report }, Some(_)) => {
                self.on_report(context, from, key, report)?
            }
            (FromMember::Check { peer }, Some(channel)) => {
                context.stats.checks += 1;
                self.on_check(context.now, from.link, key, channel, peer);
            }
            (FromMember::Proof { evidence }, Some(channel)) => {
                if let Some(offender) = channel.add_proof(evidence) {
                    self.remove_member(
                        context,
                        key,
                        offender,
                        Removal::Refused(DirectoryError::Expelled),
                    );
                }
            }
            (FromMember::Alert { accused, violation, note }, Some(channel)) => {
                channel.add_alert(Alert { witness: sender, accused, violation, note });
            }
        }
        Ok(())
    }

    /// Lists the sender as a member, or lists it afresh, and welcomes it.
    fn on_enter(
        &mut self,
        context: &mut Context<'_>,
        from: Remote,
        key: ChannelId,
        entrance: Entrance,
    ) -> Result<(), DirectoryError> {
        let Entrance { place: description, pass, pace_secs, was_restricted, report } = entrance;
        let peer = from.peer();
        let world = description.names().map(|(world, _)| world);
        let world_kind = context.catalogue.world_kind(world);
        if description.key() != key {
            debug!(?peer, "refused an entrance: its description is of another channel");
            return Err(DirectoryError::Unknown);
        }
        if !context.catalogue.admits(world, Some(peer)) {
            debug!(?peer, "refused an entrance: the world does not admit the peer");
            return Err(DirectoryError::Unknown);
        }
        // A directory that has lost its database must not make a restricted world public.
        if was_restricted && world_kind == WorldKind::Implicit {
            debug!(?peer, "refused an entrance: the world was restricted, and is not known here");
            return Err(DirectoryError::Unknown);
        }
        if context.catalogue.add_or_amend(key, description.clone())? == CharterUpdate::Amended {
            self.review_members(context, key, SendOrders::No);
            // The review may have removed the last member, and the channel with it.
            context.catalogue.add_or_amend(key, description)?;
        }

        let channel = context.catalogue.channels.get_mut(&key).ok_or(DirectoryError::Unknown)?;
        let pass = pass.filter(|pass| {
            channel.charter.as_ref().is_some_and(|charter| pass.is_genuine(charter, peer))
        });
        if !channel.admits(peer, pass.as_deref(), context.wall_ms) {
            debug!(channel = %channel.id(), ?peer, "refused an entrance: the charter does not admit the peer");
            return Err(DirectoryError::Unknown);
        }
        self.queue(from.link, key, ToMember::Orders { orders: channel.orders.clone() });
        if channel.has_evicted(peer) {
            return Err(DirectoryError::Expelled);
        }

        let mut checkers = Vec::new();
        if let Some(earlier) = channel.topology.get_mut(peer) {
            checkers = mem::take(&mut earlier.checkers);
            context.limits.remove_channel(earlier.link, key);
        } else if self.member_timeouts.count() >= MAX_MEMBERS
            || context.limits.channel_count(from.link) >= MAX_CHANNELS_PER_LINK
        {
            return Err(DirectoryError::Full);
        }
        debug!(channel = %channel.id(), ?peer, "listed a member");
        context.limits.add_channel(from.link, key);
        let interval_secs = pace_secs.clamp(1, MAX_REPORT_INTERVAL_SECS);
        channel.topology.insert(ListedMember {
            link: from.link,
            contact: from.contact,
            pass,
            report_interval: Duration::from_secs(interval_secs.into()),
            report: Report::default(),
            checkers,
        });
        let welcome = ToMember::Welcome {
            members: channel.topology.members_to_try(peer, context.rng),
            is_restricted: world_kind == WorldKind::Restricted,
        };
        self.queue(from.link, key, welcome);
        self.on_report(context, from, key, report)
    }

    fn on_report(
        &mut self,
        context: &mut Context<'_>,
        from: Remote,
        key: ChannelId,
        report: Report,
    ) -> Result<(), DirectoryError> {
        let peer = from.peer();
        let channel = context.catalogue.channels.get_mut(&key).ok_or(DirectoryError::NotMember)?;
        // The member's ticket may have run out.
        let pass = channel.topology.get(peer).and_then(|member| member.pass.as_deref());
        if !channel.admits(peer, pass, context.wall_ms) {
            self.remove_member(context, key, peer, Removal::AdmissionLapsed);
            return Err(DirectoryError::Unknown);
        }
        let has_changed = channel.topology.update(from.contact, report);
        trace!(channel = %channel.id(), ?peer, has_changed, "took a member's report");
        if has_changed {
            self.count_islands_soon(context.now, key);
        }
        let member = channel.topology.get_mut(peer).ok_or(DirectoryError::NotMember)?;
        let timeout = context.now + member.report_interval * MAX_MISSED_REPORTS + PING_TIMEOUT;
        self.member_timeouts.set(MemberKey { channel: key, peer }, Some(timeout));
        for checker in member.checkers.drain(..) {
            self.queue(checker, key, ToMember::Checked { peer, fate: Fate::Alive });
        }
        Ok(())
    }

    /// Finds out for `checker` whether `peer` is alive. A listed peer is pinged, and its report or its
    /// timeout gives the answer.
    fn on_check(
        &mut self,
        now: Instant,
        checker: LinkId,
        key: ChannelId,
        channel: &mut ChannelState,
        peer: PeerId,
    ) {
        let Some(member) = channel.topology.get_mut(peer) else {
            let fate = channel.topology.fate_of_unlisted(peer);
            self.queue(checker, key, ToMember::Checked { peer, fate });
            return;
        };
        if member.checkers.contains(&checker) || member.checkers.len() >= MAX_DEGREE {
            debug!(?peer, "dropped a check: it is a repeat, or too many wait for this member");
            return;
        }
        if member.checkers.is_empty() {
            debug!(?peer, "pinging a member whose neighbour has lost it");
            self.member_timeouts.set(MemberKey { channel: key, peer }, Some(now + PING_TIMEOUT));
            self.queue(member.link, key, ToMember::Ping);
        }
        member.checkers.push(checker);
    }

    fn count_islands_soon(&mut self, now: Instant, key: ChannelId) {
        if !self.island_counts.contains(key) {
            self.island_counts.set(key, Some(now + COUNT_DELAY));
        }
    }

    pub fn remove_member(
        &mut self,
        context: &mut Context<'_>,
        key: ChannelId,
        peer: PeerId,
        reason: Removal,
    ) {
        let Some(channel) = context.catalogue.channels.get_mut(&key) else { return };
        let Some(member) = channel.topology.remove(peer) else { return };
        debug!(channel = %channel.id(), ?peer, ?reason, "unlisted a member");
        self.member_timeouts.set(MemberKey { channel: key, peer }, None);
        context.limits.remove_channel(member.link, key);
        for checker in member.checkers {
            self.queue(checker, key, ToMember::Checked { peer, fate: Fate::Gone });
        }
        if let Removal::Refused(why) = reason {
            self.queue(member.link, key, ToMember::Refused { why });
        }
        context.catalogue.remove_if_unused(key);
        if context.catalogue.channels.contains_key(&key) {
            self.count_islands_soon(context.now, key);
        } else {
            self.island_counts.set(key, None);
        }
    }

    /// Removes the members that no longer belong. The orders go first, so that an expelled member hears them.
    pub fn review_members(
        &mut self,
        context: &mut Context<'_>,
        key: ChannelId,
        send_orders: SendOrders,
    ) {
        let catalogue = &*context.catalogue;
        let Some(channel) = catalogue.channels.get(&key) else { return };
        let mut refused = Vec::new();
        for member in channel.topology.members() {
            let peer = member.contact.peer;
            let is_admitted = !catalogue.is_orphan(channel)
                && catalogue.admits(channel.world(), Some(peer))
                && channel.admits(peer, member.pass.as_deref(), context.wall_ms);
            if !is_admitted {
                refused.push((peer, DirectoryError::Unknown));
                continue;
            }
            if send_orders == SendOrders::Yes {
                self.queue(member.link, key, ToMember::Orders { orders: channel.orders.clone() });
            }
            if channel.has_evicted(peer) {
                refused.push((peer, DirectoryError::Expelled));
            }
        }
        for (peer, why) in refused {
            self.remove_member(context, key, peer, Removal::Refused(why));
        }
    }

    /// Tells a channel's members again whether its world is restricted.
    pub fn welcome_again(&mut self, catalogue: &Catalogue, key: ChannelId) {
        let Some(channel) = catalogue.channels.get(&key) else { return };
        let is_restricted = catalogue.world_kind(channel.world()) == WorldKind::Restricted;
        for member in channel.topology.members() {
            self.queue(member.link, key, ToMember::Welcome { members: Vec::new(), is_restricted });
        }
    }

    pub fn deadline(&self) -> Option<Instant> {
        earliest([self.member_timeouts.first(), self.island_counts.first()])
    }

    pub fn handle_timeout(&mut self, context: &mut Context<'_>) {
        for (_, MemberKey { channel, peer }) in self.member_timeouts.take_due(context.now) {
            self.remove_member(context, channel, peer, Removal::TimedOut);
        }
        for (_, key) in self.island_counts.take_due(context.now) {
            self.bridge_islands(context, key);
        }
    }

    fn bridge_islands(&mut self, context: &mut Context<'_>, key: ChannelId) {
        let Some(channel) = context.catalogue.channels.get_mut(&key) else { return };
        let bridges = channel.topology.plan_bridges(context.rng);
        if bridges.is_empty() {
            self.island_counts.set(key, None);
            return;
        }
        let islands = channel.topology.island_count();
        debug!(channel = %channel.id(), islands, bridges = bridges.len(), "ordering bridges between islands");
        context.stats.bridges += bridges.len() as u64;
        self.island_counts.set(key, Some(context.now + RECOUNT_DELAY));
        for Bridge { from, to } in bridges {
            self.queue(from, key, ToMember::Bridge { to });
        }
    }
}
