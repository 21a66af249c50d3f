//! The DNS gateway's sockets. It has threads of its own, so it serves a node of either shell.

use std::{
    collections::BTreeMap,
    fmt,
    io::{self, ErrorKind, Read, Write},
    net::{Ipv4Addr, Ipv6Addr, Shutdown, SocketAddr, TcpListener, TcpStream, UdpSocket},
    sync::{
        Arc, Mutex,
        atomic::{AtomicBool, AtomicU64, AtomicUsize, Ordering::Relaxed},
    },
    thread,
    time::{Duration, Instant},
};

use relaygrid_core::dns::{self, Question, Step, Zone};
use tracing::debug;

use super::{ring::Ring, shared::lock};
use crate::io::{clock::wall_time, setup};

/// Queries that are being resolved at one time, for each of UDP and TCP. Each has a thread.
const MAX_RESOLVING: usize = 128;
/// So many of those may be of one TCP connection. Its further queries wait their turn.
const MAX_RESOLVING_PER_CONNECTION: usize = 16;
/// One more TCP connection closes the one that has been idle longest.
const MAX_CONNECTIONS: usize = 128;
/// Resolvers give up after about 5 s, so by then a query is answered with what is known.
const ANSWER_WITHIN: Duration = Duration::from_secs(3);
/// How long a TCP client has to send a whole query, or to take its answer.
const TCP_TIMEOUT: Duration = Duration::from_secs(10);
/// How soon the threads notice that the gateway has been dropped.
const STOP_CHECK_INTERVAL: Duration = Duration::from_millis(200);

/// How many more ports are tried, if any port will do.
const BIND_RETRIES: usize = 16;

/// Answers DNS queries for the ring's names, over UDP and TCP, until it is dropped.
pub struct DnsGateway(Arc<Service>);

/// What the gateway's threads share.
struct Service {
    ring: Ring,
    zone: Zone,
    udp: UdpSocket,
    addr: SocketAddr,
    resolving_for_udp: AtomicUsize,
    resolving_for_tcp: AtomicUsize,
    /// The TCP connections, by the order in which they came.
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

    /// Also wakes the thread that is reading the connection.
    fn close(&self) {
        if let Err(error) = self.stream.shutdown(Shutdown::Both) {
            debug!(%error, "a DNS connection had ended already");
        }
    }
}

/// Counts one more, unless there are `most` already.
fn try_increment(count: &AtomicUsize, most: usize) -> bool {
    let increment = |count| if count < most { Some(count + 1) } else { None };
    count.fetch_update(Relaxed, Relaxed, increment).is_ok()
}

/// Binds UDP and TCP to the same port.
fn bind_both(addr: SocketAddr) -> io::Result<(TcpListener, UdpSocket)> {
    let udp = UdpSocket::bind(addr)?;
    let tcp = TcpListener::bind(udp.local_addr()?)?;
    Ok((tcp, udp))
}

impl DnsGateway {
    /// Listens on `addr`, where port 0 picks one, and serves `zone` from `ring`.
    pub fn bind(ring: Ring, addr: SocketAddr, zone: Zone) -> io::Result<Self> {
        // A port that is free for UDP may be taken for TCP.
        let retries = if addr.port() == 0 { BIND_RETRIES } else { 0 };
        let mut bound = bind_both(addr);
        for _ in 0..retries {
            if bound.is_ok() {
                break;
            }
            bound = bind_both(addr);
        }
        let (tcp, udp) = bound.map_err(|error| setup::explain(addr, error))?;
        udp.set_read_timeout(Some(STOP_CHECK_INTERVAL))?;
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
        let for_udp = gateway.0.clone();
        let for_tcp = gateway.0.clone();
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
        // The TCP thread is blocked in `accept`, and only a connection wakes it.
        let mut addr = self.0.addr;
        if addr.ip().is_unspecified() {
            addr.set_ip(if addr.is_ipv4() {
                Ipv4Addr::LOCALHOST.into()
            } else {
                Ipv6Addr::LOCALHOST.into()
            });
        }
        let _ = TcpStream::connect_timeout(&addr, STOP_CHECK_INTERVAL);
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
        let instances = match &found {
            Ok(resolution) => Ok(&resolution.instances[..]),
            Err(error) => Err(*error),
        };
        question.answer(instances, wall_time())
    }

    fn count_dropped(&self, reason: &'static str) {
        debug!(reason, "dropped a DNS query");
        self.dropped.fetch_add(1, Relaxed);
    }

    /// A reply that cannot be sent is as good as lost, and the client asks again.
    fn reply_by_udp(&self, reply: &[u8], client: SocketAddr) {
        if let Err(error) = self.udp.send_to(reply, client) {
            debug!(%error, %client, "a DNS reply was not sent");
        }
    }

    fn serve_udp(self: Arc<Self>) {
        let mut buffer = [0; dns::MAX_QUERY + 1];
        while !self.is_stopped.load(Relaxed) {
            let Ok((len, client)) = self.udp.recv_from(&mut buffer) else { continue };
            match self.zone.ask(&buffer[..len], false) {
                Step::Drop => self.count_dropped("junk or too large"),
                Step::Reply(reply) => self.reply_by_udp(&reply, client),
                Step::Resolve(question) => self.resolve_for_udp(*question, client),
            }
        }
    }

    fn resolve_for_udp(self: &Arc<Self>, question: Question, client: SocketAddr) {
        if !try_increment(&self.resolving_for_udp, MAX_RESOLVING) {
            self.count_dropped("too many are being resolved");
            return;
        }
        let service = self.clone();
        let answer = move || {
            service.reply_by_udp(&service.resolve(question), client);
            service.resolving_for_udp.fetch_sub(1, Relaxed);
        };
        if thread::Builder::new().spawn(answer).is_err() {
            self.resolving_for_udp.fetch_sub(1, Relaxed);
            self.count_dropped("no thread for the query");
        }
    }

    fn serve_tcp(self: Arc<Self>, listener: &TcpListener) {
        let streams = listener.incoming().take_while(|_| !self.is_stopped.load(Relaxed));
        for (number, stream) in (0..).zip(streams) {
            let Ok(stream) = stream else {
                // Out of descriptors, most likely, until a connection ends.
                thread::sleep(STOP_CHECK_INTERVAL);
                continue;
            };
            let service = self.clone();
            let connection = self.admit(number, stream);
            let serve_connection = move || {
                // However it ends, the client sees the connection close.
                if let Err(error) = service.serve_connection(&connection) {
                    debug!(%error, number, "a DNS connection ended");
                }
                lock(&service.connections).remove(&number);
            };
            if thread::Builder::new().spawn(serve_connection).is_err() {
                lock(&self.connections).remove(&number);
                self.count_dropped("no thread for the connection");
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
                debug!(number = idlest, "closing the idlest DNS connection to make room");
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
    fn serve_connection(&self, connection: &Connection) -> io::Result<()> {
        connection.stream.set_write_timeout(Some(TCP_TIMEOUT))?;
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
                        self.count_dropped("junk or too large");
                        break;
                    }
                };
                let is_within_share =
                    connection.resolving.fetch_add(1, Relaxed) < MAX_RESOLVING_PER_CONNECTION;
                let answer = move || {
                    connection.reply(&self.resolve(*question));
                    connection.resolving.fetch_sub(1, Relaxed);
                };
                if !(is_within_share && try_increment(&self.resolving_for_tcp, MAX_RESOLVING)) {
                    // Resolving on this thread holds back the connection's further queries.
                    answer();
                    continue;
                }
                let spawned = thread::Builder::new().spawn_scoped(scope, move || {
                    answer();
                    self.resolving_for_tcp.fetch_sub(1, Relaxed);
                });
                if let Err(error) = spawned {
                    self.resolving_for_tcp.fetch_sub(1, Relaxed);
                    return Err(error);
                }
            }
            Ok(())
        })
    }
}

fn read_query(stream: &TcpStream) -> io::Result<Vec<u8>> {
    let deadline = Instant::now() + TCP_TIMEOUT;
    let mut len = [0; 2];
    read_by(deadline, stream, &mut len)?;
    let mut query = vec![0; usize::from(u16::from_be_bytes(len)).min(dns::MAX_QUERY + 1)];
    read_by(deadline, stream, &mut query)?;
    Ok(query)
}

/// `read_exact`, which a client cannot draw out by sending a byte at a time.
fn read_by(deadline: Instant, mut stream: &TcpStream, mut buffer: &mut [u8]) -> io::Result<()> {
    while !buffer.is_empty() {
        let time_left =
            deadline.checked_duration_since(Instant::now()).ok_or(ErrorKind::TimedOut)?;
        stream.set_read_timeout(Some(time_left))?;
        match stream.read(buffer)? {
            0 => return Err(ErrorKind::UnexpectedEof.into()),
            len => buffer = &mut buffer[len..],
        }
    }
    Ok(())
}
