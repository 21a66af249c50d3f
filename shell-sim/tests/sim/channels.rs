//! More than the broadcast: many channels, sub-channels, the roster, and direct messages.

use relaygrid_sim::*;

use crate::net::*;

fn ids(net: &Net, hosts: &[Host]) -> Vec<PeerId> {
    let mut ids: Vec<_> = hosts.iter().map(|&host| net.id(host)).collect();
    ids.sort_unstable();
    ids
}

#[test]
fn a_bulk_channel_does_not_starve_a_chat_on_the_same_link() {
    let network = Network::default().latency(millis(20)..=millis(20)).bandwidth(8_000_000);
    let mut net = Net::new(1, network, lobby()).with_channel_of(2);
    let (a, b, bulk) = (net.members[0], net.members[1], net.channel);
    let spec = ChannelSpec::new("test", "chat");
    let (portal, chat) = (net.addr(a), net.join(a, spec.clone()).unwrap());
    net.join(b, spec.portal(portal)).unwrap();
    for _ in 0..20 {
        while net.publish(a, bulk, vec![0; 100_000]).is_ok() {}
        net.run_for(millis(300));
        net.publish(a, chat, "hi").unwrap();
        let is_chat =
            |(channel, event): &(_, Event)| *channel == chat && matches!(event, Event::Message(_));
        assert!(net.run_until(millis(500), |sim| sim.take_events(b).iter().any(is_chat)));
    }
    assert!(net.stats(b).bytes_received > 6_000_000 && net.node(b).stats().links == 1);
}

#[test]
fn each_channel_of_a_node_has_its_own_neighbours_and_rules() {
    let mut net = Net::seeded(1).with_channel_of(16);
    let (spec, portal) =
        (ChannelSpec::new("test", "other").degree(4).redundancy_lists(false), net.members[3]);
    for host in net.members.clone() {
        let spec = spec.clone().portals((host != portal).then(|| net.addr(portal)));
        net.join(host, spec).unwrap();
    }
    net.wait("both graphs", |net| {
        net.graph(spec.id()).is_regular(4) && net.graph(net.channel).is_regular(6)
    });
}

#[test]
fn teams_are_found_through_their_game_and_listed_for_everyone() {
    let mut net = Net::seeded(1).with_channel_of(24);
    let (game, members) = (net.channel, net.members.clone());
    let teams = [("blue", &members[1..12]), ("red", &members[12..15])];
    for (name, hosts) in teams {
        hosts
            .iter()
            .for_each(|&host| _ = net.join(host, ChannelSpec::sub_channel(game, name)).unwrap());
    }
    let [blue, red] = teams.map(|(name, _)| ChannelSpec::sub_channel(game, name).id());
    net.wait("the teams", |net| net.graph(blue).is_regular(6) && net.graph(red).is_regular(6));
    net.publish(members[12], red, "attack").unwrap();
    assert_eq!(net.assert_accounted_for().delivered, 2);

    let latecomer = net.join_through(&[members[0]]);
    net.join(latecomer, ChannelSpec::sub_channel(game, "red")).unwrap();
    Sim::leave(&mut net, members[12], red);
    net.run_for(secs(5));
    assert!(net.graph(red).is_regular(6));
    let listed = net.node(members[0]).sub_channels(game);
    let expected = [
        ("blue", ids(&net, teams[0].1)),
        ("red", ids(&net, &[members[13], members[14], latecomer])),
    ];
    assert!(listed.iter().map(|it| (&it.name[..], it.members.clone())).eq(expected));
    assert!(net.events(latecomer).contains(&Event::SubChannels(listed)));
    assert!(net.received(latecomer).is_empty());
}

#[test]
fn a_sub_channel_needs_its_parent() {
    let mut net = Net::seeded(1);
    let host = net.add_host();
    assert_eq!(
        net.join(host, ChannelSpec::sub_channel(lobby().id(), "red")),
        Err(JoinError::NoParent)
    );
}

#[test]
fn the_roster_follows_joins_leaves_and_crashes_and_omits_those_who_opt_out() {
    let mut net = Net::new(1, Network::default(), lobby().roster(true)).with_channel_of(15);
    net.spec = lobby();
    let onlooker = net.join_through(&[net.members[0]]);
    let agree = |net: &mut Net, within| {
        net.run_for(within);
        let listed = ids(net, &net.members[..net.members.len() - 1]);
        assert!(net.members.iter().all(|&host| net.node(host).roster(net.channel) == listed));
        let last =
            net.events(onlooker).into_iter().rfind(|event| matches!(event, Event::Roster(_)));
        assert_eq!(last, Some(Event::Roster(listed)));
    };
    agree(&mut net, secs(3));
    net.leave(net.members[3]);
    agree(&mut net, secs(1));
    net.crash(net.members[4]);
    agree(&mut net, secs(16));
    net.run_for(secs(300));
    assert!(!net.events(onlooker).iter().any(|event| matches!(event, Event::Roster(_))));
}

#[test]
fn a_direct_message_reaches_one_neighbour_in_order_and_waits_for_a_slow_reader() {
    let mut net = Net::new(1, Network::default().loss(0.02), lobby()).with_channel_of(10);
    let (sender, channel) = (net.members[0], net.channel);
    let receiver = net.neighbours(sender)[0];
    let stranger =
        *net.members[1..].iter().find(|it| !net.neighbours(sender).contains(it)).unwrap();
    let (to, far) = (net.id(receiver), net.id(stranger));
    assert_eq!(net.send_to(sender, channel, far, "x"), Err(PublishError::NotNeighbour));
    let (size, limit) = (MAX_DIRECT_SIZE + 1, MAX_DIRECT_SIZE);
    assert_eq!(
        net.send_to(sender, channel, to, vec![0; size]),
        Err(PublishError::TooLarge { size, limit })
    );

    net.set_reading(receiver, false);
    (0..4).for_each(|n| net.send_to(sender, channel, to, vec![n; limit]).unwrap());
    net.run_for(secs(30));
    assert_eq!(net.send_to(sender, channel, to, vec![4]), Err(PublishError::Full(vec![4].into())));
    net.set_reading(receiver, true);
    net.run_for(secs(2));
    assert!(net.events(sender).contains(&Event::Writable));
    net.send_to(sender, channel, to, vec![4]).unwrap();
    net.run_for(secs(2));
    for host in net.members.clone() {
        let direct = |event| {
            if let Event::Direct(it) = event { Some((it.from, it.payload[0])) } else { None }
        };
        let got: Vec<_> = net.events(host).into_iter().filter_map(direct).collect();
        assert!(
            got.into_iter().eq((0..5).filter(|_| host == receiver).map(|n| (net.id(sender), n)))
        );
    }
}

#[test]
fn statistics_show_a_links_round_trip_loss_and_bytes() {
    let network = Network::default().latency(millis(40)..=millis(40)).loss(0.05).duplication(0.05);
    let mut net = Net::new(1, network, lobby()).with_channel_of(2);
    let (a, b) = (net.members[0], net.members[1]);
    net.say(a, vec![0; 1 << 20]);
    net.assert_all_delivered();
    let [sent, received] = [a, b].map(|host| net.node(host).link_stats()[0]);
    assert_eq!(
        (sent.contact.peer(), sent.contact.addr(), sent.relay),
        (net.id(b), net.addr(b), None)
    );
    assert!((millis(79)..millis(85)).contains(&sent.rtt), "{sent:?}");
    assert!((3..8).contains(&(100 * sent.packets_lost / sent.packets_sent)), "{sent:?}");
    assert!(
        received.duplicates > 10 && (1 << 20..sent.bytes_sent).contains(&received.bytes_received)
    );
    assert_eq!(net.stats(a).bytes_sent / 1000, net.stats(b).bytes_received / 1000);
}

#[test]
fn notes_of_members_that_have_gone_die_out_while_others_come() {
    for seed in 0..3 {
        let mut net = Net::new(seed, Network::default(), lobby().roster(true)).with_channel_of(16);
        for _ in 0..10 {
            net.crash(net.members[1]);
            net.join_through(&[net.members[0]]);
            net.run_for(secs(3));
        }
        net.run_for(secs(40));
        let (watcher, before) = (net.members[0], net.bytes_sent(net.members[0]));
        net.run_for(secs(10));
        assert_eq!(net.node(watcher).roster(net.channel), ids(&net, &net.members));
        assert!(net.bytes_sent(watcher) - before < 10 * 8000);
    }
}
