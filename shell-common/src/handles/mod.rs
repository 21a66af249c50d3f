//! What users hold: handles to a node that a driver runs elsewhere.

pub(crate) mod background;
pub(crate) mod channel;
mod directory;
pub(crate) mod events;
pub(crate) mod gateway;
mod guard;
pub(crate) mod node;
pub(crate) mod ring;
pub(crate) mod running;
pub(crate) mod shared;
