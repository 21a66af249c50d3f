//! This node's addresses: where it listens, and where others say that they see it.
//!
//! Each host has one vote among the last three. Observers that we chose to ask outweigh all that
//! came unasked, and an observer on our own network says nothing of the address that the world
//! sees.

use alloc::{collections::VecDeque, vec::Vec};
use core::net::{IpAddr, SocketAddr};

use tracing::debug;

use crate::{
    base::route::{Scope, is_dialable},
    link::Networks,
    wire::nat::MAX_PROFILE_ADDRS,
};

/// How many reports of each class are kept.
const VOTES: usize = 3;

/// One host's word on where it sees this node.
#[derive(Clone, Copy)]
pub struct Report {
    pub observer: SocketAddr,
    pub seen: SocketAddr,
    /// Whether we chose to ask the observer.
    pub is_chosen: bool,
}

/// Reports are compared only with those of their own class. In each family, the greatest class
/// decides.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct Class {
    family: Family,
    scope: Scope,
    is_chosen: bool,
}

impl Report {
    fn class(&self) -> Class {
        Class {
            family: Family::of(self.seen),
            scope: Scope::of(self.seen.ip()),
            is_chosen: self.is_chosen,
        }
    }
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Family {
    V4,
    V6,
}

impl Family {
    fn of(addr: SocketAddr) -> Self {
        if addr.is_ipv4() { Self::V4 } else { Self::V6 }
    }
}

/// How well the reports back one address. The fields are compared in order.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
struct Support {
    votes_for_ip: usize,
    /// A tie changes nothing.
    is_current_ip: bool,
    votes_for_port: usize,
}

/// The address in each family that the reports have elected.
#[derive(Clone, Copy, Default)]
struct Elected {
    v4: Option<SocketAddr>,
    v6: Option<SocketAddr>,
}

impl Elected {
    fn get(self, family: Family) -> Option<SocketAddr> {
        match family {
            Family::V4 => self.v4,
            Family::V6 => self.v6,
        }
    }

    fn set(&mut self, family: Family, addr: Option<SocketAddr>) {
        match family {
            Family::V4 => self.v4 = addr,
            Family::V6 => self.v6 = addr,
        }
    }
}

#[derive(Default)]
pub struct Addresses {
    /// Where the node's socket is bound.
    pub bound: Option<SocketAddr>,
    /// This machine's addresses.
    pub interfaces: Vec<IpAddr>,
    /// The newest first.
    reports: VecDeque<Report>,
    elected: Elected,
}

impl Addresses {
    /// Counts a report. Returns whether it hints that the NAT or the network has changed.
    pub fn record(&mut self, mut report: Report) -> bool {
        let Report { observer, seen, .. } = report;
        let scope = Scope::of(observer.ip());
        let is_in_scope = scope == Scope::Loopback || scope == Scope::of(seen.ip());
        if !is_dialable(seen) || !is_in_scope {
            debug!(%observer, %seen, "ignored a report of an address that its observer cannot see");
            return false;
        }
        let earlier = self.remove_report_from(observer.ip());
        if earlier.is_some_and(|earlier| earlier.is_chosen) {
            report.is_chosen = true;
        }
        self.reports.push_front(report);
        self.drop_excess_reports(report.class());

        let family = Family::of(seen);
        let old = self.elected.get(family);
        self.elected.set(family, self.elect(family, old));

        let has_observer_changed_its_word =
            earlier.is_some_and(|earlier| earlier.observer == observer && earlier.seen != seen);
        let is_another_ip =
            old.is_some_and(|old| Scope::of(old.ip()) == scope && old.ip() != seen.ip());
        has_observer_changed_its_word || is_another_ip
    }

    fn remove_report_from(&mut self, host: IpAddr) -> Option<Report> {
        let index = self.reports.iter().position(|report| report.observer.ip() == host)?;
        self.reports.remove(index)
    }

    fn drop_excess_reports(&mut self, class: Class) {
        let mut count = 0;
        self.reports.retain(|report| {
            if report.class() != class {
                return true;
            }
            count += 1;
            count <= VOTES
        });
    }

    /// Takes the word of helpers that have all just been asked, in place of what is older.
    pub fn replace_reports(&mut self, fresh: &[Report]) {
        let is_comparable = |a: SocketAddr, b: SocketAddr| {
            Family::of(a) == Family::of(b) && Scope::of(a.ip()) == Scope::of(b.ip())
        };
        self.reports
            .retain(|old| !fresh.iter().any(|new| is_comparable(new.observer, old.observer)));
        let before = self.elected;
        for &report in fresh {
            self.record(report);
        }
        // One election on all the reports, so that the first of them does not win a tie.
        self.elected = Elected {
            v4: self.elect(Family::V4, before.v4),
            v6: self.elect(Family::V6, before.v6),
        };
    }

    /// The address with the most support, given that `current` has been ours so far.
    fn elect(&self, family: Family, current: Option<SocketAddr>) -> Option<SocketAddr> {
        let classes = self.reports.iter().map(Report::class);
        let Some(best_class) = classes.filter(|class| class.family == family).max() else {
            return current;
        };
        let votes = || {
            self.reports
                .iter()
                .filter(|report| report.class() == best_class)
                .map(|report| report.seen)
        };
        let support = |addr: &SocketAddr| Support {
            votes_for_ip: votes().filter(|vote| vote.ip() == addr.ip()).count(),
            is_current_ip: current.is_some_and(|current| current.ip() == addr.ip()),
            votes_for_port: votes().filter(|vote| vote == addr).count(),
        };
        // Of equals, the newest wins.
        let winner = votes().rev().max_by_key(support)?;
        // Behind a symmetric NAT no two agree on the port, and any will do.
        let Support { votes_for_ip, is_current_ip, votes_for_port } = support(&winner);
        if is_current_ip && votes_for_ip > 1 && votes_for_port == 1 {
            current
        } else {
            Some(winner)
        }
    }

    /// Where others see us, the most widely useful first.
    pub fn seen(&self) -> Vec<SocketAddr> {
        let mut addrs: Vec<_> = [self.elected.v4, self.elected.v6].into_iter().flatten().collect();
        addrs.sort_by_key(|addr| core::cmp::Reverse(Scope::of(addr.ip())));
        addrs
    }

    /// The addresses that our socket has on this machine.
    fn local(&self) -> impl Iterator<Item = SocketAddr> {
        self.bound.into_iter().flat_map(|bound| {
            let is_wildcard = bound.ip().is_unspecified();
            let is_covered = move |ip: &&IpAddr| is_wildcard && (bound.is_ipv6() || ip.is_ipv4());
            let covered = self.interfaces.iter().filter(is_covered);
            let specific = if is_wildcard { None } else { Some(bound) };
            covered.map(move |&ip| SocketAddr::new(ip, bound.port())).chain(specific)
        })
    }

    pub fn is_local(&self, ip: IpAddr) -> bool {
        ip.is_loopback() || self.local().any(|addr| addr.ip() == ip)
    }

    /// Whether a router rewrites our address, or `None` if nobody has seen us yet.
    pub fn is_translated(&self) -> Option<bool> {
        self.seen().first().map(|addr| !self.is_local(addr.ip()))
    }

    /// For certificates, which anyone may read: where we are seen, and where we were told to
    /// listen.
    pub fn published(&self) -> Vec<SocketAddr> {
        let mut addrs = self.seen();
        if let Some(bound) = self.bound
            && is_dialable(bound)
            && !addrs.contains(&bound)
        {
            addrs.push(bound);
        }
        addrs
    }

    /// For peers that have a link to us, and may find a better way.
    pub fn all(&self) -> Vec<SocketAddr> {
        let mut addrs = self.published();
        let mut local: Vec<_> =
            self.local().filter(|addr| !addr.ip().is_loopback() && !addrs.contains(addr)).collect();
        local.sort_by_key(SocketAddr::is_ipv6);
        addrs.extend(local);
        addrs.truncate(MAX_PROFILE_ADDRS);
        addrs
    }

    /// The networks that we are in. A server with a public address of its own is in no private one,
    /// whatever bridges it has.
    pub fn networks(&self) -> Networks {
        if self.reports.is_empty() {
            // Nobody has told us anything, so every address has come from the user.
            return Networks::ALL;
        }
        let has_public_v4 =
            self.local().any(|addr| addr.is_ipv4() && Scope::of(addr.ip()) == Scope::Public);
        let mut networks = Networks::default();
        for addr in self.local() {
            let is_bridge = has_public_v4 && addr.is_ipv4();
            if !addr.ip().is_loopback() && !is_bridge {
                networks.add(addr.ip());
            }
        }
        for addr in self.seen().first().into_iter().chain(&self.bound) {
            if !addr.ip().is_unspecified() {
                networks.add(addr.ip());
            }
        }
        networks
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const OURS: &str = "192.0.2.9:4100";
    const OTHER: &str = "192.0.2.66:1";

    fn addr(text: &str) -> SocketAddr {
        text.parse().unwrap()
    }

    fn asked(observer: &str, seen: &str) -> Report {
        Report { observer: addr(observer), seen: addr(seen), is_chosen: true }
    }

    fn unasked(observer: &str, seen: &str) -> Report {
        Report { is_chosen: false, ..asked(observer, seen) }
    }

    fn listening(bound: &str, interfaces: &[&str]) -> Addresses {
        let interfaces = interfaces.iter().map(|ip| ip.parse().unwrap()).collect();
        Addresses { bound: Some(addr(bound)), interfaces, ..Addresses::default() }
    }

    #[test]
    fn neither_one_liar_nor_a_crowd_of_strangers_nor_the_next_room_changes_the_address() {
        let mut addresses = Addresses::default();
        for honest in ["192.0.2.1:1", "192.0.2.2:1"] {
            assert!(!addresses.record(asked(honest, OURS)));
        }
        for n in 0..9 {
            assert!(addresses.record(asked(&format!("192.0.2.3:{n}"), OTHER)));
            addresses.record(unasked(&format!("198.18.0.{n}:1"), OTHER));
            addresses.record(asked(&format!("10.0.0.{n}:1"), "10.0.0.99:4100"));
            addresses.record(asked(&format!("127.0.0.{n}:1"), "127.0.0.1:4100"));
            addresses.record(asked(&format!("198.18.1.{n}:1"), "127.0.0.1:4100"));
            assert_eq!(addresses.seen(), [addr(OURS)]);
        }
        assert_eq!(addresses.networks(), Networks::default());
    }

    #[test]
    fn a_server_with_a_bridge_is_in_no_private_network_and_a_home_machine_is() {
        let networks = |interfaces: &[&str]| {
            let mut addresses = listening("[::]:4100", interfaces);
            addresses.record(asked("192.0.2.1:1", OURS));
            addresses.networks()
        };
        assert_eq!(networks(&["127.0.0.1", "192.0.2.9", "172.17.0.1"]), Networks::default());
        let home = networks(&["127.0.0.1", "192.168.0.2", "2001:db8::2"]);
        assert_eq!(home, Networks { private_v4: true, ..Networks::default() });
    }

    #[test]
    fn a_tie_keeps_the_address_and_two_hosts_of_three_change_it() {
        let mut addresses = Addresses::default();
        addresses.record(asked("192.0.2.1:1", OURS));
        addresses.record(asked("192.0.2.2:1", OTHER));
        assert_eq!(addresses.seen(), [addr(OURS)]);
        addresses.record(asked("192.0.2.3:1", OTHER));
        assert_eq!(addresses.seen(), [addr(OTHER)]);
    }

    #[test]
    fn behind_a_symmetric_nat_the_address_does_not_follow_each_new_port() {
        let mut addresses = Addresses::default();
        for n in 1..9 {
            assert!(
                !addresses.record(asked(&format!("198.18.0.{n}:1"), &format!("192.0.2.9:{n}")))
            );
            assert_eq!(addresses.seen(), [addr("192.0.2.9:1")]);
        }
    }

    #[test]
    fn an_observer_that_sees_another_port_than_before_hints_at_a_change() {
        let mut addresses = Addresses::default();
        addresses.record(asked("192.0.2.1:1", OURS));
        assert!(!addresses.record(asked("192.0.2.1:1", OURS)));
        assert!(addresses.record(asked("192.0.2.1:1", "192.0.2.9:5000")));
    }

    #[test]
    fn fresh_answers_replace_the_older_reports_of_their_own_family_only() {
        let mut addresses = Addresses::default();
        addresses.record(asked("192.0.2.1:1", OURS));
        addresses.record(asked("192.0.2.2:1", OURS));
        addresses.record(asked("[2001:db8::1]:1", "[2001:db8::9]:4100"));
        addresses.replace_reports(&[asked("192.0.2.3:1", OTHER)]);
        assert_eq!(addresses.seen(), [addr(OTHER), addr("[2001:db8::9]:4100")]);
        assert_eq!(addresses.reports.len(), 2);
    }

    #[test]
    fn an_address_is_translated_if_it_is_seen_and_is_not_this_machines() {
        for (interface, is_translated) in [("192.0.2.9", false), ("192.168.0.2", true)] {
            let mut addresses = listening("0.0.0.0:4100", &[interface]);
            assert_eq!(addresses.is_translated(), None);
            addresses.record(asked("192.0.2.1:1", OURS));
            assert_eq!(addresses.is_translated(), Some(is_translated));
        }
    }

    #[test]
    fn interfaces_are_told_to_linked_peers_and_never_published() {
        let mut addresses = listening("0.0.0.0:4100", &["127.0.0.1", "192.168.0.2", "2001:db8::2"]);
        addresses.record(asked("192.0.2.1:1", OURS));
        assert_eq!(addresses.published(), [addr(OURS)]);
        assert_eq!(addresses.all(), [addr(OURS), addr("192.168.0.2:4100")]);
    }
}
