//! What the virtual network carries.

use std::net::SocketAddr;

use relaygrid_core::Instant;

/// A datagram on the virtual network.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Datagram {
    /// When it was sent. [`Sim::inject`](crate::Sim::inject) ignores this.
    pub at: Instant,
    /// Its source, as the routers on the way out have rewritten it.
    pub from: SocketAddr,
    /// Its destination.
    pub to: SocketAddr,
    /// Its payload.
    pub bytes: Vec<u8>,
}
