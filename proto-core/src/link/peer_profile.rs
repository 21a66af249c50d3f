//! What the peer has said of itself, and what follows from that.

use core::{
    net::{IpAddr, SocketAddr},
    time::Duration,
};

use super::path::Way;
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

/// Each profile costs us a look at our helpers, and each move some probes to strangers.
const UPDATES: Rate = Rate { burst: 256, interval: Duration::from_millis(100) };
const MOVES: Rate = Rate { burst: 8, interval: Duration::from_secs(10) };

#[derive(Default)]
pub struct Acquaintance {
    pub profile: Profile,
    /// Those that it shares with us.
    pub abilities: Abilities,
    told_at: Instant,
    updates: TokenBucket,
    moves: TokenBucket,
}

impl Acquaintance {
    /// Returns whether to punch afresh.
    pub fn update(&mut self, now: Instant, mut profile: Profile) -> bool {
        profile.addrs.retain(|&addr| is_dialable(addr));
        profile.addrs.truncate(MAX_PROFILE_ADDRS);
        self.told_at = now;
        let has_moved = core::mem::replace(&mut self.profile, profile).addrs != self.profile.addrs;
        has_moved && self.moves.take(now, MOVES)
    }

    /// Whether to act on a profile. Too many are no violation, since a relay can make its client's flap.
    pub fn is_heeded(&mut self, now: Instant) -> bool {
        self.updates.take(now, UPDATES)
    }

    pub fn traits(&self, now: Instant) -> Traits {
        let (told, since) = (self.profile.traits, (now - self.told_at).as_secs() as u32);
        Traits { uptime_secs: told.uptime_secs.saturating_add(since), ..told }
    }

    /// How others should call it. Where we reach it is no use to them if that is on our own network,
    /// and most have only IPv4.
    pub fn contact(&self, peer: PeerId, way: Way) -> Contact {
        let told = self.profile.addrs.first().copied();
        let is_wide =
            |it: &SocketAddr| told.is_none_or(|told| Scope::of(told.ip()) <= Scope::of(it.ip()));
        let is_v4 = |it: &SocketAddr| it.is_ipv4() && Scope::of(it.ip()) == Scope::Public;
        let v4 = way.direct().into_iter().chain(self.profile.addrs.iter().copied()).find(is_v4);
        let addr = v4.or(way.direct().filter(is_wide)).or(told).unwrap_or(([0; 4], 0).into());
        let Profile { traits, is_reachable, relays, .. } = self.profile;
        Contact { peer, addr, kind: traits.kind, is_reachable, relays }
    }

    /// Its addresses that may lead to it. A private one does only from behind the same router.
    pub fn addrs(&self, own: &Profile) -> impl Iterator<Item = SocketAddr> {
        fn outside(profile: &Profile) -> Option<IpAddr> {
            let mut ips = profile.addrs.iter().map(SocketAddr::ip);
            ips.find(|&ip| ip.is_ipv4() && Scope::of(ip) == Scope::Public)
        }
        let is_near =
            outside(own).zip(outside(&self.profile)).is_none_or(|(ours, its)| ours == its);
        self.profile.addrs.iter().copied().filter(move |addr| {
            !own.addrs.contains(addr) && (is_near || Scope::of(addr.ip()) == Scope::Public)
        })
    }
}
