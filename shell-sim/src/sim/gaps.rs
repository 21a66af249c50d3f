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

use crate::{
    host::{Direction, Host},
    ledger::Ledger,
    machine::Machine,
};

/// The least time for which a member looks for a message before it first gives up.
const WAIT: Duration = Duration::from_secs(5);

/// The partitions and blocks of one time.
struct Cuts {
    /// The side that each host was on.
    sides: Vec<usize>,
    blocked: HashSet<Direction>,
}

impl Cuts {
    fn new(machines: &[Machine], blocked: &HashSet<Direction>) -> Self {
        Self {
            sides: machines.iter().map(|machine| machine.side).collect(),
            blocked: blocked.clone(),
        }
    }

    fn separate(&self, one: Host, other: Host) -> bool {
        let side = |host: Host| self.sides.get(host.0).copied().unwrap_or_default();
        side(one) != side(other)
            || self.blocked.contains(&Direction { from: one, to: other })
            || self.blocked.contains(&Direction { from: other, to: one })
    }
}

struct LiftedCuts {
    cuts: Cuts,
    lifted_at: Instant,
}

/// Cuts that have been lifted, for as long as they can excuse a gap.
#[derive(Default)]
pub(super) struct CutHistory {
    lifted: Vec<LiftedCuts>,
}

impl CutHistory {
    /// Keeps the cuts that are about to be lifted.
    pub fn remember(&mut self, now: Instant, machines: &[Machine], blocked: &HashSet<Direction>) {
        self.lifted.retain(|lifted| now - lifted.lifted_at < WAIT);
        self.lifted.push(LiftedCuts { cuts: Cuts::new(machines, blocked), lifted_at: now });
    }

    /// Whether two hosts were cut apart during the wait up to `at`.
    fn separated(&self, at: Instant, one: Host, other: Host) -> bool {
        self.lifted
            .iter()
            .any(|lifted| at - lifted.lifted_at < WAIT && lifted.cuts.separate(one, other))
    }
}

/// What it takes to judge one gap.
pub(super) struct GapJudge<'a> {
    pub machines: &'a mut [Machine],
    pub blocked: &'a HashSet<Direction>,
    pub past_cuts: &'a CutHistory,
    pub ledger: &'a Ledger,
}

impl GapJudge<'_> {
    /// Whether `host` could have been given something that it has reported missing at `at`.
    pub fn is_wrong(&mut self, at: Instant, host: Host, channel: ChannelId, gap: &Gap) -> bool {
        for holder in self.within_reach(at, host, channel) {
            let machine = &mut self.machines[holder.0];
            let held_since = internals::held_since(&mut machine.node, channel, gap);
            if held_since.is_some_and(|since| machine.clock.read(at) - since >= WAIT) {
                let holder = machine.node.peer_id();
                let member = self.machines[host.0].node.peer_id();
                let ms = (at - Instant::ZERO).as_millis();
                warn!(ms, ?member, ?gap, ?holder, "a gap names a message that was within reach");
                return true;
            }
        }
        false
    }

    /// The other members that were within reach of `host` for the whole wait up to `at`.
    fn within_reach(&self, at: Instant, host: Host, channel: ChannelId) -> Vec<Host> {
        // The honest members that have neither stalled nor moved during the wait.
        let mut steady = HashMap::new();
        for (number, machine) in self.machines.iter().enumerate() {
            let has_run = at - machine.stalled_until.max(machine.moved_at) >= WAIT;
            if has_run && self.ledger.is_audited(Host(number), channel) {
                steady.insert(machine.node.peer_id(), Host(number));
            }
        }
        if !steady.contains_key(&self.machines[host.0].node.peer_id()) {
            return Vec::new();
        }

        let present = Cuts::new(self.machines, self.blocked);
        let is_clear =
            |one, other| !present.separate(one, other) && !self.past_cuts.separated(at, one, other);
        let lasting_neighbours = |host: Host| {
            let neighbours = self.machines[host.0].neighbours(channel);
            let lasting = neighbours.iter().filter(|neighbour| at - neighbour.since >= WAIT);
            lasting.filter_map(|neighbour| steady.get(&neighbour.peer).copied())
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
