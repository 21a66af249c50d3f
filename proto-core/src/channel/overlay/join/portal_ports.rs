//! The ports at which a channel's portal listens, when only its host is known.

use alloc::vec::Vec;
use core::net::{IpAddr, SocketAddr};

use rand::seq::SliceRandom;

use crate::{
    base::{ids::ChannelId, random::Rng, route::canonical},
    model::portal_ports::order,
};

/// Seekers try this many of the first ports in an order of their own, so that they do not all pick one portal.
const SHUFFLED: usize = 4;

/// The order in which a seeker dials: each port on every host, before the next port.
pub fn sweep(channel: ChannelId, hosts: &[IpAddr], rng: &mut Rng) -> Vec<SocketAddr> {
    let mut ports = order(channel);
    ports[..SHUFFLED].shuffle(rng);
    let mut addrs = Vec::new();
    for port in ports {
        for &host in hosts {
            addrs.push(canonical(SocketAddr::new(host, port)));
        }
    }
    addrs
}

#[cfg(test)]
mod tests {
    use alloc::collections::BTreeSet;

    use rand::SeedableRng;

    use super::*;
    use crate::model::{channel_spec::ChannelSpec, portal_ports::DEPTH};

    #[test]
    fn seekers_shuffle_the_first_ports_and_try_each_on_every_host_before_the_next() {
        let channel = ChannelSpec::new("a", "b").id();
        let hosts = [[192, 0, 2, 1], [192, 0, 2, 2]].map(IpAddr::from);
        let ports = order(channel);
        assert_eq!(BTreeSet::from(ports).len(), DEPTH);
        assert_ne!(ports, order(ChannelSpec::new("a", "c").id()));
        let mut firsts = BTreeSet::new();
        for seed in 0..40 {
            let sweep = sweep(channel, &hosts, &mut Rng::seed_from_u64(seed));
            for pair in sweep.chunks(2) {
                assert_eq!(pair[0].port(), pair[1].port());
                assert_ne!(pair[0].ip(), pair[1].ip());
            }
            let swept_ports: Vec<_> = sweep.iter().step_by(2).map(SocketAddr::port).collect();
            assert_eq!(swept_ports[SHUFFLED..], ports[SHUFFLED..]);
            firsts.insert(sweep[0].port());
        }
        assert_eq!(firsts, BTreeSet::from_iter(ports[..SHUFFLED].iter().copied()));
    }
}
