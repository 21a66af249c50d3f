//! Where datagrams come from and go to.

use core::net::{IpAddr, SocketAddr};

/// The two ends of a datagram's way.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Route {
    pub(crate) remote: SocketAddr,
    pub(crate) local_ip: Option<IpAddr>,
}

impl Route {
    /// The way to or from `remote`. A v4-mapped address is taken as the IPv4 one.
    pub fn new(remote: SocketAddr) -> Self {
        Self { remote: canonical(remote), local_ip: None }
    }

    /// Names the local address that a datagram arrived at, so that answers leave from it.
    pub fn with_local_ip(self, ip: Option<IpAddr>) -> Self {
        Self { local_ip: ip.map(|ip| ip.to_canonical()), ..self }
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
