//! The DNS gateway's sockets. It has threads of its own, so it serves a node of either shell.

use std::{
    collections::BTreeMap,
    fmt,
    io::{self, ErrorKind, Read, Write},
    net::{IpAddr, Ipv4Addr, Ipv6Addr, Shutdown, SocketAddr, TcpListener, TcpStream, UdpSocket},
    sync::{
        Arc, Mutex, MutexGuard, PoisonError,
        atomic::{AtomicBool, AtomicU64, AtomicUsize, Ordering::Relaxed},
    },
    thread,
    time::{Duration, Instant},
};

use relaygrid_core::dns::{self, Question, SeedError, Step, Zone};

use super::ring::Ring;
use crate::io::{clock::wall_time, setup};

/// Queries that are being resolved at one time, for each of UDP and TCP. Each has a thread.
const AT_ONCE: usize = 128;
/// So many of those may be of one TCP connection. It waits with any more.
const AT_ONCE_PER_CONNECTION: usize = 16;
/// One more closes the connection that has been idle longest.
const MAX_CONNECTIONS: usize = 128;
/// Resolvers give up after about 5 s, so by then a query is answered with what is known.
const ANSWER_WITHIN: Duration = Duration::from_secs(3);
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
    resolving_for_udp: AtomicUsize,
    resolving_for_tcp: AtomicUsize,
    /// By the order in which they came.
    connections: Mutex<BTreeMap<u64, Arc<Connection>>>,
    dropped: AtomicU64,
    is_stopped: AtomicBool,
}

struct Connection {
    stream: TcpStream,
    /// Held while a reply is written, so that two do not mingle.
    writing: Mutex<()>,
    last_query: Mutex<Instant>,
    resolving: AtomicUsize,
}

impl Connection {
    fn reply(&self, reply: &[u8]) {
        let framed = [&(reply.len() as u16).to_be_bytes()[..], reply].concat();
        let _writing = lock(&self.writing);
        if (&self.stream).write_all(&framed).is_err() {
            self.close();
        }
    }

    /// Wakes the thread that is reading it, too. It fails only if the connection has ended already.
    fn close(&self) {
        _ = self.stream.shutdown(Shutdown::Both);
    }
}

fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

/// Counts one more, unless there are `most` already.
fn try_count(count: &AtomicUsize, most: usize) -> bool {
    count.fetch_update(Relaxed, Relaxed, |now| (now < most).then_some(now + 1)).is_ok()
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
        let (tcp, udp) = bound.map_err(|error| setup::explain(addr, error))?;
        udp.set_read_timeout(Some(GLANCE))?;
        let gateway = Self(Arc::new(Service {
            ring,
            zone,
            addr: udp.local_addr()?,
            udp,
            resolving_for_udp: AtomicUsize::new(0),
            resolving_for_tcp: AtomicUsize::new(0),
            connections: Mutex::default(),
            dropped: AtomicU64::new(0),
            is_stopped: AtomicBool::new(false),
        }));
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
    fn resolve(&self, question: Question) -> Vec<u8> {
        let found = self.ring.resolve_within(question.name(), dns::MAX_INSTANCES, ANSWER_WITHIN);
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
                Step::Resolve(question) => self.resolve_for_udp(*question, client),
            }
        }
    }

    fn resolve_for_udp(self: &Arc<Self>, question: Question, client: SocketAddr) {
        if !try_count(&self.resolving_for_udp, AT_ONCE) {
            self.dropped.fetch_add(1, Relaxed);
            return;
        }
        let service = self.clone();
        let answer = move || {
            _ = service.udp.send_to(&service.resolve(question), client);
            service.resolving_for_udp.fetch_sub(1, Relaxed);
        };
        if thread::Builder::new().spawn(answer).is_err() {
            self.resolving_for_udp.fetch_sub(1, Relaxed);
            self.dropped.fetch_add(1, Relaxed);
        }
    }

    fn serve_tcp(self: Arc<Self>, listener: &TcpListener) {
        let streams = listener.incoming().take_while(|_| !self.is_stopped.load(Relaxed));
        for (number, stream) in (0..).zip(streams) {
            let Ok(stream) = stream else {
                // Out of descriptors, most likely, until a connection ends.
                thread::sleep(GLANCE);
                continue;
            };
            let (service, connection) = (self.clone(), self.admit(number, stream));
            let converse = move || {
                // However it ends, the client sees the connection close.
                _ = service.converse(&connection);
                lock(&service.connections).remove(&number);
            };
            if thread::Builder::new().spawn(converse).is_err() {
                lock(&self.connections).remove(&number);
                self.dropped.fetch_add(1, Relaxed);
            }
        }
    }

    fn admit(&self, number: u64, stream: TcpStream) -> Arc<Connection> {
        let mut connections = lock(&self.connections);
        if connections.len() >= MAX_CONNECTIONS {
            let idlest = connections.iter().min_by_key(|(_, connection)| {
                (connection.resolving.load(Relaxed) > 0, *lock(&connection.last_query))
            });
            if let Some((&idlest, connection)) = idlest {
                connection.close();
                connections.remove(&idlest);
            }
        }
        let connection = Arc::new(Connection {
            stream,
            writing: Mutex::new(()),
            last_query: Mutex::new(Instant::now()),
            resolving: AtomicUsize::new(0),
        });
        connections.insert(number, connection.clone());
        connection
    }

    /// Answers each query as soon as it can be, in whatever order that is (RFC 7766, section 6.2.1.1).
    fn converse(&self, connection: &Connection) -> io::Result<()> {
        connection.stream.set_write_timeout(Some(TCP_PATIENCE))?;
        thread::scope(|scope| {
            while !self.is_stopped.load(Relaxed) {
                let query = read_query(&connection.stream)?;
                *lock(&connection.last_query) = Instant::now();
                let question = match self.zone.ask(&query, true) {
                    Step::Resolve(question) => question,
                    Step::Reply(reply) => {
                        connection.reply(&reply);
                        continue;
                    }
                    Step::Drop => {
                        self.dropped.fetch_add(1, Relaxed);
                        break;
                    }
                };
                let is_within_share =
                    connection.resolving.fetch_add(1, Relaxed) < AT_ONCE_PER_CONNECTION;
                let answer = move || {
                    connection.reply(&self.resolve(*question));
                    connection.resolving.fetch_sub(1, Relaxed);
                };
                if !(is_within_share && try_count(&self.resolving_for_tcp, AT_ONCE)) {
                    answer();
                    continue;
                }
                let spawned = thread::Builder::new().spawn_scoped(scope, move || {
                    answer();
                    self.resolving_for_tcp.fetch_sub(1, Relaxed);
                });
                spawned.inspect_err(|_| _ = self.resolving_for_tcp.fetch_sub(1, Relaxed))?;
            }
            Ok(())
        })
    }
}

fn read_query(stream: &TcpStream) -> io::Result<Vec<u8>> {
    let (deadline, mut len) = (Instant::now() + TCP_PATIENCE, [0; 2]);
    read_by(deadline, stream, &mut len)?;
    let mut query = vec![0; usize::from(u16::from_be_bytes(len)).min(dns::MAX_QUERY + 1)];
    read_by(deadline, stream, &mut query)?;
    Ok(query)
}

/// `read_exact`, which a client cannot draw out by sending a byte at a time.
fn read_by(deadline: Instant, mut stream: &TcpStream, mut buffer: &mut [u8]) -> io::Result<()> {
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
