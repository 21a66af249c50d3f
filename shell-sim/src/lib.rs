//! Real relaygrid nodes, with real cryptography, on a virtual network in virtual time.
//!
//! A run depends only on its seed, and the delivery promise is checked from outside the nodes.
//!
//! ```
//! use std::time::Duration;
//!
//! use relaygrid_sim::{ChannelSpec, Event, Network, Sim};
//!
//! let mut sim = Sim::new(7, Network::default().loss(0.1));
//! let (alice, bob) = (sim.add_host(), sim.add_host());
//! let lobby = sim.join(alice, ChannelSpec::new("my-game", "lobby"))?;
//! sim.join(bob, ChannelSpec::new("my-game", "lobby").portal(sim.addr(alice)))?;
//! sim.publish(bob, lobby, "hello")?;
//! sim.run_for(Duration::from_secs(10));
//!
//! let is_hello = |event: &Event| matches!(event, Event::Message(message) if message.payload == "hello");
//! assert!(sim.take_events(alice).iter().any(|(_, event)| is_hello(event)));
//! sim.audit().check()?;
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```

mod audit;
mod cheat;
mod cheater;
mod clock;
mod datagram;
mod download;
mod graph;
mod host;
mod ledger;
mod machine;
mod nat;
mod network;
mod rng;
mod scenario;
mod sim;
mod spam;
mod topology;
mod transport;

pub use relaygrid_core::*;

pub use self::{
    audit::{Audit, BrokenPromise},
    cheat::Cheat,
    datagram::Datagram,
    download::Tcp,
    graph::Graph,
    host::Host,
    nat::Nat,
    network::Network,
    scenario::{Progress, Report, Scenario, ScenarioError},
    sim::Sim,
    spam::Spam,
    topology::Router,
};
