//! How a member that has no neighbour finds the channel, and is given its first edges.

pub mod bootstrap;
pub mod handover;
pub mod pinning;
pub mod portal_ports;
pub mod ring_listing;
