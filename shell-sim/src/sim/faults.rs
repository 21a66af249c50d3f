//! What can be made to go wrong.

use std::{collections::HashMap, net::SocketAddr, time::Duration};

use rand::RngExt;
use rand::SeedableRng;
use relaygrid_core::{ChannelId, Node};
use tracing::debug;

use super::simulation::Sim;
use crate::{
    cheat::Cheat,
    cheater::Cheater,
    clock::Clock,
    datagram::Datagram,
    download::{Download, Tcp},
    host::{Direction, Host},
    rng::Rng,
    topology::{Place, Router},
    transport::Transport,
};

impl Sim {
    /// Cuts these hosts off from all others. Cuts add up.
    pub fn partition(&mut self, hosts: &[Host]) {
        debug!(?hosts, "partitioned");
        // Each side that these hosts are on is split in two.
        let mut new_sides = HashMap::new();
        for host in hosts {
            let side = &mut self.machines[host.0].side;
            *side = *new_sides.entry(*side).or_insert_with(|| {
                self.last_side += 1;
                self.last_side
            });
        }
    }

    /// Drops what one host sends to another, and not the reverse.
    pub fn block(&mut self, from: Host, to: Host) {
        debug!(?from, ?to, "blocked");
        self.transport.blocked.insert(Direction { from, to });
    }

    /// Undoes every partition and block.
    pub fn heal(&mut self) {
        debug!("lifted every partition and block");
        self.past_cuts.remember(self.now, &self.machines, &self.transport.blocked);
        for machine in &mut self.machines {
            machine.side = 0;
        }
        self.transport.blocked.clear();
    }

    /// Keeps a host's process from running. Its clock goes on, and its socket fills up.
    pub fn stall(&mut self, host: Host, duration: Duration) {
        debug!(?host, ?duration, "stalled");
        let until = self.now + duration;
        let machine = &mut self.machines[host.0];
        machine.stalled_until = machine.stalled_until.max(until);
        self.update_due(host);
    }

    /// Suspends a host, as a laptop does. Some systems' monotonic clocks run meanwhile, and some
    /// do not.
    pub fn sleep(&mut self, host: Host, duration: Duration, clock_runs: bool) {
        self.stall(host, duration);
        debug!(?host, ?duration, clock_runs, "asleep");
        let until = self.now + duration;
        let shown = self.clock(host);
        let machine = &mut self.machines[host.0];
        machine.asleep_until = machine.asleep_until.max(until);
        if !clock_runs {
            machine.clock = Clock { set_at: until, set_to: shown, ..machine.clock };
            self.correct_wall_clock(host);
        }
    }

    /// Sets a host's wall clock right. If the monotonic clock has stopped, the wall clock is right
    /// when that starts again.
    fn correct_wall_clock(&mut self, host: Host) {
        let stopped_for = self.machines[host.0].clock.set_at - self.now;
        self.set_wall_time(host, self.wall_time() + stopped_for);
    }

    /// Makes a host's monotonic clock jump ahead, and run at `rate` times the true speed from now on.
    ///
    /// # Panics
    ///
    /// If the rate is not from 0.1 to 10.
    pub fn skew(&mut self, host: Host, jump: Duration, rate: f64) {
        assert!((0.1..=10.0).contains(&rate), "a clock's rate is from 0.1 to 10, not {rate}");
        debug!(?host, ?jump, rate, "clock skewed");
        let clock = Clock { set_at: self.now, set_to: self.clock(host) + jump, rate };
        self.wake_machine(host).clock = clock;
        self.correct_wall_clock(host);
    }

    /// Stops a host without a word to anyone.
    pub fn crash(&mut self, host: Host) {
        debug!(?host, "crashed");
        self.forget_memberships(host);
        let machine = &mut self.machines[host.0];
        let config = machine.config.clone();
        let identity = machine.identity.clone();
        machine.node = Node::new(config, identity, self.rng.random(), machine.clock.read(self.now));
        machine.boot(self.now);
        machine.is_up = false;
    }

    /// Crashes a host and starts it again, with the same key and address and in no channel.
    pub fn restart(&mut self, host: Host) {
        self.crash(host);
        debug!(?host, "restarted");
        self.wake_machine(host).is_up = true;
        self.correct_wall_clock(host);
    }

    /// Gives a host a new address and port. Its node is told the address, and sends nothing for that.
    /// For a host behind a router, it is the router that moves.
    pub fn change_address(&mut self, host: Host) {
        self.machines[host.0].moved_at = self.now;
        if let Some(router) = self.machines[host.0].lan {
            return self.rebind_router(router, true);
        }
        let topology = &mut self.transport.topology;
        topology.release(None, self.machines[host.0].addr.ip());
        let ip = topology.assign(None, Place::Host(host));
        let addr = SocketAddr::new(ip, self.rng.random_range(49_152..=65_535));
        debug!(?host, %addr, "moved");
        self.wake_machine(host).addr = addr;
        self.machines[host.0].report_interfaces(self.now);
    }

    /// Moves a host's node to another port of its address.
    pub fn set_port(&mut self, host: Host, port: u16) {
        self.machines[host.0].addr.set_port(port);
    }

    /// Has a router forget its mappings and use other ports, at a new outside address if it `moves`.
    pub fn rebind_router(&mut self, router: Router, moves: bool) {
        debug!(?router, moves, "a router forgot its mappings");
        self.transport.topology.rebind(router, moves);
    }

    /// Stops or resumes the reading of events by a host's application.
    pub fn set_reading(&mut self, host: Host, reading: bool) {
        self.wake_machine(host).is_reading = reading;
    }

    /// Gives one host a line of its own speed, in bits a second each way, or the network's again.
    pub fn set_bandwidth(&mut self, host: Host, bits_per_sec: Option<u64>) {
        let machine = &mut self.machines[host.0];
        machine.uplink.bandwidth = bits_per_sec;
        machine.downlink.bandwidth = bits_per_sec;
    }

    /// Starts an endless TCP download that competes for the host's line, in place of any earlier one.
    pub fn start_download(&mut self, host: Host, tcp: Tcp, round_trip: Duration) {
        let mut download = Download::new(tcp, round_trip, Rng::from_rng(&mut self.rng));
        let machine = &mut self.machines[host.0];
        download.run(self.now, &mut machine.downlink, &self.transport.paths.network);
        machine.download = Some(download);
        self.update_due(host);
    }

    /// How many bytes the host's [download](Self::start_download) has received.
    pub fn downloaded(&self, host: Host) -> u64 {
        self.machines[host.0].download.as_ref().map_or(0, |download| download.bytes_received)
    }

    /// Delivers a datagram of the caller's making.
    pub fn inject(&mut self, mut datagram: Datagram) {
        let Transport { topology, paths, .. } = &mut self.transport;
        let Some(place) = topology.leave(self.now, None, &mut datagram.from, datagram.to) else {
            return;
        };
        let Some(host) = topology.enter(self.now, place, datagram.from, &mut datagram.to) else {
            return;
        };
        self.machines[host.0].receive(self.now, datagram, &paths.network);
        self.update_due(host);
    }

    /// Has a member misbehave from now on. The audit then leaves out what it is sent and what it says.
    pub fn corrupt(&mut self, host: Host, channel: ChannelId, cheat: Cheat) {
        self.ledger.on_corrupt(host, channel);
        debug!(?host, ?cheat, "began to cheat");
        let seed = self.rng.random();
        let identity = self.machines[host.0].identity.clone();
        let cheater = Cheater::new(self.clock(host), channel, cheat, identity, seed);
        for key in cheater.made_up_keys() {
            self.ledger.on_cheating_key(channel, key);
        }
        self.wake_machine(host).cheaters.push(cheater);
    }

    /// Leaves a member out of the audit, as for one that is evicted on purpose.
    pub fn disregard(&mut self, host: Host, channel: ChannelId) {
        self.ledger.on_corrupt(host, channel);
    }
}
