//! The protocol's promises, each as a story in the simulator.

mod auctions;
mod broadcast;
mod cast;
mod channels;
mod charters;
mod cheats;
mod connection_rules;
mod delivery;
mod directory;
mod feeds;
mod files;
mod guests;
mod healing;
mod homes;
mod identity;
mod joining;
mod latest;
mod lists;
mod liveness;
mod names;
mod nat;
mod net;
mod random;
mod ring;
mod scenarios;
mod sockets;
