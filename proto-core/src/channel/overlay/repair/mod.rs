//! How a member replaces the neighbours that it has lost, or should not keep.
//!
//! A member that loses a neighbour first greets the partner that `pairing` gives it, and shuns the
//! lost one for a while (`lost_neighbours`). While it has holes it searches in `rounds`, and may post
//! them to the root (`vacancies`). The overlay's `hole_filler` does what each round calls for.
//! `relayed_upgrade` and `eclipse` watch the neighbours that a member already has.
//!
//! Every remedy backs off, so a hole that cannot be filled costs next to nothing, and `restraint`
//! keeps it from being passed round for ever. Start reading at `rounds`.

pub mod eclipse;
pub mod lost_neighbours;
pub mod pairing;
pub mod relayed_upgrade;
pub mod restraint;
pub mod rounds;
pub mod vacancies;
