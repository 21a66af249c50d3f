//! Scenarios: peers join one channel and send, things happen to them, and then all must be well.
//!
//! A `plan` is read from TOML, or drawn by `random`. `run` takes a `world` of members through its
//! phases: joining, forming, sending while the events happen, settling, healing and idling. It ends in
//! a `report`. Every draw comes from the plan's seed, so the same plan gives the same trace.
//!
//! Start reading at `run` in `run.rs`.

mod bounded;
mod error;
mod event;
mod faults;
mod guarding;
mod html;
mod names;
mod plan;
mod publishers;
mod random;
mod report;
mod run;
mod world;

pub use self::{error::ScenarioError, report::Report, run::Progress};

/// A run of the simulator, described in TOML. `docs/simulator.md` has the keys.
#[derive(Clone, Debug, Default)]
pub struct Scenario(plan::Plan);

impl Scenario {
    /// Reads a scenario. An error names the line and the key.
    pub fn from_toml(text: &str) -> Result<Self, ScenarioError> {
        plan::Plan::parse(text).map(Self)
    }

    /// A scenario of 2 to 50 peers, with its limits, network, traffic and faults drawn from `seed`.
    /// A later release may draw another from the same seed.
    pub fn random(seed: u64) -> Self {
        Self(random::draw(seed))
    }

    /// The seed that it runs with.
    pub fn seed(&self) -> u64 {
        self.0.seed
    }

    /// The scenario as TOML, to keep or to whittle down.
    pub fn to_toml(&self) -> String {
        toml::to_string(&self.0).expect("a plan holds only what TOML can")
    }

    /// Replaces one value, such as `peers` or `traffic.senders`, with one written in TOML.
    pub fn set(self, key: &str, value: impl std::fmt::Display) -> Result<Self, ScenarioError> {
        self.0.set(key, &value.to_string()).map(Self)
    }

    /// Runs it.
    pub fn run(&self) -> Report {
        self.run_with(|_| ())
    }

    /// Runs it, and says now and then how far it has got.
    pub fn run_with(&self, progress: impl FnMut(Progress)) -> Report {
        run::run(&self.0, progress)
    }
}
