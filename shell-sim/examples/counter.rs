//! Testing a program of your own: a shared counter must come out the same at every member, through loss and a
//! partition. Run it with `cargo run --example counter`. A seed that fails always fails in the same way.

use std::{error::Error, time::Duration};

use relaygrid_sim::{ChannelSpec, Event, Network, Sim};

/// The program under test. It takes events, and knows nothing of the shell that they come from.
#[derive(Clone, Default)]
struct Counter(u64);

impl Counter {
    /// Returns the message for the others. A member is not sent its own.
    fn add(&mut self, amount: u8) -> Vec<u8> {
        self.0 += u64::from(amount);
        vec![amount]
    }

    fn handle(&mut self, event: Event) {
        if let Event::Message(message) = event {
            self.0 += message.payload.first().copied().map_or(0, u64::from);
        }
    }
}

fn main() -> Result<(), Box<dyn Error>> {
    for seed in 1..=3 {
        let mut sim = Sim::new(seed, Network::default().loss(0.1));
        let (hosts, channel) = sim.add_channel(10, &ChannelSpec::new("example", "counter"))?;
        assert!(sim.run_until(Duration::from_secs(60), |sim| sim.graph(channel).is_regular(6)));

        let mut counters = vec![Counter::default(); hosts.len()];
        sim.partition(&hosts[..4]);
        for (amount, (&host, counter)) in (1..).zip(hosts.iter().zip(&mut counters)) {
            sim.publish(host, channel, counter.add(amount))?;
        }
        sim.run_for(Duration::from_secs(30));
        sim.heal();

        let has_agreed = sim.run_until(Duration::from_secs(120), |sim| {
            for (&host, counter) in hosts.iter().zip(&mut counters) {
                for (_, event) in sim.take_events(host) {
                    counter.handle(event);
                }
            }
            counters.iter().all(|counter| counter.0 == 55)
        });
        assert!(has_agreed, "seed {seed}");
        sim.audit().check()?;
        println!("seed {seed}: every member counts 55");
    }
    Ok(())
}
