//! Hosts that each run an application, and what each has been told.

use std::{collections::BTreeMap, net::SocketAddr, time::Duration};

use rand::{RngExt, SeedableRng};
use rand_chacha::ChaCha8Rng;
use relaygrid_sim::{apps::*, *};

use crate::net::*;

pub struct Player<A: App> {
    pub app: A,
    pub told: Vec<A::Event>,
}

pub struct Cast<A: App> {
    pub sim: Sim,
    pub players: BTreeMap<Host, Player<A>>,
    pub portal: SocketAddr,
    /// The time between two turns of the applications.
    pub step: Duration,
    identities: u16,
}

impl<A: App> Cast<A> {
    pub fn new(seed: u64, network: Network) -> Self {
        let mut sim = logged(seed, network);
        let portal = sim.add_host();
        Self {
            portal: sim.addr(portal),
            sim,
            players: BTreeMap::new(),
            step: millis(20),
            identities: 0,
        }
    }

    pub fn spec(&self) -> ChannelSpec {
        lobby().portal(self.portal)
    }

    /// Hosts have the keys of [`identity`], in order.
    pub fn add_host(&mut self) -> Host {
        self.identities += 1;
        self.sim.add_host_with(identity(self.identities), Config::default())
    }

    pub fn add(&mut self, make: impl FnOnce(&mut dyn Access) -> A) -> Host {
        let host = self.add_host();
        self.start(host, make);
        host
    }

    pub fn start(&mut self, host: Host, make: impl FnOnce(&mut dyn Access) -> A) {
        let app = make(&mut self.sim.access(host));
        self.players.insert(host, Player { app, told: Vec::new() });
    }

    pub fn call<T>(&mut self, host: Host, call: impl FnOnce(&mut A, &mut dyn Access) -> T) -> T {
        call(&mut self.players.get_mut(&host).unwrap().app, &mut self.sim.access(host))
    }

    pub fn crash(&mut self, host: Host) -> A {
        self.sim.crash(host);
        self.players.remove(&host).unwrap().app
    }

    pub fn id(&self, host: Host) -> PeerId {
        self.sim.node(host).peer_id()
    }

    pub fn told(&self, host: Host) -> &[A::Event] {
        &self.players[&host].told
    }

    pub fn run_for(&mut self, duration: Duration) {
        let end = self.sim.now() + duration;
        while self.sim.now() < end {
            self.sim.run_for(self.step);
            for (&host, Player { app, told }) in &mut self.players {
                let own = |output| if let Output::App(event) = output { Some(event) } else { None };
                told.extend(self.sim.drive(host, app).into_iter().filter_map(own));
            }
        }
    }

    /// Has a bare member repeat what it hears for `duration`, cut short, lengthened and with bytes changed.
    pub fn garble(&mut self, vandal: Host, duration: Duration) -> usize {
        let (mut rng, end, mut count) =
            (ChaCha8Rng::seed_from_u64(1), self.sim.now() + duration, 0);
        while self.sim.now() < end {
            self.run_for(self.step);
            for (channel, event) in self.sim.take_events(vandal) {
                let (payload, to) = match event {
                    Event::Message(it) => (it.payload, None),
                    Event::Direct(it) => (it.payload, Some(it.from)),
                    _ => continue,
                };
                for _ in 0..if count < 4000 { 40 } else { 0 } {
                    let mut bytes = payload[..payload.len().min(600)].to_vec();
                    let at = rng.random_range(3..bytes.len());
                    match rng.random_range(0..4) {
                        0 => bytes.truncate(at),
                        1 => _ = bytes.splice(at..at, [0xff; 9].into_iter().chain([1])),
                        2 => bytes[3] = rng.random_range(0..10),
                        _ => bytes[at] = rng.random(),
                    }
                    let to = to.or(self.sim.node(vandal).neighbours(channel).first().copied());
                    to.into_iter()
                        .for_each(|to| _ = self.sim.send_to(vandal, channel, to, bytes.clone()));
                    count += usize::from(self.sim.publish(vandal, channel, bytes).is_ok());
                }
            }
        }
        count
    }

    /// Returns how long it took.
    #[track_caller]
    pub fn wait(&mut self, what: &str, condition: impl Fn(&Self) -> bool) -> Duration {
        let started = self.sim.now();
        while !condition(self) {
            assert!(self.sim.now() < started + secs(300), "waited in vain for {what}");
            self.run_for(self.step);
        }
        self.sim.now() - started
    }

    #[track_caller]
    pub fn wait_for_one_graph(&mut self, channel: ChannelId) {
        self.wait("one graph", |cast| {
            let is_in =
                |&host| cast.sim.node(host).status(channel).is_none_or(Status::is_connected);
            cast.players.keys().all(is_in) && cast.sim.graph(channel).islands() == 1
        });
    }
}
