//! Where datagrams come from and go to.

use core::net::{IpAddr, SocketAddr};

/// Names a short-lived socket beside the node's own. See [`Node::extra_sockets`](crate::Node::extra_sockets).
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct ExtraSocket(pub(crate) u32);

/// The two ends of a datagram's way.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Route {
    pub(crate) remote: SocketAddr,
    pub(crate) local_ip: Option<IpAddr>,
    pub(crate) socket: Option<ExtraSocket>,
}

impl Route {
    /// The way to or from `remote`. A v4-mapped address is taken as the IPv4 one.
    pub fn new(remote: SocketAddr) -> Self {
        Self { remote: canonical(remote), local_ip: None, socket: None }
    }

    /// Names the local address that a datagram arrived at, so that answers leave from it.
    pub fn with_local_ip(self, ip: Option<IpAddr>) -> Self {
        Self { local_ip: ip.map(|ip| ip.to_canonical()), ..self }
    }

    /// Names the extra socket that a datagram arrived at.
    pub fn with_socket(self, socket: Option<ExtraSocket>) -> Self {
        Self { socket, ..self }
    }

    /// The socket to send from, if it is not the node's own.
    pub fn socket(&self) -> Option<ExtraSocket> {
        self.socket
    }

    /// The other node's address.
    pub fn remote(&self) -> SocketAddr {
        self.remote
    }

    /// The address to send from, if it matters.
    pub fn local_ip(&self) -> Option<IpAddr> {
        self.local_ip
    }
}

/// Datagrams that [`Node::poll_transmit`](crate::Node::poll_transmit) put in the caller's buffer.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct Transmit {
    /// Where they all go.
    pub route: Route,
    /// The size of each. The last may be shorter.
    pub segment_size: usize,
}

/// One spelling for each address, so that no peer counts twice.
pub(crate) fn canonical(addr: SocketAddr) -> SocketAddr {
    match addr {
        SocketAddr::V6(mut v6) if v6.ip().to_ipv4_mapped().is_none() => {
            v6.set_flowinfo(0);
            v6.into()
        }
        _ => SocketAddr::new(addr.ip().to_canonical(), addr.port()),
    }
}

/// Whether `addr` names one port of one host.
pub(crate) fn is_dialable(addr: SocketAddr) -> bool {
    let ip = addr.ip();
    let broadcast = matches!(ip, IpAddr::V4(ip) if ip.is_broadcast());
    addr.port() != 0 && !ip.is_unspecified() && !ip.is_multicast() && !broadcast
}

/// From how far an address can be reached.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Scope {
    Loopback,
    Private,
    Public,
}

impl Scope {
    pub fn of(ip: IpAddr) -> Self {
        let is_private = match ip {
            // With the carriers' shared range of RFC 6598, and those that are never routed.
            IpAddr::V4(ip) => {
                ip.is_private()
                    || ip.is_link_local()
                    || matches!(ip.octets(), [100, 64..128, ..] | [192, 0, 0, _] | [0 | 240.., ..])
            }
            // Unique local, link-local and site-local.
            IpAddr::V6(ip) => matches!(ip.segments()[0], 0xfc00..0xfe00 | 0xfe80..0xff00),
        };
        if ip.is_loopback() {
            Self::Loopback
        } else if is_private {
            Self::Private
        } else {
            Self::Public
        }
    }
}
