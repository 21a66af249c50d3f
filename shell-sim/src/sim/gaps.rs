//! Judging each `Gap`: could the member have been given any of the messages that it names?
//!
//! A gap is wrong if another member held one of them, and was within reach, for the whole of the
//! [`WAIT`] before it. A member is within reach if a chain of neighbours leads to it, all of them
//! honest and running, and neither that chain nor the direct way between the two is cut.

use std::{
    collections::{HashMap, HashSet},
    time::Duration,
};

use relaygrid_core::{ChannelId, Gap, Instant, internals};
use tracing::warn;

use super::{Host, Sim};

/// The least time for which a member looks for a message before it first gives up.
const WAIT: Duration = Duration::from_secs(5);

/// Partitions and blocks that have been lifted.
pub(super) struct PastCuts {
    until: Instant,
    /// The side that each host was on.
    sides: Vec<usize>,
    blocked: HashSet<(Host, Host)>,
}

impl PastCuts {
    fn separate(&self, one: Host, other: Host) -> bool {
        let side = |host: Host| self.sides.get(host.0).copied().unwrap_or_default();
        side(one) != side(other)
            || self.blocked.contains(&(one, other))
            || self.blocked.contains(&(other, one))
    }
}

impl Sim {
    fn present_cuts(&self) -> PastCuts {
        PastCuts {
            until: self.now,
            sides: self.machines.iter().map(|machine| machine.side).collect(),
            blocked: self.transport.blocked.clone(),
        }
    }

    /// Keeps the cuts that are about to be lifted for as long as they can excuse a gap.
    pub(super) fn remember_cuts(&mut self) {
        let now = self.now;
        self.past_cuts.retain(|cuts| now - cuts.until < WAIT);
        self.past_cuts.push(self.present_cuts());
    }

    /// Whether `host` could have been given something that it has reported missing at `at`.
    pub(super) fn is_wrong(
        &mut self,
        at: Instant,
        host: Host,
        channel: ChannelId,
        gap: &Gap,
    ) -> bool {
        for holder in self.within_reach(at, host, channel) {
            let machine = &mut self.machines[holder.0];
            let held_since = internals::held_since(&mut machine.node, channel, gap);
            if held_since.is_some_and(|since| machine.clock.read(at) - since >= WAIT) {
                let (holder, member) = (machine.node.peer_id(), self.node(host).peer_id());
                let ms = (at - Instant::ZERO).as_millis();
                warn!(ms, ?member, ?gap, ?holder, "a gap names a message that was within reach");
                return true;
            }
        }
        false
    }

    /// The other members that were within reach of `host` for the whole wait up to `at`.
    fn within_reach(&self, at: Instant, host: Host, channel: ChannelId) -> Vec<Host> {
        let mut steady = HashMap::new();
        for (number, machine) in self.machines.iter().enumerate() {
            let has_run = at - machine.stalled_until.max(machine.moved_at) >= WAIT;
            if has_run && self.ledger.is_audited(Host(number), channel) {
                steady.insert(machine.node.peer_id(), Host(number));
            }
        }
        if !steady.contains_key(&self.node(host).peer_id()) {
            return Vec::new();
        }

        let present = self.present_cuts();
        let is_clear = |one, other| {
            let recent = self.past_cuts.iter().filter(|cuts| at - cuts.until < WAIT);
            !recent.chain([&present]).any(|cuts| cuts.separate(one, other))
        };
        let lasting_neighbours = |host: Host| {
            let neighbours = self.machines[host.0].neighbours_since(channel);
            let lasting = neighbours.iter().filter(|(_, since)| at - *since >= WAIT);
            lasting.filter_map(|(peer, _)| steady.get(peer).copied())
        };

        let mut reached = vec![host];
        let mut seen = HashSet::from([host]);
        let mut visited = 0;
        while let Some(&near) = reached.get(visited) {
            visited += 1;
            for far in lasting_neighbours(near) {
                let is_mutual = lasting_neighbours(far).any(|back| back == near);
                if is_mutual && is_clear(near, far) && seen.insert(far) {
                    reached.push(far);
                }
            }
        }
        reached.retain(|&other| other != host && is_clear(host, other));
        reached
    }
}
