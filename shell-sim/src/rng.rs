//! The source of every random draw in a simulation.

/// Its output for a seed is the same on every platform, so a run can be replayed anywhere.
pub(crate) type Rng = rand_chacha::ChaCha8Rng;
