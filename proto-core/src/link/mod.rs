//! Encrypted, congestion-controlled sessions between nodes.
//!
//! [`Links`] is the table of them. It takes datagrams and messages, and gives datagrams and
//! [`LinkEvent`]s. Nothing above it sees a key, a packet number or a retransmission.
//!
//! A link is in one of three states:
//!
//! - **Dialling** (`dial.rs`): we have sent `Init`, and wait for `Response`.
//! - **Half open** (`listener.rs`): we have answered an `Init`, and wait for `Finish`.
//! - **Open** (`session.rs`): packets flow, directly or through a relay, until one end closes the
//!   link, the peer falls silent, or nothing uses it (`liveness.rs`).
//!
//! Invariants: no frame is acted on before its packet is authenticated, no packet is accepted twice
//! (`acks.rs`), and an address that has never answered is sent very little (`amplification.rs`).
//!
//! Start reading at `table/`, and then `session.rs`, which joins the parts of one open link:
//!
//! | Job | Files |
//! | --- | --- |
//! | Handshake and encryption | `noise.rs`, `keys.rs`, `cipher.rs`, `packet_writer.rs` |
//! | Messages to frames and back | `outbound.rs`, `bulk_streams.rs`, `send_stream.rs`, `short_bundles.rs`, `inbound.rs` |
//! | Loss | `acks.rs`, `recovery.rs`, `reordering.rs`, `repeats.rs`, `rtt.rs`, `mtu.rs` |
//! | Speed | `congestion.rs`, `queue_delay.rs`, `policer.rs` |
//! | Where the peer is | `way.rs`, `path.rs`, `peer_profile.rs` |

mod acks;
mod amplification;
mod arrival;
mod bulk_streams;
mod cipher;
mod congestion;
mod dial;
mod event;
mod failure;
mod inbound;
mod keys;
mod lane;
mod listener;
mod liveness;
mod mtu;
mod noise;
mod open_links;
mod outbound;
mod packet_writer;
mod path;
mod peer_profile;
mod peers;
mod policer;
mod queue_delay;
mod ranges;
mod recovery;
mod remote;
mod reordering;
mod repeats;
mod rtt;
mod send_stream;
mod session;
mod short_bundles;
mod table;
#[cfg(test)]
mod tests;
mod unpaced_queue;
mod way;

pub use self::{
    amplification::Networks,
    bulk_streams::StreamKey,
    dial::Callee,
    event::{LinkEvent, Obstacle},
    lane::{Inflow, Lane, Queue},
    remote::Remote,
    table::Links,
};
