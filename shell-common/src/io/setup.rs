//! What a node needs from the operating system before it starts: a socket, a key and a seed.

use std::{
    io,
    net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr, ToSocketAddrs, UdpSocket},
};

use relaygrid_core::{ChannelSpec, Config, Identity};
use socket2::{Domain, Type};
use tracing::debug;

use super::clock::{Clock, wall_time};

/// Room for the bursts of several neighbours. The system may grant less.
const SOCKET_BUFFER: usize = 4 << 20;

/// How to start a node. By default it has a new identity, and a free port on every IPv4 and IPv6
/// address.
#[derive(Clone, Debug, Default)]
pub struct Setup {
    /// Tried in turn, until one is free.
    listen: Vec<SocketAddr>,
    identity: Option<Identity>,
    config: Config,
    stun_servers: Vec<SocketAddr>,
}

/// A new node, and what it runs on.
pub(crate) struct Started {
    pub node: relaygrid_core::Node,
    pub socket: UdpSocket,
    pub clock: Clock,
}

impl Setup {
    /// The UDP address to listen on. Port 0 picks one, and `[::]` takes IPv4 as well.
    pub fn listen(self, addr: SocketAddr) -> Self {
        Self { listen: vec![addr], ..self }
    }

    /// Listens on the first of the channel's [ports](ChannelSpec::ports) that is free, so that
    /// others need to know only this host.
    pub fn listen_for(self, ip: IpAddr, channel: &ChannelSpec) -> Self {
        Self { listen: channel.ports().map(|port| (ip, port).into()).into(), ..self }
    }

    /// The node's key.
    pub fn identity(self, identity: Identity) -> Self {
        Self { identity: Some(identity), ..self }
    }

    /// The node's limits.
    pub fn config(self, config: Config) -> Self {
        Self { config, ..self }
    }

    /// Adds a STUN server to ask about the node's NAT, beside its portals and peers.
    pub fn stun_server(mut self, addr: SocketAddr) -> Self {
        self.stun_servers.push(addr);
        self
    }

    pub(crate) fn build(self) -> io::Result<Started> {
        let anywhere = [(Ipv6Addr::UNSPECIFIED, 0).into(), (Ipv4Addr::UNSPECIFIED, 0).into()];
        let addrs = if self.listen.is_empty() { &anywhere[..] } else { &self.listen };
        let socket = bind_first_free(addrs)?;
        let identity = match self.identity {
            Some(identity) => identity,
            None => generate_identity()?,
        };
        let clock = Clock::start();
        let mut node = relaygrid_core::Node::new(self.config, identity, random()?, clock.now());
        node.set_wall_time(clock.now(), wall_time());
        node.set_local_addr(clock.now(), socket.local_addr()?);
        node.set_interfaces(clock.now(), interfaces(socket.local_addr()?).unwrap_or_default());
        node.allow_extra_sockets();
        for addr in self.stun_servers {
            node.add_stun_server(clock.now(), addr);
        }
        Ok(Started { node, socket, clock })
    }
}

/// The machine's addresses, if a socket at `bound` has them all and the system will say.
pub(crate) fn interfaces(bound: SocketAddr) -> Option<Vec<IpAddr>> {
    if !bound.ip().is_unspecified() {
        return None;
    }
    let all = if_addrs::get_if_addrs().ok()?;
    Some(all.iter().map(if_addrs::Interface::ip).collect())
}

/// A new identity, from the operating system's randomness.
pub fn generate_identity() -> io::Result<Identity> {
    random().map(Identity::from_secret)
}

fn random() -> io::Result<[u8; 32]> {
    let mut bytes = [0; 32];
    getrandom::fill(&mut bytes)?;
    Ok(bytes)
}

/// The addresses of `HOST:PORT`, to use as portals. It blocks while a name is looked up.
pub fn resolve(host_and_port: &str) -> io::Result<Vec<SocketAddr>> {
    let addrs = host_and_port.to_socket_addrs().map_err(|error| {
        let cause = match error.kind() {
            io::ErrorKind::InvalidInput => "write it as HOST:PORT".to_owned(),
            _ => format!("check the host's name ({error})"),
        };
        io::Error::new(error.kind(), format!("cannot resolve {host_and_port:?}: {cause}"))
    })?;
    Ok(addrs.collect())
}

/// If no address can be bound, the error is the last one's. `addrs` is not empty.
fn bind_first_free(addrs: &[SocketAddr]) -> io::Result<UdpSocket> {
    let mut bound = bind(addrs[0]);
    for &addr in &addrs[1..] {
        let Err(error) = &bound else { break };
        debug!(%error, next = %addr, "trying another address");
        bound = bind(addr);
    }
    bound
}

/// A non-blocking socket, which takes IPv4 too if `addr` is IPv6.
pub(crate) fn bind(addr: SocketAddr) -> io::Result<UdpSocket> {
    let open = || {
        let socket = socket2::Socket::new(Domain::for_address(addr), Type::DGRAM, None)?;
        // A system that refuses any of these still gives a working socket.
        if addr.is_ipv6() {
            let _ = socket.set_only_v6(false);
        }
        let _ = socket.set_recv_buffer_size(SOCKET_BUFFER);
        let _ = socket.set_send_buffer_size(SOCKET_BUFFER);
        socket.set_nonblocking(true)?;
        socket.bind(&addr.into())?;
        Ok(socket.into())
    };
    open().map_err(|error| explain(addr, error))
}

/// Words a failure to listen on `addr` so that a user can act on it.
pub(crate) fn explain(addr: SocketAddr, error: io::Error) -> io::Error {
    let cause = match error.kind() {
        io::ErrorKind::AddrInUse => "the port is in use; choose another, or 0 for any".to_owned(),
        io::ErrorKind::AddrNotAvailable => "this machine does not have that address".to_owned(),
        _ => error.to_string(),
    };
    io::Error::new(error.kind(), format!("cannot listen on {addr}: {cause}"))
}
