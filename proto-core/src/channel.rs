//! How a channel is named and described.

use alloc::{string::String, vec::Vec};
use core::{fmt, net::SocketAddr};

use crate::{
    error::{JoinError, RangeError},
    identity::{hash, shorten},
    route::canonical,
};

pub(crate) const MAX_DEGREE: usize = 32;
const MAX_NAME: usize = 255;
const MAX_PORTALS: u64 = 32;

/// A channel's name, hashed. It is the same at every member.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct ChannelId(pub(crate) [u8; 16]);

impl fmt::Debug for ChannelId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "ChannelId({})", data_encoding::HEXLOWER.encode(&self.0[..4]))
    }
}

/// Which channel to join, through whom, and by what rules. All members should use the same rules.
#[derive(Clone, Debug)]
pub struct ChannelSpec {
    application: String,
    instance: String,
    pub(crate) portals: Vec<SocketAddr>,
    pub(crate) degree: usize,
    pub(crate) rules: Rules,
}

/// How a channel relays.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Rules {
    pub redundancy_lists: bool,
    pub latest_hop_limit: Option<u8>,
}

impl ChannelSpec {
    /// The channel `instance` of `application`. Names are compared byte for byte.
    pub fn new(application: impl Into<String>, instance: impl Into<String>) -> Self {
        Self {
            application: application.into(),
            instance: instance.into(),
            portals: Vec::new(),
            degree: 6,
            rules: Rules { redundancy_lists: true, latest_hop_limit: None },
        }
    }

    /// Adds a member to join through. With no portal, the node founds the channel.
    pub fn portal(mut self, addr: SocketAddr) -> Self {
        let addr = canonical(addr);
        if !self.portals.contains(&addr) {
            self.portals.push(addr);
        }
        self
    }

    /// Adds several [portals](Self::portal), up to 32 in all.
    pub fn portals(self, addrs: impl IntoIterator<Item = SocketAddr>) -> Self {
        addrs.into_iter().fold(self, Self::portal)
    }

    /// How many neighbours to keep: 3 to 32, and 6 by default.
    pub fn degree(self, degree: usize) -> Self {
        Self { degree, ..self }
    }

    /// Whether a neighbour that sends duplicates is told to stop (the default). With `false`,
    /// every message floods every link.
    pub fn redundancy_lists(mut self, on: bool) -> Self {
        self.rules.redundancy_lists = on;
        self
    }

    /// How many hops a [latest](crate::Node::publish_latest) value travels. By default it reaches
    /// everyone.
    pub fn latest_hop_limit(mut self, hops: u8) -> Self {
        self.rules.latest_hop_limit = Some(hops);
        self
    }

    /// The id that [`Node::join`](crate::Node::join) will return.
    pub fn id(&self) -> ChannelId {
        let split = (self.application.len() as u64).to_be_bytes();
        let parts = [&split, self.application.as_bytes(), self.instance.as_bytes()];
        ChannelId(shorten(&hash("relaygrid 1 channel", &parts)))
    }

    pub(crate) fn check(&self) -> Result<(), JoinError> {
        if [&self.application, &self.instance].iter().any(|n| n.is_empty() || n.len() > MAX_NAME) {
            return Err(JoinError::Name { limit: MAX_NAME });
        }
        if let Some(&addr) = self.portals.iter().find(|&&addr| !crate::route::is_dialable(addr)) {
            return Err(JoinError::Portal(addr));
        }
        RangeError::check("the number of portals", self.portals.len(), 0, MAX_PORTALS)?;
        RangeError::check("the degree", self.degree, 3, MAX_DEGREE as u64)?;
        RangeError::check("the hop limit", self.rules.latest_hop_limit.unwrap_or(1), 1, 255)?;
        Ok(())
    }
}
