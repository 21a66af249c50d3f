//! The error for a scenario that cannot be run.

use thiserror::Error;

/// Why a scenario was refused.
#[derive(Clone, Debug, Error, PartialEq, Eq)]
#[error("{0}")]
pub struct ScenarioError(pub(super) String);
