//! What `relaygrid-tokio` and `relaygrid-mio` share: the socket, the driver's turn, and handles that
//! work on any executor or none. Depend on one of those crates, which re-export [`api`].
//! The rest is for them alone, and may change in any release.

mod handles;
mod io;

#[doc(hidden)]
pub use quinn_udp::UdpSockRef;

#[doc(hidden)]
pub use self::{
    handles::background::{Background, Next},
    io::{
        clock::Clock,
        pump::{Pump, Turn},
        udp::{Direction, Socket},
    },
};

/// Everything that applications use.
pub mod api {
    pub use relaygrid_core::{
        Alert, Bytes, Candidate, Cause, ChannelId, ChannelSpec, ChannelStats, Charter, Config,
        ConnectionRule, Contact, Delivery, Direct, Epoch, Event, Eviction, Exclusion, Gap,
        GuardError, Identity, Instance, Instant, Invitation, JoinError, KeyError, LatestTest,
        LinkStats, MAX_DIRECT_SIZE, MAX_LATEST_SIZE, MAX_LIST_LEN, MAX_MESSAGE_SIZE,
        MAX_SPLIT_PAYLOAD, Message, MessageTest, Name, NameError, NatBehaviour, NatKind, NatStatus,
        ParseChannelIdError, ParseContactError, ParsePeerIdError, PeerId, Priority, Proof,
        ProofError, PublishError, RangeError, Ranking, RateLimit, Receipt, Resolution, RingError,
        RingStats, Rule, Seeking, Splitting, Stats, Status, SubChannel, Terms, TextError, Timed,
        TimedLatestTest, TimedMessageTest, Violation, Voucher, Zeroizing, apps, directory,
        dns::{Zone, ZoneError},
    };

    #[cfg(feature = "files")]
    pub use crate::io::folder::{DiskFile, Folder};
    pub use crate::{
        handles::{
            channel::Channel,
            events::Events,
            gateway::DnsGateway,
            node::Node,
            ring::Ring,
            running::{NotHandedOn, Running},
            shared::Closed,
        },
        io::{
            dns_seeds::dns_seeds,
            setup::{Setup, generate_identity, resolve},
        },
    };
}
