//! The delivery promise, checked against what was really published.
//!
//! The ledger sees only the public API: calls to `publish`, statuses and events. Gaps are judged in
//! `sim/gaps.rs`, which also looks into the other members' logs.

use std::{
    collections::{HashMap, HashSet},
    time::Duration,
};

use relaygrid_core::{
    Alert, Cause, ChannelId, Epoch, Event, Eviction, Gap, Instant, Message, PeerId,
};
use sha2::{Digest, Sha256};
use thiserror::Error;

use crate::Host;

/// What became of the messages so far.
///
/// A member is owed what was published after it first connected. Of an origin that has crashed or
/// left, it is owed as much as any remaining member got, and all that was handed on, unless that
/// was to members that have gone too.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
#[non_exhaustive]
pub struct Audit {
    /// Deliveries owed to the present members.
    pub owed: u64,
    /// Those of them that were reported in a `Gap`.
    pub in_gaps: u64,
    /// Gaps that named a message which another member held, within reach, for the 5 s before.
    /// [`check`](Self::check) does not count them, since the audit cannot see what a
    /// [filter](crate::Sim::set_filter) drops.
    pub wrong_gaps: u64,
    /// Owed deliveries that have been neither delivered nor reported.
    pub missing: u64,
    /// All deliveries, owed or not.
    pub delivered: u64,
    /// Messages that were delivered or reported again.
    pub delivered_twice: u64,
    /// Deliveries that passed over an earlier message, and latest values that were stale.
    pub out_of_order: u64,
    /// Deliveries and gaps that do not match anything published.
    pub altered: u64,
    /// Times that a member evicted an honest peer, other than by a ban.
    pub honest_evicted: u64,
    /// Times that a member heard one honest node accuse another of a violation.
    pub honest_accused: u64,
    /// The mean number of links that a delivered message crossed.
    pub mean_hops: f64,
    /// The mean time from `publish` to delivery.
    pub mean_latency: Duration,
}

/// An [`Audit`] that shows a fault.
#[derive(Clone, Copy, Debug, Error, PartialEq)]
#[error(
    "the delivery promise is broken: {} missing, {} delivered twice, {} out of order, {} altered, {} evictions and {} accusations of honest peers", .0.missing, .0.delivered_twice, .0.out_of_order, .0.altered, .0.honest_evicted, .0.honest_accused
)]
pub struct BrokenPromise(Audit);

impl Audit {
    /// The share of what is owed that has been delivered.
    pub fn delivered_ratio(&self) -> f64 {
        let lost = self.missing + self.in_gaps;
        if self.owed == 0 { 1.0 } else { (self.owed - lost) as f64 / self.owed as f64 }
    }

    /// Whether each owed message has been delivered once and in order, or reported in a `Gap`, and
    /// no honest peer has been blamed.
    /// Messages that are still on their way count as missing, so let the simulation settle first.
    pub fn check(&self) -> Result<(), BrokenPromise> {
        let faults = self.missing + self.delivered_twice + self.out_of_order + self.altered;
        if faults + self.honest_evicted + self.honest_accused == 0 {
            Ok(())
        } else {
            Err(BrokenPromise(*self))
        }
    }
}

type Origin = (ChannelId, PeerId, Epoch);

struct Published {
    /// Its place among all publications.
    tick: u64,
    at: Instant,
    hash: [u8; 32],
}

#[derive(Default)]
struct Source {
    messages: Vec<Published>,
    /// The hash of every latest value.
    values: Vec<[u8; 32]>,
    /// `Some` once it has gone, with how much it had handed on.
    ended: Option<u64>,
    /// The most of it that a member had when that member went.
    taken_away: u64,
}

impl Source {
    /// How many of its messages are from before `tick`.
    fn before(&self, tick: Option<u64>) -> u64 {
        self.messages.partition_point(|it| tick.is_none_or(|tick| it.tick < tick)) as u64
    }
}

#[derive(Default)]
struct Progress {
    /// The last number that was delivered or reported.
    last: u64,
    /// Of the owed ones up to it, those that were reported, and those that were passed over.
    in_gaps: u64,
    skipped: u64,
    latest: u64,
}

struct Member {
    own: Origin,
    /// The tick at which it first connected.
    since: Option<u64>,
    progress: HashMap<Origin, Progress>,
}

#[derive(Default)]
pub(crate) struct Ledger {
    tick: u64,
    sources: HashMap<Origin, Source>,
    members: HashMap<(Host, ChannelId), Member>,
    /// Members that are left out, and their keys.
    cheats: HashSet<(Host, ChannelId)>,
    cheats_keys: HashSet<(ChannelId, PeerId)>,
    /// A sub-channel evicts for what was done in its parent.
    cheated_anywhere: HashSet<PeerId>,
    totals: Audit,
    hops: u64,
    latency: Duration,
}

fn hash(payload: &[u8]) -> [u8; 32] {
    Sha256::digest(payload).into()
}

impl Ledger {
    pub fn on_join(&mut self, host: Host, own: Origin) {
        if self.cheats.contains(&(host, own.0)) {
            return;
        }
        self.members.insert((host, own.0), Member { own, since: None, progress: HashMap::new() });
    }

    pub fn on_corrupt(&mut self, host: Host, channel: ChannelId) {
        let Some(member) = self.members.remove(&(host, channel)) else { return };
        self.sources.retain(|origin, _| (origin.0, origin.1) != (channel, member.own.1));
        self.cheats.insert((host, channel));
        self.on_cheats_key(channel, member.own.1);
    }

    pub fn on_cheats_key(&mut self, channel: ChannelId, key: PeerId) {
        self.cheats_keys.insert((channel, key));
        self.cheated_anywhere.insert(key);
    }

    /// Whether `host` is in the channel, and honest.
    pub fn is_audited(&self, host: Host, channel: ChannelId) -> bool {
        self.members.contains_key(&(host, channel))
    }

    pub fn on_wrong_gap(&mut self) {
        self.totals.wrong_gaps += 1;
    }

    pub fn on_connected(&mut self, host: Host, channel: ChannelId) {
        if let Some(member) = self.members.get_mut(&(host, channel)) {
            member.since.get_or_insert(self.tick);
        }
    }

    pub fn on_leave(&mut self, host: Host, channel: ChannelId, handed_on: u64) {
        let Some(member) = self.members.remove(&(host, channel)) else { return };
        self.sources.entry(member.own).and_modify(|source| source.ended = Some(handed_on));
        for (origin, progress) in member.progress {
            self.sources
                .entry(origin)
                .and_modify(|it| it.taken_away = it.taken_away.max(progress.last));
        }
    }

    fn source(&mut self, host: Host, channel: ChannelId) -> Option<&mut Source> {
        Some(self.sources.entry(self.members.get(&(host, channel))?.own).or_default())
    }

    pub fn on_publish(&mut self, at: Instant, host: Host, channel: ChannelId, payload: &[u8]) {
        let published = Published { tick: self.tick, at, hash: hash(payload) };
        if let Some(source) = self.source(host, channel) {
            source.messages.push(published);
        }
        self.tick += 1;
    }

    pub fn on_publish_latest(&mut self, host: Host, channel: ChannelId, payload: &[u8]) {
        if let Some(source) = self.source(host, channel) {
            source.values.push(hash(payload));
        }
    }

    pub fn on_event(&mut self, now: Instant, host: Host, channel: ChannelId, event: &Event) {
        let (origin, first, last) = match *event {
            Event::Message(Message { origin, epoch, seq, .. })
            | Event::Latest(Message { origin, epoch, seq, .. }) => {
                ((channel, origin, epoch), seq, seq)
            }
            Event::Gap(Gap { origin, epoch, first, last, .. }) => {
                ((channel, origin, epoch), first, last)
            }
            Event::Evicted(Eviction { peer, ref cause, .. }) => {
                let is_honest = *cause != Cause::Ban && !self.cheated_anywhere.contains(&peer);
                return self.totals.honest_evicted += u64::from(is_honest);
            }
            Event::Alert(Alert { witness, accused, violation: Some(_), .. }) => {
                let is_honest = |peer| !self.cheats_keys.contains(&(channel, peer));
                return self.totals.honest_accused +=
                    u64::from(is_honest(witness) && is_honest(accused));
            }
            _ => return,
        };
        if self.cheats.contains(&(host, channel)) || self.cheats_keys.contains(&(channel, origin.1))
        {
            return;
        }
        let totals = &mut self.totals;
        let found = self.members.get_mut(&(host, channel)).zip(self.sources.get(&origin));
        let Some((member, source)) = found else { return totals.altered += 1 };
        let progress = member.progress.entry(origin).or_default();
        if let Event::Latest(value) = event {
            totals.altered +=
                u64::from(!source.values.iter().rev().any(|it| *it == hash(&value.payload)));
            totals.out_of_order += u64::from(last <= progress.latest);
            return progress.latest = last;
        }
        let published = source.messages.get((last as usize).wrapping_sub(1));
        let Some(published) = published.filter(|_| first <= last) else {
            return totals.altered += 1;
        };
        if first <= progress.last {
            return totals.delivered_twice += 1;
        }
        let unowed = source.before(member.since);
        let skipped = (first - 1).saturating_sub(progress.last.max(unowed));
        totals.out_of_order +=
            u64::from(skipped > 0 || (progress.last > 0 && first > progress.last + 1));
        (progress.last, progress.skipped) = (last, progress.skipped + skipped);
        if let Event::Message(message) = event {
            totals.altered += u64::from(published.hash != hash(&message.payload));
            totals.delivered += 1;
            self.hops += u64::from(message.hops);
            self.latency += now - published.at;
        } else {
            progress.in_gaps += last.saturating_sub(unowed.max(first - 1));
        }
    }

    pub fn audit(&self) -> Audit {
        let mut audit = self.totals;
        let delivered = audit.delivered.max(1) as f64;
        audit.mean_hops = self.hops as f64 / delivered;
        audit.mean_latency = self.latency.div_f64(delivered);
        let nothing = Progress::default();
        for (origin, source) in &self.sources {
            let others =
                || self.members.values().filter(|it| it.own.0 == origin.0 && it.own != *origin);
            let furthest = || others().filter_map(|it| it.progress.get(origin)).map(|it| it.last);
            let all = source.messages.len() as u64;
            let due = source.ended.map_or(all, |handed_on| {
                furthest().fold(if handed_on > source.taken_away { handed_on } else { 0 }, u64::max)
            });
            for member in others() {
                let progress = member.progress.get(origin).unwrap_or(&nothing);
                let unowed = source.before(member.since);
                audit.owed += due.saturating_sub(unowed);
                audit.in_gaps += progress.in_gaps;
                audit.missing += progress.skipped + due.saturating_sub(progress.last.max(unowed));
            }
        }
        audit
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{ChannelSpec, Network, Sim};

    /// The audit of a member that is shown three true messages as `meddle` leaves them.
    fn audit_after(meddle: impl FnOnce(&mut Vec<Message>)) -> Audit {
        let mut sim = Sim::new(1, Network::default());
        let (hosts, channel) = sim.add_channel(2, &ChannelSpec::new("test", "audit")).unwrap();
        let mut ledger = Ledger::default();
        for &host in &hosts {
            let node = sim.node(host);
            ledger.on_join(host, (channel, node.peer_id(), node.epoch(channel).unwrap()));
            ledger.on_connected(host, channel);
        }
        for payload in ["a", "b", "c"] {
            sim.publish(hosts[0], channel, payload).unwrap();
            ledger.on_publish(sim.now(), hosts[0], channel, payload.as_bytes());
        }
        sim.run_for(Duration::from_secs(5));
        let message = |(_, event)| if let Event::Message(it) = event { Some(it) } else { None };
        let mut messages = sim.take_events(hosts[1]).into_iter().filter_map(message).collect();
        meddle(&mut messages);
        for message in messages {
            ledger.on_event(sim.now(), hosts[1], channel, &Event::Message(message));
        }
        ledger.audit()
    }

    #[test]
    fn every_kind_of_fault_is_caught() {
        assert_eq!(audit_after(|_| ()).check(), Ok(()));
        for lost in 0..3 {
            assert_eq!(audit_after(|all| _ = all.remove(lost)).missing, 1);
        }
        assert_eq!(audit_after(|all| all.push(all[2].clone())).delivered_twice, 1);
        assert_eq!(audit_after(|all| all.swap(1, 2)).out_of_order, 1);
        assert_eq!(audit_after(|all| all[0].payload = "z".into()).altered, 1);
        assert!(audit_after(|all| all[2].seq = 4).check().is_err());
    }
}
