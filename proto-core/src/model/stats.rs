//! Counters.

use core::{net::SocketAddr, time::Duration};

use crate::base::contact::Contact;

/// What a node has sent, received and dropped since it started.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Stats {
    /// Links that are open now.
    pub links: usize,
    /// Datagrams sent.
    pub datagrams_sent: u64,
    /// Their size, without UDP and IP headers.
    pub bytes_sent: u64,
    /// Datagrams received, including those that were dropped.
    pub datagrams_received: u64,
    /// Their size, without UDP and IP headers.
    pub bytes_received: u64,
    /// Dropped: not a datagram of this protocol and version.
    pub malformed: u64,
    /// Dropped: for a link, handshake or STUN request that does not exist.
    pub unknown_link: u64,
    /// Dropped: failed authentication.
    pub unauthentic: u64,
    /// Dropped: seen before, or too old to tell.
    pub replayed: u64,
    /// Dropped: a limit was reached.
    pub over_limit: u64,
    /// Links closed because the peer sent what no correct node sends.
    pub violations: u64,
    /// Links closed because their path drops datagrams of 512 bytes, which is the least that a link needs.
    pub narrow_paths: u64,
    /// The size of the datagrams relayed for others.
    pub bytes_relayed: u64,
    /// Datagrams not relayed: over a quota, or for a peer that has no link to this node.
    pub not_relayed: u64,
}

impl Stats {
    /// Datagrams dropped for any reason.
    pub fn dropped(&self) -> u64 {
        self.malformed + self.unknown_link + self.unauthentic + self.replayed + self.over_limit
    }
}

/// The state of one open link.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct LinkStats {
    /// Who is at the other end.
    pub contact: Contact,
    /// The node that the link runs through, or `None` if it is direct.
    pub relay: Option<SocketAddr>,
    /// The smoothed round trip.
    pub rtt: Duration,
    /// The largest datagram that the path is known to carry.
    pub mtu: usize,
    /// The congestion window, in bytes.
    pub window: usize,
    /// Packets sent that asked to be acknowledged.
    pub packets_sent: u64,
    /// Those of them that were lost.
    pub packets_lost: u64,
    /// Bytes sent, without UDP and IP headers.
    pub bytes_sent: u64,
    /// Bytes received.
    pub bytes_received: u64,
    /// Packets that arrived again.
    pub duplicates: u64,
}

/// What a member has seen of one channel.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct ChannelStats {
    /// Messages and latest values that arrived, counting every copy.
    pub copies: u64,
    /// Those of the copies that had arrived before.
    pub duplicates: u64,
    /// The size of everything sent for this channel, before the links' own framing.
    pub bytes_sent: u64,
    /// The same for what was received.
    pub bytes_received: u64,
    /// Direct messages dropped because the two were no longer neighbours, or too many were unread.
    pub directs_dropped: u64,
    /// Times that an origin's signed history was shown to differ from the one held here.
    pub forks: u64,
    /// Bundles and latest values dropped because their origin had no right to publish them.
    pub unauthorised: u64,
    /// Messages that were held back, and latest values that were dropped, for the [rate limit](crate::RateLimit).
    pub over_rate_limit: u64,
    /// Epochs that are followed now, including the member's own. Those of which only a record is kept do not count.
    pub origins: usize,
    /// What the logs hold now, with their bookkeeping.
    pub log_bytes: usize,
    /// The estimate of the channel's diameter, in hops.
    pub diameter: u8,
}
