//! `relaygrid demo`: real nodes on loopback, with every delivery checked.

use std::{
    collections::HashMap,
    net::{Ipv4Addr, SocketAddr},
    sync::mpsc,
    time::{Duration, Instant},
};

use anyhow::{Context, Result, bail, ensure};
use relaygrid_tokio::{
    Channel, ChannelSpec, Config, Contact, Event, Events, Gap, Message, Node, PeerId, Setup,
    Status, directory::Directory,
};

use crate::support::{
    output,
    runtime::{Runtimes, Shell},
    web,
};

const TIME_LIMIT: Duration = Duration::from_secs(25);
const MESSAGES: u64 = 1000;
const SENDERS: usize = 4;
/// How long a watcher has to see the channel whole, and to see it notice a crash and mend.
const PAUSES: [Duration; 2] = [Duration::from_secs(5), Duration::from_secs(18)];

#[derive(clap::Args)]
pub struct Args {
    /// How many peers take part
    #[arg(long, value_name = "N", default_value_t = 12, value_parser = clap::value_parser!(u16).range(2..=200))]
    peers: u16,
    /// Keep running behind a web page here, with members crashing and joining. A port alone is one of loopback
    #[arg(long, value_name = "ADDR", value_parser = web::parse_addr)]
    http: Option<SocketAddr>,
}

struct Peer {
    /// Dropped first, which on tokio ends the node with no goodbye.
    _runtimes: Runtimes,
    node: Node,
    channel: Channel,
    events: Events,
    /// The last number delivered from each origin.
    heard: HashMap<PeerId, u64>,
}

struct Demo {
    peers: Vec<Peer>,
    spec: ChannelSpec,
    started: usize,
    deadline: Instant,
    /// How many messages each origin has published.
    published: HashMap<PeerId, u64>,
}

pub fn run(args: Args) -> Result<()> {
    let (peers, started, published) = Default::default();
    let spec = ChannelSpec::new("relaygrid", "demo");
    let mut demo = Demo { peers, spec, started, deadline: Instant::now() + TIME_LIMIT, published };
    let mut runtimes = Runtimes::default();
    let page = args.http.map(|addr| demo.open_page(&mut runtimes, addr)).transpose()?;
    let count = args.peers;

    output::data(format_args!(
        "{count} peers join through one portal, on tokio and on mio by turns"
    ))?;
    for _ in 0..count {
        demo.add_peer()?;
    }
    demo.await_connection()?;
    for Peer { node, channel, .. } in demo.peers.iter().take(12) {
        let neighbours: Vec<_> =
            channel.neighbours().iter().map(|peer| format!("{peer:.4}")).collect();
        let (id, addr) = (node.peer_id(), node.local_addr());
        output::data(format_args!("  {id:.4} at {addr} talks to {}", neighbours.join(" ")))?;
    }
    demo.broadcast()?;

    output::data("A newcomer joins, and the portal leaves")?;
    demo.add_peer()?;
    demo.await_connection()?;
    demo.peers.remove(0).node.close_blocking()?;
    demo.broadcast()?;

    if let Some((url, signals)) = page {
        output::data(format_args!("Watch it heal at {url}, and stop it with Ctrl-C"))?;
        demo.churn(&signals)?;
    }
    for peer in &demo.peers {
        peer.node.close_blocking()?;
    }
    output::data("Every peer got every message once and in order, signed and encrypted")
}

fn loopback() -> Setup {
    Setup::default().listen((Ipv4Addr::LOCALHOST, 0).into())
}

fn text(origin: PeerId, seq: u64) -> String {
    format!("message {seq} from {origin:.4}")
}

impl Demo {
    /// Starts a directory, and returns the channel's page and the signals that will end the demo.
    fn open_page(
        &mut self,
        runtimes: &mut Runtimes,
        addr: SocketAddr,
    ) -> Result<(String, mpsc::Receiver<()>)> {
        let (tell, signals) = mpsc::channel();
        ctrlc::set_handler(move || _ = tell.send(()))?;
        let node = runtimes.spawn(Shell::Tokio, loopback().config(Config::directory()))?;
        node.serve_directory(Directory::default());
        let contact = Contact::new(node.peer_id(), node.local_addr());
        self.spec = self.spec.clone().directory(contact);
        let addr = web::serve(addr, node, contact.to_string())?;
        Ok((format!("http://{addr}/channels/{}", self.spec.id()), signals))
    }

    /// Replaces the oldest peers again and again, until a signal comes.
    fn churn(&mut self, signals: &mpsc::Receiver<()>) -> Result<()> {
        let count = self.peers.len().div_ceil(4);
        while signals.recv_timeout(PAUSES[0]).is_err() {
            self.deadline = Instant::now() + TIME_LIMIT;
            for _ in 0..count {
                self.add_peer()?;
            }
            self.await_connection()?;
            output::data(format_args!(
                "{count} join, and the {count} oldest go: those on tokio crash, and those on mio leave"
            ))?;
            for gone in self.peers.drain(..count) {
                self.published.remove(&gone.node.peer_id());
            }
            for peer in &mut self.peers {
                peer.heard.retain(|origin, _| self.published.contains_key(origin));
            }
            if signals.recv_timeout(PAUSES[1]).is_ok() {
                break;
            }
            self.deadline = Instant::now() + TIME_LIMIT;
            self.broadcast()?;
        }
        Ok(())
    }

    fn add_peer(&mut self) -> Result<()> {
        let (shell, mut runtimes) =
            ([Shell::Tokio, Shell::Mio][self.started % 2], Runtimes::default());
        self.started += 1;
        let node = runtimes.spawn(shell, loopback())?;
        let portal = self.peers.first().map(|portal| portal.node.local_addr());
        let (channel, events) = node.join(self.spec.clone().portals(portal))?;
        // All that was published has been handed on, so a newcomer is owed only what comes next.
        let mut peer =
            Peer { _runtimes: runtimes, node, channel, events, heard: self.published.clone() };
        // One at a time, they are quickest to find all their neighbours.
        let patience = Instant::now() + Duration::from_millis(40);
        while portal.is_some()
            && peer.channel.status() != Some(Status::FullyConnected)
            && peer.read(&self.published, patience)?
        {}
        self.peers.push(peer);
        Ok(())
    }

    fn await_connection(&mut self) -> Result<()> {
        let patience = Instant::now() + Duration::from_secs(2);
        for peer in &mut self.peers {
            // A hole or two does no harm, so the rest of the neighbours get only a moment.
            while peer.channel.status() != Some(Status::FullyConnected)
                && peer.read(&self.published, patience)?
            {}
            while !peer.channel.status().is_some_and(Status::is_connected) {
                ensure!(
                    peer.read(&self.published, self.deadline)?,
                    "a peer did not get into the channel in time"
                );
            }
        }
        Ok(())
    }

    fn broadcast(&mut self) -> Result<()> {
        let (started, senders) = (Instant::now(), SENDERS.min(self.peers.len()));
        for peer in self.peers.iter().rev().take(senders) {
            let origin = peer.node.peer_id();
            let seq = self.published.entry(origin).or_default();
            for _ in 0..MESSAGES {
                *seq += 1;
                peer.channel.try_publish(text(origin, *seq))?;
            }
        }
        for peer in &mut self.peers {
            let me = peer.node.peer_id();
            while self
                .published
                .iter()
                .any(|(origin, last)| *origin != me && peer.heard.get(origin) != Some(last))
            {
                ensure!(
                    peer.read(&self.published, self.deadline)?,
                    "{me:.4} did not get every message in time"
                );
            }
        }
        let deliveries = MESSAGES as usize * senders * (self.peers.len() - 1);
        let took = started.elapsed().as_millis();
        for peer in &mut self.peers {
            while peer.channel.pending() != Some(0) {
                ensure!(
                    peer.read(&self.published, self.deadline)?,
                    "a sender's messages were not confirmed in time"
                );
            }
        }
        output::data(format_args!(
            "{senders} of them send {MESSAGES} messages each: {deliveries} deliveries in {took} ms"
        ))
    }
}

impl Peer {
    /// Checks one event. Returns false if none comes by `deadline`.
    fn read(&mut self, senders: &HashMap<PeerId, u64>, deadline: Instant) -> Result<bool> {
        match self.events.recv_timeout(deadline.saturating_duration_since(Instant::now())) {
            // The page invites others in, and what they say is not the demo's to check.
            Ok(Event::Message(Message { origin, .. }) | Event::Gap(Gap { origin, .. }))
                if !senders.contains_key(&origin) => {}
            Ok(Event::Message(message)) => {
                let last = self.heard.entry(message.origin).or_default();
                *last += 1;
                let is_next =
                    message.seq == *last && message.payload == text(message.origin, *last);
                ensure!(is_next, "message {} was delivered where {last} was due", message.seq);
            }
            Ok(Event::Gap(gap)) => bail!("messages {} to {} were lost", gap.first, gap.last),
            Ok(_) => {}
            Err(std::sync::mpsc::RecvTimeoutError::Timeout) => return Ok(false),
            Err(error) => self.node.close_blocking().context(error)?,
        }
        Ok(true)
    }
}
