//! Asking the DNS for a first node of the ring.

use std::{
    io::{self, ErrorKind},
    net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr, UdpSocket},
    time::Duration,
};

use relaygrid_core::dns::{self, SeedError};

/// Asks a gateway, or a resolver in front of one, for a node of the ring under `suffix`, to use as
/// a portal. It blocks, and gives up after six seconds of silence.
pub fn dns_seeds(server: SocketAddr, suffix: &str) -> io::Result<Vec<SocketAddr>> {
    let any: IpAddr =
        if server.is_ipv4() { Ipv4Addr::UNSPECIFIED.into() } else { Ipv6Addr::UNSPECIFIED.into() };
    let socket = UdpSocket::bind((any, 0))?;
    let mut buffer = [0; dns::MAX_QUERY];
    socket.connect(server)?;
    socket.set_read_timeout(Some(Duration::from_secs(2)))?;
    let exchange = |query: &[u8]| {
        let len = socket.send(query).and_then(|_| socket.recv(&mut buffer)).ok()?;
        Some(buffer[..len].to_vec())
    };
    dns::find_seeds(suffix, getrandom::u32()? as u16, exchange).map_err(|error| {
        let kind = match error {
            SeedError::Zone(_) => ErrorKind::InvalidInput,
            SeedError::Silence => ErrorKind::TimedOut,
            _ => ErrorKind::NotFound,
        };
        io::Error::new(
            kind,
            format!("no seed under {suffix:?} from the DNS server at {server}: {error}"),
        )
    })
}
