//! Counters.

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
    /// Dropped: for a link or handshake that does not exist.
    pub unknown_link: u64,
    /// Dropped: failed authentication.
    pub unauthentic: u64,
    /// Dropped: seen before, or too old to tell.
    pub replayed: u64,
    /// Dropped: a limit was reached.
    pub over_limit: u64,
    /// Links closed because the peer sent what no correct node sends.
    pub violations: u64,
}

impl Stats {
    /// Datagrams dropped for any reason.
    pub fn dropped(&self) -> u64 {
        self.malformed + self.unknown_link + self.unauthentic + self.replayed + self.over_limit
    }
}

/// What a member has seen of one channel.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct ChannelStats {
    /// Messages and latest values that arrived, counting every copy.
    pub copies: u64,
    /// Those of the copies that had arrived before.
    pub duplicates: u64,
    /// Times that an origin's signed history was seen to differ from the one held here.
    pub forks: u64,
    /// Epochs that are remembered now, including the member's own.
    pub origins: usize,
    /// What the logs hold now, with their bookkeeping.
    pub log_bytes: usize,
    /// The estimate of the channel's diameter, in hops.
    pub diameter: u8,
}
