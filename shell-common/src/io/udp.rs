//! One UDP socket: batches, offload, both address families, and the errors that it must outlive.

use std::{
    io::{self, ErrorKind, IoSliceMut},
    net::{IpAddr, SocketAddr, UdpSocket},
};

use quinn_udp::{RecvMeta, UdpSockRef, UdpSocketState};
use relaygrid_core::{Route, Transmit};
use tracing::{debug, warn};

/// Buffers filled by one system call: when the socket is busy, and otherwise.
const BATCH: usize = if quinn_udp::BATCH_SIZE < 8 { quinn_udp::BATCH_SIZE } else { 8 };
const IDLE_BATCH: usize = if BATCH < 2 { BATCH } else { 2 };
/// The socket is busy once so many calls in a row have filled every buffer, until so many have needed few.
const BUSY: (u32, u32) = (8, 256);
/// Each buffer takes one datagram, or as many as receive offload joins together.
const BUFFER: usize = 1 << 16;
/// Failures in a row, of a kind that no peer can cause, after which the socket is taken as broken.
const MAX_FAILURES: u32 = 1000;

/// Which way data is to move.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Direction {
    /// From the socket.
    Receive,
    /// To the socket.
    Send,
}

/// A runtime's UDP socket.
pub trait Socket {
    /// Runs a system call in the way that lets the runtime see a `WouldBlock`.
    fn io<T>(
        &self,
        direction: Direction,
        call: impl FnOnce(UdpSockRef<'_>) -> io::Result<T>,
    ) -> io::Result<T>;
}

pub(crate) struct Udp<S> {
    pub socket: S,
    pub local_addr: SocketAddr,
    state: UdpSocketState,
    buffers: Box<[u8]>,
    /// How many calls in a row would have done better with the other number of buffers.
    misfits: u32,
    failures: u32,
    offload: bool,
}

impl<S: Socket> Udp<S> {
    pub fn new(
        socket: UdpSocket,
        adopt: impl FnOnce(UdpSocket) -> io::Result<S>,
    ) -> io::Result<Self> {
        Ok(Self {
            local_addr: socket.local_addr()?,
            state: UdpSocketState::new((&socket).into())?,
            socket: adopt(socket)?,
            buffers: vec![0; IDLE_BATCH * BUFFER].into(),
            misfits: 0,
            failures: 0,
            offload: true,
        })
    }

    pub fn max_segments(&self) -> usize {
        if self.offload { self.state.max_gso_segments() } else { 1 }
    }

    /// One batch of datagrams, and whether that was all that there is to read.
    pub fn receive(&mut self) -> io::Result<(impl Iterator<Item = (Route, &mut [u8])>, bool)> {
        let mut batch = self.buffers.len() / BUFFER;
        if self.misfits >= if batch == IDLE_BATCH { BUSY.0 } else { BUSY.1 } {
            batch = if batch == IDLE_BATCH { BATCH } else { IDLE_BATCH };
            (self.buffers, self.misfits) = (vec![0; batch * BUFFER].into(), 0);
        }
        let (mut metas, mut count) = ([RecvMeta::default(); BATCH], 0);
        let mut chunks = self.buffers.chunks_mut(BUFFER);
        let mut slices: [_; BATCH] =
            std::array::from_fn(|_| IoSliceMut::new(chunks.next().unwrap_or_default()));
        let read = |socket: UdpSockRef<'_>| {
            count = self.state.recv(socket, &mut slices[..batch], &mut metas[..batch])?;
            // Linux stops short only where it would block, which saves the call that would say so.
            if count < batch && cfg!(target_os = "linux") {
                Err(ErrorKind::WouldBlock.into())
            } else {
                Ok(())
            }
        };
        let outcome = self.socket.io(Direction::Receive, read);
        let is_drained = outcome.as_ref().is_err_and(|error| error.kind() == ErrorKind::WouldBlock);
        if let Some(error) = outcome.err().filter(|_| !is_drained) {
            debug!(%error, "receive failed");
            self.failures += u32::from(!is_about_one_peer(&error));
            if self.failures > MAX_FAILURES {
                return Err(error);
            }
        } else if count > 0 {
            self.failures = 0;
        }
        self.misfits =
            if (count >= IDLE_BATCH) == (batch == IDLE_BATCH) { self.misfits + 1 } else { 0 };
        let any_address = self.local_addr.ip().is_unspecified();
        let filled = metas.into_iter().zip(self.buffers.chunks_mut(BUFFER)).take(count);
        let datagrams = filled.flat_map(move |(meta, buffer)| {
            let route = Route::new(meta.addr).with_local_ip(meta.dst_ip.filter(|_| any_address));
            // An empty datagram has no chunk, but is counted like any other junk.
            let empty = (meta.len == 0).then_some(&mut [][..]);
            buffer[..meta.len]
                .chunks_mut(meta.stride.max(1))
                .chain(empty)
                .map(move |it| (route, it))
        });
        Ok((datagrams, is_drained))
    }

    /// Sends as much of `rest` as the socket takes, and returns how much that was. Datagrams that
    /// the system refuses count as sent, because to the protocol they are just lost.
    pub fn send(&mut self, transmit: &Transmit, rest: &[u8]) -> usize {
        let family = |ip: IpAddr| match ip {
            IpAddr::V4(ip) if self.local_addr.is_ipv6() => ip.to_ipv6_mapped().into(),
            ip => ip,
        };
        let mut destination = transmit.route.remote();
        destination.set_ip(family(destination.ip()));
        let (src_ip, size) = (transmit.route.local_ip().map(family), transmit.segment_size);
        let mut sent = 0;
        while sent < rest.len() {
            let contents = &rest[sent..rest.len().min(sent + size * self.max_segments())];
            let segment_size = (contents.len() > size).then_some(size);
            let batch =
                quinn_udp::Transmit { destination, ecn: None, contents, segment_size, src_ip };
            match self.socket.io(Direction::Send, |socket| self.state.try_send(socket, &batch)) {
                Ok(()) => {}
                Err(error) if error.kind() == ErrorKind::WouldBlock => break,
                Err(error) if segment_size.is_some() && is_offload_failure(&error) => {
                    warn!(%error, "segmentation offload failed; carrying on without it");
                    self.offload = false;
                    continue;
                }
                Err(error) => debug!(%error, %destination, "send failed"),
            }
            sent += contents.len();
        }
        sent
    }
}

/// Some systems report an ICMP error for one datagram as a failure of the next receive.
fn is_about_one_peer(error: &io::Error) -> bool {
    use ErrorKind::*;
    quinn_udp::is_msg_size_err(error)
        || matches!(
            error.kind(),
            ConnectionReset
                | ConnectionRefused
                | HostUnreachable
                | NetworkUnreachable
                | Interrupted
        )
}

/// A driver that claims offload and cannot do it says so with `EIO` or `EINVAL`.
fn is_offload_failure(error: &io::Error) -> bool {
    const EIO: i32 = 5;
    error.kind() == ErrorKind::InvalidInput || (cfg!(unix) && error.raw_os_error() == Some(EIO))
}

#[cfg(test)]
mod tests {
    use std::{cell::Cell, net::Ipv4Addr, time::Duration};

    use relaygrid_core::{ChannelSpec, Config, Identity, Instant, Node};

    use super::*;

    /// A real socket whose next calls fail.
    struct Faulty {
        socket: UdpSocket,
        failures: Cell<u32>,
        error: fn() -> io::Error,
    }

    impl Socket for Faulty {
        fn io<T>(
            &self,
            _: Direction,
            call: impl FnOnce(UdpSockRef<'_>) -> io::Result<T>,
        ) -> io::Result<T> {
            match self.failures.replace(self.failures.get().saturating_sub(1)) {
                0 => call((&self.socket).into()),
                _ => Err((self.error)()),
            }
        }
    }

    /// A faulty socket, and a plain one to talk to.
    fn pair(failures: u32, error: fn() -> io::Error) -> (Udp<Faulty>, UdpSocket) {
        let [ours, theirs] = [(); 2].map(|()| UdpSocket::bind((Ipv4Addr::LOCALHOST, 0)).unwrap());
        theirs.set_read_timeout(Some(Duration::from_secs(30))).unwrap();
        let adopt = |socket| Ok(Faulty { socket, failures: Cell::new(failures), error });
        (Udp::new(ours, adopt).unwrap(), theirs)
    }

    #[cfg(target_os = "linux")]
    #[test]
    fn a_batch_that_fails_with_eio_is_sent_again_without_offload() {
        let (mut udp, theirs) = pair(1, || io::Error::from_raw_os_error(5));
        let mut node =
            Node::new(Config::default(), Identity::from_secret([1; 32]), [1; 32], Instant::ZERO);
        node.join(Instant::ZERO, ChannelSpec::new("a", "b").portal(theirs.local_addr().unwrap()))
            .unwrap();
        let mut transmit = node.poll_transmit(Instant::ZERO, 1, &mut Vec::new()).unwrap();
        transmit.segment_size = 2;
        assert!(udp.max_segments() > 1);

        assert_eq!(udp.send(&transmit, b"aabbc"), 5);
        assert_eq!(udp.max_segments(), 1);
        for expected in ["aa", "bb", "c"] {
            let mut buffer = [0; 8];
            let len = theirs.recv(&mut buffer).unwrap();
            assert_eq!(&buffer[..len], expected.as_bytes());
        }
    }

    fn first_datagram(udp: &mut Udp<Faulty>, theirs: &UdpSocket) -> io::Result<Vec<u8>> {
        theirs.send_to(b"hello", udp.local_addr)?;
        loop {
            if let Some((_, datagram)) = udp.receive()?.0.next() {
                return Ok(datagram.to_vec());
            }
        }
    }

    #[test]
    fn reading_goes_on_after_any_number_of_connection_resets() {
        let (mut udp, theirs) = pair(2 * MAX_FAILURES, || ErrorKind::ConnectionReset.into());
        assert_eq!(first_datagram(&mut udp, &theirs).unwrap(), b"hello");
    }

    #[test]
    fn a_socket_that_only_ever_fails_is_reported() {
        let (mut udp, theirs) = pair(u32::MAX, || ErrorKind::OutOfMemory.into());
        assert_eq!(first_datagram(&mut udp, &theirs).unwrap_err().kind(), ErrorKind::OutOfMemory);
    }
}
