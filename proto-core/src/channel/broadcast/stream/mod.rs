//! All that a member knows of one origin's epoch: the log, and everyone's place in it.
//!
//! A stream is *live* while it holds bundles or waits for some, *idle* when it does neither, and has
//! *ended* once it has been idle and silent for `log_age`. A record can then stand for it.
//!
//! Every change to a stream is followed by [`settle::settle`], so its timers and what it owes each
//! neighbour always follow from its state. `Streams::update` sees to that.
//!
//! Start with [`Stream`] in `state.rs`. [`settle`] draws the consequences of a change, and [`sending`]
//! picks what a neighbour gets next.

pub mod sending;
pub mod settle;
mod state;

pub use self::state::{Activity, Novelty, Stream};
