//! The faults of a scenario that have to be lifted again.

use std::time::Duration;

use relaygrid_core::Instant;

use crate::{host::Host, sim::Sim};

/// What is wrong with some hosts.
pub enum FaultKind {
    Partition,
    /// What each sends to the host at the same place in this list is lost.
    OneWay(Vec<Host>),
    Throttle {
        bits_per_sec: u64,
    },
    /// A partition that comes and goes.
    Flap {
        down: Duration,
        up: Duration,
    },
    /// Their applications read no events.
    Pause,
}

struct Fault {
    kind: FaultKind,
    hosts: Vec<Host>,
    from: Instant,
    until: Instant,
    /// Whether the simulation has it now. `is_on` says whether it should.
    is_applied: bool,
}

impl Fault {
    fn is_on(&self, now: Instant) -> bool {
        match self.kind {
            _ if self.until <= now => false,
            FaultKind::Flap { down, up } => {
                (now - self.from).as_nanos() % (down + up).as_nanos() < down.as_nanos()
            }
            _ => true,
        }
    }

    fn apply(&self, sim: &mut Sim) {
        match &self.kind {
            FaultKind::Partition | FaultKind::Flap { .. } => sim.partition(&self.hosts),
            FaultKind::OneWay(others) => {
                for (&from, &to) in self.hosts.iter().zip(others) {
                    sim.block(from, to);
                }
            }
            &FaultKind::Throttle { bits_per_sec } => {
                for &host in &self.hosts {
                    sim.set_bandwidth(host, Some(bits_per_sec));
                }
            }
            FaultKind::Pause => {
                for &host in &self.hosts {
                    sim.set_reading(host, false);
                }
            }
        }
    }

    /// Undoes what `Sim::heal` does not.
    fn lift(&self, sim: &mut Sim) {
        for &host in &self.hosts {
            match self.kind {
                FaultKind::Throttle { .. } => sim.set_bandwidth(host, None),
                FaultKind::Pause => sim.set_reading(host, true),
                _ => {}
            }
        }
    }
}

#[derive(Default)]
pub struct Faults {
    unexpired: Vec<Fault>,
}

impl Faults {
    pub fn add(&mut self, sim: &mut Sim, kind: FaultKind, hosts: Vec<Host>, duration: Duration) {
        let from = sim.now();
        self.unexpired.push(Fault { kind, hosts, from, until: from + duration, is_applied: false });
        self.update(sim);
    }

    /// Makes the network and the hosts match the faults that are on now.
    pub fn update(&mut self, sim: &mut Sim) {
        let now = sim.now();
        if self.unexpired.iter().all(|fault| fault.is_applied == fault.is_on(now)) {
            return;
        }
        // Faults overlap, so all are lifted, and then those that go on are applied again.
        sim.heal();
        for fault in &self.unexpired {
            fault.lift(sim);
        }
        self.unexpired.retain(|fault| now < fault.until);
        for fault in &mut self.unexpired {
            fault.is_applied = fault.is_on(now);
            if fault.is_applied {
                fault.apply(sim);
            }
        }
    }
}
