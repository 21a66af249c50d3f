//! The protocol's promises, each as a story in the simulator.

mod broadcast;
mod delivery;
mod identity;
mod joining;
mod latest;
mod net;
mod random;
mod sockets;
