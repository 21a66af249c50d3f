//! How parts of a channel that have lost touch notice that, and become one again.

pub mod island_merge;
