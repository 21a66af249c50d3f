//! The hosts, and the loop that moves time and datagrams between them.
//!
//! Time moves in windows that are shorter than the least latency, so that nothing sent in a window
//! arrives in it. Each host that is due runs its window alone, perhaps on another core. The hosts'
//! outputs are then taken in the order of the hosts, so a run depends only on its seed. A host is up,
//! stalled, asleep or crashed.
//!
//! Start reading at `Sim::run_for` in `simulation.rs`. `calls`, `apps` and `faults` add the calls that
//! a test makes between two runs.

mod apps;
mod calls;
mod faults;
mod gaps;
mod simulation;

pub use self::simulation::Sim;
