//! The faults of a scenario that have to be lifted again.

use std::time::Duration;

use relaygrid_core::Instant;

use crate::{Host, Sim};

/// What is wrong with some hosts.
pub enum Trouble {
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
    trouble: Trouble,
    hosts: Vec<Host>,
    from: Instant,
    until: Instant,
    is_applied: bool,
}

impl Fault {
    fn is_on(&self, now: Instant) -> bool {
        match self.trouble {
            _ if self.until <= now => false,
            Trouble::Flap { down, up } => {
                (now - self.from).as_nanos() % (down + up).as_nanos() < down.as_nanos()
            }
            _ => true,
        }
    }

    fn apply(&self, sim: &mut Sim) {
        match &self.trouble {
            Trouble::Partition | Trouble::Flap { .. } => sim.partition(&self.hosts),
            Trouble::OneWay(others) => {
                for (&from, &to) in self.hosts.iter().zip(others) {
                    sim.block(from, to);
                }
            }
            &Trouble::Throttle { bits_per_sec } => {
                for &host in &self.hosts {
                    sim.set_bandwidth(host, Some(bits_per_sec));
                }
            }
            Trouble::Pause => {
                for &host in &self.hosts {
                    sim.set_reading(host, false);
                }
            }
        }
    }

    /// Undoes what `Sim::heal` does not.
    fn lift(&self, sim: &mut Sim) {
        for &host in &self.hosts {
            match self.trouble {
                Trouble::Throttle { .. } => sim.set_bandwidth(host, None),
                Trouble::Pause => sim.set_reading(host, true),
                _ => {}
            }
        }
    }
}

#[derive(Default)]
pub struct Faults(Vec<Fault>);

impl Faults {
    pub fn add(&mut self, sim: &mut Sim, trouble: Trouble, hosts: Vec<Host>, duration: Duration) {
        let from = sim.now();
        self.0.push(Fault { trouble, hosts, from, until: from + duration, is_applied: false });
        self.update(sim);
    }

    /// Makes the network and the hosts match the faults that are on now.
    pub fn update(&mut self, sim: &mut Sim) {
        let now = sim.now();
        if self.0.iter().all(|fault| fault.is_applied == fault.is_on(now)) {
            return;
        }
        // Faults overlap, so all are lifted, and then those that go on are applied again.
        sim.heal();
        for fault in &self.0 {
            fault.lift(sim);
        }
        self.0.retain(|fault| now < fault.until);
        for fault in &mut self.0 {
            fault.is_applied = fault.is_on(now);
            if fault.is_applied {
                fault.apply(sim);
            }
        }
    }
}
