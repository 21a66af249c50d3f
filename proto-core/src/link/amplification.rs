//! What may be sent to an address on another's word.
//!
//! An address that has never answered gets a few small datagrams, and then ever more rarely one,
//! however often and by whomever it is named. Until a host has answered, all its ports count as
//! one.

use alloc::collections::{BTreeMap, BTreeSet};
use core::{
    net::{IpAddr, Ipv6Addr, SocketAddr},
    time::Duration,
};

use tracing::debug;

use crate::base::{
    backoff::Backoff,
    route::{Scope, is_dialable},
    time::Instant,
};

/// The datagrams that a silent address gets with no pause: one dial, or two rounds of punching.
const BURST: u8 = 8;
/// The pause before each datagram after those.
const PAUSE: Backoff = Backoff::new(Duration::from_secs(1), 10);
/// An address is remembered until at least this many others have been written to.
const GENERATION: usize = 2048;
const MAX_USER_NAMED: usize = 4096;

/// The networks that this node is in itself, and so may be sent into.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Networks {
    pub loopback: bool,
    pub private_v4: bool,
    pub private_v6: bool,
}

impl Networks {
    pub const ALL: Self = Self { loopback: true, private_v4: true, private_v6: true };

    /// The flag for the network of `ip`. Public addresses have none, since all may be sent to.
    fn flag(&mut self, ip: IpAddr) -> Option<&mut bool> {
        match Scope::of(ip) {
            Scope::Loopback => Some(&mut self.loopback),
            Scope::Private if ip.is_ipv4() => Some(&mut self.private_v4),
            Scope::Private => Some(&mut self.private_v6),
            Scope::Public => None,
        }
    }

    pub fn add(&mut self, ip: IpAddr) {
        if let Some(flag) = self.flag(ip) {
            *flag = true;
        }
    }

    fn contain(mut self, ip: IpAddr) -> bool {
        self.flag(ip).is_none_or(|flag| *flag)
    }
}

/// What is known of an address, or of a whole host.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Record {
    Answered,
    Silent { sent: u8, last_sent: Instant },
}

pub struct AmplificationLimit {
    pub networks: Networks,
    /// What the user has named. Port 0 stands for a whole host.
    named: BTreeSet<SocketAddr>,
    /// When this is full it replaces `older`, which bounds the memory with no timer.
    newer: BTreeMap<SocketAddr, Record>,
    older: BTreeMap<SocketAddr, Record>,
}

/// The key for all ports of a host. An IPv6 host has a whole /64 to itself.
fn host(addr: SocketAddr) -> SocketAddr {
    match addr.ip() {
        IpAddr::V6(ip) => (Ipv6Addr::from_bits(ip.to_bits() >> 64 << 64), 0).into(),
        ip => (ip, 0).into(),
    }
}

impl AmplificationLimit {
    pub fn new() -> Self {
        Self {
            networks: Networks::ALL,
            named: BTreeSet::new(),
            newer: BTreeMap::new(),
            older: BTreeMap::new(),
        }
    }

    /// Trusts an address, because the user has named it.
    pub fn name(&mut self, addr: SocketAddr) {
        if self.named.len() < MAX_USER_NAMED {
            self.named.insert(addr);
        }
    }

    fn get(&self, key: SocketAddr) -> Option<Record> {
        self.newer.get(&key).or_else(|| self.older.get(&key)).copied()
    }

    fn set(&mut self, key: SocketAddr, record: Record) {
        if self.newer.len() >= GENERATION {
            self.older = core::mem::take(&mut self.newer);
        }
        self.newer.insert(key, record);
    }

    /// Trusts an address, because it has proved that it wants our datagrams.
    pub fn on_answer(&mut self, addr: SocketAddr) {
        self.set(addr, Record::Answered);
        self.set(host(addr), Record::Answered);
    }

    fn is_trusted(&self, addr: SocketAddr) -> bool {
        self.named.contains(&addr)
            || self.named.contains(&(addr.ip(), 0).into())
            || self.get(addr) == Some(Record::Answered)
    }

    /// Whether anything may ever be sent there.
    pub fn permits(&self, addr: SocketAddr) -> bool {
        is_dialable(addr) && (self.networks.contain(addr.ip()) || self.is_trusted(addr))
    }

    /// What datagrams to `addr` are counted under.
    fn key(&self, addr: SocketAddr) -> SocketAddr {
        if self.get(host(addr)) == Some(Record::Answered) { addr } else { host(addr) }
    }

    /// Whether the address has had its first datagrams in vain, and now gets one only rarely.
    pub fn is_rationed(&self, addr: SocketAddr) -> bool {
        !self.is_trusted(addr)
            && matches!(self.get(self.key(addr)), Some(Record::Silent { sent: BURST.., .. }))
    }

    /// Whether one datagram may be sent there now. If so, it is counted.
    pub fn try_send(&mut self, now: Instant, addr: SocketAddr) -> bool {
        if !self.permits(addr) {
            debug!(%addr, "not sending to an address that is unusable or outside our networks");
            return false;
        }
        if self.is_trusted(addr) {
            return true;
        }
        let key = self.key(addr);
        let (sent, last_sent) = match self.get(key) {
            Some(Record::Silent { sent, last_sent }) => (sent, last_sent),
            _ => (0, now),
        };
        if let Some(beyond_burst) = sent.checked_sub(BURST)
            && now - last_sent < PAUSE.after(beyond_burst.into()).delay()
        {
            debug!(%addr, sent, "not sending yet to an address that has never answered");
            return false;
        }
        self.set(key, Record::Silent { sent: sent.saturating_add(1), last_sent: now });
        true
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn passed(
        limit: &mut AmplificationLimit,
        secs: u64,
        addr: impl Fn(u16) -> &'static str,
    ) -> usize {
        let at = |tick: u64| Instant::ZERO + Duration::from_millis(100 * tick);
        let ticks = 0..10 * secs;
        ticks.filter(|&tick| limit.try_send(at(tick), addr(tick as u16).parse().unwrap())).count()
    }

    #[test]
    fn a_host_that_never_answers_gets_twenty_datagrams_in_an_hour_on_all_its_ports() {
        let ports = |n| ["192.0.2.1:1", "192.0.2.1:2", "192.0.2.1:3"][usize::from(n % 3)];
        assert_eq!(passed(&mut AmplificationLimit::new(), 3600, ports), 20);
        let hosts = |n| ["[2001:db8::1]:1", "[2001:db8::2]:1"][usize::from(n % 2)];
        assert_eq!(passed(&mut AmplificationLimit::new(), 1, hosts), 8);
    }

    #[test]
    fn only_what_has_answered_or_was_named_is_free() {
        let mut limit =
            AmplificationLimit { networks: Networks::default(), ..AmplificationLimit::new() };
        limit.on_answer("192.0.2.1:1".parse().unwrap());
        limit.name("10.0.0.1:0".parse().unwrap());
        for (addr, count) in [
            ("192.0.2.1:1", 10),
            ("192.0.2.1:2", 8),
            ("10.0.0.1:7", 10),
            ("10.0.0.2:7", 0),
            ("100.64.0.1:7", 0),
            ("169.254.0.1:7", 0),
            ("127.0.0.1:7", 0),
            ("[fd00::1]:7", 0),
            ("[::1]:7", 0),
            ("224.0.0.1:7", 0),
        ] {
            assert_eq!(passed(&mut limit, 1, |_| addr), count, "{addr}");
        }
    }
}
