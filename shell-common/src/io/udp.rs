//! One UDP socket: batches, offload, both address families, and the errors that it must outlive.

use std::{
    io::{self, ErrorKind, IoSliceMut},
    net::{IpAddr, SocketAddr, UdpSocket},
};

use quinn_udp::{RecvMeta, UdpSockRef, UdpSocketState};
use relaygrid_core::{Route, Transmit};
use tracing::{debug, warn};

/// Buffers filled by one system call when the socket is busy.
const BUSY_BATCH: usize = if quinn_udp::BATCH_SIZE < 8 { quinn_udp::BATCH_SIZE } else { 8 };
/// The same when it is idle, which saves memory.
const IDLE_BATCH: usize = if BUSY_BATCH < 2 { BUSY_BATCH } else { 2 };
/// The socket is busy once so many calls in a row have filled every buffer.
const CALLS_UNTIL_BUSY: u32 = 8;
/// The socket is idle again once so many calls in a row have needed few buffers.
const CALLS_UNTIL_IDLE: u32 = 256;
/// Each buffer takes one datagram, or as many as receive offload joins together.
const BUFFER_SIZE: usize = 1 << 16;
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

/// What one system call has read.
pub(crate) struct Received<I> {
    pub datagrams: I,
    /// Whether that was all that there is to read.
    pub is_drained: bool,
}

pub(crate) struct Udp<S> {
    pub socket: S,
    pub local_addr: SocketAddr,
    state: UdpSocketState,
    buffers: Box<[u8]>,
    /// How many calls in a row would have done better with the other number of buffers.
    calls_with_wrong_batch: u32,
    /// See `MAX_FAILURES`.
    failures: u32,
    /// The most datagrams in one call, or 1 once segmentation offload has failed. The count in
    /// `state` will not do, since that falls to 1 at any `EINVAL`, even one for a bad address.
    max_segments: usize,
}

impl<S: Socket> Udp<S> {
    pub fn new(
        socket: UdpSocket,
        adopt: impl FnOnce(UdpSocket) -> io::Result<S>,
    ) -> io::Result<Self> {
        let state = UdpSocketState::new((&socket).into())?;
        Ok(Self {
            local_addr: socket.local_addr()?,
            max_segments: state.max_gso_segments(),
            state,
            socket: adopt(socket)?,
            buffers: vec![0; IDLE_BATCH * BUFFER_SIZE].into(),
            calls_with_wrong_batch: 0,
            failures: 0,
        })
    }

    pub fn max_segments(&self) -> usize {
        self.max_segments
    }

    /// Changes between the idle and the busy number of buffers if that is due, and returns the number.
    fn resize_buffers(&mut self) -> usize {
        let batch = self.buffers.len() / BUFFER_SIZE;
        let is_idle = batch == IDLE_BATCH;
        let calls_until_change = if is_idle { CALLS_UNTIL_BUSY } else { CALLS_UNTIL_IDLE };
        if self.calls_with_wrong_batch < calls_until_change {
            return batch;
        }
        let batch = if is_idle { BUSY_BATCH } else { IDLE_BATCH };
        self.buffers = vec![0; batch * BUFFER_SIZE].into();
        self.calls_with_wrong_batch = 0;
        batch
    }

    /// Counts a failure to receive, and returns it if the socket is broken for good.
    fn on_receive_failure(&mut self, error: io::Error) -> io::Result<()> {
        debug!(%error, "receive failed");
        if !is_about_one_peer(&error) {
            self.failures += 1;
        }
        if self.failures > MAX_FAILURES { Err(error) } else { Ok(()) }
    }

    /// Reads one batch of datagrams.
    pub fn receive(&mut self) -> io::Result<Received<impl Iterator<Item = (Route, &mut [u8])>>> {
        let batch = self.resize_buffers();
        let mut metas = [RecvMeta::default(); BUSY_BATCH];
        let mut count = 0;
        let mut chunks = self.buffers.chunks_mut(BUFFER_SIZE);
        let mut slices: [_; BUSY_BATCH] =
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
        match outcome {
            Err(error) if !is_drained => self.on_receive_failure(error)?,
            _ if count > 0 => self.failures = 0,
            _ => {}
        }
        let is_wrong_batch =
            if batch == IDLE_BATCH { count >= IDLE_BATCH } else { count < IDLE_BATCH };
        self.calls_with_wrong_batch =
            if is_wrong_batch { self.calls_with_wrong_batch + 1 } else { 0 };

        let listens_on_any_address = self.local_addr.ip().is_unspecified();
        let filled = metas.into_iter().zip(self.buffers.chunks_mut(BUFFER_SIZE)).take(count);
        let datagrams = filled.flat_map(move |(meta, buffer)| {
            let route =
                Route::new(meta.addr).with_local_ip(meta.dst_ip.filter(|_| listens_on_any_address));
            // An empty datagram has no chunk, but is counted like any other junk.
            let empty = if meta.len == 0 { Some(&mut [][..]) } else { None };
            let segments = buffer[..meta.len].chunks_mut(meta.stride.max(1));
            segments.chain(empty).map(move |datagram| (route, datagram))
        });
        Ok(Received { datagrams, is_drained })
    }

    /// Sends as much of `rest` as the socket takes, and returns how much that was. Datagrams that
    /// the system refuses count as sent, because to the protocol they are just lost.
    pub fn send(&mut self, transmit: &Transmit, rest: &[u8]) -> usize {
        let in_socket_family = |ip: IpAddr| match ip {
            IpAddr::V4(ip) if self.local_addr.is_ipv6() => ip.to_ipv6_mapped().into(),
            ip => ip,
        };
        let mut destination = transmit.route.remote();
        destination.set_ip(in_socket_family(destination.ip()));
        let src_ip = transmit.route.local_ip().map(in_socket_family);
        let size = transmit.segment_size;
        let try_send = |contents: &[u8]| {
            let segment_size = if contents.len() > size { Some(size) } else { None };
            let batch =
                quinn_udp::Transmit { destination, ecn: None, contents, segment_size, src_ip };
            self.socket.io(Direction::Send, |socket| self.state.try_send(socket, &batch))
        };
        let mut sent = 0;
        while sent < rest.len() {
            let mut contents = &rest[sent..rest.len().min(sent + size * self.max_segments)];
            let mut outcome = try_send(contents);
            if contents.len() > size && outcome.as_ref().is_err_and(may_be_offload_failure) {
                // Offload is at fault only if the same destination takes a single datagram.
                outcome = try_send(&contents[..size]);
                if outcome.is_ok() {
                    warn!("segmentation offload failed; carrying on without it");
                    self.max_segments = 1;
                    contents = &contents[..size];
                }
            }
            match outcome {
                Ok(()) => {}
                Err(error) if error.kind() == ErrorKind::WouldBlock => break,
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
fn may_be_offload_failure(error: &io::Error) -> bool {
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

    /// Says to send datagrams of two bytes to `theirs`.
    #[cfg(target_os = "linux")]
    fn batch_for(theirs: &UdpSocket) -> Transmit {
        let mut node =
            Node::new(Config::default(), Identity::from_secret([1; 32]), [1; 32], Instant::ZERO);
        node.join(Instant::ZERO, ChannelSpec::new("a", "b").portal(theirs.local_addr().unwrap()))
            .unwrap();
        let mut transmit = node.poll_transmit(Instant::ZERO, 1, &mut Vec::new()).unwrap();
        transmit.segment_size = 2;
        transmit
    }

    #[cfg(target_os = "linux")]
    #[test]
    fn a_destination_that_the_system_refuses_leaves_offload_on() {
        let (mut udp, theirs) = pair(0, || ErrorKind::Other.into());
        let mut transmit = batch_for(&theirs);
        // Linux answers port 0 with `EINVAL`.
        transmit.route = Route::new((Ipv4Addr::LOCALHOST, 0).into());

        for datagrams in ["a", "aabbc"] {
            assert_eq!(udp.send(&transmit, datagrams.as_bytes()), datagrams.len());
            assert!(udp.max_segments() > 1);
        }
    }

    #[cfg(target_os = "linux")]
    #[test]
    fn a_batch_that_fails_with_eio_is_sent_again_without_offload() {
        let (mut udp, theirs) = pair(1, || io::Error::from_raw_os_error(5));
        let transmit = batch_for(&theirs);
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
            if let Some((_, datagram)) = udp.receive()?.datagrams.next() {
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
