//! All of a node's links: which are let in, which are closed, and whose turn it is to send.
//!
//! Start at `links.rs`, which has the state, and what opens, uses and closes a link. The other
//! files are the ways into that state:
//!
//! - `dialling.rs`: a call to a peer, from `connect` to the peer's `Response`.
//! - `receiving.rs`: a datagram from the socket or from a relay.
//! - `polling.rs`: datagrams to send, and timers.
//!
//! They extend one type because each can cause the others: a datagram for a relay may need a dial,
//! which sends datagrams, perhaps through a relay.
//!
//! Invariants: a link id names at most one dial, half-open handshake or open link. An open link
//! that changes is woken, and so gets a turn to send; its timer is set when it has nothing more to
//! send.

mod dialling;
mod links;
mod polling;
mod receiving;

pub use self::links::Links;
