//! The one source of randomness, which a node seeds when it is made.

/// Property tests draw the same cases in every run.
#[cfg(test)]
pub fn seeded() -> proptest::test_runner::Config {
    use proptest::test_runner::{Config, RngSeed};
    Config { rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Config::default() }
}

pub type Rng = rand_chacha::ChaCha20Rng;
