//! The protocol's promises, each as a story in the simulator.

mod broadcast;
mod channels;
mod connection_rules;
mod delivery;
mod healing;
mod identity;
mod joining;
mod latest;
mod liveness;
mod net;
mod random;
mod scenarios;
mod sockets;
