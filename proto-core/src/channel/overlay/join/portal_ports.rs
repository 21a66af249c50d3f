//! The ports at which a channel's portal listens, when only its host is known.

use alloc::vec::Vec;
use core::net::{IpAddr, SocketAddr};

use rand::seq::SliceRandom;

use crate::{
    base::{ids::ChannelId, random::Rng, route::canonical},
    model::portal_ports::order,
};
/// Seekers try this many in an order of their own, so that they do not all pick one portal.
const SHUFFLED: usize = 4;

/// The order in which a seeker dials: each port on every host, before the next port.
pub fn sweep(channel: ChannelId, hosts: &[IpAddr], rng: &mut Rng) -> Vec<SocketAddr> {
    let mut ports = order(channel);
    ports[..SHUFFLED].shuffle(rng);
    ports
        .iter()
        .flat_map(|&port| hosts.iter().map(move |&ip| canonical((ip, port).into())))
        .collect()
}

#[cfg(test)]
mod tests {
    use alloc::collections::BTreeSet;

    use rand::SeedableRng;

    use super::*;
    use crate::model::channel_spec::ChannelSpec;
    use crate::model::portal_ports::DEPTH;

    #[test]
    fn seekers_shuffle_the_first_ports_and_try_each_on_every_host_before_the_next() {
        let (channel, hosts) =
            (ChannelSpec::new("a", "b").id(), [[192, 0, 2, 1], [192, 0, 2, 2]].map(IpAddr::from));
        let ports = order(channel);
        assert_eq!(BTreeSet::from(ports).len(), DEPTH);
        assert_ne!(ports, order(ChannelSpec::new("a", "c").id()));
        let mut firsts = BTreeSet::new();
        for seed in 0..40 {
            let sweep = sweep(channel, &hosts, &mut Rng::seed_from_u64(seed));
            assert!(
                sweep.chunks(2).all(|it| it[0].port() == it[1].port() && it[0].ip() != it[1].ip())
            );
            assert!(
                sweep
                    .iter()
                    .step_by(2)
                    .map(SocketAddr::port)
                    .skip(SHUFFLED)
                    .eq(ports[SHUFFLED..].iter().copied())
            );
            firsts.insert(sweep[0].port());
        }
        assert!(firsts.into_iter().eq(ports[..SHUFFLED].iter().copied().collect::<BTreeSet<_>>()));
    }
}
