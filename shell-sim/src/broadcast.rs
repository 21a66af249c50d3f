//! A plain broadcast: peers join through one portal, and then a few of them send.

use std::time::Duration;

use relaygrid_core::{ChannelSpec, JoinError, Status};

use crate::{Audit, Host, Network, Sim};

const JOIN_INTERVAL: Duration = Duration::from_millis(10);
const MESSAGE_INTERVAL: Duration = Duration::from_millis(100);
/// Longer than a handover, or a broadcast and its prunes.
const SETTLING: Duration = Duration::from_secs(3);
/// How long the channel may take to form, and the last message to arrive.
const PATIENCE: Duration = Duration::from_secs(60);
const PAYLOAD_SIZE: usize = 64;

/// The plan of a plain broadcast.
#[derive(Clone, Debug)]
pub struct Broadcast {
    peers: usize,
    senders: usize,
    messages: usize,
    seed: u64,
    spec: ChannelSpec,
    network: Network,
}

/// How a [`Broadcast`] went.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Report {
    /// How many peers there were.
    pub peers: usize,
    /// How many of them had a neighbour when the sending began.
    pub connected: usize,
    /// How many had all their neighbours.
    pub fully_connected: usize,
    /// What became of the messages.
    pub audit: Audit,
    /// Deliveries, as a share of every message reaching every other peer.
    pub delivered_ratio: f64,
    /// Copies that crossed a link for each delivery, after each sender's first message.
    pub payload_copies_per_delivery: f64,
    /// Copies that crossed a link for each message, including the first.
    pub copies_per_broadcast: f64,
    /// The virtual time that the run took.
    pub duration: Duration,
    /// See [`Sim::trace_hash`].
    pub trace_hash: String,
}

impl Broadcast {
    /// `peers` join the channel 10 ms apart. Then ten send 20 messages each, 100 ms apart.
    pub fn new(peers: usize, spec: ChannelSpec) -> Self {
        Self { peers, senders: 10, messages: 20, seed: 1, spec, network: Network::default() }
    }

    /// How many peers send.
    pub fn senders(self, senders: usize) -> Self {
        Self { senders, ..self }
    }

    /// How many messages each sends.
    pub fn messages(self, messages: usize) -> Self {
        Self { messages, ..self }
    }

    /// The seed of the run (1).
    pub fn seed(self, seed: u64) -> Self {
        Self { seed, ..self }
    }

    /// The conditions of the run.
    pub fn network(self, network: Network) -> Self {
        Self { network, ..self }
    }

    /// Runs it.
    pub fn run(self) -> Result<Report, JoinError> {
        let mut sim = Sim::new(self.seed, self.network);
        sim.set_keeps_events(false);
        let (channel, started) = (self.spec.id(), sim.now());
        let mut hosts = Vec::<Host>::new();
        for _ in 0..self.peers {
            let (host, portal) = (sim.add_host(), hosts.first().map(|&first| sim.addr(first)));
            sim.join(host, self.spec.clone().portals(portal))?;
            sim.run_for(JOIN_INTERVAL);
            hosts.push(host);
        }
        let count = |sim: &Sim, test: fn(Status) -> bool| {
            hosts.iter().filter(|&&host| sim.node(host).status(channel).is_some_and(test)).count()
        };
        let is_full = |status| status == Status::FullyConnected;
        // The report says how far it got.
        let _ = sim.run_until(PATIENCE, |sim| count(sim, is_full) == self.peers);
        sim.run_for(SETTLING);
        let (connected, fully_connected) =
            (count(&sim, Status::is_connected), count(&sim, is_full));

        let senders = self.senders.min(self.peers);
        let round = |sim: &mut Sim| {
            for sender in 0..senders {
                let host = hosts[sender * self.peers / senders];
                while sim.publish(host, channel, vec![sender as u8; PAYLOAD_SIZE]).is_err() {
                    sim.run_for(MESSAGE_INTERVAL);
                }
            }
            sim.run_for(MESSAGE_INTERVAL);
        };
        let drain = |sim: &mut Sim| {
            for _ in 0..PATIENCE.as_secs() / SETTLING.as_secs() {
                sim.run_for(SETTLING);
                if sim.audit().missing == 0 {
                    break;
                }
            }
            let stats = hosts.iter().filter_map(|&host| sim.node(host).channel_stats(channel));
            (stats.map(|stats| stats.copies).sum::<u64>(), sim.audit().delivered)
        };
        (0..self.messages.min(1)).for_each(|_| round(&mut sim));
        let (first_copies, first_deliveries) = drain(&mut sim);
        (1..self.messages).for_each(|_| round(&mut sim));
        let (copies, deliveries) = drain(&mut sim);

        let broadcasts = (senders * self.messages) as u64;
        let ratio = |copies: u64, each: u64| copies as f64 / each.max(1) as f64;
        Ok(Report {
            peers: self.peers,
            connected,
            fully_connected,
            audit: sim.audit(),
            delivered_ratio: ratio(deliveries, broadcasts * (self.peers as u64).saturating_sub(1)),
            payload_copies_per_delivery: ratio(
                copies - first_copies,
                deliveries - first_deliveries,
            ),
            copies_per_broadcast: ratio(copies, broadcasts),
            duration: sim.now() - started,
            trace_hash: sim.trace_hash(),
        })
    }
}
