//! The datagrams that test the NAT's filter, and what their fate shows.

use alloc::collections::BTreeSet;
use core::net::{IpAddr, SocketAddr};

use crate::{
    base::route::{ExtraSocket, Route},
    wire::{packet::LinkId, stun::Transaction},
};

/// How often a request is sent, a tick apart.
pub const TRIES: u8 = 4;

/// Where a probe comes from, compared with the one helper that its socket has written to.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Source {
    OtherPort,
    OtherHost,
}

/// A fresh socket, as a target for probes.
#[derive(Clone, Copy)]
pub struct Target {
    pub socket: ExtraSocket,
    /// The one address that the socket has written to.
    pub written_to: SocketAddr,
    /// The port at which that helper saw the socket.
    pub outside_port: u16,
}

/// A datagram that a filter may stop.
pub struct FilterProbe {
    pub target: Target,
    /// The node that sends the probe. With `None`, the server that the target wrote to does.
    pub link: Option<LinkId>,
    pub sender: IpAddr,
    pub source: Source,
    pub transaction: Transaction,
    /// How many copies are known to have been sent.
    pub sent: u8,
    pub has_arrived: bool,
}

impl FilterProbe {
    /// Whether a datagram along `route` came to the right socket, and from the right kind of
    /// source.
    pub fn is_as_asked(&self, route: Route) -> bool {
        let Target { socket, written_to, .. } = self.target;
        let source = if route.remote.ip() == written_to.ip() {
            Source::OtherPort
        } else {
            Source::OtherHost
        };
        route.socket == Some(socket) && route.remote != written_to && source == self.source
    }
}

/// Whether the filter lets in datagrams from `source`, or `None` if two hosts do not agree on it.
pub fn admits(probes: &[FilterProbe], source: Source) -> Option<bool> {
    let tried = count_votes(probes, source, |probe| probe.sent >= TRIES - 1);
    match votes_for_admitted(probes, source) {
        2.. => Some(true),
        0 if tried >= 2 => Some(false),
        _ => None,
    }
}

pub fn votes_for_admitted(probes: &[FilterProbe], source: Source) -> usize {
    count_votes(probes, source, |probe| probe.has_arrived)
}

/// Each host that sent a probe which `counts` has one vote. Servers get one more, since the user
/// has named them.
fn count_votes(probes: &[FilterProbe], source: Source, counts: fn(&FilterProbe) -> bool) -> usize {
    let mut hosts = BTreeSet::new();
    let mut has_server = false;
    for probe in probes.iter().filter(|probe| probe.source == source && counts(probe)) {
        hosts.insert(probe.sender);
        if probe.link.is_none() {
            has_server = true;
        }
    }
    hosts.len() + usize::from(has_server)
}
