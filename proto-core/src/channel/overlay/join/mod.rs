//! How a member that has no neighbour finds the channel, and is given its first edges.
//!
//! A newcomer goes through these steps, which the overlay's `joiner` and `edges` drive:
//!
//! 1. It asks its portals (`bootstrap`), guessing the ports of those named by host alone
//!    (`portal_ports`). If no portal is a member, it asks the ring (`ring_listing`).
//! 2. Members reserve edges for it (`pinning`), and it takes the middle of each.
//! 3. Each pinned edge carries data until both of its ends can do without it (`handover`).
//!
//! A newcomer enters through one portal at a time, and no other member's degree changes when it pins
//! an edge. Start reading at `bootstrap`.

pub mod bootstrap;
pub mod handover;
pub mod pinning;
pub mod portal_ports;
pub mod ring_listing;
