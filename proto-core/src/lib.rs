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
        error::{
            KeyError, ParseChannelIdError, ParseContactError, ParsePeerIdError, RangeError,
            TextError,
        },
        identity::{Identity, PeerId},
        ids::{ChannelId, Epoch},
        limits::{
            MAX_DIRECT_SIZE, MAX_LATEST_SIZE, MAX_LIST_LEN, MAX_MESSAGE_SIZE, MAX_SPLIT_PAYLOAD,
        },
        nat_kind::NatKind,
        route::{ExtraSocket, Route, Transmit},
        time::Instant,
    },
    model::{
        channel_rules::{ConnectionRule, Priority},
        channel_spec::ChannelSpec,
        charter::Charter,
        config::Config,
        error::{GuardError, JoinError, NameError, ProofError, PublishError, RingError},
        event::{Direct, Event, Gap, Message, Seeking, Status, SubChannel},
        eviction::{Cause, Eviction},
        exclusion::Exclusion,
        invitation::Invitation,
        nat::{NatBehaviour, NatStatus},
        proof::Proof,
        ranking::{Candidate, Ranking},
        rate_limit::RateLimit,
        rule::{LatestTest, MessageTest, Rule, Timed, TimedLatestTest, TimedMessageTest},
        stats::{ChannelStats, LinkStats, Stats},
        terms::Terms,
    },
    node::{Node, RingAccess},
    ring::{
        Delivery, Instance, Name, QueryId, Receipt, Resolution, RingAnswer, RingEvent, RingStats,
        Splitting, Voucher,
    },
    wire::violation::{Alert, Violation},
};
