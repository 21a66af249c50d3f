//! What can be made to go wrong.

use std::{collections::HashMap, time::Duration};

use rand::RngExt;
use relaygrid_core::{ChannelId, Node};

use super::{Datagram, Host, Sim};
use crate::{
    Cheat, Router, cheat::Rogue, machine::Clock, topology::ChannelDescription, transport::Transport,
};

impl Sim {
    /// Cuts these hosts off from all others. Cuts add up.
    pub fn partition(&mut self, hosts: &[Host]) {
        let mut new_sides = HashMap::new();
        for host in hosts {
            let side = &mut self.machines[host.0].side;
            *side = *new_sides.entry(*side).or_insert_with(|| {
                self.sides += 1;
                self.sides
            });
        }
    }

    /// Drops what one host sends to another, and not the reverse.
    pub fn block(&mut self, from: Host, to: Host) {
        self.transport.blocked.insert((from, to));
    }

    /// Undoes every partition and block.
    pub fn heal(&mut self) {
        self.remember_cuts();
        self.machines.iter_mut().for_each(|machine| machine.side = 0);
        self.transport.blocked.clear();
    }

    /// Keeps a host's process from running. Its clock goes on, and its socket fills up.
    pub fn stall(&mut self, host: Host, duration: Duration) {
        let until = self.now + duration;
        let machine = &mut self.machines[host.0];
        machine.stalled_until = machine.stalled_until.max(until);
        self.due[host.0] = machine.due();
    }

    /// Suspends a host, as a laptop does. Some systems' monotonic clocks run meanwhile, and some
    /// do not.
    pub fn sleep(&mut self, host: Host, duration: Duration, clock_runs: bool) {
        self.stall(host, duration);
        let (until, shown, machine) =
            (self.now + duration, self.clock(host), &mut self.machines[host.0]);
        machine.asleep_until = machine.asleep_until.max(until);
        if !clock_runs {
            machine.clock.anchor = (until, shown);
            self.correct_wall_clock(host);
        }
    }

    /// Sets a host's wall clock right. If its monotonic clock has stopped, it is right when that starts again.
    fn correct_wall_clock(&mut self, host: Host) {
        let stopped_for = self.machines[host.0].clock.anchor.0 - self.now;
        self.set_wall_time(host, self.wall_time() + stopped_for);
    }

    /// Makes a host's monotonic clock jump ahead, and run at `rate` times the true speed from now on.
    ///
    /// # Panics
    ///
    /// If the rate is not from 0.1 to 10.
    pub fn skew(&mut self, host: Host, jump: Duration, rate: f64) {
        assert!((0.1..=10.0).contains(&rate), "a clock's rate is from 0.1 to 10, not {rate}");
        let anchor = (self.now, self.clock(host) + jump);
        self.stir(host).clock = Clock { anchor, rate };
        self.correct_wall_clock(host);
    }

    /// Stops a host without a word to anyone.
    pub fn crash(&mut self, host: Host) {
        self.forget_all(host);
        let machine = &mut self.machines[host.0];
        let (config, identity) = (machine.config.clone(), machine.identity.clone());
        machine.node = Node::new(config, identity, self.rng.random(), machine.clock.read(self.now));
        machine.boot(self.now);
        machine.is_up = false;
    }

    /// Crashes a host and starts it again, with the same key and address and in no channel.
    pub fn restart(&mut self, host: Host) {
        self.crash(host);
        self.stir(host).is_up = true;
        self.correct_wall_clock(host);
    }

    /// Gives a host a new address and port. Its node is told the address, and sends nothing for that.
    /// For a host behind a router, it is the router that moves.
    pub fn change_address(&mut self, host: Host) {
        self.machines[host.0].moved_at = self.now;
        if let Some(router) = self.machines[host.0].lan {
            return self.rebind_router(router, true);
        }
        let (now, topology) = (self.now, &mut self.transport.topology);
        topology.release(None, self.machines[host.0].addr.ip());
        let addr = (
            topology.assign(None, ChannelDescription::Host(host)),
            self.rng.random_range(49_152..=65_535),
        );
        self.stir(host).addr = addr.into();
        self.machines[host.0].show_interfaces(now);
    }

    /// Moves a host's node to another port of its address.
    pub fn set_port(&mut self, host: Host, port: u16) {
        self.machines[host.0].addr.set_port(port);
    }

    /// Has a router forget its mappings and use other ports, at a new outside address if it `moves`.
    pub fn rebind_router(&mut self, router: Router, moves: bool) {
        self.transport.topology.rebind(router, moves);
    }

    /// Stops or resumes the reading of events by a host's application.
    pub fn set_reading(&mut self, host: Host, reading: bool) {
        self.stir(host).is_reading = reading;
    }

    /// Gives one host a line of its own speed, in bits a second each way, or the network's again.
    pub fn set_bandwidth(&mut self, host: Host, bits_per_sec: Option<u64>) {
        let machine = &mut self.machines[host.0];
        (machine.up.bandwidth, machine.down.bandwidth) = (bits_per_sec, bits_per_sec);
    }

    /// Delivers a datagram of the caller's making.
    pub fn inject(&mut self, mut datagram: Datagram) {
        let Transport { topology, paths, .. } = &mut self.transport;
        let place = topology.leave(self.now, None, &mut datagram.from, datagram.to);
        if let Some(host) =
            place.and_then(|it| topology.enter(self.now, it, datagram.from, &mut datagram.to))
        {
            self.machines[host.0].receive(self.now, datagram, &paths.network);
            self.due[host.0] = self.machines[host.0].due();
        }
    }

    /// Has a member misbehave from now on. The audit then leaves out what it is sent and what it says.
    pub fn corrupt(&mut self, host: Host, channel: ChannelId, cheat: Cheat) {
        self.ledger.on_corrupt(host, channel);
        let (seed, machine) = (self.rng.random(), &self.machines[host.0]);
        let rogue = Rogue::new(self.clock(host), channel, cheat, machine.identity.clone(), seed);
        for key in rogue.made_up_keys() {
            self.ledger.on_cheats_key(channel, key);
        }
        self.stir(host).rogues.push(rogue);
    }

    /// Leaves a member out of the audit, as for one that is evicted on purpose.
    pub fn disregard(&mut self, host: Host, channel: ChannelId) {
        self.ledger.on_corrupt(host, channel);
    }
}
