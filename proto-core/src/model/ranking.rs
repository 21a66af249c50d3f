//! Comparing peers: by the pair of NAT kinds, round trip, uptime and capacity.

use core::time::Duration;

use crate::{
    base::{identity::PeerId, nat_kind::NatKind},
    wire::nat::Traits,
};

/// The worst that one criterion can be, before its weight.
const WORST: u64 = 1000;
/// A round trip this long is as bad as any.
const SLOW: Duration = Duration::from_millis(500);
/// These are half as bad as none.
const FAIR_UPTIME: Duration = Duration::from_secs(600);
pub(crate) const FAIR_CAPACITY_KBIT: u32 = 10_000;

/// A peer that might be chosen. All but the round trip is its own word.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Candidate {
    /// Who it is.
    pub peer: PeerId,
    /// What it is behind.
    pub nat: NatKind,
    /// How far away it is.
    pub rtt: Duration,
    /// How long it has been running.
    pub uptime: Duration,
    /// What it can [send](crate::Config::capacity_kbit), in kbit/s.
    pub capacity_kbit: u32,
}

impl Candidate {
    /// A peer that is no distance away, has just started and has the default capacity.
    pub fn new(peer: PeerId, nat: NatKind) -> Self {
        Self {
            peer,
            nat,
            rtt: Duration::ZERO,
            uptime: Duration::ZERO,
            capacity_kbit: FAIR_CAPACITY_KBIT,
        }
    }

    pub(crate) fn of(peer: PeerId, traits: Traits, rtt: Duration) -> Self {
        let uptime = Duration::from_secs(traits.uptime_secs.into());
        Self { peer, nat: traits.kind, rtt, uptime, capacity_kbit: traits.capacity_kbit }
    }
}

/// How much each criterion counts. A weight of 0 ignores it.
///
/// ```
/// use relaygrid_core::{Candidate, Identity, NatKind, Ranking};
///
/// let player = |n, kind| Candidate::new(Identity::from_secret([n; 32]).peer_id(), kind);
/// let mut players = [player(1, NatKind::Symmetric), player(2, NatKind::FullCone), player(3, NatKind::Restricted)];
/// Ranking::default().sort_hosts(&mut players);
/// assert_eq!(players[0].nat, NatKind::FullCone);
/// ```
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Ranking {
    nat: u8,
    rtt: u8,
    uptime: u8,
    capacity: u8,
}

impl Default for Ranking {
    /// A relay outweighs all the rest together.
    fn default() -> Self {
        Self { nat: 8, rtt: 2, uptime: 1, capacity: 1 }
    }
}

/// The worst for a pair that needs a relay. Otherwise it grows with how strict the two NATs are.
fn pair_cost(one: NatKind, other: NatKind) -> u64 {
    let level = |kind| {
        let kind = if kind == NatKind::Unknown { NatKind::PortRestricted } else { kind };
        kind as u64 - NatKind::Open as u64
    };
    if one.needs_relay_to(other) { WORST } else { WORST * (level(one) + level(other)) / 16 }
}

impl Ranking {
    /// The weight of the pair of NAT kinds (8).
    pub fn nat(self, nat: u8) -> Self {
        Self { nat, ..self }
    }

    /// The weight of the round trip (2).
    pub fn rtt(self, rtt: u8) -> Self {
        Self { rtt, ..self }
    }

    /// The weight of the uptime (1).
    pub fn uptime(self, uptime: u8) -> Self {
        Self { uptime, ..self }
    }

    /// The weight of the capacity (1).
    pub fn capacity(self, capacity: u8) -> Self {
        Self { capacity, ..self }
    }

    /// How poor a choice `candidate` is for a node of the kind `own`. The least is the best.
    pub fn cost(&self, own: NatKind, candidate: &Candidate) -> u64 {
        // The worst for none, half of that for a fair amount, and ever less for more.
        let lack = |has: u64, fair: u64| WORST * fair / fair.saturating_add(has);
        let costs = [
            (self.nat, pair_cost(own, candidate.nat)),
            (self.rtt, (WORST as f64 * candidate.rtt.min(SLOW).div_duration_f64(SLOW)) as u64),
            (self.uptime, lack(candidate.uptime.as_secs(), FAIR_UPTIME.as_secs())),
            (self.capacity, lack(candidate.capacity_kbit.into(), FAIR_CAPACITY_KBIT.into())),
        ];
        costs.into_iter().map(|(weight, cost)| u64::from(weight) * cost).sum()
    }

    /// Puts first the player that the others would best link to. Members that hold the same
    /// candidates, in any order, agree.
    pub fn sort_hosts(&self, players: &mut [Candidate]) {
        let kinds: alloc::vec::Vec<_> =
            players.iter().map(|player| (player.peer, player.nat)).collect();
        players.sort_by_cached_key(|host| {
            let guests = kinds.iter().filter(|(peer, _)| *peer != host.peer);
            (guests.map(|&(_, kind)| self.cost(kind, host)).sum::<u64>(), host.nat, host.peer)
        });
    }

    /// Whether a link between these is one to do without.
    pub(crate) fn shuns(&self, one: NatKind, other: NatKind) -> bool {
        self.nat > 0 && one.needs_relay_to(other)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn two_of_the_fifteen_pairs_need_a_relay() {
        let kinds = NatKind::KNOWN.into_iter();
        let pairs = kinds.clone().flat_map(|a| kinds.clone().map(move |b| (a, b)));
        let relayed = pairs.filter(|&(a, b)| a <= b && a.needs_relay_to(b));
        let [port, symmetric] = [NatKind::PortRestricted, NatKind::Symmetric];
        assert!(relayed.eq([(port, symmetric), (symmetric, symmetric)]));
    }

    #[test]
    fn each_weight_decides_when_it_is_the_only_one() {
        let plain = |n| Candidate {
            rtt: Duration::from_millis(100),
            ..Candidate::new(PeerId([n; 32]), NatKind::PortRestricted)
        };
        let players = [
            Candidate { nat: NatKind::Open, ..plain(3) },
            Candidate { rtt: Duration::from_millis(10), ..plain(2) },
            Candidate { uptime: Duration::MAX, ..plain(1) },
            Candidate { capacity_kbit: u32::MAX, ..plain(0) },
        ];
        let none = Ranking::default().nat(0).rtt(0).uptime(0).capacity(0);
        let rankings = [none.nat(1), none.rtt(1), none.uptime(1), none.capacity(1)];
        for (ranking, best) in rankings.into_iter().zip(players) {
            let mut sorted = players;
            ranking.sort_hosts(&mut sorted);
            assert_eq!(sorted[0], best);
        }
    }
}
