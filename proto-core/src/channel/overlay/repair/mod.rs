//! How a member replaces the neighbours that it has lost, or should not keep.

pub mod eclipse;
pub mod lost_neighbours;
pub mod pairing;
pub mod relayed_upgrade;
pub mod restraint;
pub mod rounds;
pub mod vacancies;
