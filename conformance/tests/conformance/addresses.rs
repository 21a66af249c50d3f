//! IPv4 and IPv6 on real sockets.

use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr};

use relaygrid_tokio::*;

use crate::handles::{lobby, next_message, on_both_shells};

fn on(ip: impl Into<std::net::IpAddr>) -> Setup {
    Setup::default().listen(SocketAddr::new(ip.into(), 0))
}

#[test]
fn of_ipv4_ipv6_and_mapped_portals_the_usable_ones_connect_and_no_peer_counts_twice() {
    if std::net::UdpSocket::bind((Ipv6Addr::LOCALHOST, 0)).is_err() {
        return eprintln!("skipped: this machine has no IPv6 loopback");
    }
    on_both_shells(|spawn| {
        for setup in [on(Ipv4Addr::LOCALHOST), on(Ipv6Addr::LOCALHOST), Setup::default()] {
            let (portal, joiner) = (spawn(Setup::default()), spawn(setup));
            let (v4, port) = (Ipv4Addr::LOCALHOST, portal.local_addr().port());
            let addrs = [
                (v4, port).into(),
                (Ipv6Addr::LOCALHOST, port).into(),
                (v4.to_ipv6_mapped(), port).into(),
            ];
            let (hosting, mut host_events) = portal.join(lobby()).unwrap();
            let (joining, mut events) = joiner.join(lobby().portals(addrs)).unwrap();
            hosting.try_publish("welcome").unwrap();
            joining.try_publish("thanks").unwrap();
            assert_eq!(next_message(&mut events).payload, "welcome");
            assert_eq!(next_message(&mut host_events).payload, "thanks");
            assert_eq!(
                (hosting.neighbours(), joining.neighbours()),
                (vec![joiner.peer_id()], vec![portal.peer_id()])
            );
        }
    });
}

/// Only Linux answers on the whole loopback range.
#[cfg(target_os = "linux")]
#[test]
fn a_node_with_many_addresses_answers_from_the_one_that_was_dialled() {
    on_both_shells(|spawn| {
        for setup in [on(Ipv4Addr::UNSPECIFIED), Setup::default()] {
            let (portal, joiner) = (spawn(setup), spawn(on(Ipv4Addr::LOCALHOST)));
            let (_, mut events) = portal.join(lobby()).unwrap();
            let other = (Ipv4Addr::new(127, 0, 0, 7), portal.local_addr().port()).into();
            let (channel, _) = joiner.join(lobby().portal(other)).unwrap();
            channel.try_publish("hello").unwrap();
            assert_eq!(next_message(&mut events).payload, "hello");
        }
    });
}
