//! What the ring takes from applications and gives back.

use alloc::vec::Vec;
use core::{net::SocketAddr, ops::RangeInclusive, time::Duration};

use bytes::Bytes;

use super::name::Name;
use crate::{
    base::{error::RangeError, identity::PeerId},
    model::error::RingError,
};

/// Names something that was asked of the ring, in the [`RingEvent`] that answers it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct QueryId(pub(crate) u64);

/// What the ring tells its application.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum RingEvent {
    /// The outcome of a query. Each has exactly one.
    Answered(QueryId, Result<RingAnswer, RingError>),
    /// This name has been withdrawn, because its voucher has run out.
    Lapsed(Name),
}

/// What a query gave, according to its kind.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum RingAnswer {
    /// Others can now find the name or the key.
    Published,
    /// Who has the name.
    Resolved(Resolution),
    /// Whom the payload reached.
    Sent(Receipt),
    /// For each key in the order given, its holders, or `None` if its keeper was not reached.
    Keys(Vec<Option<Vec<Instance>>>),
}

/// The holders of a name.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Resolution {
    /// At least one. Each has just answered.
    pub instances: Vec<Instance>,
    /// How many nodes the request passed to reach the first.
    pub hops: u8,
}

/// One holder of a name or a key, by its own signed word.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Instance {
    /// Who it is.
    pub peer: PeerId,
    /// Where it is.
    pub addrs: Vec<SocketAddr>,
    /// When that word runs out, from the Unix epoch.
    pub expires: Duration,
}

/// Whom a payload reached, by the forwarders' word. Both lists are sorted.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Receipt {
    /// Those that took it.
    pub reached: Vec<PeerId>,
    /// Those that are not in the ring, refused it, or were not heard from in time.
    pub missed: Vec<PeerId>,
}

/// A payload that was sent to a list of peers with this node on it.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Delivery {
    /// Who signed the payload and the list.
    pub origin: PeerId,
    /// What was sent.
    pub payload: Bytes,
}

/// How a list is split on its way. By default it is halved at each node.
#[derive(Clone, Copy, Debug)]
pub struct Splitting {
    pub(crate) parts: u8,
    pub(crate) goes_direct: bool,
}

impl Default for Splitting {
    fn default() -> Self {
        Self { parts: 2, goes_direct: true }
    }
}

impl Splitting {
    pub(crate) const PARTS: RangeInclusive<u8> = 2..=16;

    /// Into how many parts each node cuts its list: 2 to 16.
    pub fn parts(self, parts: u8) -> Result<Self, RangeError> {
        RangeError::check(
            "the number of parts",
            parts,
            (*Self::PARTS.start()).into(),
            (*Self::PARTS.end()).into(),
        )?;
        Ok(Self { parts, ..self })
    }

    /// Whether a node sends straight to recipients that it is linked to, and to the last few of a
    /// part (it does). That is quicker, but then a node may send more than one copy a part.
    pub fn direct(self, goes_direct: bool) -> Self {
        Self { goes_direct, ..self }
    }
}

/// What a node has done in the ring.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct RingStats {
    /// Ids that the node holds now. It routes if it has one and [is reachable](crate::NatStatus::is_reachable).
    pub ids: usize,
    /// Entries in its cache now.
    pub cached: usize,
    /// Pointers that it keeps now.
    pub pointers: usize,
    /// Certificates that it keeps now for nodes that cannot be reached.
    pub guests: usize,
    /// Requests that it has sent or passed on.
    pub requests_sent: u64,
    /// Parts of split lists that it has sent or passed on, each with a copy of any payload.
    pub shares_sent: u64,
    /// Certificates, pointers and lists dropped because they were out of date or from the future.
    pub expired: u64,
    /// Those dropped because a signature or a proof was false.
    pub forged: u64,
    /// Those, and requests, dropped because they were too large or out of shape.
    pub oversized: u64,
    /// Work refused because of a limit, or of who asked.
    pub dropped: u64,
}
