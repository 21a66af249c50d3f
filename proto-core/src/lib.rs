//! The relaygrid protocol, as a state machine with no I/O.
//!
//! Members join a channel by name, and each gets every message once and in its sender's order. A
//! [`Node`] is given datagrams and the time, and gives back datagrams, events and one deadline.
//! Most programs use it through `relaygrid-tokio` or `relaygrid-mio`, which run this loop for them.
//!
//! ```
//! use relaygrid_core::{ChannelSpec, Config, Event, Identity, Instant, Node, Route};
//!
//! let addrs = ["127.0.0.1:4100".parse()?, "127.0.0.1:4101".parse()?];
//! let mut now = Instant::ZERO;
//! // Real secrets and seeds come from the operating system.
//! let mut nodes = [1, 2].map(|n| Node::new(Config::default(), Identity::from_secret([n; 32]), [n; 32], now));
//! let lobby = nodes[0].join(now, ChannelSpec::new("my-game", "lobby"))?;
//! nodes[1].join(now, ChannelSpec::new("my-game", "lobby").portal(addrs[0]))?;
//! nodes[1].publish(lobby, "hello")?;
//!
//! let mut buffer = Vec::new();
//! let message = 'run: loop {
//!     for (from, to) in [(0, 1), (1, 0)] {
//!         nodes[from].handle_timeout(now);
//!         while nodes[from].poll_transmit(now, 1, &mut buffer).is_some() {
//!             nodes[to].handle_datagram(now, Route::new(addrs[from]), &mut buffer);
//!         }
//!     }
//!     while let Some((_, event)) = nodes[0].poll_event() {
//!         if let Event::Message(message) = event {
//!             break 'run message;
//!         }
//!     }
//!     if !nodes.iter().any(Node::wants_to_transmit) {
//!         now = nodes.iter().filter_map(Node::poll_timeout).min().unwrap_or(now);
//!     }
//! };
//! assert_eq!(message.payload, "hello");
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```

#![no_std]

extern crate alloc;
#[cfg(test)]
#[macro_use]
extern crate std;

pub mod apps;
mod base;
mod channel;
pub mod directory;
#[cfg(feature = "internals")]
#[doc(hidden)]
pub mod internals;
mod link;
mod model;
mod nat;
mod node;
mod ring;
#[cfg_attr(feature = "internals", doc(hidden), allow(missing_docs))]
mod wire;

pub use bytes::Bytes;
pub use zeroize::Zeroizing;

#[cfg(feature = "dns")]
pub use self::ring::dns;
pub use self::{
    base::{
        contact::Contact,
        identity::{Identity, PeerId},
        route::{ExtraSocket, Route, Transmit},
        time::Instant,
    },
    model::{
        channel_spec::{ChannelId, ChannelSpec, ConnectionRule},
        charter::{Charter, Terms},
        config::Config,
        error::{
            GuardError, JoinError, KeyError, NameError, ParseChannelIdError, ParseContactError,
            ParsePeerIdError, ProofError, PublishError, RangeError, RingError, TextError,
        },
        event::{Direct, Epoch, Event, Gap, Message, Seeking, Status, SubChannel},
        eviction::{Alert, Cause, Eviction, Exclusion, Violation},
        invitation::Invitation,
        nat::{NatBehaviour, NatKind, NatStatus},
        proof::Proof,
        ranking::{Candidate, Ranking},
        rate_limit::RateLimit,
        rule::{LatestTest, MessageTest, Rule, Timed, TimedLatestTest, TimedMessageTest},
        stats::{ChannelStats, LinkStats, Stats},
    },
    node::{Node, RingAccess},
    ring::{
        Delivery, Instance, Name, QueryId, Receipt, Resolution, RingAnswer, RingEvent, RingStats,
        Splitting, Voucher,
    },
};

/// The largest message, in bytes.
pub const MAX_MESSAGE_SIZE: usize = 1 << 20;
/// The largest latest value, in bytes. One above about 1,000 needs several datagrams, and is lost
/// if any of them is.
pub const MAX_LATEST_SIZE: usize = 16 << 10;
/// The largest message to one neighbour, in bytes.
pub const MAX_DIRECT_SIZE: usize = 64 << 10;
/// The most peers or keys in one split list.
pub const MAX_LIST_LEN: usize = 2048;
/// The largest payload for a list of peers, in bytes.
pub const MAX_SPLIT_PAYLOAD: usize = 30 << 10;

/// Property tests draw the same cases in every run.
#[cfg(test)]
fn seeded() -> proptest::test_runner::Config {
    use proptest::test_runner::{Config, RngSeed};
    Config { rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Config::default() }
}

type Rng = rand_chacha::ChaCha20Rng;
