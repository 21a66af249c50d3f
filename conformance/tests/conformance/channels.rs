//! What a channel offers beside the broadcast, on real sockets.

use std::net::Ipv4Addr;

use relaygrid_conformance::PATIENCE;
use relaygrid_tokio::*;

use crate::handles::{lobby, loopback, next_message, on_both_shells};

type Member = (Node, Channel, Events);

fn channel_of<const N: usize>(spawn: &dyn Fn(Setup) -> Node, spec: ChannelSpec) -> [Member; N] {
    let nodes = [(); N].map(|()| spawn(loopback()));
    let portal = nodes[0].local_addr();
    nodes.map(|node| {
        let spec = spec.clone().portals(Some(portal).filter(|&it| it != node.local_addr()));
        let (channel, events) = node.join(spec).unwrap();
        (node, channel, events)
    })
}

/// Reads a member's events until its channel passes the test.
fn until((_, channel, events): &mut Member, test: impl Fn(&Channel) -> bool) {
    while !test(channel) {
        events.recv_timeout(PATIENCE).unwrap();
    }
}

#[test]
fn direct_messages_wait_for_room_and_arrive_in_order() {
    on_both_shells(|spawn| {
        let [(sender, channel, _), (receiver, _, mut events)] = channel_of(spawn, lobby());
        channel.connected_blocking().unwrap();
        assert_eq!(
            channel.send_to_blocking(sender.peer_id(), "x"),
            Err(PublishError::NotNeighbour)
        );
        let (to, sending) = (receiver.peer_id(), channel.clone());
        std::thread::spawn(move || {
            (0..100).try_for_each(|n| sending.send_to_blocking(to, vec![n; 20_000]))
        });
        let directs = std::iter::repeat_with(|| events.recv_timeout(PATIENCE).unwrap());
        let directs = directs
            .filter_map(|it| if let Event::Direct(it) = it { Some(it.payload[0]) } else { None });
        assert!(directs.take(100).eq(0..100));
        let [link] = sender.link_stats()[..] else { panic!("not one link") };
        assert!(link.contact.peer() == to && link.bytes_sent > 2_000_000);
    });
}

#[test]
fn a_team_forms_inside_a_game_with_a_roster() {
    on_both_shells(|spawn| {
        let [mut referee, a, b] = channel_of(spawn, lobby().roster(true));
        let [(red, _), (_, mut events)] =
            [&a, &b].map(|it| it.0.join(ChannelSpec::sub_channel(it.1.id(), "red")).unwrap());
        red.try_publish("attack").unwrap();
        assert_eq!(next_message(&mut events).payload, "attack");
        until(&mut referee, |game| game.roster().len() == 3);
        until(
            &mut referee,
            |game| matches!(&game.sub_channels()[..], [team] if team.members.len() == 2),
        );
        b.0.close_blocking().unwrap();
        until(&mut referee, |game| {
            game.roster().len() == 2 && game.sub_channels()[0].members == [a.0.peer_id()]
        });
    });
}

#[test]
fn a_degree_changes_while_running_under_any_connection_rule() {
    on_both_shells(|spawn| {
        let spec =
            lobby().degree(4).connection_rule(ConnectionRule::Spread).response_ceiling(PATIENCE);
        let [mut hub, _others @ ..] = channel_of::<12>(spawn, spec);
        for degree in [4, 8, 4] {
            hub.1.set_degree(degree).unwrap();
            until(&mut hub, |channel| channel.neighbours().len() == degree);
        }
    });
}

#[test]
fn known_members_stand_in_for_a_portal_that_has_gone() {
    on_both_shells(|spawn| {
        let [portal, mut stayer, mut phoenix] = channel_of(spawn, lobby());
        until(&mut phoenix, |channel| channel.neighbours().len() == 2);
        let spec = lobby().known_members(phoenix.1.known_members());
        [portal, phoenix].iter().for_each(|member| member.0.close_blocking().unwrap());
        let (channel, _) = spawn(loopback()).join(spec).unwrap();
        channel.try_publish("back").unwrap();
        assert_eq!(next_message(&mut stayer.2).payload, "back");
    });
}

#[test]
fn a_portal_takes_the_channels_first_free_port_and_is_found_by_its_host() {
    on_both_shells(|spawn| {
        let (host, spec) = (
            Ipv4Addr::LOCALHOST.into(),
            ChannelSpec::new("ports", generate_identity().unwrap().peer_id().to_string()),
        );
        let [squatter, portal] = [(); 2].map(|()| spawn(Setup::default().listen_for(host, &spec)));
        let place = |node: &Node| {
            spec.ports().iter().position(|&it| it == node.local_addr().port()).unwrap()
        };
        assert!(place(&squatter) < place(&portal));
        let (_, mut events) = portal.join(spec.clone()).unwrap();
        let (channel, _) = spawn(loopback()).join(spec.portal_host(host)).unwrap();
        channel.try_publish("found").unwrap();
        assert_eq!(next_message(&mut events).payload, "found");
    });
}
