//! What touches the operating system: sockets, clocks and files. Nothing here knows of the handles.
//!
//! `setup` binds a socket and makes a node. From then on a driver calls `Pump::turn`, which reads
//! datagrams, fires timers and sends. A turn never blocks and has a budget, and its `Turn` says
//! whether work is left or the socket is full. A failure that a peer can cause is only a lost
//! datagram, and never stops the node.
//!
//! Start reading at `pump.rs`.

pub(crate) mod clock;
pub(crate) mod dns_seeds;
mod extra_sockets;
#[cfg(feature = "files")]
pub(crate) mod folder;
pub(crate) mod pump;
pub(crate) mod setup;
pub(crate) mod udp;
