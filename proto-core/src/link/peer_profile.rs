//! What the peer has said of itself, and what follows from that.

use core::{
    net::{IpAddr, SocketAddr},
    time::Duration,
};

use super::way::Way;
use crate::{
    base::{
        contact::Contact,
        identity::PeerId,
        route::{Scope, is_dialable},
        time::Instant,
        token_bucket::{Rate, TokenBucket},
    },
    wire::{
        abilities::Abilities,
        nat::{MAX_PROFILE_ADDRS, Profile, Traits},
    },
};

/// Each profile costs us a look at our NAT helpers.
const UPDATES: Rate = Rate { burst: 256, interval: Duration::from_millis(100) };
/// Each change of address costs some probes to strangers.
const MOVES: Rate = Rate { burst: 8, interval: Duration::from_secs(10) };

#[derive(Default)]
pub struct PeerProfile {
    pub latest: Profile,
    /// The abilities that the peer shares with us.
    pub abilities: Abilities,
    received_at: Instant,
    updates: TokenBucket,
    moves: TokenBucket,
}

impl PeerProfile {
    /// Stores a profile. Returns whether the peer has new addresses that holes should be punched
    /// to.
    pub fn update(&mut self, now: Instant, mut profile: Profile) -> bool {
        profile.addrs.retain(|&addr| is_dialable(addr));
        profile.addrs.truncate(MAX_PROFILE_ADDRS);
        self.received_at = now;
        let has_moved = profile.addrs != self.latest.addrs;
        self.latest = profile;
        has_moved && self.moves.take(now, MOVES)
    }

    /// Counts a profile, and says whether to act on it. Too many are no violation, since a relay
    /// can make its client's profile flap.
    pub fn allow_update(&mut self, now: Instant) -> bool {
        self.updates.take(now, UPDATES)
    }

    /// The peer's traits, with its uptime brought up to `now`.
    pub fn traits(&self, now: Instant) -> Traits {
        let traits = self.latest.traits;
        let secs_since = (now - self.received_at).as_secs() as u32;
        Traits { uptime_secs: traits.uptime_secs.saturating_add(secs_since), ..traits }
    }

    /// How others should call the peer.
    pub fn contact(&self, peer: PeerId, way: Way) -> Contact {
        let Profile { traits, is_reachable, relays, .. } = self.latest;
        Contact { peer, addr: self.addr_for_others(way), kind: traits.kind, is_reachable, relays }
    }

    /// A public IPv4 address is best, since most nodes have only IPv4. Where we reach the peer is
    /// no use to others if that is on our own network.
    fn addr_for_others(&self, way: Way) -> SocketAddr {
        let reached_at = way.direct();
        let mut all = reached_at.iter().chain(&self.latest.addrs);
        if let Some(&addr) = all.find(|addr| is_public_v4(addr.ip())) {
            return addr;
        }
        match (reached_at, self.latest.addrs.first()) {
            (Some(reached_at), Some(&claimed))
                if Scope::of(claimed.ip()) > Scope::of(reached_at.ip()) =>
            {
                claimed
            }
            (Some(reached_at), _) => reached_at,
            (None, Some(&claimed)) => claimed,
            (None, None) => ([0; 4], 0).into(),
        }
    }

    /// The addresses that may lead to the peer. A private one does only from behind the same
    /// router.
    pub fn addrs_to_try(&self, own: &Profile) -> impl Iterator<Item = SocketAddr> {
        let may_share_router = match (public_v4(own), public_v4(&self.latest)) {
            (Some(ours), Some(theirs)) => ours == theirs,
            _ => true,
        };
        self.latest.addrs.iter().copied().filter(move |addr| {
            !own.addrs.contains(addr) && (may_share_router || Scope::of(addr.ip()) == Scope::Public)
        })
    }
}

fn is_public_v4(ip: IpAddr) -> bool {
    ip.is_ipv4() && Scope::of(ip) == Scope::Public
}

fn public_v4(profile: &Profile) -> Option<IpAddr> {
    profile.addrs.iter().map(SocketAddr::ip).find(|&ip| is_public_v4(ip))
}
