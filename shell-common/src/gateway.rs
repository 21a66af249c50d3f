//! The DNS gateway's sockets. It has threads of its own, so it serves a node of either shell.

use std::{
    fmt,
    io::{self, ErrorKind, Read, Write},
    net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr, TcpListener, TcpStream, UdpSocket},
    sync::{
        Arc,
        atomic::{AtomicBool, AtomicU64, AtomicUsize, Ordering::Relaxed},
    },
    thread,
    time::{Duration, Instant},
};

use relaygrid_core::dns::{self, Question, SeedError, Step, Zone};

use crate::{api::Ring, clock::wall_time};

/// Queries that are being resolved, and TCP connections, at one time. Each has a thread.
const AT_ONCE: usize = 128;
/// How long a TCP client has to send a whole query, or to take its answer.
const TCP_PATIENCE: Duration = Duration::from_secs(10);
/// How soon the threads notice that the gateway has been dropped.
const GLANCE: Duration = Duration::from_millis(200);

/// Answers DNS queries for the ring's names, over UDP and TCP, until it is dropped.
pub struct DnsGateway(Arc<Service>);

struct Service {
    ring: Ring,
    zone: Zone,
    udp: UdpSocket,
    addr: SocketAddr,
    /// Threads at work for UDP, and for TCP.
    busy: [AtomicUsize; 2],
    dropped: AtomicU64,
    is_stopped: AtomicBool,
}

impl DnsGateway {
    /// Listens on `addr`, where port 0 picks one, and serves `zone` from `ring`.
    pub fn bind(ring: Ring, addr: SocketAddr, zone: Zone) -> io::Result<Self> {
        let both = || {
            UdpSocket::bind(addr).and_then(|udp| Ok((TcpListener::bind(udp.local_addr()?)?, udp)))
        };
        // A port that is free for UDP may be taken for TCP.
        let bound = (0..if addr.port() == 0 { 16 } else { 0 })
            .fold(both(), |bound, _| bound.or_else(|_| both()));
        let (tcp, udp) = bound.map_err(|error| crate::setup::explain(addr, error))?;
        udp.set_read_timeout(Some(GLANCE))?;
        let (addr, (busy, dropped, is_stopped)) = (udp.local_addr()?, Default::default());
        let gateway = Self(Arc::new(Service { ring, zone, udp, addr, busy, dropped, is_stopped }));
        let (for_udp, for_tcp) = (gateway.0.clone(), gateway.0.clone());
        thread::Builder::new().name("relaygrid-dns".into()).spawn(move || for_udp.serve_udp())?;
        thread::Builder::new()
            .name("relaygrid-dns".into())
            .spawn(move || for_tcp.serve_tcp(&tcp))?;
        Ok(gateway)
    }

    /// The address that it listens on.
    pub fn local_addr(&self) -> SocketAddr {
        self.0.addr
    }

    /// How many queries it has dropped, because they were junk, too large or too many.
    pub fn dropped(&self) -> u64 {
        self.0.dropped.load(Relaxed)
    }
}

impl Drop for DnsGateway {
    fn drop(&mut self) {
        self.0.is_stopped.store(true, Relaxed);
        // Only a connection ends a wait for one.
        let mut addr = self.0.addr;
        if addr.ip().is_unspecified() {
            addr.set_ip(if addr.is_ipv4() {
                Ipv4Addr::LOCALHOST.into()
            } else {
                Ipv6Addr::LOCALHOST.into()
            });
        }
        let _ = TcpStream::connect_timeout(&addr, GLANCE);
    }
}

impl fmt::Debug for DnsGateway {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("DnsGateway").field(&self.0.addr).finish()
    }
}

impl Service {
    /// Does `work` on a thread of its own, unless too many of its kind are at work.
    fn delegate(self: &Arc<Self>, kind: usize, work: impl FnOnce(&Self) + Send + 'static) {
        let service = self.clone();
        let run = move || {
            work(&service);
            service.busy[kind].fetch_sub(1, Relaxed);
        };
        if self.busy[kind].fetch_add(1, Relaxed) >= AT_ONCE
            || thread::Builder::new().spawn(run).is_err()
        {
            self.busy[kind].fetch_sub(1, Relaxed);
            self.dropped.fetch_add(1, Relaxed);
        }
    }

    fn resolve(&self, question: Question) -> Vec<u8> {
        let found = match question.name() {
            Some(name) => self.ring.resolve_blocking(name, dns::MAX_INSTANCES),
            None => self.ring.resolve_any_blocking(),
        };
        question
            .answer(found.as_ref().map(|it| &it.instances[..]).map_err(|error| *error), wall_time())
    }

    fn serve_udp(self: Arc<Self>) {
        let mut buffer = [0; dns::MAX_QUERY + 1];
        while !self.is_stopped.load(Relaxed) {
            let Ok((len, client)) = self.udp.recv_from(&mut buffer) else { continue };
            // A reply that cannot be sent is as good as lost, and the client asks again.
            match self.zone.ask(&buffer[..len], false) {
                Step::Drop => _ = self.dropped.fetch_add(1, Relaxed),
                Step::Reply(reply) => _ = self.udp.send_to(&reply, client),
                Step::Resolve(question) => {
                    self.delegate(0, move |it| _ = it.udp.send_to(&it.resolve(*question), client))
                }
            }
        }
    }

    fn serve_tcp(self: Arc<Self>, listener: &TcpListener) {
        for stream in listener.incoming().take_while(|_| !self.is_stopped.load(Relaxed)) {
            match stream {
                Ok(stream) => self.delegate(1, move |it| _ = it.converse(stream)),
                // Out of descriptors, most likely, until a connection ends.
                Err(_) => thread::sleep(GLANCE),
            }
        }
    }

    fn converse(&self, mut stream: TcpStream) -> io::Result<()> {
        stream.set_write_timeout(Some(TCP_PATIENCE))?;
        while !self.is_stopped.load(Relaxed) {
            let (deadline, mut len) = (Instant::now() + TCP_PATIENCE, [0; 2]);
            read_by(deadline, &mut stream, &mut len)?;
            let mut query = vec![0; usize::from(u16::from_be_bytes(len)).min(dns::MAX_QUERY + 1)];
            read_by(deadline, &mut stream, &mut query)?;
            let reply = match self.zone.ask(&query, true) {
                Step::Reply(reply) => reply,
                Step::Resolve(question) => self.resolve(*question),
                Step::Drop => {
                    self.dropped.fetch_add(1, Relaxed);
                    break;
                }
            };
            stream.write_all(&[&(reply.len() as u16).to_be_bytes()[..], &reply].concat())?;
        }
        Ok(())
    }
}

/// `read_exact`, which a client cannot draw out by sending a byte at a time.
fn read_by(deadline: Instant, stream: &mut TcpStream, mut buffer: &mut [u8]) -> io::Result<()> {
    while !buffer.is_empty() {
        stream.set_read_timeout(Some(
            deadline.checked_duration_since(Instant::now()).ok_or(ErrorKind::TimedOut)?,
        ))?;
        match stream.read(buffer)? {
            0 => return Err(ErrorKind::UnexpectedEof.into()),
            len => buffer = &mut buffer[len..],
        }
    }
    Ok(())
}

/// Asks a gateway, or a resolver in front of one, for a node of the ring under `suffix`, to use as
/// a portal. It blocks, and gives up after six seconds of silence.
pub fn dns_seeds(server: SocketAddr, suffix: &str) -> io::Result<Vec<SocketAddr>> {
    let any: IpAddr =
        if server.is_ipv4() { Ipv4Addr::UNSPECIFIED.into() } else { Ipv6Addr::UNSPECIFIED.into() };
    let (socket, mut buffer) = (UdpSocket::bind((any, 0))?, [0; dns::MAX_QUERY]);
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
