//! What `relaygrid-tokio` and `relaygrid-mio` share: the socket, the driver's turn, and handles that
//! work on any executor or none. Depend on one of those crates, which re-export [`api`].

mod background;
mod channel;
mod clock;
mod events;
mod node;
mod pump;
mod setup;
mod shared;
mod udp;

pub use quinn_udp::UdpSockRef;

pub use self::{
    background::{Background, Next},
    clock::Clock,
    pump::{Pump, Turn},
    udp::{Direction, Socket},
};

/// Everything that applications use.
pub mod api {
    pub use relaygrid_core::{
        Bytes, ChannelId, ChannelSpec, ChannelStats, Config, ConnectionRule, Contact, Direct,
        Epoch, Event, Gap, Identity, JoinError, KeyError, LinkStats, MAX_DIRECT_SIZE,
        MAX_LATEST_SIZE, MAX_MESSAGE_SIZE, Message, ParseContactError, ParsePeerIdError, PeerId,
        PublishError, RangeError, Seeking, Stats, Status, SubChannel,
    };

    pub use crate::{
        channel::Channel,
        events::Events,
        node::Node,
        setup::{Setup, generate_identity, resolve},
        shared::Closed,
    };
}
