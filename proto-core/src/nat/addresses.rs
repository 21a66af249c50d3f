//! This node's addresses: where it listens, and where others say that they see it.
//!
//! Each host has one vote among the last three. Those that we chose to ask outweigh all that came
//! unasked, and a witness on our own network says nothing of the address that the world sees.

use alloc::{collections::VecDeque, vec::Vec};
use core::net::{IpAddr, SocketAddr};

use crate::{
    base::route::{Scope, is_dialable},
    link::Networks,
    wire::nat::MAX_PROFILE_ADDRS,
};

const VOTES: usize = 3;

#[derive(Clone, Copy)]
struct Report {
    witness: SocketAddr,
    seen: SocketAddr,
    is_chosen: bool,
}

impl Report {
    /// Reports are compared only with those of their own family and standing.
    fn class(&self) -> (bool, (Scope, bool)) {
        (self.seen.is_ipv6(), (Scope::of(self.seen.ip()), self.is_chosen))
    }
}

#[derive(Default)]
pub struct Outside {
    pub bound: Option<SocketAddr>,
    pub interfaces: Vec<IpAddr>,
    /// The newest first.
    reports: VecDeque<Report>,
    /// For IPv4 and IPv6.
    agreed: [Option<SocketAddr>; 2],
}

impl Outside {
    /// Returns whether the report is a reason to look again.
    pub fn hear(&mut self, witness: SocketAddr, seen: SocketAddr, is_chosen: bool) -> bool {
        let scope = Scope::of(witness.ip());
        if !is_dialable(seen) || (scope != Scope::Loopback && scope != Scope::of(seen.ip())) {
            return false;
        }
        let earlier = self.reports.iter().position(|it| it.witness.ip() == witness.ip());
        let earlier = earlier.and_then(|at| self.reports.remove(at));
        let report = Report {
            witness,
            seen,
            is_chosen: is_chosen || earlier.is_some_and(|it| it.is_chosen),
        };
        let mut peers = 0;
        self.reports.push_front(report);
        self.reports.retain(|it| {
            peers += usize::from(it.class() == report.class());
            it.class() != report.class() || peers <= VOTES
        });
        let family = usize::from(seen.is_ipv6());
        let (old, new) = (self.agreed[family], self.elect(seen.is_ipv6()));
        self.agreed[family] = new;
        let is_elsewhere = |it: SocketAddr| Scope::of(it.ip()) == scope && it.ip() != seen.ip();
        earlier.is_some_and(|it| it.witness == witness && it.seen != seen)
            || old.is_some_and(is_elsewhere)
    }

    /// Takes the word of helpers that have all just been asked, in place of what is older.
    pub fn replace(&mut self, answers: &[(SocketAddr, SocketAddr)]) {
        self.reports.retain(|old| {
            answers.iter().all(|it| {
                it.0.is_ipv6() != old.witness.is_ipv6()
                    || Scope::of(it.0.ip()) != Scope::of(old.witness.ip())
            })
        });
        let before = self.agreed;
        answers.iter().for_each(|&(witness, seen)| _ = self.hear(witness, seen, true));
        self.agreed = before;
        self.agreed = [false, true].map(|is_ipv6| self.elect(is_ipv6));
    }

    fn elect(&self, is_ipv6: bool) -> Option<SocketAddr> {
        let old = self.agreed[usize::from(is_ipv6)];
        let Some(best) = self.reports.iter().map(Report::class).filter(|it| it.0 == is_ipv6).max()
        else {
            return old;
        };
        let seen = || self.reports.iter().filter(|it| it.class() == best).map(|it| it.seen);
        let votes = |addr: &SocketAddr| {
            let for_host = seen().filter(|it| it.ip() == addr.ip()).count();
            (
                for_host,
                old.map(|it| it.ip()) == Some(addr.ip()),
                seen().filter(|it| it == addr).count(),
            )
        };
        let winner = seen().rev().max_by_key(votes)?;
        // Behind a symmetric NAT no two agree on the port, and any will do.
        let (for_host, is_old_host, for_port) = votes(&winner);
        if is_old_host && for_host > 1 && for_port == 1 { old } else { Some(winner) }
    }

    /// Where others see us, the most widely useful first.
    pub fn seen(&self) -> Vec<SocketAddr> {
        let mut addrs: Vec<_> = self.agreed.into_iter().flatten().collect();
        addrs.sort_by_key(|addr| core::cmp::Reverse(Scope::of(addr.ip())));
        addrs
    }

    /// The addresses that our socket has on this machine.
    fn local(&self) -> impl Iterator<Item = SocketAddr> {
        self.bound.into_iter().flat_map(|bound| {
            let is_any = bound.ip().is_unspecified();
            let usable = move |ip: &&IpAddr| is_any && (bound.is_ipv6() || ip.is_ipv4());
            let interfaces =
                self.interfaces.iter().filter(usable).map(move |&ip| (ip, bound.port()).into());
            interfaces.chain((!is_any).then_some(bound))
        })
    }

    pub fn is_local(&self, ip: IpAddr) -> bool {
        ip.is_loopback() || self.local().any(|it| it.ip() == ip)
    }

    /// Whether a router rewrites our address, or `None` if nobody has seen us yet.
    pub fn is_translated(&self) -> Option<bool> {
        self.seen().first().map(|addr| !self.is_local(addr.ip()))
    }

    /// For certificates, which anyone may read: where we are seen, and where we were told to listen.
    pub fn published(&self) -> Vec<SocketAddr> {
        let mut addrs = self.seen();
        addrs.extend(self.bound.filter(|&it| is_dialable(it) && !addrs.contains(&it)));
        addrs
    }

    /// For peers that have a link to us, and may find a better way.
    pub fn all(&self) -> Vec<SocketAddr> {
        let mut addrs = self.published();
        let mut local: Vec<_> =
            self.local().filter(|it| !it.ip().is_loopback() && !addrs.contains(it)).collect();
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
        let is_public = |ip: IpAddr| {
            self.local()
                .any(|it| ip.is_ipv4() && it.is_ipv4() && Scope::of(it.ip()) == Scope::Public)
        };
        let private =
            self.local().map(|it| it.ip()).filter(|&ip| !ip.is_loopback() && !is_public(ip));
        let own = self.seen().first().copied().into_iter().chain(self.bound).map(|it| it.ip());
        let mut networks = Networks::default();
        private.chain(own.filter(|ip| !ip.is_unspecified())).for_each(|ip| networks.add(ip));
        networks
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn addr(text: &str) -> SocketAddr {
        text.parse().unwrap()
    }

    #[test]
    fn neither_one_liar_nor_a_crowd_of_strangers_nor_the_next_room_changes_the_address() {
        let (mut outside, ours) = (Outside::default(), addr("192.0.2.9:4100"));
        for honest in ["192.0.2.1:1", "192.0.2.2:1"] {
            assert!(!outside.hear(addr(honest), ours, true));
        }
        for n in 0..9 {
            assert!(outside.hear(([192, 0, 2, 3], n).into(), addr("192.0.2.66:1"), true));
            outside.hear(([198, 18, 0, n as u8], 1).into(), addr("192.0.2.66:1"), false);
            outside.hear(([10, 0, 0, n as u8], 1).into(), addr("10.0.0.99:4100"), true);
            outside.hear(([127, 0, 0, n as u8], 1).into(), addr("127.0.0.1:4100"), true);
            outside.hear(([198, 18, 1, n as u8], 1).into(), addr("127.0.0.1:4100"), true);
            assert_eq!(outside.seen(), [ours]);
        }
        assert_eq!(outside.networks(), Networks::default());
    }

    #[test]
    fn a_server_with_a_bridge_is_in_no_private_network_and_a_home_machine_is() {
        let networks = |interfaces: &[&str]| {
            let interfaces = interfaces.iter().map(|it| it.parse().unwrap()).collect();
            let mut outside =
                Outside { bound: Some(addr("[::]:4100")), interfaces, ..Outside::default() };
            outside.hear(addr("192.0.2.1:1"), addr("192.0.2.9:4100"), true);
            outside.networks()
        };
        assert_eq!(networks(&["127.0.0.1", "192.0.2.9", "172.17.0.1"]), Networks::default());
        let home = networks(&["127.0.0.1", "192.168.0.2", "2001:db8::2"]);
        assert_eq!(home, Networks { private_v4: true, ..Networks::default() });
    }
}
