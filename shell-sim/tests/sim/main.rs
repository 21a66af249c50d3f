//! The protocol's promises, each as a story in the simulator.

mod broadcast;
mod channels;
mod connection_rules;
mod delivery;
mod healing;
mod identity;
mod joining;
mod latest;
mod lists;
mod liveness;
mod names;
mod net;
mod random;
mod ring;
mod scenarios;
mod sockets;
