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

use crate::{audit::Audit, host::Host};

/// One stream of messages.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(crate) struct Origin {
    pub channel: ChannelId,
    pub peer: PeerId,
    pub epoch: Epoch,
}

struct Published {
    /// Its place among all publications.
    tick: u64,
    at: Instant,
    hash: [u8; 32],
}

/// What an honest origin has really published.
#[derive(Default)]
struct Source {
    messages: Vec<Published>,
    /// The hash of every latest value.
    values: Vec<[u8; 32]>,
    /// `Some` once the origin has gone, with how much it had handed on.
    handed_on_at_end: Option<u64>,
    /// The most of its messages that a member had when that member went.
    most_held_by_leaver: u64,
}

impl Source {
    /// How many of its messages are from before `tick`. With `None`, all are.
    fn published_before(&self, tick: Option<u64>) -> u64 {
        self.messages.partition_point(|message| tick.is_none_or(|tick| message.tick < tick)) as u64
    }
}

/// How far one member has got with one origin.
#[derive(Default)]
struct Progress {
    /// The last number that was delivered or reported.
    last: u64,
    /// Of the owed messages up to `last`, those that were reported in a gap.
    in_gaps: u64,
    /// Of the same, those that were passed over.
    skipped: u64,
    /// The number of the newest latest value.
    latest: u64,
}

struct Member {
    own: Origin,
    /// The tick at which it first connected.
    connected_tick: Option<u64>,
    progress: HashMap<Origin, Progress>,
}

#[derive(Default)]
pub(crate) struct Ledger {
    /// Counts publications, which orders them against connections more finely than the time does.
    tick: u64,
    sources: HashMap<Origin, Source>,
    members: HashMap<(Host, ChannelId), Member>,
    /// Members that are left out, and their keys.
    cheating_members: HashSet<(Host, ChannelId)>,
    cheating_keys: HashSet<(ChannelId, PeerId)>,
    /// A sub-channel evicts for what was done in its parent.
    cheated_anywhere: HashSet<PeerId>,
    /// The counts that are final when they are made. `audit` adds the rest.
    totals: Audit,
    /// Summed over all deliveries, as is the latency.
    hops: u64,
    latency: Duration,
}

fn hash(payload: &[u8]) -> [u8; 32] {
    Sha256::digest(payload).into()
}

/// Checks what one member is told of one origin.
struct Account<'a> {
    source: &'a Source,
    connected_tick: Option<u64>,
    progress: &'a mut Progress,
    totals: &'a mut Audit,
}

impl<'a> Account<'a> {
    fn on_latest(&mut self, value: &Message) {
        // It is most likely one of the last.
        if !self.source.values.iter().rev().any(|published| *published == hash(&value.payload)) {
            self.totals.altered += 1;
        }
        if value.seq <= self.progress.latest {
            self.totals.out_of_order += 1;
        }
        self.progress.latest = value.seq;
    }

    /// Returns when the message was published, if this counts as its delivery.
    fn on_message(&mut self, message: &Message) -> Option<Instant> {
        let published = self.advance(message.seq, message.seq)?;
        if published.hash != hash(&message.payload) {
            self.totals.altered += 1;
        }
        self.totals.delivered += 1;
        Some(published.at)
    }

    fn on_gap(&mut self, gap: &Gap) {
        if self.advance(gap.first, gap.last).is_some() {
            let unowed = self.source.published_before(self.connected_tick);
            self.progress.in_gaps += gap.last.saturating_sub(unowed.max(gap.first - 1));
        }
    }

    /// Moves the member past the messages `first..=last`, and returns the last of them. If they were
    /// never published, or the member has had one already, it counts that fault and returns `None`.
    fn advance(&mut self, first: u64, last: u64) -> Option<&'a Published> {
        // Messages are numbered from 1.
        let published = match self.source.messages.get((last as usize).wrapping_sub(1)) {
            Some(published) if first <= last => published,
            _ => {
                self.totals.altered += 1;
                return None;
            }
        };
        let previous = self.progress.last;
        if first <= previous {
            self.totals.delivered_twice += 1;
            return None;
        }
        let unowed = self.source.published_before(self.connected_tick);
        let skipped = (first - 1).saturating_sub(previous.max(unowed));
        // A member may start anywhere in what it is not owed, but may leave no hole after that.
        if skipped > 0 || (previous > 0 && first > previous + 1) {
            self.totals.out_of_order += 1;
        }
        self.progress.last = last;
        self.progress.skipped += skipped;
        Some(published)
    }
}

impl Ledger {
    pub fn on_join(&mut self, host: Host, own: Origin) {
        if self.cheating_members.contains(&(host, own.channel)) {
            return;
        }
        self.members.insert(
            (host, own.channel),
            Member { own, connected_tick: None, progress: HashMap::new() },
        );
    }

    pub fn on_corrupt(&mut self, host: Host, channel: ChannelId) {
        let Some(member) = self.members.remove(&(host, channel)) else { return };
        self.sources
            .retain(|origin, _| origin.channel != channel || origin.peer != member.own.peer);
        self.cheating_members.insert((host, channel));
        self.on_cheating_key(channel, member.own.peer);
    }

    pub fn on_cheating_key(&mut self, channel: ChannelId, key: PeerId) {
        self.cheating_keys.insert((channel, key));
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
            member.connected_tick.get_or_insert(self.tick);
        }
    }

    pub fn on_leave(&mut self, host: Host, channel: ChannelId, handed_on: u64) {
        let Some(member) = self.members.remove(&(host, channel)) else { return };
        if let Some(source) = self.sources.get_mut(&member.own) {
            source.handed_on_at_end = Some(handed_on);
        }
        for (origin, progress) in member.progress {
            if let Some(source) = self.sources.get_mut(&origin) {
                source.most_held_by_leaver = source.most_held_by_leaver.max(progress.last);
            }
        }
    }

    fn source(&mut self, host: Host, channel: ChannelId) -> Option<&mut Source> {
        let member = self.members.get(&(host, channel))?;
        Some(self.sources.entry(member.own).or_default())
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
        let origin = match *event {
            Event::Message(Message { origin: peer, epoch, .. })
            | Event::Latest(Message { origin: peer, epoch, .. })
            | Event::Gap(Gap { origin: peer, epoch, .. }) => Origin { channel, peer, epoch },
            Event::Evicted(Eviction { peer, ref cause, .. }) => {
                if *cause != Cause::Ban && !self.cheated_anywhere.contains(&peer) {
                    self.totals.honest_evicted += 1;
                }
                return;
            }
            Event::Alert(Alert { witness, accused, violation: Some(_), .. }) => {
                let is_honest = |peer| !self.cheating_keys.contains(&(channel, peer));
                if is_honest(witness) && is_honest(accused) {
                    self.totals.honest_accused += 1;
                }
                return;
            }
            _ => return,
        };
        if self.cheating_members.contains(&(host, channel))
            || self.cheating_keys.contains(&(channel, origin.peer))
        {
            return;
        }
        let (Some(member), Some(source)) =
            (self.members.get_mut(&(host, channel)), self.sources.get(&origin))
        else {
            self.totals.altered += 1;
            return;
        };
        let mut account = Account {
            source,
            connected_tick: member.connected_tick,
            progress: member.progress.entry(origin).or_default(),
            totals: &mut self.totals,
        };
        match event {
            Event::Latest(value) => account.on_latest(value),
            Event::Gap(gap) => account.on_gap(gap),
            Event::Message(message) => {
                if let Some(published_at) = account.on_message(message) {
                    self.hops += u64::from(message.hops);
                    self.latency += now - published_at;
                }
            }
            _ => {}
        }
    }

    /// The present members that should get an origin's messages.
    fn receivers(&self, origin: &Origin) -> impl Iterator<Item = &Member> {
        self.members
            .values()
            .filter(|member| member.own.channel == origin.channel && member.own != *origin)
    }

    /// How many of an origin's messages every receiver should have got to. See [`Audit`].
    fn due(&self, origin: &Origin, source: &Source) -> u64 {
        let Some(handed_on) = source.handed_on_at_end else { return source.messages.len() as u64 };
        let mut due = if handed_on > source.most_held_by_leaver { handed_on } else { 0 };
        for member in self.receivers(origin) {
            if let Some(progress) = member.progress.get(origin) {
                due = due.max(progress.last);
            }
        }
        due
    }

    pub fn audit(&self) -> Audit {
        let mut audit = self.totals;
        let delivered = audit.delivered.max(1) as f64;
        audit.mean_hops = self.hops as f64 / delivered;
        audit.mean_latency = self.latency.div_f64(delivered);
        let nothing = Progress::default();
        for (origin, source) in &self.sources {
            let due = self.due(origin, source);
            for member in self.receivers(origin) {
                let progress = member.progress.get(origin).unwrap_or(&nothing);
                let unowed = source.published_before(member.connected_tick);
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
    use relaygrid_core::ChannelSpec;

    use super::*;
    use crate::{network::Network, sim::Sim};

    /// The audit of a member that is shown three true messages as `tamper` leaves them.
    fn audit_after(tamper: impl FnOnce(&mut Vec<Message>)) -> Audit {
        let mut sim = Sim::new(1, Network::default());
        let (hosts, channel) = sim.add_channel(2, &ChannelSpec::new("test", "audit")).unwrap();
        let mut ledger = Ledger::default();
        for &host in &hosts {
            let node = sim.node(host);
            let epoch = node.epoch(channel).unwrap();
            ledger.on_join(host, Origin { channel, peer: node.peer_id(), epoch });
            ledger.on_connected(host, channel);
        }
        for payload in ["a", "b", "c"] {
            sim.publish(hosts[0], channel, payload).unwrap();
            ledger.on_publish(sim.now(), hosts[0], channel, payload.as_bytes());
        }
        sim.run_for(Duration::from_secs(5));
        let mut messages = Vec::new();
        for (_, event) in sim.take_events(hosts[1]) {
            if let Event::Message(message) = event {
                messages.push(message);
            }
        }
        tamper(&mut messages);
        for message in messages {
            ledger.on_event(sim.now(), hosts[1], channel, &Event::Message(message));
        }
        ledger.audit()
    }

    #[test]
    fn every_kind_of_fault_is_caught() {
        assert_eq!(audit_after(|_| ()).check(), Ok(()));
        for lost in 0..3 {
            assert_eq!(audit_after(|all| drop(all.remove(lost))).missing, 1);
        }
        assert_eq!(audit_after(|all| all.push(all[2].clone())).delivered_twice, 1);
        assert_eq!(audit_after(|all| all.swap(1, 2)).out_of_order, 1);
        assert_eq!(audit_after(|all| all[0].payload = "z".into()).altered, 1);
        assert!(audit_after(|all| all[2].seq = 4).check().is_err());
    }
}
