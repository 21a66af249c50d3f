//! mio's UDP socket, as the shared code needs it.

use std::io;

use relaygrid_shell::{Direction, UdpSockRef};

pub struct Socket(pub mio::net::UdpSocket);

impl Socket {
    pub fn adopt(socket: std::net::UdpSocket) -> io::Result<Self> {
        Ok(Self(mio::net::UdpSocket::from_std(socket)))
    }
}

impl relaygrid_shell::Socket for Socket {
    fn io<T>(
        &self,
        _: Direction,
        call: impl FnOnce(UdpSockRef<'_>) -> io::Result<T>,
    ) -> io::Result<T> {
        self.0.try_io(|| call((&self.0).into()))
    }
}
